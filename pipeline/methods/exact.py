"""The exact methods of Trick and Zin (1997, sections 2 and 3), by constraint generation.

The value function is the solution of the linear program

    minimise sum(v)  subject to  v(s) >= r(s, a) + beta E[v(s') | s, a]  for each feasible (s, a).

It is solved on a sequence of ever finer grids, each of which starts from the solution on the one
before. A method ends when no constraint is violated beyond round-off, or for value iteration when
its bounds meet the tolerance. It returns bounds that were checked against the original model.
"""

from dataclasses import dataclass
from typing import Literal

from pipeline.methods.average import solve_average
from pipeline.methods.backward import solve_backward
from pipeline.methods.episodes import solve_episodes
from pipeline.methods.grid_generation import certified, over_grids, solve_grid
from pipeline.methods.solver import Solver
from pipeline.solve.context import Run
from pipeline.solve.result import Result
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.criteria.total import Total
from tasks.errors import InputError

# Beyond these sizes HiGHS takes hours.
_MOST_ROWS, _MOST_HIGHS_STATES = 10_000_000, 150_000


@dataclass(frozen=True)
class ExactSolver(Solver):
    master: Literal["pivot", "highs", "value iteration"] = "pivot"
    coarse_to_fine: bool = True
    every_row: bool = False
    early_stop: bool = False

    def attempt(self, problem: Problem, run: Run) -> Result:
        if isinstance(problem, FiniteHorizon):
            return solve_backward(problem, run)
        if self.master == "value iteration" and not getattr(problem, "contracts", False):
            raise InputError(
                "method: value iteration has no rule for stopping without discounting; use method "
                "'auto'"
            )
        if isinstance(problem, Average):
            return solve_average(problem, self, run)
        if isinstance(problem, Total) and not problem.contracts:
            return solve_episodes(problem, self, run)
        assert isinstance(problem, Discounted)
        return certified(problem, run, over_grids(problem, self, run, solve_grid))

    def memory(self, problem: Problem) -> int:
        per_state = 3000 if self.master == "highs" else 110
        if (dtype := problem.operator.actions.dtype).names:  # several policies are alive at once
            per_state += 8 * dtype.itemsize
        for_rows = self.every_row * problem.operator.actions.n_pairs * 700
        return problem.states.count * per_state + for_rows

    def master_work(self, problem: Problem) -> float:
        return (self.master == "highs") * 1e2 * problem.states.count**2

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        actions, count = problem.operator.actions, problem.states.count
        _, fix = problem.states.size_advice()
        if self.every_row and actions.is_continuous:
            raise InputError(
                "method: a continuous choice has no full LP, and neither have taste shocks, since "
                "their constraints are not finite in number; use method 'auto'"
            )
        if self.every_row and actions.n_pairs > _MOST_ROWS:
            raise InputError(
                f"method: the full LP of this model has up to {actions.n_pairs:,} constraints, and "
                f"takes at most {_MOST_ROWS:,}; use method 'auto', or {fix}"
            )
        if self.master == "highs" and count > _MOST_HIGHS_STATES:
            raise InputError(
                f"method: the HiGHS master takes at most {_MOST_HIGHS_STATES:,} states, and this "
                f"model has {count:,}; use master 'pivot', or {fix}"
            )
        super().check_size(problem, memory)
