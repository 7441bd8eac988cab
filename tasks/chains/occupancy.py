"""The dual solution: how often, in discounted periods, a policy visits each state."""

import numpy as np

from tasks.arrays import Floats
from tasks.chains.evaluation import Chain, evaluate
from tasks.errors import SolverError


def occupancy(chain: Chain, initial: Floats) -> Floats:
    """Solve x = initial + beta P' x, for non-negative weights `initial`."""
    backward, visits = chain.reversed(), initial / (1 - chain.beta)
    mean = float(visits.mean())
    for tol in (1e-6, 1e-14):  # the first pass finds the scale of each state
        evaluate(backward, initial, visits, np.abs(visits) + mean, tol, 30 * tol)
    np.maximum(visits, 0.0, out=visits)
    residual = np.abs(initial + backward.expect(visits) - visits).sum()
    if not residual <= 1e-11 * visits.sum():
        raise SolverError("the occupancy did not settle; use fewer states")
    return visits
