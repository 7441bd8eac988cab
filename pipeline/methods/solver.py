"""What every way of solving offers, and the check of size that comes before any work."""

from abc import ABC, abstractmethod

from pipeline.solve.context import Run, Settings
from pipeline.solve.result import Result
from tasks.bellman import MOST_STATES, Problem
from tasks.errors import InputError, Mistrust
from tasks.streams.stream import stream_of
from tasks.threads import memory_limit

_STREAMING = (
    ". Or use Spline(streamed=True, target_gap=0.01), which bounds the value with no array over "
    "the states"
)

#: Per state, for a spline that keeps its arrays.
SPLINE_BYTES = 220


def shortage(problem: Problem, needed: int, memory: int | None) -> str | None:
    """Say why a problem's arrays, of `needed` bytes, are too large; if they are."""
    needed, memory = needed + problem.table_bytes, memory or memory_limit()
    if needed > memory:
        return (
            f"need about {needed / 1e9:,.1f} GB of memory with this method, and "
            f"{memory / 1e9:.1f} GB is available"
        )
    return "are too many to number" if problem.n_states > MOST_STATES else None


class Plan(ABC):
    @abstractmethod
    def attempt(self, problem: Problem, run: Run) -> Result: ...

    @abstractmethod
    def memory(self, problem: Problem) -> int:
        """Return peak bytes, rounded up from measurements, the ergodic distribution included."""

    def master_work(self, problem: Problem) -> float:
        """Estimate, in reward evaluations, any work that dwarfs the search's."""
        return 0.0

    def spreads(self, problem: Problem, settings: Settings) -> bool:
        """Whether blocks of states are worth sending to workers."""
        return problem.worth_spreading(settings.scans(problem))

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        if lack := shortage(problem, self.memory(problem), memory):
            field, fix = problem.size_advice()
            other = _STREAMING * (stream_of(problem) is not None)
            raise InputError(
                f"{field}: {problem.n_states:,} states {lack}; {fix} or ask for more memory{other}"
            )

    def solve(self, problem: Problem, run: Run) -> Result:
        """Solve; and again, with a warning, without any shortcut that an audit finds unsafe."""
        try:
            result = self.attempt(problem, run)
            if not result.streamed:
                result.warnings += problem.remarks(result.policy, run.threads)
            return result
        except Mistrust as doubt:
            problem, warning = problem.without_shortcut(doubt)
        run.restart(warning)
        return self.solve(problem, run)
