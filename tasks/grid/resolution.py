"""Signs, from a policy and its distribution alone, that a grid is too coarse for the mean."""

import numpy as np

from tasks.arrays import Actions, Floats


def creeping_share(policy: Actions, mass: Floats) -> float:
    """Return the share of the mass that moves by less than two grid points."""
    points, rows = np.arange(policy.shape[1]), zip(mass, policy, strict=True)
    return float(sum(row.sum(where=np.abs(chosen - points) < 2) for row, chosen in rows))


def rounding_drift(k: Floats, policy: Actions, mass: Floats) -> float:
    """Return how far, as a share of the mean, an error of one step in each choice could move it.

    An error persists for as long as k takes to revert to its mean. That time is one over the slope
    in a regression of the change in k on its level, within each shock.
    """
    steps, points = np.gradient(k), np.arange(len(k))
    step = size = variance = covariance = 0.0
    for row, chosen in zip(mass, policy, strict=True):
        if total := row.sum():
            deviation = k - (row * k).sum() / total
            step, size = step + (row * steps).sum(), size + (row * np.abs(k)).sum()
            weighted = row * deviation
            k_next = k[chosen] if chosen.dtype.kind == "i" else np.interp(chosen, points, k)
            variance += (weighted * deviation).sum()
            covariance += (weighted * (k_next - k)).sum()
    return float(step * variance / abs(covariance * size)) if covariance * size else np.inf


def resting_points(policy: Actions, mass: Floats) -> np.ndarray:
    """Return the grid points that have mass if the policy moves none of it, or else no points."""
    if ((policy != np.arange(policy.shape[1])) & (mass > 0)).any():
        return np.empty(0, np.int64)
    return np.flatnonzero(mass.any(axis=0))


def resting_half_width(k: Floats, points: np.ndarray) -> float:
    """Return half the width of the widest run of adjacent `points`, padded by half a step."""
    breaks = np.flatnonzero(np.diff(points) > 1)
    first, last = points[np.append(0, breaks + 1)], points[np.append(breaks, -1)]
    edges = np.concatenate([k[:1], (k[1:] + k[:-1]) / 2, k[-1:]])
    return float((edges[last + 1] - edges[first]).max() / 2)
