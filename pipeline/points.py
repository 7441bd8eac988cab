"""One point of a sweep: solve it, and turn the result into the files that the archive keeps."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pipeline import methods
from pipeline.block_executor import OnWorkers
from pipeline.checkpoints import Checkpoint
from pipeline.results import result_arrays
from pipeline.run import InProcess, Round, Run, Settings
from storage.format import Array, Record
from storage.provenance import environment
from storage.writer import Files, can_stage, point_files, stage
from tasks.arrays import Floats
from tasks.ergodic import Stationary, moments, stationary
from tasks.errors import BellmanError, ClusterError, SolverError
from tasks.grid_problem import GridProblem
from tasks.problem import Problem

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool

# A search of this many reward evaluations takes seconds, and is worth spreading.
_WORTH_SPREADING = 2e9
_TOO_BIG_TO_SEND = 2e7  # entries of a table of pairs
_MOST_CLASSES_LISTED = 20
_PILE = 1e-3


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
    #: The ends of the grid at which ergodic mass means that the grid is too short.
    open_ends: tuple[str, ...]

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


def pile_warnings(found: Stationary, k: Floats, open_ends: tuple[str, ...]) -> list[str]:
    mass, warnings = found.mass.reshape(-1, len(k)), []
    for end in open_ends if len(k) > 2 else ():
        at, fix = (0, "lower") if end == "k_min" else (-1, "raise")
        if (share := min(mass[:, at].sum(), 1.0)) > _PILE:
            warnings.append(
                f"{share:.1%} of the ergodic mass is piled up at {end} = {k[at]:g}, the end of "
                f"the grid; {fix} {end}, or refine the solution"
            )
    return warnings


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
        try:
            result.ergodic = result.ergodic or stationary(
                problem.chain(result.policy, threads), threads
            )
        except SolverError as error:
            result.warnings.append(str(error))
    except ClusterError:
        raise
    except Exception as error:
        return failure(point, error)
    table = np.empty((0, 4))
    if result.ergodic:
        table = moments(result.ergodic, problem.k)
        result.warnings += pile_warnings(result.ergodic, problem.k, point.open_ends)
    ergodic_gap = result.fit.ergodic_gap if result.fit else math.nan
    record = _stamped(
        point,
        status="converged" if result.converged else "not-converged",
        gap=result.gap,
        ergodic_gap=None if math.isnan(ergodic_gap) else ergodic_gap,
        seconds=result.seconds,
        rounds=len(result.history),
        certified_by=result.search,
        classes=len(table),
        moments=table[:_MOST_CLASSES_LISTED].tolist(),
        warnings=result.warnings,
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
