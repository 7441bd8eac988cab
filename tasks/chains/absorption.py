"""Absorption probabilities: how mass on the transient states ends up among the recurrent classes.

Let Q hold the transition probabilities among transient states, and R those from each transient
state into each class. From an initial mass m, the expected visits x solve x (I - Q) = m, and the
classes receive x R (Kemeny and Snell 1960, Finite Markov Chains, chapter 3).

A sparse LU is tried first. It loses as many digits as the time to absorption has, so its residual
is checked. If that check fails, `escapes` eliminates the states without subtraction instead.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tasks.arrays import UNIT_ROUNDOFF, Floats, Ints
from tasks.chains import escapes
from tasks.chains.evaluation import off_diagonal
from tasks.chains.kernels import csr_rows
from tasks.errors import SolverError

#: The largest error allowed in the absorption probabilities, summed over the classes.
ACCURACY = 1e-9
# The most entries, at 16 bytes each, and multiplications that an elimination may take.
_MOST_ENTRIES, _MOST_WORK = 10**8, 1e11
# Multiplications per call of the kernel: about a second, after which Ctrl-C can get through.
_WORK_PER_CALL = 3e8


def _by_lu(transient: sparse.csr_array, exits: sparse.csr_array, mass: Floats) -> Floats | None:
    """Return the mass that each class absorbs, or None if its error may exceed `ACCURACY`.

    The result is exact for an initial mass that differs from `mass` by the residual, so the
    residual's sum bounds the error. Its round-off grows with the expected number of transitions.
    """
    outflow = transient.sum(axis=1) + exits.sum(axis=1)  # 1 - P[s, s], without subtraction
    try:
        visits = splu(sparse.csc_array((sparse.diags_array(outflow) - transient).T)).solve(mass)
    except RuntimeError:  # it is singular in doubles
        return None
    with np.errstate(all="ignore"):
        departures = np.maximum(visits, 0.0, out=visits) * outflow
        residual = np.abs(mass + visits @ transient - departures).sum()
        error = residual + 4 * UNIT_ROUNDOFF * departures.sum()
    return visits @ exits if error <= ACCURACY else None


def _fill_reducing_order(transient: sparse.csr_array) -> Ints:
    """Return an order of elimination with little fill: SuperLU's, for a matrix of that pattern."""
    dominant = sparse.csc_array((2 * sparse.eye_array(transient.shape[0]) - transient).T)
    return np.argsort(splu(dominant).perm_c)


def _by_elimination(transient: sparse.csr_array, exits: sparse.csr_array, mass: Floats) -> Floats:
    """Return the mass that each class absorbs, or raise `SolverError` if that costs too much."""
    order, (n_states, n_classes) = _fill_reducing_order(transient), exits.shape
    matrix = sparse.hstack([transient[order][:, order], exits[order]], format="csr")
    rows, scratch = csr_rows(sparse.csr_array(matrix)), escapes.Scratch.of(n_states + n_classes)
    factor = escapes.Factor.of(n_states, matrix.nnz + n_states + n_classes)
    done, work = 0, 0.0
    while done < n_states:
        if (capacity := int(factor.indptr[done]) + n_states + n_classes) > len(factor.targets):
            factor = factor.enlarged(min(2 * capacity, max(capacity, _MOST_ENTRIES)))
        done, spent = escapes.eliminate(rows, done, _WORK_PER_CALL, scratch, factor)
        if (work := work + spent) > _MOST_WORK or factor.indptr[done] > _MOST_ENTRIES:
            raise SolverError(
                "the chance of ending in each recurrent class cannot be found: the chain takes "
                "too long to settle for a sparse solve, and is too wide to eliminate; use fewer "
                "states"
            )
    escapes.push_mass(factor, arrived := np.append(mass[order], np.zeros(n_classes)))
    return arrived[n_states:]


def absorbed(transient: sparse.csr_array, exits: sparse.csr_array, mass: Floats) -> Floats:
    """Return how much of `mass`, which sums to one or less, ends in each class.

    `transient` is Q and `exits` is R. The answer is within `ACCURACY`, or this raises
    `SolverError`.
    """
    transient = off_diagonal(transient)
    if (shares := _by_lu(transient, exits, mass)) is None:
        shares = _by_elimination(transient, exits, mass)
    if not abs(shares.sum() - mass.sum()) <= 2 * ACCURACY:
        raise SolverError(
            f"the chances of ending in each recurrent class sum to {shares.sum():.9g}, and not "
            f"{mass.sum():.9g}; try another number of states"
        )
    return shares
