"""The streams of a finite horizon: one for each period, and one for the terminal value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon, TerminalValue, naming_period
from tasks.errors import InputError
from tasks.states import StateSpace
from tasks.streams.stream import Maximizer, Stream, Totals, TrialBounds, stream_of


def check_finite(values: Floats, space: StateSpace, states: Ints | None = None) -> None:
    """Raise an error if a terminal value forbids any of some states, which are all by default."""
    if values.min() == -np.inf:
        state = int(values.argmin() if states is None else states[values.argmin()])
        raise InputError(
            f"terminal: is -inf in {space.name(state)}, and a spline cannot take that value; use "
            "method 'auto', or a finite penalty"
        )


def split_by_period(states: Ints, one_period: StateSpace) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield each period, which of the states lie in it, and their numbers there."""
    times, within = np.divmod(states, one_period.count)
    for t in np.unique(times).tolist():
        yield t, (which := np.flatnonzero(times == t)), within[which]


class TerminalStream(Maximizer):
    """After the last period nothing is chosen, and the total is the terminal value."""

    state_work = rough_work = 20.0

    def __init__(self, terminal: TerminalValue, states: StateSpace) -> None:
        self.terminal, self.states = terminal, states

    def totals(self, trial: TrialBounds, states: Ints, roughly: bool = False) -> Totals:
        check_finite(values := self.terminal.at(states), self.states, states)
        totals = values[None].repeat(len(trial.continuation), 0)
        return Totals(states, np.zeros(totals.shape, np.int64), totals, np.zeros(0, bool))


class HorizonStream:
    """Moves states of any period, which are numbered as in the problem's own `states`."""

    def __init__(self, problem: FiniteHorizon, exhaustive: bool) -> None:
        # A pass reports any dead end, and looking for them first would take arrays.
        self.problem = replace(problem, operators=problem.operators.all_viable())
        self.exhaustive = exhaustive
        self.operator, self.states = problem.operator, problem.states
        self._streams: dict[int, Stream] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return HorizonStream, (self.problem, self.exhaustive)

    def in_period(self, t: int) -> Stream:
        if t not in self._streams:
            one_period = Discounted(self.problem.operators[t])
            self._streams[t] = self.operator.stream(one_period, self.exhaustive)
        return self._streams[t]

    @cached_property
    def after_the_last(self) -> TerminalStream:
        return TerminalStream(self.problem.terminal, self.operator.states)

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        rewards = np.empty(len(states))
        for t, which, within in split_by_period(states, self.operator.states):
            with naming_period(t):
                rewards[which] = self.in_period(t).rewards(within, actions[which])
        return rewards

    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        following = np.empty_like(states)
        for t, which, within in split_by_period(states, self.operator.states):
            with naming_period(t):
                moved = self.in_period(t).advance(within, actions[which], draws[which])
            following[which] = moved + (t + 1) * self.operator.states.count
        return following

    def on_points(self, marks: list[Ints]) -> BellmanOperator:
        return self.in_period(0).on_points(marks)


def streams_of(problem: Problem, exhaustive: bool = False) -> Stream | HorizonStream | None:
    """Return what maximises against splines in each of a problem's periods, if anything can."""
    if not isinstance(problem, FiniteHorizon):
        return stream_of(problem, exhaustive)
    has_streams = problem.operator.stream and not problem.operator.discounting.is_weighted
    return HorizonStream(problem, exhaustive) if has_streams else None
