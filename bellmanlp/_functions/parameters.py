"""The named parameters of a function whose first arguments are fixed by position."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured
from tasks.errors import InputError

# A default for beta below this share of the model's is more likely an exponent or a weight.
_LIKE_A_DISCOUNT = 0.8
_INFINITIES = np.inf, -np.inf


def scalar(name: str, value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**53:
        return int(value)
    if isinstance(value := from_json(value), float | np.floating) and value in _INFINITIES:
        return float(value)
    return checks.number(name, value)


def in_json(value: Any) -> Any:
    """Return a parameter as a record holds it. JSON has no infinity, so that becomes text."""
    return str(value) if isinstance(value, float) and value in _INFINITIES else value


def from_json(value: Any) -> Any:
    """Return a parameter that a record holds, by undoing `in_json`."""
    return float(value) if isinstance(value, str) and value in map(str, _INFINITIES) else value


def is_label(value: Any) -> bool:
    """Whether a value is None or text, other than the text that `in_json` makes of an infinity."""
    return value is None or isinstance(from_json(value), str)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.abs(value) < np.inf)


def overridden_defaults(
    field: str, defaults: Mapping[str, Any], betas: Sequence[float], has_horizon: bool
) -> list[str]:
    """Warn of a default for `t` or `beta` that suggests another meaning than the model gives it."""
    period, beta, meanings = defaults.get("t", 0), defaults.get("beta", 1.0), {}
    if has_horizon and is_number(period) and not (isinstance(period, int) and period == 0):
        meanings["t"] = "the period"
    if is_number(beta) and not _LIKE_A_DISCOUNT * min(*betas, 1) <= beta <= max(*betas, 1):
        meanings["beta"] = "the discount factor"
    return [
        f"{field}: its argument {name} is given {meaning}, and never its default of "
        f"{defaults[name]:g}; if it means something else, rename it, and otherwise drop the default"
        for name, meaning in meanings.items()
    ]


def bind(field: str, function: Captured, leading: int, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the function's named parameters, in its own order, with their values."""
    if len(function.arguments) < leading:
        names = ", ".join(["k", "z", "k_next", "choice"][:leading])
        raise InputError(f"{field}: takes {len(function.arguments)} arguments; write f({names})")
    by_position = (name for name, _ in function.arguments[:leading])
    function.refuse_bound(field, ["k", "z", "k_next", "beta", *by_position])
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
