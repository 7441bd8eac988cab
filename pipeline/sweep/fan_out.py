"""Running a sweep's points on a pool of workers, and recovering from the loss of a worker."""

from __future__ import annotations

import math
import queue
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from pipeline.cluster.losses import Worker
from pipeline.solve.context import Stopped
from pipeline.sweep.attempts import Attempts, modified_at
from pipeline.sweep.context import Sweep
from pipeline.sweep.point import Errand, Outcome, Point, failure, solve_on_worker
from storage.format import StorageError
from tasks.errors import ClusterError, SolverError
from tasks.threads import memory_limit

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

# While one master solves, the workers search for the other.
_MASTERS = 2
# Threads that wait on the network and the disk for finished points.
_COLLECTORS = 4
# Below this much work, a second task waits at each thread to hide the round trip. Above it, a
# waiting task is more likely to be stuck behind a long one while another thread is idle.
_QUICK_WORK = 1e7
# A task costs Dask more than a tiny point takes to solve. So up to `_MAX_BATCH` points with less
# than `_TINY_WORK` share a task, as long as `_TASKS_LEFT` such tasks remain for each thread.
_MAX_BATCH, _TINY_WORK, _TASKS_LEFT = 16, 3e5, 4
# This many points that fit no free worker are passed over, in search of one that does.
_LOOK_AHEAD = 50
# The result of each point in a batch that failed. Each runs again alone, to find the one to blame.
_SUSPECT = object()


def _can_batch(entry: Attempts) -> bool:
    """Return whether a point may share a task with others."""
    return entry.point.work < _TINY_WORK and not (entry.retried or entry.point.finished)


def _load(worker: Worker, others: list[Attempts]) -> float:
    """Return the number of tasks per thread on a worker that holds these points."""
    return len({entry.future for entry in others}) / worker.threads


