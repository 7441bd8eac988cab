"""Searching a table of pairs, and picking out a policy's rows."""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.chains.kernels import Rows, row_dot
from tasks.compile.jit import inline, kernel

# Far more than the round-off of a total.
_SLACK = 1e-14
# A state with more actions than this probably has them in some order: a sweep only climbs, and a
# search need not sift them.
FEW = 32


class Known(NamedTuple):
    """What one search tells the next. By pair, a bound on its total; the rest is by state."""

    bounds: Floats
    #: The best action, and the greatest bound of any other.
    leaders: Ints
    rivals: Floats
    #: What must be added to the state's bounds, since searches have passed them over.
    lags: Floats


@inline
def _raised(bound: float, rise: float) -> float:
    """Add, and round upwards. A state with one action has a rival of -inf."""
    return bound + rise + _SLACK * (min(abs(bound), 1e308) + abs(rise))


@kernel
def largest_rewards(reward: Floats, offsets: Ints, actions: Ints) -> None:
    for s in range(len(actions)):
        pair, best = offsets[s], -math.inf
        for p in range(offsets[s], offsets[s + 1]):
            pair = p if reward[at(p)] > best else pair
            best = reward[at(p)] if reward[at(p)] > best else best
        actions[s] = pair - offsets[s]


@kernel
def best_pairs(
    rows: Rows,
    reward: Floats,
    offsets: Ints,
    beta: float,
    value: Floats,
    known: Known,
    rise: float,
    start: int,
    found: Any,
    hopeful: Ints,
) -> None:
    """Find the best pair of states start, start + 1, ...; ties go to the first.

    No total has gained more than `rise` since the last search, so a pair that cannot win even so is
    passed over unread, and often all but the last winner are. `known` is brought up to date.
    `hopeful` is scratch, for `FEW` pairs.
    """
    (indptr, indices, data), (actions, rewards, totals) = rows, found
    bounds, leaders, rivals, lags = known
    for t in range(len(actions)):
        s = at(start + t)
        first, last = offsets[s], offsets[s + at(1)]
        pair = likely = first + leaders[s]
        best = own = reward[at(pair)] + beta * row_dot(indptr, indices, data, pair, value)
        lag = lags[s] = _raised(lags[s], rise)
        if not _raised(rivals[s], lag) < own:
            rival, count, sifted = -math.inf, last - first, last - first <= FEW
            if sifted:  # in no order, a branch on each pair would often be mispredicted
                count = 0
                for p in range(first, last):
                    total = bounds[at(p)] = _raised(bounds[at(p)], lag)
                    hopeful[at(count)] = p
                    count += (total >= own) & (p != likely)
                    rival = max(rival, total if (total < own) & (p != likely) else -math.inf)
            for i in range(count):
                p = hopeful[at(i)] if sifted else first + i
                if p == likely:
                    continue
                total = bounds[at(p)] if sifted else _raised(bounds[at(p)], lag)
                if total >= best:
                    total = reward[at(p)] + beta * row_dot(indptr, indices, data, p, value)
                    bounds[at(p)] = total
                    if total > best or (total == best and p < pair):
                        pair, best, total = p, total, best
                else:
                    bounds[at(p)] = total
                rival = max(rival, total)
            bounds[at(likely)], leaders[s], rivals[s], lags[s] = own, pair - first, rival, 0.0
        actions[t], rewards[t], totals[t] = pair - first, reward[at(pair)], best


@kernel
def row_starts(indptr: Ints, pairs: Ints, out: Ints) -> None:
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
                    elif last - first > FEW:
                        break
                    p += way
            policy[at(s)], earned[at(s)] = pair - first, reward[at(pair)]
            switches += pair != own
            for p in range(indptr[at(pair)], indptr[at(pair + 1)]):
                later += data[at(p)] * abs(best) * (indices[at(p)] > s)
                earlier += data[at(p)] * abs(best) * (indices[at(p)] < s)
        largest, value[at(s)] = max(largest, abs(best - value[at(s)]) / size), best
    return largest, switches, later / (later + earlier + TINY)
