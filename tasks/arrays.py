"""Array aliases, floating-point constants, and batches."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
#: Whole numbers. Where choices are continuous: positions on a grid, or records with their levels.
Actions: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[np.uint8]

UNIT_ROUNDOFF = 2.0**-53
#: A row of probabilities whose sum is this close to one was meant to sum to one.
ROW_ROUNDOFF = 1e-13
#: A row that sums to less than one by more than this gives the process a chance of ending.
ENDING = 1e-12
TINY = float(np.finfo(np.float64).tiny)
#: Temporaries of this many numbers stay in cache. Whole ones cost more than their arithmetic.
BATCH = 2**16


def batches(start: int, stop: int, size: int = BATCH) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` that cover start..stop-1."""
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def indices(part: slice) -> Ints:
    return np.arange(part.start, part.stop, dtype=np.int32)


def sums_by(groups: Ints, amounts: Any, count: int = 0) -> Floats:
    """Return the sum of the amounts in each group, for at least `count` groups."""
    return np.bincount(groups, amounts, count).astype(np.float64, copy=False)


def spaced(count: int, most: int) -> Ints:
    """Return at most `most` evenly spaced indices, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def writable(value: Any) -> Any:
    """Return an array as contiguous and writable, and anything else unchanged.

    Both properties are part of an array's type in numba, so a kernel would otherwise compile twice.
    """
    return np.require(value, None, ["C", "W"]) if isinstance(value, np.ndarray) else value


def as_bytes(actions: Actions) -> np.ndarray:
    """Return a view that numpy copies whole. It copies records by field, six times slower."""
    return actions.view(f"V{actions.itemsize}")


def stochastic(matrix: Floats) -> Floats:
    """Return the matrix with each row scaled to sum to one, unless it does so to round-off."""
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(np.abs(sums - 1) > ROW_ROUNDOFF, sums, 1.0)


def kron(factors: Iterable[Any]) -> Floats:
    """Return the Kronecker product: the joint probabilities of independent variables.

    The last variable varies fastest.
    """
    one: Any = np.ones(1)
    return reduce(np.kron, factors, one)
