"""The methods by name."""

from collections.abc import Mapping
from typing import Any

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._methods.exact import (
    Auto,
    ConstraintGeneration,
    FullLP,
    GridGeneration,
    ValueIteration,
)
from bellmanlp._methods.spline import Spline
from tasks.errors import InputError

METHODS: dict[str, type[Method]] = {
    method._kind: method
    for method in (Auto, FullLP, ConstraintGeneration, GridGeneration, ValueIteration, Spline)
}


def as_method(value: Any) -> Method:
    """Return a method, given one, its name, or a mapping of its kind and options."""
    if isinstance(value, Method):
        return value
    if isinstance(value, type) and issubclass(value, Method):
        raise InputError(f"method: got the class itself; write {value.__name__}()")
    if not isinstance(value, Mapping):
        return METHODS[checks.choice("method", value, METHODS)]()
    fields = {str(key): option for key, option in value.items()}
    return METHODS[checks.choice("method.kind", fields.pop("kind", None), METHODS)](**fields)
