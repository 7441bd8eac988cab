"""Kernels over vectors, and over transition rows in compressed sparse row form.

`rows` is (indptr, indices, data). A dense matrix has no `indices`, and its rows are whole.
"""

import math

import numpy as np
from numpy import uint64 as at
from scipy.sparse import csr_array

from tasks.arrays import TINY, Floats, Ints
from tasks.compile.jit import inline, kernel, summing_kernel

Rows = tuple[Ints, Ints, Floats]

# Long rows are summed a run at a time, and the runs with compensation, so that round-off
# does not grow with the row.
RUN = 256
#: The number of roundings that the bounds allow for in the sum of a row, however long.
ROUNDINGS = 32
# Numbers per row that `mix` keeps in the fastest cache.
_TILE = 1024


def csr_rows(matrix: csr_array) -> Rows:
    """Return a matrix's arrays in the one set of types that the kernels are compiled for."""
    return (
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
    )


def stacked(parts: list[Rows]) -> Rows:
    """Stack several sets of sparse rows into one."""
    if len(parts) == 1:
        return parts[0]
    parts = [(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0)), *parts]
    ends = np.cumsum([0, *(len(data) for *_, data in parts)])
    indptr = [part[0][1:] + end for part, end in zip(parts, ends, strict=False)]
    _, columns, data = zip(*parts, strict=True)
    return np.concatenate([ends[:1], *indptr]), np.concatenate(columns), np.concatenate(data)


@summing_kernel
def _dot_run(indices: Ints, data: Floats, first: int, last: int, shift: int, v: Floats) -> float:
    """Return the product of entries first..last-1 with v. A dense row starts at entry `shift`."""
    total = 0.0
    if len(indices):
        a = b = c = 0.0
        whole = first + (last - first) // 4 * 4
        for p in range(first, whole, 4):
            total += data[at(p)] * v[at(indices[at(p)])]
            a += data[at(p + 1)] * v[at(indices[at(p + 1)])]
            b += data[at(p + 2)] * v[at(indices[at(p + 2)])]
            c += data[at(p + 3)] * v[at(indices[at(p + 3)])]
        for p in range(whole, last):
            total += data[at(p)] * v[at(indices[at(p)])]
        return (total + a) + (b + c)
    for p in range(first, last):
        total += data[at(p)] * v[at(p - shift)]
    return total


@inline
def row_dot(indptr: Ints, indices: Ints, data: Floats, row: int, v: Floats) -> float:
    """Return the product of one row with v."""
    first, last = indptr[at(row)], indptr[at(row + 1)]
    if last - first > 16 or not len(indices):
        return _long_dot(indices, data, first, last, v)
    total, p = data[at(first)] * v[at(indices[at(first)])] if last > first else 0.0, first + 1
    while p < last:  # LLVM vectorises a `for`, at a loss on rows this short
        total += data[at(p)] * v[at(indices[at(p)])]
        p += 1
    return total


@kernel
def _long_dot(indices: Ints, data: Floats, first: int, last: int, v: Floats) -> float:
    """Return the product of a long row with v, adding up its runs by Kahan's summation."""
    total, compensation, run = 0.0, 0.0, RUN // 2 if len(indices) else RUN
    for p in range(first, last, run):
        term = _dot_run(indices, data, p, min(p + run, last), first, v) - compensation
        compensation, total = ((total + term) - total) - term, total + term
    return total


@kernel
def expect(
    rows: Rows, pairs: Ints, beta: float, value: Floats, start: int, stop: int, out: Floats
) -> None:
    """out[s] = beta * (row pairs[s]) . value, for s in start..stop."""
    indptr, indices, data = rows
    for s in range(start, stop):
        out[at(s)] = beta * row_dot(indptr, indices, data, pairs[at(s)], value)


@kernel
def push(rows: Rows, mass: Floats, out: Floats) -> None:
    """Add mass @ rows to `out`."""
    indptr, indices, data = rows
    for s in range(len(mass)):
        if mass[s] != 0.0:
            for p in range(indptr[s], indptr[s + 1]):
                out[at(indices[at(p)])] += mass[s] * data[at(p)]


