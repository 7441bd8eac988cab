"""From the values to vary to checked points."""

import itertools
import math
import re
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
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
from pipeline.sweep.point import Point
from storage.format import Record, record_digest
from tasks.errors import InputError, nearest

# Every point is checked, and held in memory, before any is solved.
MOST_POINTS = 100_000
# A longer value is recorded by its hash.
_LONGEST = 400
SETTINGS = ("method", *Options._field_names())


def product(axes: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    if not isinstance(axes, Mapping):
        raise InputError(f"sweep: got {checks.shown(axes)}; give each field a list of values")
    axes = {n: listed(f"sweep.{n}", own) if is_range(own) else own for n, own in axes.items()}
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
    return (
        dict(zip(map(str, axes), row, strict=True)) for row in itertools.product(*axes.values())
    )


def _method(base: Any, changes: dict[str, Any]) -> Method:
    """Apply keys such as `method.partitions`, and take them out of `changes`."""
    method = as_method(base)
    options = {key[7:]: changes.pop(key) for key in list(changes) if key.startswith("method.")}
    return (
        type(method)(**{n: getattr(method, n) for n in method._given} | options)
        if options
        else method
    )


def _label(changes: dict[str, Any]) -> str:
    def brief(value: Any) -> str:
        if isinstance(value, Mapping):
            return "/".join(map(brief, value.values()))
        return value._kind if isinstance(value, Method) else str(value).partition("\n")[0][:30]

    return ", ".join(f"{name}={brief(value)}" for name, value in changes.items())


def _recorded(value: Any) -> Any:
    """Return a value as the user typed it, in a form that JSON holds."""
    value = getattr(value, "recipe", value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _recorded(own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        own = [_recorded(entry) for entry in value]
        return own if len(str(own)) <= _LONGEST else f"array#{record_digest(own)[:8]}"
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, types.FunctionType):
        return repr(capture("sweep", value))
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))[:_LONGEST]


class Variation:
    """One combination of values, split into settings and `changes` to the model."""

    def __init__(self, values: dict[str, Any], settings: dict[str, Any]) -> None:
        self.changes, self.label = dict(values), _label(values)
        own = {**settings, **{name: self.changes.pop(name) for name in SETTINGS if name in values}}
        with self.blamed():
            self.method = _method(own.pop("method", "auto"), self.changes)
            self.options = Options(**own)
            nested = values["model"] if isinstance(values.get("model"), dict) else {}
            typed = nested | {
                n.removeprefix("model."): v for n, v in values.items() if v is not nested
            }
            self.swept = {name: _recorded(value) for name, value in typed.items()}
            if "method" in typed:
                self.swept["method"] = self.method._label(self.method._describe({}))

    def limits(self) -> dict[str, Any]:
        """Take the constraints' limits out of the changes."""
        own = [name for name in self.changes if re.fullmatch(r"limit(_\d+)?", name)]
        return {name: self.changes.pop(name) for name in own}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say in any error which combination it came from."""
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
    #: What a worker has, if that is known.
    memory: int | None = None
    points: list[Point] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(
        self,
        variation: Variation,
        model: Subject,
        origin: Record | None,
        statistics: Mapping[str, Statistic],
        sides: Sides | None = None,
    ) -> Point:
        case = Case(model, variation.method, variation.options, origin, statistics, self.memory)
        job = ConstrainedCase(case, sides) if sides else case
        self.points.append(job.point(variation.label, self.name, variation.swept))
        self.warnings += case.preflight()
        return self.points[-1]
