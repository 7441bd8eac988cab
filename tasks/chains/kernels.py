"""Kernels over transition rows in compressed sparse row form.

`rows` is (indptr, indices, data). A dense matrix has no `indices`, and its rows are whole.
"""

from __future__ import annotations

import math

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.compile.jit import inline, kernel, summing_kernel

Rows = tuple[Ints, Ints, Floats]

# Long rows are summed a run at a time, and the runs with compensation, so that round-off
# does not grow with the row.
RUN = 256
ROUNDINGS = 32


@summing_kernel
def _dot_run(indices: Ints, data: Floats, first: int, last: int, shift: int, v: Floats) -> float:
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
def _dot(indptr: Ints, indices: Ints, data: Floats, row: int, v: Floats) -> float:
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
    total, lost, run = 0.0, 0.0, RUN // 2 if len(indices) else RUN
    for p in range(first, last, run):
        term = _dot_run(indices, data, p, min(p + run, last), first, v) - lost
        lost, total = ((total + term) - total) - term, total + term
    return total


@inline
def _largest(reward: Floats, first: int, last: int) -> int:
    pair, best = first, -math.inf
    for p in range(first, last):
        pair = p if reward[at(p)] > best else pair
        best = reward[at(p)] if reward[at(p)] > best else best
    return pair


@kernel
def largest_rewards(reward: Floats, offsets: Ints, actions: Ints) -> None:
    for s in range(len(actions)):
        actions[s] = _largest(reward, offsets[s], offsets[s + 1]) - offsets[s]


@kernel
def best_pairs(
    rows: Rows, reward: Floats, offsets: Ints, beta: float, value: Floats, ceiling: float,
    start: int, actions: Ints, rewards: Floats, totals: Floats,
) -> None:  # fmt: skip
    """Find the best pair of states start, start + 1, ...; ties go to the first.

    `ceiling` is at least any row's discounted expectation, so a pair that cannot win even
    with it is passed over unread. Starting from the largest reward makes that common.
    """
    indptr, indices, data = rows
    for t in range(len(actions)):
        first, last = offsets[start + t], offsets[start + t + 1]
        greedy = _largest(reward, first, last)
        pair, best = greedy, reward[greedy] + beta * _dot(indptr, indices, data, greedy, value)
        for p in range(first, last):
            if reward[at(p)] + ceiling >= best and p != greedy:
                total = reward[at(p)] + beta * _dot(indptr, indices, data, p, value)
                if total > best or (total == best and p < pair):
                    pair, best = p, total
        actions[t], rewards[t], totals[t] = pair - first, reward[pair], best


@kernel
def take_rows(rows: Rows, pairs: Ints, out: Rows) -> None:
    """Copy rows into `out`, whose indptr is filled in already."""
    for s in range(len(pairs)):
        shift = rows[0][pairs[s]] - out[0][s]
        for p in range(out[0][s], out[0][s + 1]):
            out[1][at(p)], out[2][at(p)] = rows[1][at(p + shift)], rows[2][at(p + shift)]


@kernel
def expect(
    rows: Rows, pairs: Ints, beta: float, value: Floats, start: int, stop: int, out: Floats
) -> None:
    """out[s] = beta * (row pairs[s]) . value, for s in start..stop."""
    indptr, indices, data = rows
    for s in range(start, stop):
        out[at(s)] = beta * _dot(indptr, indices, data, pairs[at(s)], value)


@kernel
def step_and_shift(
    reward: Floats, expected: Floats, beta: float, scale: Floats, tol: float, value: Floats
) -> float:
    """Take a step of value iteration, and return its largest relative change.

    Unless that meets `tol`, also move to the middle of MacQueen's bounds, which removes the
    constant error: the only slow one in a chain that mixes well.
    """
    low, high, largest = math.inf, -math.inf, 0.0
    for s in range(len(value)):
        change = reward[s] + expected[s] - value[s]
        value[s] = reward[s] + expected[s]
        low, high = min(low, change), max(high, change)
        largest = max(largest, abs(change) / (abs(scale[s]) + TINY))
    if largest > tol:
        shift = beta / (1.0 - beta) * (low + high) / 2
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
        x[s] = (source[s] + _dot(indptr, indices, data, s, x)) / pivots[s]
