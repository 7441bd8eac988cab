"""The expected discounted reward over an infinite horizon.

The operator T is a contraction, whose modulus is beta times the largest sum of a transition row.
So if T v <= v + c in every state, the fixed point is at most v + c / (1 - modulus), and likewise
from below (MacQueen 1966; Porteus 1971). Every bound and tolerance gets that factor from here.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator, policy_rewards
from tasks.chains.discounting import discounted_sum
from tasks.chains.evaluation import Chain, policy_value, scale_of
from tasks.chains.occupancy import occupancy
from tasks.criteria.base import Problem, Searcher
from tasks.parts import Stepper
from tasks.policy import Guess, Iterate, Policy


class Discounted(Problem):
    def __init__(self, operator: BellmanOperator) -> None:
        self.operators, self.states, self.precision = (
            [operator],
            operator.states,
            operator.precision,
        )
        #: The discounted number of periods, 1 / (1 - beta).
        self.effective_horizon = self.shift(1.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.operator,)

    def __copy__(self) -> Self:
        """Return the same problem with nothing cached."""
        return type(self)(copy.copy(self.operator))

    def changed(self, change: Callable[[BellmanOperator], BellmanOperator]) -> Self:
        return type(self)(change(self.operator))

    def period(self, t: int) -> nullcontext[BellmanOperator]:
        return nullcontext(self.operator)

    def next_value(self, t: int, value: Floats) -> Floats:
        return value

    def shift(self, residual: Any) -> Any:
        """Return the constant that turns a value with this Bellman residual into a bound."""
        return discounted_sum(residual, self.precision.modulus)

    def residual_for(self, error: Any) -> Any:
        """Return the Bellman residual that keeps the error of a value within `error`."""
        return error / self.effective_horizon

    def policy(self, actions: Actions, threads: int, rewards: Floats | None = None) -> Policy:
        """Return the policy with these actions, which are in the operator's numbering."""
        rewards = policy_rewards(self.operator, actions) if rewards is None else rewards
        return Policy(actions, rewards, self.operator.chain(actions, threads))

    def evaluate(self, policy: Policy, guess: Floats) -> Iterate:
        """Return a policy with its value, to round-off, and its scale."""
        roundoff = self.precision.roundoff
        return Iterate(policy, *policy_value(policy.chain, policy.rewards, roundoff, guess))

    def scale(self, labels: Actions, value: Floats, threads: int) -> Floats:
        """Return a policy's discounted absolute reward, given its value."""
        policy = self.policy(self.actions_in(0, labels), threads)
        return np.abs(scale_of(policy.chain, policy.rewards, value))

    def first_guess(self) -> Guess:
        actions = self.operator.coarsening.first_actions()
        rewards = policy_rewards(self.operator, actions)
        with np.errstate(over="ignore"):
            return Guess(discounted_sum(rewards, self.operator.beta), actions, rewards)

    def coarser(self, stride: int, fewest: int) -> Self | None:
        """Return the problem on every `stride`-th grid point, if `fewest` or more are left."""
        operator = self.operator.coarsening.coarser(stride, fewest)
        return operator and type(self)(operator)

    def markov_chain(self, labels: Actions, threads: int) -> Chain:
        """Return the chain that moves mass under a policy."""
        return self.operator.chain(self.actions_in(0, labels), threads, stochastic=True)

    def violated_states(self, search: Searcher, upper: Floats) -> Ints:
        return search(self.operator, upper, 0.0).states

    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        return occupancy(self.operator.chain(self.actions_in(0, labels), threads), initial)

    def stepper(self, labels: Actions) -> Stepper:
        return self.operator.simulator.stepper(self.actions_in(0, labels))
