"""A model, a method and settings as a point of an archive, and back again."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import restore
from bellmanlp._methods.exact import (
    Auto,
    ConstraintGeneration,
    FullLP,
    GridGeneration,
    Method,
    ValueIteration,
)
from bellmanlp._methods.spline import Spline
from bellmanlp._models.base import Model
from bellmanlp._models.grid_model import GridModel
from bellmanlp._models.library import Growth, Savings
from bellmanlp._models.mdp import from_arrays
from pipeline.methods.plan import Plan, check_size
from pipeline.solve.context import Settings
from pipeline.sweep.point import Point
from storage.format import Array, Record, record_digest
from tasks.errors import InputError
from tasks.problem import Problem

METHODS: dict[str, type[Method]] = {
    method._kind: method
    for method in (Auto, FullLP, ConstraintGeneration, GridGeneration, ValueIteration, Spline)
}
LIBRARY: dict[str, type[Model]] = {"growth": Growth, "savings": Savings}


def as_method(value: Any) -> Method:
    """Accept a method, its name, or a mapping of its kind and options."""
    if isinstance(value, Method):
        return value
    if isinstance(value, type) and issubclass(value, Method):
        raise InputError(f"method: got the class itself; write {value.__name__}()")
    if not isinstance(value, Mapping):
        return METHODS[checks.choice("method", value, METHODS)]()
    fields = {str(key): option for key, option in value.items()}
    return METHODS[checks.choice("method.kind", fields.pop("kind", None), METHODS)](**fields)


def as_model(value: Any) -> Model:
    if not isinstance(value, Model):
        raise InputError(
            f"model: got {checks.shown(value)}; pass a Growth, Savings, GridModel or MDP"
        )
    return value


@dataclass(frozen=True, kw_only=True)
class Options(checks.Specification):
    """The settings of one solve."""

    tol: float = 1e-9
    max_rounds: int | None = None
    search: str = "auto"
    blocks: int | None = None

    def __post_init__(self) -> None:
        self._set(
            tol=checks.number("tol", self.tol, "(0, inf)"),
            search=checks.choice("search", self.search, ("auto", "exhaustive")),
        )
        for name, most in (("max_rounds", 2**62), ("blocks", 100_000)):
            if getattr(self, name) is not None:
                self._set(**{name: checks.whole(name, getattr(self, name), 1, most)})

    @property
    def settings(self) -> Settings:
        return Settings(self.tol, self.max_rounds, self.search == "exhaustive")


def plan_for(problem: Problem, method: Method, memory: int | None = None) -> Plan:
    """Check that the method suits the problem and fits in memory, before anything is built."""
    check_size(problem, Auto()._plan(problem), memory)
    plan = method._plan(copy.copy(problem))
    check_size(problem, plan, memory)
    return plan


def _method_label(method: Method, fields: Record) -> str:
    defaults = type(method)()._describe({})
    if isinstance(method, Spline):
        defaults.pop("partitions")

    def brief(value: Any) -> Any:
        if isinstance(value, dict):
            return "given"
        return "+".join(value) if isinstance(value, list) else value

    options = [f"{name}={brief(v)}" for name, v in fields.items() if defaults.get(name) != v]
    return f"{method._kind}({', '.join(options)})" if options else method._kind


def make_point(
    model: Model, method: Method, options: Options, label: str = "", experiment: str = "",
    origin: Record | None = None, memory: int | None = None,
) -> Point:  # fmt: skip
    """`origin` describes the user's file that made the model, if one did."""
    arrays: dict[str, Array] = {}
    fields, method_fields = model._describe(arrays), method._describe(arrays)
    answer = {
        "model": {"kind": model._kind, **fields},
        "method": {"kind": method._kind, **method_fields},
        "settings": {name: value for name, value in asdict(options).items() if name != "blocks"},
        **({"origin": origin} if origin else {}),
    }
    record: Record = {
        "id": record_digest(answer)[:20],
        **answer,
        "params": {
            "kind": model._kind,
            **(origin["arguments"] if origin else {}),
            **model._params(fields),
        },
        "method_label": _method_label(method, method_fields),
        "experiment": experiment,
    }
    problem = model._problem()
    plan = plan_for(problem, method, memory)
    return Point(
        record, arrays, label or record["method_label"], problem, plan, options.settings,
        options.blocks, model._has_floor,
    )  # fmt: skip


def rebuild(
    record: Record, load: Callable[[str], np.ndarray], run_code: bool
) -> tuple[Model, Method]:
    """Return the model and method that a stored point describes. `load` reads its arrays."""

    def restored(section: str) -> dict[str, Any]:
        fields = dict(record[section])
        for name, value in fields.items():
            if name != "params" and isinstance(value, dict):
                fields[name] = (
                    load(value["array"]) if "array" in value else restore(value, run_code)
                )
        return fields

    fields, method = restored("model"), as_method(restored("method"))
    kind = fields.pop("kind")
    if kind == "mdp":
        return from_arrays(fields), method
    return (GridModel if kind == "grid" else LIBRARY[kind])(**fields), method
