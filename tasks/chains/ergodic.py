"""Stationary distributions of a policy's chain, one per recurrent class.

Classes are disjoint, so one array of mass and one of labels hold them all. A narrow chain is
solved by elimination. A wide one is iterated from two different starts, because in a nearly
reducible chain one iteration stops moving long before it is right, while two then disagree.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.elimination import eliminate
from tasks.chains.evaluation import Chain, Pace, Sweeper, off_diagonal
from tasks.chains.kernels import distance
from tasks.chains.krylov import krylov
from tasks.errors import SolverError
from tasks.threads import over_spans

# Distances are in the 1-norm, relative to the total mass.
_SETTLED = 1e-12
_AGREED = 1e-9
# Elimination costs states * bandwidth^2 operations, and states * bandwidth numbers.
_CHEAP, _AFFORDABLE, _MOST_NUMBERS = 5e7, 2e11, 4e8
# Past this many states, building and ordering the matrix costs more than iterating.
_WORTH_ORDERING = 20_000
# Nearly closed parts that aggregation tells apart: few enough to eliminate at once.
_GROUPS = 200
# Periods in which most chains shed their transient mass. The others need a factorisation.
_PUSHES = 200


class Stationary(NamedTuple):
    #: Each state's probability within its own class.
    mass: Floats
    #: Each state's class, numbered in order of first state; -1 if transient.
    labels: Ints


def _normalise(mass: Floats, labels: Ints) -> Floats:
    np.maximum(mass, 0.0, out=mass)
    mass *= labels >= 0
    if labels.max() == 0:
        mass /= mass.sum() + TINY
    else:
        mass /= np.bincount(labels + 1, mass)[labels + 1] + TINY
    return mass


def _by_elimination(matrix: sparse.csr_array, labels: Ints, budget: float) -> Floats | None:
    states = np.flatnonzero(labels >= 0)
    closed = matrix[states][:, states]
    order = csgraph.reverse_cuthill_mckee(closed)
    order = order[np.argsort(labels[states[order]], kind="stable")]
    links, states = closed[order][:, order].tocoo(), states[order]
    width = int(np.abs(links.row - links.col).max())
    if len(states) * width**2 > budget or len(states) * 2 * width > _MOST_NUMBERS:
        return None
    band = np.zeros((len(states), 2 * width + 1))
    band[links.row, width + links.col - links.row] = links.data
    own = labels[states]
    starts = np.searchsorted(own, np.arange(own[-1] + 1))
    mantissa, exponent = np.empty(len(states)), np.empty(len(states), np.int64)
    eliminate(band, starts[own], mantissa, exponent)
    exponent -= np.maximum.reduceat(exponent, starts)[own]
    mass = np.zeros(len(labels))
    mass[states] = np.ldexp(mantissa, np.maximum(exponent, -2000))
    return _normalise(mass, labels)


def _sweep_while_it_pays(sweeps: Sweeper, mass: Floats) -> float:
    pace = Pace(0.9, 10)
    return next(c for c in sweeps(mass) if c <= _SETTLED or not pace.keeps_up(c))


def _swept(sweeps: Sweeper, mass: Floats, count: int = 1) -> Floats:
    mass = mass.copy()
    for _ in islice(sweeps(mass), count):
        pass
    return mass


def _by_iteration(sweeps: Sweeper, labels: Ints, random: bool) -> tuple[Floats, float]:
    """Return the distribution that sweeps lead to from one start, and the last change."""
    start = np.random.default_rng(0).random if random else np.ones
    change = _sweep_while_it_pays(sweeps, mass := _normalise(start(len(labels)), labels))
    for _ in range(6):
        if change <= _SETTLED:
            break
        # Slow or periodic: solve x = sweep(x) by a Krylov method.
        drift, rtol = _swept(sweeps, mass) - mass, max(0.01 * _SETTLED / change, 1e-10)
        trial = _normalise(mass + krylov(lambda x: x - _swept(sweeps, x), drift, rtol, 400), labels)
        if not (trial_change := _sweep_while_it_pays(sweeps, trial)) < change:
            break
        mass, change = trial, trial_change
    return _normalise(mass, labels), change


def _by_aggregation(chain: Chain, labels: Ints, pair: list[Floats]) -> Floats | None:
    """Weigh the nearly closed parts of a chain against each other (Koury, McAllister, Stewart).

    Two iterations that disagree do so by one factor throughout such a part, which finds them.
    """
    states, sweeps, matrix = (
        np.flatnonzero(labels >= 0),
        chain.mass_sweeper(labels >= 0),
        chain.matrix(),
    )
    for cycle in range(60):
        share = pair[0][states] / (pair[0][states] + pair[1][states] + TINY)
        if cycle % 10 == 0:
            bins = ((share - share.min()) / (np.ptp(share) + TINY) * (_GROUPS - 1)).round()
            keys, group = np.unique(labels[states] * float(_GROUPS) + bins, return_inverse=True)
            members = sparse.csr_array(
                (np.ones(len(states)), (states, group)), shape=(len(labels), len(keys))
            )
        before = pair[0]
        for side, mass in enumerate(pair):
            within = mass + TINY**0.5
            within /= members @ (members.T @ within) + (labels < 0)
            flows = sparse.csr_array(members.T @ (sparse.diags_array(within) @ matrix @ members))
            weights = _by_elimination(flows, (keys // _GROUPS).astype(np.int32), _AFFORDABLE)
            if weights is None:
                return None
            pair[side] = _normalise(_swept(sweeps, within * (members @ weights), 20), labels)
        if max(distance(*pair), distance(pair[0], before)) <= _AGREED:
            return pair[0]
    return None


def _in_order_of_first_state(labels: Ints) -> Ints:
    if labels.max() == 0:
        return labels
    recurrent = labels >= 0
    first = np.unique(labels[recurrent], return_index=True)[1]
    labels[recurrent] = np.argsort(np.argsort(first))[labels[recurrent]]
    return labels


def classes(chain: Chain) -> Ints:
    return _in_order_of_first_state(chain.recurrent_classes().astype(np.int32, copy=False))


def _by_class(labels: Ints, amounts: Floats) -> np.ndarray:
    """Return each class's total. With one class, transient states count towards it."""
    if labels.max() == 0:
        return amounts.sum(keepdims=True)
    return np.bincount(labels + 1, amounts)[1:]


