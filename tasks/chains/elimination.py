"""Stationary distributions by the elimination of Grassmann, Taksar and Heyman.

It never subtracts, so it is accurate in every entry however nearly reducible the chain is.
"""

import math

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.compile.jit import kernel

# Stands in for an outflow that has underflowed, and can still be divided by.
_LEAST_OUTFLOW = 1e-290


@kernel
def eliminate(band: Floats, first: Ints, mantissa: Floats, exponent: Ints) -> None:
    """Solve closed classes that lie one after another in a banded matrix, destroying it.

    `band[i, b + j - i]` is the chance of i -> j, for a half-width b. `first[i]` is the first
    state of i's class. Mass comes back unnormalised as mantissa * 2**exponent, because along a
    chain that drifts it spans more than a float's range.
    """
    n, b = len(band), band.shape[1] // 2
    for s in range(n - 1, -1, -1):
        low = max(first[s], s - b)
        near = low  # on a curved grid, most rows are far narrower than the band
        while near < s and band[s, b + near - s] == 0.0:
            near += 1
        exits = band[s, b + near - s : b]
        outflow = 0.0
        for t in range(len(exits)):
            outflow += exits[t]
        outflow = max(outflow, _LEAST_OUTFLOW)
        for i in range(low, s):
            if band[i, b + s - i] != 0.0:
                share = band[i, b + s - i] = band[i, b + s - i] / outflow
                row = band[i, b + near - i : b + s - i]
                for t in range(len(exits)):
                    row[t] += share * exits[t]
    for s in range(n):
        low = max(first[s], s - b)
        total, top = (1.0, 0) if s == low else (0.0, -(2**40))
        for i in range(low, s):
            term = band[i, b + s - i] * mantissa[i]
            if term == 0.0:
                continue
            if exponent[i] > top:
                total, top = math.ldexp(total, max(top - exponent[i], -2000)), exponent[i]
            total += term if exponent[i] == top else math.ldexp(term, max(exponent[i] - top, -2000))
        # Neighbours mostly share an exponent, which spares their terms the scaling.
        mantissa[s], power = (total, 0) if 1e-3 < total < 1e3 else math.frexp(total)
        exponent[s] = top + power


def by_class(band: Floats, labels: Ints) -> Floats:
    """Return each state's mass, of order one at most. `labels` are 0, 1, ..., in order."""
    starts = np.searchsorted(labels, np.arange(labels[-1] + 1))
    mantissa, exponent = np.empty(len(band)), np.empty(len(band), np.int64)
    eliminate(band, starts[labels], mantissa, exponent)
    exponent -= np.maximum.reduceat(exponent, starts)[labels]
    return np.ldexp(mantissa, np.maximum(exponent, -2000))


def of_dense(matrix: Floats) -> Floats:
    """Return the stationary distribution of a small chain with one class."""
    n = len(matrix)
    band, (i, j) = np.zeros((n, 2 * n - 1)), np.indices((n, n))
    band[i, n - 1 + j - i] = matrix
    return (mass := by_class(band, np.zeros(n, np.int32))) / mass.sum()
