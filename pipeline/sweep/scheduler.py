"""Solving many points into one archive, largest first.

Two levels, never nested inside a task. A point that is cheap to search is one task on a worker.
A point whose search dominates keeps its master in a thread here, and sends out blocks of states.
The coordinator holds only the few results that it is writing.
"""

from __future__ import annotations

import queue
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Stopped
from pipeline.solve.executors import executor_for
from pipeline.solve.result import Round
from pipeline.sweep.plans import plan_of
from pipeline.sweep.point import (
    Outcome,
    Point,
    failure,
    finish_point,
    holds_a_wrong_answer,
    question_of,
    solve_on_worker,
)
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Record, StorageError
from storage.reader import Reader
from storage.writer import Writer
from tasks.errors import ClusterError
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

# While one master solves, the workers search for the other.
_MASTERS = 2
# Threads that wait on the network and the disk for finished points.
_COLLECTORS = 4
# Below this much work, a second task waits at each thread to hide the round trip. Above it, a
# waiting task is more likely to be stuck behind a long one while another thread is idle.
_QUICK_WORK = 1e7


class Observer:
    """Hears of a sweep's progress. `on_round` and `on_progress` may be called from any thread."""

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        """`measured` of the skipped points want statistics, or a check."""

    def on_round(self, point: Point, last: Round) -> None: ...

    def on_progress(self, point: Point, message: str) -> None: ...

    def on_point(self, point: Point, record: Record) -> None: ...


@dataclass(frozen=True)
class Resources:
    #: Opens a pool, given how many workers can be kept busy. Without it, all runs in process.
    open_pool: Callable[[int], AbstractContextManager[Pool]] | None = None
    threads: int | None = None
    #: Bytes that the points in flight share, when the workers are on this machine.
    memory: float = float("inf")
    checkpoint_seconds: float = 30.0


@dataclass
class _Sweep:
    writer: Writer
    resources: Resources
    observer: Observer

    def __post_init__(self) -> None:
        self.stop = threading.Event()

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def checkpoint(self, point: Point) -> Checkpoint:
        return Checkpoint(self.writer.checkpoint(point.id), self.resources.checkpoint_seconds)

    def stored_arrays(self, point: Point) -> dict[str, Any] | None:
        record = point.finished
        return record and {
            name: self.writer.reader.array(record, name) for name in record["arrays"]
        }

    def solve_here(self, point: Point, pool: Pool | None) -> Outcome:
        threads = self.resources.threads or allowed_cpus()
        run = Run(
            point.settings,
            threads,
            executor=executor_for(pool, point.blocks),
            checkpoint=self.checkpoint(point),
            on_round=partial(self.observer.on_round, point),
            on_progress=partial(self.observer.on_progress, point),
            stop=self.stop,
        )
        return finish_point(point, self.stored_arrays(point), run)

    def commit(self, point: Point, outcome: Outcome) -> None:
        record = outcome.record
        if staged := outcome.staged_in(self.writer.staging).staged:
            self.writer.commit(point.id, staged)
        elif record["status"] == "failed":
            self.writer.record_failure(record)
        elif record != point.finished:
            self.writer.amend(record)
        if outcome.unchecked:
            record = record | {"status": "unchecked", "error": outcome.unchecked}
        self.observer.on_point(replace(point, finished=None) if staged else point, record)


