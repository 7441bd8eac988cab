"""Where a search runs: in this process, or split over blocks of states on workers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from tasks.bellman import Cuts, Problem
from tasks.blocks import Search, Trial, search_block
from tasks.threads import Span, in_order, split

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool
    from tasks.streams.stream import Splines, Stream

Check = Callable[[], None]

# A round on Dask costs tens of milliseconds, so a coarse grid with less work stays at home.
_WORTH_SENDING = 2e8
# Blocks differ in work, so each thread gets several; but none should last under 0.1 s.
_BLOCKS_PER_THREAD, _LEAST_WORK = 16, 1e8
# Pieces of a stream that wait for each thread, so that none is idle while results are fetched.
_AHEAD = 4


class Task(NamedTuple):
    """`function(stream, trial, piece)`, and the work of all its pieces."""

    function: Callable[..., Any]
    stream: Stream
    trial: Splines
    work: float


class Executor:
    """Searches in this process."""

    def __init__(self, blocks: int | None = None) -> None:
        self.blocks = blocks

    def search(self, problem: Problem, trial: Trial, how: Search, check_stop: Check) -> Cuts:
        return search_block(problem, trial, (0, problem.n_states), how)

    def width(self, threads: int) -> int:
        """Return how many tasks can run at once."""
        return threads

    def each(self, task: Task, pieces: Sequence[Any], threads: int, check: Check) -> Iterator[Any]:
        """Yield the results of a task on each piece, in order."""
        function = partial(task.function, task.stream, task.trial)
        for result in in_order(function, pieces, threads if len(pieces) > 1 else 1):
            check()
            yield result


class OnWorkers(Executor):
    def __init__(self, pool: Pool, blocks: int | None) -> None:
        self.pool, self.blocks = pool, blocks
        self._sent: Problem | None = None
        self._parts: list[tuple[Any, Span]] = []
        self._stream: tuple[Stream, Any] | None = None

    def width(self, threads: int) -> int:
        self.pool.wait_for_a_worker()
        return max(self.pool.threads, self.pool.expected_threads)

    def each(self, task: Task, pieces: Sequence[Any], threads: int, check: Check) -> Iterator[Any]:
        if task.work < _WORTH_SENDING:
            yield from super().each(task, pieces, threads, check)
            return
        room, ahead = _AHEAD * self.width(threads), deque[Any]()
        if not self._stream or self._stream[0] is not task.stream:
            self._stream = task.stream, self.pool.share(task.stream)
        shared = self._stream[1], self.pool.share(task.trial)
        try:
            for n, piece in enumerate(pieces):
                ahead.append(self.pool.submit(task.function, *shared, piece, priority=1e6 - n))
                if len(ahead) >= room:
                    yield from self.pool.gather(
                        [ahead.popleft() for _ in range(room // _AHEAD)], check
                    )
            yield from self.pool.gather(list(ahead), check)
        finally:
            for future in ahead:
                future.release()

    def _send(self, problem: Problem, work: float) -> None:
        """Put each block's share of the problem on the workers, where it stays between rounds."""
        threads = self.width(1)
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
    return OnWorkers(pool, blocks) if pool else Executor(blocks)
