"""Where a search runs: in this process, or split over blocks of states on workers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from tasks.bellman import BellmanOperator
from tasks.blocks import Search, Trial, search_block
from tasks.cuts import Cuts
from tasks.threads import Span, in_order, split

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool
    from tasks.streams.stream import Maximizer, TrialBounds

Check = Callable[[], None]

# A round on Dask costs tens of milliseconds, so a coarse grid with less work stays in process.
_WORTH_SENDING = 2e8
# Blocks differ in work, so each thread gets several; but none should last under 0.1 s.
_BLOCKS_PER_THREAD, _LEAST_WORK = 16, 1e8
# This many pieces are queued for each thread, so that none is idle while results are fetched.
_QUEUED = 4


class Task(NamedTuple):
    """A call `function(stream, trial, piece)` for each piece, and the total work of those calls."""

    function: Callable[..., Any]
    stream: Maximizer
    trial: TrialBounds
    work: float


class Executor:
    """Searches in this process."""

    has_workers = False

    def __init__(self, blocks: int | None = None) -> None:
        self.blocks = blocks

    def search(
        self, operator: BellmanOperator, trial: Trial, options: Search, check_stop: Check
    ) -> Cuts:
        return search_block(operator, trial, (0, operator.states.count), options)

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
    """Searches in blocks on a pool's workers, unless the work is too small to send."""

    has_workers = True

    def __init__(self, pool: Pool, blocks: int | None) -> None:
        self.pool, self.blocks = pool, blocks
        self._sent: BellmanOperator | None = None
        self._parts: list[tuple[Any, Span]] = []
        self._stream: tuple[Maximizer, Any] | None = None

    def width(self, threads: int) -> int:
        self.pool.wait_for_a_worker()
        return max(self.pool.threads, self.pool.expected_threads)

    def each(self, task: Task, pieces: Sequence[Any], threads: int, check: Check) -> Iterator[Any]:
        if task.work < _WORTH_SENDING:
            yield from super().each(task, pieces, threads, check)
            return
        width, pending = self.width(threads), deque[Any]()
        if not self._stream or self._stream[0] is not task.stream:
            self._stream = task.stream, self.pool.share(task.stream)
        shared = self._stream[1], self.pool.share(task.trial)
        try:
            for n, piece in enumerate(pieces):
                pending.append(self.pool.submit(task.function, *shared, piece, priority=1e6 - n))
                if len(pending) >= _QUEUED * width:
                    oldest = [pending.popleft() for _ in range(width)]
                    yield from self.pool.gather(oldest, check)
            yield from self.pool.gather(list(pending), check)
        finally:
            for future in pending:
                future.release()

    def _send(self, operator: BellmanOperator, work: float) -> None:
        """Put each block's share of the problem on the workers, where it stays between rounds."""
        threads = self.width(1)
        count = int(min(_BLOCKS_PER_THREAD * threads, max(work / _LEAST_WORK, threads)))
        blocks, self._parts = split(0, operator.states.count, self.blocks or count), []
        if operator.restrict:
            self._parts = [(self.pool.share(operator.restrict(block)), block) for block in blocks]
        else:
            whole = self.pool.share(operator)
            self._parts = [(whole, block) for block in blocks]
        self._sent = operator

    def search(
        self, operator: BellmanOperator, trial: Trial, options: Search, check_stop: Check
    ) -> Cuts:
        work = operator.cost.work(options.exhaustive)
        if operator.states.is_coarse and work < _WORTH_SENDING:
            return super().search(operator, trial, options, check_stop)
        if operator is not self._sent:
            self._send(operator, work)
        sent, options = self.pool.share(trial), options._replace(threads=1)
        # Later states have more feasible actions, so they go first.
        futures = [
            self.pool.submit(search_block, part, sent, span, options, priority=1e6 + n)
            for n, (part, span) in reversed(list(enumerate(self._parts)))
        ]
        return trial.select(Cuts.join(self.pool.gather(futures[::-1], check_stop)))


def executor_for(pool: Pool | None, blocks: int | None) -> Executor:
    return OnWorkers(pool, blocks) if pool else Executor(blocks)
