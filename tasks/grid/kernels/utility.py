"""Rewards as kernels see them.

A kernel calls `reward(terms, x, z, k_next)`. `terms` is a named tuple of parameters, and its
class supplies the formula, so each class gets its own specialised, vectorised kernels.
For the built-in utilities `x` is the state's resources; for a user's reward it is k.
"""

import math
from typing import Any, NamedTuple

from numba.extending import overload

from tasks.compile.jit import OPTIONS, inline
from tasks.compile.powers import LARGEST_WHOLE_POWER, whole_power


def reward(terms: Any, x: float, z: float, k_next: float) -> float:
    return terms.formula(terms, x, z, k_next)


@overload(reward, jit_options={**OPTIONS, "forceinline": True})
def _reward_of(terms, x, z, k_next):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # numba wants this signature to match the formula's to the letter.
    formula = terms.instance_class.formula
    return lambda terms, x, z, k_next: formula(terms, x, z, k_next)


class SquareRoot(NamedTuple):
    """c^rho / rho at rho = 1/2."""

    rho: float

    @staticmethod
    @inline
    def formula(terms: Any, x: float, z: float, k_next: float) -> float:
        return 2.0 * math.sqrt(x - k_next) if x >= k_next else -math.inf


class Reciprocal(NamedTuple):
    """c^rho / rho at rho = -n, for a small whole n."""

    n: int

    @staticmethod
    @inline
    def formula(terms: Any, x: float, z: float, k_next: float) -> float:
        return -1.0 / (terms.n * whole_power(x - k_next, terms.n)) if x > k_next else -math.inf


class Isoelastic(NamedTuple):
    """c^rho / rho, and log c at rho = 0."""

    rho: float

    @staticmethod
    @inline
    def formula(terms: Any, x: float, z: float, k_next: float) -> float:
        if x < k_next or (x == k_next and terms.rho <= 0.0):
            return -math.inf
        if terms.rho == 0.0:
            return math.log(x - k_next)
        return (x - k_next) ** terms.rho / terms.rho


def utility_terms(rho: float) -> tuple[Any, ...]:
    """Choose the fastest form of c^rho / rho."""
    if rho == 0.5:
        return SquareRoot(rho)
    if -LARGEST_WHOLE_POWER <= rho < 0 and rho == int(rho):
        return Reciprocal(int(-rho))
    return Isoelastic(float(rho))
