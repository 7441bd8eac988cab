"""Compiling a model's functions into the kernels, once whatever its grids and parameters.

The names of the arguments say what depends on what. From them this writes the few small
functions, and the flags, that `tasks.product.kernels` leaves open.
"""

import hashlib
import math
import threading
import types
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Ints, writable
from tasks.clock import loading
from tasks.compile.argmax import SHORTEST_VECTOR
from tasks.compile.functions import can_be_cached, compiled
from tasks.compile.jit import Kernel, inline, specialised
from tasks.compile.plain import plain
from tasks.compile.wired import Wired
from tasks.product import kernels, spline_kernels
from tasks.product.placing import place, ruler
from tasks.product.spec import Blueprint, Motion, over_product


class Kernels(NamedTuple):
    best: Kernel
    bisect: Kernel
    rows: Kernel


class _Writer:
    """Gathers `values`, and writes source that reads them as v[0], v[1], ..."""

    def __init__(self, plan: Blueprint, possible: Ints) -> None:
        self.plan, self.values, self.lines = plan, list[Any](), list[str]()
        self.variables = {name: f"here[{n}]" for n, name in enumerate(plan.axes.levels)}
        choices = over_product([{name: plan.choices[name]} for name in plan.order])
        self.variables |= {name: f"{self.hold(table)}[at(c)]" for name, table in choices.items()}
        events = over_product([event.levels for event in plan.events])
        self.variables |= {n: f"{self.hold(row[possible])}[at(e)]" for n, row in events.items()}

    def hold(self, value: Any) -> str:
        self.values.append(writable(value))
        return f"v[{len(self.values) - 1}]"

    def call(self, function: Wired) -> str:
        sources = self.variables | {n: self.hold(x) for n, x in function.constants().items()}
        number = self.plan.functions.index(function)
        return f"function_{number}({', '.join(sources[name] for name in function.arguments)})"

    def define(self, name: str, body: list[str], failure: str) -> None:
        self.lines += [f"def {name}(v, here, c, e):", "    try:"]
        self.lines += [f"        {line}" for line in body]
        self.lines += ["    except Exception:", f"        return {failure}"]

    def _decode(self, name: str) -> dict[str, str]:
        """Begin a function of a state; return the variable that holds its index along each axis."""
        plan, places = self.plan, {}
        self.lines += [f"def {name}(v, state):", "    rest = at(state)"]
        for n, (axis, size) in reversed(list(enumerate(plan.axes.sizes.items()))):
            count, places[axis] = f"at({self.hold(size)})", f"i{n}"
            self.lines.append(
                f"    i{n}, rest = rest % {count}, rest // {count}" if n else "    i0 = rest"
            )
        return places

    def state_of(self) -> None:
        places = self._decode("state_of")
        levels = (f"{self.hold(x)}[{places[axis]}]" for axis, x in self.plan.axes.levels.values())
        self.lines.append(f"    return ({', '.join(levels)},)")

    def reward(self) -> None:
        (reward, *costs), weights = self.plan.payoffs, self.plan.weights
        body = [f"total = 1.0 * {self.call(reward)}"]
        if costs:
            body += ["if total == -math.inf:", "    return total"]
            terms = [f"{self.hold(weights[0])} * total"]
            terms += [
                f"{self.hold(p)} * {self.call(f)}" for p, f in zip(weights[1:], costs, strict=True)
            ]
            body += [
                f"total = {' + '.join(terms)}",
                "total = total if total > -math.inf else math.nan",
            ]
        self.define("reward", [*body, "return total"], "math.nan")

    def chance(self) -> None:
        body = ["total = 1.0"]
        for function in self.plan.varying_chances:
            body += [f"p = {self.call(function)}", "total *= p if p >= 0 else math.nan"]
        self.define("chance", [*body, "return total"], "math.nan")

    def _placed(self, motions: list[Motion], body: list[str]) -> dict[str, str]:
        """Write the motions into a body; return the stem of each moved state's variables."""
        stems = {}
        for number, motion in enumerate(motions):
            moved = [f"x{number}_{n}" for n in range(len(motion.states))]
            targets = ", ".join(moved) + "," * motion.returns_tuple
            body.append(f"{targets} = {self.call(motion.function)}")
            for x, state in zip(moved, motion.states, strict=True):
                grid, stems[state] = self.hold(ruler(self.plan.states[state])), x
                body.append(f"{x}_point, {x}_share, flag = place({x} + 0, {grid})")
                body.append("report |= flag")
        return stems

    def motions(self, name: str, motions: list[Motion]) -> None:
        body, sides = ["corner = report = 0"], []
        for state, x in self._placed(motions, body).items():
            stride = self.hold(self.plan.strides[state])
            body.append(f"corner += {x}_point * {stride}")
            sides.append(f"({x}_share, {stride})")
        nothing = f"(0.0, {self.hold(0)}), "
        body.append(f"return corner, ({', '.join(sides) + ',' if sides else nothing}), report")
        self.define(name, body, f"0, ({nothing * max(len(sides), 1)}), {kernels.FAULTY}")

    def spots(self) -> None:
        plan, places, body = self.plan, self._decode("spot_of"), ["report = 0"]
        self.lines.append(f"    return ({''.join(f'({places[n]}, 0.0), ' for n in plan.states)})")
        spots = {n: f"{x}_point, {x}_share" for n, x in self._placed([*plan.motions], body).items()}
        points = over_product([{name: np.arange(size)} for name, size in plan.order.items()])
        spots |= {n: f"{self.hold(points[c])}[at(c)], 0.0" for c, n in plan.chosen.items()}
        body.append(f"return ({''.join(f'({spots[n]}), ' for n in plan.states)}), report")
        nowhere = f"({self.hold(0)}, 0.0), " * len(plan.states)
        self.define("landing", body, f"({nowhere}), {kernels.FAULTY}")

    def spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> None:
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
            own = (f"({index}) * size{n} + first{n} + {m}" for m in range(widths[n]))
            return " + ".join(f"b{n}[{m}] * ({summed(rest, i)})" for m, i in enumerate(own))

        for term in terms:
            body += [f"total += {summed(term, '0')}"]
            body += [f"start += {' * '.join(f'size{n}' for n in term)}"]
        self.lines += ["def spline(tables, w, spot):", *(f"    {line}" for line in body)]
        self.lines.append("    return total")

    def flags(self) -> None:
        plan = self.plan
        settled = [motion for motion in plan.motions if motion not in plan.decided]
        flags = {
            "REWARD_BY_EVENT": any(map(plan.takes_event, plan.payoffs)),
            "SETTLED_BY_EVENT": any(plan.takes_event(m.function) for m in settled),
            "DECIDED_BY_EVENT": any(plan.takes_event(m.function) for m in plan.decided),
            "MOVES_BY_EVENT": any(plan.takes_event(m.function) for m in plan.motions),
            "MANY_EVENTS": plan.n_events >= SHORTEST_VECTOR,
            "CHANCE_BY_STATE": bool(plan.varying_chances),
            "CHANCE_BY_CHOICE": any(map(plan.takes_choice, plan.varying_chances)),
            "CONSECUTIVE": [plan.chosen[name] for name in plan.inner]
            == list(plan.states)[len(plan.states) - len(plan.inner) :],
        }
        self.lines += [f"{name} = {flag}" for name, flag in flags.items()]


