"""Deciding from the trials alone whether an equilibrium's conditions F(x) = 0 are met.

The units of a condition are arbitrary, so a residual is judged by how far the unknowns, scaled to
the unit cube, would have to move to remove it. With one unknown, F must change sign within the
tolerance of the answer. With several, let J be the finite-difference Jacobian near the answer. Then

    |F_i| <= tolerance * sum_j |J_ij|  for every condition i,

and the Gauss-Newton step, the least-squares solution d of J d = F, must have |d_j| <= tolerance.
A condition that is flat near the answer is therefore met only if it is zero.
"""

import numpy as np

from tasks.arrays import Floats

#: An answer should be accurate to this fraction of each unknown's range.
RESOLUTION = 1e-3
#: Finite differences span this fraction of a range, to measure a step function's overall slope.
DIFFERENCE_STEP = 1e-2
# A residual that is this fraction of the condition's next larger value nearby is round-off.
_ROUNDOFF = 1e-12


def is_pole(either_side: Floats, at_ends: Floats) -> bool:
    """Return whether a condition is larger around its change of sign than at its range's ends."""
    return bool(np.abs(either_side).min() > np.abs(at_ends).max())


def _changes_sign(scaled: Floats, residuals: Floats, answer: int, radius: float) -> bool:
    """Return whether the condition crosses zero within `radius` of the answer, not at a pole."""
    distance = np.abs(scaled - scaled[answer])
    opposite = np.sign(residuals) != np.sign(residuals[answer])
    if not len(across := np.flatnonzero(opposite & (distance <= radius))):
        return False
    nearest, ends = across[distance[across].argmin()], [scaled.argmin(), scaled.argmax()]
    return not is_pole(residuals[[answer, nearest]], residuals[ends])


def _jacobian_near(scaled: Floats, residuals: Floats, trial: int) -> Floats:
    """Return the finite-difference Jacobian nearest to a trial, or zeros if there is none near."""
    distance, count = np.abs(scaled - scaled[trial]).max(axis=1), scaled.shape[1]
    n_near = np.count_nonzero(distance < 2 * DIFFERENCE_STEP)
    for base in np.argsort(distance, kind="stable")[:n_near]:
        steps = scaled - scaled[base]
        along_axis = np.count_nonzero(steps, axis=1) == 1
        differences = np.isclose(np.abs(steps), DIFFERENCE_STEP, rtol=1e-3) & along_axis[:, None]
        if differences.any(axis=0).all():
            neighbours = differences.argmax(axis=0)
            return (residuals[neighbours] - residuals[base]).T / steps[neighbours, np.arange(count)]
    return np.zeros((count, count))


def _is_roundoff(scaled: Floats, residuals: Floats, answer: int) -> np.ndarray:
    """Return a mask of the conditions that are zero at the answer, up to round-off."""
    sizes = np.abs(residuals[np.argsort(np.abs(scaled - scaled[answer]).max(axis=1))])
    residual = np.abs(residuals[answer])
    next_larger = np.take_along_axis(sizes, (sizes > 100 * residual).argmax(axis=0)[None], 0)[0]
    return residual <= _ROUNDOFF * next_larger


def unmet_conditions(table: Floats, point: Floats, ranges: Floats, xtol: float = 0.0) -> list[int]:
    """Return the indices of the conditions that the trials do not show to be met at `point`.

    `table` has a row per trial, in the order in which they were made: the unknowns, and then the
    conditions. `ranges` has a row per unknown. An `xtol` that is looser than `RESOLUTION` takes
    its place. At a point that was never tried, nothing is met.
    """
    (points, residuals), tolerance = np.hsplit(table, 2), max(RESOLUTION, xtol)
    if not len(matches := np.flatnonzero((points == point).all(axis=1))):
        return list(range(len(ranges)))
    answer, scaled = int(matches[0]), (points - ranges[:, 0]) / np.ptp(ranges, axis=1)
    if len(ranges) == 1:
        # Brent's method is cut short once two trials that are 4 xtol apart enclose the root.
        radius, column = max(RESOLUTION, 5 * xtol), residuals[:, 0]
        met = column[answer] == 0 or _changes_sign(scaled[:, 0], column, answer, radius)
        return [] if met else [0]
    residual = np.where(_is_roundoff(scaled, residuals, answer), 0.0, residuals[answer])
    jacobian = _jacobian_near(scaled, residuals, answer)
    norms = np.abs(jacobian).sum(axis=1)
    unmet = ~(np.abs(residual) <= tolerance * norms)
    # A jump near the answer makes a condition look steep there, so its first slope counts too.
    first_norms = np.hypot.reduce(_jacobian_near(scaled, residuals, 0), axis=1)
    unmet |= (first_norms > 0) & (np.abs(residual) > tolerance * first_norms)
    if not unmet.any():  # each could be met nearby, but perhaps not all at once
        norms[norms == 0] = 1.0
        steps = np.linalg.lstsq(jacobian / norms[:, None], np.diag(residual / norms))[0]
        if np.abs(steps.sum(axis=1)).max() > tolerance:
            unmet = np.abs(steps).max(axis=0) > tolerance / len(ranges)
    return np.flatnonzero(unmet).tolist()
