"""Unknowns that depend on a model's solution, such as market-clearing prices or a calibration."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions import portable
from bellmanlp._functions.parameter_values import as_passed, copy_of
from bellmanlp._functions.parameters import is_label, is_number, scalar
from bellmanlp._models import model_record, variables
from bellmanlp._models.base import BaseModel
from bellmanlp._models.fields import UNSET, Checked, Function
from bellmanlp._models.shocks import split_shock_keys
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
    return value if is_label(value) else as_passed(name, copy_of(name, value), ())


@checks.specification
class Equilibrium(checks.Specification):
    """A search for the unknowns at which conditions on a model's solution are zero.

    `solve` and `sweep` take it in place of a model. The result is the model's solution at the
    answer, and `Solution.equilibrium` holds the unknowns. One unknown is found by Brent's method,
    and several by bounded least squares.

    Parameters
    ----------
    model : callable
        Takes any of the unknowns and parameters by name, and returns a model.
    unknowns : dict
        Maps the name of each unknown to its range, ``(low, high)``. A single condition must change
        sign across the range. With several unknowns, the search starts in the middle.
    conditions : callable
        Takes `solution` and any of the unknowns and parameters, by name. It returns one number for
        each unknown, in order or in a dict by their names.
    params : dict, optional
        Numbers, arrays and strings, which `replace` and sweeps reach by name. An unknown or a
        parameter that neither function takes changes the model that `model` returns.
    xtol : float, default 1e-7
        Stop when the unknowns are known to about this fraction of their ranges.
    max_solves : int, default 300
        Give up after this many solves, with a warning and the best point so far.

    Raises
    ------
    InputError
        If a field is missing or invalid, or a name is used twice.

    Examples
    --------
    Find the discount factor at which a reward of 1 in every period is worth 10.

    >>> calibration = bl.Equilibrium(
    ...     model=lambda beta: bl.MDP([[1]], [[[1]]], beta),
    ...     unknowns={"beta": (0.5, 0.99)},
    ...     conditions=lambda solution: solution.value[0] - 10,
    ... )
    >>> round(bl.solve(calibration).equilibrium.unknowns["beta"], 4)
    0.9
    """

    model: Callable[..., BaseModel] = UNSET
    unknowns: Checked[Mapping[str, ArrayLike], Mapping[str, tuple[float, float]]] = UNSET
    conditions: Function = UNSET
    params: Checked[Mapping[str, Any] | None, Mapping[str, Any]] = UNSET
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
        plain, dotted = self.params, dict[str, Any]()
        if isinstance(plain, Mapping):  # such as shocks.sigma, which goes to the model
            plain, dotted = split_shock_keys(plain)
        given = variables.entries("params", plain, '{"delta": 0.05}')
        params = {name: _parameter(name, value) for name, _, value in given} | dotted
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
        """Return a copy with some fields or parameters changed.

        Parameters
        ----------
        **changes
            New values for fields. Any other name sets a parameter, which changes the model if
            neither function takes it. A dict passed as `params` is merged with the old parameters.

        Returns
        -------
        Equilibrium
            A new equilibrium. The original is unchanged.

        Raises
        ------
        InputError
            If a new value is invalid.
        """
        named = {n: changes.pop(n) for n in list(changes) if n not in self._field_names()}
        if isinstance(given := changes.get("params", {}), Mapping):
            changes["params"] = {**self.params, **given, **named}
        return type(self)(**self._original_fields() | changes)

    def _arguments(self, field: str) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(getattr(self, field)).parameters

    def _naming(self, point: Floats) -> str:
        """Return the unknowns at a trial point as text, for messages."""
        return ", ".join(f"{n} = {x:.10g}" for n, x in zip(self.unknowns, point, strict=True))

    def _values(self, point: Floats) -> dict[str, Any]:
        return {**self.params, **dict(zip(self.unknowns, point.tolist(), strict=True))}

    @contextmanager
    def _trying(self, point: Floats) -> Iterator[None]:
        """Add the trial point to the message of any error that is raised inside."""
        try:
            yield
        except BellmanError as error:
            if "(at the trial value " not in str(error):
                error.args = (f"{error} (at the trial value {self._naming(point)})",)
            raise

    def _call(self, field: str, values: dict[str, Any]) -> Any:
        """Call `model` or `conditions` with those of the values that it takes."""
        try:
            return getattr(self, field)(**portable.taken_by(getattr(self, field), values))
        except BellmanError:
            raise
        except Exception as error:
            raise InputError(
                f"{field}: raised {type(error).__name__} ({error}); correct it, or narrow the range"
            ) from None

    def _check_arguments(self) -> None:
        for field, extra in zip(_FUNCTIONS, ((), ("solution",)), strict=True):
            known = [*self.unknowns, *self.params, *extra]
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
            if not (rest := {name: value for name, value in values.items() if name not in taken}):
                return model
            model_keys = *model._field_names(), *getattr(model, "_parameter_names", ())
            model_keys += tuple(split_shock_keys(rest)[1])
            if portable.taken_by(self.conditions, values).keys() >= rest.keys():  # by **kwargs
                rest = {name: value for name, value in rest.items() if name in model_keys}
            allowed = [*self._arguments("model"), *self._arguments("conditions"), *model_keys]
            checks.known_keys(rest, allowed, "the equilibrium's functions or its model")
            return model.replace(**rest) if rest else model

    def _first_models(self) -> list[BaseModel]:
        """Return the models that a search begins with. Building them finds most faults early."""
        self._check_arguments()
        ranges = self._ranges
        return [self._at(x) for x in (ranges.T if len(ranges) == 1 else [ranges.mean(axis=1)])]

    @property
    def _ranges(self) -> Floats:
        return np.array(list(self.unknowns.values()))

    def _residuals(self, point: Floats, solution: Any) -> Floats:
        """Return the conditions at a trial point, checked to be a finite number per unknown."""
        with self._trying(point):
            returned = self._call("conditions", self._values(point) | {"solution": solution})
            if isinstance(returned, Mapping):
                by_name = returned.keys() == self.unknowns.keys()
                returned = [returned[name] for name in (self.unknowns if by_name else returned)]
            residuals = checks.floats("conditions", returned, finite=False).reshape(-1)
            if len(residuals) != len(point):
                raise InputError(
                    f"conditions: returned {len(residuals)} number(s) for {len(point)} unknown(s); "
                    f"return one for each of {', '.join(self.unknowns)}"
                )
            if not np.isfinite(residuals).all():
                raise InputError(
                    f"conditions: returned {residuals.tolist()}; return finite numbers, or narrow "
                    "the range"
                )
            return residuals

    def _frozen(self) -> Self:
        """Return a copy whose functions can be stored and sent to workers."""
        return self.replace(**{n: portable.freeze(n, getattr(self, n)) for n in _FUNCTIONS})

    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return the fields as JSON, with large ones in `arrays`. Call it on a `_frozen` copy."""
        params = dict(sorted(self.params.items()))
        return {
            **{name: getattr(self, name).record for name in _FUNCTIONS},
            "names": list(self.unknowns),
            "ranges": self._ranges.tolist(),
            "params": model_record.describe("equilibrium", params, arrays),
            "xtol": self.xtol,
            "max_solves": self.max_solves,
        }

    def _params(self, description: Record) -> Record:
        """Return the fields by which users pick out a point."""
        defaults = {
            name: default if isinstance(default, str) else scalar(name, default)
            for field in _FUNCTIONS[::-1]
            for name, argument in self._arguments(field).items()
            if name not in self.unknowns
            if is_number(default := argument.default) or isinstance(default, str)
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
        """Rebuild an equilibrium from what `_describe` returned."""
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
