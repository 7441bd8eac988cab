"""Products of B-splines over several states, with knots on grid points.

A function has coefficients of shape (shocks, size). States are numbered as in a `Problem`, in 64
bits: shock j at the x-th combination of grid points is j * n_x + x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
import scipy  # it loads `interpolate` on first use, which spares every start a quarter of a second
from numpy import uint64 as at
from scipy import sparse

from tasks.arrays import Floats, Ints, batches, kron, spaced
from tasks.compile.jit import kernel
from tasks.grid.spacing import Grid


@kernel
def _horner(knots: Floats, cubics: Floats, x: Floats, out: Floats) -> None:
    """Evaluate a cubic on each piece. It is quickest if x rises."""
    t, last = 0, len(cubics) - 1
    while t < len(x):
        piece, width = 0, last + 1
        while width > 1:
            piece += width // 2 if knots[at(piece + width // 2)] <= x[t] else 0
            width -= width // 2
        low, high, stop = knots[piece], knots[piece + 1], t + 1
        while stop < len(x) and low <= x[at(stop)] < high:
            stop += 1
        a, b, c, d = cubics[piece, 0], cubics[piece, 1], cubics[piece, 2], cubics[piece, 3]
        for n in range(t, stop):
            step = x[at(n)] - low
            out[at(n)] = a + step * (b + step * (c + step * d))
        t = stop


@dataclass(frozen=True, eq=False)
class Axis:
    """The B-splines of one state. With degree 1 and every point marked, each has its own."""

    grid: Grid
    #: The grid points that are knots, both ends among them.
    marks: Ints
    degree: int
    smoothness: int

    @classmethod
    def pointwise(cls, grid: Grid, marks: Ints | None = None) -> Axis:
        marks = np.arange(len(grid)) if marks is None else marks
        return cls(grid, marks, min(len(marks) - 1, 1), 0)

    @cached_property
    def knots(self) -> Floats:
        return self.grid.at(self.marks)

    @property
    def partitions(self) -> int:
        return max(len(self.marks) - 1, 1)

    @property
    def _repeats(self) -> int:
        return self.degree - self.smoothness

    @property
    def size(self) -> int:
        return self.degree + 1 + (self.partitions - 1) * self._repeats

    @cached_property
    def sequence(self) -> Floats:
        inner = np.repeat(self.knots[1:-1], self._repeats)
        return np.concatenate(
            [[self.knots[0]] * (m := self.degree + 1), inner, [self.knots[-1]] * m]
        )

    @cached_property
    def centres(self) -> Ints:
        """The grid point around which each function lies."""
        if not self.degree:
            return self.marks
        means = np.convolve(self.sequence[1:-1], np.ones(self.degree) / self.degree, "valid")
        return self.grid.nearest(means)

    @cached_property
    def powers(self) -> Floats:
        """[piece, m, n]: in the m-th function there, the factor of (x - its first knot)^n."""
        if not (degree := self.degree):
            return np.ones((1, 1, 1))
        m = np.arange(degree + 1)
        # Functions that are degree + 1 apart never overlap, so they can share a column.
        spline = scipy.interpolate.BSpline(
            self.sequence, np.eye(len(m))[np.arange(self.size) % len(m)], degree
        )
        table = np.stack([spline(self.knots[:-1], n) / math.factorial(n) for n in m], axis=-1)
        pieces = np.arange(self.partitions)[:, None]
        return table[pieces, (pieces * self._repeats + m) % len(m)]

    def pieces(self, points: Ints) -> Ints:
        return np.searchsorted(self.marks[1:-1], points, "right")

    def weights(self, points: Ints, pieces: Ints | None = None) -> tuple[Ints, Floats]:
        """Return the first function that counts at each point, and the values of those that do."""
        pieces = self.pieces(points) if pieces is None else pieces
        step, own = (self.grid.at(points) - self.knots[pieces])[:, None], self.powers[pieces]
        values = own[..., -1]
        for n in reversed(range(self.degree)):
            values = own[..., n] + step * values
        return pieces * self._repeats, values

    def cubics(self, coefficients: Floats) -> Floats:
        """Return one function of this state alone, for `along`."""
        own = (np.arange(self.partitions) * self._repeats)[:, None] + np.arange(self.degree + 1)
        table = np.einsum("pm,pmn->pn", coefficients[own], self.powers)
        return np.pad(table, ((0, 0), (0, 3 - self.degree)))

    def along(self, cubics: Floats, levels: Floats) -> Floats:
        _horner(np.append(self.knots, np.inf), cubics, levels, out := np.empty(len(levels)))
        return out

    def shape_rows(self, order: int) -> sparse.csr_array:
        """Return rows that are non-negative if the function rises (1) or is concave (2)."""
        t, rises = self.sequence, np.diff(np.eye(self.size), axis=0)
        slopes = rises / (t[self.degree + 1 : -1] - t[1 : self.size])[:, None]
        return sparse.csr_array(slopes if order == 1 else -np.diff(slopes, axis=0))


@dataclass(frozen=True, eq=False)
class Tensor:
    axes: tuple[Axis, ...]
    #: Whether a function is a sum of terms in two states each, and not one term in all.
    pairs: bool = False

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        count = len(self.axes)
        return list(combinations(range(count), min(count, 2) if self.pairs else count))

    def sizes(self, term: tuple[int, ...]) -> list[int]:
        return [self.axes[n].size for n in term]

    @cached_property
    def size(self) -> int:
        return sum(math.prod(self.sizes(term)) for term in self.terms)

    @cached_property
    def overlap(self) -> int:
        """How many functions count in one state."""
        return sum(math.prod(self.axes[n].degree + 1 for n in term) for term in self.terms)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.grid) for axis in self.axes)

    @cached_property
    def needed(self) -> np.ndarray:
        """Mark the coefficients that are left when each term gives up what earlier ones span."""
        masks, seen = [], set[int]()
        for term in self.terms:
            mask = np.ones(self.sizes(term), bool)
            for along, own in enumerate(term):
                if seen and seen >= set(term) - {own}:
                    np.moveaxis(mask, along, 0)[0] = False
            masks.append(mask.ravel())
            seen.update(term)
        return np.concatenate(masks)

    def with_marks(self, marks: list[Ints]) -> Tensor:
        axes = (replace(axis, marks=own) for axis, own in zip(self.axes, marks, strict=True))
        return replace(self, axes=tuple(axes))

    def split(self, states: Ints) -> tuple[Ints, list[Ints]]:
        """Return the shocks, and the grid points along each axis."""
        points = []
        for size in reversed(self.shape):
            states, own = np.divmod(states, size)
            points.append(own)
        return states, points[::-1]

    def join(self, shocks: Ints, points: list[Ints]) -> Ints:
        return reduce(
            lambda number, pair: number * pair[0] + pair[1],
            zip(self.shape, points, strict=True),
            np.asarray(shocks, np.int64),
        )

    def _entries(self, points: list[Ints]) -> tuple[Ints, Floats]:
        each = [axis.weights(own) for axis, own in zip(self.axes, points, strict=True)]
        count, start, parts = len(points[0]), 0, []
        for term in self.terms:
            columns, data = np.zeros((count, 1), np.int64), np.ones((count, 1))
            for n in term:
                first, values = each[n]
                own = first[:, None, None] + np.arange(values.shape[1])
                width = data.shape[1] * values.shape[1]
                columns = (columns[:, :, None] * self.axes[n].size + own).reshape(count, width)
                data = (data[:, :, None] * values[:, None, :]).reshape(count, width)
            parts.append((columns + start, data))
            start += math.prod(self.sizes(term))
        return np.hstack([c for c, _ in parts]), np.hstack([d for _, d in parts])

    def design(self, states: Ints, shocks: int) -> sparse.csr_array:
        """Return the rows that give these states' values from all shocks' coefficients."""
        own, points = self.split(states)
        columns, data = self._entries(points)
        columns += own[:, None] * self.size
        starts = np.arange(len(states) + 1) * self.overlap
        shape = len(states), shocks * self.size
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=shape)

    def total(self, coefficients: Floats) -> float:
        """Return about the sum of a function over all states."""
        shares = []
        for axis in self.axes:
            first, values = axis.weights(spaced(len(axis.grid), 2**12))
            own = first[:, None] + np.arange(axis.degree + 1)
            shares.append(np.bincount(own.ravel(), values.ravel(), axis.size) / len(first))
        means = np.concatenate([kron(shares[n] for n in term) for term in self.terms])
        return float((coefficients * means).sum() * math.prod(self.shape))

    def values(self, coefficients: Floats, states: Ints) -> Floats:
        out, step = np.empty(len(states)), max(2**20 // self.overlap, 1)
        for own in batches(0, len(states), step):
            shocks, points = self.split(states[own])
            columns, data = self._entries(points)
            out[own] = np.einsum("sm,sm->s", coefficients[shocks[:, None], columns], data)
        return out
