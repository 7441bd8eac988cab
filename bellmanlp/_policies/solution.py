"""The `Solution` that `evaluate` returns, whose policy was given and need not be optimal."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

from bellmanlp._methods.base import Method
from bellmanlp._models.base import BaseModel, Variables
from bellmanlp._results.by_period import HorizonSolution
from bellmanlp._results.parts import Variable
from bellmanlp._results.population import PopulationSolution
from bellmanlp._results.solution import Solution
from bellmanlp._results.starts import Initial
from pipeline.solve.result import Result
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PolicyEvaluation(Method):
    """The `method` of such a solution. It finds no policy, so `solve` does not take it."""

    _kind: ClassVar[str] = "policy-evaluation"

    def _solver(self, problem: Problem) -> NoReturn:
        raise InputError(
            'method: policy evaluation only values a given policy; call evaluate, or use "auto"'
        )


class EvaluatedPolicy(Solution):
    """The value of a given policy. `lower` and `upper` bound that, and not the optimal value."""

    def __init__(
        self,
        model: BaseModel,
        problem: Problem,
        result: Result,
        rewards: Floats,
        static_choice: Floats | None,
    ) -> None:
        super().__init__(model, PolicyEvaluation(), problem, result)
        self._rewards.known = None if model._tasted else rewards
        self._static_choice = static_choice

    def __repr__(self) -> str:
        return f"<Value of a given policy, of shape {self.value.shape}: gap {self.gap:.2g}>"

    def _variables(self) -> Variables:
        if self._static_choice is None:
            return super()._variables()
        given = self._static_choice.reshape(self.value.shape)
        return super()._variables() | {"static_choice": given.copy}

    def grid_error(self, of: Variable = None, initial: Initial = None) -> NoReturn:
        """Raise an `InputError`, since the estimate compares optimal policies on coarser grids."""
        raise InputError(
            "grid_error: it compares optimal policies, and this one was given; evaluate the same "
            "rule on a finer grid, and compare the two"
        )

    def _doubts(self, start: Floats | None, mass: Floats) -> list[str]:
        """Only those of a short grid. The test for a coarse one solves for the optimum."""
        return self._short_grids(mass)


class EvaluatedHorizonPolicy(EvaluatedPolicy, HorizonSolution):
    """The value of a given policy over a finite horizon."""


class EvaluatedPopulationPolicy(EvaluatedPolicy, PopulationSolution):
    """The value of a given policy in a process that can end."""
