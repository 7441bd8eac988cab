"""Coarser and finer versions of a grid, and carrying values and distributions between them."""

import numpy as np

from tasks.arrays import Floats

# A grid that starts within this share of its span from zero is taken to start there.
_NEAR_ZERO = 0.02
# A finer grid has this many more points, for each point of the original, where the mass lies.
_WHERE_THE_MASS_IS = 0.5
# Mass may rest at a point only because the next is too far. So around a point that has this share
# of it, a finer grid has points at these shares of the step.
_AN_ATOM, _NEARER = 0.5, 0.37 ** np.arange(1, 10)


def starts_above_zero(points: np.ndarray) -> bool:
    """Whether a grid starts too far above zero for its start to stand for a borrowing limit."""
    return bool(points[0] > max(points[1] - points[0], _NEAR_ZERO * (points[-1] - points[0])))


def thinned(points: np.ndarray, stride: int) -> np.ndarray:
    """Return every `stride`-th point, and the last."""
    return np.append(points[:-1:stride], points[-1])


def subdivided(points: np.ndarray, mass: Floats, parts: int) -> np.ndarray:
    """Cut every step into parts, and into more beside much mass. Integers stay integers."""
    beside = (mass[1:] + mass[:-1]) / (2 * mass.sum())
    pieces = parts + (_WHERE_THE_MASS_IS * len(points) * beside).astype(np.int64)
    cells = np.repeat(np.arange(len(pieces)), pieces)
    shares = (np.arange(len(cells)) - (np.cumsum(pieces) - pieces)[cells]) / pieces[cells]
    levels = points[cells] + shares * np.diff(points)[cells]
    for point in np.flatnonzero(mass > _AN_ATOM * mass.sum()):
        neighbours = points[max(point - 1, 0) : point + 2]
        levels = np.append(levels, points[point] + np.outer(neighbours - points[point], _NEARER))
    levels = np.rint(levels).astype(points.dtype) if points.dtype.kind == "i" else levels
    return np.unique(np.append(levels, points[-1]))


def _sides(grid: np.ndarray, levels: np.ndarray, ndim: int) -> tuple[np.ndarray, Floats]:
    """Return the point below each level, and the weight of the next, shaped for a first axis."""
    below = np.clip(np.searchsorted(grid, levels, "right") - 1, 0, len(grid) - 2)
    share = (levels - grid[below]) / (grid[below + 1] - grid[below])
    return below, share.reshape(-1, *[1] * (ndim - 1))


def interpolated(value: Floats, axis: int, old: np.ndarray, new: np.ndarray) -> Floats:
    """Interpolate linearly along one axis, and hold the value constant beyond the old ends.

    The result is -inf wherever -inf has any weight.
    """
    if len(old) == 1:
        return value.repeat(len(new), axis)
    below, share = _sides(old, np.clip(new, old[0], old[-1]), len(value.shape[axis:]))
    low, high = value.take(below, axis), value.take(below + 1, axis)
    if not np.isfinite(value).all():
        low, high = np.where(share < 1, low, 0.0), np.where(share > 0, high, 0.0)
    return (1 - share) * low + share * high


def split(mass: Floats, axis: int, old: np.ndarray, new: np.ndarray) -> Floats:
    """Move mass along one axis to the new points on either side, so as to keep its mean."""
    rows, (below, share) = np.moveaxis(mass, axis, 0), _sides(new, old, mass.ndim)
    moved = np.zeros((len(new), *rows.shape[1:]))
    np.add.at(moved, below, (1 - share) * rows)
    np.add.at(moved, below + 1, share * rows)
    return np.moveaxis(moved, 0, axis)
