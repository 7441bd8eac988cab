"""The kernels of a product problem, as a template.

`tasks.product.compiler` compiles a copy of each function here for each model, in which the names
declared below are that model's. Flags are constants there, so the cases that do not apply vanish.

`d` is a `Data`, `here` a state's levels, `c` a choice and `e` a combination of events. `w[s]` is
the discounted expected value of moving to the grid point of state s, under the shocks of s.
If it is empty, only the rewards count.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.chains.kernels import dot
from tasks.compile.argmax import DOUBT, NO_KEY, SHORTEST_VECTOR, TILE, key_of
from tasks.product.spec import NEAR_ONE

#: What a motion reports, as bits.
CLIPPED, FAULTY = 1, 2

#: state_of(values, state) is `here`. The others take (values, here, c, e). `reward` and `chance`
#: give NaN where only Python knows. The motions that are `settled` for a state, and those that
#: are `decided` by each choice, give (lowest corner, ((share, stride), ...), report).
state_of: Any = None
reward: Any = None
chance: Any = None
settled: Any = None
decided: Any = None
REWARD_BY_EVENT = SETTLED_BY_EVENT = DECIDED_BY_EVENT = False
CHANCE_BY_STATE = CHANCE_BY_CHOICE = MANY_EVENTS = False
#: Whether choices that share a lottery lead to consecutive grid points.
CONSECUTIVE = False


class Data(NamedTuple):
    #: Levels, grids and parameters, which only the model's own functions look inside.
    values: tuple[Any, ...]
    #: Per choice, its part of the next grid point; per possible combination of events, its odds.
    offsets: Ints
    odds: Floats
    n_x: int
    #: Choices come in blocks of this many, which share their chances and their lottery.
    block: int


class Scratch(NamedTuple):
    #: Per combination of events; then per choice in a tile.
    chances: Floats
    terms: Floats
    paid: Floats
    totals: Floats
    #: Lotteries: row 0 is the settled one, and row 1 the decided one.
    points: Ints
    weights: Floats


def _fill_chances(d: Data, here: Any, c: int, chances: Floats) -> bool:
    total = 0.0
    for e in range(len(chances)):
        chances[e] = d.odds[e] * chance(d.values, here, c, e)
        total += chances[e]
    for e in range(len(chances)):
        chances[e] /= total
    return abs(total - 1.0) <= NEAR_ONE / 2


def _spread(cell: Any, weight: float, count: int, points: Ints, weights: Floats) -> int:
    """Add a cell's corners to a lottery of `count` entries, and return its new length."""
    corner, sides, _ = cell
    between = False
    for share, _ in sides:
        between |= share != 0.0
    if not between and count and points[at(count - 1)] == corner:  # events often lead alike
        weights[at(count - 1)] += weight
        return count
    first = count
    points[at(first)], weights[at(first)], count = corner, weight, count + 1
    if between:
        for share, stride in sides:
            if share != 0.0:
                for m in range(first, count):
                    twin = at(m + count - first)
                    points[twin], weights[twin] = points[at(m)] + stride, weights[at(m)] * share
                    weights[at(m)] *= 1.0 - share
                count += count - first
    return count


def _lottery(d: Data, s: Scratch, here: Any, c: int, row: int) -> tuple[int, int]:
    """Fill one row of the lotteries. Return its length, and what the motions report."""
    by_event = DECIDED_BY_EVENT if row else SETTLED_BY_EVENT
    points, weights, count, report = s.points[row], s.weights[row], 0, 0
    for e in range(len(s.chances) if by_event else 1):
        weight = s.chances[e] if by_event else 1.0
        if weight == 0.0:
            continue
        if row:
            cell = decided(d.values, here, c, e)
            count, report = _spread(cell, weight, count, points, weights), report | cell[2]
        else:
            same = settled(d.values, here, c, e)
            count, report = _spread(same, weight, count, points, weights), report | same[2]
    return count, report


