"""Plots of solutions and sweeps. Each draws on a matplotlib axis, and returns it.

A solution with one state is drawn as lines, by period or shock; one with more, as a map over the
two finest. `x` names the axis to draw lines along, and `y` with it makes a map. `at` fixes other
axes by level, as in {"z": 1.0}. A fine grid is thinned or binned first, so a plot's size
does not grow with the model's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._display.views import View
from bellmanlp._results import tables
from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution
from bellmanlp._results.streamed import StreamedSolution
from tasks.arrays import Floats, spaced
from tasks.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About what the eye can tell apart in one panel.
_POINTS, _BINS, _CLASSES, _LINES = 1000, 120, 5, 8
_TITLES = {
    "mean": "ergodic mean",
    "second": "ergodic standard deviation",
    "third": "cube root of the third moment",
    "fourth": "fourth root of the fourth moment",
}


def _axis(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def _plain(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def _view(solution: Solution, x: Any, y: Any, at: Any) -> View:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: got {checks.shown(solution)}; pass what solve returns")
    return View(solution._axes, x, y, at, thin=isinstance(solution, StreamedSolution))


def _framed(view: View, ax: Axes | None, title: str) -> Axes:
    (ax := _axis(ax)).set_xlabel(view.x)
    if title:
        ax.set_title(title, fontsize="small")
    for side, axis in (("x", view.x), ("y", view.y)):
        if axis and view.axes.sizes[axis] < _POINTS and not (view.levels(axis) % 1).any():
            ax.locator_params(axis=side, integer=True, min_n_ticks=1)  # type: ignore[arg-type]
    return ax


def _edges(levels: Floats, starts: np.ndarray) -> Floats:
    """Return the edges of the cells that begin at these points of a grid."""
    ends = np.diff(levels)[[0, -1]] / 2 if len(levels) > 1 else (0.5, 0.5)
    middles = (levels[1:] + levels[:-1])[starts[1:] - 1] / 2
    return np.concatenate([[levels[0] - ends[0]], middles, [levels[-1] + ends[1]]])


def _map(view: View, ax: Axes, table: Any, label: str, cell: Any = None, **style: Any) -> Axes:
    """Colour a table. Where cells are merged, the ufunc `cell` does it, or the first is shown."""
    assert view.y
    edges = []
    for along, axis in enumerate((view.y, view.x)):
        order = np.argsort(levels := view.levels(axis), kind="stable")
        starts = np.arange(0, len(levels), math.ceil(len(levels) / _BINS))
        if cell:
            table = cell.reduceat(table.take(order, along), starts, along)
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
    solution: Solution, ax: Axes | None = None, *, x: Any = None, y: Any = None, at: Any = None
) -> Axes:
    """Draw the value function. Lines have the band between their bounds shaded."""
    view = _view(solution, x, y, at)
    ax, levels = _framed(view, ax, view.title()), view.levels(view.x)
    value, lower, upper = map(view.table, (solution.value, solution.lower, solution.upper))
    if view.y:
        return _map(view, ax, value, "value")
    own = spaced(len(levels), _POINTS)
    for j, label in view.lines():
        (line,) = ax.plot(levels[own], value[j, own], label=label, marker=_marker(len(own)))
        band = lower[j, own], upper[j, own]
        ax.fill_between(levels[own], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel("value, and its bounds")
    return _legend(ax)


def plot_gap(
    solution: Solution, ax: Axes | None = None, *, x: Any = None, y: Any = None, at: Any = None
) -> Axes:
    """Draw the distance between the bounds, relative to the larger of the two in size.

    It is the largest over the axes that are not shown.
    """
    view = _view(solution, x, y, at)
    lower, upper = view.of(solution.lower), view.of(solution.upper)
    ax, levels = _framed(view, ax, view.title(middles=False)), view.levels(view.x)
    gap = view.table((upper - lower) / (np.maximum(-lower, upper) + 1e-300), np.max) + 1e-17
    name, own = "relative gap between the bounds", spaced(len(levels), _POINTS)
    if view.y:
        least = min(gap.min(), gap.max() / 30)
        return _map(view, ax, gap, name, np.maximum, norm="log", vmin=least)
    for j, label in view.lines():
        worst = np.maximum.reduceat(gap[j], own)
        ax.semilogy(levels[own], worst, label=label, marker=_marker(len(own)))
    low, high = ax.get_ylim()
    ax.set(ylabel=name, ylim=(min(low, high / 30), 2 * high))
    return _legend(ax)


def choices_to_draw(solution: Solution) -> dict[str, Any]:
    """Return how to compute each choice that needs no stored code; or the action's number."""
    variables = solution._variables()
    variables.pop("static_choice", None)
    return variables or {"action": lambda: solution.policy}


