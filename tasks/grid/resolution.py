"""Signs, from a policy and its distribution alone, that a grid is too coarse for the mean."""

import numpy as np

from tasks.arrays import Actions, Floats


def creeping_share(policy: Actions, mass: Floats) -> float:
    """Return the share of the mass that moves by less than two grid points."""
    points, rows = np.arange(policy.shape[1]), zip(mass, policy, strict=True)
    return float(sum(row.sum(where=np.abs(chosen - points) < 2) for row, chosen in rows))


def rounding_drift(k: Floats, policy: Actions, mass: Floats) -> float:
    """Return how far, as a share of the mean, an error of one step in each choice could move it.

    The error lasts as long as k takes to revert: one over the slope of its change on its level.
    """
    steps, points = np.gradient(k), np.arange(len(k))
    step = size = variance = covariance = 0.0
    for row, chosen in zip(mass, policy, strict=True):
        if total := row.sum():
            apart = k - (row * k).sum() / total
            step, size = step + (row * steps).sum(), size + (row * np.abs(k)).sum()
            weighted = row * apart
            after = k[chosen] if chosen.dtype.kind == "i" else np.interp(chosen, points, k)
            variance += (weighted * apart).sum()
            covariance += (weighted * (after - k)).sum()
    return float(step * variance / abs(covariance * size)) if covariance * size else np.inf


def resting_points(policy: Actions, mass: Floats) -> np.ndarray:
    """Return the grid points that have mass, if none of it ever moves; and otherwise none."""
    if ((policy != np.arange(policy.shape[1])) & (mass > 0)).any():
        return np.empty(0, np.int64)
    return np.flatnonzero(mass.any(axis=0))


def widest_rest(k: Floats, points: np.ndarray) -> float:
    """Return half the widest stretch of resting points, with half a step either side."""
    breaks = np.flatnonzero(np.diff(points) > 1)
    first, last = points[np.append(0, breaks + 1)], points[np.append(breaks, -1)]
    edges = np.concatenate([k[:1], (k[1:] + k[:-1]) / 2, k[-1:]])
    return float((edges[last + 1] - edges[first]).max() / 2)
