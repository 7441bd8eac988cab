"""The kernels of a product problem, as a template.

In each state (z, x) they find the choice c that maximises the total

    sum over events e of  p(e | z, x, c) [ r(z, x, c, e) + w(z, f(z, x, c, e)) ],

where w is interpolated multilinearly, which makes the next value f a lottery over grid points.
That lottery is the product of two: the *settled* one, which is the same for all of a state's
choices, and the *decided* one. `bisect` is divide and conquer (Gordon and Qiu 2018).

`tasks.product.compiler` compiles a copy of each function here for each model, in which the names
declared below are that model's. Flags are constants there, so the cases that do not apply vanish.

`d` is a `Data`, `s` a `Scratch`, `here` a state's levels, `c` a choice and `e` a combination of
events. `w[i]` is the discounted expected value of moving to the grid point of state i, under the
shocks of i. If it is empty, only the rewards count.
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

#: state_of(values, state) is `here`. The others take (values, here, c, e). `reward` and
#: `probability` give NaN where Python must decide. `settled` and `decided` give a cell of the
#: grids: (lowest corner, ((share, stride), ...), report, weight).
state_of: Any = None
reward: Any = None
probability: Any = None
settled: Any = None
decided: Any = None
REWARD_BY_EVENT = SETTLED_BY_EVENT = DECIDED_BY_EVENT = False
PROB_BY_STATE = PROB_BY_CHOICE = MANY_EVENTS = False
#: Whether choices that share a lottery lead to consecutive grid points.
CONSECUTIVE = False


class Data(NamedTuple):
    #: Levels, grids and parameters, which only the model's own functions look inside.
    values: tuple[Any, ...]
    #: Each choice's part of the number of the next grid point.
    offsets: Ints
    #: For each possible combination of events, the product of the probabilities that never vary.
    fixed_probs: Floats
    #: The numbers of combinations of grid points, and of choices.
    n_x: int
    n_choices: int
    #: Choices come in blocks of this many, which share their probabilities and their lottery.
    block: int


class Scratch(NamedTuple):
    #: These two have an entry for each combination of events.
    probs: Floats
    terms: Floats
    #: These two have an entry for each choice in a tile.
    rewards: Floats
    totals: Floats
    #: Lotteries: row 0 is the settled one, and row 1 the decided one.
    points: Ints
    weights: Floats


def _fill_probs(d: Data, here: Any, c: int, probs: Floats) -> bool:
    """Fill in the events' probabilities, rescaled. Return whether they summed to nearly one."""
    total = 0.0
    for e in range(len(probs)):
        probs[e] = d.fixed_probs[e] * probability(d.values, here, c, e)
        total += probs[e]
    for e in range(len(probs)):
        probs[e] /= total
    return abs(total - 1.0) <= NEAR_ONE / 2


def _spread(cell: Any, weight: float, count: int, points: Ints, weights: Floats) -> int:
    """Add a cell's corners to a lottery of `count` entries, and return its new length."""
    corner, sides, _, factor = cell
    if factor == 0.0:  # the process ends
        return count
    weight *= factor
    between = False
    for share, _ in sides:
        between |= share != 0.0
    if not between and count and points[at(count - 1)] == corner:  # events often share a point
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
    for e in range(len(s.probs) if by_event else 1):
        weight = s.probs[e] if by_event else 1.0
        if weight == 0.0:
            continue
        if row:
            cell = decided(d.values, here, c, e)
            count, report = _spread(cell, weight, count, points, weights), report | cell[2]
        else:
            same = settled(d.values, here, c, e)
            count, report = _spread(same, weight, count, points, weights), report | same[2]
    return count, report


def _fill_rewards(d: Data, s: Scratch, here: Any, first: int, count: int) -> None:
    """Fill in the rewards. The longer of the two loops is innermost, to be vectorised."""
    rewards, probs, terms = s.rewards, s.probs, s.terms
    if not REWARD_BY_EVENT:
        for t in range(count):
            rewards[at(t)] = reward(d.values, here, first + t, 0)
    elif MANY_EVENTS:
        for t in range(count):
            for e in range(len(probs)):
                can_happen = not PROB_BY_STATE or probs[e] != 0.0
                terms[e] = reward(d.values, here, first + t, e) if can_happen else 0.0
            rewards[at(t)] = dot(terms, probs)
    else:
        for t in range(count):
            rewards[at(t)] = 0.0
        for e in range(len(probs)):
            for t in range(count if probs[e] != 0.0 else 0):
                rewards[at(t)] += probs[e] * reward(d.values, here, first + t, e)


def _fill_continuations(
    d: Data, s: Scratch, w: Floats, base: int, first: int, span: Any, lengths: Any
) -> None:
    """Set the totals in `span` to their continuation values. Its choices share their lotteries."""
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


