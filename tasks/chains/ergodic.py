"""Stationary distributions of a policy's chain: pi P = pi and sum(pi) = 1 in each recurrent class.

Classes are disjoint, so one array of mass and one of labels hold them all. There are three methods
(Stewart 1994, Introduction to the Numerical Solution of Markov Chains). The first two take turns,
with growing budgets, and the third is a last resort:

1. Elimination without subtraction, which suits a chain with a narrow band.
2. Gauss-Seidel sweeps, accelerated by BiCGSTAB. They run from two different starts. In a nearly
   reducible chain one iteration stops moving long before it is right, but two then disagree.
3. Iterative aggregation and disaggregation (Koury, McAllister and Stewart 1984), which finds the
   total mass of each nearly closed group of states.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tasks.arrays import TINY, Floats, Ints, stochastic
from tasks.chains.elimination import Elimination, FactoredChain
from tasks.chains.evaluation import SWEEP_PACE, Chain, Pace, Sweeper, recurrent_classes
from tasks.chains.kernels import distance
from tasks.chains.krylov import krylov
from tasks.errors import SolverError
from tasks.threads import over_spans

# Distances are in the 1-norm, relative to the total mass.
# These are the changes at which the two iterations stop. The second only has to confirm the first.
_TOLS = 1e-12, 1e-10
# The distance within which the two iterates agree.
_AGREEMENT_TOL = 1e-9
# Iteration goes on while each round shrinks that distance to less than this share.
_LEAST_CONTRACTION = 0.03
# In multiplications: the budget that any elimination gets, the most for one step of aggregation,
# and the most for any elimination.
_CHEAP, _GROUP_WORK, _MOST_WORK = 1e7, 1e9, 1e11
# For each attempt: the multiplications per state that elimination may take, and the Krylov steps.
_EFFORTS = (2e3, 25), (2e5, 400), (np.inf, 400), (0, 400)
# A class with more states than this may be solved on its own.
_SMALL_CLASS = 1000
# The nearly closed groups that aggregation tells apart: few enough to eliminate at once.
_GROUPS = 200


class Stationary(NamedTuple):
    #: Each state's probability within its own class.
    mass: Floats
    #: Each state's class, numbered in order of first state; -1 if transient.
    labels: Ints


def _normalise(mass: Floats, labels: Ints) -> Floats:
    """Zero the transient states and scale each class to sum to one, in place."""
    mass *= labels >= 0
    if labels.max() == 0:
        mass /= mass.sum() + TINY
    else:
        mass /= np.bincount(labels + 1, mass)[labels + 1] + TINY
    return mass


def _by_elimination(orderings: Iterable[FactoredChain], labels: Ints, budget: float) -> Any:
    """Return the mass by the first ordering within `budget` multiplications, or None if none is."""
    for elimination in map(Elimination, orderings):
        if elimination.work <= budget and elimination.work < np.inf:
            return _normalise(elimination.stationary(labels), labels)
    return None


def _swept(sweeps: Sweeper, mass: Floats, count: int = 1) -> Floats:
    """Return a copy of `mass` after `count` sweeps."""
    mass = mass.copy()
    for _ in islice(sweeps(mass), count):
        pass
    return mass


def _by_iteration(
    sweeps: Sweeper, labels: Ints, mass: Floats, steps: int, tol: float
) -> tuple[Floats, float]:
    """Return the distribution that sweeps lead to from `mass`, and the last change.

    Negative mass is left in. Cutting it off could empty a nearly closed part from any start.
    """
    pace = Pace(*SWEEP_PACE)
    change = next(c for c in sweeps(mass) if c <= tol or not pace.keeps_up(c))
    if change > tol:  # slow or periodic: solve x = sweep(x) by a Krylov method
        drift = _swept(sweeps, mass) - mass
        rtol = max(0.3 * min(tol, _TOLS[0]) / change, 1e-12)
        scale = np.ones(len(mass))
        mass += krylov(lambda x: (x, x - _swept(sweeps, x)), drift, scale, rtol, range(steps))
        change = next(sweeps(_normalise(mass, labels)))
    return _normalise(mass, labels), change


def _nearly_closed_groups(pair: list[Floats]) -> Ints:
    """Group states by the ratio of two iterates, which is constant over a nearly closed set."""
    share = pair[0] / (pair[0] + pair[1] + TINY)
    return ((share - share.min()) / (np.ptp(share) + TINY) * (_GROUPS - 1)).round().astype(np.int64)


def _by_aggregation(chain: Chain, labels: Ints, pair: list[Floats]) -> Floats | None:
    """Return the distribution by iterative aggregation and disaggregation, starting from `pair`.

    Each cycle solves the chain among groups of states exactly, rescales each group, and sweeps.
    No step subtracts, so the rarest transitions between groups count. Return None if the cycles do
    not converge, or if the chain among groups is too large.
    """
    sweeps, states = chain.mass_sweeper(labels >= 0, one_class=False), np.flatnonzero(labels >= 0)
    if _nonnegative(pair):
        pair = [np.maximum(mass, 0.0) for mass in pair]
    else:
        pair = [_normalise(_swept(sweeps, mass, 30), labels) for mass in _starts(labels)]
    for cycle in range(100):
        if cycle % 10 == 0:
            parts = labels[states] * np.int64(_GROUPS) + _nearly_closed_groups(pair)[states]
            keys, numbers = np.unique(parts, return_inverse=True)
            (groups := np.zeros(len(labels), np.int64))[states] = numbers
            members = sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
            to_groups, owners = chain.matrix() @ members, keys // _GROUPS
        before = pair[0]
        for side, mass in enumerate(pair):
            conditional = np.where(labels >= 0, mass + TINY**0.5, 0.0)
            conditional /= np.bincount(groups, conditional)[groups]
            flows = FactoredChain.of(sparse.csr_array(members.T * conditional @ to_groups), owners)
            if (weights := _by_elimination([flows], owners, _GROUP_WORK)) is None:
                return None
            pair[side] = _normalise(_swept(sweeps, conditional * weights[groups], 8), labels)
        if max(distance(*pair), 10 * distance(pair[0], before)) <= _AGREEMENT_TOL:
            return pair[0]
    return None


def classes(chain: Chain) -> Ints:
    """Label each state with its recurrent class, numbered by first state, or -1 if transient."""
    labels = chain.recurrent_classes().astype(np.int32, copy=False)
    if labels.max() > 0:
        recurrent = labels >= 0
        first = np.unique(labels[recurrent], return_index=True)[1]
        labels[recurrent] = np.argsort(np.argsort(first))[labels[recurrent]]
    return labels


def _class_totals(labels: Ints, amounts: Floats) -> np.ndarray:
    """Return each class's total. With one class, transient states count towards it."""
    if labels.max() == 0:
        return amounts.sum(keepdims=True)
    return np.bincount(labels + 1, amounts)[1:]