@kernel
def step_and_shift(
    reward: Floats, expected: Floats, tail: float, scale: Floats, tol: float, value: Floats
) -> float:
    """Set `value` to reward + expected, and return the largest relative change.

    Unless that meets `tol`, also shift to the middle of MacQueen's bounds. This removes the
    constant error, the only slow one in a chain that mixes well. `tail` is beta / (1 - beta).
    """
    low, high, largest = math.inf, -math.inf, 0.0
    for s in range(len(value)):
        change = reward[s] + expected[s] - value[s]
        value[s] = reward[s] + expected[s]
        low, high = min(low, change), max(high, change)
        largest = max(largest, abs(change) / (abs(scale[s]) + TINY))
    if largest > tol:
        shift = tail * (low + high) / 2
        for s in range(len(value)):
            value[s] += shift
    return largest


@kernel
def gauss_seidel(rows: Rows, pivots: Floats, source: Floats, x: Floats) -> None:
    """Sweep up and down on pivots * x = source + rows @ x, where `rows` has no diagonal."""
    indptr, indices, data = rows
    n = len(x)
    for step in range(2 * n):
        s = step if step < n else 2 * n - 1 - step
        x[s] = (source[s] + row_dot(indptr, indices, data, s, x)) / pivots[s]


@summing_kernel
def mix(weights: Floats, rows: Floats, start: int, stop: int, out: Floats) -> None:
    """out[:, start:stop] = weights @ rows[:, start:stop], a tile at a time to stay in cache."""
    for first in range(start, stop, _TILE):
        last = min(first + _TILE, stop)
        for j in range(len(weights)):
            total, p = out[j, first:last], weights[j]
            odd = len(p) % 4
            total[:] = 0.0
            for m in range(odd):
                row, weight = rows[m, first:last], p[m]
                if weight != 0.0:
                    for t in range(len(total)):
                        total[t] += weight * row[t]
            for m in range(odd, len(p), 4):
                a, b, c, d = p[m], p[m + 1], p[m + 2], p[m + 3]
                ra, rb = rows[m, first:last], rows[m + 1, first:last]
                rc, rd = rows[m + 2, first:last], rows[m + 3, first:last]
                if a + b + c + d != 0.0:
                    for t in range(len(total)):
                        total[t] += a * ra[t] + b * rb[t] + c * rc[t] + d * rd[t]


@kernel
def largest_ratio(change: Floats, scale: Floats) -> float:
    """Return max |change / scale| over two vectors, or NaN if any ratio is NaN."""
    top = 0  # the bits of non-negative floats sort as integers, and that maximum vectorises
    for i in range(len(change)):
        ratio = np.float64(change[i] / (abs(scale[i]) + TINY))
        top = max(top, int(ratio.view(np.int64)) & 2**63 - 1)
    return float(np.int64(top).view(np.float64))


@kernel
def replace_zeros(sizes: Floats, share: float) -> float:
    """Replace zeros by this share of the least other size, or else by one; return the stand-in."""
    zeros, least = 0, math.inf
    for s in range(len(sizes)):
        zeros += sizes[s] == 0.0
    if not zeros:
        return 0.0
    for s in range(len(sizes)):
        least = sizes[s] if 0.0 < sizes[s] < least else least
    stand_in = max(share * least, 1e-290) if zeros < len(sizes) else 1.0
    for s in range(len(sizes)):
        sizes[s] = sizes[s] if sizes[s] else stand_in
    return stand_in


@summing_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing_kernel
def distance(a: Floats, b: Floats) -> float:
    """Return the relative distance in the 1-norm, sum |a - b| / sum |a|."""
    difference = total = 0.0
    for i in range(len(a)):
        difference += abs(a[i] - b[i])
        total += abs(a[i])
    return difference / (total + TINY)
