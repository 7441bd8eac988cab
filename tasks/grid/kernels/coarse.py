"""A policy's chain on every `width`-th grid point, with a lottery between neighbouring nodes.

`target[j, c]` is where node c moves under shock j, in units of nodes. Unknowns are ordered by
node and then shock, which makes the coarse system banded.
"""

from tasks.arrays import Floats, Ints
from tasks.compile.jit import kernel, summing_kernel


@kernel
def read_targets(policy: Ints, width: int, old: Floats, target: Floats) -> tuple[float, float]:
    """Fill `target`; return its longest move, and its distance from `old` per distance moved."""
    longest = moved = changed = 0.0
    for j in range(len(target)):
        for c in range(target.shape[1]):
            i = min(c * width, policy.shape[1] - 1)
            target[j, c] = min(max(c + (policy[j, i] - i) / width, 0), target.shape[1] - 1)
            longest = max(longest, abs(target[j, c] - c))
            moved += abs(target[j, c] - c)
            changed += abs(target[j, c] - old[j, c])
    return longest, changed / (moved + 1e-9)


@kernel
def fill_system(target: Floats, discounted: Floats, band: int, system: Floats) -> None:
    """Write I - beta P into zeros, as the transpose of LAPACK's band storage."""
    n_z, count = target.shape
    for c in range(count):
        for j in range(n_z):
            row, left = c * n_z + j, min(int(target[j, c]), count - 2)
            system[row, 2 * band] += 1.0
            for side in range(2):
                share = target[j, c] - left if side else 1.0 - (target[j, c] - left)
                for m in range(n_z):
                    column = (left + side) * n_z + m
                    system[column, 2 * band + row - column] -= share * discounted[j, m]


@kernel
def residual_after_sweep(target: Floats, discounted: Floats, change: Floats, out: Floats) -> None:
    """What a sweep leaves of the residual comes from the shocks that it updated later."""
    n_z, count = target.shape
    for c in range(count):
        for j in range(n_z):
            left = min(int(target[j, c]), count - 2)
            share, total = target[j, c] - left, 0.0
            for m in range(j + 1, n_z):
                total += discounted[j, m] * (
                    (1 - share) * change[m, left] + share * change[m, left + 1]
                )
            out[c * n_z + j] = total


@summing_kernel
def restrict(change: Floats, width: int, nodes: Floats) -> None:
    """Average a row onto the nodes, with hat-shaped weights."""
    nodes[:] = 0.0
    for c in range(len(nodes) - 1):
        cell = change[c * width : (c + 1) * width]
        total = moment = 0.0
        for t in range(len(cell)):
            total += cell[t]
            moment += cell[t] * t
        nodes[c] += (total - moment / width) / width
        nodes[c + 1] += moment / width / width
    if len(change) > (len(nodes) - 1) * width:
        nodes[-1] += change[-1] / width


@kernel
def prolong(error: Floats, width: int, value: Floats) -> None:
    """Add to `value` the linear interpolant of the coarse unknowns."""
    n_z = len(value)
    count = len(error) // n_z
    for j in range(n_z):
        for c in range(count):
            cell, level = value[j, c * width : (c + 1) * width], error[c * n_z + j]
            slope = (error[min(c + 1, count - 1) * n_z + j] - level) / width
            for t in range(len(cell)):
                cell[t] += level + slope * t
