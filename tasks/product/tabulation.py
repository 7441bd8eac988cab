"""Evaluating one of a user's functions at every combination of the variables that it takes.

The loop that does so is the only code that is compiled for a function, so it is quick to compile,
and an edit to one function leaves the others' code as it is.
"""

import hashlib
import math
from collections.abc import Iterator
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Floats, batches, indices, writable
from tasks.compile import trials
from tasks.compile.jit import Kernel, inline, specialised
from tasks.compile.plain import as_real, as_reals, plain
from tasks.compile.wired import Wired

#: Some variables' levels, by name, in rows of one length.
Columns = dict[str, np.ndarray]
# For each loop: the axes whose levels it reads, and where. `step` is 1 if the points are paired.
_READS: tuple[dict[Any, str], ...] = {}, {0: "t + step * s", 1: "s"}, {2: "c + step * s"}, {3: "e"}
_NUMBERS = {float, int, bool, np.float64, np.int64}


class Points(NamedTuple):
    """Every combination of a period, a state, a choice and an outcome of the events."""

    periods: Columns
    states: Columns
    choices: Columns
    events: Columns
    #: Whether the n-th period and the n-th choice go with the n-th state alone.
    paired: bool = False

    def shape(self, names: Any = None) -> tuple[int, ...]:
        """Return the length of each axis; or 1, if it has none of the variables in `names`."""
        t, s, c, e = (
            next((len(x) for name, x in axis.items() if names is None or name in names), 1)
            for axis in self[:4]
        )
        return (1, max(t, s, c), 1, e) if self.paired else (t, s, c, e)

    def axis_of(self, name: str) -> int | None:
        return next((n for n, axis in enumerate(self[:4]) if name in axis), None)


def _loop_source(function: Wired, axes: list[int | None], width: int | None) -> str:
    """Write `fill`, given the axis along which each argument varies. An exception gives NaN."""
    names = [f"x{n}" for n in range(len(axes))]
    sources = dict(zip(function.arguments, names, strict=True))
    results = [f"y{n}" for n in range(width or 1)]
    inputs = [x if axis is None else f"{x}_levels" for x, axis in zip(names, axes, strict=True)]
    lines = [
        "def as_floats(arguments):",
        f"    {', '.join(results)}{',' * bool(width)} = function(*arguments)",
        f"    return {''.join(f'1.0 * {y}, ' for y in results)}",
        f"def fill(out, size, n_t, n_s, n_c, n_e, step, {', '.join(inputs)}):",
        "    n = 0",
    ]
    indent = "    "
    # Each level is read outside the inner loops, so that what depends on it alone moves out too.
    for loop, (i, reads) in enumerate(zip("tsce", _READS, strict=True)):
        if loop in axes or i == "s":
            lines.append(f"{indent}for {i} in range(n_{i}):")
            indent += "    "
            pairs = zip(names, axes, strict=True)
            lines += [f"{indent}{x} = {x}_levels[at({reads[a]})]" for x, a in pairs if a in reads]
    passed = "".join(f"{source}, " for source in function.expressions(sources))
    places = "".join(f"out[at({n} * size + n)], " for n in range(len(results)))
    lines.append(f"{indent}{places}= guarded(as_floats, (({passed}),), ({'nan, ' * len(results)}))")
    return "\n".join([*lines, f"{indent}n += 1"])


def _compiled_loop(function: Wired, source: str, key: str) -> Kernel:
    from tasks.compile.functions import can_be_cached, compiled
    from tasks.compile.guard import guarded

    code = plain(function.payload)
    names: dict[str, Any] = {"__name__": __name__, "nan": math.nan, "at": at, "guarded": guarded}
    names["function"] = compiled(code, function.digest)
    exec(compile(source, __file__, "exec"), names)  # numba caches only what names a real file
    for name in ("fill", "as_floats"):
        names[name].__qualname__ = f"{name}_{key}"  # cached code is linked by name
    names["as_floats"] = inline(names["as_floats"])
    return specialised(names["fill"], key if can_be_cached(code) else None)


