"""One point of a sweep: solve it, and turn the result into the files that the archive keeps."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.methods.plan import Plan
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings
from pipeline.solve.long_run import main_class, pile_warnings
from pipeline.solve.result import Result
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.stored_arrays import result_arrays, stored_result
from storage.format import Array, Record
from storage.provenance import environment
from storage.reader import Reader
from storage.writer import Files, can_stage, point_files, stage
from tasks.chains.ergodic import class_shares, moments, stationary
from tasks.errors import BellmanError, ClusterError, SolverError
from tasks.problem import Problem

#: Stored with each point. Those without it were written by version 0.1, which checked less.
AUDITED = "audited"
# There can be as many classes as states, and a record should stay small.
_MOST_CLASSES_LISTED = 20


@dataclass(kw_only=True)
class Point:
    #: The description that the archive keeps, with its "id", and the arrays that it refers to.
    record: Record
    arrays: dict[str, Array]
    label: str
    problem: Problem
    plan: Plan
    settings: Settings
    blocks: int | None
    #: Whether the lower end of the grid is a limit of the model.
    floor: bool

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def work(self) -> float:
        """A rough time, for ordering points."""
        search = self.problem.search_work(self.settings.exhaustive)
        return search + self.plan.master_work(self.problem)

    @property
    def spreads(self) -> bool:
        """Whether the master stays in the coordinator, and blocks of states go to workers."""
        if self.blocks is not None:
            return self.blocks > 1
        return self.problem.worth_spreading(self.settings.scans(self.problem))


class Outcome(NamedTuple):
    """A point that failed has neither files nor a folder."""

    record: Record
    files: Files | None = None
    #: Where the files are, once they are written.
    staged: Path | None = None

    def staged_in(self, staging: Path) -> Outcome:
        return (
            self if self.files is None else Outcome(self.record, staged=stage(staging, self.files))
        )


def _stamped(point: Point, **fields: object) -> Record:
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return {**point.record, **fields, "environment": environment(), "finished": finished}


def failure(point: Point, error: BaseException) -> Outcome:
    message = str(error) if isinstance(error, BellmanError) else f"{type(error).__name__}: {error}"
    return Outcome(_stamped(point, status="failed", error=message))


def _long_run(point: Point, problem: Problem, result: Result, threads: int) -> Record:
    """Give the result its ergodic distributions, and return what the record says of them."""
    nothing = {"classes": 0, "moments": []}
    if problem.periods:
        return nothing
    chain = problem.markov_chain(result.policy, threads)
    try:
        found = result.ergodic or stationary(chain, threads)
        table, shares = moments(found, problem.k), class_shares(chain, found.labels)
    except SolverError as error:
        result.warnings.append(str(error))
        return nothing
    result.ergodic, result.shares = found, shares
    result.warnings += pile_warnings(problem, found, shares, point.floor)
    return {
        "classes": len(table),
        "moments": table[:_MOST_CLASSES_LISTED].tolist(),
        "main_class": main_class(shares),
        "main_moments": table[main_class(shares)].tolist(),
    }


def holds_a_wrong_answer(point: Point, reader: Reader, record: Record) -> bool:
    """Check again a stored point that version 0.1 may have got wrong."""
    problem = copy.copy(point.problem)
    if record.get(AUDITED) or not problem.was_misread:
        return False
    result = stored_result(problem, record, partial(reader.array, record))
    return bool(
        distribution_faults(problem, result, record["moments"]) or bound_faults(problem, result)
    )


def solve_point(point: Point, run: Run) -> Outcome:
    """Solve a point. The files are made lazily; a fault of the point's own is its outcome."""
    problem = copy.copy(point.problem)  # what the solve caches on it must not outlive the point
    try:
        result = point.plan.solve(problem, run)
        long_run = _long_run(point, problem, result, run.threads)
    except ClusterError:
        raise
    except Exception as error:
        return failure(point, error)
    ergodic_gap = result.fit.ergodic_gap if result.fit else math.nan
    record = _stamped(
        point,
        status="converged" if result.converged else "not-converged",
        gap=result.gap,
        ergodic_gap=None if math.isnan(ergodic_gap) else ergodic_gap,
        seconds=result.seconds,
        rounds=len(result.history),
        certified_by=result.search,
        warnings=result.warnings,
        **long_run,
        **{AUDITED: True},
    )
    return Outcome(record, point_files(record, {**result_arrays(problem, result), **point.arrays}))


def solve_on_worker(point: Point, checkpoint: Checkpoint, staging: Path) -> Outcome:
    """Solve, compress and hash here; and write here too, if the archive's disk is in reach."""
    outcome = solve_point(point, Run(point.settings, threads=1, checkpoint=checkpoint))
    if outcome.files is None or can_stage(staging):
        return outcome.staged_in(staging)
    # Dask sends arrays without copying them, unlike bytes.
    return Outcome(
        outcome.record, [(n, np.frombuffer(data, np.uint8)) for n, data in outcome.files]
    )
