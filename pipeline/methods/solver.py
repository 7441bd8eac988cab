"""The interface of a solver, and the check of size that comes before any work."""

from abc import ABC, abstractmethod

from pipeline.solve.context import Run, Settings
from pipeline.solve.recovery import with_safe_shortcuts
from pipeline.solve.result import Result
from tasks.criteria.base import Problem
from tasks.errors import InputError
from tasks.states import MOST_STATES
from tasks.streams.horizon import streams_of
from tasks.threads import memory_limit

_STREAMING = (
    ". Or use Spline(streamed=True, target_gap=0.01), which bounds the value with no array over "
    "the states"
)

#: Bytes per state, for a spline that is not streamed.
SPLINE_BYTES = 220


def shortage(problem: Problem, needed: int, memory: int | None) -> str | None:
    """Return why a problem whose arrays take `needed` bytes is too large, or None if it fits."""
    needed, memory = needed + problem.operator.cost.table_bytes, memory or memory_limit()
    if needed > memory:
        return (
            f"need about {needed / 1e9:,.1f} GB of memory with this method, and "
            f"{memory / 1e9:.1f} GB is available"
        )
    return "are too many to number" if problem.states.count > MOST_STATES else None


class Solver(ABC):
    @abstractmethod
    def attempt(self, problem: Problem, run: Run) -> Result:
        """Solve once. This raises `ShortcutFailed` if an audit finds a shortcut unsafe."""

    @abstractmethod
    def memory(self, problem: Problem) -> int:
        """Return peak bytes, rounded up from measurements, the ergodic distribution included."""

    def master_work(self, problem: Problem) -> float:
        """Estimate, in reward evaluations, any work that dwarfs the search's."""
        return 0.0

    def spreads(self, problem: Problem, settings: Settings) -> bool:
        """Whether blocks of states are worth sending to workers."""
        cost, scans = problem.operator.cost, settings.scans(problem)
        return cost.work(scans) > cost.spread_above[scans]

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        """Raise `InputError` if the problem is too large for this solver."""
        if reason := shortage(problem, self.memory(problem), memory):
            field, fix = problem.states.size_advice()
            alternative = _STREAMING * (streams_of(problem) is not None)
            raise InputError(
                f"{field}: {problem.states.count:,} states {reason}; {fix} or ask for more "
                f"memory{alternative}"
            )

    def remarks(self, problem: Problem, result: Result, run: Run) -> list[str]:
        """Return any warnings about what a result's policy does."""
        return [] if result.streamed else problem.remarks(result.policy, run.threads)

    def solve(self, problem: Problem, run: Run) -> Result:
        """Solve the problem. If a shortcut fails its audit, warn and start again without it."""

        def attempt(problem: Problem) -> Result:
            result = self.attempt(problem, run)
            result.warnings += self.remarks(problem, result, run)
            return result

        return with_safe_shortcuts(problem, attempt, run.restart)
