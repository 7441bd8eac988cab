"""Linking the templates of continuous choices to a model: compiled, or as plain Python."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tasks.arrays import Ints
from tasks.errors import InputError
from tasks.product import compiler
from tasks.product.continuous import kernels, line_search, newton
from tasks.product.in_python import InPython
from tasks.product.kernels import CLIPPED, FAULTY
from tasks.product.spec import ModelSpec

_ENTRIES = "best", "bisect", "rows", "totals", "along", "improve"


def _link(names: dict[str, Any], copy: compiler.Copier) -> None:
    """Nest a copy of the line search for each continuous choice around the reward."""
    names["continuation"], search = names[names["CONTINUATION"]], names["expected_reward"]
    for depth in reversed(range(names["N_CONTINUOUS"])):
        own = names | {"DEPTH": depth, "inner": search, "MOVES": names["MOVES"] and not depth}
        search = copy(line_search.maximize, own, f"maximize_{depth}")
    names["best_levels"] = search


def _written(spec: ModelSpec, possible: Ints, continuation: str) -> compiler.Writer:
    """Write what the templates of continuous choices declare."""
    writer, names = compiler.Writer(spec, possible), spec.continuous
    places, key = writer.decode("line_of"), "0"
    for axis in spec.line_axes:
        key = f"({key}) * {writer.store(spec.axes.sizes[axis])} + int64({places[axis]})"
    writer.lines += [
        f"    return {key}",
        "def levels_of(array):",
        f"    return ({''.join(f'array[{n}], ' for n in range(len(names)))})",
        "def option_levels(v, c):",
        f"    return ({''.join(f'1.0 * {writer.variables[name]}, ' for name in names)})",
        f"N_CONTINUOUS, MOVES, CONTINUATION = {len(names)}, {bool(spec.moving)}, {continuation!r}",
    ]
    at_options, first = writer.variables, len(spec.axes.levels)
    writer.variables = at_options | {name: f"here[{first + n}]" for n, name in enumerate(names)}
    writer.reward("reward_at")
    writer.probability("probability_at")
    writer.variables = at_options
    return writer


def _finished(writer: compiler.Writer) -> tuple[str, dict[str, Any], tuple[Any, ...]]:
    key, entries = compiler.finished(writer, (newton, line_search, kernels), _ENTRIES, _link)
    return key, entries, tuple(writer.values)


def kernels_for(spec: ModelSpec, possible: Ints) -> tuple[str, dict[str, Any], tuple[Any, ...]]:
    """Return a key for the compiled code, the kernels by name, and the values that they read."""
    writer = _written(spec, possible, "continuation_on_grid")
    writer.motions("settled", spec.settled)
    writer.motions("decided", spec.decided)
    return _finished(writer)


def spline_kernels_for(
    spec: ModelSpec, possible: Ints, widths: tuple[int, ...], terms: list[tuple[int, ...]]
) -> tuple[str, dict[str, Any], tuple[Any, ...]]:
    """Do the same for a continuation value that is a spline."""
    writer = _written(spec, possible, "continuation_of_spline")
    writer.spots()
    writer.spline(widths, terms)
    return _finished(writer)


def python_kernels(python: InPython) -> dict[str, Any]:
    """Return the kernels as Python functions, which raise an error at a faulty reward.

    Their `w` is a function that takes states, and returns the continuation value of each.
    """
    spec = python.spec

    def expected_reward(task: Any, levels: Any, size: float, line: Any) -> tuple[float, Any]:
        d, _, state, row = task
        choice = row * d.per_row, *map(float, levels)
        return np.float64(python.reward(python.values(state, choice))), levels

    def continuation(
        d: Any, s: Any, w: Callable[[list[int]], Any] | None, state: int, here: int, c: int
    ) -> tuple[float, int]:
        if w is None:
            return 0.0, 0
        try:
            lottery, clipped = python.lottery(python.values(state, int(c)))
        except InputError:
            return math.nan, FAULTY
        values = w([state - state % spec.n_x + point for point in lottery])
        terms = (p * value for p, value in zip(lottery.values(), values, strict=True) if p)
        return math.fsum(terms), CLIPPED * bool(clipped)

    def line_of(_: Any, state: int) -> int:
        strides, sizes = spec.strides, spec.axes.sizes
        return sum(state // strides[axis] % sizes[axis] * strides[axis] for axis in spec.line_axes)

    def option_levels(_: Any, c: int) -> tuple[float, ...]:
        values = python.values(0, int(c))
        return tuple(float(values[name]) for name in spec.continuous)

    names = compiler.copies((line_search, kernels), compiler.plain_copy)
    names.update(expected_reward=expected_reward, in_python=continuation, CONTINUATION="in_python")
    names.update(line_of=line_of, option_levels=option_levels, levels_of=tuple)
    names.update(state_of=lambda _, state: state)
    names.update(N_CONTINUOUS=len(spec.continuous), MOVES=bool(spec.moving))
    _link(names, compiler.plain_copy)
    return names
