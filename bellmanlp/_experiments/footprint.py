"""Estimates the memory that an experiment file's arrays will take, before they are made."""

import math
from typing import Any

import numpy as np

from tasks.errors import InputError
from tasks.threads import memory_limit

# The bytes that Python takes for a list's entry, for a number object, and for an empty list.
# It shares the objects of the integers from -5 to 256.
_ENTRY, _NUMBER, _LIST = 8, 32, 64
# A recipe for more shocks than this is refused elsewhere, with a better message.
_MOST_SHOCKS = 2000


class Allowance:
    """A budget of half this process's memory. The rest is for solves and temporary copies."""

    def __init__(self) -> None:
        self._limit, self._taken = memory_limit() // 2, 0

    def take(self, field: str, size: int, what: str, fix: str) -> None:
        """Reserve `size` bytes. If the budget runs out, the error says `what` needed them."""
        self._taken += size
        if self._taken > self._limit:
            raise InputError(
                f"{field}: {what} would bring the file's arrays to {self._taken / 1e9:,.2f} GB, "
                f"over half of the {2 * self._limit / 1e9:,.2f} GB of memory here; {fix}"
            )


def is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= {int, float}


def bytes_as_lists(value: Any) -> int:
    """Return about how many bytes a value takes as Python's lists and numbers."""
    if isinstance(value, np.ndarray):
        lists = sum(math.prod(value.shape[:axis]) for axis in range(value.ndim))
        shared = value.dtype.kind != "f" and value.size and value.min() >= -5 and value.max() <= 256
        return lists * (_ENTRY + _LIST) + value.size * (_ENTRY + (0 if shared else _NUMBER))
    if isinstance(value, list | dict):
        entries = value.values() if isinstance(value, dict) else value
        return _ENTRY + _LIST + sum(map(bytes_as_lists, entries))
    if isinstance(value, str):
        return _ENTRY + len(value)
    return _ENTRY + (0 if isinstance(value, int) and -5 <= value <= 256 else _NUMBER)


def bytes_as_floats(value: Any) -> int:
    """Return the fewest bytes that a model's copy of a value takes: eight for each nonzero."""
    if is_list_of_numbers(value):
        return 8 * (len(value) - value.count(0))
    if isinstance(value, list | dict):
        return sum(map(bytes_as_floats, value.values() if isinstance(value, dict) else value))
    return 8 * int(np.count_nonzero(value) if isinstance(value, np.ndarray) else bool(value))


def bytes_of_shocks(recipe: Any) -> int:
    """Return the bytes that a point's record takes for a discretised shock's transition matrix."""
    n = recipe.get("n") if isinstance(recipe, dict) else None
    is_possible = isinstance(n, int | float) and 0 < n <= _MOST_SHOCKS
    return int(n) ** 2 * (_ENTRY + _NUMBER) if n and is_possible else 0


def as_lists(field: str, value: Any, allowance: Allowance) -> Any:
    """Return a value with lists in place of any arrays, if the allowance has room for them."""
    if isinstance(value, list):
        return [as_lists(field, entry, allowance) for entry in value]
    if not isinstance(value, np.ndarray):
        return value
    what = f"an array of shape {value.shape}, as lists,"
    allowance.take(field, bytes_as_lists(value), what, "give a smaller one")
    return value.tolist()
