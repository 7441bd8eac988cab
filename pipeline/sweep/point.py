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

from pipeline.methods.solver import Solver
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings
from storage.format import AUDITED, CHECKS, Array, Record, record_digest, without_details
from storage.provenance import environment
from storage.reader import Reader
from storage.writer import Files, can_stage, point_files, stage
from tasks.criteria.base import Problem
from tasks.errors import BellmanError, ClusterError

#: Marks a point whose spline was asked to stream, whatever the memory.
MADE_TO_STREAM = "made_to_stream"

# These fields often come from powers and exponentials, which processors round differently.
_COMPUTED = "k_min", "k_max", "z", "transition"

SOLVED_AGAIN = (
    "the stored answer failed its check, so it was solved again: a package, class or file that its "
    "functions use has changed, or an earlier release got it wrong"
)

_TASK_SECONDS = 0.5

#: Reads a stored array by name.
Load = Callable[[str], np.ndarray]


class PointResult(NamedTuple):
    #: The fields to add to the point's record, and every array that the record refers to.
    record: Record
    arrays: dict[str, Array]


class Job(Protocol):
    """The computation that a point asks for. It can be sent to a worker."""

    def was_misread(self, record: Record, load: Load) -> bool:
        """Whether a point that has never been checked holds a wrong answer."""

    def find(self, run: Run) -> PointResult: ...

    def may_be_stale(self, record: Record) -> bool:
        """Whether a finished point's functions rest on something that its id does not cover."""

    def is_suspect(self, record: Record) -> bool:
        """Whether an earlier release may have got a finished point wrong."""

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        """Check a finished point against what its functions compute now."""

    @property
    def definitions(self) -> dict[str, Record]:
        """Its statistics, by name."""

    def wanting(self, record: Record) -> list[str]:
        """Return the statistics that a finished point has yet to get."""

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        """Return the record with the missing statistics added."""


def _rounded(value: Any) -> Any:
    return [_rounded(entry) for entry in value] if isinstance(value, list) else f"{value:.12g}"


def question_of(record: Record) -> str:
    """Return a hash of what a point asks, without the last digits that vary by processor."""
    model = {n: _rounded(v) if n in _COMPUTED else v for n, v in record.get("model", {}).items()}
    parts = [record.get(name) for name in ("equilibrium", "method", "settings")]
    parts += [record["constraints"]] if "constraints" in record else []
    return record.get("question") or record_digest(without_details([model, *parts]))


@dataclass
class Point:
    """One job of a sweep, with its description and the estimates that place it on a worker."""

    #: The description that the archive keeps, with its "id".
    record: Record
    label: str
    job: Job
    settings: Settings
    blocks: int | None
    #: A rough time, for ordering points; and peak bytes.
    work: float = 0.0
    memory: int = 0
    #: Whether the master stays in the coordinator, and blocks of states go to workers.
    spreads: bool = False
    #: Whether a stored point with the same question is this one, though its file has changed.
    adopts: bool = False
    #: Its stored record, if it is solved already and wants only statistics or a check.
    finished: Record | None = None
    #: Its question as a machine with more or less memory would ask it, streaming or not.
    other_question: str | None = None

    def sized(self, problem: Problem, solver: Solver) -> Point:
        """Return this point with its work and memory, given the first problem that it solves."""
        search_work = problem.operator.cost.work(self.settings.exhaustive)
        work = len(problem.operators) * search_work + solver.master_work(problem)
        work *= 30 if "equilibrium" in self.record else 1
        spreads = self.blocks > 1 if self.blocks else solver.spreads(problem, self.settings)
        return replace(self, work=work, memory=solver.memory(problem), spreads=spreads)

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def _function_parts(self) -> list[str]:
        """The keys of the parts of its record that can hold functions."""
        subject = "equilibrium" if "equilibrium" in self.record else "model"
        return [name for name in (subject, "method", "constraints") if name in self.record]

    @property
    def description(self) -> str:
        """A hash of what is asked, with the details that the id leaves out."""
        return record_digest([self.record[name] for name in self._function_parts])

    def may_be_stale(self, stored: Record) -> bool:
        return self.job.may_be_stale(self.record) or self.job.may_be_stale(stored)

    def _new_details(self, stored: Record) -> Record:
        """Return the parts of its description that differ from a stored one only in details."""
        return {
            name: self.record[name]
            for name in self._function_parts
            if self.record[name] != stored[name]
            and without_details(self.record[name]) == without_details(stored[name])
        }

    def is_described_by(self, stored: Record) -> bool:
        """Whether a stored point with this id answers this very question, details included."""
        return not self._new_details(stored)

    def doubts(self, stored: Record) -> bool:
        """Whether a finished point must be checked before it is taken for this one's answer."""
        is_suspect = self.job.is_suspect(stored)
        return is_suspect or self.may_be_stale(stored) or bool(self._new_details(stored))

    def amendments(self, stored: Record) -> Record:
        """Return the fields that record a passed check, so that the point needs no other."""
        if self.job.is_suspect(stored):
            return self._new_details(stored) | {AUDITED: CHECKS}
        return {} if self.may_be_stale(stored) else self._new_details(stored)

    def shares_a_file_with(self, stored: Record) -> bool:
        """Whether a stored point has the same origin. If it `adopts`, the text may differ."""
        ignored = ("sha256", "source") if self.adopts else ()
        origin, stored_origin = (
            {name: value for name, value in record.get("origin", {}).items() if name not in ignored}
            for record in (self.record, stored)
        )
        return origin == stored_origin


