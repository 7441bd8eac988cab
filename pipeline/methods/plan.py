"""What every way of solving offers, and the check of size that comes before any work."""

from abc import ABC, abstractmethod

from pipeline.solve.context import Run
from pipeline.solve.result import Result
from tasks.errors import InputError, Mistrust
from tasks.problem import Problem
from tasks.threads import memory_limit


class Plan(ABC):
    @abstractmethod
    def attempt(self, problem: Problem, run: Run) -> Result: ...

    @abstractmethod
    def memory(self, problem: Problem) -> int:
        """Return peak bytes, rounded up from measurements, the ergodic distribution included."""

    def master_work(self, problem: Problem) -> float:
        """Estimate, in reward evaluations, any work that dwarfs the search's."""
        return 0.0

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        needed, memory = self.memory(problem) + problem.table_bytes, memory or memory_limit()
        if needed > memory:
            field, fix = problem.size_advice()
            raise InputError(
                f"{field}: {problem.n_states:,} states need about {needed / 1e9:.1f} GB of memory "
                f"with this method, and {memory / 1e9:.1f} GB is available; {fix} or ask for more "
                "memory"
            )

    def solve(self, problem: Problem, run: Run) -> Result:
        """Solve; and again, with a warning, without any shortcut that an audit finds unsafe."""
        try:
            result = self.attempt(problem, run)
            result.warnings += problem.remarks(result.policy, run.threads)
            return result
        except Mistrust as doubt:
            problem, warning = problem.without_shortcut(doubt)
        run.restart(warning)
        return self.solve(problem, run)
