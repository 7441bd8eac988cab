"""Unknowns that a model's own solution pins down: prices that clear markets, or a calibration."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions import portable
from bellmanlp._functions.parameters import is_number, scalar
from bellmanlp._functions.wiring import parameter
from bellmanlp._models import model_record, variables
from bellmanlp._models.base import BaseModel
from storage.format import Array, Record
from tasks.arrays import Floats
from tasks.errors import BellmanError, InputError, suggest

_FUNCTIONS = "model", "conditions"


def _range(field: str, given: Any) -> tuple[float, float]:
    if isinstance(given, str | Mapping) or not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"{field}: got {checks.shown(given)}; give its range, as in (0.0, 0.04)")
    low, high = (checks.number(field, end) for end in given)
    if not 0 < high - low < np.inf:
        raise InputError(f"{field}: {high:g} is not above {low:g}; give the lower end first")
    return low, high


def _parameter(name: str, value: Any) -> Any:
    return value if value is None or isinstance(value, str) else parameter(name, value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibrium(checks.Specification):
    """Find the unknowns at which the conditions are zero. `solve` and `sweep` take it as a model.

    model: a function that takes unknowns and params by name, and returns a model.
    unknowns: a range for each. A single condition must change sign across it. With several, the
        search starts in the middle.
    conditions: takes the same and `solution`, and returns one number for each unknown: in order,
        or in a dict by their names.
    params: numbers, arrays and words, which `replace` and sweeps reach by name. An unknown or a
        parameter that neither function takes changes the model that is returned.
    xtol: stop when the unknowns are known to about this share of their ranges.
    max_solves: give up after this many, with a warning and the best point.
    """

    model: Any = None
    unknowns: Any = None
    conditions: Any = None
    params: Any = None
    xtol: float = 1e-7
    max_solves: int = 300

    def __post_init__(self) -> None:
        examples = {
            "model": "a function that returns one, such as lambda r: household.replace(r=r)",
            "conditions": 'a function, such as lambda solution, r: solution.mean("k") - demand(r)',
        }
        for name, example in examples.items():
            if not callable(given := getattr(self, name)):
                raise InputError(f"{name}: got {checks.shown(given)}; give {example}")
        ranges = variables.entries("unknowns", self.unknowns, '{"r": (0.0, 0.04)}')
        unknowns = {name: _range(field, given) for name, field, given in ranges}
        if not unknowns:
            raise InputError('unknowns: missing; give one or more, such as {"r": (0.0, 0.04)}')
        plain, inner = self.params, {}
        if isinstance(plain, Mapping):  # such as shocks.sigma, which goes to the model
            inner = {name: own for name, own in plain.items() if str(name).startswith("shocks.")}
            plain = {name: own for name, own in plain.items() if name not in inner}
        given = variables.entries("params", plain, '{"delta": 0.05}')
        params = {name: _parameter(name, value) for name, _, value in given} | inner
        for name in (*unknowns, *params):
            if name in ("solution", *self._field_names()) or (name in unknowns and name in params):
                field = "params" if name in params else "unknowns"
                raise InputError(f"{field}: the name {name!r} is taken; rename or remove it")
        self._set(
            unknowns=MappingProxyType(unknowns),
            params=MappingProxyType(params),
            xtol=checks.number("xtol", self.xtol, "[1e-15, 0.1]"),
            max_solves=checks.whole("max_solves", self.max_solves, len(unknowns) + 1),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "unknowns": dict(self.unknowns), "params": dict(self.params)}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields, or some parameters, changed."""
        named = {n: changes.pop(n) for n in list(changes) if n not in self._field_names()}
        if isinstance(given := changes.get("params", {}), Mapping):
            changes["params"] = {**self.params, **given, **named}
        return type(self)(**{name: getattr(self, name) for name in self._given} | changes)

    def _arguments(self, field: str) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(getattr(self, field)).parameters

    def _naming(self, point: Floats) -> str:
        return ", ".join(f"{n} = {x:.10g}" for n, x in zip(self.unknowns, point, strict=True))

    def _values(self, point: Floats) -> dict[str, Any]:
        return {**self.params, **dict(zip(self.unknowns, point.tolist(), strict=True))}

    @contextmanager
    def _trying(self, point: Floats) -> Iterator[None]:
        """Say in any error which trial it came from."""
        try:
            yield
        except BellmanError as error:
            if "(at the trial value " not in str(error):
                error.args = (f"{error} (at the trial value {self._naming(point)})",)
            raise

    def _call(self, field: str, values: dict[str, Any]) -> Any:
        try:
            return getattr(self, field)(**portable.taken_by(getattr(self, field), values))
        except BellmanError:
            raise
        except Exception as error:
            raise InputError(
                f"{field}: raised {type(error).__name__} ({error}); correct it, or narrow the range"
            ) from None

    def _check_arguments(self) -> None:
        for field, more in zip(_FUNCTIONS, ((), ("solution",)), strict=True):
            known = [*self.unknowns, *self.params, *more]
            for name, argument in self._arguments(field).items():
                starred = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
                if name not in known and argument.default is argument.empty and not starred:
                    raise InputError(
                        f"{field}: its argument {name!r} is not an unknown or a parameter; add it "
                        f"to params, or {suggest(name, known).replace('did you mean', 'write')}"
                    )

    def _at(self, point: Floats) -> BaseModel:
        """Return the model at these values of the unknowns."""
        values = self._values(point)
        with self._trying(point):
            if not isinstance(model := self._call("model", values), BaseModel):
                raise InputError(f"model: returned {checks.shown(model)}; return a model")
            taken = {*portable.taken_by(self.model, values), *self._arguments("conditions")}
            rest = {name: value for name, value in values.items() if name not in taken}
            own = *model._field_names(), *getattr(model, "_parameter_names", ())
            own += tuple(name for name in rest if name.startswith("shocks."))
            if portable.taken_by(self.conditions, values).keys() >= rest.keys():  # by **kwargs
                rest = {name: value for name, value in rest.items() if name in own}
            allowed = [*self._arguments("model"), *self._arguments("conditions"), *own]
            checks.known_keys(rest, allowed, "the equilibrium's functions or its model")
            return model.replace(**rest) if rest else model

    def _first_models(self) -> list[BaseModel]:
        """Return the models that a search begins with, which finds most faults before it does."""
        self._check_arguments()
        ranges = self._ranges
        return [self._at(x) for x in (ranges.T if len(ranges) == 1 else [ranges.mean(axis=1)])]

    @property
    def _ranges(self) -> Floats:
        return np.array(list(self.unknowns.values()))

    def _residuals(self, point: Floats, solution: Any) -> Floats:
        with self._trying(point):
            given = self._call("conditions", self._values(point) | {"solution": solution})
            if isinstance(given, Mapping):
                by_name = given.keys() == self.unknowns.keys()
                given = [given[name] for name in (self.unknowns if by_name else given)]
            found = checks.floats("conditions", given, finite=False).reshape(-1)
            if len(found) != len(point):
                raise InputError(
                    f"conditions: returned {len(found)} number(s) for {len(point)} unknown(s); "
                    f"return one for each of {', '.join(self.unknowns)}"
                )
            if not np.isfinite(found).all():
                raise InputError(
                    f"conditions: returned {found.tolist()}; return finite numbers, or narrow the "
                    "range"
                )
            return found

    def _frozen(self) -> Self:
        return self.replace(**{n: portable.freeze(n, getattr(self, n)) for n in _FUNCTIONS})

    def _describe(self, arrays: dict[str, Array]) -> Record:
        """It must be frozen."""
        return {
            **{name: getattr(self, name).record for name in _FUNCTIONS},
            "names": list(self.unknowns),
            "ranges": self._ranges.tolist(),
            "params": model_record.describe(
                "equilibrium", dict(sorted(self.params.items())), arrays
            ),
            "xtol": self.xtol,
            "max_solves": self.max_solves,
        }

    def _params(self, description: Record) -> Record:
        defaults = {
            name: argument.default
            if isinstance(argument.default, str)
            else scalar(name, argument.default)
            for field in _FUNCTIONS[::-1]
            for name, argument in self._arguments(field).items()
            if name not in self.unknowns
            and (is_number(argument.default) or isinstance(argument.default, str))
        }
        return {
            "kind": "equilibrium",
            **defaults,
            **model_record.by_name(description["params"]),
            **{name: repr(getattr(self, name)) for name in _FUNCTIONS},
            "unknowns": {name: list(ends) for name, ends in self.unknowns.items()},
            "xtol": self.xtol,
            "max_solves": self.max_solves,
        }

    @classmethod
    def _stored(cls, record: Record, load: Callable[[str], np.ndarray], run_code: bool) -> Self:
        return cls(
            **{name: portable.thaw(record[name], run_code) for name in _FUNCTIONS},
            unknowns=dict(zip(record["names"], record["ranges"], strict=True)),
            params=model_record.rebuild(record["params"], load, run_code) or None,
            xtol=record["xtol"],
            max_solves=record["max_solves"],
        )


#: What `solve` and `sweep` take.
Subject = BaseModel | Equilibrium


def as_subject(value: Any) -> Subject:
    if not isinstance(value, Subject):
        raise InputError(
            f"model: got {checks.shown(value)}; pass a Model, Growth, Savings, GridModel, MDP or "
            "Equilibrium"
        )
    return value