def _pay(d: Data, s: Scratch, here: Any, first: int, count: int) -> None:
    """Fill in the rewards. The longer of the two loops is innermost, to be vectorised."""
    paid, chances, terms = s.paid, s.chances, s.terms
    if not REWARD_BY_EVENT:
        for t in range(count):
            paid[at(t)] = reward(d.values, here, first + t, 0)
    elif MANY_EVENTS:
        for t in range(count):
            for e in range(len(chances)):
                can_happen = not CHANCE_BY_STATE or chances[e] != 0.0
                terms[e] = reward(d.values, here, first + t, e) if can_happen else 0.0
            paid[at(t)] = dot(terms, chances)
    else:
        for t in range(count):
            paid[at(t)] = 0.0
        for e in range(len(chances)):
            for t in range(count if chances[e] != 0.0 else 0):
                paid[at(t)] += chances[e] * reward(d.values, here, first + t, e)


def _look_ahead(
    d: Data, s: Scratch, w: Floats, base: int, first: int, span: Any, lengths: Any
) -> None:
    """Add the continuation to the totals in `span`, whose choices share their lotteries."""
    (start, stop), totals = span, s.totals
    if stop - start == 1:
        origin, total = base + d.offsets[at(first + start)], 0.0
        for m in range(lengths[1]):
            corner, part = origin + s.points[1, m], 0.0
            for n in range(lengths[0]):
                part += s.weights[0, n] * w[at(corner + s.points[0, n])]
            total += s.weights[1, m] * part
        totals[at(start)] = total
        return
    for t in range(start, stop):
        totals[at(t)] = 0.0
    origin = d.offsets[at(first + start)] - start
    for m in range(lengths[1]):
        for n in range(lengths[0]):
            corner = base + s.points[1, m] + s.points[0, n]
            weight = s.weights[1, m] * s.weights[0, n]
            for t in range(start, stop):
                offset = origin + t if CONSECUTIVE else d.offsets[at(first + t)]
                totals[at(t)] += weight * w[at(corner + offset)]


def _top(s: Scratch, count: int) -> int:
    """Add the rewards to the totals, and return the place of the first best. NaN is best."""
    paid, totals, top, place = s.paid, s.totals, NO_KEY, 0
    if count < SHORTEST_VECTOR:
        for t in range(count):
            totals[at(t)] += paid[at(t)]
            key = key_of(totals[at(t)])
            place, top = t if key > top else place, max(key, top)
        return place
    for t in range(count):
        totals[at(t)] += paid[at(t)]
        top = max(top, key_of(totals[at(t)]))
    place = count
    for t in range(count):
        place = min(place, t if key_of(totals[at(t)]) == top else count)
    return place


def _best_in(
    d: Data, s: Scratch, w: Floats, state: int, low: int, high: int
) -> tuple[int, float, float]:
    """Return the first best choice in low..high, its reward and its total; or DOUBT."""
    here, base = state_of(d.values, state), state - state % d.n_x
    choice, earned, best, n_settled = low, -math.inf, -math.inf, 0
    if CHANCE_BY_STATE and not CHANCE_BY_CHOICE and not _fill_chances(d, here, 0, s.chances):
        return DOUBT, earned, best
    first = low
    while first <= high:
        in_block = d.block - first % d.block if d.block > 1 else 1
        count, sound = min(high + 1 - first, TILE), True
        if CHANCE_BY_CHOICE:
            count, sound = min(count, in_block), _fill_chances(d, here, first, s.chances)
            if REWARD_BY_EVENT and not sound:
                return DOUBT, earned, best
        _pay(d, s, here, first, count)
        start = 0
        while start < count:
            stop, feasible = min(start + in_block, count), False
            for t in range(start, stop):
                feasible |= s.paid[at(t)] != -math.inf
                s.totals[at(t)] = 0.0
            if feasible and len(w):  # a motion need not make sense for an infeasible choice
                report = 0
                if not n_settled:
                    n_settled, report = _lottery(d, s, here, 0, 0)
                n_decided, more = _lottery(d, s, here, first + start, 1)
                if (report | more) & FAULTY or not sound:
                    return DOUBT, earned, best
                _look_ahead(d, s, w, base, first, (start, stop), (n_settled, n_decided))
            start, in_block = stop, d.block
        place = _top(s, count)
        if not s.totals[at(place)] < math.inf:
            return DOUBT, earned, best
        if s.totals[at(place)] > best:
            choice, earned, best = first + place, s.paid[at(place)], s.totals[at(place)]
        first += count
    return choice, earned, best


