"""An action as a place on the grid: a whole index, or a float that stands for a lottery.

Position 3.25 leads to point 3 with probability 0.75, and otherwise to point 4 (Young 2010). Each
helper compiles to a plain lookup for an index, so one kernel serves both kinds of policy.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload
from numpy import uint64 as at

from tasks.arrays import Floats
from tasks.compile.jit import OPTIONS, Kernel


def _or_for_an_index(for_index: Kernel) -> Callable[[Kernel], Kernel]:
    """Make a function of a position compile to `for_index` when the position is an integer."""

    def register(function: Kernel) -> Kernel:
        @overload(function, jit_options={**OPTIONS, "forceinline": True}, strict=False)
        def _by_type(a: Any, *rest: Any) -> Kernel:
            return for_index if isinstance(a, types.Integer) else function

        return function

    return register


@_or_for_an_index(lambda a: at(a))
def below(a: float) -> Any:
    return at(int(a))


@_or_for_an_index(lambda a: at(a))
def above(a: float) -> Any:
    return at(int(math.ceil(a)))  # noqa: RUF046


@_or_for_an_index(lambda a: 0.0)
def upper_prob(a: float) -> float:
    """Return the probability of the point above."""
    return a - math.floor(a)


@_or_for_an_index(lambda a: 1)
def outcomes(a: float) -> int:
    return 2


@_or_for_an_index(lambda a, row: row[at(a)])
def interpolate(a: float, row: Floats) -> float:
    """Return the expectation of `row` under the lottery a."""
    low = min(int(a), len(row) - 2)
    return (1.0 - (a - low)) * row[at(low)] + (a - low) * row[at(low + 1)]


def _deposit_at_index(a: int, mass: float, row: Floats) -> None:
    row[at(a)] += mass


@_or_for_an_index(_deposit_at_index)
def deposit(a: float, mass: float, row: Floats) -> None:
    """Add `mass` to `row`, split between the two points of the lottery a."""
    low = min(int(a), len(row) - 2)
    row[at(low)] += (1.0 - (a - low)) * mass
    row[at(low + 1)] += (a - low) * mass


@_or_for_an_index(lambda a, i: 0.0 if a == i else 1.0)
def leaving_prob(a: float, i: int) -> float:
    """Return the probability of any point but i."""
    return min(abs(a - i), 1.0)
