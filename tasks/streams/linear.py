"""Linear tensor splines, in compiled code.

Such a spline is a value on the coarser grids that its knots make, and its coefficients are the
values there. Knot j * size + m is the m-th combination of the axes' knots, under shock j. A state
*touches* the knots that have a positive weight in its value, which are corners of its cell.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Floats, Ints, writable
from tasks.chains.kernels import Rows
from tasks.compile.jit import inline, kernel
from tasks.streams.tensor import Tensor

# A table of at most this many buckets finds a level's partition.
_MOST_BUCKETS = 2**14


class _Layout(NamedTuple):
    """The last axis can be too long to tabulate. The others are the *outer* ones."""

    #: By outer axis, from the last: its length, where it begins in the two tables, and its stride.
    outer: Ints
    #: By point of each outer axis: the knot at or below it, and the weight of the next.
    below: Ints
    shares: Floats
    #: The last axis's knots as grid points, then one past its end; and their levels.
    marks: Ints
    levels: Floats
    size: int


@inline
def _outer_corners(k: _Layout, line: int, corners: Ints, weights: Floats) -> int:
    """Fill in the first knot and the weight of each line of knots that a line of states touches."""
    count, first, corners[0], weights[0] = 1, 0, 0, 1.0
    for n in range(len(k.outer)):
        rest, stride = line // k.outer[n, 0], k.outer[n, 2]
        place, line = at(k.outer[n, 1] + line - rest * k.outer[n, 0]), rest
        first += k.below[place] * stride
        share = k.shares[place]
        if share != 0.0:
            for m in range(count):
                corners[count + m], weights[count + m] = corners[m] + stride, weights[m] * share
                weights[m] *= 1.0 - share
            count *= 2
    for m in range(count):
        corners[m] += first + line * k.size
    return count


@inline
def _knot_below(marks: Ints, point: int, guess: int) -> int:
    if marks[at(guess)] <= point < marks[at(guess + 1)]:
        return guess
    i, width = 0, len(marks) - 1
    while width > 1:
        i += width // 2 if marks[at(i + width // 2)] <= point else 0
        width -= width // 2
    return i


@kernel
def _compare(
    k: _Layout, functions: Floats, states: Ints, x: Floats, scratch: Any, out: Floats, peaks: Any
) -> None:
    """Subtract the functions from `out`, and flip the sign of its second row.

    `peaks` is a first knot and an array from there on. Unless that is empty, each knot's entry is
    raised to the largest result among the states that touch it. `x` holds the last axis's levels.
    """
    (corners, weights), (first, highest), length = scratch, peaks, k.marks[-1]
    t, line, i, count = 0, -1, 0, 0
    while t < len(states):
        if not 0 <= states[t] - line * length < length:
            line = states[t] // length
            count = _outer_corners(k, line, corners, weights)
        i, stop = _knot_below(k.marks, states[t] - line * length, i), t + 1
        low, high = line * length + k.marks[i], line * length + k.marks[i + 1]
        while stop < len(states) and low <= states[at(stop)] < high:
            stop += 1
        step = int(i + 1 < len(k.levels))
        origin, per_unit = k.levels[i], 1 / (k.levels[i + 1] - k.levels[i]) if step else 0.0
        for f in range(len(functions)):
            left, right, at_left, at_right = 0.0, 0.0, -math.inf, -math.inf
            for m in range(count):
                left += weights[m] * functions[f, at(corners[m] + i)]
                right += weights[m] * functions[f, at(corners[m] + i + step)]
            for n in range(t, stop):
                share = (x[at(n)] - origin) * per_unit
                excess = (1 - 2 * f) * (out[f, at(n)] - (1 - share) * left - share * right)
                out[f, at(n)], at_left = excess, max(at_left, excess)
                at_right = max(at_right, excess) if share else at_right
            for m in range(count if highest.shape[1] else 0):
                knot = corners[m] + i - first
                highest[f, at(knot)] = max(highest[f, at(knot)], at_left)
                highest[f, at(knot + step)] = max(highest[f, at(knot + step)], at_right)
        t = stop


@kernel
def _project(k: _Layout, rows: Rows, x: Floats, scratch: Any, slots: Ints, out: Rows) -> None:
    """Turn rows over states into rows over knots. `slots` is a hash table that is full of -1."""
    (indptr, states, probs), (corners, weights), (ends, knots, data) = rows, scratch, out
    size, line, i, count, length, mask = 0, -1, 0, 0, k.marks[-1], len(slots) - 1
    for row in range(len(indptr) - 1):
        for p in range(indptr[row], indptr[row + 1]):
            if not 0 <= states[p] - line * length < length:
                line = states[p] // length
                count = _outer_corners(k, line, corners, weights)
            i = _knot_below(k.marks, states[p] - line * length, i)
            beyond = x[p] - k.levels[i]
            share = beyond / (k.levels[i + 1] - k.levels[i]) if beyond else 0.0
            for side in range(1 + (share != 0.0) if probs[p] else 0):
                for m in range(count):
                    knot = corners[m] + i + side
                    code = knot * 40503 >> 3 & mask
                    while slots[at(code)] >= ends[row] and knots[at(slots[at(code)])] != knot:
                        code = code + 1 & mask
                    if slots[at(code)] < ends[row]:
                        slots[at(code)], knots[at(size)], data[at(size)] = size, knot, 0.0
                        size += 1
                    data[at(slots[at(code)])] += (
                        probs[p] * weights[m] * (share if side else 1 - share)
                    )
        ends[row + 1] = size


def ruler(knots: Floats, stride: int) -> tuple[Any, ...]:
    """Return what `clamped` and `locate` need to know about an axis."""
    low, span, widths = knots[0], knots[-1] - knots[0], np.diff(knots)
    if not span:
        lone = np.array([low, np.inf]), np.zeros(1), np.zeros(1, np.int32)
        return *lone, low, low, 0.0, 1 / (abs(low) or 1e-300), 0
    count = int(min(span / widths.min() + 0.5, _MOST_BUCKETS))
    middles = low + (np.arange(count + 1) + 0.5) * span / count
    buckets = np.searchsorted(knots[1:-1], middles, "right").astype(np.int32)
    edges = np.append(knots[:-1], np.inf)
    return edges, 1 / widths, buckets, low, knots[-1], count / span, 1 / span, stride


@inline
def clamped(x: float, ruler: Any) -> tuple[float, float]:
    """Return the nearest level on an axis, and how far off x is, relative to its span; or NaN."""
    low, high, per_span = ruler[3], ruler[4], ruler[6]
    inside = x if x > low else low
    inside = inside if inside < high else high
    return inside, abs(x - inside) * per_span


@inline
def locate(x: float, ruler: Any) -> tuple[int, int, tuple[float, float, float]]:
    """Return the offset of the knot below a level, and the step to the next knot.

    Last come the ends of that partition, and one over its width. The last partition has no end.
    """
    edges, per_unit, buckets, low, _, density, _, stride = ruler
    i = buckets[at(int((x - low) * density))] + 0
    while edges[at(i + 1)] <= x:
        i += 1
    while edges[at(i)] > x:
        i -= 1
    return i * stride, stride, (edges[at(i)], edges[at(i + 1)], per_unit[at(i)])


class Knots:
    """The knots of a linear basis with one term."""

    def __init__(self, basis: Tensor) -> None:
        self.basis, self.shape = basis, tuple(len(axis.marks) for axis in basis.axes)
        self.strides = [math.prod(self.shape[n + 1 :]) for n in range(len(self.shape))]
        *outer, last = basis.axes
        below, shares, rows = [np.empty(0, np.int64)], [np.empty(0)], []
        for axis, stride in zip(outer, self.strides, strict=False):
            points = np.arange(len(axis.grid))
            rows.append([len(points), sum(map(len, below)), stride])
            below.append(i := np.searchsorted(axis.marks, points, "right") - 1)
            widths = np.append(np.diff(axis.knots), 1.0)
            shares.append((axis.grid.at(points) - axis.knots[i]) / widths[i])
        axes = np.array(rows[::-1], np.int64).reshape(-1, 3)
        tables = axes, np.concatenate(below), np.concatenate(shares)
        marks = np.append(last.marks, len(last.grid)).astype(np.int64)
        self._layout = _Layout(*tables, marks, writable(last.knots), basis.size)
        pairs = zip(basis.axes, self.strides, strict=True)
        self.rulers = tuple(ruler(axis.knots, stride) for axis, stride in pairs)
        #: The most knots that one state touches.
        self.overlap = 2 ** sum(len(axis.marks) < len(axis.grid) for axis in basis.axes)

    def _scratch(self) -> tuple[Ints, Floats]:
        return np.empty(self.overlap, np.int64), np.empty(self.overlap)

    def _last_levels(self, states: Ints) -> Floats:
        length = len(grid := self.basis.axes[-1].grid)
        return grid.at(states - states // length * length)

    def places(self, knots: Ints) -> tuple[Ints, list[Ints]]:
        """Return the shocks of some knots, and their numbers along each axis."""
        numbers = []
        for size in reversed(self.shape):
            numbers.append(knots - (knots := knots // size) * size)
        return knots, numbers[::-1]

    def states(self, knots: Ints) -> Ints:
        """Return the states at some knots."""
        shocks, numbers = self.places(knots)
        pairs = zip(self.basis.axes, numbers, strict=True)
        return self.basis.join(shocks, [axis.marks[i] for axis, i in pairs])

    def _slab(self, state: int) -> int:
        """Return the first knot that any state touches from this one on."""
        shock, (point, *_) = self.basis.split(np.array(state))
        i = np.searchsorted(self.basis.axes[0].marks, point, "right") - 1
        return int(shock * self.basis.size + i * self.strides[0])

    def _compared(self, functions: Floats, states: Ints, out: Floats, *peaks: Any) -> Floats:
        states, functions = np.require(states, np.int64, "W"), functions.reshape(len(out), -1)
        arguments = writable(functions), writable(states), self._last_levels(states)
        _compare(self._layout, *arguments, self._scratch(), out, peaks or (0, np.empty((0, 0))))
        return out

    def values(self, function: Floats, states: Ints) -> Floats:
        return -self._compared(function, states, np.zeros((1, len(states))))[0]

    def violations(
        self, functions: Floats, states: Ints, totals: Floats
    ) -> tuple[Floats, int, Floats]:
        """Return T u - u and l - T l in some states, given the totals T u and T l.

        Also return a first knot and, from there on, the largest of those that touch each knot.
        """
        first, stop = self._slab(states.min()), self._slab(states.max()) + 2 * self.strides[0]
        peaks = np.full((len(totals), min(stop, functions[0].size) - first), -np.inf)
        return self._compared(functions, states, np.array(totals), first, peaks), first, peaks

    def projected(self, rows: Rows) -> Rows:
        """Return lotteries over states as the lotteries over knots that give a spline's mean.

        All the states of one row must have the same shock.
        """
        indptr, states, probs = rows
        lengths = np.minimum(np.diff(indptr) * self.overlap, self.basis.size)
        room, states = int(lengths.sum()), states.astype(np.int64)
        slots = np.full(2 << int(lengths.max(initial=1)).bit_length(), -1, np.int64)
        ends, knots, data = out = np.zeros_like(indptr), np.empty(room, np.int32), np.empty(room)
        lotteries, levels = (indptr, states, probs), self._last_levels(states)
        _project(self._layout, lotteries, levels, self._scratch(), slots, out)
        return ends, knots[: ends[-1]].copy(), data[: ends[-1]].copy()
