"""The choice of a solution's class."""

from bellmanlp._methods.base import Method
from bellmanlp._models.base import BaseModel
from bellmanlp._results.by_period import HorizonSolution
from bellmanlp._results.population import PopulationSolution
from bellmanlp._results.solution import Solution
from bellmanlp._results.streamed import StreamedSolution
from bellmanlp._results.streamed_by_period import StreamedHorizonSolution
from pipeline.solve.result import Result
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon


def solution_of(model: BaseModel, method: Method, problem: Problem, result: Result) -> Solution:
    """Return a solution of the class that suits the problem and the result."""
    kind = StreamedSolution if result.streamed else Solution
    kind = PopulationSolution if problem.can_end else kind
    if isinstance(problem, FiniteHorizon):
        kind = StreamedHorizonSolution if result.streamed else HorizonSolution
    return kind(model, method, problem, result)
