"""Placing a next value on its grid, in compiled code.

A value x between points i and i + 1 goes to the upper with probability, or *share*,
(x - grid[i]) / (grid[i + 1] - grid[i]). A value beyond the grid is clipped to its end.
"""

from typing import Any

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Floats
from tasks.compile.jit import inline
from tasks.product.kernels import CLIPPED, FAULTY
from tasks.product.spec import OVERSHOOT, SNAP


def ruler(grid: np.ndarray) -> tuple[Floats, float, int, bool]:
    """Return what `place` needs to know about a grid.

    That is its points; their number per unit, or 0 if they are uneven; the first point, if they are
    integers; and whether they are consecutive integers.
    """
    points, whole = np.array(grid, np.float64), grid.dtype.kind == "i"
    step = points[1] - points[0] if len(points) > 1 else 1.0
    even = np.abs(points - points[0] - step * np.arange(len(points))).max() <= step
    consecutive = whole and grid[-1] - grid[0] == len(grid) - 1
    return points, even / step, int(grid[0]) * whole, bool(consecutive)


@inline
def between(x: float, points: Floats, density: float) -> tuple[int, float, int]:
    """Do what `place` does, for a float."""
    last = len(points) - 1
    low, high = points[0], points[at(last)]
    if not low < x < high:
        beyond = max(low - x, x - high) > OVERSHOOT * (high - low if last else abs(high))
        return last if x >= high else 0, 0.0, FAULTY if x != x else CLIPPED * beyond
    if density:
        i = min(int((x - low) * density), last - 1)
        while points[at(i)] > x:
            i -= 1
        while points[at(i + 1)] <= x:
            i += 1
    else:
        i, width = 0, last
        while width > 1:
            i += width // 2 if points[at(i + width // 2)] <= x else 0
            width -= width // 2
    share = (x - points[at(i)]) / (points[at(i + 1)] - points[at(i)])
    if 1.0 - share <= SNAP:
        return i + 1, 0.0, 0
    return i, share if share > SNAP else 0.0, 0


@inline
def place(x: Any, ruler: Any) -> tuple[int, float, int]:
    """Return the point at or below x, the share of the next, and any CLIPPED or FAULTY bit."""
    points, density, first, consecutive = ruler
    if isinstance(x, int):  # noqa: SIM102  (numba prunes only a test that stands alone)
        if consecutive and 0 <= x - first < len(points):
            return x - first, 0.0, 0
    return between(1.0 * x, points, density)
