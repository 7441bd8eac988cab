"""Where a search runs: in this process, or split over blocks of states on workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tasks.blocks import Search, Trial, search_block
from tasks.problem import Cuts, Problem
from tasks.threads import Span, split

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

Check = Callable[[], None]

# A round on Dask costs tens of milliseconds, so a coarse grid with less work stays at home.
_WORTH_SENDING = 2e8
# Blocks differ in work, so each thread gets several; but none should last under 0.1 s.
_BLOCKS_PER_THREAD, _LEAST_WORK = 16, 1e8


class Executor:
    """Searches in this process."""

    def search(self, problem: Problem, trial: Trial, how: Search, check_stop: Check) -> Cuts:
        return search_block(problem, trial, (0, problem.n_states), how)


class OnWorkers(Executor):
    def __init__(self, pool: Pool, blocks: int | None) -> None:
        self.pool, self.blocks = pool, blocks
        self._sent: Problem | None = None
        self._parts: list[tuple[Any, Span]] = []

    def _send(self, problem: Problem, work: float) -> None:
        """Put each block's share of the problem on the workers, where it stays between rounds."""
        self.pool.wait_for_a_worker()
        threads = max(self.pool.threads, self.pool.expected_threads)
        count = self.blocks or int(
            min(_BLOCKS_PER_THREAD * threads, max(work / _LEAST_WORK, threads))
        )
        whole, self._parts = None, []
        for span in split(0, problem.n_states, count):
            if (part := problem.part(*span)) is problem:
                whole = whole or self.pool.share(problem)
            self._parts.append((whole or self.pool.share(part), span))
        self._sent = problem

    def search(self, problem: Problem, trial: Trial, how: Search, check_stop: Check) -> Cuts:
        work = problem.search_work(how.exhaustive)
        if problem.is_coarse and work < _WORTH_SENDING:
            return super().search(problem, trial, how, check_stop)
        if problem is not self._sent:
            self._send(problem, work)
        sent, how = self.pool.share(trial), how._replace(threads=1)
        # Later states have more feasible actions, so they go first.
        futures = [
            self.pool.submit(search_block, part, sent, span, how, priority=1e6 + n)
            for n, (part, span) in reversed(list(enumerate(self._parts)))
        ]
        return trial.select(Cuts.join(self.pool.gather(futures[::-1], check_stop)))


def executor_for(pool: Pool | None, blocks: int | None) -> Executor:
    return OnWorkers(pool, blocks) if pool else Executor()
