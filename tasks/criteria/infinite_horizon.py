"""What the criteria of an infinite horizon share: one operator, and stationary policies."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator, policy_rewards
from tasks.chains.evaluation import Chain
from tasks.criteria.base import Problem, Searcher
from tasks.parts import Stepper
from tasks.policy import Guess, Policy


@dataclass(eq=False)
class InfiniteHorizon(Problem):
    only_operator: BellmanOperator

    def __post_init__(self) -> None:
        self.operators = [self.only_operator]
        self.states, self.precision = self.operator.states, self.operator.precision

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __copy__(self) -> Self:
        """Return the same problem with nothing cached."""
        return self.changed(copy.copy)

    def changed(self, change: Callable[[BellmanOperator], BellmanOperator]) -> Self:
        return replace(self, only_operator=change(self.operator))

    def period(self, t: int) -> nullcontext[BellmanOperator]:
        return nullcontext(self.operator)

    def next_value(self, t: int, value: Floats) -> Floats:
        return value

    def policy(self, actions: Actions, threads: int, rewards: Floats | None = None) -> Policy:
        """Return the policy with these actions, which are in the operator's numbering."""
        rewards = policy_rewards(self.operator, actions) if rewards is None else rewards
        return Policy(actions, rewards, self.operator.chain(actions, threads))

    def rough_value(self, rewards: Floats) -> Floats:
        """Return a first guess at the value of a policy that earns these rewards."""
        return rewards.copy()

    def first_guess(self) -> Guess:
        actions = self.operator.coarsening.first_actions()
        rewards = policy_rewards(self.operator, actions)
        with np.errstate(over="ignore"):
            return Guess(self.rough_value(rewards), actions, rewards)

    def coarser(self, stride: int, fewest: int) -> Self | None:
        """Return the problem on every `stride`-th grid point, if `fewest` or more are left."""
        operator = self.operator.coarsening.coarser(stride, fewest)
        return operator and self.changed(lambda _: operator)

    def markov_chain(self, labels: Actions, threads: int) -> Chain:
        """Return the chain that moves mass under a policy."""
        return self.operator.chain(self.actions_in(0, labels), threads, stochastic=True)

    def violated_states(self, search: Searcher, upper: Floats) -> Ints:
        return search(self.operator, upper, 0.0).states

    def stepper(self, labels: Actions) -> Stepper:
        return self.operator.simulator.stepper(self.actions_in(0, labels))
