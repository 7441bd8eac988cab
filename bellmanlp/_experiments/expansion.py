"""From a base and the values to vary, to checked points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._experiments.case import Options, as_method, make_point
from bellmanlp._methods.exact import Method
from bellmanlp._models.base import Model
from pipeline.sweep.point import Point
from storage.format import Record
from tasks.errors import InputError, suggest

MOST_POINTS = 100_000
SETTINGS = ("method", *Options._field_names())

#: From changes to the model's fields, to the model and the record of the file that made it.
Builder = Callable[[dict[str, Any]], tuple[Model, Record | None]]


def product(axes: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    if not isinstance(axes, Mapping):
        raise InputError(f"sweep: got {checks.shown(axes)}; give each field a list of values")
    for name, values in axes.items():
        listed = isinstance(values, Sequence) and not isinstance(values, str)
        if not (listed or np.ndim(values)) or not len(values):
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


def expand(
    build: Builder, settings: dict[str, Any], variations: Iterator[dict[str, Any]],
    experiment: str = "", memory: int | None = None,
) -> tuple[list[Point], list[str]]:  # fmt: skip
    """Return a point for each variation, and any warnings; or raise before any is solved."""
    points, warnings = [], []
    for variation in variations:
        changes, label = dict(variation), _label(variation)
        try:
            own = {**settings, **{n: changes.pop(n) for n in SETTINGS if n in changes}}
            method = _method(own.pop("method", "auto"), changes)
            model, origin = build(changes)
            points.append(
                make_point(model, method, Options(**own), label, experiment, origin, memory)
            )
            warnings += model._preflight()
        except InputError as error:
            message, key = str(error), str(error).partition(": not a field of")[0]
            if key in changes and "did you mean" in (fix := suggest(key, SETTINGS)):
                message = f"{key}: not a field or a setting; {fix}"
            raise InputError(f"{message} (at {label})" if label else message) from None
    return points, warnings
