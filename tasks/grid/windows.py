"""The best next grid point under one shock, for some states, each within its own range.

Only the actions that some range holds are laid out, and only a chunk of them at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.grid.spacing import Grid

# A window of up to this many chunks is laid out whole, and kept. A longer one stays in cache.
_CHUNK, _KEPT = 2**15, 8


class Best(NamedTuple):
    actions: Actions
    rewards: Floats
    totals: Floats

    def improve(self, which: np.ndarray, other: Best) -> None:
        """Take the other's action for these states, where it is strictly better."""
        better = other.totals > self.totals[which]
        for mine, theirs in zip(self, other, strict=True):
            mine[which[better]] = theirs[better]


#: Given k, k_next, w, and each k's first and last place among those, finds its best place.
Pick = Callable[[Floats, Floats, Floats, Ints, Ints], Best]


@dataclass
class Window:
    """It covers the ranges low..high, both of which rise."""

    grid: Grid
    pick: Pick
    #: The discounted expected value of levels of k_next.
    ahead: Callable[[Floats], Floats]
    low: Ints
    high: Ints

    def __post_init__(self) -> None:
        apart = np.flatnonzero(self.low[1:] > self.high[:-1])
        self._starts, ends = self.low[np.append(0, apart + 1)], self.high[np.append(apart, -1)]
        self._places = np.append(0, np.cumsum(ends - self._starts + 1))
        self._whole = self._places[-1] <= _KEPT * _CHUNK
        self._held: tuple[int, Ints, Floats, Floats] | None = None

    def _place(self, points: Ints) -> Ints:
        if len(self._starts) == 1:
            return points - self._starts[0]
        run = np.searchsorted(self._starts, points, "right") - 1
        return points - self._starts[run] + self._places[run]

    def _chunk(self, first: int) -> tuple[Ints, Floats, Floats]:
        if not self._held or self._held[0] != first:
            # Chunks share a point, since a segment needs both its ends.
            stop = self._places[-1] if self._whole else min(first + _CHUNK + 1, self._places[-1])
            if len(self._starts) == 1:
                points = np.arange(first + self._starts[0], stop + self._starts[0])
            else:
                counts = np.diff(np.clip(self._places, first, stop))
                points = np.arange(first, stop) + np.repeat(
                    self._starts - self._places[:-1], counts
                )
            levels = self.grid.at(points)
            self._held = first, points, levels, self.ahead(levels)
        return self._held[1:]

    def _within(self, first: int, k: Floats, low: Ints, high: Ints) -> Best:
        points, levels, w = self._chunk(first)
        places, rewards, totals = self.pick(k, levels, w, low, high)
        if places.dtype.kind == "i":
            return Best(points[places], rewards, totals)
        whole = places.astype(np.int64)
        return Best(points[whole] + (places - whole), rewards, totals)

    def best(self, k: Floats, low: Ints, high: Ints) -> Best:
        """Return the first best action at each level of k. Its range lies in the window."""
        low, high = self._place(low), self._place(high)
        if self._whole:
            return self._within(0, k, low, high)
        found = None
        for first in range(0, self._places[-1], _CHUNK):
            if len(own := np.flatnonzero((low <= first + _CHUNK) & (high >= first))):
                ends = np.maximum(low[own] - first, 0), np.minimum(high[own] - first, _CHUNK)
                part = self._within(first, k[own], *ends)
                found = found or Best(
                    np.zeros(len(k), part.actions.dtype), *np.full((2, len(k)), -np.inf)
                )
                found.improve(own, part)
        assert found
        return found