class Tabulator:
    """Evaluates a function at `Points`, which must always have the same variables on each axis.

    `width` is the length of the tuple that the function returns, or None if it returns a number.
    """

    def __init__(self, function: Wired, width: int | None, like: Points, compile_it: bool) -> None:
        self.function, self.width, self._code = function, width, plain(function.payload)
        self._axes = [like.axis_of(name) for name in function.arguments]
        self._constants = function.constants()
        self._loop: Kernel | None = None
        #: Why it could not be compiled, if that was tried and failed.
        self.reason = self._compile(like) if compile_it else ""

    @property
    def is_compiled(self) -> bool:
        return self._loop is not None

    def _compile(self, like: Points) -> str:
        from tasks.compile.containers import as_tuples

        source = _loop_source(self.function, self._axes, self.width)
        key = hashlib.sha256((source + self.function.digest).encode()).hexdigest()[:24]

        def link() -> None:
            self._passed = {n: writable(as_tuples(x)) for n, x in self._constants.items()}
            self._loop = trials.once(key, lambda: _compiled_loop(self.function, source, key))

        def run() -> str:
            return trials.why_it_fails(lambda: self._run(like, np.empty(0), (0,) * 4), payloads)

        if not (reason := trials.why_it_fails(link, payloads := [self.function.payload])):
            types = map(trials.compiled_type, self._arguments(like, self._passed))
            reason = trials.once((key, *types), run)
        self._loop = None if reason else self._loop
        return reason

    def _arguments(self, points: Points, constants: dict[str, Any]) -> list[Any]:
        pairs = zip(self.function.arguments, self._axes, strict=True)
        return [constants[n] if axis is None else points[axis][n] for n, axis in pairs]  # type: ignore[index]

    def _run(self, points: Points, out: Floats, shape: tuple[int, ...]) -> None:
        assert self._loop
        arguments = map(writable, self._arguments(points, self._passed))
        self._loop(out.reshape(-1), math.prod(shape), *shape, int(points.paired), *arguments)

    def _interpret(self, points: Points, out: Floats, places: Any, until_fault: bool) -> None:
        """Fill in some flat places by Python, with NaN where it raises or gives no number."""
        function, index = self.function, list(np.unravel_index(places, out.shape[1:]))
        if points.paired:
            index[0] = index[2] = index[1]
        columns: list[Any] = []
        arguments = self._arguments(points, self._constants)
        for name, axis, x in zip(function.arguments, self._axes, arguments, strict=True):
            levels = x.astype(np.float64) if name in function.floats else x
            columns.append(repeat(x) if axis is None else levels[index[axis]].tolist())
        with np.errstate(all="ignore"):
            results = None if until_fault else self._all_at_once(columns, len(places))
            if results is None:
                results = np.array([*self._one_by_one(columns, len(places), until_fault)])
        out.reshape(len(out), -1)[:, places[: len(results)]] = results.T

    def _all_at_once(self, columns: list[Any], count: int) -> Floats | None:
        """Return the results if every call is plain and gives plain numbers, and otherwise None."""
        if self._code.numpy_only or not 0 < self.function.positional == len(columns):
            return None
        try:
            results = list(islice(map(self._code.function, *columns), count))
            if self.width and {*map(type, results), *map(len, results)} != {tuple, self.width}:
                return None
            numbers = list(chain.from_iterable(results)) if self.width else results
            if len(results) < count or not set(map(type, numbers)) <= _NUMBERS:
                return None
            return np.array(numbers, np.float64).reshape(count, -1)
        except Exception:
            return None

    def _one_by_one(self, columns: list[Any], count: int, until_fault: bool) -> Iterator[Any]:
        first, keywords = (
            self.function.positional,
            self.function.arguments[self.function.positional :],
        )
        failure = [math.nan] * self.width if self.width else math.nan
        for _, *row in zip(range(count), *columns, strict=False):
            named = dict(zip(keywords, row[first:], strict=True))
            try:
                result = self._code(row[:first], named, as_reals if self.width else as_real)
            except Exception:
                result = failure
            yield (result := failure if self.width and len(result) != self.width else result)
            if until_fault and not np.max(result) < math.inf:
                return

    def __call__(self, points: Points, in_python: bool = False) -> Floats:
        """Return the results, with an axis for the parts of a tuple and then those of the points.

        Python takes over where compiled code gives NaN, until it finds a real fault. Such a fault
        is no error yet, since it may lie at a choice that is infeasible.
        """
        out = np.empty((self.width or 1, *points.shape(self.function.arguments)))
        self._evaluate(points, out, in_python)
        return out

    def fill(self, points: Points, out: Floats) -> None:
        """Put the results of a function that returns a number into an array over all the points."""
        if out.shape == points.shape(self.function.arguments):
            self._evaluate(points, out[None], in_python=False)
        else:
            out[...] = self(points)[0]

    def _evaluate(self, points: Points, out: Floats, in_python: bool) -> None:
        if in_python or not self._loop:
            for part in batches(0, out[0].size):
                self._interpret(points, out, indices(part), until_fault=False)
            return
        self._run(points, out, out.shape[1:])
        if not out.max() < np.inf:
            self._interpret(points, out, np.flatnonzero(~(out < np.inf).all(axis=0)), True)
