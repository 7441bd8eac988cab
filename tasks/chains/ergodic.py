"""Stationary distributions of a policy's chain, one per recurrent class.

Classes are disjoint, so one array of mass and one of labels hold them all. A narrow chain is
solved by elimination. A wide one is iterated from two different starts, because in a nearly
reducible chain one iteration stops moving long before it is right, while two then disagree.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.elimination import Elimination, Moves
from tasks.chains.evaluation import Chain, Pace, Sweeper, off_diagonal
from tasks.chains.kernels import distance
from tasks.chains.krylov import krylov
from tasks.chains.occupancy import visits
from tasks.errors import SolverError
from tasks.threads import over_spans

# Distances are in the 1-norm, relative to the total mass.
# The second start only has to agree with the first.
_SETTLED = 1e-12, 1e-10
_AGREED = 1e-9
# Iteration goes on while each bout leaves less than this share of their distance.
_CLOSER = 0.03
# In multiplications: an elimination that is too quick to weigh up, the most for one step of
# aggregation, and the most for any.
_CHEAP, _WEIGHING, _AFFORDABLE = 1e7, 1e9, 1e11
# Turn by turn: the multiplications per state that elimination may take, and the steps of iteration.
_EFFORTS = (2e3, 25), (2e4, 100), (2e5, 400), (np.inf, 400), (0, 400)
# A class with more states than this may be solved on its own.
_SMALL_CLASS = 1000
# Nearly closed parts that aggregation tells apart: few enough to eliminate at once.
_GROUPS = 200
# Up to this many transient states, a factorisation quickly finds where they lead.
_FACTORISED, _RARELY = 3000, 1e-7


class Stationary(NamedTuple):
    #: Each state's probability within its own class.
    mass: Floats
    #: Each state's class, numbered in order of first state; -1 if transient.
    labels: Ints


def _normalise(mass: Floats, labels: Ints) -> Floats:
    mass *= labels >= 0
    if labels.max() == 0:
        mass /= mass.sum() + TINY
    else:
        mass /= np.bincount(labels + 1, mass)[labels + 1] + TINY
    return mass


def _by_elimination(ways: Iterable[Moves], labels: Ints, budget: float) -> Any:
    """Return the mass, or None if every way would take more multiplications than the budget."""
    for way in map(Elimination, ways):
        if way.work <= budget and way.work < np.inf:
            return _normalise(way.stationary(labels), labels)
    return None


def _swept(sweeps: Sweeper, mass: Floats, count: int = 1) -> Floats:
    mass = mass.copy()
    for _ in islice(sweeps(mass), count):
        pass
    return mass


def _by_iteration(
    sweeps: Sweeper, labels: Ints, mass: Floats, steps: int, settled: float
) -> tuple[Floats, float]:
    """Return the distribution that sweeps lead to from `mass`, and the last change.

    Negative mass is left in. Cutting it off could empty a nearly closed part from any start.
    """
    pace = Pace(0.7, 4, diverged=10)
    change = next(c for c in sweeps(mass) if c <= settled or not pace.keeps_up(c))
    if change > settled:  # slow or periodic: solve x = sweep(x) by a Krylov method
        drift, rtol = (
            _swept(sweeps, mass) - mass,
            max(0.3 * min(settled, _SETTLED[0]) / change, 1e-12),
        )
        size = np.ones(len(mass))
        mass += krylov(lambda x: (x, x - _swept(sweeps, x)), drift, size, rtol, range(steps))
        change = next(sweeps(_normalise(mass, labels)))
    return _normalise(mass, labels), change


def _parts(pair: list[Floats]) -> Ints:
    """Two iterations that disagree do so by one factor throughout a nearly closed part."""
    share = pair[0] / (pair[0] + pair[1] + TINY)
    return ((share - share.min()) / (np.ptp(share) + TINY) * (_GROUPS - 1)).round().astype(np.int64)


def _by_aggregation(
    chain: Chain, labels: Ints, pair: list[Floats], given: Ints | None, budget: float
) -> Any:
    """Weigh the nearly closed parts of a chain against each other (Koury, McAllister, Stewart).

    No step subtracts, so the rarest moves between them count. Return None if it does not settle,
    or if one weighing would take more operations than the budget.
    """
    sweeps, pace = chain.mass_sweeper(labels >= 0, one_class=False), Pace(0.9, 10)
    states = np.flatnonzero(labels >= 0)
    if _positive(pair):
        pair = [np.maximum(mass, 0.0) for mass in pair]
    else:
        pair = [_normalise(_swept(sweeps, mass, 30), labels) for mass in _starts(labels)]
    for cycle in range(100):
        if cycle == 0 or (given is None and cycle % 10 == 0):
            parts = (_parts(pair) if given is None else given)[states]
            width = int(parts.max()) + 1
            keys, own = np.unique(labels[states] * np.int64(width) + parts, return_inverse=True)
            (groups := np.zeros(len(labels), np.int64))[states] = own
        before = pair[0]
        for side, mass in enumerate(pair):
            within = np.where(labels >= 0, mass + TINY**0.5, 0.0)
            within /= np.bincount(groups, within)[groups]
            flows, kin = chain.flows(within, groups, given is not None), keys // width
            if (weights := _by_elimination([Moves.of(flows, kin)], kin, budget)) is None:
                return None
            pair[side] = _normalise(_swept(sweeps, within * weights[groups], 8), labels)
        if (apart := max(distance(*pair), 10 * distance(pair[0], before))) <= _AGREED:
            return pair[0]
        if given is not None and not pace.keeps_up(apart):
            break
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


def _soon_absorbed(chain: Chain, labels: Ints, mass: Floats) -> Floats:
    """Move mass on for a long and random time, which changes no one's chances."""
    backward, transient = chain.reversed(1 - _RARELY), labels < 0
    stay = visits(backward, mass * transient, 1e-4 * _RARELY) * transient
    return np.where(transient, _RARELY * stay, mass + backward.expect(stay))


