"""The dual solution: how often, in discounted periods, a policy visits each state."""

import numpy as np

from tasks.arrays import Floats
from tasks.chains.evaluation import Chain, evaluate
from tasks.errors import SolverError


def visits(backward: Chain, initial: Floats, tol: float) -> Floats:
    """Solve x = initial + beta P' x, for non-negative weights `initial`. Nothing is checked."""
    found = initial.copy()
    mean = float(found.mean()) / (1 - backward.beta)
    for own in (tol**0.5, tol):  # the first pass finds the scale of each state
        evaluate(backward, initial, found, np.abs(found) + mean, own, 30 * own)
    return np.maximum(found, 0.0, out=found)


def occupancy(chain: Chain, initial: Floats) -> Floats:
    found = visits(backward := chain.reversed(chain.beta), initial, 1e-14)
    if not np.abs(initial + backward.expect(found) - found).sum() <= 1e-11 * found.sum():
        raise SolverError("the occupancy did not settle; use fewer states")
    return found
