"""Simulating a policy. One uniform draw a period picks the events, grid point and shocks."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from tasks.arrays import ENDING, Floats, Ints
from tasks.parts import ENDED, Outcomes, Simulator, Stepper
from tasks.product.in_python import Choice, InPython
from tasks.product.operator import ProductOperator

# Paths return to the same states. This many lotteries take some tens of megabytes.
_CACHE_SIZE = 2**16


class _Lottery:
    """A discrete distribution, from (probability, outcome) pairs."""

    def __init__(self, outcomes: Iterable[tuple[float, Any]]) -> None:
        probs, self.outcomes = zip(*(pair for pair in outcomes if pair[0]), strict=True)
        self.edges = [0.0, *accumulate(probs)]

    def draw(self, uniform: float) -> tuple[int, float]:
        """Return the index of the outcome, and the draw rescaled within it, which is uniform."""
        edges, spot = self.edges, uniform * self.edges[-1]
        n = min(bisect_right(edges, spot), len(self.outcomes)) - 1
        return n, (spot - edges[n]) / (edges[n + 1] - edges[n] or 1.0)


def _row_lotteries(matrix: Floats) -> list[_Lottery]:
    """Return the distribution of the next index, for each row of a transition matrix."""
    return [_Lottery((p, n) for n, p in enumerate(row)) for row in matrix.tolist()]


class Paths:
    """Draws a model's transitions in Python, and caches the lotteries of recent pairs."""

    def __init__(self, python: InPython) -> None:
        self.spec = spec = python.spec
        values = lru_cache(_CACHE_SIZE)(python.values)

        def event(number: int, known: dict[str, Any]) -> _Lottery:
            return _Lottery(python.events(known, (number,)))

        fixed = [event(n, {}) if probs else None for n, probs in enumerate(python.fixed_probs)]

        @lru_cache(_CACHE_SIZE)
        def events(state: int, choice: Choice) -> list[_Lottery]:
            return [each or event(n, values(state, choice)) for n, each in enumerate(fixed)]

        @lru_cache(_CACHE_SIZE)
        def points(state: int, choice: Choice, *outcomes: int) -> _Lottery:
            known = values(state, choice) | self._levels(state, choice, outcomes)
            points: list[tuple[float, int]] = python.moves(known)[0]
            chance_of_ending = 1 - sum(p for p, _ in points)
            return _Lottery([*points, (chance_of_ending * (chance_of_ending > ENDING), ENDED)])

        @lru_cache(_CACHE_SIZE)
        def options(choice: Choice) -> _Lottery:
            return _Lottery(python.options(choice))

        self._events, self._points, self._options = events, points, options
        self._shocks = [(spec.strides[s.axis], _row_lotteries(s.probs)) for s in spec.shocks]

    def _drawn(self, state: int, choice: Choice, uniform: float) -> tuple[Choice, list[int], float]:
        """Return the option that is drawn, each event's outcome, and what is left of the draw."""
        outcomes = []
        if self.spec.moving:
            n, uniform = (options := self._options(choice)).draw(uniform)
            choice = options.outcomes[n]
        for lottery in self._events(state, choice):
            n, uniform = lottery.draw(uniform)
            outcomes.append(n)
        return choice, outcomes, uniform

    def _levels(self, state: int, choice: Choice, outcomes: Iterable[int]) -> dict[str, Any]:
        pairs = zip(self._events(state, choice), outcomes, strict=True)
        return {name: x for lottery, n in pairs for name, x in lottery.outcomes[n].items()}

    def step(self, state: int, choice: Choice, uniform: float) -> int:
        """Return the next state."""
        choice, outcomes, uniform = self._drawn(state, choice, uniform)
        n, uniform = (points := self._points(state, choice, *outcomes)).draw(uniform)
        if (successor := points.outcomes[n]) == ENDED:
            return ENDED
        for stride, rows in self._shocks:
            n, uniform = (row := rows[state // stride % len(rows)]).draw(uniform)
            successor += stride * row.outcomes[n]
        return successor

    def events(self, states: Ints, choices: Ints, draws: Floats) -> dict[str, np.ndarray]:
        """Return the events that `step` drew."""
        names = [name for event in self.spec.events for name in event.levels]
        steps = zip(states.tolist(), choices.tolist(), draws.tolist(), strict=True) if names else ()
        drawn = [self._levels(s, *self._drawn(s, c, u)[:2]) for s, c, u in steps]
        return {name: np.array([event[name] for event in drawn]) for name in names}


class ProductSimulator(Simulator):
    operator: ProductOperator

    @property
    def can_run(self) -> bool:
        return not isinstance(self.operator.spec.payoffs[0].payload, str)

    def stepper(self, actions: Ints) -> Stepper:
        step = Paths(InPython(replace(self.operator.spec, discounts=False))).step
        return lambda state, draw: step(state, actions.item(state), draw)

    def events(self, states: Ints, labels: Ints, draws: Floats) -> dict[str, np.ndarray]:
        actions = self.operator.actions.from_labels(labels)
        return Paths(InPython(self.operator.spec)).events(states, actions, draws)

    def outcomes(self, states: Ints, labels: Ints, names: Collection[str]) -> Iterator[Outcomes]:
        python, actions = InPython(self.operator.spec), self.operator.actions.from_labels(labels)
        pairs = zip(states.tolist(), actions.tolist(), strict=True)
        events = enumerate(self.operator.spec.events)
        numbers = tuple(n for n, event in events if event.levels.keys() & names)
        return (python.events(python.values(*pair), numbers) for pair in pairs)
