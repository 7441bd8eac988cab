"""The searches of a reward on one grid, and their versions in numpy.

For each state (z_j, k_i), a search finds the first a that maximises r(k_i, z_j, k_a) + w[j, a],
where w is the continuation value. `scan` tries every a. If the best a rises with i, `bisect` finds
it by divide and conquer (Gordon and Qiu 2018), in about log2(n_k) evaluations for each state.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints, batches
from tasks.grid.spacing import Grid
from tasks.searches import divide_and_conquer
from tasks.states import Axes, StateSpace

# Pairs per call: enough to hide numpy's overhead, and few enough to stay in cache.
_BATCH = 2**17


class Names(NamedTuple):
    """The user's names for the state k and the shocks z, for labels and error messages."""

    state: str = "k"
    #: The shocks whose combinations z numbers, or None if z is itself the only shock.
    shocks: Axes | None = None
    is_integer: bool = False
    #: Describes the shock, if the grid is a few points under one shock. Messages then omit indices.
    shock: str | None = None

    def shock_axes(self, z: Floats) -> Axes:
        return self.shocks or Axes({"z": len(z)}, {"z": ("z", z)}, ("z",))

    def under(self, z: Floats, j: int) -> "Names":
        """Return the names for a grid of a few points, all under shock j."""
        sizes, levels, _ = self.shock_axes(z)
        index = dict(zip(sizes, np.unravel_index(j, tuple(sizes.values())), strict=True))
        listed = (f"{name} = {row[index[axis]]:g} and " for name, (axis, row) in levels.items())
        return self._replace(shock="".join(listed))

    def space(self, grid: Grid, z: Floats) -> StateSpace:
        grids, integers = {self.state: grid}, [self.state] * self.is_integer
        flags = {"set_by_n_k": self.shocks is None, "is_coarse": grid.stride > 1}
        return StateSpace(self.shock_axes(z), grids, integers, **flags)

    def pair(self, k: Floats, z: Floats, state: int, a: int) -> str:
        """Describe a state and an action for an error message."""
        if self.shock is None:
            place = self.space(Grid.of(k), z).name(state)
        else:
            place = f"the state where {self.shock}{self.state} = {k[state]:g}"
        return f"{place}, for {self.state}_next = {k[a]:g}"


def by_shock(start: int, stop: int, n_k: int) -> Iterator[tuple[int, int, int]]:
    """Split a block of states by shock. Yield each shock, with its start and stop on the grid."""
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
        for batch in batches(0, len(states), max(_BATCH // n_k, 1)):
            rows = states[batch]
            rewards = self.at(np.repeat(rows, n_k), np.tile(actions, len(rows)))
            table[rows] = rewards.reshape(-1, n_k)

    @abstractmethod
    def scan(self, w: Floats, states: Ints) -> Ints:
        """Return each state's best action, trying all of them."""

    @abstractmethod
    def bisect(self, w: Floats, start: int, stop: int) -> Ints:
        """Return each state's best action, given that it rises along the grid."""


@dataclass
class BatchReward(GridReward):
    """A reward that kernels cannot call, and that is evaluated on arrays of pairs."""

    evaluate: Callable[[Ints, Ints], Floats]
    n_k: int
    slowdown: float = 1

    def at(self, states: Ints, actions: Ints) -> Floats:
        return self.evaluate(states, actions)

    def best(self, w: Floats, states: Ints, low: Ints, high: Ints) -> Ints:
        """Return each state's first best action in low..high.

        A NaN counts as the best, so that the caller meets it and reports it.
        """
        best, counts = np.empty(len(states), np.int32), np.maximum(high - low, 0) + 1
        ends, first = np.cumsum(counts), 0
        while first < len(states):
            done = ends[first] - counts[first]
            batch = slice(first, max(first + 1, int(np.searchsorted(ends, done + _BATCH))))
            starts = ends[batch] - counts[batch] - done
            actions = np.arange(counts[batch].sum()) + np.repeat(low[batch] - starts, counts[batch])
            actions = actions.astype(np.int32)
            repeated = np.repeat(states[batch], counts[batch])
            totals = self.evaluate(repeated, actions) + w[repeated // self.n_k, actions]
            totals[np.isnan(totals)] = np.inf
            is_best = totals == np.repeat(np.maximum.reduceat(totals, starts), counts[batch])
            best[batch] = np.minimum.reduceat(np.where(is_best, actions, self.n_k), starts)
            first = batch.stop
        return best

    def scan(self, w: Floats, states: Ints) -> Ints:
        return self.best(w, states, np.zeros_like(states), np.full_like(states, self.n_k - 1))

    def bisect(self, w: Floats, start: int, stop: int) -> Ints:
        return np.concatenate([self._bisect(w, *span) for span in by_shock(start, stop, self.n_k)])

    def _bisect(self, w: Floats, j: int, start: int, stop: int) -> Ints:
        def best_between(points: Ints, low: Ints, high: Ints) -> Ints:
            return self.best(w, (j * self.n_k + points).astype(np.int32), low, high)

        # A last entry, past the grid, holds the highest action.
        actions = np.full(self.n_k + 1, self.n_k - 1, np.int32)
        actions[:1] = self.scan(w, np.array([j * self.n_k], np.int32))
        divide_and_conquer(best_between, actions, 1 << (self.n_k - 1).bit_length(), (start, stop))
        return actions[start:stop]
