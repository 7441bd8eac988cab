"""Searching a table of pairs, and picking out a policy's rows."""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.kernels import Rows, row_dot
from tasks.compile.jit import inline, kernel

# Far more than the round-off of a total.
_SLACK = 1e-14
# A state with more actions than this probably has them in some order, so a sweep only climbs.
_FEW = 32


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
    bounds: Floats,
    rise: float,
    start: int,
    found: Any,
) -> None:
    """Find the best pair of states start, start + 1, ...; ties go to the first.

    No pair's total exceeds its bound plus `rise`, so one that cannot win even so is passed over
    unread. Starting from the largest makes that common. The bounds are brought up to date.
    """
    (indptr, indices, data), (actions, rewards, totals) = rows, found
    for t in range(len(actions)):
        first, last = offsets[start + t], offsets[start + t + 1]
        pair = likely = _largest(bounds, first, last)
        best = own = reward[pair] + beta * row_dot(indptr, indices, data, pair, value)
        for p in range(first, last):
            total = bounds[at(p)] + rise
            total += _SLACK * abs(total)
            if total >= best and p != likely:
                total = reward[at(p)] + beta * row_dot(indptr, indices, data, p, value)
                if total > best or (total == best and p < pair):
                    pair, best = p, total
            bounds[at(p)] = total
        actions[t], rewards[t], totals[t], bounds[likely] = pair - first, reward[pair], best, own


@kernel
def take_rows(rows: Rows, pairs: Ints, out: Rows) -> None:
    """Copy rows into `out`, whose indptr is filled in already."""
    for s in range(len(pairs)):
        shift = rows[0][pairs[s]] - out[0][s]
        for p in range(out[0][s], out[0][s + 1]):
            out[1][at(p)], out[2][at(p)] = rows[1][at(p + shift)], rows[2][at(p + shift)]


@inline
def _settled(rows: Rows, pair: int, s: int, reward: float, beta: float, value: Floats) -> float:
    """Return what state s is worth if it keeps to this pair for as long as it stays put."""
    indptr, indices, data = rows
    total, stay, p = 0.0, 0.0, indptr[at(pair)]
    while p < indptr[at(pair + 1)]:
        if indices[at(p)] == s:
            stay = data[at(p)]
        else:
            total += data[at(p)] * value[at(indices[at(p)])]
        p += 1
    total = reward + beta * total
    return total / (1.0 - beta * stay) if stay else total


@kernel
def sweep(
    rows: Rows, reward: Floats, offsets: Ints, beta: float, basis: Any, slack: float, down: bool
) -> tuple[float, int, float]:
    """Update each state in place, switching to any pair that gains a finite `slack`, relatively.

    Return the largest relative change and the number of switches. With a slack, also return the
    share of the policy's moves that lead to later states.
    """
    (policy, earned, scale, value), (indptr, indices, data) = basis, rows
    largest, switches, later, earlier = 0.0, 0, 0.0, 0.0
    for step in range(len(value)):
        s = len(value) - 1 - step if down else step
        first, size = offsets[at(s)], max(abs(scale[at(s)]), abs(value[at(s)])) + TINY
        own = first + policy[at(s)]
        best = _settled(rows, own, s, earned[at(s)], beta, value)
        if slack < math.inf:
            pair, floor, last = own, best + slack * size, offsets[at(s + 1)]
            for way in (-1, 1):
                p = own + way
                while first <= p < last:
                    total = _settled(rows, p, s, reward[at(p)], beta, value)
                    if total > floor:
                        pair, best, floor = p, total, total
                    elif last - first > _FEW:
                        break
                    p += way
            policy[at(s)], earned[at(s)] = pair - first, reward[at(pair)]
            switches += pair != own
            for p in range(indptr[at(pair)], indptr[at(pair + 1)]):
                later += data[at(p)] * abs(best) * (indices[at(p)] > s)
                earlier += data[at(p)] * abs(best) * (indices[at(p)] < s)
        largest, value[at(s)] = max(largest, abs(best - value[at(s)]) / size), best
    return largest, switches, later / (later + earlier + TINY)