def class_shares(chain: Chain, labels: Ints, initial: Floats | None = None) -> Floats:
    """Return the chance of ending in each class, from `initial`.

    Without it, return the share of states that leads to each: in a large chain roughly, and
    leaving out what takes over some 1 / _RARELY periods to arrive.
    """
    if labels.max() == 0:
        return np.ones(1)
    mass = np.full(len(labels), 1 / len(labels)) if initial is None else initial
    if not mass[transient := np.flatnonzero(labels < 0)].any():
        return _by_class(labels, mass)
    rough = initial is None and len(transient) > _FACTORISED
    if rough and abs((later := _soon_absorbed(chain, labels, mass)).sum() - 1) <= 0.01:
        return _by_class(labels, later)
    # A part of the chain that is cut off from the rest, and has one class, needs no solve.
    matrix, first = chain.matrix(), np.unique(labels, return_index=True)[1][1:]
    count, parts = connected_components(matrix, connection="weak")
    alone = np.bincount(parts[first], minlength=count) == 1
    arrived = np.bincount(parts[transient], mass[transient], count) * alone
    mass = mass.copy()
    mass[first] += arrived[parts[first]]
    if not len(transient := transient[~alone[parts[transient]]]):
        return _by_class(labels, mass)
    leaving = matrix[transient]
    moves = off_diagonal(leaving[:, transient])
    outflow = moves.sum(axis=1) + leaving @ (labels >= 0)  # 1 - P[s, s], without subtraction
    stay = spsolve(sparse.csc_array((sparse.diags_array(outflow) - moves).T), mass[transient])
    return _by_class(labels, mass + stay @ leaving)


def _stationary(chain: Chain, threads: int) -> Stationary:
    labels = classes(chain)
    if labels.max() == 0:
        return Stationary(_distributions(chain, labels, threads), labels)
    # A few wide classes are solved one by one, so that they do not slow a host of narrow ones.
    sizes, rest, mass = np.bincount(labels + 1)[1:], labels.copy(), np.zeros(len(labels))
    for number in np.flatnonzero(sizes > max(sizes.sum() / 8, _SMALL_CLASS)):
        mass += _distributions(chain, (labels == number) - np.int32(1), threads)
        rest[labels == number] = -1
    if rest.max() >= 0:
        mass += _distributions(chain, rest, threads)
    return Stationary(mass, labels)


def _starts(labels: Ints) -> list[Floats]:
    return [_normalise(f(len(labels)), labels) for f in (np.ones, np.random.default_rng(0).random)]


def _positive(pair: list[Floats]) -> bool:
    return all(
        mass.sum(where=mass < 0) >= -_AGREED / 10 and np.isfinite(mass.sum()) for mass in pair
    )


class _TwoStarts:
    def __init__(self, chain: Chain, labels: Ints, threads: int) -> None:
        self.labels, self.threads, self.pair = labels, threads, _starts(labels)
        self.sweeps = chain.mass_sweeper(labels >= 0, one_class=labels.max() == 0)
        self.settled, self.apart = np.array(_SETTLED), 1.0

    def agreed(self, steps: int) -> Floats | None:
        """Iterate both, `steps` at a time, for as long as that brings them much closer."""
        pair, labels = self.pair, self.labels

        def run(first: int, stop: int) -> list[tuple[Floats, float]]:
            own = zip(pair[first:stop], self.settled[first:stop], strict=True)
            return [_by_iteration(self.sweeps, labels, mass, steps, goal) for mass, goal in own]

        while True:
            parts = over_spans(run, 0, 2, 50.0 * len(labels), self.threads)
            (pair[0], change), (pair[1], _) = (found for part in parts for found in part)
            before, self.apart = self.apart, distance(*pair)
            if change <= 100 * _SETTLED[0]:
                if self.apart <= _AGREED and _positive(pair):
                    return _normalise(np.maximum(pair[0], 0.0, out=pair[0]), labels)
                # On a slow chain, two starts can each seem settled and still differ.
                self.settled = np.maximum(self.settled / (10, 1000), 1e-14)
            if not self.apart < _CLOSER * before:
                return None


def _distributions(chain: Chain, labels: Ints, threads: int) -> Floats:
    """Take turns between elimination and iteration, with more effort each time."""
    race, count = None, np.count_nonzero(labels >= 0)
    for work, steps in _EFFORTS:
        budget = min(_CHEAP + work * count, _AFFORDABLE)
        if (mass := _by_elimination(chain.moves(labels, budget), labels, budget)) is not None:
            return mass
        race = race or _TwoStarts(chain, labels, threads)
        if (mass := race.agreed(steps)) is not None:
            return mass
        if (lumps := chain.lumps()) is not None:
            mass = _by_aggregation(chain, labels, race.pair, lumps, min(budget / 10, _WEIGHING))
            if mass is not None:
                return mass
    assert race
    if (mass := _by_aggregation(chain, labels, race.pair, None, _WEIGHING)) is None:
        raise SolverError(
            "the ergodic distribution did not settle: the chain mixes too slowly to iterate and "
            "is too wide to eliminate; use fewer states"
        )
    return mass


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
