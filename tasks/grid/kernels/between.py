"""The best k_next anywhere between grid points, under one shock, for u(x - k_next).

`w` is linear on each segment, so the best consumption there equates marginal utility to its slope.
A segment over which the maximand only rises, or only falls, holds no better choice than its
neighbour. If `w` is concave, that leaves each state one segment; otherwise all that are left are
tried, by divide and conquer. Actions are positions: see `positions`.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import UNIT_ROUNDOFF, Floats, Ints
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.positions import above, below, beyond, through
from tasks.grid.kernels.utility import reward


class Row(NamedTuple):
    """One shock's budgets and continuation, and the best consumption on each segment."""

    x: Floats
    k: Floats
    w: Floats
    wanted: Floats


@inline
def _of_shock(rows: Row, j: int) -> Row:
    return Row(rows.x[j], rows.k, rows.w[j], rows.wanted[j])


@inline
def consumption(x: float, k: Floats, a: float) -> float:
    return (x - k[below(a)]) - beyond(a) * (k[above(a)] - k[below(a)])


@kernel
def rewards_at(
    terms: Any, x: Floats, k: Floats, states: Ints, actions: Floats, out: Floats
) -> None:
    for t in range(len(states)):
        out[t] = reward(terms, consumption(x[at(states[t])], k, actions[t]), 0.0, 0.0)


@inline
def _best_on(row: Row, i: int, s: int) -> float:
    """Return the best position on segment s, whose lower end state i can afford."""
    room, width = row.x[at(i)] - row.k[at(s)], row.k[at(s + 1)] - row.k[at(s)]
    a = s + min(max((room - row.wanted[at(s)]) / width, 0.0), 1.0)
    while a > s and consumption(row.x[at(i)], row.k, a) <= 0.0:  # by rounding alone
        a = max(a * (1.0 - 2 * UNIT_ROUNDOFF), 1.0 * s)
    return a


@inline
def _best_among(terms: Any, row: Row, i: int, first: int, last: int) -> float:
    action, best = 1.0 * first, -math.inf
    for s in range(first, last + 1):
        if row.k[at(s)] > row.x[at(i)]:
            break
        a = _best_on(row, i, s)
        total = reward(terms, consumption(row.x[at(i)], row.k, a), 0.0, 0.0) + through(a, row.w)
        if total > best:
            action, best = a, total
    return action


@kernel
def scan(terms: Any, rows: Row, start: int, stop: int, action: Floats) -> None:
    """Try every segment, in a block of states. `rows` and `action` have a row for each shock."""
    for state in range(start, stop):
        j, i = divmod(state, len(rows.k))
        action[j, i] = _best_among(terms, _of_shock(rows, j), i, 0, len(rows.k) - 2)


@kernel
def best_between(terms: Any, row: Row, lows: Ints, highs: Ints, best: Any) -> None:
    """Give each budget the best position in its range of points, with the reward and the total."""
    actions, rewards, totals = best
    for t in range(len(lows)):
        a = _best_among(terms, row, t, lows[t] + 0, highs[t] - 1)
        actions[t], rewards[t] = a, reward(terms, consumption(row.x[t], row.k, a), 0.0, 0.0)
        low, high = row.w[below(a)], row.w[above(a)]
        totals[t] = rewards[t] + low + beyond(a) * (high - low)


@inline
def _bisect(terms: Any, row: Row, start: int, stop: int, spans: Ints, action: Floats) -> None:
    step = 1
    while 2 * step <= stop - start:
        step *= 2
    while step:
        for i in range(start + step - 1, stop, 2 * step):
            first, last = spans[0, i], spans[1, i]
            if i - step >= start:
                first = max(first, int(action[i - step]) - 1)
            if i + step < stop:
                last = min(last, int(action[i + step]))
            action[i] = _best_among(terms, row, i, min(first, last), max(first, last))
        step //= 2


@inline
def _search(terms: Any, row: Row, spans: Ints, action: Floats) -> None:
    x, k, _, wanted = row
    n, s = len(k), 0
    for i in range(n):
        while s < n - 2 and k[at(s + 1)] + wanted[at(s)] < x[i]:
            s += 1
        spans[0, i] = s
    s = n - 2
    for i in range(n - 1, -1, -1):
        while s > 0 and k[at(s)] + wanted[at(s)] >= x[at(i)]:
            s -= 1
        spans[1, at(i)] = s
    start = 0
    for i in range(n + 1):
        if i == n or spans[1, i] <= spans[0, i]:
            if start < i:
                _bisect(terms, row, start, i, spans, action)
            if i < n:
                action[i] = _best_on(row, i, spans[0, i] + 0)
            start = i + 1
    for i in range(1, n):  # only a tie can have made it fall
        action[i] = max(action[i], action[i - 1])


@kernel
def search(terms: Any, rows: Row, first: int, stop: int, spans: Ints, action: Floats) -> None:
    """Search whole shocks. `spans` is (2, n_k) scratch, for the segments that a state must try."""
    for j in range(first, stop):
        _search(terms, _of_shock(rows, j), spans, action[j])


@kernel
def flatness(k: Floats, w: Floats, out: Floats) -> None:
    """Fill in one over the slope of each segment, or inf where it does not rise."""
    for j in range(len(w)):
        for s in range(len(k) - 1):
            out[j, s] = (k[s + 1] - k[s]) / max(w[j, s + 1] - w[j, s], 0.0)
