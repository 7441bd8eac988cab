"""`solve` and `sweep`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from os import PathLike
from typing import TYPE_CHECKING, Any

from bellmanlp._experiments.case import Case
from bellmanlp._experiments.columns import read_statistics
from bellmanlp._experiments.expansion import Experiment, Variation, product
from bellmanlp._methods.base import Method, Options, thread_count
from bellmanlp._methods.catalogue import as_method
from bellmanlp._models.equilibrium import Subject, as_subject
from bellmanlp._results.archive import Archive, as_path
from bellmanlp._results.solution import Solution
from bellmanlp._results.tables import row_of
from pipeline.solve.context import Logbook, Run
from pipeline.solve.executors import executor_for
from pipeline.sweep.point import Point
from pipeline.sweep.scheduler import Observer, Resources, run_sweep
from storage.format import Record
from tasks.errors import warn

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


def _pool(client: Any) -> Pool | None:
    if client is None:
        return None
    from pipeline.cluster.pool import Pool

    return Pool(client)


def solve(
    model: Subject,
    method: Method | str = "auto",
    *,
    tol: float = 1e-9,
    max_rounds: int | None = None,
    search: str = "auto",
    threads: int | None = None,
    client: Any = None,
    blocks: int | None = None,
) -> Solution:
    """Solve a model or an `Equilibrium` in this process, with bounds in every state.

    tol: an exact method is `converged` if the relative gap between its bounds is at most this.
    max_rounds: stop after this many rounds in all, with a warning and valid bounds.
    search: "exhaustive" tries every action, even where the model's structure makes that needless.
    threads: for the kernels; by default, the CPUs that this process may use.
    client: a Dask client, whose workers then search the states in `blocks` blocks.
    """
    options = Options(tol=tol, max_rounds=max_rounds, search=search, blocks=blocks)
    case = Case(as_subject(model), as_method(method), options)
    case.planned()
    warn(case.preflight(states=False))
    run = Run(options.settings, thread_count(threads), executor_for(_pool(client), options.blocks))
    solution = case.answer(run).solution
    warn(solution._result.warnings)
    return solution


class _Troubles(Observer):
    def __init__(self) -> None:
        self.messages: list[str] = []
        self._log = Logbook()

    def on_progress(self, point: Point, message: str) -> None:
        self._log(f"{point.label}: {message}")

    def on_point(self, point: Point, record: Record) -> None:
        if record["status"] != "converged":
            cause = record.get("error") or record["warnings"][0]
            self.messages.append(f"point {point.label}: {record['status']}: {cause}")
        elif error := row_of(record)["error"]:
            self.messages.append(f"point {point.label}: {error}")


def sweep(
    model: Subject,
    values: Mapping[str, Any],
    *,
    out: str | PathLike[str],
    method: Method | str = "auto",
    client: Any = None,
    tol: float = 1e-9,
    max_rounds: int | None = None,
    search: str = "auto",
    threads: int | None = None,
    blocks: int | None = None,
    statistics: Mapping[str, Any] | None = None,
) -> Archive:
    """Solve every combination of `values` into the archive `out`, and open it.

    `values` maps a field of the model, a parameter of its reward, "method", "method.OPTION" or
    a setting to a list. Points that the archive holds already are skipped. One that fails is
    recorded, with a warning, and the others finish. With a Dask `client`, points run on its
    workers; otherwise, one after another in this process.

    `statistics` maps the name of a column to a function of a solution, or to text such as
    "gini(k)". Finished points gain any that they lack, without being solved again.
    """
    base, path = as_subject(model), as_path("out", out)
    settings = {
        "method": method,
        "tol": tol,
        "max_rounds": max_rounds,
        "search": search,
        "blocks": blocks,
    }
    experiment, columns = Experiment(), read_statistics(statistics)
    for combination in product(values):
        with (variation := Variation(combination, settings)).blamed():
            experiment.add(variation, base.replace(**variation.changes), None, columns)
    warn(experiment.warnings)
    pool, troubles = _pool(client), _Troubles()
    resources = Resources(
        None if pool is None else lambda most: nullcontext(pool), thread_count(threads)
    )
    run_sweep(experiment.points, path, resources, troubles)
    warn(troubles.messages)
    return Archive(path)
