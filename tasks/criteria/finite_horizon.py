"""A finite horizon: a problem for each period, side by side as one.

State t * n + s is state s in period t. The terminal value counts as part of the last period's
reward, so that the rest is the usual LP, and triangular.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.bellman import EVERY_STATE, Audit, Axes, Cuts, Problem
from tasks.cuts import keep_violated
from tasks.errors import InputError, Mistrust
from tasks.side_costs import SideCosts


@dataclass(eq=False)
class Horizon(Problem):
    stages: Sequence[Problem]
    #: Gives the value after the last period, which counts `terminal_weight` times.
    terminal: Callable[[], Floats]
    terminal_weight: float = 1.0

    def __post_init__(self) -> None:
        self.first, self.periods = self.stages[0], len(self.stages)
        self.n, self.shape = self.first.n_states, (self.periods, *self.first.shape)
        self.n_states, self.n_pairs = self.periods * self.n, self.periods * self.first.n_pairs
        self.monotone, self.table_bytes = self.first.monotone, self.first.table_bytes

    def _refuse(self, *_: Any) -> Any:
        raise NotImplementedError("backward induction asks each period's own problem")

    rewards = transitions = feasible_pairs = chain = markov_chain = _refuse  # type: ignore[assignment]

    @contextmanager
    def period(self, t: int) -> Iterator[Problem]:
        """Yield a period's problem, whose caches end with it, and whose errors name it."""
        try:
            yield copy.copy(self.stages[t])
        except InputError as error:
            raise type(error)(f"{error} (in period t = {t})") from None

    def own(self, t: int) -> slice:
        return slice(t * self.n, (t + 1) * self.n)

    def after(self, t: int, value: Floats) -> Floats:
        """Return the value in the period after t."""
        last = t == self.periods - 1
        return self.terminal_weight * self.terminal() if last else value[self.own(t + 1)]

    @property
    def k(self) -> Floats:
        return self.first.k

    @property
    def axes(self) -> Axes:
        sizes, levels, exogenous = self.first.axes
        times = {"t": ("t", np.arange(self.periods))}
        return Axes({"t": self.periods} | sizes, times | levels, ("t", *exogenous))

    @property
    def n_actions(self) -> int:
        return self.first.n_actions

    @property
    def can_move(self) -> bool:
        return self.first.can_move

    def name_state(self, state: int) -> str:
        return f"{self.first.name_state(state % self.n)}, in period t = {state // self.n}"

    def _by_period(self, work: Callable[[Problem, slice, int], Any]) -> list[Any]:
        def one(t: int) -> Any:
            with self.period(t) as stage:
                return work(stage, self.own(t), t)

        return [one(t) for t in range(self.periods)]

    def first_policy(self) -> Ints:
        return np.concatenate(self._by_period(lambda stage, *_: stage.first_policy()))

    def labels(self, policy: Ints) -> Ints:
        return np.concatenate([self.first.labels(row) for row in policy.reshape(-1, self.n)])

    def from_labels(self, labels: Ints) -> Ints:
        return np.concatenate([self.first.from_labels(row) for row in labels.reshape(-1, self.n)])

    def policy_rewards(self, policy: Ints) -> Floats:
        earned = self._by_period(lambda stage, own, _: stage.policy_rewards(policy[own]))
        if earned[-1].min() > -np.inf:
            with self.period(last := self.periods - 1) as stage:
                chain = stage.chain(policy[self.own(last)], 1)
                earned[-1] += chain.expect(self.after(last, earned[-1]))
        return np.concatenate(earned)

    def step(self, policy: Ints, earned: Floats, value: Floats, threads: int) -> Floats:
        def ahead(stage: Problem, own: slice, t: int) -> Floats:
            if t == self.periods - 1:
                return np.zeros(self.n)
            return stage.chain(policy[own], threads).expect(self.after(t, value))

        return earned + np.concatenate(self._by_period(ahead))

    def search_work(self, exhaustive: bool) -> float:
        return self.periods * self.first.search_work(exhaustive)

    def worth_spreading(self, scans: bool) -> bool:
        return self.first.worth_spreading(scans)

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        def one(stage: Problem, own: slice, t: int) -> Cuts:
            ahead = self.after(t, value)
            states, actions, rewards, _ = stage.search(
                ahead, 0, self.n, EVERY_STATE, exhaustive, threads
            )
            totals = rewards + stage.chain(actions, threads).expect(ahead)
            return Cuts(states + np.int32(own.start), actions, rewards, totals)

        cuts = Cuts.join(self._by_period(one)).take(slice(start, stop))
        return cuts.take(slice(keep_violated(value, slack, *cuts)))

    def audit(self, answer: Audit) -> bool:
        def one(stage: Problem, own: slice, t: int) -> bool:
            arrays = answer.policy[own], answer.upper[own], self.after(t, answer.upper)
            return stage.audit(Audit(*arrays, answer.scanned, answer.threads, 1 / self.periods))

        return all(self._by_period(one))

    def without_shortcut(self, found: Mistrust) -> tuple[Horizon, str]:
        safer = [stage.without_shortcut(found) for stage in self.stages]
        return replace(self, stages=[stage for stage, _ in safer]), safer[0][1]

    def remarks(self, policy: Ints, threads: int) -> list[str]:
        each = self._by_period(lambda stage, own, _: stage.remarks(policy[own], threads))
        if not np.ptp(self.terminal()):  # then it matters not where the last period leads
            each.pop()
        return [f"in period t = {t}, {remark}" for t, own in enumerate(each) for remark in own][:1]

    def _forward(self, policy: Ints, arrivals: Floats, threads: int, discounted: bool) -> Floats:
        mass = arrivals.copy()
        for t in range(self.periods - 1):
            with self.period(t) as stage:
                chain = (stage.chain if discounted else stage.markov_chain)(
                    policy[self.own(t)], threads
                )
                moved = chain.push(mass[self.own(t)])
                mass[self.own(t + 1)] += stage.beta * moved if discounted else moved
        return mass

    def occupancy(self, policy: Ints, initial: Floats, threads: int) -> Floats:
        return self._forward(policy, initial, threads, discounted=True)

    def distribution(self, policy: Ints, initial: Floats, threads: int) -> Floats:
        return self._forward(policy, initial, threads, discounted=False)

    def stepper(self, policy: Ints) -> Callable[[int, float], int]:
        within = cache(lambda t: copy.copy(self.stages[t]).stepper(policy[self.own(t)]))

        def step(state: int, draw: float) -> int:
            t, own = divmod(state, self.n)
            return (t + 1) * self.n + within(t)(own, draw)

        return step

    def event_odds(self, states: Ints, actions: Ints) -> Iterator[list[tuple[float, dict]]]:
        """The states come in order."""
        for t in np.unique(times := states // self.n):
            with self.period(t) as stage:
                yield from stage.event_odds(states[times == t] % self.n, actions[times == t])

    def events(self, states: Ints, actions: Ints, draws: Floats) -> dict[str, np.ndarray]:
        order, (times, own) = np.argsort(states // self.n, kind="stable"), np.divmod(states, self.n)
        each = [
            copy.copy(self.stages[t]).events(
                own[times == t], actions[times == t], draws[times == t]
            )
            for t in np.unique(times)
        ]
        return {n: np.concatenate([e[n] for e in each])[np.argsort(order)] for n in each[0]}


@dataclass
class HorizonCosts(SideCosts):
    stages: Sequence[SideCosts]
    terminal: Callable[[], Floats]

    def __post_init__(self) -> None:
        self.problem = Horizon([costs.problem for costs in self.stages], self.terminal)

    def _by_period(self, policy: Ints) -> Iterator[tuple[SideCosts, Ints]]:
        return zip(self.stages, policy.reshape(len(self.stages), -1), strict=True)

    def of_policy(self, policy: Ints) -> Floats:
        return np.hstack([costs.of_policy(own) for costs, own in self._by_period(policy)])

    def priced(self, weight: float, prices: Floats) -> Problem:
        return Horizon(
            [costs.priced(weight, prices) for costs in self.stages], self.terminal, weight
        )

    def without_shortcut(self, found: Mistrust) -> tuple[SideCosts, str]:
        safer = [costs.without_shortcut(found) for costs in self.stages]
        return HorizonCosts([costs for costs, _ in safer], self.terminal), safer[0][1]