class _FanOut:
    """Keeps a pool's workers supplied, and commits what comes back."""

    def __init__(self, sweep: _Sweep, pool: Pool, points: list[Point]) -> None:
        self.sweep, self.pool = sweep, pool
        self.whole = deque(point for point in points if not point.spreads)
        self.spread = deque(point for point in points if point.spreads)
        #: By id: the memory that a point may take, and its task, unless its master is here.
        self.running: dict[str, tuple[int, Any]] = {}
        self.done: queue.SimpleQueue[tuple[Point, Any]] = queue.SimpleQueue()
        self.masters, self.collectors = (
            ThreadPoolExecutor(_MASTERS),
            ThreadPoolExecutor(_COLLECTORS),
        )

    def _finish(self, point: Point, outcome: Callable[[], Outcome]) -> None:
        try:
            self.done.put((point, outcome().staged_in(self.sweep.writer.staging)))
        except (ClusterError, StorageError, Stopped) as error:
            self.done.put((point, error))
        except Exception as error:
            self.done.put((point, failure(point, error)))

    def _collect(self, point: Point, future: Any) -> None:
        if not self.sweep.stop.is_set():
            self.collectors.submit(
                self._finish, point, lambda: self.pool.gather([future], self.sweep.check_stop)[0]
            )

    def _submit(self, point: Point) -> Any:
        stored = point.finished and self.pool.share(self.sweep.stored_arrays(point))
        places = self.sweep.checkpoint(point), self.sweep.writer.staging
        return self.pool.submit(solve_on_worker, point, stored, *places)

    def _start(self, waiting: deque[Point], room: int) -> None:
        for _ in range(min(room, len(waiting))):
            needed = waiting[0].memory
            taken = sum(memory for memory, _ in self.running.values())
            if self.running and taken + needed > self.sweep.resources.memory:
                return
            point, future = waiting.popleft(), None
            if waiting is self.spread:
                self.masters.submit(
                    self._finish, point, partial(self.sweep.solve_here, point, self.pool)
                )
            else:
                future = self._submit(point)
                future.add_done_callback(partial(self._collect, point))
            self.running[point.id] = needed, future

    def _commit(self, point: Point, result: Any) -> None:
        del self.running[point.id]
        if isinstance(result, BaseException):
            raise result
        self.sweep.commit(point, result)

    def run(self) -> None:
        try:
            self.pool.wait_for_a_worker()
            while self.whole or self.spread or self.running:
                self.pool.watch()
                tasks = sum(future is not None for _, future in self.running.values())
                self._start(self.spread, _MASTERS - (len(self.running) - tasks))
                depth = 2 if self.whole and self.whole[0].work < _QUICK_WORK else 1
                self._start(self.whole, depth * self.pool.threads - tasks)
                try:
                    finished = self.done.get(timeout=0.25)
                except queue.Empty:
                    continue
                self._commit(*finished)
        finally:
            self._wind_down()

    def _wind_down(self) -> None:
        self.sweep.stop.set()
        self.masters.shutdown(cancel_futures=True)
        self.collectors.shutdown(cancel_futures=True)
        for _, future in self.running.values():
            if future:
                future.release()
        while not self.done.empty():  # keep whatever was finished
            point, result = self.done.get()
            if not isinstance(result, BaseException):
                self.sweep.commit(point, result)


def adopt(reader: Reader, points: list[Point]) -> None:
    """Give a new point the id of any stored one that it differs from in nothing that matters."""
    held = set(reader.expected())
    if not (strays := [point for point in points if point.id not in held]):
        return
    known = defaultdict(list)
    for stored in sorted(held - {point.id for point in points}):
        with suppress(StorageError):
            record = reader.record(stored)
            known[question_of(record)].append({"id": stored, "origin": record.get("origin", {})})
    for point in strays if known else ():
        for record in filter(point.shares_a_file_with, known[question_of(point.record)]):
            point.record["id"] = record["id"]


def _unfinished(writer: Writer, points: list[Point], observer: Observer) -> list[Point]:
    waiting, skipped, damaged = [], 0, 0
    adopt(writer.reader, points)
    if points:
        writer.plan(*plan_of(points))
    for point in {point.id: point for point in points}.values():
        if point.id in writer.index:
            try:
                if not holds_a_wrong_answer(
                    point, writer.reader, record := writer.reader.check(point.id)
                ):
                    skipped += 1
                    if (doubted := point.job.may_be_stale(record)) or point.job.wanting(record):
                        spreads = doubted and point.spreads
                        waiting.append(replace(point, finished=record, spreads=spreads))
                    continue
            except StorageError:
                pass
            damaged += 1
        waiting.append(point)
    measured = sum(bool(point.finished) for point in waiting)
    observer.on_start(len(waiting) - measured, skipped, damaged, measured)
    return sorted(waiting, key=lambda point: -point.work)


def run_sweep(points: Iterable[Point], out: Path, resources: Resources, observer: Observer) -> None:
    """Solve the points that the archive lacks, or holds damaged or wrong. Failures are recorded."""
    with storage_errors(), Writer(out) as writer:
        sweep, waiting = (
            _Sweep(writer, resources, observer),
            _unfinished(writer, list(points), observer),
        )
        if resources.open_pool is None:
            for point in waiting:
                sweep.commit(point, sweep.solve_here(point, None))
        elif waiting:
            most = 10**6 if any(point.spreads for point in waiting) else len(waiting)
            with resources.open_pool(most) as pool:
                _FanOut(sweep, pool, waiting).run()
