"""Tensor products of B-splines over several states, with knots on grid points.

Under shock j, a function is a sum of terms. Each term covers some of the states, and has the form

    sum over m_1, ..., m_d of  c[j, m_1, ..., m_d] B_m1(x_1) ... B_md(x_d).

The coefficients have shape (shocks, size). States are numbered as in a `StateSpace`, in 64 bits:
shock j at the x-th combination of grid points is j * n_points + x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy  # it loads `interpolate` on first use, which spares every start a quarter of a second
from numpy import uint64 as at
from scipy import sparse

from tasks.arrays import Floats, Ints, batches, kron, spaced
from tasks.bsplines import BSplines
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
class Axis(BSplines):
    """The B-splines of one state. Its partitions, or pieces, lie between consecutive knots."""

    grid: Grid
    #: The grid points that are knots, both ends among them.
    marks: Ints
    degree: int
    smoothness: int

    @classmethod
    def pointwise(cls, grid: Grid, marks: Ints | None = None) -> Axis:
        """Return the linear B-splines, one for each mark. By default every point is a mark."""
        marks = np.arange(len(grid)) if marks is None else marks
        return cls(grid, marks, min(len(marks) - 1, 1), 0)

    @cached_property
    def knots(self) -> Floats:  # type: ignore[override]
        return self.grid.at(self.marks)

    @property
    def partitions(self) -> int:
        return max(len(self.marks) - 1, 1)

    @cached_property
    def centres(self) -> Ints:
        """The grid point around which each function lies."""
        if not self.degree:
            return self.marks
        means = np.convolve(self.sequence[1:-1], np.ones(self.degree) / self.degree, "valid")
        return self.grid.nearest(means)

    @cached_property
    def powers(self) -> Floats:
        """[piece, m, n] is the coefficient of (x - left knot)^n in that piece's m-th B-spline."""
        if not (degree := self.degree):
            return np.ones((1, 1, 1))
        m = np.arange(degree + 1)
        # Functions that are degree + 1 apart never overlap, so they can share a column.
        columns = np.eye(len(m))[np.arange(self.size) % len(m)]
        spline = scipy.interpolate.BSpline(self.sequence, columns, degree)
        table = np.stack([spline(self.knots[:-1], n) / math.factorial(n) for n in m], axis=-1)
        pieces = np.arange(self.partitions)[:, None]
        return table[pieces, (pieces * self.repeats + m) % len(m)]

    def pieces(self, points: Ints) -> Ints:
        """Return the piece in which each grid point lies."""
        return np.searchsorted(self.marks[1:-1], points, "right")

    def weights(self, points: Ints, pieces: Ints | None = None) -> tuple[Ints, Floats]:
        """Return the first nonzero B-spline at each point, and the values of the nonzero ones."""
        pieces = self.pieces(points) if pieces is None else pieces
        step, powers = (self.grid.at(points) - self.knots[pieces])[:, None], self.powers[pieces]
        values = powers[..., -1]
        for n in reversed(range(self.degree)):
            values = powers[..., n] + step * values
        return pieces * self.repeats, values

    def cubics(self, coefficients: Floats) -> Floats:
        """Convert a function of this state alone to a cubic's coefficients on each piece."""
        columns = (np.arange(self.partitions) * self.repeats)[:, None] + np.arange(self.degree + 1)
        table = np.einsum("pm,pmn->pn", coefficients[columns], self.powers)
        return np.pad(table, ((0, 0), (0, 3 - self.degree)))

    def along(self, cubics: Floats, levels: Floats) -> Floats:
        """Evaluate the result of `cubics` at some levels."""
        _horner(np.append(self.knots, np.inf), cubics, levels, out := np.empty(len(levels)))
        return out


