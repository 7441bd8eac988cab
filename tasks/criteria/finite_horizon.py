"""The expected discounted reward over T periods, with a terminal value.

    v_t = T_t v_{t+1}  for t = T - 1, ..., 0,  where v_T is given.

Each period has its own operator. As a linear program this is triangular (Puterman 1994, chapter 4).
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.base import Problem, Searcher
from tasks.cuts import EVERY_STATE
from tasks.errors import InputError
from tasks.parts import ENDED, Stepper
from tasks.states import Axes, StateSpace


@contextmanager
def naming_period(t: int | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if t is None:
            raise
        raise type(error)(f"{error} (in period t = {t})") from None


class _StatesByPeriod(StateSpace):
    """One period's states, with time as a first exogenous axis."""

    def __init__(self, states: StateSpace, periods: int) -> None:
        sizes, levels, exogenous = states.shocks
        times = {"t": ("t", np.arange(periods))}
        shocks = Axes({"t": periods} | sizes, times | levels, ("t", *exogenous))
        super().__init__(shocks, states.grids, states.integers, states.has_levels)
        self._in_one_period = states

    def name(self, state: int) -> str:
        t, within = divmod(state, self._in_one_period.count)
        return f"{self._in_one_period.name(within)}, in period t = {t}"


class TerminalValue(ABC):
    """The value after the last period."""

    @abstractmethod
    def __call__(self) -> Floats:
        """Return it in every state."""

    @abstractmethod
    def at(self, states: Ints) -> Floats:
        """Return it in some states, with no array over all of them."""


@dataclass(eq=False)
class Listed(TerminalValue):
    values: Floats

    def __call__(self) -> Floats:
        return self.values.flatten()

    def at(self, states: Ints) -> Floats:
        return self.values.take(states)


class Periods(Sequence[BellmanOperator]):
    """Each period's operator, with nothing cached. A back end may work on many periods at once."""

    def __init__(self, operators: Sequence[BellmanOperator]) -> None:
        self._operators, self.first = operators, operators[0]

    def __len__(self) -> int:
        return len(self._operators)

    def __getitem__(self, t: Any) -> Any:
        return copy.copy(self._operators[t])

    def all_viable(self) -> Periods:
        """Return the periods, on the promise that no state is a dead end."""
        return self

    def changed(self, change: Callable[[Any], Any]) -> Periods:
        return Periods([change(operator) for operator in self._operators])

    def dead_states(self) -> np.ndarray | None:
        return None

    def induct(self, stop: int, arrays: Floats, labels: Ints, threads: int) -> int:
        """Solve any number of the periods just before `stop`, and return the first that is solved.

        `arrays` holds the value, the scale and the upper bound, in each period and after the last.
        """
        return stop

    def to_check(self) -> Iterable[int]:
        """Return the periods in which some state may lack a feasible action."""
        return range(len(self))

    def to_audit(self, labels: Actions) -> Iterable[int]:
        """Audit whatever can be for all periods at once. Return those that need their own audit."""
        return range(len(self))

    def to_remark_on(self, labels: Actions) -> Iterable[int]:
        """Return, in order, the periods whose policy may deserve a warning."""
        return range(len(self))


@dataclass(eq=False)
class FiniteHorizon(Problem):
    operators: Periods
    #: The value after the last period, which counts `terminal_weight` times.
    terminal: TerminalValue
    terminal_weight: float = 1.0

    def __post_init__(self) -> None:
        self.periods = len(self.operators)
        self.states = _StatesByPeriod(self.operator.states, self.periods)

    def __copy__(self) -> Self:
        """Return the same problem with nothing cached."""
        return replace(self, operators=copy.copy(self.operators))

    @property
    def operator(self) -> BellmanOperator:
        return self.operators.first

    def changed(self, change: Callable[[BellmanOperator], BellmanOperator]) -> Self:
        return replace(self, operators=self.operators.changed(change))

    def dead_states(self) -> np.ndarray | None:
        return self.operators.dead_states()

    def check_feasible(self) -> None:
        self.by_period(lambda operator, _: operator.feasible_actions(), self.operators.to_check())

    def _to_audit(self, labels: Actions) -> Iterable[int]:
        return self.operators.to_audit(labels)

    def priced(self, weight: float, prices: Floats) -> Self:
        return replace(super().priced(weight, prices), terminal_weight=weight)

    @contextmanager
    def period(self, t: int) -> Iterator[BellmanOperator]:
        """Its caches end with the period, and its errors name the period."""
        operator = self.operators[t]
        with naming_period(t):
            yield operator

    def next_value(self, t: int, value: Floats) -> Floats:
        if t < self.periods - 1:
            return value[self.span(t + 1)]
        # No feasible choice leads to where the terminal value is -inf.
        return self.terminal_weight * np.nan_to_num(self.terminal(), neginf=0.0)

    def payoffs(self, labels: Actions) -> Floats:
        """The terminal value counts as part of the last period's reward."""
        payoffs, last = self.rewards(labels), self.periods - 1
        with self.period(last) as operator:
            chain = operator.chain(self.actions_in(last, labels), 1)
            payoffs[self.span(last)] += chain.expect(self.next_value(last, payoffs))
        return payoffs

    def violated_states(self, search: Searcher, upper: Floats) -> Ints:
        def best_totals(operator: BellmanOperator, t: int) -> Floats:
            best = search(operator, next_upper := self.next_value(t, upper), EVERY_STATE)
            return best.rewards + operator.chain(best.actions, 1).expect(next_upper)

        return np.flatnonzero(~(self._joined(best_totals) <= upper))

    def remarks(self, labels: Actions, threads: int) -> list[str]:
        for t in self.operators.to_remark_on(labels):
            # If the terminal value is constant, it does not matter where the last period leads.
            if t < self.periods - 1 or self.terminal().min() < self.terminal().max():
                with self.period(t) as operator:
                    for line in operator.diagnostics.remarks(labels[self.span(t)], threads):
                        return [f"in period t = {t}, {line}"]
        return []

    def _forward(self, labels: Actions, arrivals: Floats, threads: int, discounted: bool) -> Floats:
        mass = arrivals.copy()
        for t in range(self.periods - 1):
            with self.period(t) as operator:
                chain = operator.chain(self.actions_in(t, labels), threads, not discounted)
                moved = chain.push(mass[self.span(t)])
                mass[self.span(t + 1)] += operator.beta * moved if discounted else moved
        return mass

    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        return self._forward(labels, initial, threads, discounted=True)

    def population(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        return self._forward(labels, initial, threads, discounted=False)

    def stepper(self, labels: Actions) -> Stepper:
        count = self.operator.states.count

        @cache
        def in_period(t: int) -> Stepper:
            return self.operators[t].simulator.stepper(self.actions_in(t, labels))

        def step(state: int, draw: float) -> int:
            t, within = divmod(state, count)
            successor = in_period(t)(within, draw)
            return ENDED if successor == ENDED else (t + 1) * count + successor

        return step