def _compile(source: str, functions: list[Wired], key: str) -> dict[str, Kernel]:
    names = {**vars(spline_kernels), **vars(kernels), "math": math, "place": place}
    names |= {
        f"function_{n}": compiled(plain(f.payload), f.digest) for n, f in enumerate(functions)
    }
    exec(compile(source, "<wiring>", "exec"), names)
    lasting = all(can_be_cached(plain(function.payload)) for function in functions)
    templates, entries = (kernels.__name__, spline_kernels.__name__), (*Kernels._fields, "look")
    for name, value in names.items():
        if isinstance(value, types.FunctionType) and value.__module__ in templates:
            twin = types.FunctionType(value.__code__, names, name)
            twin.__qualname__ = f"{name}_{key}"  # cached code is linked by name
            if name in entries:
                names[name] = specialised(twin, key if lasting else None)
            else:
                names[name] = inline(twin)
    return {name: names[name] for name in entries}


_compiling = threading.Lock()
_compiled: dict[str, dict[str, Kernel]] = {}


def _finished(writer: _Writer) -> tuple[str, dict[str, Kernel]]:
    writer.state_of()
    writer.reward()
    writer.chance()
    writer.flags()
    source, functions = "\n".join(writer.lines), writer.plan.functions
    for function in functions:
        plain(function.payload)  # code that may not run is refused, whatever this process has seen
    text = source + "".join(function.digest for function in functions)
    key = hashlib.sha256(text.encode()).hexdigest()[:24]
    with _compiling, loading():
        if key not in _compiled:
            _compiled[key] = _compile(source, functions, key)
    return key, _compiled[key]


def kernels_for(plan: Blueprint, possible: Ints) -> tuple[str, Kernels, tuple[Any, ...]]:
    """Return a key for the compiled code, the kernels, and the values that they read.

    They see only the `possible` combinations of events.
    """
    writer = _Writer(plan, possible)
    writer.motions("settled", [motion for motion in plan.motions if motion not in plan.decided])
    writer.motions("decided", plan.decided)
    key, found = _finished(writer)
    return key, Kernels(*(found[name] for name in Kernels._fields)), tuple(writer.values)


def spline_kernel_for(
    plan: Blueprint, possible: Ints, widths: tuple[int, ...], terms: list[tuple[int, ...]]
) -> tuple[Kernel, tuple[Any, ...]]:
    """Return `look` and its values, for `widths` B-splines at a point along each state."""
    writer = _Writer(plan, possible)
    writer.spots()
    writer.spline(widths, terms)
    return _finished(writer)[1]["look"], tuple(writer.values)
