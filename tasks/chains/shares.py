"""How the mass of a chain with several recurrent classes is shared among them in the long run.

A class's share is the initial mass in it, plus what it absorbs from the transient states (Kemeny
and Snell 1960, Finite Markov Chains, chapter 3). `absorption` finds exact shares by a direct solve.

With many transient states that is slow, so rough shares may be used instead. They solve
x = m + (1 - p) P' x on the transient states by iteration, where m is the initial mass. This stops
the chain with a small probability p in each period, and leaves out what is not absorbed by then.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tasks.arrays import Floats, Ints
from tasks.chains.absorption import ACCURACY, absorbed
from tasks.chains.evaluation import Chain
from tasks.chains.occupancy import visits
from tasks.errors import SolverError

# Up to this many transient states, a factorisation quickly finds where they lead. Up to the second
# number, it is still worth making if rough shares leave out more than the third, a share.
_FACTORISED, _WORTH_FACTORISING, _MOST_LEFT_OUT = 3000, 50_000, 0.01
# The probability p with which rough shares stop the chain in each period.
_STOP_PROB = 1e-7
# The largest error allowed in rough shares, summed over classes, apart from what they leave out.
_ROUGH_ACCURACY = 1e-3


def _mass_in_classes(labels: Ints, mass: Floats) -> np.ndarray:
    return np.bincount(labels + 1, mass)[1:]


def _uniform(labels: Ints) -> Floats:
    return np.full(len(labels), 1 / len(labels))


def may_fall_short(labels: Ints) -> bool:
    """Return whether `class_shares`, without `initial`, may leave mass out of these classes."""
    return bool(labels.max() > 0 and np.count_nonzero(labels < 0) > _FACTORISED)


def _rough_shares(chain: Chain, labels: Ints) -> Floats | None:
    """Return the share of a uniform mass that reaches each class before the chain is stopped.

    The residual bounds the error. Return None if it is too large.
    """
    transposed, transient, mass = chain.transposed(1 - _STOP_PROB), labels < 0, _uniform(labels)
    transient_visits = visits(transposed, mass * transient, 1e-4 * _STOP_PROB) * transient
    mass += transposed.expect(transient_visits)
    residual = np.abs(mass - transient_visits).sum(where=transient)
    return _mass_in_classes(labels, mass) if residual <= _ROUGH_ACCURACY else None


def _exact_shares(chain: Chain, labels: Ints, mass: Floats) -> Floats:
    """Return how much of `mass` ends in each class, or raise `SolverError`."""
    if not mass[transient := np.flatnonzero(labels < 0)].any():
        return _mass_in_classes(labels, mass)
    # A part of the chain that is cut off from the rest, and has one class, needs no solve.
    matrix, first = chain.matrix(), np.unique(labels, return_index=True)[1][1:]
    count, parts = connected_components(matrix, connection="weak")
    alone = np.bincount(parts[first], minlength=count) == 1
    arrived = np.bincount(parts[transient], mass[transient], count) * alone
    shares = _mass_in_classes(labels, mass) + arrived[parts[first]]
    if not mass[transient := transient[~alone[parts[transient]]]].any():
        return shares
    leaving, recurrent = matrix[transient], np.flatnonzero(labels >= 0)
    members = sparse.csr_array(
        (np.ones(len(recurrent)), (recurrent, labels[recurrent])), (len(labels), len(shares))
    )
    return shares + absorbed(leaving[:, transient], leaving @ members, mass[transient])


def class_shares(chain: Chain, labels: Ints, initial: Floats | None = None) -> Floats:
    """Return the probability of ending in each class, from `initial`; or raise `SolverError`.

    Without `initial`, start from the uniform distribution. Only then, and only if
    `may_fall_short(labels)`, the shares can be rough: they leave out what takes more than about
    1 / _STOP_PROB periods to arrive, and so sum to less than one.
    """
    if labels.max() == 0:
        return np.ones(1)
    if initial is not None:
        return _exact_shares(chain, labels, initial)
    if not may_fall_short(labels) or (rough := _rough_shares(chain, labels)) is None:
        return _exact_shares(chain, labels, _uniform(labels))
    if rough.sum() < 1 - _MOST_LEFT_OUT and np.count_nonzero(labels < 0) <= _WORTH_FACTORISING:
        with suppress(SolverError):
            return _exact_shares(chain, labels, _uniform(labels))
    return rough


def completed_shares(chain: Chain, labels: Ints, shares: Floats) -> Floats:
    """Return the exact shares from a uniform start, solving again only if `shares` fall short."""
    whole = abs(shares.sum() - 1) <= 2 * ACCURACY
    return shares if whole else _exact_shares(chain, labels, _uniform(labels))


def shares_are_right(chain: Chain, labels: Ints, shares: Floats) -> bool:
    """Return whether stored shares of the states are the exact ones, or rough ones where allowed.

    Raise `SolverError` if the exact ones are needed and cannot be found.
    """
    if shares.shape != (labels.max() + 1,) or not shares.min() >= 0:
        return False
    if labels.max() == 0:
        return bool(shares[0] == 1)
    rough = _rough_shares(chain, labels) if may_fall_short(labels) else None
    if rough is not None and np.abs(shares - rough).sum() <= 2 * _ROUGH_ACCURACY:
        return True
    # An older archive holds a sparse solve as it came, which need not be within `ACCURACY`.
    return bool(np.abs(shares - _exact_shares(chain, labels, _uniform(labels))).sum() <= 1e-6)
