"""Compiling a model's functions into the kernels, once whatever its grids and parameters.

The names of the functions' arguments say what depends on what. From them, this module writes the
source of the small functions and flags that `kernels.py` and `spline_kernels.py` declare, and then
compiles a copy of those templates with them. The templates state each function's signature.
"""

import hashlib
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tasks.arrays import Ints, writable
from tasks.compile import trials
from tasks.compile.argmax import SHORTEST_VECTOR
from tasks.compile.containers import as_tuples
from tasks.compile.functions import can_be_cached, compiled
from tasks.compile.guard import guarded
from tasks.compile.jit import Kernel, inline, specialised
from tasks.compile.plain import plain
from tasks.compile.wired import Wired
from tasks.product import kernels, linear_kernels, spline_kernels
from tasks.product.placing import place, ruler
from tasks.product.spec import ModelSpec, Motion, over_product
from tasks.streams.linear import clamped, locate

#: copy(function, globals, name) returns a template's function with other globals, ready to call.
Copier = Callable[[Any, dict[str, Any], str], Any]


class Writer:
    """Writes a model's source into `lines`.

    Arrays and parameters go into `values`, which the source reads as v[0], v[1] and so on. The
    source therefore stays the same when they change.
    """

    def __init__(self, spec: ModelSpec, possible: Ints) -> None:
        self.spec, self.values, self.lines = spec, list[Any](), list[str]()
        self.variables = {name: f"here[{n}]" for n, name in enumerate(spec.axes.levels)}
        choices = over_product([{name: spec.choices[name]} for name in spec.order])
        self.variables |= {name: f"{self.store(table)}[at(c)]" for name, table in choices.items()}
        events = over_product([event.levels for event in spec.events])
        self.variables |= {n: f"{self.store(row[possible])}[at(e)]" for n, row in events.items()}

    def store(self, value: Any) -> str:
        """Add a value, and return the expression that reads it."""
        self.values.append(writable(value))
        return f"v[{len(self.values) - 1}]"

    @property
    def _faulty(self) -> str:
        """The report of a motion that raises. A literal number would have a type of its own."""
        return self.store(kernels.FAULTY)

    def call(self, function: Wired) -> str:
        """Return the expression that calls one of the user's functions."""
        constants = {n: self.store(as_tuples(x)) for n, x in function.constants().items()}
        sources = self.variables | constants
        number = self.spec.functions.index(function)
        return f"function_{number}({', '.join(function.expressions(sources))})"

    def define(self, name: str, body: list[str], failure: str) -> None:
        """Write a function of (v, here, c, e), which returns `failure` if its body raises."""
        self.lines += [f"def {name}_or_raise(v, here, c, e):", *(f"    {line}" for line in body)]
        self.lines += [f"def {name}(v, here, c, e):"]
        self.lines += [f"    return guarded({name}_or_raise, (v, here, c, e), ({failure}))"]

    def decode(self, name: str) -> dict[str, str]:
        """Begin a function of a state; return the variable that holds its index along each axis."""
        spec, places = self.spec, {}
        self.lines += [f"def {name}(v, state):", "    rest = at(state)"]
        for n, (axis, size) in reversed(list(enumerate(spec.axes.sizes.items()))):
            count, places[axis] = f"at({self.store(size)})", f"i{n}"
            self.lines.append(
                f"    i{n}, rest = rest % {count}, rest // {count}" if n else "    i0 = rest"
            )
        return places

    def state_of(self) -> None:
        places = self.decode("state_of")
        levels = (f"{self.store(x)}[{places[axis]}]" for axis, x in self.spec.axes.levels.values())
        self.lines.append(f"    return ({', '.join(levels)},)")

    def reward(self, name: str = "reward") -> None:
        (reward, *costs), weights = self.spec.payoffs, self.spec.weights
        body = [f"total = 1.0 * {self.call(reward)}"]
        if costs:
            body += ["if total == -math.inf:", "    return total"]
            terms = [f"{self.store(weights[0])} * total"]
            for price, cost in zip(weights[1:], costs, strict=True):
                terms.append(f"{self.store(price)} * {self.call(cost)}")
            body.append(f"total = {' + '.join(terms)}")
            body.append("total = total if total > -math.inf else math.nan")
        self.define(name, [*body, "return total"], "math.nan")

    def probability(self, name: str = "probability") -> None:
        body = ["total = 1.0"]
        for function in self.spec.varying_probs:
            body += [f"p = {self.call(function)}", "total *= p if p >= 0 else math.nan"]
        self.define(name, [*body, "return total"], "math.nan")

    def _placed(self, motions: list[Motion], body: list[str]) -> dict[str, str]:
        """Write the motions into a body; return the stem of each moved state's variables."""
        stems = {}
        for number, motion in enumerate(motions):
            moved = [f"x{number}_{n}" for n in range(len(motion.states))]
            targets = ", ".join(moved) + "," * motion.returns_tuple
            body.append(f"{targets} = {self.call(motion.function)}")
            for x, state in zip(moved, motion.states, strict=True):
                grid, stems[state] = self.store(ruler(self.spec.states[state])), x
                body.append(f"{x}_point, {x}_share, flag = place({x} + 0, {grid})")
                body.append("report |= flag")
        return stems

    def motions(self, name: str, motions: list[Motion]) -> None:
        """Write `settled` or `decided`, which finds the cell of the grids that motions lead to."""
        zero, sides = self.store(0), []
        nothing = f"(0.0, {zero}), "
        nowhere = f"{zero}, ({nothing * max(sum(len(m.states) for m in motions), 1)})"
        body, failure = ["corner = report = 0", "weight = 1.0"], f"{nowhere}, {self._faulty}, 1.0"
        for motion in (motion for motion in motions if motion.weight):
            (least, most), (low, high) = motion.limits, motion.clipping
            body += [f"x = 1.0 * {self.call(motion.function)}", f"if not {least} <= x <= {most}:"]
            body += [f"    return {failure}", f"if {self.store(int(self.spec.counts(motion)))}:"]
            body += [f"    weight *= min(max(x, {low}), {high})", "if weight == 0.0:"]
            body += [f"    return {nowhere}, {zero}, 0.0"]
        for state, x in self._placed([m for m in motions if m.states], body).items():
            stride = self.store(self.spec.strides[state])
            body.append(f"corner += {x}_point * {stride}")
            sides.append(f"({x}_share, {stride}), ")
        body.append(f"return corner, ({''.join(sides) or nothing}), report, weight")
        self.define(name, body, failure)

    def spots(self) -> None:
        """Write `spot_of` and `landing`."""
        spec, places, body = self.spec, self.decode("spot_of"), ["report = 0"]
        self.lines.append(f"    return ({''.join(f'({places[n]}, 0.0), ' for n in spec.states)})")
        spots = {n: f"{x}_point, {x}_share" for n, x in self._placed([*spec.motions], body).items()}
        points = over_product([{name: np.arange(size)} for name, size in spec.order.items()])
        spots |= {n: f"{self.store(points[c])}[at(c)], 0.0" for c, n in spec.chosen.items()}
        body.append(f"return ({''.join(f'({spots[n]}), ' for n in spec.states)}), report")
        nowhere = f"({self.store(0)}, 0.0), " * len(spec.states)
        self.define("landing", body, f"({nowhere}), {self._faulty}")

    def spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> None:
        """Write `spline`, with its sums over the B-splines unrolled."""
        body = ["total, start = 0.0, 0"]
        for n, width in enumerate(widths):
            body += [f"firsts, rows, size{n} = tables[{n}]", f"i, share = spot[{n}]"]
            values = (
                f"rows[at(i), {m}] + share * rows[at(i), {m + width}], " for m in range(width)
            )
            body += [f"first{n}, b{n} = firsts[at(i)], ({''.join(values)})"]

        def summed(term: tuple[int, ...], index: str) -> str:
            if not term:
                return f"w[at(start + {index})]"
            n, rest = term[0], term[1:]
            places = (f"({index}) * size{n} + first{n} + {m}" for m in range(widths[n]))
            return " + ".join(f"b{n}[{m}] * ({summed(rest, i)})" for m, i in enumerate(places))

        for term in terms:
            body += [f"total += {summed(term, '0')}"]
            body += [f"start += {' * '.join(f'size{n}' for n in term)}"]
        self.lines += ["def spline(tables, w, spot):", *(f"    {line}" for line in body)]
        self.lines.append("    return total")

    def reached(self) -> None:
        spec, body = self.spec, []
        levels = {name: self.variables[choice] for choice, name in spec.chosen.items()}
        for number, motion in enumerate(spec.motions):
            moved = {name: f"x{number}_{n}" for n, name in enumerate(motion.states)}
            targets = ", ".join(moved.values()) + "," * motion.returns_tuple
            body.append(f"{targets} = {self.call(motion.function)}")
            levels |= moved
        body.append(f"return ({''.join(f'1.0 * {levels[name]}, ' for name in spec.states)})")
        self.define("reached", body, "math.nan, " * len(spec.states))

    def interpolated(self) -> None:
        """Write `interpolated`. It keeps in `memo` what neighbouring states are likely to share.

        That is both splines at either end of the last axis's partition, given the other levels,
        in entries 0 to 3. Entries 4 to 6 hold that partition's ends and one over its width, 7 how
        far the other levels are off their grids, and the rest those levels.
        """
        *outer, last = axes = range(len(self.spec.states))

        def along(n: int, index: str, function: int) -> str:
            if n == last:
                return f"w[at(2 * ({index}) + {function})]"
            low, high = (along(n + 1, index + side, function) for side in ("", f" + step{n}"))
            return f"(1.0 - b{n}) * ({low}) + b{n} * ({high})"

        ends = [along(0, f"corner{side}", f) for f in (0, 1) for side in ("", f" + step{last}")]
        kept = [
            *ends,
            *(f"edges[{n}]" for n in range(3)),
            " + ".join(["0.0", *(f"out{n}" for n in outer)]),
        ]
        kept += [f"x[{n}]" for n in outer]
        same = ["memo[4] <= level", "level < memo[5]", *(f"memo[{8 + n}] == x[{n}]" for n in outer)]
        body = [f"level, beyond = clamped(x[{last}], rulers[{last}])"]
        body.append(f"if not ({' & '.join(f'({test})' for test in same)}):")
        for n in axes:
            body += [f"    y, out{n} = clamped(x[{n}], rulers[{n}])"]
            body += [f"    i{n}, step{n}, edges = locate(y, rulers[{n}])"]
            body += [f"    b{n} = (y - edges[0]) * edges[2]"]
        body.append(f"    corner = {' + '.join(f'i{n}' for n in axes)}")
        body += [f"    memo[{n}] = {expression}" for n, expression in enumerate(kept)]
        body.append("b = (level - memo[4]) * memo[6]")
        both = (f"(1.0 - b) * memo[{n}] + b * memo[{n + 1}]" for n in (0, 2))
        body.append(f"return {', '.join(both)}, beyond + memo[7]")
        self.lines += ["def interpolated(rulers, w, x, memo):", *(f"    {line}" for line in body)]

    def flags(self) -> None:
        spec = self.spec
        last_states = list(spec.states)[len(spec.states) - len(spec.inner) :]
        flags = {
            "REWARD_BY_EVENT": any(map(spec.takes_event, spec.payoffs)),
            "SETTLED_BY_EVENT": spec.moves_by_event(spec.settled),
            "DECIDED_BY_EVENT": spec.moves_by_event(spec.decided),
            "MOVES_BY_EVENT": spec.moves_by_event(spec.motions),
            "MANY_EVENTS": spec.n_events >= SHORTEST_VECTOR,
            "PROB_BY_STATE": bool(spec.varying_probs),
            "PROB_BY_CHOICE": any(map(spec.takes_choice, spec.varying_probs)),
            "CONSECUTIVE": [spec.chosen[name] for name in spec.inner] == last_states,
        }
        self.lines += [f"{name} = {flag}" for name, flag in flags.items()]


