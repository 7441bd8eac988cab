"""Which policies of an undiscounted problem end, from the graph of its state-action pairs.

A policy is *proper* if it ends with probability one from every state (Bertsekas and Tsitsiklis
1991). An *end component* is a set of states, with some of their pairs, that a policy can keep to
for ever while it visits them all (de Alfaro 1997). One whose pairs pay nothing lets the agent wait
at no cost, and move between its states for free.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tasks.arrays import BATCH, Flags, Floats, Ints, batches, sums_by
from tasks.bellman import BellmanOperator
from tasks.chains.kernels import csr_rows
from tasks.chains.reach import endless, may_end, steps_from
from tasks.compile.jit import kernel
from tasks.errors import InputError
from tasks.threads import memory_limit

# The steps of value iteration that may be taken to show that going on for ever has a cost.
_MOST_STEPS = 2000


class Pairs(NamedTuple):
    """Feasible pairs in order of state, with their rows. The actions are whole numbers."""

    states: Ints
    actions: Ints
    rewards: Floats
    matrix: sparse.csr_array

    @classmethod
    def of(cls, operator: BellmanOperator, states: Ints, only_free: bool = False) -> Pairs:
        """Return the pairs of some states; or with `only_free`, those that pay nothing."""
        parts, entries = [], 0
        for part in batches(0, max(len(states), 1), max(BATCH // operator.actions.count, 1)):
            places, actions, _ = operator.actions.in_states(states[part])
            rewards = operator.rewards(within := states[part][places].astype(np.int32), actions)
            kept = rewards == 0 if only_free else rewards > -np.inf
            rows = sparse.csr_array((0, operator.states.count))
            rows = operator.transitions(within[kept], actions[kept]) if kept.any() else rows
            parts.append((within[kept], actions[kept], rewards[kept], rows))
            if 80 * (entries := entries + rows.nnz + rows.shape[0]) > memory_limit():
                raise InputError(
                    "beta: with a beta of one, the ways of ending are searched in a table of the "
                    "pairs, and that does not fit in memory; use fewer grid points, or discount"
                )
        *columns, matrices = zip(*parts, strict=True)
        states, actions, rewards = map(np.concatenate, columns)
        return cls(states, actions, rewards, sparse.csr_array(sparse.vstack(matrices, "csr")))

    def take(self, which: np.ndarray) -> Pairs:
        return Pairs(*(column[which] for column in self))

    @property
    def sources(self) -> Ints:
        """The state of each of the matrix's entries."""
        return np.repeat(self.states, np.diff(self.matrix.indptr))

    def graph(self) -> sparse.csr_array:
        """Return a matrix over the states, with an entry wherever any pair can lead."""
        edges, count = (self.sources, self.matrix.indices), self.matrix.shape[1]
        return sparse.csr_array((np.ones(self.matrix.nnz), edges), shape=(count, count))

    def chance_of(self, entries: np.ndarray) -> Floats:
        """Return each pair's total probability among the marked entries of the matrix."""
        rows = np.repeat(np.arange(len(self.states)), np.diff(self.matrix.indptr))
        return sums_by(rows, self.matrix.data * entries, len(self.states))

    def best_in_each_state(self, scores: Floats) -> Pairs:
        """Return the first pair with the highest score in each state that has any."""
        order = np.lexsort((-scores, self.states))
        return self.take(order[np.diff(self.states[order], prepend=-1) > 0])


def routes(pairs: Pairs, goals: np.ndarray) -> Pairs:
    """Return a pair for each other state that can reach a goal or end, so that together they can.

    Each is the likeliest to move along a shortest path.
    """
    ending = np.where(may_end(pairs.matrix), 1 - pairs.matrix.sum(axis=1), 0.0)
    arriving = ending + pairs.matrix @ goals
    (is_last := np.zeros_like(goals))[pairs.states[arriving > 0]] = True
    steps = np.where(goals, -1.0, steps_from(pairs.graph().T, is_last & ~goals))
    progress = ending + pairs.chance_of(steps[pairs.matrix.indices] < steps[pairs.sources])
    return pairs.take(useful := progress > 0).best_in_each_state(progress[useful])


