"""Any finite discounted problem, as a table of state-action pairs.

The pairs of state s are rows offsets[s]..offsets[s + 1]-1, and an action is a position among them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import ROW_ROUNDOFF, Floats, Ints
from tasks.bellman import Axes, Candidate, Cuts, Problem, Searchable
from tasks.chains.evaluation import Chain, Pace
from tasks.chains.kernels import ROUNDINGS, Rows, csr_rows, expect
from tasks.cuts import keep_violated
from tasks.table.kernels import (
    FEW,
    Known,
    best_pairs,
    largest_rewards,
    row_starts,
    sweep,
    take_rows,
)
from tasks.threads import over_spans

# With fewer states than this, a factorisation is quicker than sweeps.
_WORTH_SWEEPING = 1500
# Sweeps that pivot, and plain ones after each: together about as costly as a factorisation.
_MOST_TURNS, _STEPS_PER_TURN = 100, 4
_CACHES = "arrays", "searched"


@dataclass(eq=False)
class Table(Searchable):
    """The pairs of the states from `first` on. Rewards are finite; no zero is stored."""

    first: int
    offsets: Ints
    reward: Floats
    matrix: csr_array | Floats
    beta: float
    #: The least and the greatest sum of a row.
    sums: tuple[float, float]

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
        self.offsets, self.reward = (
            np.require(self.offsets, None, "W"),
            np.require(self.reward, None, "W"),
        )
        indptr, indices, data = self._rows()
        return (
            np.require(indptr, None, "W"),
            np.require(indices, None, "W"),
            np.require(data, None, "W"),
        )

    def _rewards_alone(self) -> Known:
        """Return what is known of the totals under a value of zero."""
        leaders = np.empty(n := len(self.offsets) - 1, np.int32)
        largest_rewards(self.reward, self.offsets, leaders)
        return Known(self.reward.copy(), leaders, np.full(n, np.inf), np.zeros(n))

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        rows, whole = self.arrays, stop - start == len(self.offsets) - 1
        # Taking the last search's totals away leaves none for another thread to share.
        before, known = vars(self).pop("searched", None) or (0.0, self._rewards_alone())
        top, size = float((value - before).max()), np.abs(value).max() + np.abs(before).max()
        rise = self.beta * max(total * top for total in self.sums) + 1e-12 * size
        cuts = Cuts.empty(stop - start)
        cuts.states[:] = np.arange(start, stop)

        def span(a: int, b: int) -> None:
            found = cuts.take(slice(a - start, b - start))[1:]
            arrays = self.reward, self.offsets, self.beta, value, known
            best_pairs(rows, *arrays, rise, a - self.first, found, np.empty(FEW, np.int64))

        over_spans(span, start, stop, len(rows[2]) / 2, threads)
        if whole and rise < np.inf:
            vars(self)["searched"] = value.copy(), known
        return cuts.take(slice(keep_violated(value, slack, *cuts)))


class TableChain(Chain):
    has_matrix = True

    def __init__(self, table: Table, policy: Ints, threads: int) -> None:
        self.table, self.policy, self.threads = table, policy, threads
        self.beta, self.n_states = table.beta, len(policy)
        self.work = len(table.arrays[2]) / len(table.reward) * self.n_states / 2
        self.policy_changed()

    def policy_changed(self) -> None:
        super().policy_changed()
        self.pairs = self.table.offsets[:-1] + self.policy
        self.rows, self.which = self.table.arrays, self.pairs
        if not isinstance(self.table.matrix, np.ndarray):  # short rows are faster side by side
            row_starts(self.rows[0], self.pairs, indptr := np.empty(self.n_states + 1, np.int64))
            self.rows = indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
            take_rows(self.table.arrays, self.pairs, self.rows)
            self.which = np.arange(self.n_states)

    def expect(self, value: Floats) -> Floats:
        out = np.empty(self.n_states)
        over_spans(
            lambda a, b: expect(self.rows, self.which, self.beta, value, a, b, out),
            0,
            self.n_states,
            self.work,
            self.threads,
        )
        return out

    def build_matrix(self) -> csr_array:
        if isinstance(self.table.matrix, np.ndarray):
            return csr_array(self.table.matrix[self.pairs])
        return csr_array(self.rows[::-1], shape=(self.n_states,) * 2)


class TableProblem(Problem):
    def __init__(self, table: Table, actions: Ints) -> None:
        """`actions` holds the user's number for each pair, rising within each state."""
        self.table, self.actions, self.beta = table, actions, table.beta
        self.n_states = len(table.offsets) - 1
        self.n_pairs = len(table.reward)
        self.shape, self.modulus = (self.n_states,), float(table.beta * table.sums[1])
        self.roundings = min(int(np.diff(table.arrays[0]).max()), ROUNDINGS)
        self.table_bytes = 8 * self.n_pairs
        sparse = not isinstance(table.matrix, np.ndarray)
        self.pivots_when_slow = sparse and self.n_states > _WORTH_SWEEPING

    def __copy__(self) -> TableProblem:
        twin, arrays = object.__new__(TableProblem), self.table.arrays
        vars(twin).update(vars(self), table=replace(self.table))
        vars(twin.table).update(arrays=arrays)
        return twin

    @property
    def k(self) -> Floats:
        return np.arange(self.n_states, dtype=np.float64)

    @property
    def axes(self) -> Axes:
        return Axes({"state": self.n_states}, {})

    @property
    def n_actions(self) -> int:
        return int(self.actions.max()) + 1

    def worth_spreading(self, scans: bool) -> bool:
        # A table this large is better sent in blocks than as one task.
        return self.search_work(scans) > 2e7

    def first_policy(self) -> Ints:
        policy = np.empty(self.n_states, np.int32)
        largest_rewards(self.table.reward, self.table.offsets, policy)
        return policy

    def rewards(self, states: Ints, actions: Ints) -> Floats:
        return self.table.reward[self.table.offsets[states] + actions]

    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        return csr_array(self.table.matrix[self.table.offsets[states] + actions])

    def feasible_pairs(self) -> Iterator[Cuts]:
        offsets = self.table.offsets
        states = np.repeat(np.arange(self.n_states, dtype=np.int32), np.diff(offsets))
        actions = (np.arange(len(states)) - offsets[states]).astype(np.int32)
        yield Cuts(states, actions, self.table.reward, np.zeros(len(states)))

    def chain(self, policy: Ints, threads: int) -> TableChain:
        return TableChain(self.table, policy, threads)

    @property
    def was_misread(self) -> bool:
        return max(abs(total - 1) for total in self.table.sums) > ROW_ROUNDOFF

    def markov_chain(self, policy: Ints, threads: int) -> TableChain:
        if not self.was_misread:  # the rows sum to one
            return self.chain(policy, threads)
        states = np.arange(self.n_states + 1)
        rows = self.transitions(states[:-1], policy)
        rows.data /= np.repeat(rows.sum(axis=1), np.diff(rows.indptr))
        table = Table(0, states, np.zeros(self.n_states), rows, self.beta, (1.0, 1.0))
        return TableChain(table, np.zeros_like(policy), threads)

    def search_work(self, exhaustive: bool) -> float:
        return len(self.table.arrays[2])

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        return self.table.search(value, start, stop, slack, exhaustive, threads)

    def sweep_with_pivots(self, basis: Candidate, neighbours: Floats, tol: float) -> float:
        """Sweep against the policy's flow, so that each state comes after its successors."""
        table, arrays = self.table, (basis.policy, basis.earned, basis.scale, basis.value)
        once = partial(sweep, table.arrays, table.reward, table.offsets, self.beta, arrays)
        ways, pace = cycle([True, False]), Pace(0.8, 3)
        for _ in range(_MOST_TURNS):
            change, switches, later = once(self.roundoff / 2, next(ways))
            if change <= tol or not (pace.keeps_up(change) or switches > self.n_states / 1000):
                break
            for _ in range(_STEPS_PER_TURN):
                once(np.inf, later > 0.5 if abs(later - 0.5) > 0.2 else next(ways))
        basis.chain.policy_changed()
        return change

    def part(self, start: int, stop: int) -> Table:
        table, offsets = self.table, self.table.offsets[start : stop + 1]
        own = slice(offsets[0], offsets[-1])
        return Table(
            start, offsets - offsets[0], table.reward[own], table.matrix[own], self.beta, table.sums
        )

    def labels(self, policy: Ints) -> Ints:
        return self.actions[self.table.offsets[:-1] + policy]

    def from_labels(self, labels: Ints) -> Ints:
        pairs, policy = next(self.feasible_pairs()), np.full(self.n_states, -1, np.int32)
        chosen = self.actions == labels[pairs.states]
        policy[pairs.states[chosen]] = pairs.actions[chosen]
        return policy

    def with_table(self, **changes: Any) -> TableProblem:
        return TableProblem(replace(self.table, **changes), self.actions)
