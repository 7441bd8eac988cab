"""Reading a `Model`'s grids, shocks and events as users write them."""

import keyword
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._models import probabilities
from bellmanlp._models.shocks import read_shocks
from tasks.errors import InputError
from tasks.product.spec import NEAR_ONE

Key = str | tuple[str, ...]


def names_in(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def entries(field: str, value: Any, example: str, joint: bool = False) -> Iterator[Any]:
    """Yield each key of a mapping, what errors call it, and its value."""
    if not isinstance(value, Mapping | None):
        raise InputError(f"{field}: got {checks.shown(value)}; give a dict, such as {example}")
    for key, item in (value or {}).items():
        names = key if joint and isinstance(key, tuple) and key else (key,)
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
                raise InputError(
                    f"{field}: {checks.shown(name)} cannot be an argument's name; use a plain word"
                )
        yield key, f"{field}[{key!r}]", item


def levels(array: np.ndarray) -> np.ndarray:
    """Return a private, read-only copy: of integers if every number is whole."""
    whole = array.size and abs(array[0]) % 1 == 0 and (array == np.rint(array)).all()
    own = np.array(array, np.int64 if whole and np.abs(array).max() < 2**53 else np.float64)
    own.flags.writeable = False
    return own


def _listed(value: Any) -> Any:
    return [value] if np.isscalar(value) else value


def read_states(value: Any) -> dict[str, np.ndarray]:
    states = {
        name: levels(checks.increasing(field, _listed(grid)))
        for name, field, grid in entries("states", value, '{"a": np.linspace(0, 60, 500)}')
    }
    if not states:
        raise InputError(
            'states: missing; give one or more, such as {"a": np.linspace(0, 60, 500)}'
        )
    return states


def read_actions(value: Any) -> dict[str, np.ndarray]:
    return {
        name: levels(checks.floats(field, _listed(options), 1))
        for name, field, options in entries("actions", value, '{"hours": [0, 0.5, 1]}')
    }


def _values(field: str, key: Key, value: Any) -> np.ndarray:
    """Return a variable's levels; or for a joint one, a row of them for each outcome."""
    if not isinstance(key, tuple):
        return levels(checks.floats(field, _listed(value), 1))
    table = checks.floats(field, value)
    table = table[:, None] if table.ndim == 1 and len(key) == 1 else table
    if table.ndim != 2 or len(key) not in table.shape or not table.size:
        raise InputError(
            f"{field}: got values of shape {table.shape}; give a row of {len(key)} for each outcome"
        )
    return table if table.shape[1] == len(key) else table.T.copy()


def columns(key: Key, values: np.ndarray) -> dict[str, np.ndarray]:
    if not isinstance(key, tuple):
        return {key: values}
    return {name: levels(column) for name, column in zip(key, values.T, strict=True)}


def read_markov_shocks(value: Any, rule: str | None) -> dict[Key, tuple[np.ndarray, np.ndarray]]:
    shocks = {}
    for key, field, given in entries("shocks", value, '{"y": rouwenhorst(7, 0.9, 0.2)}', True):
        values, matrix = read_shocks(given, field)
        values = _values(field, key, values)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = checks.floats(field, matrix, finite=False)
        if matrix.shape != (n := len(values), n):
            hint = ". Chances that do not depend on the last value go in events" * (
                matrix.ndim == 1
            )
            raise InputError(
                f"{field}: got a transition of shape {matrix.shape} for {n} values; give a {n} by "
                f"{n} matrix, a row for each current value{hint}"
            )
        probabilities.normalise(field, matrix, rule, 0.0, lambda row: f"row {row}")
        shocks[key] = values, matrix
    return shocks


def _chances(field: str, value: Any, count: int) -> np.ndarray:
    chances = checks.floats(field, _listed(value))
    if chances.shape != (count,):
        raise InputError(
            f"{field}: got chances of shape {chances.shape} for {count} values; give one for each, "
            "or a function"
        )
    if chances.min() < 0:
        raise InputError(f"{field}: got a chance of {chances.min():g}; none may be negative")
    if abs((total := chances.sum()) - 1) > NEAR_ONE:
        raise InputError(
            f"{field}: its chances sum to {total:.9g}, not 1; divide them by their sum"
        )
    # Leaving round-off alone means that checking a checked model changes nothing.
    return chances / total if abs(total - 1) > 2e-15 else chances


def read_events(value: Any) -> dict[Key, tuple[np.ndarray, Any]]:
    events = {}
    for key, field, given in entries("events", value, '{"luck": ([0, 1], [0.5, 0.5])}', True):
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InputError(f"{field}: got {checks.shown(given)}; give (values, chances)")
        values, odds = _values(field, key, given[0]), given[1]
        odds = capture(field, odds) if callable(odds) else _chances(field, odds, len(values))
        events[key] = values, odds
    return events
