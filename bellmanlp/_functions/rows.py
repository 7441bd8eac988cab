"""Calling a user's function in Python on each row of a table of variables."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bellmanlp._functions.integers import tolerated
from tasks.arrays import Floats
from tasks.errors import BellmanError, InputError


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
    values, names, floats = np.empty(count), list(columns), whole_floats & set(columns)
    rows = zip(*(columns[name].tolist() for name in names), strict=True) if names else [()] * count

    def call(row: tuple[Any, ...], floats: frozenset[str]) -> float:
        named = dict(zip(names, row, strict=True))
        for name in floats:
            named[name] = float(named[name])
        return float(function(**named))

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