def best(d: Data, s: Scratch, w: Floats, low: Ints, high: Ints, found: Any) -> None:
    """Fill in the cuts `found`, whose states are given, with each one's best in low..high.

    Their excess gets the total.
    """
    states, choices, rewards, totals = found
    for t in range(len(states)):
        choices[t], rewards[t], totals[t] = _best_in(
            d, s, w, int(states[t]) + 0, low[t] + 0, high[t] + 0
        )


def bisect(d: Data, s: Scratch, w: Floats, stride: int, limits: Ints, found: Any) -> None:
    """As `best`, for consecutive states, by divide and conquer along the monotone one.

    There is a tree for each setting of the other states and choices, and it is always the whole
    grid's, cut down to the ancestors of the states wanted. `limits` is (2, n) scratch for the
    least and the most that each state's descendants may choose. A state that has no feasible
    choice, or a doubt, hands on the range that it was given.
    """
    states, choices, rewards, totals = found
    start, stop, n = states[0] + 0, states[-1] + 1, limits.shape[1]
    for line in range(start // (n * stride) * stride, ((stop - 1) // (n * stride) + 1) * stride):
        origin = line // stride * stride * n + line % stride
        first, last = max(-((origin - start) // stride), 0), min(-((origin - stop) // stride), n)
        for others in range(0, len(d.offsets) if first < last else 0, n):
            step = 1
            while step < n:
                step *= 2
            while step >= 1:
                top = first // (2 * step) * (2 * step) + step if step < n else 0
                for i in range(top, min(n, last + step), 2 * step):
                    low = limits[0, i - step] if i >= step else 0
                    high = limits[1, i + step] if i + step < n else n - 1
                    state = origin + i * stride
                    c, earned, total = _best_in(d, s, w, state, others + low, others + high)
                    known = c != DOUBT and total > -math.inf
                    limits[0, i], limits[1, i] = (c - others, c - others) if known else (low, high)
                    t = at(state - start)
                    if first <= i < last and choices[t] != DOUBT and (c < 0 or total > totals[t]):
                        choices[t], rewards[t], totals[t] = c, earned, total
                step //= 2


def rows(d: Data, s: Scratch, states: Ints, choices: Ints, reports: Ints, out: Any) -> int:
    """Write feasible pairs' lotteries as rows over `w`, while there is room; return how many."""
    (indptr, columns, data), size = out, 0
    for t in range(len(states)):
        here, c = state_of(d.values, states[t] + 0), choices[t] + 0
        sound = _fill_chances(d, here, c, s.chances) if CHANCE_BY_STATE else True
        n_settled, report = _lottery(d, s, here, c, 0)
        n_decided, more = _lottery(d, s, here, c, 1)
        if size + n_settled * n_decided > len(data):
            return t
        origin = states[t] - states[t] % d.n_x + d.offsets[c]
        for m in range(n_decided):
            for n in range(n_settled):
                columns[at(size)] = origin + s.points[1, m] + s.points[0, n]
                data[at(size)] = s.weights[1, m] * s.weights[0, n]
                size += 1
        indptr[t + 1], reports[t] = size, report | more | (0 if sound else FAULTY)
    return len(states)
