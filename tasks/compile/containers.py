"""The containers in which users keep parameters, as tuples that compiled code can read.

A list becomes a tuple. A dict, a dataclass or a namespace becomes a named tuple of those entries
that are numbers, arrays or containers of them. Code that changes one, or calls its methods, then
fails to compile, and runs in Python. So does code for which the tuple would give another answer
than the original, such as a dict's length: see `refuse_collections`.
"""

import dataclasses
import inspect
import json
import keyword
import operator
import types
from collections import namedtuple
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from tasks.compile.plain import Entries

# The module that compiled copies of users' functions claim.
_USERS_CODE = "tasks.compile.functions"
# What a named tuple stands for: a dict, all of an object's entries in order, or some of them.
_KINDS = _DICT, _WHOLE, _PART = "Dict", "Whole", "Part"


@cache
def _named_tuple(kind: str, keys: tuple[str, ...]) -> Any:
    """Return a class with these fields. A dict's are numbered, since a key can be any text."""
    fields = [f"entry_{n}" for n in range(len(keys))] if kind == _DICT else keys
    # Compiled code is linked by the names of its types.
    name = f"{kind}_{json.dumps(keys).encode().hex()}"
    members = {"_stands_for": (kind, keys), "__module__": __name__}
    return type(name, (namedtuple("Entries", fields),), members)


def __getattr__(name: str) -> Any:
    """Return a class by its name, for code that is loaded from the cache."""
    kind, _, keys = name.partition("_")
    if kind not in _KINDS:
        raise AttributeError(name)
    return _named_tuple(kind, tuple(json.loads(bytes.fromhex(keys))))


def _stands_for(compiled_type: Any) -> tuple[str | None, tuple[str, ...]]:
    """Return the kind and the keys of a compiled type, if it is one of those named tuples."""
    return getattr(getattr(compiled_type, "instance_class", None), "_stands_for", (None, ()))


@overload(operator.getitem, prefer_literal=True, jit_options={"forceinline": True})
def _entry_by_key(entries, key):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    kind, keys = _stands_for(entries)
    if kind == _DICT and isinstance(key, numba.types.StringLiteral) and key.literal_value in keys:
        position = keys.index(key.literal_value)
        return lambda entries, key: entries[position]
    return None


def refuse_collections(types_by_name: Mapping[str, Any], blocks: Mapping[int, Any]) -> None:
    """Raise an error if typed code does more than pass on or read a dict, or part of an object."""
    names = {n for n, typed in types_by_name.items() if _stands_for(typed)[0] in (_DICT, _PART)}
    for block in blocks.values() if names else ():
        for expression in block.find_exprs():
            if not names & {variable.name for variable in expression.list_vars()}:
                continue
            if expression.op == "call":
                callee = getattr(types_by_name[expression.func.name], "dispatcher", None)
                is_allowed = callee and callee.py_func.__globals__["__name__"] == _USERS_CODE
            else:
                is_key = expression.op == "static_getitem" and isinstance(expression.index, str)
                is_allowed = is_key or expression.op in ("getattr", "build_tuple", "phi")
            if not is_allowed:
                raise numba.UnsupportedError("Use of a parameter as a collection", expression.loc)


def _is_data(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_data, value))
    return isinstance(value, int | float | np.number | np.bool_ | np.ndarray)


def _entries(value: Any) -> dict[str, Any]:
    """Return the entries of a container by name; or none, if the value is no such container."""
    if type(value) is dict:
        return value if all(isinstance(key, str) for key in value) else {}
    if type(value) in (types.SimpleNamespace, Entries):
        return vars(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = (
            *(field.name for field in dataclasses.fields(value)),
            *getattr(value, "__dict__", ()),
        )
        entries = {name: getattr(value, name, None) for name in names}
        for name, _ in inspect.getmembers(type(value), lambda m: isinstance(m, property)):
            with suppress(Exception):  # then code that reads it fails to compile
                entries[name] = getattr(value, name)
        return entries
    return {}


def as_tuples(value: Any, outer: tuple[int, ...] = ()) -> Any:
    """Return a container as nested tuples, and any other value as it is.

    `outer` holds the ids of the containers around it, in case it holds itself.
    """
    if id(value) in outer:
        return value
    outer = (*outer, id(value))
    if type(value) in (list, tuple):
        items = [as_tuples(item, outer) for item in value]
        # Only a tuple of one type can take an index that varies.
        is_mixed = type(value) is list and set(map(type, items)) == {int, float}
        is_same = type(value) is tuple and all(map(operator.is_, items, value))
        return value if is_same else tuple(map(float, items) if is_mixed else items)
    is_dict, entries = type(value) is dict, _entries(value)
    converted = {
        name: as_tuples(entry, outer)
        for name, entry in entries.items()
        if is_dict or (name.isidentifier() and name[0] != "_" and not keyword.iskeyword(name))
    }
    is_unchanged = all(converted.get(name) is entry for name, entry in entries.items())
    kept = {name: entry for name, entry in converted.items() if _is_data(entry)}
    if not kept or (isinstance(value, tuple) and is_unchanged):  # numba reads a named tuple itself
        return value
    kind = _DICT if is_dict else _WHOLE if len(kept) == len(entries) else _PART
    return _named_tuple(kind, tuple(kept))(*kept.values())
