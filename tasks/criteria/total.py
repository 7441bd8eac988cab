"""The expected total reward, where survival or the discount factor varies with state and action.

    (T v)(s) = max over a of  r(s, a) + sum over s' of W(s' | s, a) v(s')

The weights W are probabilities times discount factors, so a row may sum to one or more. What takes
the place of 1 / (1 - beta) is the *duration*: the most discounted periods that any policy lasts. If
it is finite, T is a contraction in the norm that it weights (Bertsekas and Tsitsiklis 1996, section
2.2), and a residual times the duration makes a bound.

It is infinite if some policy never ends. The problem is then a stochastic shortest path (Bertsekas
and Tsitsiklis 1991), and bounds must satisfy their inequalities with no shift at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from tasks.arrays import ENDING, Actions, Floats
from tasks.bellman import largest_expectations, policy_rewards
from tasks.chains.discounting import discounted_sum
from tasks.chains.ergodic import stationary
from tasks.chains.evaluation import LONG_EPISODE, Chain, evaluate, recurrent_classes
from tasks.chains.occupancy import occupancy
from tasks.chains.reach import endless, steps_from, stopped
from tasks.criteria.discounted import Discounted
from tasks.criteria.ending import Pairs, goes_on_for_ever, routes
from tasks.errors import InputError, SolverError
from tasks.policy import Guess
from tasks.table.operator import TableOperator

# Policy iteration on the duration that takes more rounds than this is cycling.
_MOST_ROUNDS = 200


def of_one_policy(matrix: sparse.csr_array, rewards: Floats) -> Total:
    """Return the problem that has a single action in each state: action 0, with these rows."""
    return Total(TableOperator.of_episodes(np.arange(len(rewards)), rewards, matrix))


def as_chain(matrix: sparse.csr_array) -> Chain:
    zeros = np.zeros(matrix.shape[0], np.int32)
    return of_one_policy(matrix, 1.0 * zeros).operator.chain(zeros, 1)


@dataclass(eq=False)
class Total(Discounted):
    #: Whether to end wherever that is possible, even if waiting for ever is free and pays more.
    must_end: bool = False
    #: Describes a state for an error message, if the states are not the user's own.
    naming: Callable[[int], str] | None = None

    def _name(self, state: Any) -> str:
        return (self.naming or self.states.name)(int(state))

    @cached_property
    def duration(self) -> float | Floats:
        """At least the discounted number of periods that any policy lasts, from each state."""
        if (modulus := self.precision.modulus) >= 1 - ENDING:
            heaviest = largest_expectations(self.operator, np.ones(self.states.count), 1)
            modulus = float(heaviest.excess.max()) * (1 + self.precision.margin)
        if modulus < 1 - ENDING:
            return discounted_sum(1.0, modulus)
        are_probabilities = modulus <= 1 + ENDING and self.operator.beta == 1
        return np.inf if are_probabilities else self._longest_duration(heaviest.actions)

    def _longest_duration(self, actions: Actions) -> Floats:
        """Find a u > 0 with u >= 1 + W u for every action, by policy iteration; or raise an error.

        There is none if any policy's discount factors add up to infinity.
        """
        ones = np.ones(self.states.count)
        for _ in range(_MOST_ROUNDS):
            chain, periods = self.operator.chain(actions, 1), ones.copy()
            try:
                with np.errstate(all="ignore"):
                    evaluate(chain, ones, periods, ones, 0.01, 0.1)
                    is_finite = (periods > 0) & (chain.expect(periods) <= periods - 0.8)
            except RuntimeError:  # the system is singular
                is_finite = chain.expect(ones) < chain.expect(ones).max()
            if not is_finite.all():
                raise InputError(
                    f"beta: the discount factors do not fade from {self._name(is_finite.argmin())}"
                    ", so the value diverges under some policy; lower them, or set a horizon"
                )
            longest = largest_expectations(self.operator, periods, 1)
            if (is_short := longest.excess <= periods - 0.5).all():
                return 2 * periods
            actions = np.where(is_short, actions, longest.actions)
        raise SolverError("the discounted number of periods did not settle; lower beta")

    @property
    def contracts(self) -> bool:
        return bool(np.max(self.duration) < np.inf)

    @cached_property
    def effective_horizon(self) -> float:
        return float(np.max(self.duration)) if self.contracts else LONG_EPISODE

    def shift(self, residual: float) -> Any:
        return residual and residual * self.duration

    def rough_value(self, rewards: Floats) -> Floats:
        return rewards.copy()

    def coarser(self, stride: int, fewest: int) -> Self | None:
        return super().coarser(stride, fewest) if self.contracts else None

    def priced(self, weight: float, prices: Floats) -> Self:
        """Waiting may be free at some prices, but the visits of a policy must be finite."""
        return replace(super().priced(weight, prices), must_end=True)

    def check_ends(self, actions: Actions, chain: Chain) -> None:
        """Improving a policy that ends gives one that does not only if that is no loss."""
        if not self.contracts and (stuck := endless(chain.matrix())).any():
            state, gain = self._best_cycle(chain, policy_rewards(self.operator, actions), stuck)
            raise goes_on_for_ever(self._name(state), gain > 1e-9)

    def _best_cycle(self, chain: Chain, rewards: Floats, stuck: np.ndarray) -> tuple[int, float]:
        """Return a state of the endless class that earns most, relative to its absolute rewards."""
        states = np.flatnonzero(stuck)
        mass, labels = stationary(as_chain(chain.matrix()[states][:, states]), 1)
        gains, sizes = (
            np.bincount(labels + 1, mass * f(rewards[states]))[1:] for f in (np.real, np.abs)
        )
        best = int((relative := gains / (sizes + 1e-300)).argmax())
        return int(states[np.argmax(labels == best)]), float(relative[best])

    def made_proper(self, guess: Guess, threads: int) -> Guess:
        """Return the guess with other actions wherever its own would never end; or raise."""
        chain, operator = self.operator.chain(guess.actions, threads), self.operator
        if not (stuck := endless(chain.matrix())).any():
            return guess
        if (cycle := self._best_cycle(chain, guess.rewards, stuck))[1] > 1e-9:
            raise goes_on_for_ever(self._name(cycle[0]), True)
        plain = operator.taste_shocks.without
        ways_out = routes(Pairs.of(plain, np.flatnonzero(stuck)), ~stuck)
        stuck[ways_out.states] = False
        if stuck.any():
            raise InputError(
                f"survival: the process cannot end from {self._name(stuck.argmax())}, or from "
                f"{stuck.sum() - 1:,} other state(s), whatever is chosen, so its total reward is "
                "not finite; give it a way to end, lower beta, or in a Model set dead_ends=True"
            )
        options = plain.actions.at_options(ways_out.actions)
        guess.actions[ways_out.states] = operator.taste_shocks.for_certain(ways_out.states, options)
        guess.rewards[ways_out.states] = ways_out.rewards
        return guess

    def alone(self, labels: Actions, rewards: Floats, threads: int) -> Total:
        """Return the problem that has only this policy, with an end wherever it waits at no cost.

        It is an error if the policy goes on for ever and its rewards are not all zero there.
        """
        matrix = self.operator.chain(self.actions_in(0, labels), threads).matrix()
        waits = endless(matrix) & (recurrent_classes(matrix) >= 0)
        if (pays := waits & (rewards != 0)).any():
            raise InputError(
                f"policy: it never ends from {self._name(pays.argmax())}, so its total reward is "
                'not finite; change it, lower beta, or use criterion="average"'
            )
        return of_one_policy(stopped(matrix, waits), rewards)

    def _visits_until_the_end(self, chain: Chain, initial: Floats) -> Floats:
        """Return the visits of a chain whose rows sum to one or less."""
        if chain.expect(np.ones(len(initial))).max() < 1 - ENDING:
            return occupancy(chain, initial)
        stuck = endless(matrix := chain.matrix())
        reached = steps_from(matrix, initial > 0) < np.inf
        if (stuck & reached).any():
            raise InputError(
                f"survival: the policy never ends from {self._name((stuck & reached).argmax())}, "
                "which can be reached from initial, so the expected visits are infinite; start "
                "elsewhere, or give that state a chance of ending"
            )
        return reached * occupancy(as_chain(stopped(matrix, ~reached)), initial)

    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        chain = self.operator.chain(self.actions_in(0, labels), threads)
        return (occupancy if self.contracts else self._visits_until_the_end)(chain, initial)

    def population(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        if self.survival is not None:
            return super().population(labels, initial, threads)
        return self._visits_until_the_end(self.markov_chain(labels, threads), initial)
