"""Kernels for `coarse_chain`: assemble W (I - beta P) B, factorise it, restrict and prolong.

The basis B is made of hat functions on some of the grid's points, the `nodes`. The coarse unknowns
are ordered by node and then by mode of the shocks, which makes their system banded. It is solved by
a band LU without pivoting (Golub and Van Loan, Matrix Computations, section 4.3).

`band[i, b + j - i]` is entry (i, j), for a half-width b. `ends[i]` holds the first column of row i
that is not zero, and the last.
"""

import math

from numpy import uint64 as at

from tasks.arrays import Actions, Floats, Ints
from tasks.compile.jit import inline, kernel, summing_kernel
from tasks.grid.kernels.positions import deposit


@kernel
def choose_nodes(policy: Actions, probs: Floats, spacing: float, gap: int, nodes: Ints) -> int:
    """Fill in `nodes` and return their number.

    They lie `spacing` times the policy's root-mean-square move apart, and at least `gap` points.
    """
    last, count, i = policy.shape[1] - 1, 0, 0
    while i < last:
        nodes[count], squares = i, 0.0
        for j in range(len(probs)):
            squares += probs[j] * (1.0 * policy[j, i] - i) ** 2
        i += max(min(int(spacing * math.sqrt(squares)), last // 16), gap)
        count += 1
    nodes[count] = last
    return count + 1


@kernel
def is_close(policy: Actions, old: Actions, nodes: Ints, probs: Floats, decay: float) -> bool:
    """Whether no node's moves have changed by more than about a third since the policy `old`.

    Discounting hides small changes, so the limit grows with `decay`, which is 1 - beta.
    """
    for c in range(len(nodes)):
        i, changed, moved = nodes[c], 0.0, 0.0
        for j in range(len(probs)):
            changed += probs[j] * abs(policy[j, i] - old[j, c])
            moved += probs[j] * abs(old[j, c] - i)
        if 3 * changed > moved + decay * (i - nodes[c - 1] if c else 1):
            return False
    return True


@kernel
def longest_move(policy: Actions, nodes: Ints, cells: Ints) -> int:
    """Return the most cells that one shock's policy crosses from a node."""
    longest = 0
    for c in range(len(nodes)):
        longest = max(longest, abs(cells[int(policy[nodes[c]])] - c))
    return longest


@inline
def _add(band: Floats, ends: Ints, row: int, column: int, weight: float, block: Floats) -> None:
    """Add `weight * block` to the rows of one node and the columns of another."""
    r, b = len(block), band.shape[1] // 2
    for p in range(r):
        i = row * r + p
        for q in range(r):
            band[at(i), at(b + column * r + q - i)] += weight * block[p, q]
        ends[at(i), 0] = min(ends[at(i), 0], column * r)
        ends[at(i), 1] = max(ends[at(i), 1], column * r + r - 1)


@kernel
def assemble(
    policy: Actions,
    nodes: Ints,
    cells: Ints,
    blocks: Floats,
    flows: Floats,
    band: Floats,
    ends: Ints,
) -> None:
    """Add up the Galerkin system. `cells` gives the last node at or below each grid point.

    `blocks[j]` is shock j's part of beta P among the modes, and the last block that of I.
    `flows` is (2, 2 * reach + 2) zeros: a move across more than `reach` cells is cut short.
    """
    reach, last = flows.shape[1] // 2 - 1, len(nodes) - 1
    for c in range(len(nodes)):
        width = nodes[c + 1] - nodes[c] if c < last else 1
        for j in range(len(blocks)):
            low, high = 2 * reach, 0
            for t in range(width):
                i = nodes[c] + t
                g = policy[j, at(i)] if j < len(policy) else i
                to, here = cells[at(int(g))], t / width
                there = (g - nodes[to]) / (nodes[to + 1] - nodes[to]) if g > nodes[to] else 0.0
                m = min(max(to - c + reach, 0), 2 * reach)
                low, high = min(low, m), max(high, m)
                flows[0, m] += (1.0 - here) * (1.0 - there)
                flows[0, m + 1] += (1.0 - here) * there
                flows[1, m] += here * (1.0 - there)
                flows[1, m + 1] += here * there
            sign = -1.0 if j < len(policy) else 1.0
            for side in range(2):
                for m in range(low, high + 2):
                    if flows[side, m] != 0.0:
                        _add(band, ends, c + side, c + m - reach, sign * flows[side, m], blocks[j])
                        flows[side, m] = 0.0


@kernel
def factorise(band: Floats, ends: Ints) -> None:
    """Overwrite the band with L and U, without pivoting. The diagonal gets 1 / U's."""
    b = band.shape[1] // 2
    for i in range(len(band)):
        for k in range(ends[i, 0], i):
            multiplier = band[i, b + k - i] = band[i, b + k - i] * band[k, b]
            if multiplier != 0.0:
                row, pivots, first = band[i], band[k], b + k - i + 1
                for t in range(ends[k, 1] - k):
                    row[at(first + t)] -= multiplier * pivots[at(b + 1 + t)]
                ends[i, 1] = max(ends[i, 1], ends[k, 1])
        band[i, b] = 1.0 / band[i, b]


@summing_kernel
def solve(band: Floats, ends: Ints, x: Floats) -> None:
    """Solve L U x = b, where `x` holds b at first."""
    b = band.shape[1] // 2
    for i in range(len(x)):
        row, total = band[i], x[i]
        for k in range(ends[i, 0], i):
            total -= row[at(b + k - i)] * x[at(k)]
        x[i] = total
    for i in range(len(x) - 1, -1, -1):
        row, total = band[i], x[i]
        for k in range(i + 1, ends[i, 1] + 1):
            total -= row[at(b + k - i)] * x[at(k)]
        x[i] = total * row[b]


@kernel
def solve_transposed(band: Floats, ends: Ints, x: Floats) -> None:
    """Solve (L U)' x = b, where `x` holds b at first."""
    b = band.shape[1] // 2
    for i in range(len(x)):
        row = band[i]
        solved = x[i] = x[i] * row[b]
        for k in range(i + 1, ends[i, 1] + 1):
            x[at(k)] -= row[at(b + k - i)] * solved
    for i in range(len(x) - 1, -1, -1):
        row, solved = band[i], x[i]
        for k in range(ends[i, 0], i):
            x[at(k)] -= row[at(b + k - i)] * solved


@summing_kernel
def restrict(fine: Floats, nodes: Ints, out: Floats) -> None:
    """Sum each row onto the nodes, with hat-shaped weights."""
    for j in range(len(fine)):
        row, carried = fine[j], 0.0
        for c in range(len(nodes) - 1):
            first, width = nodes[c], nodes[c + 1] - nodes[c]
            if width == 1:
                out[j, c], carried = carried + row[at(first)], 0.0
                continue
            total = moment = 0.0
            for t in range(width):
                total += row[at(first + t)]
                moment += row[at(first + t)] * t
            out[j, c], carried = carried + total - moment / width, moment / width
        out[j, -1] = carried + row[-1]


@kernel
def prolong(coarse: Floats, nodes: Ints, fine: Floats) -> None:
    """Add to each row the linear interpolant of its values at the nodes."""
    for j in range(len(fine)):
        row = fine[j]
        for c in range(len(nodes) - 1):
            first, width, level = nodes[c], nodes[c + 1] - nodes[c], coarse[j, c]
            if width == 1:
                row[at(first)] += level
                continue
            slope = (coarse[j, c + 1] - level) / width
            for t in range(width):
                row[at(first + t)] += level + slope * t
        row[-1] += coarse[j, -1]


@kernel
def prolong_and_move(coarse: Floats, nodes: Ints, policy: Actions, moved: Floats) -> None:
    """Interpolate a mass from the nodes, and add it to `moved` where the policy sends it."""
    for j in range(len(moved)):
        row, g = moved[j], policy[j]
        for c in range(len(nodes) - 1):
            first, width, level = nodes[c], nodes[c + 1] - nodes[c], coarse[j, c]
            slope = (coarse[j, c + 1] - level) / width if width > 1 else 0.0
            for t in range(width):
                deposit(g[at(first + t)], level + slope * t, row)
        deposit(g[-1], coarse[j, -1], row)
