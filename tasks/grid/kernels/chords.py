"""Ruling out actions without working out their utility, where that takes a power or a logarithm.

Utility is concave, so beyond two actions it lies under the line through them. That holds whatever
the trial value, and the line costs one multiplication.
"""

import math
from typing import Any

from numba.extending import overload
from numpy import uint64 as at

from tasks.arrays import UNIT_ROUNDOFF, Floats
from tasks.compile.jit import OPTIONS, inline
from tasks.grid.kernels.utility import Isoelastic, reward

# Fewer actions than this are as quickly tried.
_WORTH_IT = 4


def narrowed(terms: Any, x: float, k: Floats, w: Floats, low: int, high: int) -> tuple[int, int]:
    """Return a part of low..high that holds all its best actions."""
    return low, high


@overload(narrowed, jit_options={**OPTIONS, "forceinline": True})
def _narrowed_for(terms, x, k, w, low, high):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if terms.instance_class is Isoelastic:
        return lambda terms, x, k, w, low, high: _by_chords(terms, x, k, w, low, high)
    return lambda terms, x, k, w, low, high: (low, high)


@inline
def _farthest(
    k: Floats, w: Floats, best: int, way: int, end: int, own: float, beside: float, noise: float
) -> int:
    """Return the last action from `best` towards `end` that might match it."""
    near, top = best + way, own + w[at(best)]
    if beside == -math.inf or best == end:
        return best
    slope = (beside - own + 2 * noise) / (k[at(near)] - k[at(best)])
    floor = top - beside - 2 * noise - 8 * UNIT_ROUNDOFF * abs(w[at(best)])
    start, reach = k[at(near)], 0
    for a in range(min(near, end), max(near, end) + 1):
        reach = max(reach, 0 if slope * (k[at(a)] - start) + w[at(a)] < floor else (a - best) * way)
    return best + way * reach


@inline
def _by_chords(terms: Any, x: float, k: Floats, w: Floats, low: int, high: int) -> tuple[int, int]:
    a = (low + high) // 2
    if high - low < _WORTH_IT or not k[at(a + 1)] < x:
        return low, high
    below, own = reward(terms, x, 0.0, k[at(a - 1)]), reward(terms, x, 0.0, k[at(a)])
    above = reward(terms, x, 0.0, k[at(a + 1)])
    while a > low and below + w[at(a - 1)] > own + w[at(a)]:
        a, own, above = a - 1, below, own
        below = reward(terms, x, 0.0, k[at(max(a - 1, low))])
    while a < high and above + w[at(a + 1)] > own + w[at(a)]:
        a, below, own = a + 1, own, above
        above = reward(terms, x, 0.0, k[at(min(a + 1, high))])
    # Rounding x - k moves utility by up to rho times its size, or 1 for a logarithm.
    size = abs(own) + abs(below) + (abs(above) if above > -math.inf else 0.0)
    noise = 4 * UNIT_ROUNDOFF * (size * (1 + abs(terms.rho)) + (terms.rho == 0.0))
    if not noise < math.inf:
        return low, high
    return (
        _farthest(k, w, a, -1, low, own, below, noise),
        _farthest(k, w, a, 1, high, own, above, noise),
    )