def with_globals(function: Any, names: dict[str, Any], name: str) -> Any:
    """Return a copy of a template's function. Its name must be unique: cached code links by it."""
    twin = types.FunctionType(function.__code__, names, function.__name__)
    twin.__qualname__ = name
    return twin


def copies(modules: Sequence[Any], copy: Copier, source: str = "", **given: Any) -> dict[str, Any]:
    """Return the globals of a copy of some templates, which the source and `given` complete."""
    names = {name: value for module in modules for name, value in vars(module).items()} | given
    exec(compile(source, "<wiring>", "exec"), names)
    homes = [module.__name__ for module in modules]
    for name, value in names.items():
        if isinstance(value, types.FunctionType) and value.__module__ in homes:
            names[name] = copy(value, names, name)
    return names


def finished(
    writer: Writer,
    more: Sequence[Any] = (),
    entries: Sequence[str] = ("best", "bisect", "rows", "maximize"),
) -> tuple[str, dict[str, Kernel]]:
    """Write what every kernel needs. Return a key for the code, and the `entries` by name.

    `more` templates may add to the usual ones.
    """
    writer.state_of()
    writer.reward()
    writer.probability()
    writer.flags()
    source, functions = "\n".join(writer.lines), writer.spec.functions
    # Code that may not run is refused here, whatever this process has seen.
    codes = [plain(function.payload) for function in functions]
    text = source + "".join(function.digest for function in functions)
    key = hashlib.sha256(text.encode()).hexdigest()[:24]

    def copy(function: Any, names: dict[str, Any], name: str) -> Kernel:
        twin = with_globals(function, names, f"{name}_{key}")
        if name in entries:
            return specialised(twin, key if all(map(can_be_cached, codes)) else None)
        return inline(twin)

    def compile_all() -> dict[str, Kernel]:
        pairs = enumerate(zip(codes, functions, strict=True))
        given = {f"function_{n}": compiled(code, wired.digest) for n, (code, wired) in pairs}
        given |= {"math": math, "guarded": guarded, "int64": np.int64}
        given |= {"place": place, "clamped": clamped, "locate": locate}
        names = copies((spline_kernels, kernels, *more), copy, source, **given)
        return {name: names[name] for name in entries}

    return key, trials.once(key, compile_all)


def kernels_for(spec: ModelSpec, possible: Ints) -> tuple[str, dict[str, Kernel], tuple[Any, ...]]:
    """Return a key for the compiled code, the kernels by name, and the values that they read.

    They see only the `possible` combinations of events.
    """
    writer = Writer(spec, possible)
    writer.motions("settled", spec.settled)
    writer.motions("decided", spec.decided)
    return *finished(writer), tuple(writer.values)


def spline_kernel_for(
    spec: ModelSpec, possible: Ints, widths: tuple[int, ...], terms: list[tuple[int, ...]]
) -> tuple[Kernel, tuple[Any, ...]]:
    """Return `maximize` and its values, for `widths` B-splines at a point along each state."""
    writer = Writer(spec, possible)
    writer.spots()
    writer.spline(widths, terms)
    return finished(writer)[1]["maximize"], tuple(writer.values)


def linear_kernel_for(spec: ModelSpec, possible: Ints) -> tuple[Kernel, tuple[Any, ...]]:
    """Return `linear_kernels.totals` and its values."""
    writer = Writer(spec, possible)
    writer.reached()
    writer.interpolated()
    return finished(writer, [linear_kernels], ["totals"])[1]["totals"], tuple(writer.values)
