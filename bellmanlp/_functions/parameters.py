"""The named parameters of a function whose first arguments are fixed by position."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured
from tasks.errors import InputError


def scalar(name: str, value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**53:
        return int(value)
    return checks.number(name, value)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.abs(value) < np.inf)


def bind(field: str, function: Captured, leading: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the function's named parameters, in its own order, with their values."""
    if len(function.arguments) < leading:
        names = ", ".join(["k", "z", "k_next", "choice"][:leading])
        raise InputError(f"{field}: takes {len(function.arguments)} arguments; write f({names})")
    defaults = dict(function.arguments[leading:])
    checks.known_keys(given, defaults, f"the {field}'s parameters")
    for name, default in defaults.items():
        if name not in given and default is inspect.Parameter.empty:
            raise InputError(f"params: {field} needs {name!r}; give it a value, or a default")
    values = {**defaults, **given}
    # A default that is not a finite number stays with the function.
    return {
        name: scalar(name, value)
        for name, value in values.items()
        if name in given or is_number(value)
    }