def plot_policy(
    solution: Solution,
    ax: Axes | None = None,
    *,
    choice: str | None = None,
    x: Any = None,
    y: Any = None,
    at: Any = None,
) -> Axes:
    """Draw a `choice`, by default the first. A chosen state is drawn as its change."""
    view, choices = _view(solution, x, y, at), choices_to_draw(solution)
    name = next(iter(choices)) if choice is None else checks.choice("choice", choice, choices)
    ax, levels = _framed(view, ax, view.title()), view.levels(view.x)
    table, state = view.table(choices[name]()), name.removesuffix("_next")
    if change := state != name and state in solution.dims:
        shape = [-1 if axis == state else 1 for axis in solution.dims]
        now = np.broadcast_to(view.levels(state).reshape(shape), view.axes.shape)
        table, name = table - view.table(now), f"policy: next {state} minus {state}"
    if view.y:
        reach = np.abs(table).max() or 1.0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if change else {}
        return _map(view, ax, table, name, **style)
    own, numbered = spaced(len(levels), _POINTS), not view.axes.levels.keys() - {"t"}
    for j, label in view.lines():
        marks = {"marker": ".", "linestyle": ""} if numbered else {"marker": _marker(len(own))}
        ax.plot(levels[own], table[j, own], label=label, **marks)
    if change:
        ax.axhline(0, color="grey", linewidth=0.8)
    ax.locator_params(axis="y", integer=table.dtype.kind == "i")
    ax.set_ylabel(name)
    return _legend(ax)


def plot_ergodic(
    solution: Solution,
    ax: Axes | None = None,
    *,
    x: Any = None,
    y: Any = None,
    at: Any = None,
    initial: Any = None,
) -> Axes:
    """Draw the ergodic distribution, summed over the axes that are not shown.

    A map shows the main class, and bars those that matter most. Under a horizon, draw the
    distribution from `initial` in each period.
    """
    view, shape = _view(solution, x, y, at), solution.value.shape
    if solution._problem.periods:
        if y is None and "t" not in (view.x, *view.fixed):
            view = _view(solution, "t", view.x, at)
        name, masses = "probability", [(None, solution.distribution(initial))]
    elif isinstance(solution, StreamedSolution):
        name, masses = "share of simulated periods", [(None, view.shares(solution._paths()))]
    else:
        (found, shares), name = solution._long_run, "ergodic probability"
        count, order = int(found.labels.max()) + 1, np.argsort(-shares.round(9), kind="stable")
        masses = (  # type: ignore[assignment]
            (
                f"class {n + 1} of {count}, from {shares[n]:.1%} of states" if count > 1 else None,
                (found.mass * (found.labels == n)).reshape(shape),
            )
            for n in order[:_CLASSES]
        )
    ax, levels = _framed(view, ax, view.title(middles=False)), view.levels(view.x)
    starts = np.arange(0, len(levels), width := math.ceil(len(levels) / _BINS))
    for label, mass in masses:
        if view.y:
            style = {"cmap": "Blues", "norm": _root_scale()}
            return _map(view, ax, view.table(mass, np.sum), label or name, np.add, **style)
        heights = np.add.reduceat(view.table(mass, np.sum).sum(axis=0), starts)
        bars = ax.stairs(heights, _edges(levels, starts), fill=True, alpha=0.6, label=label)
        bars.set(edgecolor=bars.get_facecolor(), linewidth=0.8)  # a narrow bar must still show
    ax.set_ylabel(name + (f" per {width} points" if width > 1 and not view.points else ""))
    return _legend(ax)


def plot_lorenz(
    solution: Solution, of: Any = None, ax: Axes | None = None, *, initial: Any = None
) -> Axes:
    """Draw the Lorenz curve of what `Solution.gini` takes: under a horizon, in a few periods."""
    if hasattr(of, "plot") and ax is None:  # the other plots take the axis second
        of, ax = None, of
    last = list(_view(solution, None, None, None).axes.sizes)[-1]
    samples = list(enumerate(solution._samples(of, initial)))
    samples = [pair for pair in samples if pair[1].has_total] or samples
    curves = [(samples[n], samples[n][1].lorenz()) for n in spaced(len(samples), _CLASSES)]
    ax = _axis(ax)
    for (t, sample), (people, held) in curves:
        at = np.unique(
            np.append(np.searchsorted(people, np.linspace(0, 1, _POINTS)[:-1]), len(people) - 1)
        )
        at = np.union1d(at, np.maximum(at - 1, 0))
        period = f"t = {t}: " * bool(solution._problem.periods)
        ax.plot(people[at], held[at], label=f"{period}Gini {sample.gini():.3f}")
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    name = last if of is None else of if isinstance(of, str) else "the total"
    ax.set(xlabel="share of the population, from the least up", ylabel=f"share of {name}")
    return _legend(ax)


