"""Any callable, frozen for workers and archives. Unlike a reward, it is never compiled."""

import inspect
import pickle
import sys
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from bellmanlp import _checks as checks
from bellmanlp._functions import capture
from storage.format import DETAILS, Record, record_digest, without_details
from tasks.compile.plain import Entries
from tasks.errors import InputError


def _public(value: Any) -> str | None:
    """Archives name what this package offers by its public path, which will not move."""
    is_ours = str(getattr(value, "__module__", "")).startswith("bellmanlp.")
    name, public = getattr(value, "__qualname__", ""), sys.modules["bellmanlp"].__all__
    return f"bellmanlp:{name}" if is_ours and name and name.partition(".")[0] in public else None


def _with_recipes(model: checks.Specification, fields: dict[str, Any]) -> dict[str, Any]:
    """Give shocks by the calls that made them, since a sweep may reach inside those."""
    if not (recipes := getattr(model, "_recipes", None)):
        return fields
    shocks = recipes.get("") or {**fields["shocks"], **recipes}
    return {n: v for n, v in fields.items() if n not in ("z", "transition")} | {"shocks": shocks}


class _Freezer(capture.Freezer):
    """It also sees into models and partial functions, which the functions here often hold."""

    def value(self, value: Any, attributes: list[str]) -> tuple[Any, Any]:
        if isinstance(value, checks.Specification) and (path := _public(type(value))):
            return value, {"call": {"import": path}, **self._arguments(value, attributes)}
        if isinstance(value, tuple) and (recipe := dict(getattr(value, "recipe", None) or ())):
            maker = {"import": f"bellmanlp:{recipe.pop('kind')}"}
            return value, {"call": maker, "with": self.value(recipe, [])[1]}
        if isinstance(value, capture.Captured):
            return value, {"captured": value.record}
        if isinstance(value, Entries):
            entries, record = self.value(vars(value), attributes)
            return Entries(**entries), {"call": {"import": "types:SimpleNamespace"}, "with": record}
        if isinstance(value, partial):
            parts, record = self.value([value.func, value.args, value.keywords], attributes)
            return partial(parts[0], *parts[1], **parts[2]), {"partial": record}
        if type(value) in (dict, types.MappingProxyType):  # in order, which a record's keys lose
            pairs, record = self.value(list(value.items()), attributes)
            return dict(pairs), {"pairs": record}
        if isinstance(value, types.MethodType) and isinstance(value.__self__, checks.Specification):
            return value, {"member": value.__name__, "of": self.value(value.__self__, [])[1]}
        if isinstance(value, type | types.FunctionType) and (path := _public(value)):
            return value, {"import": path}
        return super().value(value, attributes)

    def _arguments(self, model: checks.Specification, attributes: list[str]) -> Record:
        """Record a model's fields; and as details, any that `replace` would read otherwise."""
        checked = _with_recipes(model, {name: getattr(model, name) for name in model._given})
        given = _with_recipes(model, model._original_fields())
        record = {"with": self.value(checked, attributes)[1]}
        details = {
            name: value
            for name, value in given.items()
            if value is not checked[name]
            and _Freezer().value(value, [])[1] != _Freezer().value(checked[name], [])[1]
        }
        return record | ({DETAILS: self.value(details, attributes)[1]} if details else {})


@dataclass(frozen=True, eq=False, repr=False)
class Portable:
    record: Record
    #: The pickled callable, or the reason why it cannot be run.
    payload: bytes | str

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (self.record, self.payload)

    @cached_property
    def function(self) -> Callable[..., Any]:
        if isinstance(self.payload, str):
            raise InputError(self.payload)
        return pickle.loads(self.payload)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)

    def __repr__(self) -> str:
        name = self.record["functions"][0]["name"] if self.record["functions"] else "function"
        return f"{name}#{record_digest(without_details(self.record))[:8]}"


def freeze(field: str, function: Callable[..., Any]) -> Portable:
    if isinstance(function, Portable):
        return function
    freezer = _Freezer()
    with capture.copying(field):
        twin, record = freezer.value(function, [])
        whole = {"callable": record, "functions": freezer.functions}
        return Portable(whole, freezer.payload(twin, whole))


def thaw(record: Record, run_code: bool) -> Portable:
    return Portable(record, capture.payload_of(record, record["callable"], run_code))


def taken_by(function: Callable[..., Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the values that a function has an argument for."""
    arguments = inspect.signature(function).parameters
    anything = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return {name: value for name, value in values.items() if anything or name in arguments}
