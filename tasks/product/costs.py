"""Side costs of a product problem, which are functions wired like the reward."""

from dataclasses import dataclass, replace

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.compile.wired import Wired
from tasks.errors import Mistrust
from tasks.product.operator import ProductProblem
from tasks.side_costs import SideCosts


@dataclass
class ProductCosts(SideCosts):
    """`problem` has no claim of monotonicity, so that priced copies number choices as it does."""

    problem: ProductProblem
    costs: tuple[Wired, ...]

    def priced(self, weight: float, prices: Floats) -> ProductProblem:
        plan = self.problem.plan
        payoffs, weights = (*plan.payoffs, *self.costs), (float(weight), *(-prices).tolist())
        return replace(self.problem, plan=replace(plan, payoffs=payoffs, weights=weights))

    def of_policy(self, policy: Ints) -> Floats:
        units = -np.eye(len(self.costs))
        return np.array([self.priced(0.0, unit).policy_rewards(policy) for unit in units])

    def without_shortcut(self, found: Mistrust) -> tuple[SideCosts, str]:
        problem, warning = self.problem.without_shortcut(found)
        return ProductCosts(problem, self.costs), warning
