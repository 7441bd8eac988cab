"""Points on a pool of workers."""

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
from pipeline.sweep.attempts import Attempts, saved_at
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
# A task costs Dask more than a tiny point takes to solve, so up to this many share one: those with
# less than this work, while this many such tasks are left for each thread.
_MOST_IN_A_TASK, _TINY_WORK, _TASKS_LEFT = 16, 3e5, 4
# This many points that fit no free worker are passed over, in search of one that does.
_LOOK_AHEAD = 50
# A point of a shared task that failed as a whole. Each runs again alone, to find the one to blame.
_SUSPECT = object()


def _shares_a_task(own: Attempts) -> bool:
    return own.point.work < _TINY_WORK and not (own.retried or own.point.finished)


def _load(worker: Worker, beside: list[Attempts]) -> float:
    """Return the tasks for each of a worker's threads."""
    return len({own.future for own in beside}) / worker.threads


class FanOut:
    """Keeps a pool's workers supplied, and commits what comes back.

    It places each point on a worker itself, so that it knows what shares that worker's memory,
    and what was running there if it is lost.
    """

    def __init__(self, sweep: Sweep, pool: Pool, points: list[Point]) -> None:
        self.sweep, self.pool = sweep, pool
        self.whole = deque(Attempts(point) for point in points if not point.spreads)
        self.spread = deque(Attempts(point) for point in points if point.spreads)
        self.running: dict[str, Attempts] = {}
        #: Each with the task that it came from, or None if its master was here; and its outcome,
        #: an error that ends the sweep, `_SUSPECT`, or None if the task did not get to it.
        self.done: queue.SimpleQueue[tuple[Point, Any, Any]] = queue.SimpleQueue()
        self.masters = ThreadPoolExecutor(_MASTERS)
        self.collectors = ThreadPoolExecutor(_COLLECTORS)

    def _finish(self, points: list[Point], future: Any, fetch: Callable[[], list[Outcome]]) -> None:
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
        def check() -> None:
            self.sweep.check_stop()
            if task[0].future is not future:
                raise Stopped

        if not self.sweep.stop.is_set() and task[0].future is future:
            points, fetch = [own.point for own in task], partial(self.pool.gather, [future], check)
            self.collectors.submit(self._finish, points, future, lambda: fetch()[0])

    def _has_room(self, own: Attempts) -> bool:
        """Local workers share one machine's memory."""
        others, shared = self.running.values(), self.sweep.resources.memory
        if shared < math.inf and any(one.alone for one in (own, *others)):
            return not others
        return not others or sum(one.point.memory for one in (own, *others)) <= shared

    def _start_masters(self) -> None:
        while self.spread and sum(not one.worker for one in self.running.values()) < _MASTERS:
            here = sum(one.point.memory for one in self.running.values() if not one.worker)
            crowded = here and here + self.spread[0].point.memory > memory_limit()
            if crowded or not self._has_room(self.spread[0]):
                return
            own = self.spread.popleft()
            self.running[own.point.id] = own
            self.masters.submit(self._finish, [own.point], None, partial(self._lead, own.point))

    def _lead(self, point: Point) -> list[Outcome]:
        return [self.sweep.solve_here(point, self.pool)]

    def _place(self, worker: Worker, own: Attempts, beside: list[Attempts]) -> Errand:
        point, checkpoint = own.point, self.sweep.checkpoint(own.point, self.pool.lifetime)
        own.worker, own.began, own.saved = worker, time.monotonic(), saved_at(checkpoint.path)
        own.queued = len(beside) >= worker.threads or any(not one.future for one in beside)
        company = list(self.running.values()) if self.sweep.resources.memory < math.inf else beside
        for one in (own, *company):
            one.had_company = bool(company)
        self.running[point.id] = own
        beside.append(own)
        stored = point.finished and self.pool.share(self.sweep.stored_arrays(point))
        return point, stored, checkpoint

    def _start_on(self, worker: Worker, first: Attempts, beside: list[Attempts]) -> None:
        task, errands = [first], [self._place(worker, first, beside)]
        most = min(_MOST_IN_A_TASK, len(self.whole) // (_TASKS_LEFT * max(self.pool.threads, 1)))
        while len(task) < most and _shares_a_task(first) and _shares_a_task(own := self.whole[0]):
            if not (self._has_room(own) and own.fits(worker, beside, time.monotonic())):
                break
            task.append(self.whole.popleft())
            errands.append(self._place(worker, own, beside))
        future = self.pool.submit(solve_on_worker, errands, self.sweep.writer.staging, on=worker)
        for own in task:
            own.future = future
        future.add_done_callback(partial(self._collect, task))

    def _start_tasks(self) -> None:
        held: dict[Worker, list[Attempts]] = {worker: [] for worker in self.pool.workers.values()}
        for own in self.running.values():
            held.get(own.worker, []).append(own)  # type: ignore[arg-type]
        passed: list[Attempts] = []
        while self.whole and len(passed) < _LOOK_AHEAD and self._has_room(own := self.whole[0]):
            depth = 2 if own.point.work < _QUICK_WORK and not own.retried else 1
            if not (free := [w for w, beside in held.items() if _load(w, beside) < depth]):
                break
            self.whole.popleft()
            if able := [w for w in free if own.fits(w, held[w], time.monotonic())]:
                worker = min(able, key=lambda w: (_load(w, held[w]), -w.until))
                self._start_on(worker, own, held[worker])
            else:
                passed.append(own)
        self.whole.extendleft(reversed(passed))

    def _recover(self) -> None:
        """Queue again, or fail, each point whose worker has gone."""
        # Each worker is asked after once, so that the points of a task go together.
        busy = {own.worker for own in self.running.values() if own.worker}
        losses = {w: self.pool.loss(w) for w in busy if w.address not in self.pool.workers}
        for own in list(self.running.values()):
            if own.worker not in losses:
                continue
            point, own.orphaned = own.point, own.orphaned or time.monotonic()
            if loss := losses[own.worker]:
                future, own.future = self.running.pop(point.id).future, None
                future.release()
                progressed = saved_at(self.sweep.checkpoint(point).path) != own.saved
                if reason := own.lost(loss, progressed):
                    self.sweep.commit(point, failure(point, SolverError(reason)))
                    continue
                how = " from its checkpoint" * progressed + " with a worker to itself" * own.alone
                self.pool.log(f"{point.label} will run again{how}")
                own.worker = own.orphaned = None
                self.whole.appendleft(own)

    def _commit(self, point: Point, future: Any, result: Any) -> None:
        if point.id not in self.running or self.running[point.id].future is not future:
            return  # an attempt that was given up
        del self.running[point.id]
        if isinstance(result, BaseException):
            raise result
        if isinstance(result, Outcome):
            self.sweep.commit(point, result)
        else:
            self.whole.appendleft(Attempts(point, retried=result is _SUSPECT))

    def run(self) -> None:
        try:
            self.pool.wait_for_a_worker()
            while self.whole or self.spread or self.running:
                self.pool.watch()
                if self.done.empty():
                    self._recover()
                self._start_masters()
                self._start_tasks()
                self.sweep.observer.on_running([own.point for own in self.running.values()])
                with suppress(queue.Empty):
                    self._commit(*self.done.get(timeout=0.25))
        finally:
            self._wind_down()

    def _wind_down(self) -> None:
        self.sweep.stop.set()
        self.masters.shutdown(cancel_futures=True)
        self.collectors.shutdown(cancel_futures=True)
        for own in self.running.values():
            if own.future:
                own.future.release()
        while not self.done.empty():  # keep whatever was finished
            if not isinstance((finished := self.done.get())[2], BaseException):
                self._commit(*finished)
