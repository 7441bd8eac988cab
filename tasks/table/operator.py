"""The Bellman operator of any finite problem, as a table of state-action pairs.

    (T v)(s) = max over the pairs p of s of  reward[p] + beta (matrix @ v)[p]

The pairs of state s are the rows from offsets[s] up to offsets[s + 1], and an action is a position
among them. If v rises by at most d between two searches, no total rises by more than about beta d.
So each search bounds the totals of the next, and most rows need not be read again. That is action
elimination (Puterman 1994, section 6.7), for one round at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tasks.actions import ActionSpace
from tasks.arrays import ROW_ROUNDOFF, Floats, Ints, writable
from tasks.bellman import BellmanOperator, Cost, Keep, Precision, Searchable
from tasks.chains.elimination import Elimination, FactoredChain
from tasks.chains.evaluation import Chain, Operator, Pace, dense_inverse
from tasks.chains.kernels import ROUNDINGS, Rows, csr_rows, expect
from tasks.cuts import Cuts
from tasks.grid.spacing import Grid
from tasks.parts import Discounting, LocalSearch, part
from tasks.policy import Iterate
from tasks.states import Axes, StateSpace
from tasks.table.kernels import (
    FEW,
    PairBounds,
    best_pairs,
    largest_rewards,
    largest_rise,
    row_starts,
    sweep,
    take_rows,
)
from tasks.threads import Span, over_spans

# With fewer states than this, a factorisation is quicker than sweeps.
_WORTH_SWEEPING = 1500
# Sweeps that pivot, and plain ones after each: together about as costly as a factorisation.
_MOST_TURNS, _STEPS_PER_TURN = 100, 4
# Elimination in the states' own order beats reordering them for a sparse LU, if it takes no more
# multiplications than the first of these, plus the second for each entry of the matrix.
_ELIMINATION_BUDGET = 1e7, 200
# A table's nodes are its states.
_NO_MIXING = np.ones((1, 1))
_CACHES = "arrays", "searched"


def taken_rows(rows: Rows, pairs: Ints) -> Rows:
    """Return a copy of some sparse rows."""
    row_starts(rows[0], pairs, indptr := np.empty(len(pairs) + 1, np.int64))
    take_rows(rows, pairs, taken := (indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1])))
    return taken


@dataclass(eq=False)
class PairTable(Searchable):
    """The pairs of the states from `first` on. Rewards are finite; no zero is stored.

    A sparse row's columns must be in order. Chains share their entries with SciPy's matrices, which
    would otherwise sort those in place.
    """

    first: int
    offsets: Ints
    reward: Floats
    matrix: csr_array | Floats
    beta: float
    #: The least and the greatest sum of a row.
    sums: tuple[float, float]
    #: Whether what a row lacks of one is the chance that the process ends.
    can_end: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def _rows(self) -> Rows:
        if isinstance(self.matrix, np.ndarray):
            pairs, n = self.matrix.shape
            return np.arange(pairs + 1) * n, np.empty(0, np.int32), self.matrix.reshape(-1)
        return csr_rows(self.matrix)

    @cached_property
    def arrays(self) -> Rows:
        # Unpickled arrays can be read-only, which would compile every kernel a second time.
        self.offsets, self.reward = writable(self.offsets), writable(self.reward)
        indptr, indices, data = map(writable, self._rows())
        return indptr, indices, data

    @property
    def is_stochastic(self) -> bool:
        return max(1 - self.sums[0], self.sums[1] - 1) <= ROW_ROUNDOFF

    def of_mass(self) -> PairTable:
        """Return the table that moves mass: its rows sum to one, or to the chance of survival."""
        if self.can_end or self.is_stochastic:
            return replace(self, beta=1.0) if self.can_end else self
        matrix = csr_array(self.matrix, copy=True)
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return replace(self, matrix=matrix, sums=(1.0, 1.0))

    def _rewards_alone(self) -> PairBounds:
        """Return the bounds on the totals under a value of zero, when they are just the rewards."""
        leaders = np.empty(n := len(self.offsets) - 1, np.int32)
        largest_rewards(self.reward, self.offsets, leaders)
        return PairBounds(self.reward.copy(), leaders, np.full(n, np.inf), np.zeros(n))

    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        """Return the value unchanged. `maximize` takes the expectations of the pairs it needs."""
        return value

    def maximize(
        self, value: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep
    ) -> Cuts:
        (start, stop), rows = block, self.arrays
        # The last search's bounds are popped, so that no other thread can use them at once.
        searched = vars(self).pop("searched", None)
        before, bounds = searched or (np.zeros(len(value)), self._rewards_alone())
        top, size = largest_rise(before, value)
        growth = self.beta * max(self.sums[0] * top, self.sums[1] * top) + 1e-12 * size
        actions, rewards, totals = np.empty(n := stop - start, np.int32), np.empty(n), np.empty(n)

        def span(a: int, b: int) -> None:
            these = slice(a - start, b - start)
            best = actions[these], rewards[these], totals[these]
            arrays = self.reward, self.offsets, self.beta, value, bounds
            best_pairs(rows, *arrays, growth, a - self.first, best, np.empty(FEW, np.int64))

        over_spans(span, start, stop, len(rows[2]) / 2, threads)
        if stop - start == len(self.offsets) - 1 and growth < np.inf:
            vars(self)["searched"] = value.copy(), bounds
        return keep(Cuts(np.arange(start, stop, dtype=np.int32), actions, rewards, totals))


class TableChain(Chain):
    """The Markov chain of a policy: one row of the table for each state."""

    has_matrix = True

    def __init__(self, table: PairTable, policy: Ints, threads: int) -> None:
        self.table, self.policy, self.threads = table, policy, threads
        self.beta, self.n_states, self.is_weighted = table.beta, len(policy), table.can_end
        self.work = len(table.arrays[2]) / len(table.reward) * self.n_states / 2
        self.order = np.arange(self.n_states)
        self.policy_changed()

    def policy_changed(self) -> None:
        super().policy_changed()
        self.pairs = self.table.offsets[:-1] + self.policy
        self.rows, self.which = self.table.arrays, self.pairs
        if not isinstance(self.table.matrix, np.ndarray):  # short rows are faster side by side
            self.rows, self.which = taken_rows(self.rows, self.pairs), self.order

    def expect(self, value: Floats) -> Floats:
        out = np.empty(self.n_states)

        def span(start: int, stop: int) -> None:
            expect(self.rows, self.which, self.beta, value, start, stop, out)

        over_spans(span, 0, self.n_states, self.work, self.threads)
        return out

    def build_matrix(self) -> csr_array:
        if isinstance(self.table.matrix, np.ndarray):
            return csr_array(self.table.matrix[self.pairs])
        return csr_array(self.rows[::-1], shape=(self.n_states,) * 2)

    def factorise(self) -> Operator:
        """Work from the rows where that is quick, since building a matrix can cost far more."""
        if isinstance(self.table.matrix, np.ndarray):
            return dense_inverse(self.table.matrix[self.pairs], self.beta)
        if self.table.is_stochastic and self.beta < 1:  # elimination takes each row to sum to one
            moves = FactoredChain(self.rows, _NO_MIXING, self.which)
            elimination, (at_least, per_entry) = Elimination(moves, self.beta), _ELIMINATION_BUDGET
            if elimination.work <= at_least + per_entry * len(self.rows[2]):
                return elimination.solve
        return super().factorise()


class _Pairs(ActionSpace):
    """Each state has its own actions. `labels` holds the user's number for each pair."""

    def __init__(self, offsets: Ints, labels: Ints) -> None:
        self.offsets, self.labels, self.n_pairs = offsets, labels, len(labels)

    @cached_property
    def count(self) -> int:  # type: ignore[override]
        return int(self.labels.max()) + 1

    def to_labels(self, actions: Ints) -> Ints:
        return self.labels[self.offsets[:-1] + actions]

    def from_labels(self, labels: Ints) -> Ints:
        """Find each label by bisection in its state's sorted labels. A missing one gives -1."""
        if self.n_pairs == self.count * len(labels):  # every state has every action
            return np.where((labels >= 0) & (labels < self.count), labels, -1).astype(np.int32)
        low, high = self.offsets[:-1], self.offsets[1:] - 1
        while (low < high).any():
            is_below = self.labels[middle := (low + high) // 2] < labels
            low = np.where(is_below & (low < high), middle + 1, low)
            high = np.where(is_below, high, middle)
        return np.where(self.labels[low] == labels, low - self.offsets[:-1], -1).astype(np.int32)

    def in_states(self, states: Ints) -> tuple[Ints, Ints, Ints]:
        firsts, counts = self.offsets[states], self.offsets[states + 1] - self.offsets[states]
        places = np.repeat(np.arange(len(states)), counts)
        actions = (np.arange(len(places)) - (np.cumsum(counts) - counts)[places]).astype(np.int32)
        return places, actions, self.labels[firsts[places] + actions]

    def pairs(self) -> Iterator[tuple[Ints, Ints]]:
        states = np.repeat(np.arange(len(self.offsets) - 1, dtype=np.int32), np.diff(self.offsets))
        yield states, (np.arange(len(states)) - self.offsets[states]).astype(np.int32)


class _TableSweeps(LocalSearch):
    operator: TableOperator

    @property
    def sweeps(self) -> str | None:
        operator = self.operator
        suits = not isinstance(operator.table.matrix, np.ndarray) and operator.precision.modulus < 1
        return "when slow" if suits and operator.states.count > _WORTH_SWEEPING else None

    def sweep(self, iterate: Iterate, neighbours: Floats, tol: float) -> float:
        """Sweep against the policy's flow, so that each state comes after its successors."""
        ((actions, rewards, chain), value, scale), table = iterate, self.operator.table
        arrays = actions, rewards, scale, value
        once = partial(sweep, table.arrays, table.reward, table.offsets, table.beta, arrays)
        directions, pace = cycle([True, False]), Pace(0.8, 3)
        for _ in range(_MOST_TURNS):
            change, switches, later = once(self.operator.precision.roundoff / 2, next(directions))
            if change <= tol or not (pace.keeps_up(change) or switches > len(value) / 1000):
                break
            for _ in range(_STEPS_PER_TURN):
                once(np.inf, later > 0.5 if abs(later - 0.5) > 0.2 else next(directions))
        chain.policy_changed()
        return change


class _TableDiscounting(Discounting):
    operator: TableOperator

    @property
    def can_end(self) -> bool:
        return self.operator.table.can_end

    def with_beta(self, beta: float) -> TableOperator:
        return self.operator.with_table(beta=beta)


@dataclass(eq=False)
class TableOperator(BellmanOperator):
    table: PairTable
    #: The user's number for each pair's action, rising within each state.
    labels: Ints
    #: (costs, pairs)
    side_costs: Floats | None = None

    discounting = part(_TableDiscounting)
    local_search = part(_TableSweeps)

    @classmethod
    def of_episodes(cls, states: Ints, reward: Floats, matrix: csr_array) -> TableOperator:
        """Return the undiscounted operator of pairs in order of state, whose rows may be short."""
        (matrix := matrix.copy()).sum_duplicates()
        matrix.eliminate_zeros()
        offsets = np.searchsorted(states, np.arange(matrix.shape[1] + 1))
        sums, labels = matrix.sum(axis=1), np.arange(len(states)) - offsets[states]
        table = PairTable(0, offsets, reward, matrix, 1.0, (sums.min(), sums.max()), can_end=True)
        return cls(table, labels.astype(np.int32))

    def __post_init__(self) -> None:
        table, count = self.table, len(self.table.offsets) - 1
        self.beta, self.actions = table.beta, _Pairs(table.offsets, self.labels)
        grids = {"state": Grid(0, count - 1, count)}
        self.states = StateSpace(Axes({}, {}), grids, has_levels=False)
        indptr, _, data = table.arrays
        roundings = min(int((indptr[1:] - indptr[:-1]).max()), ROUNDINGS)
        self.precision = Precision.of(float(table.beta * table.sums[1]), roundings)
        # A large table is better sent in blocks than as one task, however quick its search.
        self.cost = Cost(len(data), len(data), (2e7, 2e7), 8 * len(table.reward))

    def __copy__(self) -> TableOperator:
        twin, arrays = object.__new__(TableOperator), self.table.arrays
        vars(twin).update(vars(self), table=replace(self.table))
        vars(twin.table).update(arrays=arrays)
        return twin

    def with_table(self, **changes: Any) -> TableOperator:
        return replace(self, table=replace(self.table, **changes))

    def priced(self, weight: float, prices: Floats) -> TableOperator:
        assert self.side_costs is not None
        return self.with_table(reward=weight * self.table.reward - prices @ self.side_costs)

    def feasible_actions(self) -> Ints:
        actions = np.empty(self.states.count, np.int32)
        largest_rewards(self.table.reward, self.table.offsets, actions)
        return actions

    def rewards(self, states: Ints, actions: Ints) -> Floats:
        return self.table.reward[self.table.offsets[states] + actions]

    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        return csr_array(self.table.matrix[self.table.offsets[states] + actions])

    def chain(self, actions: Ints, threads: int, stochastic: bool = False) -> TableChain:
        return TableChain(self.table.of_mass() if stochastic else self.table, actions, threads)

    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        return self.table.expect(value, block, threads)

    def maximize(self, w: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep) -> Cuts:
        return self.table.maximize(w, block, exhaustive, threads, keep)

    def restrict(self, block: Span) -> PairTable:
        offsets = self.table.offsets[block[0] : block[1] + 1]
        pairs = slice(offsets[0], offsets[-1])
        rows: Any = {"reward": self.table.reward[pairs], "matrix": self.table.matrix[pairs]}
        return replace(self.table, first=block[0], offsets=offsets - offsets[0], **rows)