@kernel
def _peel(
    starts: Ints, leading_in: Ints, states: Ints, counts: Ints, kept: Flags, stack: Ints
) -> None:
    """Drop the pairs that can lead to a state which has none left, and so on.

    `leading_in` lists by state the pairs that can lead to it, and `counts` its own that are kept.
    """
    size = 0
    for state in range(len(counts)):
        stack[size], size = state, size + (counts[state] == 0)
    while size:
        state, size = stack[size - 1], size - 1
        for pair in leading_in[starts[state] : starts[state + 1]]:
            if kept[pair]:
                kept[pair] = 0
                counts[states[pair]] -= 1
                stack[size], size = states[pair], size + (counts[states[pair]] == 0)


def free_components(operator: BellmanOperator) -> tuple[Ints, Pairs]:
    """Return the largest end components that pay nothing: a label or -1 by state, and their pairs.

    Pairs that can leave their strongly connected component are dropped until none is left.
    """
    pairs = Pairs.of(operator, np.arange(operator.states.count), only_free=True)
    pairs = pairs.take(~may_end(pairs.matrix))
    while True:
        labels = csgraph.connected_components(pairs.graph(), connection="strong")[1]
        leaves = pairs.chance_of(labels[pairs.matrix.indices] != labels[pairs.sources]) > 0
        if not leaves.any():
            return np.where(np.isin(np.arange(len(labels)), pairs.states), labels, -1), pairs
        pairs, count = pairs.take(~leaves), len(labels)
        starts, leading_in, _ = csr_rows(sparse.csr_array(pairs.matrix.T))
        counts, kept = (
            np.bincount(pairs.states, minlength=count),
            np.ones(len(pairs.states), np.uint8),
        )
        _peel(starts, leading_in, pairs.states, counts, kept, np.empty(count + 1, np.int64))
        pairs = pairs.take(kept > 0)


def goes_on_for_ever(place: str, is_unbounded: bool) -> InputError:
    """Return the error for a state from which a policy never ends, and loses nothing by it."""
    if is_unbounded:
        return InputError(
            f"reward: the total is unbounded from {place}, since a policy can go on for ever and "
            'keep gaining; lower beta or survival, set a horizon, or use criterion="average"'
        )
    return InputError(
        f"reward: from {place} a policy can go on for ever with rewards that do not add up to a "
        "loss, so their total is not defined; charge a little in each period, or lower beta"
    )


def _check_costly(trapped: Pairs, name: Callable[[int], str]) -> None:
    """Raise an error unless every policy in a closed set of states loses in the long run.

    The largest Bellman residual of any value bounds the best average reward (Odoni 1969).
    """
    states, firsts = np.unique(trapped.states, return_index=True)
    value = np.zeros(trapped.matrix.shape[1])
    for _ in range(_MOST_STEPS if trapped.rewards.max() > 0 else 0):
        residuals = np.maximum.reduceat(trapped.rewards + trapped.matrix @ value, firsts)
        if (residuals := residuals - value[states]).max() < 0:
            return
        value[states] += residuals / 2
    if trapped.rewards.max() > 0:
        is_gain = residuals.max() > 1e-3 * np.abs(trapped.rewards).max()
        raise goes_on_for_ever(name(states[residuals.argmax()]), is_gain)


def doomed_to_go_on(operator: BellmanOperator) -> np.ndarray:
    """Mark the states from which no policy can end, or reach a place to wait at no cost.

    Their total reward is -inf. If it is not, this raises an error.
    """
    stuck = endless(operator.chain(operator.feasible_actions(), 1).matrix())
    if stuck.any() and (stuck := stuck & (free_components(operator)[0] < 0)).any():
        pairs = Pairs.of(operator, np.flatnonzero(stuck))
        stuck[routes(pairs, ~stuck).states] = False
        if stuck.any():
            _check_costly(pairs.take(stuck[pairs.states]), operator.states.name)
    return stuck
