"""BiCGSTAB (van der Vorst 1992).

scipy's takes its inner products from BLAS, whose threads would change the last bits of an answer
with their number, and would fight the kernels' threads for the cores.
"""

from collections.abc import Callable, Iterable

import numpy as np

from tasks.arrays import TINY, Floats
from tasks.chains.kernels import dot
from tasks.compile.jit import summing_kernel


@summing_kernel
def _step(
    x: Floats, residual: Floats, by: float, way: Floats, image: Floats, unit: Floats
) -> float:
    """Move x along `way`, and return the new residual's squared size."""
    squares = 0.0
    for i in range(len(x)):
        x[i] += by * way[i]
        residual[i] -= by * image[i]
        squares += (residual[i] * unit[i]) ** 2
    return squares


@summing_kernel
def _best_step(residual: Floats, image: Floats, unit: Floats) -> float:
    along = squares = 0.0
    for i in range(len(image)):
        along += (image[i] * unit[i]) * (residual[i] * unit[i])
        squares += (image[i] * unit[i]) ** 2
    return along / (squares + TINY)


@summing_kernel
def _turn(direction: Floats, residual: Floats, share: float, omega: float, image: Floats) -> None:
    for i in range(len(direction)):
        direction[i] = residual[i] + share * (direction[i] - omega * image[i])


@np.errstate(all="ignore")
def krylov(
    operator: Callable[[Floats], tuple[Floats, Floats]],
    target: Floats,
    size: Floats,
    rtol: float,
    steps: Iterable[int],
) -> Floats:
    """Solve A x = target roughly, with errors relative to `size`. The caller checks the answer.

    `operator(y)` returns a guess at the inverse of A times y, and A times that guess.
    """
    unit = 1 / size
    unit /= np.abs(target * unit).max() + TINY  # so that squares neither overflow nor vanish
    residual, direction, shadow = target.copy(), target.copy(), target * unit * unit
    x, best = np.zeros((2, len(target)))
    rho = least = error = np.float64(dot(shadow, residual))
    goal = rtol**2 * least
    for _ in steps:
        way, image = operator(direction)
        alpha = rho / dot(shadow, image)
        if (error := _step(x, residual, alpha, way, image, unit)) > goal:
            way, turned = operator(residual)
            omega = _best_step(residual, turned, unit)
            error = _step(x, residual, omega, way, turned, unit)
        if not goal < error < np.inf:  # solved, or broken down
            break
        if error < least / 100:
            best[:], least = x, error
        last, rho = rho, np.float64(dot(shadow, residual))
        _turn(direction, residual, rho / last * alpha / omega, omega, image)
    return x if error <= least else best
