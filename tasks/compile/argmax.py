"""A vectorised argmax: what the kernels share to find the first largest of many totals."""

import math

import numpy as np

from tasks.compile.jit import inline

#: Totals per vectorised pass: they stay in the fastest cache.
TILE = 512
#: Fewer totals than this are quicker one by one.
SHORTEST_VECTOR = 20
#: The action of a state that met NaN or +inf, for the caller to settle.
DOUBT = -1
NO_KEY = -(2**63)


@inline
def key_of(total: float) -> int:
    """Map floats to integers in the same order: LLVM vectorises an integer maximum only.

    NaN counts as +inf.
    """
    bits = int(np.float64(total + 0.0 if total == total else math.inf).view(np.int64))
    return bits ^ ((bits >> 63) & (2**63 - 1))
