"""BiCGSTAB (van der Vorst 1992), for a nonsymmetric system A x = b, preconditioned on the right.

Each step is one of biconjugate gradients followed by one that minimises the residual. Norms are
weighted, so that each entry of the residual counts relative to a given scale.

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
    x: Floats, residual: Floats, length: float, update: Floats, image: Floats, weight: Floats
) -> float:
    """Add `length * update` to x, and return the new residual's squared norm.

    `image` is A times `update`.
    """
    squares = 0.0
    for i in range(len(x)):
        x[i] += length * update[i]
        residual[i] -= length * image[i]
        squares += (residual[i] * weight[i]) ** 2
    return squares


@summing_kernel
def _minimal_residual_step(residual: Floats, image: Floats, weight: Floats) -> float:
    """Return the omega that minimises the weighted norm of residual - omega * image."""
    inner = squares = 0.0
    for i in range(len(image)):
        inner += (image[i] * weight[i]) * (residual[i] * weight[i])
        squares += (image[i] * weight[i]) ** 2
    return inner / (squares + TINY)


@summing_kernel
def _redirect(p: Floats, residual: Floats, beta: float, omega: float, image: Floats) -> None:
    """Update the search direction p in place. `beta` is BiCGSTAB's, and not a discount factor."""
    for i in range(len(p)):
        p[i] = residual[i] + beta * (p[i] - omega * image[i])


@np.errstate(all="ignore")
def krylov(
    operator: Callable[[Floats], tuple[Floats, Floats]],
    rhs: Floats,
    scale: Floats,
    rtol: float,
    steps: Iterable[int],
) -> Floats:
    """Solve A x = rhs approximately, with errors relative to `scale`. The caller checks the answer.

    `operator(y)` returns K y and A K y, where the preconditioner K approximates the inverse of A.
    It stops when the residual has shrunk by the factor `rtol`, or when `steps` runs out.
    """
    weight = 1 / scale
    weight /= np.abs(rhs * weight).max() + TINY  # so that squares neither overflow nor vanish
    residual, direction, shadow = rhs.copy(), rhs.copy(), rhs * weight * weight
    x, best = np.zeros((2, len(rhs)))
    rho = best_error = error = np.float64(dot(shadow, residual))
    goal = rtol**2 * best_error
    for _ in steps:
        update, image = operator(direction)
        alpha = rho / dot(shadow, image)
        if (error := _step(x, residual, alpha, update, image, weight)) > goal:
            update, residual_image = operator(residual)
            omega = _minimal_residual_step(residual, residual_image, weight)
            error = _step(x, residual, omega, update, residual_image, weight)
        if not goal < error < np.inf:  # solved, or broken down
            break
        if error < best_error / 100:
            best[:], best_error = x, error
        previous_rho, rho = rho, np.float64(dot(shadow, residual))
        _redirect(direction, residual, rho / previous_rho * alpha / omega, omega, image)
    return x if error <= best_error else best
