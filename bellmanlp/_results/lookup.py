"""Reading a solution at states that are given by name: action values, and interpolation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise, product, starmap
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._results.starts import at_level
from pipeline.solve.result import Result
from tasks.arrays import BATCH, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.base import Problem
from tasks.errors import InputError
from tasks.states import Axes
from tasks.threads import memory_limit

if TYPE_CHECKING:
    import xarray


def _fill_action_values(
    operator: BellmanOperator, next_value: Floats, states: Ints, rows: Ints, out: Floats
) -> None:
    """Fill in, by label, each feasible action's reward plus its discounted expected value.

    The states go into those `rows` of `out`, in batches whose transitions fit in memory.
    """
    first, count = 0, 1
    while first < len(states):
        part = slice(first, first := first + count)
        places, actions, labels = operator.actions.in_states(states[part])
        rewards = operator.rewards(pair_states := states[part][places], actions)
        feasible = rewards > -np.inf
        moves = operator.transitions(pair_states[feasible], actions[feasible])
        totals = rewards[feasible] + operator.beta * (moves @ next_value)
        out[rows[part][places[feasible]], labels[feasible]] = totals
        entries = len(places) * max(moves.nnz / max(moves.shape[0], 1), 1)
        count = max(min(int(count * 16 * BATCH / entries), 256 * count), 1)


def _matching(axes: Axes, given: Mapping[str, Any]) -> dict[str, Ints]:
    """Return the positions along each axis that have the given levels."""
    levels = axes.variables
    checks.known_keys(given, levels, "the model's states and shocks")
    masks = {axis: np.ones(size, bool) for axis, size in axes.sizes.items()}
    for name, level in given.items():
        axis, known = levels[name]
        masks[axis] &= at_level(name, known, level, between=False) > 0
        if not masks[axis].any():
            raise InputError(f"{name}: no outcome of the joint shock has these levels; change one")
    return {axis: np.flatnonzero(mask) for axis, mask in masks.items()}


def action_values(
    problem: Problem, result: Result, choices: dict[str, np.ndarray], given: Mapping[str, Any]
) -> xarray.DataArray:
    """Return the action values over the axes that `given` leaves open, and then the choices."""
    import xarray

    axes = problem.states.axes()
    index, count = _matching(axes, given), math.prod(map(len, choices.values()))
    shape = [len(positions) for positions in index.values()]
    if 32 * math.prod(shape) * count > memory_limit():
        raise InputError(
            f"action_values: {math.prod(shape):,} states by {count:,} choices do not fit in "
            f"memory; give a level for more of {', '.join(axes.sizes)}"
        )
    states = np.ravel_multi_index(np.ix_(*index.values()), axes.shape).ravel()
    totals = np.full((len(states), count), -np.inf)
    rows = np.arange(len(states)) if result.dead is None else np.flatnonzero(~result.dead[states])
    times, within = np.divmod(states[rows], problem.operator.states.count)
    periods, firsts = np.unique(times, return_index=True)
    for t, part in zip(periods.tolist(), starmap(slice, pairwise([*firsts, None])), strict=True):
        with problem.period(t) as operator:
            ahead, here = problem.next_value(t, result.value), within[part].astype(np.int32)
            _fill_action_values(operator, ahead, here, rows[part], totals)
    coordinates = index | {n: (axis, x[index[axis]]) for n, (axis, x) in axes.levels.items()}
    array = xarray.DataArray(
        totals.reshape(*shape, *map(len, choices.values())),
        coordinates | choices,
        [*axes.sizes, *choices],
    )
    named = {axes.levels[name][0] if name in axes.levels else name for name in given}
    return array.squeeze([axis for axis in named if len(index[axis]) == 1])


def check_within(name: str, points: Floats, grid: np.ndarray) -> None:
    if ((points < grid[0]) | (points > grid[-1])).any():
        raise InputError(f"{name}: lies outside the grid; keep it from {grid[0]:g} to {grid[-1]:g}")


def interpolated(axes: Axes, value: Any, given: Mapping[str, Any]) -> Floats:
    """Interpolate linearly along each state. The axes of the levels replace those of the states."""
    names = [name for name in axes.sizes if name not in axes.exogenous]
    checks.known_keys(given, names, "the model's states")
    for name in (name for name in names if name not in given):
        raise InputError(f"{name}: missing; give a level for each of {', '.join(names)}")
    try:
        points = np.broadcast_arrays(*(checks.floats(name, given[name]) for name in names))
    except InputError:
        raise
    except ValueError:
        shapes = ", ".join(str(np.shape(given[name])) for name in names)
        raise InputError(f"{names[-1]}: the shapes {shapes} do not broadcast; change one") from None
    sides = []
    for name, x in zip(names, points, strict=True):
        grid = axes.levels[name][1]
        check_within(name, x, grid)
        below, share = np.divmod(np.interp(x, grid, np.arange(len(grid))), 1)
        sides.append([(below.astype(int), 1 - share), (below.astype(int) + (share > 0), share)])
    exogenous, shape = axes.shape[: -len(names)], axes.shape[-len(names) :]
    first = np.arange(math.prod(exogenous)).reshape(exogenous) * math.prod(shape)
    total = np.zeros(exogenous + points[0].shape)
    for corner in product(*sides):
        index, weights = zip(*corner, strict=True)
        states = np.add.outer(first, np.ravel_multi_index(index, shape))
        values = value.reshape(-1)[states.ravel()].reshape(total.shape)
        # A dead end that has no weight adds nothing, though 0 * -inf is NaN.
        total += (weight := math.prod(weights)) * np.where(weight > 0, values, 0.0)
    return total
