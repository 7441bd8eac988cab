"""The Bellman operator of choosing the next grid point under a Markov shock.

    (T v)[j, i] = max over a of  r(k[i], z[j], k[a]) + w[j, a],   where w = beta * transition @ v

State `j * n_k + i` is shock j at grid point i, and action a moves to grid point a. If the best
action rises with k, it is found by divide and conquer (Gordon and Qiu 2018).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from tasks import claim
from tasks.actions import ActionSpace
from tasks.arrays import (
    UNIT_ROUNDOFF,
    Actions,
    Floats,
    Ints,
    batches,
    indices,
    stochastic as scaled,
)
from tasks.bellman import BellmanOperator, Cost, Keep, Precision, policy_rewards
from tasks.chains.kernels import mix
from tasks.cuts import Cuts
from tasks.errors import UNREACHABLE, InputError
from tasks.grid.chain import GridChain, grid_transitions
from tasks.grid.kernels import sweeps
from tasks.grid.reward_cache import RewardCache
from tasks.grid.rewards import PricedReward, Reward
from tasks.grid.searches import GridReward
from tasks.grid.spacing import Grid
from tasks.grid.windows import Best
from tasks.threads import Span, over_spans


@dataclass(eq=False)
class GridOperator(BellmanOperator):
    grid: Grid
    z: Floats
    transition: Floats
    beta: float
    reward: Reward
    #: A theorem if the operator is `concave`, and otherwise a claim that is audited.
    monotone: bool = False
    concave: bool = False
    side_costs: tuple[Reward, ...] = ()

    def __post_init__(self) -> None:
        self.states = self.reward.names.space(self.grid, self.z)
        self.n_z, self.n_k = self.shape = len(self.z), len(self.grid)
        self.actions = ActionSpace(self.n_k, self.states.count * self.n_k)
        self.discounted = self.beta * self.transition
        self.precision = self._precision(0)
        work = self.states.count * self.reward.cost
        per_state = 2 * self.n_k.bit_length() if self.monotone else self.n_k
        # Divide and conquer is a small part of a round, so it is never worth sending away.
        self.cost = Cost(work * per_state, work * self.n_k, (np.inf, 2e9))
        #: Rewards that are remembered from one scan to the next.
        self.reward_cache: RewardCache | None = None

    def _precision(self, more_roundings: int) -> Precision:
        roundings = min(self.n_z, 4 + self.n_z // 4) + more_roundings
        modulus, roundoff, _ = Precision.of(float(self.discounted.sum(axis=1).max()), roundings)
        # Rewards are computed too, and each level of divide and conquer can misjudge a near tie.
        levels = self.monotone * self.n_k.bit_length()
        return Precision(modulus, roundoff, roundoff + levels * UNIT_ROUNDOFF)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the description travels: a worker rebuilds the arrays.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def k(self) -> Floats:
        return self.states.k

    @property
    def few_points(self) -> Floats:
        """Enough of the grid to try a reward out on."""
        return self.grid.at(np.linspace(0, self.grid.count - 1, 6).astype(np.int64))

    @cached_property
    def grid_reward(self) -> GridReward:
        return self.reward.on(self.k, self.z)

    def priced(self, weight: float, prices: Floats) -> Self:
        reward = PricedReward(self.reward, self.side_costs, weight, prices)
        return replace(self, reward=reward, monotone=False, concave=False, side_costs=())

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        states, actions = np.asarray(states, np.int32), np.asarray(actions, np.int32)
        rewards = np.empty(len(states))
        for batch in batches(0, len(states)):
            rewards[batch] = self.grid_reward.at(states[batch], actions[batch])
        return rewards

    def best_between(self, j: int, *window: Any) -> Best:
        """Under shock j, find the best action in each of some ranges. See `windows.Pick`."""
        return self.reward.best_between(self.z, j, *window)

    def no_feasible_action(self, state: int) -> InputError:
        fix = "change the grid (k_min, k_max or k_grid) so that each state has one"
        of_model = not self.states.set_by_n_k
        return InputError(
            f"{'reward: ' * of_model}no feasible action in {self.states.name(state)}: every "
            f"{self.reward.names.state}_next has reward -inf; "
            f"{f'change the grid. {UNREACHABLE}' if of_model else fix}"
        )

    def false_claim(self, state: int) -> str:
        return claim.false_claim(self.reward.names.state, self.states.name(state))

    def feasible_actions(self) -> Actions:
        actions = np.zeros(self.states.count, np.int32)
        stuck = np.flatnonzero(policy_rewards(self, actions) == -np.inf)
        for attempt in ("stay", "top"):
            if len(stuck):
                actions[stuck] = stuck % self.n_k if attempt == "stay" else self.n_k - 1
                stuck = stuck[self.rewards(stuck, actions[stuck]) == -np.inf]
        no_continuation = np.zeros(self.shape)
        while len(stuck):
            # A state's best action often suits the states that follow it.
            batch = stuck[next(batches(0, len(stuck)))]
            actions[batch] = self.grid_reward.scan(no_continuation, batch[:1].astype(np.int32))[0]
            failed = self.rewards(batch, actions[batch]) == -np.inf
            if failed[0]:
                raise self.no_feasible_action(batch[0])
            stuck = np.concatenate([batch[failed], stuck[len(batch) :]])
        return actions

    def transitions(self, states: Ints, actions: Actions) -> csr_array:
        return grid_transitions(self.transition, self.n_k, states // self.n_k, actions)

    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> GridChain:
        transition = scaled(self.transition) if stochastic else self.transition
        return GridChain(actions.reshape(self.shape), transition, self.beta, threads)

    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        shocks = slice(block[0] // self.n_k, (block[1] - 1) // self.n_k + 1)
        rows, w = value.reshape(self.shape), np.empty(self.shape)
        weights, work = self.discounted[shocks], w[shocks].size * (1 + self.n_z / 8)
        over_spans(lambda a, b: mix(weights, rows, a, b, w[shocks]), 0, self.n_k, work, threads)
        return w

    def totals(self, w: Floats, states: Ints, actions: Ints) -> Cuts:
        """Return pairs with their rewards, and their reward plus continuation as the excess."""
        states, actions = np.asarray(states, np.int32), np.asarray(actions, np.int32)
        cuts = Cuts(states, actions, self.grid_reward.at(states, actions), np.empty(len(states)))
        sweeps.totals(w, *cuts)
        return cuts

    def on_threads(
        self, find: Callable[[int, int], list[Cuts]], block: Span, work: float, threads: int
    ) -> Cuts:
        """Share out a search whose `work` is for all states, and settle any doubtful reward."""
        spans = over_spans(find, *block, work * (block[1] - block[0]) / self.states.count, threads)
        cuts = Cuts.join([part for parts in spans for part in parts])
        if cuts.size and not cuts.rewards.max() < np.inf:
            cuts.rewards[:] = self.rewards(cuts.states, cuts.actions)
        return cuts

    def maximize(self, w: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep) -> Cuts:
        def find(start: int, stop: int) -> list[Cuts]:
            if self.monotone and not exhaustive:
                best = self.grid_reward.bisect(w, start, stop)
            else:
                best = (self.reward_cache or self.grid_reward).scan(w, indices(slice(start, stop)))
            return [
                keep(self.totals(w, indices(part), best[part.start - start : part.stop - start]))
                for part in batches(start, stop)
            ]

        cuts = self.on_threads(find, block, self.cost.work(exhaustive), threads)
        if cuts.size and cuts.rewards.min() == -np.inf:
            self.feasible_actions()  # raises if the state has no feasible action at all
            raise InputError(self.false_claim(cuts.states[np.argmin(cuts.rewards)]))
        return cuts
