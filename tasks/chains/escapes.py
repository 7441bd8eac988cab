"""Kernels that eliminate transient states, with probabilities far smaller than a float can hold.

They solve x (I - Q) = m for `absorption`, by sparse Gaussian elimination a row at a time. Pivots
are sums of outflows (Grassmann, Taksar and Heyman 1985), so nothing is subtracted.

Where mass leaves a nearly closed set can depend on the ratio of probabilities such as 4**-3000. So
each is held as a mantissa and a depth, and stands for mantissa * _BASE**depth, with the mantissa
between _BASE and about one.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.chains.kernels import Rows
from tasks.compile.jit import inline, kernel

_BASE = 2.0**-256


class Factor(NamedTuple):
    """The upper triangular factor, in compressed sparse rows.

    Row s gives the probability that each later state or class is the first one reached from s.
    """

    indptr: Ints
    targets: Ints
    mantissas: Floats
    depths: Ints

    @classmethod
    def of(cls, states: int, capacity: int) -> "Factor":
        entries = np.empty(capacity, np.int32), np.empty(capacity), np.empty(capacity, np.int32)
        return cls(np.zeros(states + 1, np.int64), *entries)

    def enlarged(self, capacity: int) -> "Factor":
        larger = Factor.of(len(self.indptr) - 1, capacity)
        for new, old in zip(larger, self, strict=True):
            new[: len(old)] = old
        return larger


class Scratch(NamedTuple):
    """The row that is being worked on. A mantissa of zero means that there is no entry."""

    mantissas: Floats
    depths: Ints
    #: The columns with an entry, as a heap with the least on top.
    heap: Ints

    @classmethod
    def of(cls, columns: int) -> "Scratch":
        return cls(np.zeros(columns), np.zeros(columns, np.int64), np.empty(columns, np.int64))


@inline
def _push(heap: Ints, size: int, column: int) -> None:
    place = size
    while place > 0 and heap[at((place - 1) // 2)] > column:
        heap[at(place)] = heap[at((place - 1) // 2)]
        place = (place - 1) // 2
    heap[at(place)] = column


@inline
def _pop(heap: Ints, size: int) -> int:
    least, last, place, child = heap[0], heap[at(size - 1)], 0, 1
    while child < size - 1:
        if child + 1 < size - 1 and heap[at(child + 1)] < heap[at(child)]:
            child += 1
        if last <= heap[at(child)]:
            break
        heap[at(place)] = heap[at(child)]
        place, child = child, 2 * child + 1
    heap[at(place)] = last
    return least


@inline
def _normalised(mantissa: float, depth: int) -> tuple[float, int]:
    """Return the same number with its mantissa between `_BASE` and about one."""
    while 0.0 < mantissa < _BASE:
        mantissa, depth = mantissa / _BASE, depth + 1
    while mantissa > 1.0 and depth > 0:
        mantissa, depth = mantissa * _BASE, depth - 1
    return mantissa, depth


@inline
def _sum(first: float, first_depth: int, second: float, second_depth: int) -> tuple[float, int]:
    """Add two numbers. One that is two or more levels deeper than the other is negligible."""
    if first_depth == second_depth:
        return first + second, first_depth
    if first_depth < second_depth:
        return first + second * _BASE * (second_depth - first_depth == 1), first_depth
    return second + first * _BASE * (first_depth - second_depth == 1), second_depth


@inline
def _add(row: Scratch, size: int, column: int, mantissa: float, depth: int) -> int:
    """Add a positive probability to an entry of the row, and return the new size of its heap."""
    mantissas, depths, heap = row
    mantissa, depth = _normalised(mantissa, depth)
    c = at(column)
    if mantissas[c] == 0.0:
        mantissas[c], depths[c] = mantissa, depth
        _push(heap, size, column)
        return size + 1
    mantissas[c], depths[c] = _sum(mantissas[c], depths[c], mantissa, depth)
    return size


@kernel
def eliminate(
    rows: Rows, first: int, most_work: float, row: Scratch, factor: Factor
) -> tuple[int, float]:
    """Fill in `factor` from state `first` on, until it is full or `most_work` is spent.

    The columns of `rows` are the states and then the classes. Return the next state to eliminate,
    and the number of multiplications that were made.
    """
    (indptr, columns, probs), (starts, targets, mantissas, depths) = rows, factor
    work = 0.0
    for state in range(first, len(starts) - 1):
        end, size = starts[state], 0
        if work > most_work or end + len(row.heap) > len(targets):
            return state, work
        for p in range(indptr[state], indptr[state + 1]):
            if probs[p] > 0.0:
                size = _add(row, size, columns[p] + 0, probs[p], 0)
        outflow, outflow_depth = 0.0, 2**40
        while size:
            column, size = _pop(row.heap, size), size - 1
            mantissa, depth = row.mantissas[column], row.depths[column]
            row.mantissas[column] = 0.0
            if column < state:  # already eliminated, so substitute its row
                for p in range(starts[column], starts[column + 1]):
                    product = mantissa * mantissas[at(p)]
                    size = _add(row, size, targets[at(p)] + 0, product, depth + depths[at(p)])
                work += starts[column + 1] - starts[column]
            elif column > state:
                targets[end], mantissas[end], depths[end] = column, mantissa, depth
                outflow, outflow_depth = _sum(outflow, outflow_depth, mantissa, depth)
                end += 1
        for p in range(starts[state], end):
            mantissas[p], depths[p] = _normalised(mantissas[p] / outflow, depths[p] - outflow_depth)
        starts[state + 1] = end
    return len(starts) - 1, work


@kernel
def push_mass(factor: Factor, mass: Floats) -> None:
    """Pass each state's mass on in turn. The last entries of `mass` become the classes' totals."""
    starts, targets, mantissas, depths = factor
    for state in range(len(starts) - 1):
        for p in range(starts[state], starts[state + 1]):
            if depths[p] < 4:  # anything deeper is beyond a float
                mass[targets[p]] += mass[state] * mantissas[p] * _BASE ** depths[p]
