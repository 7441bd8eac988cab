"""Plots of solutions and sweeps. Each draws on a matplotlib axis, and returns it.

A fine grid is thinned or binned first, so a plot's size does not grow with the model's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp._models.on_grid import OnGrid
from bellmanlp._results import tables
from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution
from tasks.arrays import Floats, Ints
from tasks.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About what the eye can tell apart in one panel.
_POINTS, _BINS, _SHOCKS, _CLASSES, _LINES = 1000, 120, 5, 5, 8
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


def spaced(count: int, most: int) -> Ints:
    """Return at most `most` evenly spaced indices, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def _by_shock(solution: Solution, ax: Axes) -> tuple[Floats, list[tuple[Any, str | None]]]:
    """Return the horizontal coordinate, and the index and label of each row to draw."""
    if not isinstance(model := solution.model, OnGrid):
        ax.set_xlabel("state")
        return np.arange(float(len(solution.value))), [(slice(None), None)]
    ax.set_xlabel("k")
    return model.k, [(j, f"z = {model.z[j]:.4g}") for j in spaced(len(model.z), _SHOCKS)]


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _marker(count: int) -> str | None:
    return "." if count <= 60 else None


def plot_value(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the value function, with the band between its bounds shaded."""
    x, lines = _by_shock(solution, ax := _axis(ax))
    at = spaced(len(x), _POINTS)
    for j, label in lines:
        (line,) = ax.plot(x[at], solution.value[j][at], label=label, marker=_marker(len(x)))
        band = solution.lower[j][at], solution.upper[j][at]
        ax.fill_between(x[at], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_ylabel("value, and its bounds")
    return _legend(ax)


def plot_gap(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the distance between the bounds, relative to the larger of the two in size."""
    x, lines = _by_shock(solution, ax := _axis(ax))
    at = spaced(len(x), _POINTS)
    for j, label in lines:
        lower, upper = solution.lower[j], solution.upper[j]
        gap = (upper - lower) / (np.maximum(-lower, upper) + 1e-300) + 1e-17
        ax.semilogy(x[at], np.maximum.reduceat(gap, at), label=label, marker=_marker(len(x)))
    low, high = ax.get_ylim()
    ax.set(ylabel="relative gap between the bounds", ylim=(min(low, high / 30), 2 * high))
    return _legend(ax)


def plot_policy(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the change in k that the policy chooses, or an MDP's action."""
    x, lines = _by_shock(solution, ax := _axis(ax))
    at = spaced(len(x), _POINTS)
    if not isinstance(solution.model, OnGrid):
        ax.plot(x[at], solution.policy[at], ".")
        ax.locator_params(integer=True)
        ax.set_ylabel("action")
        return ax
    for j, label in lines:
        ax.plot(x[at], x[solution.policy[j][at]] - x[at], label=label, marker=_marker(len(x)))
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set_ylabel("policy: next k minus k")
    return _legend(ax)


def plot_ergodic(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the ergodic distribution of k, summed over shocks, for the classes that matter most."""
    x, _ = _by_shock(solution, ax := _axis(ax))
    found, shares = solution._long_run
    count, width = int(found.labels.max()) + 1, math.ceil(len(x) / _BINS)
    starts = np.arange(0, len(x), width)
    middles = (x[1:] + x[:-1])[starts[1:] - 1] / 2
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    for number in np.argsort(-shares.round(9), kind="stable")[:_CLASSES]:
        label = f"class {number + 1} of {count}, from {shares[number]:.1%} of states"
        mass = (found.mass * (found.labels == number)).reshape(-1, len(x)).sum(axis=0)
        ax.stairs(
            np.add.reduceat(mass, starts),
            np.concatenate([[x[0] - half], middles, [x[-1] + half]]),
            fill=True,
            alpha=0.6,
            label=label if count > 1 else None,
        )
    ax.set_ylabel("ergodic probability" + (f" per {width} points" if width > 1 else ""))
    return _legend(ax)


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

    `y` is "mean", "second", "third", "fourth" (the main class's moments), "gap" or "seconds".
    """
    solved = [row for row in archive._rows if row["status"] != "failed"]
    fields = dict.fromkeys(name for row in solved for name in tables.inputs(row))
    for name, value, choices in (("x", x, fields), ("y", y, (*tables.MOMENTS, "gap", "seconds"))):
        if value not in choices:
            raise InputError(f"{name}: no solved point has {value!r}; {suggest(value, choices)}")
    others, lines = [name for name in tables.varying(solved) if name != x], defaultdict(list)
    numeric = all(isinstance(tables.inputs(row).get(x), int | float | None) for row in solved)
    for row in solved:
        own, height = tables.inputs(row), tables.flat(row)[y]
        if own.get(x) is not None and height is not None:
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
    ax.set(xlabel=_plain(x), ylabel=_TITLES.get(y, y), yscale="linear" if y in _TITLES else "log")
    return _legend(ax)