@dataclass(frozen=True, eq=False)
class Tensor:
    """A basis of products of the axes' B-splines."""

    axes: tuple[Axis, ...]
    #: Whether a function is a sum of terms in two states each, and not one term in all.
    pairs: bool = False

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        """The axes that each term covers."""
        count = len(self.axes)
        return list(combinations(range(count), min(count, 2) if self.pairs else count))

    def sizes(self, term: tuple[int, ...]) -> list[int]:
        return [self.axes[n].size for n in term]

    @cached_property
    def size(self) -> int:
        return sum(math.prod(self.sizes(term)) for term in self.terms)

    @cached_property
    def overlap(self) -> int:
        """The number of basis functions that can be nonzero in one state."""
        return sum(math.prod(self.axes[n].degree + 1 for n in term) for term in self.terms)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.grid) for axis in self.axes)

    @cached_property
    def needed(self) -> np.ndarray:
        """A mask of the coefficients that remain once each term drops what earlier terms span."""
        masks, covered = [], set[int]()
        for term in self.terms:
            mask = np.ones(self.sizes(term), bool)
            for along, axis in enumerate(term):
                if covered and covered >= set(term) - {axis}:
                    np.moveaxis(mask, along, 0)[0] = False
            masks.append(mask.ravel())
            covered.update(term)
        return np.concatenate(masks)

    def with_marks(self, marks: list[Ints]) -> Tensor:
        axes = (replace(axis, marks=new) for axis, new in zip(self.axes, marks, strict=True))
        return replace(self, axes=tuple(axes))

    def split(self, states: Ints) -> tuple[Ints, list[Ints]]:
        """Return the shocks, and the grid points along each axis."""
        points = []
        for size in reversed(self.shape):
            states, point = np.divmod(states, size)
            points.append(point)
        return states, points[::-1]

    def join(self, shocks: Ints, points: list[Ints]) -> Ints:
        """Return the states' numbers. This is the inverse of `split`."""
        states = np.asarray(shocks, np.int64)
        for size, point in zip(self.shape, points, strict=True):
            states = states * size + point
        return states

    def _entries(self, points: list[Ints]) -> tuple[Ints, Floats]:
        """Return the indices and the values of the nonzero basis functions at each point."""
        weights = [axis.weights(x) for axis, x in zip(self.axes, points, strict=True)]
        count, start, parts = len(points[0]), 0, []
        for term in self.terms:
            columns, data = np.zeros((count, 1), np.int64), np.ones((count, 1))
            for n in term:
                first, values = weights[n]
                local = first[:, None, None] + np.arange(values.shape[1])
                width = data.shape[1] * values.shape[1]
                columns = (columns[:, :, None] * self.axes[n].size + local).reshape(count, width)
                data = (data[:, :, None] * values[:, None, :]).reshape(count, width)
            parts.append((columns + start, data))
            start += math.prod(self.sizes(term))
        return np.hstack([c for c, _ in parts]), np.hstack([d for _, d in parts])

    def design(self, states: Ints, shocks: int) -> sparse.csr_array:
        """Return the rows that give these states' values from all shocks' coefficients."""
        j, points = self.split(states)
        columns, data = self._entries(points)
        columns += j[:, None] * self.size
        starts = np.arange(len(states) + 1) * self.overlap
        shape = len(states), shocks * self.size
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=shape)

    def total(self, coefficients: Floats) -> float:
        """Estimate the sum of a function over all states."""
        shares = []
        for axis in self.axes:
            first, values = axis.weights(spaced(len(axis.grid), 2**12))
            columns = first[:, None] + np.arange(axis.degree + 1)
            shares.append(np.bincount(columns.ravel(), values.ravel(), axis.size) / len(first))
        means = np.concatenate([kron(shares[n] for n in term) for term in self.terms])
        return float((coefficients * means).sum() * math.prod(self.shape))

    def values(self, coefficients: Floats, states: Ints) -> Floats:
        """Evaluate a function in some states."""
        out, step = np.empty(len(states)), max(2**20 // self.overlap, 1)
        for batch in batches(0, len(states), step):
            shocks, points = self.split(states[batch])
            columns, data = self._entries(points)
            out[batch] = np.einsum("sm,sm->s", coefficients[shocks[:, None], columns], data)
        return out
