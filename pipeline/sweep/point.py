"""One point of a sweep: solve it, and turn the result into the files that the archive keeps."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline.methods import plan as methods
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import InProcess, Result, Round, Run, Settings
from pipeline.solve.executors import OnWorkers
from pipeline.solve.long_run import main_class, pile_warnings
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.stored_arrays import result_arrays, stored_result
from storage.format import Array, Record
from storage.provenance import environment
from storage.reader import Reader
from storage.writer import Files, can_stage, point_files, stage
from tasks.chains.ergodic import class_shares, moments, stationary
from tasks.errors import BellmanError, ClusterError, SolverError
from tasks.grid.problem import GridProblem
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

# A search of this many reward evaluations takes seconds, and is worth spreading.
_WORTH_SPREADING = 2e9
_TOO_BIG_TO_SEND = 2e7  # entries of a table of pairs
_MOST_CLASSES_LISTED = 20
#: Stored with each point. Those without it were written by version 0.1, which checked less.
AUDITED = "audited"


@dataclass
class Point:
    #: The description that the archive keeps, with its "id", and the arrays that it refers to.
    record: Record
    arrays: dict[str, Array]
    label: str
    problem: Problem
    plan: methods.Plan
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
        highs = getattr(self.plan, "master", "") == "highs"
        return (
            self.problem.search_work(self.settings.exhaustive)
            + highs * 1e2 * self.problem.n_states**2
        )

    @property
    def spreads(self) -> bool:
        """Whether the master stays in the coordinator, and blocks of states go to workers."""
        if self.blocks is not None:
            return self.blocks > 1
        work = self.problem.search_work(self.settings.exhaustive)
        if not isinstance(self.problem, GridProblem):
            return work > _TOO_BIG_TO_SEND
        return work > _WORTH_SPREADING and (self.settings.exhaustive or not self.problem.monotone)


class Outcome(NamedTuple):
    record: Record
    #: The folder in which they are staged already, if they are; None if the point failed.
    files: Files | Path | None


def new_run(
    problem: Problem, settings: Settings, threads: int, pool: Pool | None, blocks: int | None
) -> Run:
    run = Run(settings, threads, InProcess(threads))
    if pool:
        run.executor = OnWorkers(pool, problem, blocks, threads, run.check_stop)
    return run


def _stamped(point: Point, **fields: object) -> Record:
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return {**point.record, **fields, "environment": environment(), "finished": finished}


def failure(point: Point, error: BaseException) -> Outcome:
    message = str(error) if isinstance(error, BellmanError) else f"{type(error).__name__}: {error}"
    return Outcome(_stamped(point, status="failed", error=message), None)


def _long_run(point: Point, problem: Problem, result: Result, threads: int) -> Record:
    """Give the result its ergodic distributions, and return what the record says of them."""
    chain = problem.markov_chain(result.policy, threads)
    try:
        found = result.ergodic = result.ergodic or stationary(chain, threads)
    except SolverError as error:
        result.warnings.append(str(error))
        return {"classes": 0, "moments": []}
    table, shares = moments(found, problem.k), class_shares(chain, found.labels)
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


def solve_point(
    point: Point, checkpoint: Checkpoint, threads: int, pool: Pool | None = None,
    stop: threading.Event | None = None, on_round: Callable[[Round], None] | None = None,
) -> Outcome:  # fmt: skip
    """Solve a point. The files are made lazily; a fault of the point's own is its outcome."""
    problem = copy.copy(point.problem)  # what the solve caches on it must not outlive the point
    try:
        run = new_run(problem, point.settings, threads, pool, point.blocks)
        run.checkpoint, run.on_round, run.stop = checkpoint, on_round, stop or run.stop
        result = methods.solve(problem, point.plan, run)
        long_run = _long_run(point, problem, result, threads)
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
    record, files = solve_point(point, checkpoint, threads=1)
    if files is None or isinstance(files, Path):
        return Outcome(record, files)
    if can_stage(staging):
        return Outcome(record, stage(staging, files))
    # Dask sends arrays without copying them, unlike bytes.
    return Outcome(record, [(name, np.frombuffer(data, np.uint8)) for name, data in files])
