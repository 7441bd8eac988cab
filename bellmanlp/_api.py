"""`solve` and `sweep`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bellmanlp import _checks as checks
from bellmanlp._experiments.case import Options, as_method, as_model, plan_for
from bellmanlp._experiments.expansion import expand, product
from bellmanlp._methods.exact import Method
from bellmanlp._models.base import Model
from bellmanlp._results.archive import Archive, as_path
from bellmanlp._results.solution import Solution
from pipeline.methods import plan as methods
from pipeline.sweep.point import Point, new_run
from pipeline.sweep.scheduler import Observer, Resources, run_sweep
from storage.format import Record
from tasks.errors import BellmanWarning
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, BellmanWarning, stacklevel=3)


def thread_count(threads: Any) -> int:
    return allowed_cpus() if threads is None else checks.whole("threads", threads, 1, 4096)


def _pool(client: Any) -> Pool | None:
    if client is None:
        return None
    from pipeline.cluster.pool import Pool

    return Pool(client)


def solve(
    model: Model, method: Method | str = "auto", *, tol: float = 1e-9,
    max_rounds: int | None = None, search: str = "auto", threads: int | None = None,
    client: Any = None, blocks: int | None = None,
) -> Solution:  # fmt: skip
    """Solve a model in this process, and bound the exact value in every state.

    tol: an exact method is `converged` if the relative gap between its bounds is at most this.
    max_rounds: stop after this many rounds in all, with a warning and valid bounds.
    search: "exhaustive" tries every action, even where the model's structure makes that needless.
    threads: for the kernels; by default, the CPUs that this process may use.
    client: a Dask client, whose workers then search the states in `blocks` blocks.
    """
    options = Options(tol=tol, max_rounds=max_rounds, search=search, blocks=blocks)
    problem, chosen = as_model(model)._problem(), as_method(method)
    plan = plan_for(problem, chosen)
    warn(model._preflight(states=False))
    run = new_run(problem, options.settings, thread_count(threads), _pool(client), options.blocks)
    result = methods.solve(problem, plan, run)
    warn(result.warnings)
    return Solution(model, chosen, result)


class _Troubles(Observer):
    def __init__(self) -> None:
        self.messages: list[str] = []

    def on_point(self, point: Point, record: Record) -> None:
        if record["status"] != "converged":
            cause = record.get("error") or record["warnings"][0]
            self.messages.append(f"point {point.label}: {record['status']}: {cause}")


def sweep(
    model: Model, values: Mapping[str, Any], *, out: str | PathLike[str],
    method: Method | str = "auto", client: Any = None, tol: float = 1e-9,
    max_rounds: int | None = None, search: str = "auto", threads: int | None = None,
    blocks: int | None = None,
) -> Archive:  # fmt: skip
    """Solve every combination of `values` into the archive `out`, and open it.

    `values` maps a field of the model, a parameter of its reward, "method", "method.OPTION" or
    a setting to a list. Points that the archive holds already are skipped. One that fails is
    recorded, with a warning, and the others finish. With a Dask `client`, points run on its
    workers; otherwise, one after another in this process.
    """
    base, path = as_model(model), as_path("out", out)
    settings = {
        "method": method,
        "tol": tol,
        "max_rounds": max_rounds,
        "search": search,
        "blocks": blocks,
    }
    points, notes = expand(
        lambda changes: (base.replace(**changes), None), settings, product(values)
    )
    warn(notes)
    pool, troubles = _pool(client), _Troubles()
    resources = Resources(
        None if pool is None else lambda most: nullcontext(pool), thread_count(threads)
    )
    run_sweep(points, Path(path), resources, troubles)
    warn(troubles.messages)
    return Archive(path)
