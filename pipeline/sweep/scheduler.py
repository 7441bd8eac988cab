"""Solving many points into one archive, largest first.

Work is parallel either across points or within one, and no task starts another. A point that is
cheap to search is one task on a worker. A point whose search dominates keeps its master in a thread
here, and sends out blocks of states. The coordinator holds only the few results that it is writing.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pipeline.sweep.columns import blank_outdated, meanings
from pipeline.sweep.context import Observer, Resources, Sweep
from pipeline.sweep.fan_out import FanOut
from pipeline.sweep.plans import plan_of
from pipeline.sweep.point import MADE_TO_STREAM, Point, holds_a_wrong_answer, question_of
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Damaged
from storage.reader import Reader
from storage.writer import Writer


def adopt(reader: Reader, points: list[Point], pruning: bool = False) -> None:
    """Give each new point the id of an equivalent stored point, so that it is not solved again.

    Equivalent points may differ in the last digits of computed fields, and in whether a spline
    streams, if that choice was left to the available memory. But unless `pruning`, a point that was
    told to stream does not stand in for one that could now keep its arrays.
    """
    present = set(reader.expected())
    planned = {point for plan in reader.plans.values() for point, _ in plan["points"]}
    unmatched = [
        point
        for point in points
        if point.id not in present or (point.other_question and point.id not in planned)
    ]
    answers = defaultdict(list)
    for stored in sorted(present - {point.id for point in points}) if unmatched else ():
        with suppress(Damaged):
            record = reader.record(stored)
            keys = record.keys() & {"id", "origin", MADE_TO_STREAM}
            answers[question_of(record)].append({name: record[name] for name in keys})
    for point in unmatched if answers else ():
        others = answers[point.other_question or ""]
        others = [record for record in others if pruning or MADE_TO_STREAM not in record]
        matches = filter(point.shares_a_file_with, [*others, *answers[question_of(point.record)]])
        ids = [record["id"] for record in matches] + [point.id] * (point.id in present)
        point.record["id"] = max(reversed(ids), key=planned.__contains__, default=point.id)


def _record_plan(sweep: Sweep, points: list[Point]) -> None:
    """Replace the points' plan. What the earlier one superseded stays so, unless asked for."""
    writer, (name, plan) = sweep.writer, plan_of(points)
    planned = {point for each in (*writer.plans.values(), plan) for point, _ in each["points"]}
    if name in writer.plans and writer.index - planned:
        replaced = sorted(set(sweep.resources.superseded(writer.path)) - planned)
        plan |= {"superseded": replaced} if replaced else {}
    writer.plan(name, plan)


def _pending_points(sweep: Sweep, points: list[Point]) -> list[Point]:
    """Record the plan, and return the points to solve, check or measure, largest first."""
    writer, observer, settled = sweep.writer, sweep.observer, sweep.resources.settled
    waiting, skipped, damaged = [], 0, 0
    adopt(writer.reader, points)
    if points:
        _record_plan(sweep, points)
    if blanked := blank_outdated(writer, (meanings(p.record, p.job.definitions) for p in points)):
        observer.on_blanked(blanked)
    for point in {point.id: point for point in points}.values():
        if point.id in writer.index:
            with suppress(Damaged):
                record = writer.reader.check(point.id)
                if not holds_a_wrong_answer(point, writer.reader, record):
                    skipped += 1
                    doubted = point.doubts(record)
                    if (doubted or point.job.wanting(record)) and not settled(point.id):
                        spreads = doubted and point.spreads
                        waiting.append(replace(point, finished=record, spreads=spreads))
                    else:
                        observer.on_skipped(point, record)
                    continue
            damaged += 1
        if point.id in writer.index or not settled(point.id):
            waiting.append(point)
    measured = sum(bool(point.finished) for point in waiting)
    observer.on_start(len(waiting) - measured, skipped, damaged, measured)
    return sorted(waiting, key=lambda point: -point.work)


def run_sweep(points: Iterable[Point], out: Path, resources: Resources, observer: Observer) -> None:
    """Solve the points that the archive lacks, or holds damaged or wrong. Failures are recorded."""
    with storage_errors(), Writer(out) as writer:
        sweep = Sweep(writer, resources, observer)
        waiting = _pending_points(sweep, list(points))
        if resources.open_pool is None:
            for point in waiting:
                observer.on_running([point])
                sweep.commit(point, sweep.solve_here(point, None))
        elif waiting:
            max_workers = 10**6 if any(point.spreads for point in waiting) else len(waiting)
            with resources.open_pool(max_workers) as pool:
                FanOut(sweep, pool, waiting).run()
