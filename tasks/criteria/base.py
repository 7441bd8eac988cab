"""What every criterion shares: a Bellman operator for each period, and arrays over all periods.

An infinite horizon has one period, which follows itself. So whatever works period by period is
written here once, and a criterion says only which value comes next and how periods add up.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Self, TypeVar

import numpy as np

from tasks.actions import index_of, or_first
from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator, policy_rewards
from tasks.cuts import Cuts
from tasks.errors import ShortcutFailed
from tasks.parts import Audit, Outcomes, Stepper
from tasks.states import StateSpace

T = TypeVar("T")
#: Searches every state of an operator, given a value and a slack, here or on workers.
Searcher = Callable[[BellmanOperator, Floats, float], Cuts]


class Problem(ABC):
    """Bellman operators under a criterion. It takes and gives policies as labels."""

    #: One for each period.
    operators: Sequence[BellmanOperator]
    #: Those of all periods. With n in each, state `t * n + s` is state s in period t.
    states: StateSpace

    @property
    def operator(self) -> BellmanOperator:
        """The first period's. The others have the same states, actions and costs."""
        return self.operators[0]

    @property
    def can_end(self) -> bool:
        """Whether the model has a chance of survival."""
        return self.operator.discounting.can_end

    @abstractmethod
    def changed(self, change: Callable[[BellmanOperator], BellmanOperator]) -> Self:
        """Return the problem with a change made to every period's operator."""

    @abstractmethod
    def period(self, t: int) -> AbstractContextManager[BellmanOperator]:
        """Give a period's operator, for as long as that period is being worked on."""

    @abstractmethod
    def next_value(self, t: int, value: Floats) -> Floats:
        """Return the value in the period after t, given the values of all periods."""

    @abstractmethod
    def violated_states(self, search: Searcher, upper: Floats) -> Ints:
        """Return the states in which a supposed upper bound violates a constraint."""

    @abstractmethod
    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        """Return the discounted visits to each state, from the weights `initial`."""

    def population(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        """Return the expected number of periods in each state before the process ends."""
        raise NotImplementedError

    @abstractmethod
    def stepper(self, labels: Actions) -> Stepper: ...

    def passed_on(self, draws: Floats) -> Floats:
        """Return the uniform draws that the stepper passes to its operator's, given its own."""
        return draws

    def span(self, t: int) -> slice:
        """Return where a period's states lie in an array over all of them."""
        return slice(t * self.operator.states.count, (t + 1) * self.operator.states.count)

    def by_period(
        self, work: Callable[[BellmanOperator, int], T], periods: Iterable[int] | None = None
    ) -> list[T]:
        """Return the result of some work in each of the periods, which are all by default."""
        results = []
        for t in range(len(self.operators)) if periods is None else periods:
            with self.period(t) as operator:
                results.append(work(operator, t))
        return results

    def _joined(self, work: Callable[[BellmanOperator, int], np.ndarray]) -> np.ndarray:
        arrays = self.by_period(work)
        return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]

    def actions_in(self, t: int, labels: Actions) -> Actions:
        """Return one period of a policy, in its operator's numbering."""
        return self.operator.actions.from_labels(labels[self.span(t)])

    def dead_states(self) -> np.ndarray | None:
        """Mark the states of all periods that have no feasible plan; or return None if none has."""
        return self.operator.viability.dead_states()

    def check_feasible(self) -> None:
        """Raise an error that names any state with no feasible action."""
        self.by_period(lambda operator, _: operator.feasible_actions())

    def rewards(self, labels: Actions) -> Floats:
        """Return a policy's reward in each state: -inf if it is infeasible, or no action at all."""

        def in_period(operator: BellmanOperator, t: int) -> Floats:
            actions = self.actions_in(t, labels)
            return np.where(
                index_of(actions) < 0, -np.inf, policy_rewards(operator, or_first(actions))
            )

        return self._joined(in_period)

    def for_certain(self, labels: Actions) -> Actions:
        """Return the policy that takes the actions with these labels, whatever the taste shocks."""
        if self.operator.taste_shocks.without is self.operator:
            return labels
        states = np.arange(self.operator.states.count)

        def in_period(operator: BellmanOperator, t: int) -> Actions:
            actions = operator.taste_shocks.without.actions.from_labels(labels[self.span(t)])
            return operator.actions.to_labels(operator.taste_shocks.for_certain(states, actions))

        return self._joined(in_period)

    def without_taste_shocks(self) -> Self:
        has_none = self.operator.taste_shocks.without is self.operator
        return self if has_none else self.changed(lambda operator: operator.taste_shocks.without)

    def payoffs(self, labels: Actions) -> Floats:
        """Return what each visit to a state adds to the criterion."""
        return self.rewards(labels)

    def continuation(self, labels: Actions, value: Floats, threads: int) -> Floats:
        """Return the discounted expected value of where a policy leads from each state."""

        def in_period(operator: BellmanOperator, t: int) -> Floats:
            chain = operator.chain(self.actions_in(t, labels), threads)
            return chain.expect(self.next_value(t, value))

        return self._joined(in_period)

    def priced(self, weight: float, prices: Floats) -> Self:
        """Return the problem whose reward is `weight * reward - prices . side costs`."""
        return self.changed(lambda operator: operator.priced(weight, prices))

    def audit(
        self,
        labels: Actions,
        upper: Floats,
        scanned: bool,
        threads: int,
        only_guides: bool,
        gain: float = 0.0,
    ) -> bool:
        """Test every period's shortcuts, and return whether every constraint has been tried.

        The constraints are T upper <= upper + gain.
        """

        def in_period(operator: BellmanOperator, t: int) -> bool:
            now = upper[self.span(t)] + gain if gain else upper[self.span(t)]
            arrays = self.actions_in(t, labels), now, self.next_value(t, upper)
            effort = threads, 1 / len(self.operators), only_guides
            return operator.shortcuts.audit(Audit(*arrays, scanned, *effort))

        return all(self.by_period(in_period, self._to_audit(labels)))

    def _to_audit(self, labels: Actions) -> Iterable[int]:
        return [0]

    def without_shortcut(self, failure: ShortcutFailed) -> tuple[Self, str]:
        """Return the problem to solve instead, and a warning; or raise an `InputError`."""
        warning = self.operator.shortcuts.without(failure)[1]
        return self.changed(lambda operator: operator.shortcuts.without(failure)[0]), warning

    def remarks(self, labels: Actions, threads: int) -> list[str]:
        """Return any warnings about what a policy does."""
        return self.operator.diagnostics.remarks(labels, threads)

    def _visits(self, states: Ints) -> Iterator[tuple[BellmanOperator, np.ndarray, Ints]]:
        """Yield each period's operator, which of the states lie in it, and their numbers there."""
        times, within = np.divmod(states, self.operator.states.count)
        for t in np.unique(times).tolist():
            with self.period(t) as operator:
                yield operator, (which := np.flatnonzero(times == t)), within[which]

    def outcomes(self, states: Ints, labels: Actions, names: Collection[str]) -> Iterator[Outcomes]:
        """Yield the outcomes of the named events for pairs, which come in order of state."""
        for operator, which, within in self._visits(states):
            yield from operator.simulator.outcomes(within, labels[which], names)

    def events(self, states: Ints, labels: Actions, draws: Floats) -> dict[str, np.ndarray]:
        """Return, by name, any events that the stepper drew at these pairs."""
        drawn: dict[str, np.ndarray] = {}
        for operator, which, within in self._visits(states):
            events = operator.simulator.events(within, labels[which], draws[which])
            for name, levels in events.items():
                drawn.setdefault(name, np.empty(len(states), levels.dtype))[which] = levels
        return drawn
