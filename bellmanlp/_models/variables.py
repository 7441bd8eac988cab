"""Reading a `Model`'s grids, shocks and events as users write them.

The readers return private copies as they were typed: whole floats are still floats, and rows are
not normalised. `stored_levels` then gives the form that the model holds.
"""

import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from enum import Enum, EnumType
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._models import probabilities
from bellmanlp._models.shocks import read_shocks
from tasks.errors import InputError
from tasks.product.spec import NEAR_ONE

Key = str | tuple[str, ...]
#: The fields that hold variables; and those whose entries pair levels with probabilities.
FIELDS, DRAWN = ("states", "shocks", "actions", "events"), ("shocks", "events")


def names_in(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def entries(field: str, value: Any, example: str, joint: bool = False) -> Iterator[Any]:
    """Yield each key of a mapping, its name in error messages, and its value.

    Keys must be valid names of arguments or, with `joint`, tuples of them.
    """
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
    copy = np.array(array, np.int64 if whole and np.abs(array).max() < 2**53 else np.float64)
    copy.flags.writeable = False
    return copy


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, EnumType) else [value] if np.isscalar(value) else value


def _numeric_levels(field: str, value: Any) -> Any:
    """Return levels as a list, or raise an error that shows how to number any text labels."""
    given = _listed(value)
    rows = given if isinstance(given, list | tuple | np.ndarray) and np.iterable(given) else ()
    if isinstance(given, np.ndarray) and given.dtype.kind not in "OU":
        return given
    cells = (cell for row in rows for cell in (row if isinstance(row, list | tuple) else [row]))
    labels = list(dict.fromkeys(filter(None, map(_label, cells))))
    if labels:
        names = ", ".join(re.sub(r"\W+", "_", label).upper() for label in labels[:4])
        numbers = ", ".join(map(str, range(len(labels[:4]))))
        raise InputError(
            f"{field}: got the label {labels[0]!r}, and levels are numbers; write {names} = "
            f"{numbers} and list those, or use an enum.IntEnum"
        )
    return given


def _label(level: Any) -> str | None:
    """Return the text of a level that is no number and no numeral, and otherwise None."""
    if isinstance(level, Enum) and not isinstance(level, int | float):
        return level.name
    if isinstance(level, str):
        try:
            float(level)
        except ValueError:
            return str(level)
    return None


def _as_typed(given: Any, array: np.ndarray) -> np.ndarray:
    """Return the `levels` of a checked array, unless it was given as floats."""
    if np.asarray(_listed(given)).dtype.kind != "f":
        return levels(array)
    array.flags.writeable = False
    return array


def read_states(value: Any) -> dict[str, np.ndarray]:
    example = '{"a": np.linspace(0, 60, 500)}'
    states = {
        name: _as_typed(grid, checks.increasing(field, _numeric_levels(field, grid)))
        for name, field, grid in entries("states", value, example)
    }
    if not states:
        raise InputError(f"states: missing; give one or more, such as {example}")
    return states


def read_actions(value: Any) -> dict[str, np.ndarray]:
    return {
        name: _as_typed(options, checks.floats(field, _numeric_levels(field, options), 1))
        for name, field, options in entries("actions", value, '{"hours": [0, 0.5, 1]}')
    }


def _rows(each_column: list[np.ndarray]) -> list[list[Any]]:
    """Return a table as lists, in which each column keeps its own type."""
    return [list(row) for row in zip(*(column.tolist() for column in each_column), strict=True)]


def _values(field: str, key: Key, value: Any) -> Any:
    """Return a variable's levels; or for a joint one, a list of them for each outcome."""
    value = _numeric_levels(field, value)
    if not isinstance(key, tuple):
        return _as_typed(value, checks.floats(field, value, 1))
    table = checks.floats(field, value)
    table = table[:, None] if table.ndim == 1 and len(key) == 1 else table
    if table.ndim != 2 or len(key) not in table.shape or not table.size:
        raise InputError(
            f"{field}: got values of shape {table.shape}; give a row of {len(key)} for each outcome"
        )
    typed = np.array(value, object).reshape(table.shape)
    by_name = (typed.T, table.T) if table.shape[1] == len(key) else (typed, table)
    return _rows([_as_typed(raw.tolist(), column) for raw, column in zip(*by_name, strict=True)])


