"""A terminal value that is given as an array, or as the solution of another model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats
from tasks.errors import InputError
from tasks.regridding import interpolated
from tasks.states import Axes


class Solved(Protocol):
    """What is read of a `Solution`."""

    dims: tuple[str, ...]
    value: Floats


def _is_solution(given: Any) -> bool:
    return hasattr(given, "_problem") and hasattr(given, "value")


def value_of(given: Any) -> Any:
    """Return a solution's value in its first period, and anything else as it is."""
    if not _is_solution(given):
        return given
    return given.value[0] if getattr(given.model, "horizon", None) else given.value


def _levels_by_axis(axes: Axes) -> list[tuple[str, list[Any]]]:
    """Return the levels of each variable, leaving out any shock that has a single one."""
    kept = (axis for axis, size in axes.sizes.items() if size > 1 or axis not in axes.exogenous)
    return [(n, x.tolist()) for axis in kept for n, (a, x) in axes.levels.items() if a == axis]


class SolvedValue(NamedTuple):
    """A solution's value, with the levels that it is over. `replace` checks those again."""

    value: Floats
    levels: list[tuple[str, list[Any]]]


def without_solution(given: Any) -> Any:
    """Return what a model needs of a solution, and anything else as it is."""
    if not _is_solution(given):
        return given
    levels = _levels_by_axis(given._problem.operator.states.axes())
    return SolvedValue(checks.floats("terminal", value_of(given), finite=False), levels)


def _check_same_states(theirs: list[tuple[str, list[Any]]], axes: Axes) -> None:
    """Raise an error unless a solution is over the same grids and shocks as the model.

    The names may differ, since the built-in models call their variables z and k.
    """
    ours = _levels_by_axis(axes)
    names, their_names = ([name for name, _ in side] for side in (ours, theirs))
    is_reordered = names != their_names and sorted(names) == sorted(their_names)
    if theirs and (len(ours) != len(theirs) or is_reordered):
        raise InputError(
            f"terminal: the solution is over {', '.join(their_names)}, and this model over "
            f"{', '.join(names)}; pass an array of shape {axes.shape} instead"
        )
    for (name, levels), (_, other) in zip(ours, theirs, strict=False):
        if len(levels) != len(other) or not np.allclose(levels, other, rtol=1e-12, atol=1e-12):
            raise InputError(
                f"terminal: the solution has other levels of {name}; solve it on this model's, or "
                f"interpolate its value to an array of shape {axes.shape}"
            )


def terminal_values(given: Any, axes: Axes) -> Floats:
    """Return a checked copy of an array or a `SolvedValue`, shaped like one period's value."""
    if isinstance(given, SolvedValue):
        _check_same_states(given.levels, axes)
        fits = given.value.size == np.prod(axes.shape)
        given = given.value.reshape(axes.shape) if fits else given.value
    values = checks.floats("terminal", given, finite=False)
    if values.shape in [(), axes.shape[len(axes.exogenous) :]]:
        values = np.broadcast_to(values, axes.shape).copy()
    if values.shape != axes.shape:
        raise InputError(
            f"terminal: got shape {values.shape}; give a function, a solution, or an array of "
            f"shape {axes.shape}, over {', '.join(axes.sizes)}"
        )
    for at in np.argwhere(~(values < np.inf))[:1].tolist():
        raise InputError(
            f"terminal: entry {at} is {values[*at]}; give finite numbers, or -inf to forbid ending "
            "in a state"
        )
    return values


def regridded(values: Floats, old: Mapping[str, Any], new: Mapping[str, np.ndarray]) -> Floats:
    """Interpolate values whose last axes lie on the `old` grids to any that `new` names."""
    for axis, (name, points) in enumerate(old.items(), values.ndim - len(old)):
        values = interpolated(values, axis, points, new[name]) if name in new else values
    return values
