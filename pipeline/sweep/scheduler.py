"""Solving many points into one archive, largest first.

Two levels, never nested inside a task. A point that is cheap to search is one task on a worker.
A point whose search dominates keeps its master in a thread here, and sends out blocks of states.
The coordinator holds only the few results that it is writing.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pipeline.sweep.context import Observer, Resources, Sweep
from pipeline.sweep.fan_out import FanOut
from pipeline.sweep.plans import plan_of
from pipeline.sweep.point import (
    Point,
    holds_a_wrong_answer,
    question_of,
)
from pipeline.sweep.storage_errors import storage_errors
from storage.format import StorageError
from storage.reader import Reader
from storage.writer import Writer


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


def _unfinished(
    writer: Writer, points: list[Point], observer: Observer, settled: Callable[[str], bool]
) -> list[Point]:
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
                    doubted = point.job.may_be_stale(record)
                    if (doubted or point.job.wanting(record)) and not settled(point.id):
                        spreads = doubted and point.spreads
                        waiting.append(replace(point, finished=record, spreads=spreads))
                    continue
            except StorageError:
                pass
            damaged += 1
        if point.id in writer.index or not settled(point.id):
            waiting.append(point)
    measured = sum(bool(point.finished) for point in waiting)
    observer.on_start(len(waiting) - measured, skipped, damaged, measured)
    return sorted(waiting, key=lambda point: -point.work)


def run_sweep(points: Iterable[Point], out: Path, resources: Resources, observer: Observer) -> None:
    """Solve the points that the archive lacks, or holds damaged or wrong. Failures are recorded."""
    with storage_errors(), Writer(out) as writer:
        sweep, waiting = (
            Sweep(writer, resources, observer),
            _unfinished(writer, list(points), observer, resources.settled),
        )
        if resources.open_pool is None:
            for point in waiting:
                observer.on_running([point])
                sweep.commit(point, sweep.solve_here(point, None))
        elif waiting:
            most = 10**6 if any(point.spreads for point in waiting) else len(waiting)
            with resources.open_pool(most) as pool:
                FanOut(sweep, pool, waiting).run()
