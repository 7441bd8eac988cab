"""Searching a table of pairs, and picking out a policy's rows."""

import math

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.chains.kernels import Rows, row_dot
from tasks.compile.jit import inline, kernel


@inline
def _largest(reward: Floats, first: int, last: int) -> int:
    pair, best = first, -math.inf
    for p in range(first, last):
        pair = p if reward[at(p)] > best else pair
        best = reward[at(p)] if reward[at(p)] > best else best
    return pair


@kernel
def largest_rewards(reward: Floats, offsets: Ints, actions: Ints) -> None:
    for s in range(len(actions)):
        actions[s] = _largest(reward, offsets[s], offsets[s + 1]) - offsets[s]


@kernel
def best_pairs(
    rows: Rows,
    reward: Floats,
    offsets: Ints,
    beta: float,
    value: Floats,
    ceiling: float,
    start: int,
    actions: Ints,
    rewards: Floats,
    totals: Floats,
) -> None:
    """Find the best pair of states start, start + 1, ...; ties go to the first.

    `ceiling` is at least any row's discounted expectation, so a pair that cannot win even
    with it is passed over unread. Starting from the largest reward makes that common.
    """
    indptr, indices, data = rows
    for t in range(len(actions)):
        first, last = offsets[start + t], offsets[start + t + 1]
        greedy = _largest(reward, first, last)
        pair, best = greedy, reward[greedy] + beta * row_dot(indptr, indices, data, greedy, value)
        for p in range(first, last):
            if reward[at(p)] + ceiling >= best and p != greedy:
                total = reward[at(p)] + beta * row_dot(indptr, indices, data, p, value)
                if total > best or (total == best and p < pair):
                    pair, best = p, total
        actions[t], rewards[t], totals[t] = pair - first, reward[pair], best


@kernel
def take_rows(rows: Rows, pairs: Ints, out: Rows) -> None:
    """Copy rows into `out`, whose indptr is filled in already."""
    for s in range(len(pairs)):
        shift = rows[0][pairs[s]] - out[0][s]
        for p in range(out[0][s], out[0][s + 1]):
            out[1][at(p)], out[2][at(p)] = rows[1][at(p + shift)], rows[2][at(p + shift)]
