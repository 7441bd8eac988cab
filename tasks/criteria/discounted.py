"""The expected discounted reward over an infinite horizon.

The operator T is a contraction, whose modulus is beta times the largest sum of a transition row.
So if T v <= v + c in every state, the fixed point is at most v + c / (1 - modulus), and likewise
from below (MacQueen 1966; Porteus 1971). Every bound and tolerance gets that factor from here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tasks.arrays import Actions, Floats
from tasks.chains.discounting import discounted_sum
from tasks.chains.evaluation import Chain, policy_value, scale_of
from tasks.chains.occupancy import occupancy
from tasks.criteria.infinite_horizon import InfiniteHorizon
from tasks.parts import ENDED, Stepper
from tasks.policy import Iterate, Policy


@dataclass(eq=False)
class Discounted(InfiniteHorizon):
    #: Any chance of survival that is the same in every state. The operator's beta includes it.
    survival: float | None = None

    @property
    def can_end(self) -> bool:
        return self.survival is not None or super().can_end

    @property
    def contracts(self) -> bool:
        """Whether the discounted number of periods is bounded over all policies."""
        return True

    @property
    def effective_horizon(self) -> float:
        """The discounted number of periods, 1 / (1 - beta)."""
        return self.shift(1.0)

    def shift(self, residual: Any) -> Any:
        """Return the constant that turns a value with this Bellman residual into a bound."""
        return discounted_sum(residual, self.precision.modulus)

    def residual_for(self, error: Any) -> Any:
        """Return the Bellman residual that keeps the error of a value within `error`."""
        return error / self.effective_horizon

    def check_ends(self, actions: Actions, chain: Chain) -> None:
        """Raise an error if a policy that a search has found has no finite value."""

    def rough_value(self, rewards: Floats) -> Floats:
        return discounted_sum(rewards, self.operator.beta)

    def evaluate(self, policy: Policy, guess: Floats) -> Iterate:
        """Return a policy with its value, to round-off, and its scale."""
        roundoff = self.precision.roundoff
        return Iterate(policy, *policy_value(policy.chain, policy.rewards, roundoff, guess))

    def scale(self, labels: Actions, value: Floats, threads: int) -> Floats:
        """Return a policy's discounted absolute reward, given its value."""
        policy = self.policy(self.actions_in(0, labels), threads)
        return np.abs(scale_of(policy.chain, policy.rewards, value))

    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        return occupancy(self.operator.chain(self.actions_in(0, labels), threads), initial)

    def population(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        assert self.survival is not None
        return occupancy(self.markov_chain(labels, threads), initial, self.survival)

    def stepper(self, labels: Actions) -> Stepper:
        step, survival = super().stepper(labels), self.survival
        if survival is None:
            return step
        return lambda state, draw: step(state, draw / survival) if draw < survival else ENDED

    def passed_on(self, draws: Floats) -> Floats:
        if not (survival := self.survival):
            return draws
        return np.where(draws < survival, draws / survival, (draws - survival) / (1 - survival))