class FanOut:
    """Keeps a pool's workers supplied, and commits what comes back.

    It places each point on a worker itself, so that it knows what shares that worker's memory,
    and what was running there if it is lost.
    """

    def __init__(self, sweep: Sweep, pool: Pool, points: list[Point]) -> None:
        self.sweep, self.pool = sweep, pool
        #: The points that are solved whole on a worker.
        self.waiting = deque(Attempts(point) for point in points if not point.spreads)
        #: The points whose master runs here, and whose searches go to workers.
        self.spread = deque(Attempts(point) for point in points if point.spreads)
        self.running: dict[str, Attempts] = {}
        #: Holds (point, future, result). The future is None if the master ran here. The result is
        #: an `Outcome`, an error that ends the sweep, `_SUSPECT`, or None if the task ended early.
        self.done: queue.SimpleQueue[tuple[Point, Any, Any]] = queue.SimpleQueue()
        self.masters = ThreadPoolExecutor(_MASTERS)
        self.collectors = ThreadPoolExecutor(_COLLECTORS)

    def _finish(self, points: list[Point], future: Any, fetch: Callable[[], list[Outcome]]) -> None:
        """Fetch and stage the outcomes of some points, and queue them for the main thread."""
        results: list[Any]
        try:
            results = [outcome.staged_in(self.sweep.writer.staging) for outcome in fetch()]
        except (ClusterError, StorageError, Stopped) as error:
            results = [error] * len(points)
        except Exception as error:
            results = [failure(points[0], error)] if len(points) == 1 else [_SUSPECT] * len(points)
        for point, result in zip_longest(points, results):
            self.done.put((point, future, result))

    def _collect(self, task: list[Attempts], future: Any) -> None:
        """Hand a finished task to a collector thread, unless it has been given up."""

        def check() -> None:
            self.sweep.check_stop()
            if task[0].future is not future:
                raise Stopped

        if not self.sweep.stop.is_set() and task[0].future is future:
            points, fetch = [e.point for e in task], partial(self.pool.gather, [future], check)
            self.collectors.submit(self._finish, points, future, lambda: fetch()[0])

    def _has_room(self, entry: Attempts) -> bool:
        """Return whether a point fits beside the running ones in memory that workers share."""
        others, shared = self.running.values(), self.sweep.resources.memory
        if shared < math.inf and any(e.alone for e in (entry, *others)):
            return not others
        return not others or sum(e.point.memory for e in (entry, *others)) <= shared

    def _start_masters(self) -> None:
        """Start, in threads here, the points that spread their searches over the workers."""
        while self.spread and sum(not e.worker for e in self.running.values()) < _MASTERS:
            in_use = sum(e.point.memory for e in self.running.values() if not e.worker)
            crowded = in_use and in_use + self.spread[0].point.memory > memory_limit()
            if crowded or not self._has_room(self.spread[0]):
                return
            point = self.spread[0].point
            self.running[point.id] = self.spread.popleft()
            self.masters.submit(self._finish, [point], None, partial(self._solve_here, point))

    def _solve_here(self, point: Point) -> list[Outcome]:
        return [self.sweep.solve_here(point, self.pool)]

    def _place(self, worker: Worker, entry: Attempts, others: list[Attempts]) -> Errand:
        """Record that a point runs on a worker beside `others`, and return what to send there."""
        point, checkpoint = entry.point, self.sweep.checkpoint(entry.point, self.pool.lifetime)
        entry.worker, entry.began = worker, time.monotonic()
        entry.checkpoint_time = modified_at(checkpoint.path)
        entry.queued = len(others) >= worker.threads or any(not other.future for other in others)
        company = list(self.running.values()) if self.sweep.resources.memory < math.inf else others
        for other in (entry, *company):
            other.had_company = bool(company)
        self.running[point.id] = entry
        others.append(entry)
        stored = point.finished and self.pool.share(self.sweep.stored_arrays(point))
        return point, stored, checkpoint

    def _start_on(self, worker: Worker, first: Attempts, others: list[Attempts]) -> None:
        """Submit a task for `first`, batched with the next waiting points if all are tiny."""
        task, errands = [first], [self._place(worker, first, others)]
        size = min(_MAX_BATCH, len(self.waiting) // (_TASKS_LEFT * max(self.pool.threads, 1)))
        while len(task) < size and _can_batch(first) and _can_batch(entry := self.waiting[0]):
            if not (self._has_room(entry) and entry.fits(worker, others, time.monotonic())):
                break
            task.append(self.waiting.popleft())
            errands.append(self._place(worker, entry, others))
        future = self.pool.submit(solve_on_worker, errands, self.sweep.writer.staging, on=worker)
        for entry in task:
            entry.future = future
        future.add_done_callback(partial(self._collect, task))

    def _start_tasks(self) -> None:
        """Send each waiting point to the least loaded worker that it fits, while any is free."""
        placed: dict[Worker, list[Attempts]] = {worker: [] for worker in self.pool.workers.values()}
        for entry in self.running.values():
            placed.get(entry.worker, []).append(entry)  # type: ignore[arg-type]
        skipped: list[Attempts] = []
        while self.waiting and len(skipped) < _LOOK_AHEAD and self._has_room(self.waiting[0]):
            entry = self.waiting[0]
            depth = 2 if entry.point.work < _QUICK_WORK and not entry.retried else 1
            if not (free := [w for w, others in placed.items() if _load(w, others) < depth]):
                break
            self.waiting.popleft()
            if fitting := [w for w in free if entry.fits(w, placed[w], time.monotonic())]:
                worker = min(fitting, key=lambda w: (_load(w, placed[w]), -w.retires))
                self._start_on(worker, entry, placed[worker])
            else:
                skipped.append(entry)
        self.waiting.extendleft(reversed(skipped))

    def _recover(self) -> None:
        """Queue again, or fail, each point whose worker has gone."""
        # Each worker's loss is looked up once, so that all the points of a task share a fate.
        busy = {entry.worker for entry in self.running.values() if entry.worker}
        losses = {w: self.pool.loss(w) for w in busy if w.address not in self.pool.workers}
        for entry in list(self.running.values()):
            if entry.worker not in losses:
                continue
            point, entry.orphaned = entry.point, entry.orphaned or time.monotonic()
            if loss := losses[entry.worker]:
                future, entry.future = self.running.pop(point.id).future, None
                future.release()
                progressed = modified_at(self.sweep.checkpoint(point).path) != entry.checkpoint_time
                if reason := entry.lost(loss, progressed):
                    self.sweep.commit(point, failure(point, SolverError(reason)))
                    continue
                how = " from its checkpoint" * progressed + " with a worker to itself" * entry.alone
                self.pool.log(f"{point.label} will run again{how}")
                entry.worker = entry.orphaned = None
                self.waiting.appendleft(entry)

    def _commit(self, point: Point, future: Any, result: Any) -> None:
        """Act on an item of `done`: store its outcome, raise its error, or queue it again."""
        if point.id not in self.running or self.running[point.id].future is not future:
            return  # an attempt that was given up
        del self.running[point.id]
        if isinstance(result, BaseException):
            raise result
        if isinstance(result, Outcome):
            self.sweep.commit(point, result)
        else:
            self.waiting.appendleft(Attempts(point, retried=result is _SUSPECT))

    def run(self) -> None:
        """Run until every point is stored, as solved or as failed."""
        try:
            self.pool.wait_for_a_worker()
            while self.waiting or self.spread or self.running:
                self.pool.watch()
                if self.done.empty():
                    self._recover()
                self._start_masters()
                self._start_tasks()
                self.sweep.observer.on_running([entry.point for entry in self.running.values()])
                with suppress(queue.Empty):
                    self._commit(*self.done.get(timeout=0.25))
        finally:
            self._wind_down()

    def _wind_down(self) -> None:
        """Stop all threads and tasks, and store the points that had already finished."""
        self.sweep.stop.set()
        self.masters.shutdown(cancel_futures=True)
        self.collectors.shutdown(cancel_futures=True)
        for entry in self.running.values():
            if entry.future:
                entry.future.release()
        while not self.done.empty():  # keep whatever was finished
            if not isinstance((finished := self.done.get())[2], BaseException):
                self._commit(*finished)
