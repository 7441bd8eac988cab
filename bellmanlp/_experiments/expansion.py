"""Expands the values that a sweep varies into points, and checks each one."""

import itertools
import math
import re
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._constrained import Sides
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.columns import Statistic
from bellmanlp._experiments.constrained_case import ConstrainedCase
from bellmanlp._experiments.typed_values import is_range, listed
from bellmanlp._functions.capture import capture
from bellmanlp._methods.base import Method, Options
from bellmanlp._methods.catalogue import as_method
from bellmanlp._models.equilibrium import Subject
from bellmanlp._models.terminal import SolvedValue, without_solution
from pipeline.sweep.point import Point
from storage.format import Record, array_digest, record_digest
from tasks.errors import InputError, nearest

# Every point is checked, and held in memory, before any is solved.
MOST_POINTS = 100_000
# A list whose text is longer than this is recorded by its hash.
_LONGEST = 400
SETTINGS = ("method", *Options._field_names())


def product(axes: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Return every combination of the fields' values. Each field has a list or a range."""
    if not isinstance(axes, Mapping):
        raise InputError(f"sweep: got {checks.shown(axes)}; give each field a list of values")
    axes = {n: listed(f"sweep.{n}", v) if is_range(v) else v for n, v in axes.items()}
    for name, values in axes.items():
        is_list = isinstance(values, Sequence) and not isinstance(values, str)
        if not (is_list or np.ndim(values)) or not len(values):
            raise InputError(
                f"sweep.{name}: got {checks.shown(values)}; list its values, as in [a, b]"
            )
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(
            f"sweep: {count:,} points are more than the {MOST_POINTS:,} allowed; split it"
        )
    names = list(map(str, axes))
    return (dict(zip(names, row, strict=True)) for row in itertools.product(*axes.values()))


def _method(base: Any, changes: dict[str, Any]) -> Method:
    """Return the method with options such as `method.partitions`, which it pops from `changes`."""
    method = as_method(base)
    options = {key[7:]: changes.pop(key) for key in list(changes) if key.startswith("method.")}
    return type(method)(**method._original_fields() | options) if options else method


def _label(changes: dict[str, Any]) -> str:
    """Return short text, such as "beta=0.9, n_k=257", that names a combination in messages."""

    def brief(value: Any) -> str:
        if isinstance(value, Mapping):
            return "/".join(map(brief, value.values()))
        return value._kind if isinstance(value, Method) else str(value).partition("\n")[0][:30]

    return ", ".join(f"{name}={brief(value)}" for name, value in changes.items())


def as_recorded(value: Any) -> Any:
    """Return a value as the user typed it, in a form that JSON holds."""
    value = getattr(value, "recipe", None) or value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): as_recorded(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        items = [as_recorded(entry) for entry in value]
        return items if len(str(items)) <= _LONGEST else f"array#{record_digest(items)[:8]}"
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, types.FunctionType | types.MethodType | partial):
        return repr(capture("sweep", value))
    if isinstance(solved := without_solution(value), SolvedValue):
        return f"solution#{array_digest(solved.value)[:8]}"
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))[:_LONGEST]


class Variation:
    """One combination of values, split into settings and `changes` to the model."""

    def __init__(self, values: dict[str, Any], settings: dict[str, Any]) -> None:
        self.changes, self.label = dict(values), _label(values)
        chosen = settings | {name: self.changes.pop(name) for name in SETTINGS if name in values}
        with self.labelling_errors():
            self.method = _method(chosen.pop("method", "auto"), self.changes)
            self.options = Options(**chosen)
            nested = values["model"] if isinstance(values.get("model"), dict) else {}
            typed = nested | {
                n.removeprefix("model."): v for n, v in values.items() if v is not nested
            }
            self.swept = {name: as_recorded(value) for name, value in typed.items()}
            if "method" in typed:
                self.swept["method"] = self.method._label(self.method._describe({}))

    def limits(self) -> dict[str, Any]:
        """Pop the constraints' limits (`limit`, `limit_0`, ...) from `changes`, and return them."""
        names = [name for name in self.changes if re.fullmatch(r"limit(_\d+)?", name)]
        return {name: self.changes.pop(name) for name in names}

    @contextmanager
    def labelling_errors(self) -> Iterator[None]:
        """Add this combination's label to any `InputError` that is raised inside."""
        try:
            yield
        except InputError as error:
            message, key = str(error), getattr(error, "key", None)
            if key in self.changes and (setting := nearest(key, SETTINGS)):
                message = f"{key}: not a field or a setting; did you mean {setting!r}?"
            raise InputError(f"{message} (at {self.label})" if self.label else message) from None


@dataclass
class Experiment:
    """Points, each checked as it is added, so that bad input is refused before any is solved."""

    name: str = ""
    #: A worker's memory in bytes, if that is known.
    memory: int | None = None
    points: list[Point] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: If false, the points only get their ids, with no check that depends on this machine.
    to_solve: bool = True
    _descriptions: dict[str, str] = field(default_factory=dict)

    def add(
        self,
        variation: Variation,
        model: Subject,
        origin: Record | None,
        statistics: Mapping[str, Statistic],
        sides: Sides | None = None,
    ) -> Point:
        """Append and return a variation's point, given its model with the changes applied.

        `origin` records the model file, if there is one, and `sides` are any side constraints.
        """
        case = Case(model, variation.method, variation.options, origin, statistics, self.memory)
        job = ConstrainedCase(case, sides) if sides else case
        point = job.point(variation.label, self.name, variation.swept, self.to_solve)
        # An id leaves out some details, such as the methods of an object's class. If two points
        # differ only in those, the later one's id also covers its swept values.
        if self._descriptions.setdefault(point.id, digest := point.description) != digest:
            point.record["question"] = question = record_digest([point.id, variation.swept])
            point.record["id"] = question[:20]
        self.points.append(point)
        if self.to_solve:
            self.warnings += [line for line in case.preflight() if line not in self.warnings]
        return point