def stored_levels(key: Key, values: Any) -> np.ndarray:
    """Return typed values as a model holds them: as `levels`, or if joint as a table of floats."""
    return np.array(values, np.float64) if isinstance(key, tuple) else levels(values)


def whole_floats(key: Key, values: Any) -> list[str]:
    """Return the names whose typed values are floats, and all whole."""
    by_variable = map(np.array, zip(*values, strict=True)) if isinstance(key, tuple) else [values]
    pairs = zip(names_in(key), by_variable, strict=True)
    return [name for name, column in pairs if column.dtype != levels(column).dtype]


def typed_again(key: Key, values: Any, floats: Collection[str]) -> Any:
    """Undo `stored_levels`, given the names that were typed as floats."""
    by_variable = columns(key, stored_levels(key, np.asarray(values)))
    typed = [x.astype(np.float64) if name in floats else x for name, x in by_variable.items()]
    return _rows(typed) if isinstance(key, tuple) else typed[0]


def columns(key: Key, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the levels of each variable under a key, by name."""
    if not isinstance(key, tuple):
        return {key: values}
    return {name: levels(column) for name, column in zip(key, values.T, strict=True)}


def read_markov_shocks(value: Any, horizon: int | None) -> dict[Key, tuple[Any, np.ndarray]]:
    """Return each shock's levels, and its transition matrix or one for each period."""
    shocks = {}
    for key, field, given in entries("shocks", value, '{"y": rouwenhorst(7, 0.9, 0.2)}', True):
        values, matrix = read_shocks(given, field)
        values = _values(field, key, values)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = checks.floats(field, matrix, finite=False)
        if matrix.shape == (n := len(values),):
            matrix = np.tile(matrix, (n, 1))
        if matrix.shape not in [(n, n), (horizon, n, n)]:
            fix = f"give one for each of the {horizon} periods" if horizon else "set a horizon"
            raise InputError(
                f"{field}: got a transition of shape {matrix.shape} for {n} values; give a {n} by "
                f"{n} matrix with a row for each current value, or {n} probabilities if the shock "
                f"is independent over time. For matrices by period, {fix}"
            )
        shocks[key] = values, matrix
    return shocks


def normalised(key: Key, matrix: np.ndarray, rule: str | None) -> np.ndarray:
    """Return a copy of a shock's matrix, with its rows checked and rescaled as `rule` says."""

    def name_row(row: int) -> str:
        return f"row {row % n}" + f" of period {row // n}" * (matrix.ndim > 2)

    matrix, n = matrix.copy(), matrix.shape[-1]
    probabilities.normalise(f"shocks[{key!r}]", matrix.reshape(-1, n), rule, 0.0, name_row)
    return matrix


def _probs(field: str, value: Any, count: int) -> np.ndarray:
    """Return an event's probabilities, checked and rescaled to sum to one."""
    probs = checks.floats(field, _listed(value))
    if probs.shape != (count,):
        raise InputError(
            f"{field}: got chances of shape {probs.shape} for {count} values; give one for each, "
            "or a function"
        )
    if probs.min() < 0:
        raise InputError(f"{field}: got a chance of {probs.min():g}; none may be negative")
    if abs((total := probs.sum()) - 1) > NEAR_ONE:
        raise InputError(
            f"{field}: its chances sum to {total:.9g}, not 1; divide them by their sum"
        )
    # Leaving round-off alone means that checking a checked model changes nothing.
    return probs / total if abs(total - 1) > probabilities.ROUNDOFF else probs


def read_events(value: Any) -> dict[Key, tuple[Any, Any]]:
    """Return each event's levels, with its probabilities or the function that gives them."""
    events = {}
    for key, field, given in entries("events", value, '{"luck": ([0, 1], [0.5, 0.5])}', True):
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InputError(f"{field}: got {checks.shown(given)}; give (values, chances)")
        values, probs = _values(field, key, given[0]), given[1]
        probs = capture(field, probs) if callable(probs) else _probs(field, probs, len(values))
        events[key] = values, probs
    return events