#: A point for a worker, with its stored arrays if it is finished.
Errand = tuple[Point, Any, Checkpoint]


class Outcome(NamedTuple):
    """A point's record and files. One that failed, or was only measured, has no files or folder."""

    record: Record
    files: Files | None = None
    #: Where the files are, once they are written.
    staged: Path | None = None
    #: Why a finished point that may be stale could not be checked.
    unchecked: str | None = None

    def staged_in(self, staging: Path) -> Outcome:
        """Write any files under `staging`, and return the outcome that refers to them."""
        if self.files is None:
            return self
        return Outcome(self.record, staged=stage(staging, self.files))


def _stamped(point: Point, **fields: object) -> Record:
    """Return a point's record with `fields`, the environment and the time."""
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return {**point.record, **fields, "environment": environment(), "finished": finished}


def failure(point: Point, error: BaseException) -> Outcome:
    """Return the outcome of a point that raised an error. A finished point keeps its solution."""
    message = str(error) if isinstance(error, BellmanError) else f"{type(error).__name__}: {error}"
    if record := point.finished:  # the solve stands
        statistics, wanted = record.get("statistics", {}), point.job.wanting(record)
        errors = {
            name: {"error": message} for name in wanted if "value" not in statistics.get(name, ())
        }
        doubted = point.doubts(record) or len(errors) < len(wanted)
        unchecked = f"it could not be checked: {message}" if doubted else None
        changes = {"statistics": statistics | errors} if errors else {}
        return Outcome(record | changes, unchecked=unchecked)
    return Outcome(_stamped(point, status="failed", error=message))


def holds_a_wrong_answer(point: Point, reader: Reader, record: Record) -> bool:
    return not record.get(AUDITED) and point.job.was_misread(record, partial(reader.array, record))


def solve_point(point: Point, run: Run) -> Outcome:
    """Solve a point. Its files are made lazily, and any error but the cluster's is its outcome."""
    try:
        fields, arrays = point.job.find(run)
    except ClusterError:
        raise
    except Exception as error:
        return failure(point, error)
    record = _stamped(point, **fields, **{AUDITED: CHECKS})
    return Outcome(record, point_files(record, arrays))


def finish_point(point: Point, stored: dict[str, np.ndarray] | None, run: Run) -> Outcome:
    """Solve a point; or, given a finished one's `stored` arrays, check it and add statistics."""
    if (record := point.finished) is None:
        return solve_point(point, run)
    assert stored is not None
    load = {name: np.require(array, None, "W") for name, array in stored.items()}.__getitem__
    try:
        faults = point.doubts(record) and point.job.faults(record, load, run.aside())
    except ClusterError:
        raise
    except BellmanError as error:  # it may be only a file that is not there
        reason = f"its functions could not be run to check it, so it was kept as it was: {error}"
        return Outcome(record, unchecked=reason)
    if not faults:
        return Outcome(point.job.measure(record, load, run) | point.amendments(record))
    run.warnings.append(SOLVED_AGAIN)
    again = solve_point(replace(point, finished=None), run)
    if again.files is not None or not point.may_be_stale(record):  # the old one is wrong
        return again
    reason = "it fails its check and could not be solved again, so it was kept as it was"
    return Outcome(record, unchecked=f"{reason}: {again.record['error']}")


def solve_on_worker(errands: list[Errand], staging: Path) -> list[Outcome]:
    """Solve, compress and hash points on a worker, and write them if it can reach the archive.

    If that takes long, the later points are left, so that finished ones are not held back.
    """
    outcomes, deadline = [], time.monotonic() + _TASK_SECONDS
    for point, stored, checkpoint in errands:
        outcome = finish_point(point, stored, Run(point.settings, threads=1, checkpoint=checkpoint))
        if outcome.files is None or can_stage(staging):
            outcomes.append(outcome.staged_in(staging))
        else:  # Dask sends arrays without copying them, unlike bytes
            files = [(name, np.frombuffer(data, np.uint8)) for name, data in outcome.files]
            outcomes.append(Outcome(outcome.record, files))
        if time.monotonic() > deadline:
            break
    return outcomes
