"""The discounted occupancy measure: how often, in discounted periods, a policy visits each state.

It solves x = initial + beta P' x, and is the solution of the dual linear program (Puterman 1994,
Markov Decision Processes, section 6.9). The method is that of `evaluation`, on the transpose.
"""

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Floats
from tasks.chains.evaluation import Chain, evaluate
from tasks.errors import SolverError


def visits(transposed: Chain, initial: Floats, tol: float) -> Floats:
    """Solve x = initial + beta P' x, for non-negative weights `initial`. Nothing is checked."""
    x = initial.copy()
    mean = transposed.rough_sum(float(x.mean()))
    for pass_tol in (tol**0.5, tol):  # the first pass finds the scale of each state
        evaluate(transposed, initial, x, np.abs(x) + mean, pass_tol, 30 * pass_tol)
    return np.maximum(x, 0.0, out=x)


def occupancy(chain: Chain, initial: Floats, beta: float | None = None) -> Floats:
    """Return the occupancy from the weights `initial`, checked; or raise `SolverError`.

    `beta` is the chain's own, unless it is given.
    """
    x = visits(transposed := chain.transposed(chain.beta if beta is None else beta), initial, 1e-14)
    residual = np.abs(initial + transposed.expect(x) - x).sum()
    # The visits are exact for weights that differ from `initial` by the residual.
    is_accurate = residual + 4 * UNIT_ROUNDOFF * x.sum() <= 1e-6 * initial.sum()
    if (chain.is_weighted or beta is not None) and not is_accurate:
        raise SolverError(
            "the expected visits cannot be found to six digits, since the process takes about a "
            "billion periods or more to end; raise its chance of ending"
        )
    if not residual <= 1e-11 * x.sum():
        raise SolverError("the occupancy did not settle; use fewer states")
    return x
