"""The searches of a reward on one grid, and how they run when kernels cannot call it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.bellman import Axes, Cuts
from tasks.threads import Span

# Pairs per call: enough to hide numpy's overhead, and few enough to stay in cache.
_BATCH = 2**17


class Names(NamedTuple):
    """What the user calls k; and the shocks that z stands for, unless it is z itself."""

    state: str = "k"
    shocks: Axes | None = None
    dtype: Any = np.float64
    #: Set if the grid is a few points under one shock, so that its indices mean nothing.
    shock: str | None = None

    def shock_axes(self, z: Floats) -> Axes:
        return self.shocks or Axes({"z": len(z)}, {"z": ("z", z)}, ("z",))

    def under(self, z: Floats, j: int) -> "Names":
        sizes, levels, _ = self.shock_axes(z)
        index = dict(zip(sizes, np.unravel_index(j, tuple(sizes.values())), strict=True))
        listed = (f"{name} = {row[index[axis]]:g} and " for name, (axis, row) in levels.items())
        return self._replace(shock="".join(listed))

    def axes(self, k: Floats, z: Floats) -> Axes:
        sizes, levels, exogenous = self.shock_axes(z)
        own = self.state, k.astype(self.dtype, copy=False)
        return Axes(sizes | {self.state: len(k)}, levels | {self.state: own}, exogenous)

    def pair(self, k: Floats, z: Floats, state: int, a: int) -> str:
        if self.shock is None:
            place = self.axes(k, z).name(state)
        else:
            place = f"the state where {self.shock}{self.state} = {k[state]:g}"
        return f"{place}, for {self.state}_next = {k[a]:g}"


class Foothold(NamedTuple):
    """Where one shock's climbs start, and the gain that counts: slack * |scale|."""

    policy: Ints
    earned: Floats
    scale: Floats
    slack: float


def by_shock(start: int, stop: int, n_k: int) -> Iterator[tuple[int, int, int]]:
    """Cut a block of states into each shock and its stretch of the grid."""
    for j in range(start // n_k, (stop - 1) // n_k + 1):
        yield j, max(start - j * n_k, 0), min(stop - j * n_k, n_k)


class GridReward(ABC):
    """A reward on one grid. `w[j, a]` is the discounted expected value of choosing a under j."""

    #: How many times slower than `Reward.cost` says.
    slowdown: float = 1

    @abstractmethod
    def at(self, states: Ints, actions: Ints) -> Floats:
        """Return the rewards of pairs."""

    def tabulate(self, states: Ints, table: Floats) -> None:
        """Fill in these states' rows of an (n_states, n_k) table."""
        actions = np.arange(n_k := table.shape[1], dtype=np.int32)
        for first in range(0, len(states), step := max(_BATCH // n_k, 1)):
            own = states[first : first + step]
            table[own] = self.at(np.repeat(own, n_k), np.tile(actions, len(own))).reshape(-1, n_k)

    @abstractmethod
    def scan(self, w: Floats, states: Ints) -> Ints:
        """Return each state's best action, trying all of them."""

    @abstractmethod
    def bisect(self, w: Floats, start: int, stop: int) -> Ints:
        """Return each state's best action, given that it rises along the grid."""

    @abstractmethod
    def climb(self, j: int, w: Floats, block: Span, near: Foothold) -> Cuts:
        """Under one shock, return actions near the policy's that gain over it."""


@dataclass
class BatchReward(GridReward):
    """A reward that kernels cannot call, and that is evaluated on arrays of pairs."""

    evaluate: Callable[[Ints, Ints], Floats]
    n_k: int
    slowdown: float = 1

    def at(self, states: Ints, actions: Ints) -> Floats:
        return self.evaluate(states, actions)

    def best(self, w: Floats, states: Ints, low: Ints, high: Ints) -> Ints:
        """Return each state's first best action in low..high. NaN wins, to be reported."""
        best, counts = np.empty(len(states), np.int32), np.maximum(high - low, 0) + 1
        ends, first = np.cumsum(counts), 0
        while first < len(states):
            done = ends[first] - counts[first]
            own = slice(first, max(first + 1, int(np.searchsorted(ends, done + _BATCH))))
            starts = ends[own] - counts[own] - done
            actions = np.arange(counts[own].sum()) + np.repeat(low[own] - starts, counts[own])
            actions = actions.astype(np.int32)
            each = np.repeat(states[own], counts[own])
            totals = self.evaluate(each, actions) + w[each // self.n_k, actions]
            totals[np.isnan(totals)] = np.inf
            top = totals == np.repeat(np.maximum.reduceat(totals, starts), counts[own])
            best[own] = np.minimum.reduceat(np.where(top, actions, self.n_k), starts)
            first = own.stop
        return best

    def scan(self, w: Floats, states: Ints) -> Ints:
        return self.best(w, states, np.zeros_like(states), np.full_like(states, self.n_k - 1))

    def bisect(self, w: Floats, start: int, stop: int) -> Ints:
        return np.concatenate([self._bisect(w, *own) for own in by_shock(start, stop, self.n_k)])

    def _bisect(self, w: Floats, j: int, start: int, stop: int) -> Ints:
        n = self.n_k
        action = np.full(n + 1, n - 1, np.int32)
        action[:1] = self.scan(w, np.array([j * n], np.int32))
        for step in (1 << p for p in reversed(range((n - 1).bit_length()))):
            first = start // (2 * step) * (2 * step) + step
            i = np.arange(first, min(n, stop + step), 2 * step, dtype=np.int32)
            action[i] = self.best(w, j * n + i, action[i - step], action[np.minimum(i + step, n)])
        return action[start:stop]

    def climb(self, j: int, w: Floats, block: Span, near: Foothold) -> Cuts:
        (start, stop), (policy, earned, scale, slack) = block, near
        states, old = np.arange(start, stop, dtype=np.int32), policy[start:stop]
        actions, moving = old.copy(), np.arange(stop - start)
        reach = 3
        while len(moving):  # a state that ends at the edge of its window looks further
            centre = actions[moving]
            low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, self.n_k - 1)
            actions[moving] = self.best(w, j * self.n_k + states[moving], low, high)
            moving, reach = moving[np.abs(actions[moving] - centre) == reach], 2 * reach
        rewards = self.evaluate(j * self.n_k + states, actions)
        gains = rewards + w[j, actions] - (earned[start:stop] + w[j, old])
        return Cuts(states, actions, rewards, gains).take(gains > slack * np.abs(scale[start:stop]))
