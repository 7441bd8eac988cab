"""Array aliases, floating-point constants, and batches."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
#: Whole numbers; or positions, where a choice may lie between the points of a grid.
Actions: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[np.uint8]

UNIT_ROUNDOFF = 2.0**-53
#: A row of probabilities whose sum is this close to one was meant to sum to one.
ROW_ROUNDOFF = 1e-13
TINY = float(np.finfo(np.float64).tiny)
# Temporaries of this many numbers stay in cache. Whole ones cost more than their arithmetic.
_BATCH = 2**16


def batches(start: int, stop: int, size: int = _BATCH) -> Iterator[slice]:
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def indices(part: slice) -> Ints:
    return np.arange(part.start, part.stop, dtype=np.int32)


def spaced(count: int, most: int) -> Ints:
    """Return at most `most` evenly spaced indices, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def writable(value: Any) -> Any:
    """Whether an array is writable is part of its type, and would compile a kernel twice."""
    return np.require(value, None, ["C", "W"]) if isinstance(value, np.ndarray) else value


def stochastic(matrix: Floats) -> Floats:
    """Return a transition matrix whose rows sum to one."""
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(np.abs(sums - 1) > ROW_ROUNDOFF, sums, 1.0)


def kron(factors: Iterable[Any]) -> Floats:
    """Return the joint odds of independent things, the last varying fastest."""
    product: Any = np.ones(1)
    for factor in factors:
        product = np.kron(product, factor)
    return product
