"""Ruling out actions without computing their utility, where that takes a power or a logarithm.

The search maximises u(x - k[a]) + w[a]. Utility is concave, so outside two actions it lies under
the line (the chord) through them. An action is ruled out if that line plus w[a] is below a total
already attained. This holds whatever w is, and the line costs one multiplication.
"""

import math
from typing import Any

from numba.extending import overload
from numpy import uint64 as at

from tasks.arrays import UNIT_ROUNDOFF, Floats
from tasks.compile.jit import OPTIONS, inline
from tasks.grid.kernels.utility import Isoelastic, reward

# Fewer actions than this are as quickly tried.
_FEWEST_ACTIONS = 4


def narrowed(terms: Any, x: float, k: Floats, w: Floats, low: int, high: int) -> tuple[int, int]:
    """Return a subrange of low..high that holds all its best actions.

    Only compiled code with `Isoelastic` utility narrows the range.
    """
    return low, high


@overload(narrowed, jit_options={**OPTIONS, "forceinline": True})
def _narrowed_for(terms, x, k, w, low, high):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if terms.instance_class is Isoelastic:
        return lambda terms, x, k, w, low, high: _by_chords(terms, x, k, w, low, high)
    return lambda terms, x, k, w, low, high: (low, high)


@inline
def _farthest(
    k: Floats, w: Floats, best: int, step: int, end: int, u: float, u_next: float, noise: float
) -> int:
    """Return the last action from `best` towards `end` that the chord does not rule out.

    `step` is the direction, 1 or -1. `u` and `u_next` are the utilities of `best` and of its
    neighbour that way, and `noise` bounds their round-off.
    """
    neighbour, top = best + step, u + w[at(best)]
    if u_next == -math.inf or best == end:
        return best
    slope = (u_next - u + 2 * noise) / (k[at(neighbour)] - k[at(best)])
    floor = top - u_next - 2 * noise - 8 * UNIT_ROUNDOFF * abs(w[at(best)])
    k_0, reach = k[at(neighbour)], 0
    for a in range(min(neighbour, end), max(neighbour, end) + 1):
        reach = max(reach, 0 if slope * (k[at(a)] - k_0) + w[at(a)] < floor else (a - best) * step)
    return best + step * reach


@inline
def _by_chords(terms: Any, x: float, k: Floats, w: Floats, low: int, high: int) -> tuple[int, int]:
    """Climb from the middle to a local maximum, and rule out actions on either side of it."""
    a = (low + high) // 2
    if high - low < _FEWEST_ACTIONS or not k[at(a + 1)] < x:
        return low, high
    below, u = reward(terms, x, 0.0, k[at(a - 1)]), reward(terms, x, 0.0, k[at(a)])
    above = reward(terms, x, 0.0, k[at(a + 1)])
    while a > low and below + w[at(a - 1)] > u + w[at(a)]:
        a, u, above = a - 1, below, u
        below = reward(terms, x, 0.0, k[at(max(a - 1, low))])
    while a < high and above + w[at(a + 1)] > u + w[at(a)]:
        a, below, u = a + 1, u, above
        above = reward(terms, x, 0.0, k[at(min(a + 1, high))])
    # Rounding x - k moves utility by up to rho times its size, or 1 for a logarithm.
    size = abs(u) + abs(below) + (abs(above) if above > -math.inf else 0.0)
    noise = 4 * UNIT_ROUNDOFF * (size * (1 + abs(terms.rho)) + (terms.rho == 0.0))
    if not noise < math.inf:
        return low, high
    return (
        _farthest(k, w, a, -1, low, u, below, noise),
        _farthest(k, w, a, 1, high, u, above, noise),
    )
