"""The best next grid point under one shock, for some states, each within its own range.

Each state k maximises r(k, z, k_a) + w(k_a) over low <= a <= high. The levels k_a and their
continuation values w are computed only for the union of the ranges, and a chunk at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.grid.spacing import Grid

# A window of up to _MOST_CHUNKS chunks is computed at once, and kept. A longer one is computed a
# chunk at a time, which fits the processor's cache.
_CHUNK, _MOST_CHUNKS = 2**15, 8


class Best(NamedTuple):
    """Each state's action, its reward, and its total: the reward plus the continuation value."""

    actions: Actions
    rewards: Floats
    totals: Floats

    def improve(self, which: np.ndarray, other: Best) -> None:
        """Take the other's action for these states, where it is strictly better."""
        better = other.totals > self.totals[which]
        for column, rival in zip(self, other, strict=True):
            column[which[better]] = rival[better]


#: pick(k, k_next, w, low, high) returns each k's best index into k_next and w, in low..high.
Pick = Callable[[Floats, Floats, Floats, Ints, Ints], Best]


@dataclass
class Window:
    """The union of the ranges of actions low..high. Both `low` and `high` must be sorted.

    The union is made of runs of consecutive grid points. A *place* is an index into the union.
    """

    grid: Grid
    pick: Pick
    #: The discounted expected value of levels of k_next.
    continuation: Callable[[Floats], Floats]
    low: Ints
    high: Ints

    def __post_init__(self) -> None:
        apart = np.flatnonzero(self.low[1:] > self.high[:-1])
        self._starts, ends = self.low[np.append(0, apart + 1)], self.high[np.append(apart, -1)]
        self._places = np.append(0, np.cumsum(ends - self._starts + 1))
        self._is_one_chunk = self._places[-1] <= _MOST_CHUNKS * _CHUNK
        self._cached: tuple[int, Ints, Floats, Floats] | None = None

    def _place(self, points: Ints) -> Ints:
        """Return the places of some grid points."""
        if len(self._starts) == 1:
            return points - self._starts[0]
        run = np.searchsorted(self._starts, points, "right") - 1
        return points - self._starts[run] + self._places[run]

    def _chunk(self, first: int) -> tuple[Ints, Floats, Floats]:
        """Return the points, levels and continuation values of the chunk from place `first`."""
        if not self._cached or self._cached[0] != first:
            # Chunks share a point, since a segment needs both its ends.
            size = self._places[-1]
            stop = size if self._is_one_chunk else min(first + _CHUNK + 1, size)
            if len(self._starts) == 1:
                points = np.arange(first + self._starts[0], stop + self._starts[0])
            else:
                counts = np.diff(np.clip(self._places, first, stop))
                shifts = np.repeat(self._starts - self._places[:-1], counts)
                points = np.arange(first, stop) + shifts
            levels = self.grid.at(points)
            self._cached = first, points, levels, self.continuation(levels)
        return self._cached[1:]

    def _within(self, first: int, k: Floats, low: Ints, high: Ints) -> Best:
        """Return the best actions in one chunk. `low` and `high` count from its start."""
        points, levels, w = self._chunk(first)
        places, rewards, totals = self.pick(k, levels, w, low, high)
        if places.dtype.kind == "i":
            return Best(points[places], rewards, totals)
        whole = places.astype(np.int64)
        return Best(points[whole] + (places - whole), rewards, totals)

    def best(self, k: Floats, low: Ints, high: Ints) -> Best:
        """Return the first best action at each level of k. Its range lies in the window."""
        low, high = self._place(low), self._place(high)
        if self._is_one_chunk:
            return self._within(0, k, low, high)
        best = None
        for first in range(0, self._places[-1], _CHUNK):
            if len(inside := np.flatnonzero((low <= first + _CHUNK) & (high >= first))):
                ends = np.maximum(low[inside] - first, 0), np.minimum(high[inside] - first, _CHUNK)
                part = self._within(first, k[inside], *ends)
                dtype = part.actions.dtype
                best = best or Best(np.zeros(len(k), dtype), *np.full((2, len(k)), -np.inf))
                best.improve(inside, part)
        assert best
        return best
