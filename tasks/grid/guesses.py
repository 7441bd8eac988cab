"""Cheap guesses at a policy on a grid: from another grid, and by moving to neighbouring actions.

Solving coarse grids first, and seeding each finer one from the last, is the grid generation of
Trick and Zin (1997, section 3). Nothing here is trusted.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tasks import searches
from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import policy_rewards
from tasks.cuts import Cuts
from tasks.grid.chain import GridChain
from tasks.grid.kernels import sweeps
from tasks.grid.operator import GridOperator
from tasks.grid.reward_cache import MOST_CACHED_PAIRS, MOST_LOOKED_UP, LookedUp, RewardCache
from tasks.grid.rewards import CompiledReward
from tasks.grid.searches import BatchReward, by_shock
from tasks.grid.user_reward import UserReward
from tasks.parts import Coarsening, LocalSearch, WarmStart
from tasks.policy import Guess, Iterate
from tasks.threads import over_spans

# Up to this many points, the best myopic actions are worth a scan as a first policy.
_SCANNED_AT_FIRST = 1028


def _settle(operator: GridOperator, actions: Ints, rewards: Floats) -> None:
    """Replace what a kernel left as NaN or +inf, or raise an error that names the state."""
    if not rewards.max() < np.inf:
        doubts = np.flatnonzero(~(rewards < np.inf))
        rewards[doubts] = operator.rewards(doubts, actions[doubts])


class GridCoarsening(Coarsening):
    operator: GridOperator

    def coarser(self, stride: int, fewest: int) -> GridOperator | None:
        grid = self.operator.grid.thinned(stride)
        return replace(self.operator, grid=grid) if len(grid) >= fewest else None

    def first_actions(self) -> Actions:
        operator = self.operator
        if operator.monotone or operator.n_k > _SCANNED_AT_FIRST:
            return operator.feasible_actions()
        block = 0, operator.states.count
        return operator.maximize(np.zeros(operator.shape), block, True, 1, lambda c: c).actions

    def _rewards_around(self, actions: Ints, threads: int) -> tuple[Floats, Floats | None]:
        """Return the actions' rewards; and if the reward is compiled, their neighbours' too."""
        operator, count = self.operator, len(actions)
        if not isinstance(reward := operator.grid_reward, CompiledReward):
            return policy_rewards(operator, actions), None
        rewards, neighbours = np.empty(count), np.empty((2, count))
        rows = [array.reshape(operator.shape) for array in (actions, rewards, *neighbours)]

        def fill(start: int, stop: int) -> None:
            for j, *ends in by_shock(start, stop, operator.n_k):
                reward.rewards_around(j, *ends, *[array[j] for array in rows])

        over_spans(fill, 0, count, 8 * count * operator.reward.cost, threads)
        _settle(operator, actions, rewards)
        return rewards, neighbours

    def refine(self, stride: int, value: Floats, actions: Actions, threads: int = 1) -> Guess:
        operator = self.operator
        coarse = value.reshape(operator.n_z, -1), actions.reshape(operator.n_z, -1)
        fine = np.empty(operator.shape), np.empty(operator.shape, np.int32)
        sweeps.refine(operator.k, stride, *coarse, *fine)
        value, actions = fine[0].reshape(-1), fine[1].reshape(-1)
        rewards, neighbours = self._rewards_around(actions, threads)
        if rewards.min() == -np.inf:
            # Next to a constraint, the nearest coarse point's action is the likeliest to do.
            stuck = np.flatnonzero(rewards == -np.inf)
            if neighbours is not None:
                neighbours[0, stuck] = np.nan
            actions[stuck] = actions[stuck - stuck % operator.n_k % stride]
            rewards[stuck] = operator.rewards(stuck, actions[stuck])
            if len(stuck := stuck[rewards[stuck] == -np.inf]):
                actions[stuck] = operator.feasible_actions()[stuck]
                rewards[stuck] = operator.rewards(stuck, actions[stuck])
        return Guess(value, actions, rewards, neighbours)

    def transfer(self, start: WarmStart) -> Guess | None:
        alike = type(start.operator) is type(self.operator)
        return self._from(*start[:3]) if alike and start.operator.n_z == self.operator.n_z else None

    def _interpolated(self, other: GridOperator, table: Floats) -> Floats:
        """Interpolate each shock's row from another operator's grid."""
        rows, k = table.reshape(other.shape), self.operator.k
        if np.array_equal(other.k, k):
            return rows.astype(np.float64)
        return np.array([np.interp(k, other.k, row) for row in rows])

    def _positions(self, levels: Floats) -> Floats:
        return np.interp(levels, self.operator.k, np.arange(self.operator.n_k)).reshape(-1)

    def _from(self, other: GridOperator, value: Floats, actions: Actions) -> Guess:
        if not np.array_equal(other.k, self.operator.k):
            actions = self._positions(self._interpolated(other, other.k[actions])).round()
        value = self._interpolated(other, value).reshape(-1)
        return self.made_feasible(value, actions.astype(np.int32))


class GridLocalSearch(LocalSearch):
    operator: GridOperator

    @property
    def climbs(self) -> bool:
        return True

    @property
    def sweeps(self) -> str | None:
        return "always" if isinstance(self.operator.grid_reward, CompiledReward) else None

    def climb(self, iterate: Iterate, slack: float, threads: int) -> Cuts:
        (actions, rewards, _), value, scale = iterate
        operator, reward, block = self.operator, self.operator.grid_reward, (0, len(value))
        w = operator.expect(value, block, threads)
        if isinstance(reward, BatchReward):

            def best_between(states: Ints, low: Ints, high: Ints) -> Cuts:
                return operator.totals(w, states.copy(), reward.best(w, states, low, high))

            staying = np.arange(len(value), dtype=np.int32) % operator.n_k
            cuts = searches.climb(best_between, actions, [operator.n_k], staying)
            return cuts.take(cuts.excess > slack * np.abs(scale))
        assert isinstance(reward, CompiledReward)
        rows = [array.reshape(operator.shape) for array in (actions, rewards, scale)]

        def climb(start: int, stop: int) -> list[Cuts]:
            stretches = by_shock(start, stop, operator.n_k)
            return [reward.climb(j, w, (low, high), rows, slack) for j, low, high in stretches]

        return operator.on_threads(climb, block, 6 * len(value) * operator.reward.cost, threads)

    def sweep(self, iterate: Iterate, neighbours: Floats, tol: float) -> float:
        (actions, rewards, chain), value, scale = iterate
        operator, reward = self.operator, self.operator.grid_reward
        assert isinstance(reward, CompiledReward) and isinstance(chain, GridChain)
        rows = tuple(
            a.reshape(operator.shape) for a in (actions, rewards, *neighbours, scale, value)
        )
        once = partial(reward.sweep_with_pivots, chain.order, rows, operator.precision.roundoff / 2)
        change = chain.iterate(once, rewards, value, tol)
        chain.policy_changed()
        if not change < np.inf:
            _settle(operator, actions, rewards)
        return change

    def for_many_searches(self) -> GridOperator:
        operator, reward = self.operator, self.operator.reward
        if operator.monotone and isinstance(reward, UserReward):
            # A coarse grid does as the finest does, so that only one kind of search is compiled.
            is_small = operator.n_z * operator.grid.count**2 <= MOST_LOOKED_UP
            if is_small and reward.mode(operator.few_points, operator.z)[0] == "compiled":
                return replace(operator, reward=LookedUp(reward))
        if operator.monotone or operator.actions.n_pairs > MOST_CACHED_PAIRS:
            return operator
        operator = replace(operator)
        operator.reward_cache = RewardCache(
            operator.grid_reward, operator.states.count, operator.n_k
        )
        return operator
