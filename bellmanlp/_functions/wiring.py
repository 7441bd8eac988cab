"""Matching a function's arguments, by name, to a model's variables and parameters."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured
from bellmanlp._functions.parameters import is_number, scalar
from tasks.compile.wired import Wired
from tasks.errors import InputError, nearest


def parameter(name: str, value: Any) -> Any:
    """Return a number, or a private and read-only array of the widest type of its kind."""
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        return scalar(name, value[()] if isinstance(value, np.ndarray) else value)
    array = checks.floats(name, value, finite=False)
    if np.isnan(array).any() or not array.size:
        raise InputError(f"{name}: got {checks.shown(value)}; give numbers, none of them NaN")
    kind = np.asarray(value).dtype.kind
    array = (
        np.array(value, {"b": bool, "i": np.int64, "u": np.int64}[kind]) if kind in "biu" else array
    )
    array.flags.writeable = False
    return np.ascontiguousarray(array)


def numeric_defaults(function: Captured) -> dict[str, Any]:
    return {name: scalar(name, value) for name, value in function.arguments if is_number(value)}


def wire(
    name: str,
    function: Captured,
    variables: Collection[str],
    params: Mapping[str, Any],
    barred: Mapping[str, str],
) -> Wired:
    """`barred` gives, for names that it may not take, the reason."""
    defaults, own = dict(function.arguments), {}
    for argument, default in defaults.items():
        if argument in barred and not (argument == "t" and default is not inspect.Parameter.empty):
            raise InputError(f"{name}: takes {argument!r}, but {barred[argument]}")
        if argument in params:
            own[argument] = params[argument]
        elif argument not in variables and default is inspect.Parameter.empty:
            near = nearest(argument, [*variables, *params])
            fix = f"did you mean {near!r}? Otherwise" if near else "so"
            raise InputError(
                f"{name}: its argument {argument!r} is not a state, shock, choice, event or "
                f"parameter; {fix} add it to params, or give it a default"
            )
    return Wired(
        name=name,
        digest=function.digest,
        payload=function.payload,
        arguments=tuple(defaults),
        positional=function.record["positional"],
        variables=frozenset(defaults.keys() & set(variables)),
        params={n: v for n, v in numeric_defaults(function).items() if n not in variables} | own,
    )
