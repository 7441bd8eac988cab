"""`solve` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from typing import TYPE_CHECKING, Any

from bellmanlp._constrained import Constraint, read_sides
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.columns import read_statistics
from bellmanlp._experiments.expansion import Experiment, Variation, product
from bellmanlp._experiments.model_files import built
from bellmanlp._methods.base import Method, Options, thread_count
from bellmanlp._methods.catalogue import as_method
from bellmanlp._models.equilibrium import Subject, as_subject
from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution
from bellmanlp._results.tables import row_of
from pipeline.paths import as_path
from pipeline.solve.context import Logbook, Run
from pipeline.solve.executors import executor_for
from pipeline.sweep.context import Observer, Resources
from pipeline.sweep.point import Point
from pipeline.sweep.scheduler import run_sweep
from storage.format import Record
from tasks.errors import BellmanError, InputError, warn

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


def _built(source: Any, changes: dict[str, Any], name: str) -> Subject:
    try:
        return built(source, changes, name)
    except BellmanError:
        raise
    except Exception as error:
        raise InputError(
            f"model: {name} raised {type(error).__name__} ({error}); correct it"
        ) from None


def sweep(
    model: Subject | Callable[..., Subject],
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
    constraints: Sequence[Constraint] | None = None,
    initial: Any = None,
) -> Archive:
    """Solve every combination of `values` into the archive `out`, and open it.

    `values` maps a field of the model, a parameter of its reward, "shocks.ARGUMENT", "method",
    "method.OPTION" or a setting to a list, or to a range such as {"from": 0, "to": 1, "step": 0.1}.
    `model` may be a function that returns one: it gets the values that it takes, and the rest
    change that model. Points that the archive holds already are skipped. One that fails is
    recorded, with a warning, and the others finish. With a Dask `client`, points run on its
    workers; otherwise, one after another in this process.

    `statistics` maps the name of a column to a function of a solution, or to text such as
    "gini(k)". Finished points gain any that they lack, without being solved again.

    With `constraints` and `initial`, each point is solved as by `solve_constrained`. The keys
    "limit_0", "limit_1" and so on, or "limit" for a single one, then sweep the limits.
    """
    base, path = model if callable(model) else as_subject(model), as_path("out", out)
    sides, name = read_sides(constraints, initial), getattr(model, "__name__", "the function")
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
            own = sides and sides.at(variation.limits())
            experiment.add(variation, _built(base, variation.changes, name), None, columns, own)
    warn(experiment.warnings)
    pool, troubles = _pool(client), _Troubles()
    resources = Resources(
        None if pool is None else lambda most: nullcontext(pool), thread_count(threads)
    )
    run_sweep(experiment.points, path, resources, troubles)
    warn(troubles.messages)
    return Archive(path)
