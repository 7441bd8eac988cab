"""BiCGSTAB (van der Vorst 1992).

scipy's takes its inner products from BLAS, whose threads would change the last bits of an answer
with their number, and would fight the kernels' threads for the cores.
"""

from collections.abc import Callable

import numpy as np

from tasks.arrays import TINY, Floats


def _dot(a: Floats, b: Floats) -> np.float64:
    return np.einsum("i,i->", a, b)


@np.errstate(all="ignore")
def krylov(operator: Callable[[Floats], Floats], target: Floats, rtol: float, steps: int) -> Floats:
    """Solve operator(x) = target roughly, and return the best x met. The caller checks it."""
    size = np.abs(target).max() + TINY  # so that squares neither overflow nor vanish
    shadow = residual = direction = target / size
    x = best = np.zeros(len(target))
    rho = least = _dot(shadow, residual)
    goal = rtol**2 * least
    for _ in range(steps):
        image = operator(direction)
        alpha = rho / _dot(shadow, image)
        half = residual - alpha * image
        turned = operator(half)
        omega = _dot(turned, half) / (_dot(turned, turned) + TINY)
        x, residual = x + alpha * direction + omega * half, half - omega * turned
        if (error := _dot(residual, residual)) < least:
            best, least = x, error
        if not goal < error < np.inf:  # solved, or broken down
            break
        last, rho = rho, _dot(shadow, residual)
        direction = residual + rho / last * alpha / omega * (direction - omega * image)
    return size * best
