"""The search of one problem, split over state blocks on workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pipeline.solve.context import InProcess
from tasks.blocks import Trial, search_block
from tasks.problem import Cuts, Problem
from tasks.threads import Span, split

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

# A round on Dask costs tens of milliseconds, so a coarse grid with less work stays at home.
_WORTH_SENDING = 2e8
# Blocks differ in work, so each thread gets several; but none should last under 0.1 s.
_BLOCKS_PER_THREAD, _LEAST_WORK = 16, 1e8


class OnWorkers:
    def __init__(
        self, pool: Pool, finest: Problem, blocks: int | None, threads: int,
        check_stop: Callable[[], None],
    ) -> None:  # fmt: skip
        self.pool, self.finest, self.blocks, self.check_stop = pool, finest, blocks, check_stop
        self.at_home = InProcess(threads)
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

    def search(self, problem: Problem, trial: Trial, slack: float, exhaustive: bool) -> Cuts:
        work = problem.search_work(exhaustive)
        if problem is not self.finest and work < _WORTH_SENDING:
            return self.at_home.search(problem, trial, slack, exhaustive)
        if problem is not self._sent:
            self._send(problem, work)
        sent = self.pool.share(trial)
        # Later states have more feasible actions, so they go first.
        futures = [
            self.pool.submit(search_block, part, sent, *span, slack, exhaustive, priority=1e6 + n)
            for n, (part, span) in reversed(list(enumerate(self._parts)))
        ]
        return trial.select(Cuts.join(self.pool.gather(futures[::-1], self.check_stop)))
