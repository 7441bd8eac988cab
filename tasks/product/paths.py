"""Simulating a policy. One uniform draw a period picks the events, grid point and shocks."""

from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.product.in_python import InPython

# Paths return to the same states. This many lotteries take some tens of megabytes.
_REMEMBERED = 2**16


class _Lottery:
    def __init__(self, outcomes: Iterable[tuple[float, Any]]) -> None:
        chances, self.prizes = zip(*(pair for pair in outcomes if pair[0]), strict=True)
        self.edges = [0.0, *accumulate(chances)]

    def draw(self, uniform: float) -> tuple[int, float]:
        """Return which prize is won, and what is left of the draw: again uniform."""
        edges, spot = self.edges, uniform * self.edges[-1]
        n = min(bisect_right(edges, spot), len(self.prizes)) - 1
        return n, (spot - edges[n]) / (edges[n + 1] - edges[n] or 1.0)


class Paths:
    def __init__(self, python: InPython) -> None:
        self.plan = plan = python.plan
        fixed = None if plan.varying_chances else _Lottery(python.events({}))

        values = lru_cache(_REMEMBERED)(python.values)

        @lru_cache(_REMEMBERED)
        def events(state: int, choice: int) -> _Lottery:
            return fixed or _Lottery(python.events(values(state, choice)))

        @lru_cache(_REMEMBERED)
        def points(state: int, choice: int, event: int) -> _Lottery:
            known = values(state, choice) | events(state, choice).prizes[event]
            return _Lottery(python.moves(known)[0])

        self._events, self._points = events, points
        self._shocks = [
            (
                plan.strides[shock.axis],
                [_Lottery((p, n) for n, p in enumerate(row)) for row in rows],
            )
            for shock in plan.shocks
            for rows in [shock.odds.tolist()]
        ]

    def step(self, state: int, choice: int, uniform: float) -> int:
        event, uniform = self._events(state, choice).draw(uniform)
        n, uniform = (points := self._points(state, choice, event)).draw(uniform)
        successor = points.prizes[n]
        for stride, rows in self._shocks:
            n, uniform = (row := rows[state // stride % len(rows)]).draw(uniform)
            successor += stride * row.prizes[n]
        return successor

    def events(self, states: Ints, choices: Ints, draws: Floats) -> dict[str, np.ndarray]:
        """Return the events that `step` drew."""
        names = [name for event in self.plan.events for name in event.levels]
        pairs = zip(
            map(self._events, states.tolist(), choices.tolist()), draws.tolist(), strict=True
        )
        drawn = [lottery.prizes[lottery.draw(u)[0]] for lottery, u in pairs] if names else []
        return {name: np.array([event[name] for event in drawn]) for name in names}
