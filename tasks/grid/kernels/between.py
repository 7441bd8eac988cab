"""The best k_next anywhere between grid points: maximise u(x - k_next) + w(k_next) under one shock.

The continuation value `w` is linear on each segment of the grid. So the best consumption there
solves the first-order condition u'(c) = slope, as in the endogenous grid method (Carroll 2006).
A segment over which the maximand only rises, or only falls, holds no better choice than its
neighbour. If `w` is concave, that leaves each state one segment. Otherwise all that are left are
tried, by divide and conquer (Gordon and Qiu 2018). Actions are positions: see `positions`.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import UNIT_ROUNDOFF, Floats, Ints
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.positions import above, below, interpolate, upper_prob
from tasks.grid.kernels.utility import reward


class Row(NamedTuple):
    """One shock's resources x, the grid k and continuation values w.

    `best_consumption` is the consumption that solves the first-order condition on each segment.
    """

    x: Floats
    k: Floats
    w: Floats
    best_consumption: Floats


@inline
def _of_shock(rows: Row, j: int) -> Row:
    return Row(rows.x[j], rows.k, rows.w[j], rows.best_consumption[j])


@inline
def consumption(x: float, k: Floats, a: float) -> float:
    return (x - k[below(a)]) - upper_prob(a) * (k[above(a)] - k[below(a)])


@kernel
def rewards_at(
    terms: Any, x: Floats, k: Floats, states: Ints, actions: Floats, out: Floats
) -> None:
    for t in range(len(states)):
        out[t] = reward(terms, consumption(x[at(states[t])], k, actions[t]), 0.0, 0.0)


@inline
def _best_on(row: Row, i: int, s: int) -> float:
    """Return the best position on segment s, whose lower end state i can afford."""
    budget, width = row.x[at(i)] - row.k[at(s)], row.k[at(s + 1)] - row.k[at(s)]
    a = s + min(max((budget - row.best_consumption[at(s)]) / width, 0.0), 1.0)
    while a > s and consumption(row.x[at(i)], row.k, a) <= 0.0:  # by rounding alone
        a = max(a * (1.0 - 2 * UNIT_ROUNDOFF), 1.0 * s)
    return a


@inline
def _best_among(terms: Any, row: Row, i: int, first: int, last: int) -> float:
    """Return state i's best position on the segments first..last."""
    action, best = 1.0 * first, -math.inf
    for s in range(first, last + 1):
        if row.k[at(s)] > row.x[at(i)]:
            break
        a = _best_on(row, i, s)
        total = reward(terms, consumption(row.x[at(i)], row.k, a), 0.0, 0.0) + interpolate(a, row.w)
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
    """Find each x's best position between its low and high points, with its reward and total."""
    actions, rewards, totals = best
    for t in range(len(lows)):
        a = _best_among(terms, row, t, lows[t] + 0, highs[t] - 1)
        actions[t], rewards[t] = a, reward(terms, consumption(row.x[t], row.k, a), 0.0, 0.0)
        low, high = row.w[below(a)], row.w[above(a)]
        totals[t] = rewards[t] + low + upper_prob(a) * (high - low)


@inline
def _bisect(terms: Any, row: Row, start: int, stop: int, spans: Ints, action: Floats) -> None:
    """Search the states start..stop-1 by divide and conquer, each within its span of segments."""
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
    """Narrow each state's segments by the first-order condition, and search those that remain."""
    x, k, _, best_consumption = row
    n, s = len(k), 0
    for i in range(n):
        while s < n - 2 and k[at(s + 1)] + best_consumption[at(s)] < x[i]:
            s += 1
        spans[0, i] = s
    s = n - 2
    for i in range(n - 1, -1, -1):
        while s > 0 and k[at(s)] + best_consumption[at(s)] >= x[at(i)]:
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
