"""Constraints of the LP that a search has found, and picking out those that are violated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64 as at
from numpy.typing import DTypeLike

from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.compile.jit import kernel

#: A slack that makes a search return every state's best constraint, violated or not.
EVERY_STATE = -np.inf


class Cuts(NamedTuple):
    """Constraints v[s] >= r(s, a) + beta E v, by state and action."""

    states: Ints
    actions: Actions
    rewards: Floats
    #: How far the right side exceeds the left. Until `violated` has been applied, the right side.
    excess: Floats

    @classmethod
    def empty(cls, size: int = 0, dtype: DTypeLike = np.int32) -> Cuts:
        """`dtype` is that of the actions."""
        return cls(np.empty(size, np.int32), np.empty(size, dtype), np.empty(size), np.empty(size))

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else cls.empty()

    @property
    def size(self) -> int:
        return len(self.states)

    def take(self, which: slice | np.ndarray) -> Cuts:
        return Cuts(
            self.states[which], self.actions[which], self.rewards[which], self.excess[which]
        )

    def fill(self, others: Cuts) -> None:
        """Take the others' actions, rewards and excesses, given that their states are the same."""
        for column, replacement in zip(self[1:], others[1:], strict=True):
            column[:] = replacement

    def overwrite(self, others: Cuts) -> None:
        """Take the others' constraints in their states, given that these are for every state."""
        for column, replacement in zip(self[1:], others[1:], strict=True):
            column[others.states] = replacement

    def violated(self, value: Floats, slack: float) -> Cuts:
        """Return those whose right side exceeds value by slack * |value|. This uses up the rest."""
        if self.actions.dtype.names:  # a kernel would be compiled anew for each kind of record
            current = value[self.states]
            self.excess[:] -= current
            if slack == EVERY_STATE:
                return self
            holds = (self.excess > -np.inf) & (self.excess <= slack * np.abs(current))
            return self.take(np.flatnonzero(~holds))
        count = _move_violated_first(value, slack, *self)
        return self if count == self.size else self.take(np.arange(count))


@kernel
def _move_violated_first(
    value: Floats, slack: float, states: Ints, actions: Ints, rewards: Floats, totals: Floats
) -> int:
    """Count them, and subtract the value. Totals that are not finite are kept, to be reported."""
    count = 0
    for t in range(len(states)):
        current = value[at(states[t])]
        excess = totals[t] - current
        if slack == -math.inf or not (-math.inf < excess <= slack * abs(current)):
            states[count], actions[count] = states[t], actions[t]
            rewards[count], totals[count] = rewards[t], excess
            count += 1
    return count


@kernel
def largest_excess(states: Ints, excess: Floats, scale: Floats) -> float:
    largest = 0.0
    for t in range(len(states)):
        largest = max(largest, excess[t] / (abs(scale[at(states[t])]) + TINY))
    return largest


@kernel
def swap_in(
    states: Ints, actions: Ints, rewards: Floats, policy: Ints, its_rewards: Floats
) -> None:
    for t in range(len(states)):
        policy[at(states[t])], its_rewards[at(states[t])] = actions[t], rewards[t]