def stationarity_fault(chain: Chain, distributions: Stationary) -> str | None:
    """Say why these are not stationary distributions of the chain, or return None if they are."""
    mass, labels = distributions
    if not (mass.min() >= 0 and labels.max() >= 0) or mass.any(where=labels < 0):
        return "has mass that is negative, not a number, or in a transient state"
    totals = _class_totals(labels, mass)
    if not abs((total := totals[np.abs(totals - 1).argmax()]) - 1) <= _AGREEMENT_TOL:
        return f"sums to {total:.9g}, not 1"
    moved = chain.push(mass)
    moved -= mass
    if not (drift := _class_totals(labels, np.abs(moved, out=moved)).max()) <= 10 * _AGREEMENT_TOL:
        return f"is not stationary: one period moves {drift / 2:.2g} of its mass"
    return None


def stationary(chain: Chain, threads: int) -> Stationary:
    """Find the recurrent classes and their distributions, checked; or raise `SolverError`."""
    if fault := stationarity_fault(chain, distributions := _stationary(chain, threads)):
        raise SolverError(f"the ergodic distribution {fault}; try another number of states")
    return distributions


def unique_stationary(transition: Floats) -> Floats | None:
    """Return the stationary distribution of a small dense matrix, or None if it has several.

    Rows are scaled to sum to one. Nothing is subtracted, so the rarest moves count.
    """
    matrix = sparse.csr_array(stochastic(np.asarray(transition, np.float64)))
    if (labels := recurrent_classes(matrix).astype(np.int32)).max() > 0:
        return None
    return _normalise(Elimination(FactoredChain.of(matrix, labels)).stationary(labels), labels)