def flaw(chain: Chain, found: Stationary) -> str | None:
    """Say what, if anything, keeps `found` from being stationary distributions of the chain."""
    mass, labels = found
    if not (mass.min() >= 0 and labels.max() >= 0) or mass.any(where=labels < 0):
        return "has mass that is negative, not a number, or in a transient state"
    totals = _by_class(labels, mass)
    if not abs((total := totals[np.abs(totals - 1).argmax()]) - 1) <= _AGREED:
        return f"sums to {total:.9g}, not 1"
    moved = chain.push(mass)
    moved -= mass
    if not (drift := _by_class(labels, np.abs(moved, out=moved)).max()) <= 10 * _AGREED:
        return f"is not stationary: one period moves {drift / 2:.2g} of its mass"
    return None


def stationary(chain: Chain, threads: int) -> Stationary:
    """Find the recurrent classes and their distributions, checked; or raise `SolverError`."""
    if fault := flaw(chain, found := _stationary(chain, threads)):
        raise SolverError(f"the ergodic distribution {fault}; try another number of states")
    return found


def class_shares(chain: Chain, labels: Ints) -> Floats:
    """Return the chance of ending in each class, from a state drawn uniformly."""
    if labels.max() == 0:
        return np.ones(1)
    mass, transient = np.full(len(labels), 1 / len(labels)), np.flatnonzero(labels < 0)
    for _ in range(_PUSHES):
        if mass[transient].sum() <= _AGREED:
            return _by_class(labels, mass)
        mass = chain.push(mass)
    leaving = chain.matrix()[transient]
    moves = off_diagonal(leaving[:, transient])
    outflow = moves.sum(axis=1) + leaving @ (labels >= 0)  # 1 - P[s, s], without subtraction
    visits = spsolve(sparse.csc_array((sparse.diags_array(outflow) - moves).T), mass[transient])
    return _by_class(labels, mass + visits @ leaving)


def _stationary(chain: Chain, threads: int) -> Stationary:
    labels = classes(chain)
    at_hand = chain.has_matrix or chain.n_states <= _WORTH_ORDERING
    if at_hand and (mass := _by_elimination(chain.matrix(), labels, _CHEAP)) is not None:
        return Stationary(mass, labels)
    sweeps = chain.mass_sweeper(labels >= 0)

    def run(first: int, stop: int) -> list[tuple[Floats, float]]:
        return [_by_iteration(sweeps, labels, random=side == 1) for side in range(first, stop)]

    parts = over_spans(run, 0, 2, 50.0 * chain.n_states, threads)
    (one, change), (other, _) = (found for part in parts for found in part)
    if change <= 100 * _SETTLED and distance(one, other) <= _AGREED:
        return Stationary(one, labels)
    mass = _by_elimination(chain.matrix(), labels, _AFFORDABLE)
    if mass is None:
        mass = _by_aggregation(chain, labels, [one, other])
    if mass is None:
        raise SolverError(
            "the ergodic distribution did not settle: the chain mixes too slowly to iterate and "
            "is too wide to eliminate; use fewer states"
        )
    return Stationary(mass, labels)


def moments(found: Stationary, k: Floats) -> Floats:
    """Return, per class, the mean of k and the 2nd to 4th roots of its central moments."""
    count = int(found.labels.max()) + 1
    if count == 1:
        weight, where, own = found.mass.reshape(-1, len(k)).sum(axis=0), k, None
    else:
        states = np.flatnonzero(found.labels >= 0)
        weight, where, own = found.mass[states], k[states % len(k)], found.labels[states]

    def total(terms: Floats) -> np.ndarray:
        return terms.sum(keepdims=True) if own is None else np.bincount(own, terms, count)

    mean = total(weight * where)
    apart = where - (mean if own is None else mean[own])
    central = []
    weight = weight * apart
    for _ in range(3):
        weight *= apart
        central.append(total(weight))
    return np.column_stack([mean, np.sqrt(central[0]), np.cbrt(central[1]), central[2] ** 0.25])
