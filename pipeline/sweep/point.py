"""One point of a sweep: solve it, and turn the result into the files that the archive keeps."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from pipeline.methods.solver import Plan
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.stored_arrays import stored_result
from storage.format import Array, Record, record_digest
from storage.provenance import environment
from storage.reader import Reader
from storage.writer import Files, can_stage, point_files, stage
from tasks.bellman import Problem
from tasks.errors import BellmanError, ClusterError

#: Stored with each point. Those without it were written by version 0.1, which checked less.
AUDITED = "audited"

# These fields often come from powers and exponentials, which processors round differently.
_COMPUTED = "k_min", "k_max", "z", "transition"

_STALE = "a package or a file that its functions use has changed, so it was solved again"

_TASK_SECONDS = 0.5

#: Reads a stored array by name.
Load = Callable[[str], np.ndarray]


class Found(NamedTuple):
    #: What the point's record gains, and the arrays that the whole of it refers to.
    record: Record
    arrays: dict[str, Array]


class Job(Protocol):
    """What a point asks for. It travels to a worker."""

    def planned(self) -> tuple[Problem, Plan]:
        """Return the first problem that it solves."""

    def find(self, run: Run) -> Found: ...

    def may_be_stale(self, record: Record) -> bool:
        """Whether a finished point's functions rest on something that its id does not cover."""

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        """Check a finished point against what those functions compute now."""

    def wanting(self, record: Record) -> list[str]:
        """Return the statistics that a finished point has yet to get."""

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        """Return the record with those added."""


def _rounded(value: Any) -> Any:
    return [_rounded(entry) for entry in value] if isinstance(value, list) else f"{value:.12g}"


def question_of(record: Record) -> str:
    """Identify what a point was asked, but for last digits that differ between processors."""
    model = {n: _rounded(v) if n in _COMPUTED else v for n, v in record.get("model", {}).items()}
    parts = [record.get(name) for name in ("equilibrium", "method", "settings")]
    parts += [record["constraints"]] if "constraints" in record else []
    return record.get("question") or record_digest([model, *parts])


@dataclass
class Point:
    #: The description that the archive keeps, with its "id".
    record: Record
    label: str
    job: Job
    settings: Settings
    blocks: int | None
    #: A rough time, for ordering points; and peak bytes.
    work: float
    memory: int
    #: Whether the master stays in the coordinator, and blocks of states go to workers.
    spreads: bool
    #: Whether a stored point with the same question is this one, though its file has changed.
    adopts: bool = False
    #: Its stored record, if it is solved already and wants only statistics or a check.
    finished: Record | None = None

    @classmethod
    def of(
        cls,
        record: Record,
        label: str,
        job: Job,
        planned: tuple[Problem, Plan],
        settings: Settings,
        blocks: int | None,
    ) -> Point:
        problem, plan = planned
        work = problem.search_work(settings.exhaustive) + plan.master_work(problem)
        work *= 30 if "equilibrium" in record else 1
        spreads = blocks > 1 if blocks else plan.spreads(problem, settings)
        return cls(record, label, job, settings, blocks, work, plan.memory(problem), spreads)

    @property
    def id(self) -> str:
        return self.record["id"]

    def shares_a_file_with(self, stored: Record) -> bool:
        ignored = ("sha256", "source") if self.adopts else ()
        own, other = (
            {name: value for name, value in record.get("origin", {}).items() if name not in ignored}
            for record in (self.record, stored)
        )
        return own == other


#: A point for a worker, with its stored arrays if it is finished.
Errand = tuple[Point, Any, Checkpoint]


class Outcome(NamedTuple):
    """A point that failed, or was only measured, has neither files nor a folder."""

    record: Record
    files: Files | None = None
    #: Where the files are, once they are written.
    staged: Path | None = None
    #: Why a finished point that may be stale could not be checked.
    unchecked: str | None = None

    def staged_in(self, staging: Path) -> Outcome:
        return (
            self if self.files is None else Outcome(self.record, staged=stage(staging, self.files))
        )


def _stamped(point: Point, **fields: object) -> Record:
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return {**point.record, **fields, "environment": environment(), "finished": finished}


def failure(point: Point, error: BaseException) -> Outcome:
    message = str(error) if isinstance(error, BellmanError) else f"{type(error).__name__}: {error}"
    if record := point.finished:  # the solve stands
        lost = {name: {"error": message} for name in point.job.wanting(record)}
        unchecked = (
            f"it could not be checked: {message}" if point.job.may_be_stale(record) else None
        )
        own = {"statistics": record.get("statistics", {}) | lost} if lost else {}
        return Outcome(record | own, unchecked=unchecked)
    return Outcome(_stamped(point, status="failed", error=message))


def holds_a_wrong_answer(point: Point, reader: Reader, record: Record) -> bool:
    """Check again a stored point that version 0.1 may have got wrong."""
    if record.get(AUDITED) or not (problem := point.job.planned()[0]).was_misread:
        return False
    result = stored_result(problem, record, partial(reader.array, record))
    return bool(
        distribution_faults(problem, result, record["moments"]) or bound_faults(problem, result)
    )


def solve_point(point: Point, run: Run) -> Outcome:
    """Solve a point. The files are made lazily; a fault of the point's own is its outcome."""
    try:
        fields, arrays = point.job.find(run)
    except ClusterError:
        raise
    except Exception as error:
        return failure(point, error)
    record = _stamped(point, **fields, **{AUDITED: True})
    return Outcome(record, point_files(record, arrays))


def finish_point(point: Point, stored: dict[str, np.ndarray] | None, run: Run) -> Outcome:
    """Solve a point; or, given a finished one's `stored` arrays, check it and add statistics."""
    if (record := point.finished) is None or stored is None:
        return solve_point(point, run)
    load = {name: np.require(array, None, "W") for name, array in stored.items()}.__getitem__
    try:
        stale = point.job.may_be_stale(record) and point.job.faults(record, load, run.aside())
    except ClusterError:
        raise
    except BellmanError as error:  # it may be only a file that is not there
        lost = f"its functions could not be run to check it, so it was kept as it was: {error}"
        return Outcome(record, unchecked=lost)
    if not stale:
        return Outcome(point.job.measure(record, load, run))
    run.warnings.append(_STALE)
    if (again := solve_point(replace(point, finished=None), run)).files is not None:
        return again
    lost = "it fails its check and could not be solved again, so it was kept as it was"
    return Outcome(record, unchecked=f"{lost}: {again.record['error']}")


def solve_on_worker(errands: list[Errand], staging: Path) -> list[Outcome]:
    """Solve, compress and hash here; and write here too, if the archive's disk is in reach.

    If that takes long, leave the later points, so that finished ones are not held back.
    """
    outcomes, deadline = [], time.monotonic() + _TASK_SECONDS
    for point, stored, checkpoint in errands:
        own = finish_point(point, stored, Run(point.settings, threads=1, checkpoint=checkpoint))
        if own.files is None or can_stage(staging):
            outcomes.append(own.staged_in(staging))
        else:  # Dask sends arrays without copying them, unlike bytes
            files = [(name, np.frombuffer(data, np.uint8)) for name, data in own.files]
            outcomes.append(Outcome(own.record, files))
        if time.monotonic() > deadline:
            break
    return outcomes
