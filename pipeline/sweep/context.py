"""What one sweep carries from start to finish: its archive, resources and observer."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Stopped
from pipeline.solve.executors import executor_for
from pipeline.solve.result import Round
from pipeline.sweep.point import (
    Outcome,
    Point,
    finish_point,
)
from storage.format import Record
from storage.writer import Writer
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


class Observer:
    """Hears of a sweep's progress. `on_round` and `on_progress` may be called from any thread."""

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        """`measured` of the skipped points want statistics, or a check."""

    def on_round(self, point: Point, last: Round) -> None: ...

    def on_progress(self, point: Point, message: str) -> None: ...

    def on_running(self, points: list[Point]) -> None: ...

    def on_point(self, point: Point, record: Record) -> None: ...


@dataclass(frozen=True)
class Resources:
    #: Opens a pool, given how many workers can be kept busy. Without it, all runs in process.
    open_pool: Callable[[int], AbstractContextManager[Pool]] | None = None
    threads: int | None = None
    #: Bytes that the points in flight share, when the workers are on this machine.
    memory: float = float("inf")
    checkpoint_seconds: float = 30.0
    #: Says of a point's id whether it is known to need no second try, and no check.
    settled: Callable[[str], bool] = lambda point: False


@dataclass
class Sweep:
    writer: Writer
    resources: Resources
    observer: Observer

    def __post_init__(self) -> None:
        self.stop = threading.Event()

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def checkpoint(self, point: Point, lifetime: float = math.inf) -> Checkpoint:
        interval = min(self.resources.checkpoint_seconds, lifetime / 10)
        return Checkpoint(self.writer.checkpoint(point.id), interval)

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
