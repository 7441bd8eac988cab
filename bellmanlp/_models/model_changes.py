"""Turning the changes that `Model.replace` is given into the fields of the new model."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bellmanlp import _checks as checks
from bellmanlp._functions.callables import as_function
from bellmanlp._functions.capture import Captured
from bellmanlp._models import criteria
from bellmanlp._models.variables import FIELDS, Key
from tasks.errors import InputError

#: A parameter may have the name of one of these fields, as it could before the field existed. A
#: change under that name then goes to the parameter.
SHARED_NAMES = "dead_ends", "continuous", "survival", "criterion", "taste_shocks"


def _arguments_of(value: Any) -> list[str]:
    """Return the arguments of every function among some fields, which may be unchecked."""
    if isinstance(value, Captured):
        return [name for name, _ in value.arguments]
    if callable(value):
        with suppress(InputError):  # the new model will name the field
            return list(inspect.signature(as_function("", value), follow_wrapped=False).parameters)
    entries = value.values() if isinstance(value, Mapping) else value
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if not (is_pair or isinstance(value, Mapping)):
        return []
    return [name for entry in entries for name in _arguments_of(entry)]


def unchanged_keys(current: Mapping[Key, Any], given: Any) -> list[Key]:
    """Return the keys whose entries in `given` are the very objects that `current` holds."""
    entries = given.items() if isinstance(given, Mapping) else ()
    return [key for key, entry in entries if key in current and entry is current[key]]


def as_fields(model: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """Gather the changed parameters into `params`, beside those that the model was given."""
    fields = {name: value for name, value in changes.items() if name in model._field_names()}
    named = {name: value for name, value in changes.items() if name not in fields}
    for field in fields.keys() & set(FIELDS):
        if keys := unchanged_keys(getattr(model, field), fields[field]):
            fields[field] = {**fields[field], **{key: model._as_given[field][key] for key in keys}}
    if model._solved_terminal and "terminal" not in fields:
        fields["terminal"] = model._solved_terminal
    inherited, parameters = dict(model._given_params), model._parameter_names
    weights = (
        x
        for name in fields.keys() & {"beta", "survival"}
        for x in (fields[name], getattr(model, name))
    )
    if fields.keys() & {*FIELDS, "reward", "motion", "terminal", "horizon"} or any(
        map(callable, weights)
    ):
        parameters = _arguments_of(model._original_fields() | fields)
        if "params" in fields:  # new functions may come with other parameters
            inherited = {name: inherited[name] for name in inherited if name in parameters}
    for name in SHARED_NAMES:
        is_variable = any(name in model._names(field) for field in FIELDS)
        if name in fields and name in parameters and not (is_variable or callable(fields[name])):
            named[name] = fields.pop(name)
    if model.taste_shocks and not isinstance(fields.get("taste_shocks"), Mapping | None):
        fields["taste_shocks"] = dict.fromkeys(model.taste_shocks, fields["taste_shocks"])
    fields = criteria.switched(model, fields)
    # A function that is replaced takes away the parameters that it alone had.
    for name in (n for n in ("beta", "survival") if n in fields and callable(getattr(model, n))):
        gone = set(_arguments_of(getattr(model, name))) - set(
            _arguments_of(model._original_fields() | fields)
        )
        inherited = {n: value for n, value in inherited.items() if n not in gone}
    checks.known_keys(named, (*model._field_names(), *parameters), "this Model")
    if isinstance(given := fields.get("params", {}), Mapping):
        fields["params"] = {**inherited, **given, **named}
    elif given is None:
        fields["params"] = named
    return fields
