"""Choice probabilities under taste shocks, and the likelihood of observed choices."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._results.simulation import Simulation
from tasks.arrays import Floats, Ints
from tasks.errors import InputError
from tasks.states import Axes


def by_choice(probs: Floats, options: Mapping[str, np.ndarray]) -> dict[Any, Floats]:
    """Return each choice's probabilities, from an array whose last axis is over all combinations.

    With several choices, the tuple of their names has the joint ones.
    """
    joint = probs.reshape(*probs.shape[:-1], *map(len, options.values()))
    axes = dict(zip(options, range(-len(options), 0), strict=True))
    each = {name: joint.sum(axis=tuple({*axes.values()} - {axis})) for name, axis in axes.items()}
    return each | ({tuple(options): joint} if len(options) > 1 else {})


def _columns(data: Any, names: list[str]) -> dict[str, Floats]:
    """Return the named columns, flat. Masked rows are left out, and so are ended paths."""
    if isinstance(data, Simulation):
        alive = data.state >= 0 if "state" not in data.variables else ~np.isnan(data.state)
        data = {name: getattr(data, name)[alive] for name in names}
    if not hasattr(data, "keys"):
        raise InputError(
            f"data: got {checks.shown(data)}; give a DataFrame or a dict with {', '.join(names)}"
        )
    for name in (name for name in names if name not in data):
        raise InputError(f"data: it has no column {name!r}; give each of {', '.join(names)}")
    columns = {name: data[name] for name in names}
    for name, column in columns.items():
        is_plain = isinstance(column, np.ndarray) and column.dtype.kind in "if"
        columns[name] = (
            column if is_plain else checks.floats(f"data[{name!r}]", column, finite=False)
        )
    if len(shapes := {column.shape for column in columns.values()}) > 1:
        raise InputError(f"data: its columns have the shapes {sorted(shapes)}; give them one")
    masks = [np.ma.getmaskarray(data[name]) for name in names if np.ma.isMaskedArray(data[name])]
    kept = ~np.logical_or.reduce(masks).reshape(-1) if masks else slice(None)
    return {name: np.asarray(column).reshape(-1)[kept] for name, column in columns.items()}


def _nearest(name: str, levels: np.ndarray, column: Floats) -> Ints:
    """Return the index of each observation among increasing levels, which it must be one of."""
    if levels[-1] - levels[0] == len(levels) - 1 and levels.dtype.kind == "i":
        with np.errstate(invalid="ignore"):
            index = (column if column.dtype.kind == "i" else np.rint(column)).astype(np.int64)
        index = np.minimum(np.maximum(index - levels[0], 0), len(levels) - 1)
    else:
        index = np.searchsorted((levels[1:] + levels[:-1]) / 2, column)
    if ((nearest := levels[index]) != column).any():
        for row in np.flatnonzero(np.isnan(column))[:1]:
            raise InputError(
                f"data: {name} = nan in row {row}; drop such rows, as those after an exit"
            )
        # A file may have kept only single precision.
        allowed = np.minimum(
            1e-6 * np.abs(nearest), 1e-3 * np.diff(1.0 * levels).min(initial=np.inf)
        )
        for row in np.flatnonzero(~(np.abs(nearest - column) <= allowed + 1e-14 * np.ptp(levels)))[
            :1
        ]:
            raise InputError(
                f"data: {name} = {column[row]:.10g} in row {row} is not among its values; the "
                f"nearest is {nearest[row].item()!r}. Put the data on the model's grid, or drop it"
            )
    return index


def _index_along(variables: Mapping[str, np.ndarray], columns: Mapping[str, Floats]) -> Ints:
    """Return each observation's place along an axis that has these variables."""
    (name, levels), *others = variables.items()
    if not others and (levels[1:] > levels[:-1]).all():
        return _nearest(name, levels, columns[name])
    keys: Any = 0
    observed: Any = 0
    for name, levels in variables.items():
        distinct, numbers = np.unique(levels, return_inverse=True)
        keys = keys * len(distinct) + numbers
        observed = observed * len(distinct) + _nearest(name, distinct, columns[name])
    order = np.argsort(keys)
    if not np.diff(keys[order]).all():
        raise InputError(f"data: {' and '.join(variables)} has repeated values; make them distinct")
    places = order[np.searchsorted(keys, observed, sorter=order).clip(max=len(keys) - 1)]
    for row in np.flatnonzero(keys[places] != observed)[:1]:
        raise InputError(
            f"data: no outcome of the joint shock has the {' and '.join(variables)} of row {row}; "
            "correct it"
        )
    return places


def log_likelihood(
    data: Any, axes: Axes, options: Mapping[str, np.ndarray], log_probs: Floats
) -> float:
    """Return the sum of the observed choices' log-probabilities, which are by state and option."""
    levels = axes.levels | (axes.variables if axes.levels.keys() <= {"t"} else {})
    along = [{n: x for n, (its, x) in levels.items() if its == axis} for axis in axes.sizes]
    along += [{name: x} for name, x in options.items()]
    columns = _columns(data, [name for variables in along for name in variables])
    shape, entries = [*axes.shape, *map(len, options.values())], np.zeros(1, np.int64)
    for size, variables in zip(shape, along, strict=True):
        entries = entries * size + _index_along(variables, columns)
    terms = log_probs.reshape(-1)[entries]
    for row in np.flatnonzero(terms == -np.inf)[:1]:
        chosen = " and ".join(f"{name} = {columns[name][row]:g}" for name in options)
        place = axes.name(entries[row] // math.prod(shape[len(axes.shape) :]))
        raise InputError(
            f"data: row {row} chooses {chosen}, which has no chance in {place}: it is "
            "infeasible there, or a policy that you gave does not take it; correct the row"
        )
    return float(terms.sum())
