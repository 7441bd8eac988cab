"""Compiling the search for continuous choices, and the callbacks by which it reads a model."""

from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tasks.arrays import Ints, writable
from tasks.compile.containers import as_tuples
from tasks.compile.jit import Kernel, inline, specialised
from tasks.compile.wired import Wired
from tasks.product import compiler, kernels as product_kernels
from tasks.product.continuous import kernels, line_search, model_kernels, newton, warm_search
from tasks.product.continuous.levels import Levels
from tasks.product.spec import ModelSpec

_SEARCHES = "best", "bisect", "totals", "along", "improve"


def _levels_of(count: int) -> str:
    return f"def levels_of(array): return ({''.join(f'array[{n}], ' for n in range(count))})"


@cache
def searches(count: int) -> dict[str, Kernel]:
    """Return, by name, the kernels for so many continuous choices, which all such models share."""
    key = f"continuous_{count}"

    def copy(function: Callable[..., Any], names: dict[str, Any], name: str) -> Kernel:
        twin = compiler.with_globals(function, names, f"{name}_{key}")
        return specialised(twin, key, "its kernels") if name in _SEARCHES else inline(twin)

    source = f"N_CONTINUOUS = {count}\n{_levels_of(count)}"
    templates = product_kernels, newton, warm_search, line_search, kernels
    names = compiler.copies(templates, copy, source)
    search = names["reward_only"]
    for depth in reversed(range(count)):
        nested = names | {"DEPTH": depth, "inner": search}
        search = copy(line_search.maximize, nested, f"maximize_{depth}")
        if depth == count - 1:
            names["general_search"], search = search, names["maximize_from_nearby"]
    names["best_levels"] = search
    return {name: names[name] for name in _SEARCHES}


class _Writer(compiler.Writer):
    """Notes where each function's constants go, which is all that differs between periods."""

    def __init__(self, spec: ModelSpec, possible: Ints) -> None:
        super().__init__(spec, possible)
        self.possible = possible
        #: For each call that was written: the function's number, and its first constant's place.
        self._calls: list[tuple[int, int]] = []

    def call(self, function: Wired) -> str:
        self._calls.append((self.spec.functions.index(function), len(self.values)))
        return super().call(function)

    def values_in(self, period: ModelSpec) -> tuple[Any, ...]:
        """Return the values that the source reads in any period of the same model."""
        values = self.values.copy()
        for number, first in self._calls:
            if (function := period.functions[number]) is not self.spec.functions[number]:
                for place, constant in enumerate(function.constants().values(), first):
                    values[place] = writable(as_tuples(constant))
        return tuple(values)


# By `Levels`, which a model's periods share: the key for its code, its kernels and its writer.
_finished: WeakKeyDictionary[Levels, tuple[str, dict[str, Kernel], _Writer]] = WeakKeyDictionary()


def _written(spec: ModelSpec, possible: Ints, continuation: str) -> _Writer:
    """Write what `model_kernels` declares."""
    writer, levels = _Writer(spec, possible), spec.axes.levels.values()
    places, key = writer.decode("key_of"), "0"
    for axis in spec.line_axes:
        key = f"({key}) * {writer.store(spec.axes.sizes[axis])} + int64({places[axis]})"
    slots = "".join(
        f"exchange.integers[{3 + n}], " if x.dtype.kind == "i" else f"exchange.floats[{n}], "
        for n, (_, x) in enumerate(levels)
    )
    discrete = [name for name in spec.order if name not in spec.continuous]
    chosen = "".join(f"{writer.variables[name]}, " for name in discrete)
    writer.lines += [
        f"    return {key}",
        "def remember(v, exchange, state):",
        "    exchange.integers[KEY] = key_of(v, state)",
        f"    {slots}= state_of(v, state)",
        f"def recall(exchange): return ({slots})",
        f"def in_row(v, exchange, c): return ({slots}{chosen})",
        _levels_of(len(spec.continuous)),
        "def option_levels(v, c):",
        f"    return ({''.join(f'1.0 * {writer.variables[x]}, ' for x in spec.continuous)})",
        f"continuation = {continuation}",
    ]
    at_options, named = writer.variables, enumerate([*discrete, *spec.continuous], len(levels))
    writer.variables = at_options | {name: f"here[{n}]" for n, name in named}
    writer.reward("reward_at")
    writer.probability("probability_at")
    writer.variables = at_options
    return writer


def kernels_for(
    spec: ModelSpec, possible: Ints, actions: Levels
) -> tuple[str, dict[str, Kernel], tuple[Any, ...]]:
    """Return a key for the compiled code, the kernels `link` and `rows`, and what they read.

    The source is written once for all the periods in which the same events are possible.
    """
    known = _finished.get(actions)
    if known is None or not np.array_equal(known[2].possible, possible):
        writer = _written(spec, possible, "on_the_grid")
        writer.motions("settled", spec.settled)
        writer.motions("decided", spec.decided)
        known = *compiler.finished(writer, [model_kernels], ["link", "rows"]), writer
        _finished[actions] = known
    return known[0], known[1], known[2].values_in(spec)


def spline_link_for(
    spec: ModelSpec, possible: Ints, widths: tuple[int, ...], terms: list[tuple[int, ...]]
) -> tuple[Kernel, tuple[Any, ...]]:
    """Return `link` and what it reads, for a continuation value that is a spline."""
    writer = _written(spec, possible, "of_a_spline")
    writer.spots()
    writer.spline(widths, terms)
    return compiler.finished(writer, [model_kernels], ["link"])[1]["link"], tuple(writer.values)
