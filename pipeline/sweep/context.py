"""What one sweep carries from start to finish: its archive, resources and observer."""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Stopped
from pipeline.solve.executors import executor_for
from pipeline.solve.result import Round
from pipeline.sweep.point import Outcome, Point, finish_point
from storage.format import Record
from storage.writer import Writer
from tasks.fingerprint import ALL_SOURCE
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


class Observer:
    """Callbacks for a sweep's progress. Any thread may call `on_round` and `on_progress`."""

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        """Report how many points are to be solved, and how many are skipped as finished.

        `damaged` of the waiting points are stored but damaged or wrong. `measured` of the skipped
        points still need statistics, or a check.
        """

    def on_skipped(self, point: Point, record: Record) -> None:
        """Report a point that is finished, and needs nothing more."""

    def on_blanked(self, count: int) -> None:
        """Report how many stored points held a statistic whose definition has changed."""

    def on_round(self, point: Point, last: Round) -> None: ...

    def on_progress(self, point: Point, message: str) -> None: ...

    def on_running(self, points: list[Point]) -> None: ...

    def on_point(self, point: Point, record: Record) -> None: ...


@dataclass(frozen=True)
class Resources:
    """The workers, threads and memory that a sweep may use."""

    #: Opens a pool, given how many workers can be kept busy. Without it, all runs in process.
    open_pool: Callable[[int], AbstractContextManager[Pool]] | None = None
    threads: int | None = None
    #: Bytes that the points in flight share, when the workers are on this machine.
    memory: float = float("inf")
    checkpoint_seconds: float = 30.0
    #: Given a point's id, returns whether it is known to need neither a retry nor a check.
    settled: Callable[[str], bool] = lambda point: False
    #: Given an archive, returns the ids of the solved points that later runs have replaced.
    superseded: Callable[[Path], list[str]] = lambda archive: []


@dataclass
class Sweep:
    """The state that a sweep's threads share."""

    writer: Writer
    resources: Resources
    observer: Observer

    def __post_init__(self) -> None:
        self.stop, self._run_id = threading.Event(), uuid.uuid4().hex

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def checkpoint(self, point: Point, lifetime: float = math.inf) -> Checkpoint:
        """Return a point's checkpoint, which is due at least ten times in a worker's life."""
        interval = min(self.resources.checkpoint_seconds, lifetime / 10)
        # Nothing shows whether a package or a file has changed since another run read it.
        stamp = self._run_id if point.job.may_be_stale(point.record) else point.description
        return Checkpoint(self.writer.checkpoint(point.id), interval, ALL_SOURCE + stamp)

    def stored_arrays(self, point: Point) -> dict[str, Any] | None:
        """Return the arrays of a point that is already solved, or None if it is not."""
        record = point.finished
        return record and {
            name: self.writer.reader.array(record, name) for name in record["arrays"]
        }

    def solve_here(self, point: Point, pool: Pool | None) -> Outcome:
        """Solve a point with its master in this process, and its searches on any `pool`."""
        run = Run(
            point.settings,
            self.resources.threads or allowed_cpus(),
            executor=executor_for(pool, point.blocks),
            checkpoint=self.checkpoint(point),
            on_round=partial(self.observer.on_round, point),
            on_progress=partial(self.observer.on_progress, point),
            stop=self.stop,
        )
        return finish_point(point, self.stored_arrays(point), run)

    def commit(self, point: Point, outcome: Outcome) -> None:
        """Store a point's solution, failure or amended record, and tell the observer."""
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
