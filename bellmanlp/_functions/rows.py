"""Calling a user's function in Python on each row of a table of variables."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from bellmanlp._functions.identities import compared_members, refuse_identities
from bellmanlp._functions.integers import tolerated, trial_points
from tasks.arrays import Floats
from tasks.compile.plain import as_real, operations
from tasks.errors import BellmanError, InputError


def _check_identities(
    field: str, function: Callable[..., Any], columns: Mapping[str, np.ndarray]
) -> None:
    inner = function
    while isinstance(inner, partial):
        inner = inner.func
    if not hasattr(inner, "__code__"):
        return

    def reads() -> Iterator[Any]:
        seen = inspect.getclosurevars(inner)
        yield from (*seen.globals.values(), *seen.nonlocals.values())

    if members := compared_members(list(operations(inner.__code__)), reads()):
        trials = trial_points(columns)
        refuse_identities(field, lambda named: float(function(**named)), trials, members)


def call_on_rows(
    field: str,
    function: Callable[..., Any],
    columns: Mapping[str, np.ndarray],
    count: int,
    whole_floats: frozenset[str],
    place: Callable[[int], str],
) -> Floats:
    """Return the function's value in each of `count` rows, whose entries it takes by name.

    The columns in `whole_floats` hold ints, and are passed as floats unless the function needs
    ints. If it raises, the error names the `field` and the `place` of that row.
    """
    _check_identities(field, function, columns if count else {})
    values, names, floats = np.empty(count), list(columns), whole_floats & set(columns)
    rows = zip(*(columns[name].tolist() for name in names), strict=True) if names else [()] * count

    def call(row: tuple[Any, ...], floats: frozenset[str]) -> float:
        named = dict(zip(names, row, strict=True))
        for name in floats:
            named[name] = float(named[name])
        return as_real(function(**named))

    with np.errstate(all="ignore"):
        for n, row in enumerate(rows):
            try:
                try:
                    values[n] = call(row, floats)
                except Exception:  # it may need an int, as for an index
                    values[n] = call(row, floats := tolerated(partial(call, row), floats))
            except BellmanError:
                raise
            except Exception as error:
                raise InputError(
                    f"{field}: raised {type(error).__name__} ({error}) in {place(n)}; return one "
                    "number"
                ) from None
    return values
