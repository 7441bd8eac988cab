"""Side costs on a grid, which are functions like the reward."""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.bellman import Problem
from tasks.errors import InputError, Miscompiled, Mistrust
from tasks.grid.operator import GridProblem
from tasks.grid.rewards import Reward
from tasks.grid.searches import BatchReward, GridReward
from tasks.side_costs import SideCosts


@dataclass(frozen=True, eq=False)
class _Priced(Reward):
    reward: Reward
    costs: list[Reward]
    weight: float
    prices: Floats

    def on(self, k: Floats, z: Floats) -> GridReward:
        reward, costs = self.reward.on(k, z), [cost.on(k, z) for cost in self.costs]

        def evaluate(states: Ints, actions: Ints) -> Floats:
            total = reward.at(states, actions)
            feasible = np.flatnonzero(total > -np.inf)
            states, actions, net = (
                states[feasible],
                actions[feasible],
                self.weight * total[feasible],
            )
            for number, (price, cost) in enumerate(zip(self.prices, costs, strict=True)):
                paid = cost.at(states, actions)
                if not (finite := np.isfinite(paid)).all():
                    j, i = divmod(states[t := np.argmin(finite)], len(k))
                    raise InputError(
                        f"constraints[{number}].cost: got {paid[t]} in state (z index {j}, k index "
                        f"{i}), for k_next = {k[actions[t]]:g}; a cost must be finite "
                        "wherever the reward is"
                    )
                net -= price * paid
            total[feasible] = net
            return total

        return BatchReward(evaluate, len(k))

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:
        self.reward.audit(k, z, policy, share)


@dataclass
class GridCosts(SideCosts):
    problem: GridProblem
    costs: list[Reward]

    def of_policy(self, policy: Ints) -> Floats:
        return np.array([self.problem.with_reward(c).policy_rewards(policy) for c in self.costs])

    def priced(self, weight: float, prices: Floats) -> Problem:
        return self.problem.with_reward(_Priced(self.problem.reward, self.costs, weight, prices))

    def audit(self, policy: Ints) -> None:
        for cost in self.costs:
            cost.audit(self.problem.k, self.problem.z, policy.reshape(self.problem.shape))

    def without_shortcut(self, found: Mistrust) -> tuple[SideCosts, str]:
        problem, warning = self.problem.without_shortcut(found)
        plainly = isinstance(found, Miscompiled)
        return GridCosts(problem, [c.plainly() if plainly else c for c in self.costs]), warning