def plot_excess(solution: Solution, ax: Axes | None = None, *, unknown: str | None = None) -> Axes:
    """Draw an equilibrium's condition at each trial of its `unknown`, by default the first."""
    if not (found := getattr(solution, "equilibrium", None)):
        raise InputError("solution: it has no unknowns; pass what solving an Equilibrium returns")
    name = checks.choice("unknown", unknown or next(iter(found.unknowns)), found.unknowns)
    x, y, ax = found.history[name], found.history[f"residual_{name}"], _axis(ax)
    order, alone = np.argsort(x), len(found.unknowns) == 1
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(x[order], y[order], marker=".", linestyle=":" if alone else "", label="trials")
    answer = found.unknowns[name], found.residuals[name]
    label = f"{name} = {answer[0]:.6g}" + ", not converged" * (not found.converged)
    ax.plot(*answer, "o", color="C3", fillstyle="none", markersize=9, label=label)
    ax.set(xlabel=name, ylabel="excess: the condition's value")
    return _legend(ax)


def _root_scale() -> Any:
    """Mass at a constraint would wash out all the rest on a linear scale."""
    from matplotlib.colors import PowerNorm

    return PowerNorm(0.5, vmin=0)


def plot_convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw each round's largest relative violation, and the grid that it was on."""
    ax, history = _axis(ax), solution.history
    at = spaced(len(history["n_k"]), _POINTS)
    violation = history["violation"][at]
    ax.semilogy(at + 1, np.where(violation > 0, violation, np.nan), marker=_marker(len(at)))
    clean = at[violation == 0] + 1
    if len(clean):
        ax.plot(clean, np.full(len(clean), 1e-16), "v", color="C2", label="none found")
    if len(set(history["n_k"])) > 1:
        grids = ax.twinx()
        grids.step(at + 1, history["n_k"][at], where="mid", color="grey", linestyle=":")
        grids.set(yscale="log", ylabel="grid points (dotted)")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(
        xlabel="round",
        ylabel="largest relative violation",
        ylim=(1e-17, max(1, 3 * violation.max())),
    )
    return _legend(ax)


def plot_sweep(archive: Archive, x: str, y: str = "mean", ax: Axes | None = None) -> Axes:
    """Draw a result against a swept field, with a line for each setting of the other fields.

    `y` is "mean", "second", "third", "fourth" (the main class's moments), "gap", "seconds",
    "grid_error", a statistic or an unknown. Superseded points are left out.
    """
    solved = [row for row in archive._rows if row["status"] != "failed" and not row["superseded"]]
    fields = dict.fromkeys(name for row in solved for name in tables.inputs(row))
    small = "gap", "seconds", "grid_error"
    results = [*tables.MOMENTS, *small, *(name for row in solved for name in tables.findings(row))]
    for name, value, choices in (("x", x, fields), ("y", y, dict.fromkeys(results))):
        if value not in choices:
            raise InputError(f"{name}: no solved point has {value!r}; {suggest(value, choices)}")
    first = [row | {"swept": {x: None} | row["swept"]} for row in solved]
    others, lines = [name for name in tables.telling(first) if name != x], defaultdict(list)
    numeric = all(isinstance(tables.inputs(row).get(x), int | float | None) for row in solved)
    for row in solved:
        own, height = tables.inputs(row), tables.flat(row).get(y)
        if own.get(x) is not None and isinstance(height, int | float):
            given = [name for name in others if own.get(name) is not None]
            label = ", ".join(f"{name}={tables.brief(own[name], '.5g')[:40]}" for name in given)
            lines[label].append((own[x] if numeric else _plain(tables.brief(own[x])[:40]), height))
    ax = _axis(ax)
    for label, pairs in lines.items():
        named = _plain(label) if 1 < len(lines) <= _LINES else None
        style = "-" if numeric else ""
        ax.plot(*zip(*sorted(pairs), strict=True), marker=".", linestyle=style, label=named)
    places: list[Any] = [place for pairs in lines.values() for place, _ in pairs]
    if numeric and places and max(places) > 30 * min(places) > 0:
        ax.set_xscale("log")
    elif not numeric:
        ax.tick_params(axis="x", labelrotation=15, labelsize="small")
        ax.margins(x=0.2)
    ax.set(
        xlabel=_plain(x), ylabel=_plain(_TITLES.get(y, y)), yscale="log" if y in small else "linear"
    )
    return _legend(ax)
