"""The B-splines of one variable, which span the piecewise polynomials on some knots."""

import numpy as np
from scipy import sparse

from tasks.arrays import Floats


class BSplines:
    #: The ends of the partitions.
    knots: Floats
    degree: int
    #: The number of continuous derivatives at a knot.
    smoothness: int

    @property
    def repeats(self) -> int:
        """How often each inner knot occurs in the sequence."""
        return self.degree - self.smoothness

    @property
    def size(self) -> int:
        return self.degree + 1 + max(len(self.knots) - 2, 0) * self.repeats

    @property
    def sequence(self) -> Floats:
        first, last = np.repeat(self.knots[[0, -1], None], self.degree + 1, axis=1)
        return np.concatenate([first, np.repeat(self.knots[1:-1], self.repeats), last])

    def shape_rows(self, order: int) -> sparse.csr_array:
        """Return rows that are non-negative if the function rises (1) or is concave (2).

        A spline does so if the polygon through its coefficients does.
        """
        t, size = self.sequence, self.size
        inverse = 1 / (t[self.degree + 1 : -1] - t[1:size])
        slopes = sparse.diags_array(
            [-inverse, inverse], offsets=[0, 1], shape=(size - 1, size)
        ).tocsr()
        return slopes if order == 1 else slopes[:-1] - slopes[1:]
