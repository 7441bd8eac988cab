"""The entry points `solve`, for one model, and `sweep`, for many."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from typing import TYPE_CHECKING, Any

from bellmanlp import _checks as checks
from bellmanlp._constrained import Constraint, read_sides
from bellmanlp._display.progress_line import ProgressLine
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.columns import read_statistics
from bellmanlp._experiments.expansion import Experiment, Variation, product
from bellmanlp._experiments.model_files import built
from bellmanlp._experiments.sweep_observer import SweepObserver
from bellmanlp._methods.base import Method, Options, thread_count
from bellmanlp._methods.catalogue import as_method
from bellmanlp._models.equilibrium import Subject, as_subject
from bellmanlp._models.fields import DistributionLike
from bellmanlp._results.archive import Archive, superseded_points
from bellmanlp._results.solution import Solution
from bellmanlp._results.versions import mixed_versions
from pipeline.paths import as_path
from pipeline.solve.context import Run
from pipeline.solve.executors import executor_for
from pipeline.sweep.context import Resources
from pipeline.sweep.scheduler import run_sweep
from tasks.errors import BellmanError, InputError, warn

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


def _pool(client: Any) -> Pool | None:
    """Wrap a Dask client, if there is one. Dask is imported only then."""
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
    progress: bool = True,
) -> Solution:
    """Solve a model, with lower and upper bounds on the value of every state.

    Parameters
    ----------
    model : Model, Growth, Savings, GridModel, MDP or Equilibrium
        The problem. For an `Equilibrium`, the result is its model's solution at the answer.
    method : method or str, default "auto"
        "auto" is the fastest exact method. The others are `GridGeneration`, `ConstraintGeneration`,
        `FullLP`, `ValueIteration` and `Spline`. A name, such as "value-iteration", stands for that
        method with its default options.
    tol : float, default 1e-9
        An exact method is `converged` if it ran to its end, and the relative gap between its bounds
        is at most this.
    max_rounds : int, optional
        Stop after this many rounds in all, with a warning. The bounds are still valid.
    search : {"auto", "exhaustive"}, default "auto"
        "exhaustive" tries every action, even where the model's structure makes that needless.
    threads : int, optional
        The number of threads for the kernels. By default, one per CPU that this process may use.
    client : distributed.Client, optional
        A Dask client, whose workers then search the states. By default all runs in this process.
    blocks : int, optional
        The number of blocks into which the states are split for the workers.
    progress : bool, default True
        Whether to show a line of progress in a terminal or a notebook, after a few seconds.

    Returns
    -------
    Solution
        The value, its bounds and the policy, with methods for statistics and simulation.

    Raises
    ------
    InputError
        If an argument is invalid, a state has no feasible action, or the method does not suit the
        model or would not fit in memory.
    SolverError
        If the computation fails.
    ClusterError
        If the cluster loses its scheduler or its workers.

    Warns
    -----
    BellmanWarning
        If the answer deserves a second look, as when the solve stops before it converges.

    Examples
    --------
    >>> solution = bl.solve(bl.Growth(n_k=257))
    >>> solution.value.shape
    (2, 257)
    >>> bool(solution.converged)
    True
    """
    options = Options(tol=tol, max_rounds=max_rounds, search=search, blocks=blocks)
    case = Case(as_subject(model), as_method(method), options)
    case.prepared()
    warn(case.preflight(states=False))
    run = Run(options.settings, thread_count(threads), executor_for(_pool(client), options.blocks))
    with ProgressLine(checks.flag("progress", progress)) as line:
        run.on_round, run.on_progress = line.on_round, line.say
        solution = case.answer(run).solution
    warn(solution._result.warnings)
    return solution


def _built(source: Any, changes: dict[str, Any], name: str) -> Subject:
    """Build the model of one point, and report any exception as an `InputError`."""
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
    statistics: Mapping[str, str | Mapping[str, Any] | Callable[[Solution], Any]] | None = None,
    constraints: Sequence[Constraint] | None = None,
    initial: DistributionLike | None = None,
    progress: bool = True,
) -> Archive:
    """Solve a model for every combination of `values`, and store the results in an archive.

    Points that the archive holds already are skipped. A point that fails is recorded, with a
    warning, and the others finish.

    Parameters
    ----------
    model : model, Equilibrium or callable
        The base model, or a function that returns one. A function is passed the values that it
        takes by name, and the rest change the model that it returns.
    values : dict
        Maps each key to a list, or to a range such as ``{"from": 0, "to": 1, "step": 0.1}``. A key
        is a field of the model, a parameter of its functions, "shocks.ARGUMENT", "method",
        "method.OPTION", or a setting such as "tol".
    out : str or path
        The archive, which is created if it does not exist.
    method : method or str, default "auto"
        The method for each point, as in `solve`.
    client : distributed.Client, optional
        A Dask client, on whose workers the points run. By default they run one after another in
        this process.
    tol, max_rounds, search, threads, blocks
        The settings of each solve, with the meanings and defaults that they have in `solve`.
    statistics : dict, optional
        Maps the name of a column to a function of a solution, or to text such as "gini(k)".
        Finished points gain any columns that they lack, without being solved again.
    constraints : list of Constraint, optional
        With these, each point is solved as by `solve_constrained`. The keys "limit_0", "limit_1"
        and so on, or "limit" for a single constraint, then sweep the limits.
    initial : array_like or dict, optional
        The initial distribution, as in `solve_constrained`. It must come with `constraints`.
    progress : bool, default True
        Whether to show a line of progress in a terminal or a notebook, after a few seconds.

    Returns
    -------
    Archive
        The archive at `out`, opened for reading. The points of this sweep have your own functions,
        which can run. Any code that other points have stored cannot.

    Raises
    ------
    InputError
        If an argument, or the model of any point, is invalid.
    ArchiveError
        If the archive is damaged, in use, or cannot be written.
    ClusterError
        If the cluster loses its scheduler or its workers.

    Warns
    -----
    BellmanWarning
        If a point fails. Each kind of warning that a solve or its ergodic distribution would give
        is also issued once, with the points that drew it.

    Examples
    --------
    >>> archive = bl.sweep(bl.Growth(n_k=257), {"beta": [0.9, 0.95]}, out="growth.zarr")
    >>> archive.table()["beta"].tolist()
    [0.9, 0.95]
    >>> archive.select(beta=0.9).value.shape
    (2, 257)
    """
    base, path = model if callable(model) else as_subject(model), as_path("out", out)
    sides, name = read_sides(constraints, initial), getattr(model, "__name__", "the function")
    settings = {"tol": tol, "max_rounds": max_rounds, "search": search, "blocks": blocks}
    experiment, columns = Experiment(), read_statistics(statistics)
    for combination in product(values):
        variation = Variation(combination, {"method": method, **settings})
        with variation.labelling_errors():
            point_sides = sides and sides.at(variation.limits())
            subject = _built(base, variation.changes, name)
            experiment.add(variation, subject, None, columns, point_sides)
    warn(experiment.warnings)
    line = ProgressLine(checks.flag("progress", progress))
    pool, observer = _pool(client), SweepObserver(path, line)
    open_pool = None if pool is None else lambda most: nullcontext(pool)
    resources = Resources(open_pool, thread_count(threads), superseded=superseded_points)
    with line:
        run_sweep(experiment.points, path, resources, observer)
    archive = Archive(path)
    archive._callers_points = {point.id: point for point in experiment.points}
    warn(observer.warnings())
    warn(mixed_versions(archive._rows, archive._records, archive._reader.plans))
    return archive
