"""Tables of a small grid's rewards, which spare evaluations, or the compiling of searches."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.argmax import NO_KEY, key_of
from tasks.compile.jit import inline, kernel
from tasks.grid.rewards import CompiledReward, Kernels, Reward
from tasks.grid.searches import GridReward, Names

#: The pairs that may be kept: 64 MB.
MOST_CACHED_PAIRS = 2**23
#: Up to this many pairs, filling a table adds only milliseconds to a monotone solve.
MOST_LOOKED_UP = 2**21


@kernel
def _feasible_spans(table: Floats, states: Ints, spans: Ints) -> None:
    """Record each state's range of feasible actions. A state with none gets action 0 alone."""
    for state in states:
        row, low, stop = table[at(state)], table.shape[1], 1
        for a in range(len(row)):
            low = min(low, a if row[a] > -math.inf else len(row))
            stop = max(stop, a + 1 if row[a] > -math.inf else 1)
        spans[at(state), 0], spans[at(state), 1] = min(low, stop - 1), stop


@kernel
def _best(table: Floats, spans: Ints, w: Floats, states: Ints, keys: Ints, action: Ints) -> None:
    """Find each state's action that maximises reward + w. Ties go to the lowest action."""
    for t in range(len(states)):
        low, stop = spans[at(states[t])]
        row, continuation = table[at(states[t]), low:stop], w[states[t] // len(keys), low:stop]
        top, first = NO_KEY, len(row)
        for a in range(len(row)):
            keys[a] = key_of(row[a] + continuation[a])
            top = max(top, keys[a])
        for a in range(len(row)):
            first = min(first, a if keys[a] == top else len(row))
        action[t] = low + first


class RewardCache:
    """A table of rewards whose rows are computed on first use. Threads take different states."""

    def __init__(self, reward: GridReward, n_states: int, n_k: int) -> None:
        self.reward, self.table = reward, np.empty((n_states, n_k))
        #: Each state's first feasible action, and one past its last; zeros until that is known.
        self.spans = np.zeros((n_states, 2), np.int64)

    def scan(self, w: Floats, states: Ints) -> Ints:
        """Return the greedy action of each state, given the continuation values `w`."""
        if len(new := states[self.spans[states, 1] == 0]):
            self.reward.tabulate(new, self.table)
            _feasible_spans(self.table, new, self.spans)
        keys, action = np.empty(w.shape[1], np.int64), np.empty(len(states), np.int32)
        _best(self.table, self.spans, w, states, keys, action)
        return action


class _Table(NamedTuple):
    """A flat table of rewards. In place of levels, x is a row's offset and k_next a column."""

    rewards: Floats

    @staticmethod
    @inline
    def formula(terms: Any, x: float, z: float, k_next: float) -> float:
        return terms.rewards[at(int(x + k_next))]


@dataclass(frozen=True, eq=False)
class LookedUp(Reward):
    """A user's reward that the searches read from a table, so that an edit recompiles none of them.

    Checking a claim of monotonicity on so small a grid evaluates every pair anyway.
    """

    reward: Reward

    @property
    def names(self) -> Names:  # type: ignore[override]
        return self.reward.names

    @property
    def cost(self) -> float:
        return self.reward.cost

    def on(self, k: Floats, z: Floats) -> GridReward:
        table = np.empty((len(z) * len(k), len(k)))
        self.reward.on(k, z).tabulate(np.arange(len(table), dtype=np.int32), table)
        rows = np.arange(0.0, table.size, len(k)).reshape(len(z), len(k))
        return CompiledReward(
            Kernels(), _Table(table.reshape(-1)), rows, z, np.arange(len(k), dtype=float)
        )

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:
        self.reward.audit(k, z, policy, share)
