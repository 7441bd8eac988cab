"""Plots of solutions and sweeps. Each draws on a matplotlib axis, and returns it.

A solution with one state is drawn as lines, by period or shock; one with more, as a map over the
two finest. `x` names the axis to draw lines along, and `y` with it makes a map. `at` fixes other
axes by level, as in {"z": 1.0}. A fine grid is thinned or binned first, so a plot's size
does not grow with the model's. Dead ends are left blank.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._display.views import View
from bellmanlp._policies.solution import EvaluatedPolicy
from bellmanlp._results import tables
from bellmanlp._results.archive import Archive
from bellmanlp._results.by_period import HorizonSolution
from bellmanlp._results.population import PopulationSolution
from bellmanlp._results.solution import Solution
from bellmanlp._results.statistics import is_pooled
from bellmanlp._results.streamed import StreamedSolution
from bellmanlp._results.streamed_by_period import StreamedHorizonSolution
from tasks.arrays import Floats, spaced
from tasks.chains.ergodic import Stationary
from tasks.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

# The most points, bins, recurrent classes and labelled lines that one panel can show clearly.
_POINTS, _BINS, _CLASSES, _LINES = 1000, 120, 5, 8
_TITLES = {
    "mean": "ergodic mean",
    "second": "ergodic standard deviation",
    "third": "cube root of the third moment",
    "fourth": "fourth root of the fourth moment",
}


def _gridded_axis(ax: Axes | None) -> Axes:
    """Return the given axis, or that of a new pyplot figure, with grid lines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def _escaped(text: object) -> str:
    """Return a user's text, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def _view(solution: Solution, x: Any, y: Any, at: Any) -> View:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: got {checks.shown(solution)}; pass what solve returns")
    return View(solution._axes, x, y, at, thin=isinstance(solution, StreamedSolution))


def _labelled_axis(view: View, ax: Axes | None, title: str) -> Axes:
    """Return an axis with the view's label and title, and whole ticks for whole levels."""
    (ax := _gridded_axis(ax)).set_xlabel(view.x)
    if title:
        ax.set_title(title, fontsize="small")
    for side, axis in (("x", view.x), ("y", view.y)):
        if axis and view.axes.sizes[axis] < _POINTS and not (view.levels(axis) % 1).any():
            ax.locator_params(axis=side, integer=True, min_n_ticks=1)  # type: ignore[arg-type]
    return ax


def _edges(levels: Floats, starts: np.ndarray) -> Floats:
    """Return the edges of the bins that begin at the indices `starts` of a grid."""
    ends = np.diff(levels)[[0, -1]] / 2 if len(levels) > 1 else (0.5, 0.5)
    middles = (levels[1:] + levels[:-1])[starts[1:] - 1] / 2
    return np.concatenate([[levels[0] - ends[0]], middles, [levels[-1] + ends[1]]])


def _map(view: View, ax: Axes, table: Any, label: str, pool: Any = None, **style: Any) -> Axes:
    """Draw a table, with rows by `view.y` and columns by `view.x`, as a heat map.

    A fine grid is binned. The ufunc `pool` combines a bin's entries; without it, the first is used.
    """
    assert view.y
    edges = []
    for along, axis in enumerate((view.y, view.x)):
        order = np.argsort(levels := view.levels(axis), kind="stable")
        starts = np.arange(0, len(levels), math.ceil(len(levels) / _BINS))
        if pool:
            table = pool.reduceat(table.take(order, along), starts, along)
        else:
            table = table.take(order[starts], along)
        edges.append(_edges(levels[order], starts))
    ax.grid(False)
    ax.figure.colorbar(ax.pcolormesh(*edges[::-1], table, **style), ax=ax, label=label)
    ax.set_ylabel(view.y)
    return ax


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _marker(count: int) -> str | None:
    return "." if count <= 60 else None


