"""Private, checked copies of a `Model`'s parameters: numbers, arrays, and containers of them."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured
from bellmanlp._functions.parameters import is_label, scalar
from tasks.compile.plain import Entries
from tasks.errors import InputError


class TupleEntries(Entries):
    """The entries of a named tuple. It is passed as an array if no function names a field."""


class _Listed(np.ndarray):
    """An array that was typed as a list or a tuple, whose + and * mean something else."""


def _array(name: str, value: Any) -> np.ndarray:
    """Return a read-only array of the widest type of its kind."""
    array = checks.floats(name, value, finite=False)
    if np.isnan(array).any() or not array.size:
        raise InputError(f"{name}: got {checks.shown(value)}; give numbers, none of them NaN")
    if (kind := np.asarray(value).dtype.kind) in "biu":
        array = np.array(value, bool if kind == "b" else np.int64, order="C")
    array.flags.writeable = False
    return array


def _fields(value: Any) -> list[str] | None:
    """Return the fields of a named tuple, a namespace or a dataclass, and otherwise None."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(value._fields)
    if isinstance(value, SimpleNamespace):
        return list(vars(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    return None


def _entry(name: str, value: Any) -> Any:
    """Return a container's entry. Text and None, as in a label, are kept as they are."""
    if is_label(value):
        return value
    entry = copy_of(name, value)
    return Entries(**vars(entry)) if isinstance(entry, TupleEntries) else entry


def copy_of(name: str, value: Any) -> Any:
    """Return a copy of a parameter. That of a dataclass has its properties among its fields."""
    if isinstance(value, Mapping):
        for key in (key for key in value if not isinstance(key, str)):
            raise InputError(f"{name}: has the key {key!r}; use text as keys, or index a list")
        return {key: _entry(f"{name}.{key}", entry) for key, entry in value.items()}
    if (fields := _fields(value)) is not None:
        entries = {field: _entry(f"{name}.{field}", getattr(value, field)) for field in fields}
        if isinstance(value, tuple | TupleEntries):
            return TupleEntries(**entries)
        for other in (n for n in dir(value) if n not in entries and not n.startswith("_")):
            with suppress(Exception):  # a method, or a property that holds no numbers
                entries[other] = _entry(other, getattr(value, other))
        return Entries(**entries)
    if isinstance(value, list | tuple | _Listed):
        return _array(name, value).view(_Listed)
    if isinstance(value, range) or np.ndim(value):
        return _array(name, value)
    return scalar(name, value[()] if isinstance(value, np.ndarray) else value)


def _converting_lists(convert: Callable[[np.ndarray], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converting_lists(convert, entry) for key, entry in value.items()}
    if isinstance(value, Entries):
        return type(value)(**_converting_lists(convert, vars(value)))
    return convert(value) if isinstance(value, _Listed) else value


def as_typed(params: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Return the copies that hold any lists or tuples, with each of those as a `kind` again."""

    def holds_one(value: Any) -> bool:
        _converting_lists((found := list[Any]()).append, value)
        return bool(found)

    listed = {name: value for name, value in params.items() if holds_one(value)}
    return _converting_lists(lambda array: kind(array.tolist()), listed)


def as_passed(name: str, value: Any, functions: Collection[Captured]) -> Any:
    """Return a parameter's copy in the form in which these functions get it."""
    if not isinstance(value := _converting_lists(np.asarray, value), TupleEntries):
        return value
    if any(function.attributes & vars(value).keys() for function in functions):
        return Entries(**vars(value))
    return _array(name, list(value))