def _stationary(chain: Chain, threads: int) -> Stationary:
    """Find the recurrent classes and their distributions, unchecked."""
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
    """Return two initial distributions: a uniform one, and a random one with a fixed seed."""
    return [_normalise(f(len(labels)), labels) for f in (np.ones, np.random.default_rng(0).random)]


def _nonnegative(pair: list[Floats]) -> bool:
    """Whether both iterates are finite and have only negligible negative mass."""
    return all(
        mass.sum(where=mass < 0) >= -_AGREEMENT_TOL / 10 and np.isfinite(mass.sum())
        for mass in pair
    )


class _TwoStarts:
    """Two iterations from different starts, whose agreement is the test of convergence."""

    def __init__(self, chain: Chain, labels: Ints, threads: int) -> None:
        self.labels, self.threads, self.pair = labels, threads, _starts(labels)
        self.sweeps = chain.mass_sweeper(labels >= 0, one_class=labels.max() == 0)
        self.tols, self.gap = np.array(_TOLS), 1.0

    def iterate(self, steps: int) -> Floats | None:
        """Return the distribution once the two agree, or None once their gap stops closing fast.

        Each round allows each of them `steps` Krylov steps.
        """
        pair, labels = self.pair, self.labels

        def run(first: int, stop: int) -> list[tuple[Floats, float]]:
            starts = zip(pair[first:stop], self.tols[first:stop], strict=True)
            return [_by_iteration(self.sweeps, labels, mass, steps, tol) for mass, tol in starts]

        while True:
            parts = over_spans(run, 0, 2, 50.0 * len(labels), self.threads)
            (pair[0], change), (pair[1], _) = (result for part in parts for result in part)
            before, self.gap = self.gap, distance(*pair)
            if change <= 100 * _TOLS[0]:
                if self.gap <= _AGREEMENT_TOL and _nonnegative(pair):
                    return _normalise(np.maximum(pair[0], 0.0, out=pair[0]), labels)
                # On a slow chain, two starts can each seem converged and still differ.
                self.tols = np.maximum(self.tols / (10, 1000), 1e-14)
            if not self.gap < _LEAST_CONTRACTION * before:
                return None


def _distributions(chain: Chain, labels: Ints, threads: int) -> Floats:
    """Take turns between elimination and iteration, with more effort each time."""
    starts, count = None, np.count_nonzero(labels >= 0)
    for work, steps in _EFFORTS:
        budget = min(_CHEAP + work * count, _MOST_WORK)
        if (mass := _by_elimination(chain.orderings(labels, budget), labels, budget)) is not None:
            return mass
        starts = starts or _TwoStarts(chain, labels, threads)
        if (mass := starts.iterate(steps)) is not None:
            return mass
    assert starts
    if (mass := _by_aggregation(chain, labels, starts.pair)) is None:
        raise SolverError(
            "the ergodic distribution did not settle: the chain mixes too slowly to iterate and "
            "is too wide to eliminate; use fewer states"
        )
    return mass


def moments(ergodic: Stationary, k: Floats) -> Floats:
    """Return, per class, the mean of k and the 2nd to 4th roots of its central moments."""
    count = int(ergodic.labels.max()) + 1
    if count == 1:
        weight, levels, labels = ergodic.mass.reshape(-1, len(k)).sum(axis=0), k, None
    else:
        states = np.flatnonzero(ergodic.labels >= 0)
        weight, levels, labels = ergodic.mass[states], k[states % len(k)], ergodic.labels[states]

    def total(terms: Floats) -> np.ndarray:
        return terms.sum(keepdims=True) if labels is None else np.bincount(labels, terms, count)

    mean = total(weight * levels)
    deviation = levels - (mean if labels is None else mean[labels])
    central = []
    weight = weight * deviation
    for _ in range(3):
        weight *= deviation
        central.append(total(weight))
    return np.column_stack([mean, np.sqrt(central[0]), np.cbrt(central[1]), central[2] ** 0.25])
