"""Families of functions of k that are linear in their coefficients.

    v(z_j, k) = sum over m of  c[j, m] phi_m(k)

Putting this into the Bellman LP leaves an LP in the coefficients c, whose solution is an upper
bound on the value (Trick and Zin 1997, section 4).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy  # it loads `interpolate` on first use, which spares every start a quarter of a second
from numpy.polynomial import chebyshev
from scipy import sparse

from tasks.arrays import Floats, Ints, spaced
from tasks.bellman import BellmanOperator, Searchable
from tasks.bsplines import BSplines
from tasks.cuts import Cuts
from tasks.errors import InputError

# A cubic has four coefficients, so fewer cuts a round would take more rounds.
_CELLS_PER_PARTITION = 4
# A global basis is held to its shape at this many points, each a dense row of the LP.
_SHAPE_POINTS = 513


def interpolate(grid: Floats, rows: Floats, k: Floats, derivative: int) -> Floats:
    """Interpolate rows of values linearly, or their finite differences."""
    for _ in range(derivative):
        rows = np.gradient(rows, grid, axis=1) if len(grid) > 1 else 0.0 * rows
    return np.array([np.interp(k, grid, row) for row in rows])


class FunctionBasis(ABC):
    #: The ends of the partitions: just the two ends of the grid for a global basis.
    knots: Floats

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def design(self, k: Floats, points: Ints) -> sparse.csr_array:
        """Return the (points, size) matrix of the functions at k[points]."""

    @abstractmethod
    def evaluate(self, coefficients: Floats, k: Floats, derivative: int = 0) -> Floats:
        """Return the (n_z, len(k)) values for (n_z, size) coefficients."""

    def cells(self, k: Floats) -> Ints:
        """Return the edges, as grid indices, of the cells that each offer one cut per round."""
        shares = (1 - np.cos(np.linspace(0, np.pi, 2 * self.size + 1))) / 2
        return np.unique(np.round(shares * len(k)).astype(np.int64))

    def check(self, k: Floats) -> None:
        """Raise an error if the grid has too few points to determine the coefficients."""
        if self.size > len(k):
            raise InputError(
                f"method: {self.size} coefficients per shock exceed the {len(k)} grid points; "
                "use fewer partitions or features, or a finer grid"
            )

    def shape_on(self, k: Floats, order: int) -> sparse.csr_array:
        """Return rows that are non-negative if the function rises (1) or is concave (2)."""
        points = spaced(len(k), _SHAPE_POINTS)
        slopes = np.diff(self.design(k, points).toarray(), axis=0) / np.diff(k[points])[:, None]
        return sparse.csr_array(slopes if order == 1 else -np.diff(slopes, axis=0))


@dataclass(eq=False)
class CubicSpline(BSplines, FunctionBasis):
    """Cubic B-splines.

    They span the piecewise cubics of Trick and Zin (1997) under their restrictions (5) to (8), and
    are far better conditioned.
    """

    knots: Floats
    smoothness: int
    degree = 3

    def design(self, k: Floats, points: Ints) -> sparse.csr_array:
        matrix = scipy.interpolate.BSpline.design_matrix(k[points], self.sequence, 3)
        return sparse.csr_array(matrix)

    def evaluate(self, coefficients: Floats, k: Floats, derivative: int = 0) -> Floats:
        spline = scipy.interpolate.BSpline(self.sequence, coefficients.T.copy(), 3)
        return np.ascontiguousarray(spline(np.require(k, None, "W"), derivative).T)

    def cells(self, k: Floats) -> Ints:
        ends = np.append(np.searchsorted(k, self.knots[:-1]), len(k))
        count = max(_CELLS_PER_PARTITION, 16 // (len(ends) - 1))
        return np.unique(np.linspace(ends[:-1], ends[1:], count + 1).round().astype(np.int64))

    def check(self, k: Floats) -> None:
        """Check that the grid determines every coefficient: the Schoenberg-Whitney condition."""
        super().check(k)
        t, order = self.sequence, np.arange(self.size)
        first, stop = np.searchsorted(k, t[:-4], "right"), np.searchsorted(k, t[4:], "left")
        first[0], stop[-1] = 0, len(k)
        if (starved := np.maximum.accumulate(first - order) + order >= stop).any():
            b = int(np.argmax(starved))
            raise InputError(
                f"knots: too few grid points lie between {t[b]:g} and {t[b + 4]:g} to fix the "
                "spline there; use fewer or wider partitions, or a finer grid"
            )

    def shape_on(self, k: Floats, order: int) -> sparse.csr_array:
        return self.shape_rows(order)


@dataclass(eq=False)
class Chebyshev(FunctionBasis):
    """The Chebyshev polynomials up to `degree`, on the interval between two knots."""

    knots: Floats
    degree: int

    @property
    def size(self) -> int:
        return self.degree + 1

    def _unit(self, k: Floats) -> Floats:
        return (2 * k - self.knots.sum()) / np.ptp(self.knots)

    def design(self, k: Floats, points: Ints) -> sparse.csr_array:
        return sparse.csr_array(chebyshev.chebvander(self._unit(k[points]), self.degree))

    def evaluate(self, coefficients: Floats, k: Floats, derivative: int = 0) -> Floats:
        series = chebyshev.chebder(coefficients.T, derivative, 2 / np.ptp(self.knots))
        return np.ascontiguousarray(chebyshev.chebval(self._unit(k), series))


@dataclass(eq=False)
class FeatureMatrix(FunctionBasis):
    """Functions known at the grid points `k` alone, and linear in between."""

    k: Floats
    matrix: Floats

    def __post_init__(self) -> None:
        self.knots = self.k[[0, -1]]

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def design(self, k: Floats, points: Ints) -> sparse.csr_array:
        return sparse.csr_array(self.matrix[points])

    def evaluate(self, coefficients: Floats, k: Floats, derivative: int = 0) -> Floats:
        values = np.einsum("jm,im->ji", coefficients, self.matrix)
        if k is self.k and not derivative:
            return values
        return interpolate(self.k, values, k, derivative)


@dataclass(frozen=True)
class Approximation:
    """A trial value function that is sent as coefficients. Each cell's worst cut comes back.

    Without a basis the coefficients are the values, which are smaller than a feature matrix.
    """

    basis: FunctionBasis | None
    coefficients: Floats
    #: Edges of the cells, as states.
    cells: Ints

    def values(self, part: Searchable) -> Floats:
        if self.basis is None:
            return np.require(self.coefficients, None, "W").reshape(-1)
        k = part.states.k if isinstance(part, BellmanOperator) else np.arange(float(self.cells[-1]))
        return self.basis.evaluate(self.coefficients, k).reshape(-1)

    def select(self, cuts: Cuts) -> Cuts:
        edges = np.unique(np.searchsorted(cuts.states, self.cells.astype(np.int32))).tolist()
        worst = [a + cuts.excess[a:b].argmax() for a, b in pairwise(edges)]
        return cuts.take(np.array(worst, np.int64))
