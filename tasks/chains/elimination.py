"""Stationary distributions by the elimination of Grassmann, Taksar and Heyman.

It never subtracts, so it is accurate in every entry however nearly reducible the chain is.
"""

import math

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
        exits = band[s, b + low - s : b]
        outflow = 0.0
        for t in range(len(exits)):
            outflow += exits[t]
        outflow = max(outflow, _LEAST_OUTFLOW)
        for i in range(low, s):
            share = band[i, b + s - i] = band[i, b + s - i] / outflow
            if share != 0.0:
                row = band[i, b + low - i : b + s - i]
                for t in range(len(exits)):
                    row[t] += share * exits[t]
    for s in range(n):
        low = max(first[s], s - b)
        total, top = (1.0, 0) if s == low else (0.0, -(2**40))
        for i in range(low, s):
            if band[i, b + s - i] * mantissa[i] != 0.0:
                top = max(top, exponent[i])
        for i in range(low, s):
            gap = min(max(exponent[i] - top, -2000), 0)
            total += math.ldexp(band[i, b + s - i] * mantissa[i], gap)
        mantissa[s], power = math.frexp(total)
        exponent[s] = top + power
