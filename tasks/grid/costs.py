"""Costs per state-action pair, and the problem whose reward has them priced in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.errors import InputError, Miscompiled, Mistrust
from tasks.grid.problem import GridProblem
from tasks.grid.rewards import Reward
from tasks.grid.searches import BatchReward, GridReward
from tasks.problem import Problem
from tasks.table.problem import TableProblem


class SideCosts(Protocol):
    def of_policy(self, policy: Ints) -> Floats:
        """Return the (costs, n_states) costs of a policy's actions."""

    def priced(self, weight: float, prices: Floats) -> Problem:
        """Return the problem with the reward `weight * reward - prices . costs`."""

    def audit(self, policy: Ints) -> None:
        """Raise `Miscompiled` if the costs are not what the user wrote."""
        return None

    def without_shortcut(self, problem: Any, found: Mistrust) -> SideCosts:
        """Return the costs that go with `Problem.without_shortcut`."""
        return self


@dataclass
class TableCosts(SideCosts):
    problem: TableProblem
    #: (costs, pairs)
    costs: Floats

    def of_policy(self, policy: Ints) -> Floats:
        return self.costs[:, self.problem.table.offsets[:-1] + policy]

    def priced(self, weight: float, prices: Floats) -> Problem:
        return self.problem.with_table(
            reward=weight * self.problem.table.reward - prices @ self.costs
        )


@dataclass(frozen=True, eq=False)
class _Priced(Reward):
    reward: Reward
    costs: list[Reward]
    weight: float
    prices: Floats

    def on(self, k: Floats, z: Floats) -> GridReward:
        reward, costs = self.reward.on(k, z), [cost.on(k, z) for cost in self.costs]

        def evaluate(j: int, states: Ints, actions: Ints) -> Floats:
            total = reward.at(j, states, actions)
            feasible = np.flatnonzero(total > -np.inf)
            states, actions, net = (
                states[feasible],
                actions[feasible],
                self.weight * total[feasible],
            )
            for number, (price, cost) in enumerate(zip(self.prices, costs, strict=True)):
                paid = cost.at(j, states, actions)
                if not (finite := np.isfinite(paid)).all():
                    t = np.argmin(finite)
                    raise InputError(
                        f"constraints[{number}].cost: got {paid[t]} in state (z index {j}, k index "
                        f"{states[t]}), for k_next = {k[actions[t]]:g}; a cost must be finite "
                        "wherever the reward is"
                    )
                net -= price * paid
            total[feasible] = net
            return total

        return BatchReward(evaluate, len(k))

    def audit(self, k: Floats, z: Floats, policy: Ints) -> None:
        self.reward.audit(k, z, policy)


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

    def without_shortcut(self, problem: Any, found: Mistrust) -> SideCosts:
        plainly = isinstance(found, Miscompiled)
        return GridCosts(problem, [cost.plainly() if plainly else cost for cost in self.costs])