def plot_value(
    solution: Solution,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Axes:
    """Draw the value function.

    Each line has the band between its lower and upper bounds shaded. Under the average criterion
    it is the relative value, which has none.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
    x, y : str, optional
        Names of axes of the state space. `x` alone draws lines along that axis, and `y` with it
        draws a heat map. By default, one endogenous state gives lines, by period or shock, and
        several give a map over the two with the most points.
    at : mapping of str to float, optional
        Levels at which to fix other axes, as in ``{"z": 1.0}``. The nearest point is taken.
        Any axis that remains is taken at its middle point.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not a `Solution`, or if `x`, `y` and `at` name an unknown axis, name one
        twice, or leave none to draw.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> figure = Figure()
    >>> ax = bl.plot_value(bl.solve(bl.Growth(n_k=257)), figure.subplots())
    >>> ax.get_xlabel(), len(ax.lines)  # a line for each shock
    ('k', 2)
    >>> figure.savefig("value.png")
    """
    view = _view(solution, x, y, at)
    ax, levels = _labelled_axis(view, ax, view.title()), view.levels(view.x)
    arrays = solution.value, solution.lower, solution.upper
    value, lower, upper = (view.table(solution._shown(array)) for array in arrays)
    is_relative = hasattr(solution, "gain")
    if view.y:
        return _map(view, ax, value, "relative value" if is_relative else "value")
    shown = spaced(len(levels), _POINTS)
    for j, label in view.lines():
        (line,) = ax.plot(levels[shown], value[j, shown], label=label, marker=_marker(len(shown)))
        band = lower[j, shown], upper[j, shown]
        if not is_relative:
            ax.fill_between(levels[shown], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel("relative value" if is_relative else "value, and its bounds")
    return _legend(ax)


def plot_gap(
    solution: Solution,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Axes:
    """Draw the relative gap between the bounds on the value, on a log scale.

    The gap at a state is ``(upper - lower) / max(|lower|, |upper|)``.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
    x, y : str, optional
        Names of axes of the state space. `x` alone draws lines along that axis, and `y` with it
        draws a heat map. By default, one endogenous state gives lines, by period or shock, and
        several give a map over the two with the most points.
    at : mapping of str to float, optional
        Levels at which to fix other axes, as in ``{"z": 1.0}``. The nearest point is taken.
        The largest gap is shown over any axis that remains.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not a `Solution`, or if `x`, `y` and `at` name an unknown axis, name one
        twice, or leave none to draw.
    """
    view = _view(solution, x, y, at)
    lower, upper = (view.of(solution._shown(bound)) for bound in (solution.lower, solution.upper))
    ax, levels = _labelled_axis(view, ax, view.title(middles=False)), view.levels(view.x)
    gap = view.table((upper - lower) / (np.maximum(-lower, upper) + 1e-300), np.fmax.reduce) + 1e-17
    name, shown = "relative gap between the bounds", spaced(len(levels), _POINTS)
    if view.y:
        most = np.nanmax(gap, initial=1e-17)
        least = np.nanmin(gap, initial=most / 30)
        return _map(view, ax, gap, name, np.fmax, norm="log", vmin=least, vmax=most)
    for j, label in view.lines():
        worst = np.fmax.reduceat(gap[j], shown)
        ax.semilogy(levels[shown], worst, label=label, marker=_marker(len(shown)))
    low, high = ax.get_ylim()
    ax.set(ylabel=name, ylim=(min(low, high / 30), 2 * high))
    return _legend(ax)


def choices_to_draw(solution: Solution) -> dict[str, Callable[[], np.ndarray]]:
    """Return, by name, a function that computes each choice that needs no stored code.

    If there is no such choice, the action's number takes its place. The probabilities of any
    options with taste shocks follow.
    """
    variables = solution._variables()
    variables.pop("static_choice", None)
    probabilities = {name: array.copy for name, array in solution._probability_arrays().items()}
    return (variables or {"action": lambda: solution.policy}) | probabilities


def plot_policy(
    solution: Solution,
    ax: Axes | None = None,
    *,
    choice: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Axes:
    """Draw the policy function of one choice.

    A choice of next period's state, such as `k_next`, is drawn as its change from this period's.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
    choice : str, optional
        The name of the choice, by default the first. A model with no named choices has
        ``"action"``, the action's number. With taste shocks on a choice NAME, that draws its
        likeliest option, and ``"probability_NAME_1"`` the probability of its second.
    x, y : str, optional
        Names of axes of the state space. `x` alone draws lines along that axis, and `y` with it
        draws a heat map. By default, one endogenous state gives lines, by period or shock, and
        several give a map over the two with the most points.
    at : mapping of str to float, optional
        Levels at which to fix other axes, as in ``{"z": 1.0}``. The nearest point is taken.
        Any axis that remains is taken at its middle point.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not a `Solution`, or if `x`, `y` and `at` name an unknown axis, name one
        twice, or leave none to draw. Also if the model has no such `choice`.
    """
    view, choices = _view(solution, x, y, at), choices_to_draw(solution)
    name = next(iter(choices)) if choice is None else checks.choice("choice", choice, choices)
    ax, levels = _labelled_axis(view, ax, view.title()), view.levels(view.x)
    table, state = view.table(solution._shown(choices[name]())), name.removesuffix("_next")
    if is_change := state != name and state in solution.dims:
        shape = [-1 if axis == state else 1 for axis in solution.dims]
        current = np.broadcast_to(view.levels(state).reshape(shape), view.axes.shape)
        table, name = table - view.table(current), f"policy: next {state} minus {state}"
    if view.y:
        limit = np.nanmax(np.abs(table), initial=0) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if is_change else {}
        return _map(view, ax, table, name, **style)
    shown, numbered = spaced(len(levels), _POINTS), not view.axes.levels.keys() - {"t"}
    for j, label in view.lines():
        marks = {"marker": ".", "linestyle": ""} if numbered else {"marker": _marker(len(shown))}
        ax.plot(levels[shown], table[j, shown], label=label, **marks)
    if is_change:
        ax.axhline(0, color="grey", linewidth=0.8)
    ax.locator_params(axis="y", integer=table.dtype.kind == "i")
    ax.set_ylabel(name)
    return _legend(ax)


def _class_masses(stationary: Stationary, shares: Floats) -> Iterator[tuple[str | None, Floats]]:
    """Yield a label and a flat distribution for the recurrent classes of largest share."""
    count = int(stationary.labels.max()) + 1
    for n in np.argsort(-shares.round(9), kind="stable")[:_CLASSES]:
        label = f"class {n + 1} of {count}, from {shares[n]:.1%} of states" if count > 1 else None
        yield label, stationary.mass * (stationary.labels == n)


def plot_ergodic(
    solution: Solution,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float] | None = None,
    initial: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Axes:
    """Draw the ergodic distribution, or under a horizon the distribution in each period.

    If the policy has several recurrent classes, a histogram shows the five that most states lead
    to, and a heat map shows the first of them. For a streamed solution, the distribution is the
    share of simulated periods.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
    x, y : str, optional
        Names of axes of the state space. `x` alone draws a histogram along that axis, and `y`
        with it draws a heat map. By default, one endogenous state gives a histogram, and several
        give a map over the two with the most points. Under a horizon, the default is a map over
        the period and one state.
    at : mapping of str to float, optional
        Levels at which to fix other axes, as in ``{"z": 1.0}``. The nearest point is taken.
        The distribution is summed over any axis that remains.
    initial : array_like or mapping, optional
        The distribution in the first period, as for `Solution.distribution`. It is used only
        under a horizon, and with `survival`, where the steady population is drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not a `Solution`, or if `x`, `y` and `at` name an unknown axis, name one
        twice, or leave none to draw. Also if `initial` does not fit the model.
    """
    from matplotlib.colors import PowerNorm

    view = _view(solution, x, y, at)
    masses: Iterable[tuple[str | None, Floats]]
    if solution._has_horizon and y is None and "t" not in (view.x, *view.fixed):
        view = _view(solution, "t", view.x, at)
    if isinstance(solution, StreamedHorizonSolution):
        shares = view.shares(solution._paths(initial))
        by_period = shares.sum(axis=tuple(range(1, shares.ndim)), keepdims=True)
        name, masses = "share of simulated paths", [(None, shares / np.maximum(by_period, 1e-300))]
    elif isinstance(solution, HorizonSolution):
        name, masses = "probability", [(None, solution.distribution(initial))]
    elif isinstance(solution, PopulationSolution):
        name, masses = "share of the population", [(None, solution.distribution(initial))]
    elif isinstance(solution, StreamedSolution):
        solution.mean()  # it warns if the paths have not settled
        name, masses = "share of simulated periods", [(None, view.shares(solution._paths()))]
    else:
        name, masses = "ergodic probability", _class_masses(*solution._long_run)
    ax, levels = _labelled_axis(view, ax, view.title(middles=False)), view.levels(view.x)
    starts = np.arange(0, len(levels), width := math.ceil(len(levels) / _BINS))
    for label, mass in masses:
        table = view.table(mass.reshape(view.axes.shape), np.sum)
        if view.y:
            # Mass at a constraint would wash out all the rest on a linear scale.
            style = {"cmap": "Blues", "norm": PowerNorm(0.5, vmin=0)}
            return _map(view, ax, table, label or name, np.add, **style)
        heights = np.add.reduceat(table.sum(axis=0), starts)
        bars = ax.stairs(heights, _edges(levels, starts), fill=True, alpha=0.6, label=label)
        bars.set(edgecolor=bars.get_facecolor(), linewidth=0.8)  # a narrow bar must still show
    ax.set_ylabel(name + (f" per {width} points" if width > 1 and not view.points else ""))
    return _legend(ax)


def plot_lorenz(
    solution: Solution,
    of: str | Callable[..., float] | ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    initial: ArrayLike | Mapping[str, ArrayLike] | None = None,
    pool: bool | ArrayLike = False,
) -> Axes:
    """Draw the Lorenz curve of a variable in the long run, with its Gini coefficient.

    Under a horizon, a curve is drawn for each of up to five periods in which the mean is positive.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    of : str, callable or array_like, optional
        The variable, as for `Solution.mean`: a name, a function of the model's variables, or an
        array shaped like `solution.value`. By default it is the last state.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
        It may also be passed second, in place of `of`, as to the other plots.
    initial : array_like or mapping, optional
        The initial distribution, as for `Solution.mean`.
    pool : bool or array_like, default False
        Whether to draw one curve for all periods of a horizon, as for `Solution.mean`.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not a `Solution`, if `of` or `initial` does not fit the model, or if the
        variable's mean is never positive.
    """
    if hasattr(of, "plot") and ax is None:  # the other plots take the axis second
        of, ax = None, cast("Axes", of)
    last = list(_view(solution, None, None, None).axes.sizes)[-1]
    samples = list(solution._grouped(of, initial, pool))
    periods = [t for t, sample in enumerate(samples) if sample.has_total] or range(len(samples))
    curves = {periods[n]: samples[periods[n]].lorenz() for n in spaced(len(periods), _CLASSES)}
    ax = _gridded_axis(ax)
    for t, (population, share) in curves.items():
        shown = np.searchsorted(population, np.linspace(0, 1, _POINTS)[:-1])
        shown = np.append(shown, len(population) - 1)
        shown = np.union1d(shown, np.maximum(shown - 1, 0))
        period = f"t = {t}: " * (solution._has_horizon and not is_pooled(pool))
        ax.plot(population[shown], share[shown], label=f"{period}Gini {samples[t].gini():.3f}")
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    name = last if of is None else of if isinstance(of, str) else "the total"
    ax.set(xlabel="share of the population, from the least up", ylabel=f"share of {name}")
    return _legend(ax)


def plot_excess(solution: Solution, ax: Axes | None = None, *, unknown: str | None = None) -> Axes:
    """Draw an equilibrium condition against each trial value of its unknown, and mark the root.

    Parameters
    ----------
    solution : Solution
        What `solve` returns for an `Equilibrium`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.
    unknown : str, optional
        The name of the unknown, by default the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is not that of an `Equilibrium`, or has no such `unknown`.
    """
    if not (root := getattr(solution, "equilibrium", None)):
        raise InputError("solution: it has no unknowns; pass what solving an Equilibrium returns")
    name = checks.choice("unknown", unknown or next(iter(root.unknowns)), root.unknowns)
    x, y, ax = root.history[name], root.history[f"residual_{name}"], _gridded_axis(ax)
    order, one_unknown = np.argsort(x), len(root.unknowns) == 1
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(x[order], y[order], marker=".", linestyle=":" if one_unknown else "", label="trials")
    answer = root.unknowns[name], root.residuals[name]
    label = f"{name} = {answer[0]:.6g}" + ", not converged" * (not root.converged)
    ax.plot(*answer, "o", color="C3", fillstyle="none", markersize=9, label=label)
    ax.set(xlabel=name, ylabel="excess: the condition's value")
    return _legend(ax)


def plot_convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the largest relative violation of a Bellman constraint in each round of a solve.

    A round that found no violation is marked at the bottom. If the grid changed between rounds,
    its number of points is drawn against a second vertical axis.

    Parameters
    ----------
    solution : Solution
        What `solve` or `Archive.select` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If `solution` is what `evaluate` returns, which has no rounds.
    """
    if isinstance(solution, EvaluatedPolicy):
        raise InputError("solution: a given policy has no rounds to draw; pass what solve returns")
    ax, history = _gridded_axis(ax), solution.history
    shown = spaced(len(history["n_k"]), _POINTS)
    violation = history["violation"][shown]
    ax.semilogy(shown + 1, np.where(violation > 0, violation, np.nan), marker=_marker(len(shown)))
    feasible = shown[violation == 0] + 1
    if len(feasible):
        ax.plot(feasible, np.full(len(feasible), 1e-16), "v", color="C2", label="none found")
    if len(set(history["n_k"])) > 1:
        grids = ax.twinx()
        grids.step(shown + 1, history["n_k"][shown], where="mid", color="grey", linestyle=":")
        grids.set(yscale="log", ylabel="grid points (dotted)")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="round", ylabel="largest relative violation")
    ax.set_ylim(1e-17, max(1, 3 * violation.max()))
    return _legend(ax)


def plot_sweep(archive: Archive, x: str, y: str = "mean", ax: Axes | None = None) -> Axes:
    """Draw a result against a swept field, with a line for each setting of the other fields.

    Failed and superseded points are left out.

    Parameters
    ----------
    archive : Archive
        What `sweep` or `open_archive` returns.
    x : str
        The input that runs across: a swept key, a field of the model, or a setting.
    y : str, default "mean"
        The result: "mean", "second", "third" or "fourth" (the moments of the main recurrent
        class), "gap", "seconds", "grid_error", or the name of a statistic or an unknown.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axis that was drawn on.

    Raises
    ------
    InputError
        If no solved point has the input `x`, or the result `y`.
    """
    solved = tables.solved(archive._rows)
    fields = dict.fromkeys(name for row in solved for name in tables.inputs(row))
    logged = "gap", "seconds", "grid_error"
    results = [*tables.MOMENTS, *logged, *(name for row in solved for name in tables.findings(row))]
    for name, value, choices in (("x", x, fields), ("y", y, dict.fromkeys(results))):
        if value not in choices:
            raise InputError(f"{name}: no solved point has {value!r}; {suggest(value, choices)}")
    x_first = [row | {"swept": {x: None} | row["swept"]} for row in solved]
    others, lines = (
        [name for name in tables.distinguishing_inputs(x_first) if name != x],
        defaultdict(list),
    )
    numeric = all(isinstance(tables.inputs(row).get(x), int | float | None) for row in solved)
    for row in solved:
        given, height = tables.inputs(row), tables.flat(row).get(y)
        if given.get(x) is not None and isinstance(height, int | float):
            names = [name for name in others if given.get(name) is not None]
            label = ", ".join(f"{name}={tables.brief(given[name], '.5g')[:40]}" for name in names)
            at = given[x] if numeric else _escaped(tables.brief(given[x])[:40])
            lines[label].append((at, height))
    ax = _gridded_axis(ax)
    for label, pairs in lines.items():
        legend = _escaped(label) if 1 < len(lines) <= _LINES else None
        style = "-" if numeric else ""
        ax.plot(*zip(*sorted(pairs), strict=True), marker=".", linestyle=style, label=legend)
    xs: list[Any] = [at for pairs in lines.values() for at, _ in pairs]
    if numeric and xs and max(xs) > 30 * min(xs) > 0:
        ax.set_xscale("log")
    elif not numeric:
        ax.tick_params(axis="x", labelrotation=15, labelsize="small")
        ax.margins(x=0.2)
    ax.set(xlabel=_escaped(x), ylabel=_escaped(_TITLES.get(y, y)))
    ax.set_yscale("log" if y in logged else "linear")
    return _legend(ax)
