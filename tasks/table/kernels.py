"""Kernels for a table of state-action pairs: the greedy search, and Gauss-Seidel sweeps.

A pair's total is r(s, a) + beta * sum over s' of P(s' | s, a) v(s'). The pairs of state s are
offsets[s]..offsets[s + 1] - 1. The search maximises the total, and skips pairs whose upper bound
from earlier searches shows that they cannot win. This is temporary action elimination (Puterman
1994, Markov Decision Processes, section 6.7).
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.kernels import Rows, row_dot
from tasks.compile.jit import inline, kernel

# Far more than the round-off of a total.
_ROUNDING_MARGIN = 1e-14
# A state with more actions than this probably has them in some order: a sweep only climbs, and a
# search does not filter them first.
FEW = 32


class PairBounds(NamedTuple):
    """Upper bounds that one search leaves for the next. `bounds` is by pair, the rest by state."""

    bounds: Floats
    #: The best action, and the greatest bound of any other.
    leaders: Ints
    rivals: Floats
    #: What must be added to the state's bounds, for the searches that have skipped them.
    lags: Floats


@inline
def _add_up(bound: float, rise: float) -> float:
    """Add, rounding upwards. `bound` may be -inf, as the rival is in a state with one action."""
    return bound + rise + _ROUNDING_MARGIN * (min(abs(bound), 1e308) + abs(rise))


@kernel
def largest_rewards(reward: Floats, offsets: Ints, actions: Ints) -> None:
    """Fill in the myopic policy: each state's action with the largest reward."""
    for s in range(len(actions)):
        pair, best = offsets[s], -math.inf
        for p in range(offsets[s], offsets[s + 1]):
            pair = p if reward[at(p)] > best else pair
            best = reward[at(p)] if reward[at(p)] > best else best
        actions[s] = pair - offsets[s]


@kernel
def largest_rise(before: Floats, value: Floats) -> tuple[float, float]:
    """Return max(value - before), or NaN if any is NaN; and max |value| + max |before|."""
    rise, size, size_before, is_nan = -math.inf, 0.0, 0.0, False
    for s in range(len(value)):
        change = value[s] - before[s]
        rise, is_nan = max(rise, change), is_nan | math.isnan(change)
        size, size_before = max(size, abs(value[s])), max(size_before, abs(before[s]))
    return math.nan if is_nan else rise, size + size_before


@kernel
def best_pairs(
    rows: Rows,
    reward: Floats,
    offsets: Ints,
    beta: float,
    value: Floats,
    known: PairBounds,
    rise: float,
    start: int,
    out: Any,
    candidates: Ints,
) -> None:
    """Find the best pair of states start, start + 1, ...; ties go to the first.

    `out` receives the actions, rewards and totals. No total has gained more than `rise` since the
    last search, so a pair that cannot win even with that gain is skipped. Often all but the last
    winner are. `known` is brought up to date. `candidates` is scratch, for `FEW` pairs.
    """
    (indptr, indices, data), (actions, rewards, totals) = rows, out
    bounds, leaders, rivals, lags = known
    for t in range(len(actions)):
        s = at(start + t)
        first, last = offsets[s], offsets[s + at(1)]
        pair = leader = first + leaders[s]
        best = lead = reward[at(pair)] + beta * row_dot(indptr, indices, data, pair, value)
        lag = lags[s] = _add_up(lags[s], rise)
        if not _add_up(rivals[s], lag) < lead:
            rival, count, sifted = -math.inf, last - first, last - first <= FEW
            if sifted:  # in no order, a branch on each pair would often be mispredicted
                count = 0
                for p in range(first, last):
                    total = bounds[at(p)] = _add_up(bounds[at(p)], lag)
                    candidates[at(count)] = p
                    count += (total >= lead) & (p != leader)
                    rival = max(rival, total if (total < lead) & (p != leader) else -math.inf)
            for i in range(count):
                p = candidates[at(i)] if sifted else first + i
                if p == leader:
                    continue
                total = bounds[at(p)] if sifted else _add_up(bounds[at(p)], lag)
                if total >= best:
                    total = reward[at(p)] + beta * row_dot(indptr, indices, data, p, value)
                    bounds[at(p)] = total
                    if total > best or (total == best and p < pair):
                        pair, best, total = p, total, best
                else:
                    bounds[at(p)] = total
                rival = max(rival, total)
            bounds[at(leader)], leaders[s], rivals[s], lags[s] = lead, pair - first, rival, 0.0
        actions[t], rewards[t], totals[t] = pair - first, reward[at(pair)], best


@kernel
def row_starts(indptr: Ints, pairs: Ints, out: Ints) -> None:
    """Fill in the indptr of the matrix that is made of the rows `pairs`."""
    out[0] = 0
    for s in range(len(pairs)):
        out[s + 1] = out[s] + indptr[at(pairs[s] + 1)] - indptr[at(pairs[s])]


@kernel
def take_rows(rows: Rows, pairs: Ints, out: Rows) -> None:
    """Copy rows into `out`, whose indptr comes from `row_starts`."""
    for s in range(len(pairs)):
        p, shift = out[0][s], rows[0][pairs[s]] - out[0][s]
        while p < out[0][s + 1]:  # LLVM vectorises a `for`, at a loss on short rows
            out[1][at(p)], out[2][at(p)] = rows[1][at(p + shift)], rows[2][at(p + shift)]
            p += 1


@inline
def _q_value(rows: Rows, pair: int, s: int, reward: float, beta: float, value: Floats) -> float:
    """Return the value of state s if it repeats this pair until it moves to another state."""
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
    rows: Rows, reward: Floats, offsets: Ints, beta: float, iterate: Any, slack: float, down: bool
) -> tuple[float, int, float]:
    """Take a Gauss-Seidel step, switching to any pair whose relative gain exceeds `slack`.

    An infinite `slack` keeps the policy fixed. Return the largest relative change, the number of
    switches, and (for a finite `slack`) the share of the policy's moves that lead to later states.
    """
    (policy, policy_reward, scale, value), (indptr, indices, data) = iterate, rows
    largest, switches, later, earlier = 0.0, 0, 0.0, 0.0
    for step in range(len(value)):
        s = len(value) - 1 - step if down else step
        first, size = offsets[at(s)], max(abs(scale[at(s)]), abs(value[at(s)])) + TINY
        current = first + policy[at(s)]
        best = _q_value(rows, current, s, policy_reward[at(s)], beta, value)
        if slack < math.inf:
            pair, floor, last = current, best + slack * size, offsets[at(s + 1)]
            for direction in (-1, 1):
                p = current + direction
                while first <= p < last:
                    total = _q_value(rows, p, s, reward[at(p)], beta, value)
                    if total > floor:
                        pair, best, floor = p, total, total
                    elif last - first > FEW:
                        break
                    p += direction
            policy[at(s)], policy_reward[at(s)] = pair - first, reward[at(pair)]
            switches += pair != current
            for p in range(indptr[at(pair)], indptr[at(pair + 1)]):
                later += data[at(p)] * abs(best) * (indices[at(p)] > s)
                earlier += data[at(p)] * abs(best) * (indices[at(p)] < s)
        largest, value[at(s)] = max(largest, abs(best - value[at(s)]) / size), best
    return largest, switches, later / (later + earlier + TINY)
