"""What every way of solving offers, and the check of size that comes before any work."""

import resource
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from pipeline.solve.context import Run
from pipeline.solve.result import Result
from tasks.errors import InputError, Mistrust
from tasks.problem import Problem


@cache
def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, its cgroup's or its ulimit."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for level in (group, *group.parents):
                for name in ("{}/memory.max", "/memory{}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup" + name.format(level)).read_text()))
    return min(limit for limit in limits if limit > 0)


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
        needed, memory = self.memory(problem), memory or memory_limit()
        if needed > memory:
            raise InputError(
                f"n_k: {problem.n_states:,} states need about {needed / 1e9:.1f} GB of memory with "
                f"this method, and {memory / 1e9:.1f} GB is available; lower n_k or ask for more "
                "memory"
            )

    def solve(self, problem: Problem, run: Run) -> Result:
        """Solve; and again, with a warning, without any shortcut that an audit finds unsafe."""
        try:
            return self.attempt(problem, run)
        except Mistrust as doubt:
            problem, warning = problem.without_shortcut(doubt)
        run.restart(warning)
        return self.solve(problem, run)
