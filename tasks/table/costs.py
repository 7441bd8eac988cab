"""Side costs of a table, which are a number per pair."""

from dataclasses import dataclass

from tasks.arrays import Floats, Ints
from tasks.bellman import Problem
from tasks.side_costs import SideCosts
from tasks.table.operator import TableProblem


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