def _argmax(s: Scratch, count: int) -> int:
    """Add the rewards to the totals, and return the index of the first largest, or of a NaN."""
    rewards, totals, top, place = s.rewards, s.totals, NO_KEY, 0
    if count < SHORTEST_VECTOR:
        for t in range(count):
            totals[at(t)] += rewards[at(t)]
            key = key_of(totals[at(t)])
            place, top = t if key > top else place, max(key, top)
        return place
    for t in range(count):
        totals[at(t)] += rewards[at(t)]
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
    choice, best_reward, best, n_settled = low, -math.inf, -math.inf, 0
    if PROB_BY_STATE and not PROB_BY_CHOICE and not _fill_probs(d, here, 0, s.probs):
        return DOUBT, best_reward, best
    first = low
    while first <= high:
        in_block = d.block - first % d.block if d.block > 1 else 1
        count, valid = min(high + 1 - first, TILE), True
        if PROB_BY_CHOICE:
            count, valid = min(count, in_block), _fill_probs(d, here, first, s.probs)
            if REWARD_BY_EVENT and not valid:
                return DOUBT, best_reward, best
        _fill_rewards(d, s, here, first, count)
        start = 0
        while start < count:
            stop, feasible = min(start + in_block, count), False
            for t in range(start, stop):
                feasible |= s.rewards[at(t)] != -math.inf
                s.totals[at(t)] = 0.0
            if feasible and len(w):  # a motion need not make sense for an infeasible choice
                report = 0
                if not n_settled:
                    n_settled, report = _lottery(d, s, here, 0, 0)
                n_decided, more = _lottery(d, s, here, first + start, 1)
                if (report | more) & FAULTY or not valid:
                    return DOUBT, best_reward, best
                _fill_continuations(d, s, w, base, first, (start, stop), (n_settled, n_decided))
            start, in_block = stop, d.block
        place = _argmax(s, count)
        if not s.totals[at(place)] < math.inf:
            return DOUBT, best_reward, best
        if s.totals[at(place)] > best:
            choice, best_reward, best = first + place, s.rewards[at(place)], s.totals[at(place)]
        first += count
    return choice, best_reward, best


def best(d: Data, s: Scratch, w: Floats, low: Ints, high: Ints, cuts: Any) -> None:
    """Fill in each state of `cuts` with its best choice in low..high. `excess` gets the total."""
    states, choices, rewards, totals = cuts
    for t in range(len(states)):
        choices[t], rewards[t], totals[t] = _best_in(
            d, s, w, int(states[t]) + 0, low[t] + 0, high[t] + 0
        )


def bisect(d: Data, s: Scratch, w: Floats, layout: Any, limits: Ints, cuts: Any) -> None:
    """Do what `best` does, for consecutive states, by divide and conquer along the monotone state.

    `layout` is that state's stride, and the range of the choices to try.

    There is a tree for each setting of the other states and choices. It is always the whole grid's
    tree, cut down to the ancestors of the states wanted. `limits` is (2, n) scratch for the least
    and the most that each state's descendants may choose. A state that has no feasible choice, or
    whose result is DOUBT, passes on the range that it was given.
    """
    (states, choices, rewards, totals), (stride, first_choice, stop_choice) = cuts, layout
    start, stop, n = states[0] + 0, states[-1] + 1, limits.shape[1]
    for line in range(start // (n * stride) * stride, ((stop - 1) // (n * stride) + 1) * stride):
        origin = line // stride * stride * n + line % stride
        first, last = max(-((origin - start) // stride), 0), min(-((origin - stop) // stride), n)
        for others in range(first_choice, stop_choice if first < last else 0, n):
            step = 1
            while step < n:
                step *= 2
            while step >= 1:
                top = first // (2 * step) * (2 * step) + step if step < n else 0
                for i in range(top, min(n, last + step), 2 * step):
                    low = limits[0, i - step] if i >= step else 0
                    high = limits[1, i + step] if i + step < n else n - 1
                    state = origin + i * stride
                    c, payoff, total = _best_in(d, s, w, state, others + low, others + high)
                    known = c != DOUBT and total > -math.inf
                    limits[0, i], limits[1, i] = (c - others, c - others) if known else (low, high)
                    t = at(state - start)
                    if first <= i < last and choices[t] != DOUBT and (c < 0 or total > totals[t]):
                        choices[t], rewards[t], totals[t] = c, payoff, total
                step //= 2


def rows(d: Data, s: Scratch, states: Ints, choices: Ints, reports: Ints, out: Any) -> int:
    """Write feasible pairs' lotteries as rows over `w`, while there is room; return how many."""
    (indptr, columns, data), size = out, 0
    for t in range(len(states)):
        here, c = state_of(d.values, states[t] + 0), choices[t] + 0
        valid = _fill_probs(d, here, c, s.probs) if PROB_BY_STATE else True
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
        indptr[t + 1], reports[t] = size, report | more | (0 if valid else FAULTY)
    return len(states)
