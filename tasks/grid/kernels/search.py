"""Searches for the greedy action: the best next grid point, under any number of shocks.

In state j * n_k + i they maximise the total `reward(terms, x[j, i], z[j], k[a]) + w[j, a]` over a,
where `w` is the discounted expected continuation value. `x` may be one row for all shocks. `scan`
tries every action, `bisect` relies on a monotone policy (Gordon and Qiu 2018), and `climb` finds
only a local maximum.

Ties go to the lowest action. A state that meets NaN or +inf gets the action DOUBT, for the caller
to settle. Indices are cast to unsigned because numba otherwise tests each one for wrap-around.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import Flags, Floats, Ints
from tasks.compile.argmax import DOUBT, NO_KEY, SHORTEST_VECTOR, TILE, key_of
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.chords import narrowed
from tasks.grid.kernels.utility import reward


@inline
def _q_value(terms: Any, x: float, z: float, k: Floats, w: Floats, a: int) -> float:
    """Return the reward plus the continuation value of action a, with NaN turned into +inf."""
    total = reward(terms, x, z, k[at(a)]) + w[at(a)]
    return total if total == total else math.inf


@inline
def _best_in(
    terms: Any, x: float, z: float, k: Floats, w: Floats, low: int, high: int, keys: Ints
) -> int:
    """Return the best action in low..high. `keys` is scratch of length TILE."""
    action = low
    if low == high:
        return action
    if high - low < SHORTEST_VECTOR:
        best = -math.inf
        for a in range(low, high + 1):
            total = _q_value(terms, x, z, k, w, a)
            action = a if total > best else action
            best = total if total > best else best
        return action if best < math.inf else DOUBT
    best_key = NO_KEY
    for first in range(low, high + 1, TILE):
        length = min(TILE, high + 1 - first)
        top = NO_KEY
        for t in range(length):
            key = key_of(reward(terms, x, z, k[at(first + t)]) + w[at(first + t)])
            keys[at(t)] = key
            top = max(top, key)
        if top > best_key:
            best_key, offset = top, length
            for t in range(length):
                offset = min(offset, t if keys[at(t)] == top else length)
            action = first + offset
    return action if best_key < key_of(math.inf) else DOUBT


@kernel
def scan(
    terms: Any,
    x: Floats,
    z: Floats,
    k: Floats,
    w: Floats,
    budgeted: bool,
    states: Ints,
    keys: Ints,
    action: Ints,
) -> None:
    """Try every action in each state; or, if `budgeted`, those that x can pay for."""
    for t in range(len(states)):
        j, i = divmod(at(states[t]), at(len(k)))
        x_i, last, low = x[min(j, at(len(x) - 1)), i], len(k) - 1, 0
        while budgeted and low < last:
            middle = (low + last + 1) // 2
            low, last = (middle, last) if k[middle] <= x_i else (low, middle - 1)
        action[t] = _best_in(terms, x_i, z[j], k, w[j], 0, last, keys)


@kernel
def tabulate(
    terms: Any, x: Floats, z: Floats, k: Floats, states: Ints, table: Floats, doubted: Flags
) -> None:
    """Fill in these states' rows of rewards, and flag each that holds NaN or +inf."""
    for t in range(len(states)):
        j, i = divmod(at(states[t]), at(len(k)))
        x_i, shock, row, doubts = x[min(j, at(len(x) - 1)), i], z[j], table[at(states[t])], 0
        for a in range(len(k)):
            row[a] = reward(terms, x_i, shock, k[a])
            doubts += not row[a] < math.inf
        doubted[t] = doubts > 0


@kernel
def best_between(
    terms: Any, x: Floats, z: float, k: Floats, w: Floats, ranges: Any, keys: Ints, best: Any
) -> None:
    """Under one shock, give each x the best action in its range, with the reward and the total."""
    (lows, highs), (actions, rewards, totals) = ranges, best
    for t in range(len(x)):
        low, high = narrowed(terms, x[t], k, w, lows[t] + 0, highs[t] + 0)
        actions[t] = _best_in(terms, x[t], z, k, w, low, high, keys)
        a = at(max(actions[t], 0))
        rewards[t] = reward(terms, x[t], z, k[a])
        totals[t] = rewards[t] + w[a] if actions[t] != DOUBT else math.nan


@inline
def _bisect(
    terms: Any,
    x: Floats,
    z: float,
    k: Floats,
    w: Floats,
    start: int,
    stop: int,
    keys: Ints,
    action: Ints,
) -> bool:
    """Divide and conquer (Gordon and Qiu 2018), exact when the best action rises with the state.

    `action` spans the whole grid. The tree is always the whole grid's, cut down to the
    ancestors of start..stop, so the result does not depend on how states are split into blocks.
    Return False, unfinished, at the first doubt.
    """
    n = len(k)
    step = 1
    while step < n:
        step *= 2
    while step >= 1:
        # State 0 is the root: it alone is visited while the step is wider than the grid.
        first = start // (2 * step) * (2 * step) + step if step < n else 0
        for i in range(first, min(n, stop + step), 2 * step):
            low = action[at(i - step)] if i >= step else 0
            high = action[at(i + step)] if i + step < n else n - 1
            low, high = narrowed(terms, x[at(i)], k, w, low + 0, high + 0)
            action[at(i)] = _best_in(terms, x[at(i)], z, k, w, low, high, keys)
            if action[at(i)] == DOUBT:
                return False
        step //= 2
    return True


@kernel
def bisect(
    terms: Any, x: Floats, z: Floats, k: Floats, w: Floats, block: Any, keys: Ints, action: Ints
) -> bool:
    """Run `_bisect` for each shock in a block of states. `action` has a row for each of those."""
    (start, stop), n = block, len(k)
    for row in range(len(action)):
        j = start // n + row
        low, high, x_row = max(start - j * n, 0), min(stop - j * n, n), x[min(j, len(x) - 1)]
        if not _bisect(terms, x_row, z[j], k, w[j], low, high, keys, action[row]):
            return False
    return True


@kernel
def climb(
    terms: Any,
    x: Floats,
    z: float,
    k: Floats,
    w: Floats,
    start: int,
    stop: int,
    policy: Ints,
    policy_reward: Floats,
    scale: Floats,
    slack: float,
    states: Ints,
    actions: Ints,
    rewards: Floats,
    gains: Floats,
) -> int:
    """Under one shock, walk uphill from each action and stop at the first decrease. Not exact.

    Each state that gains more than `slack * |scale|` is written to the last four arrays. Return
    the number of those states.
    """
    last = len(k) - 1
    count = 0
    for i in range(start, stop):
        x_i, action = x[at(i)], policy[at(i)]
        old = policy_reward[at(i)] + w[at(action)]
        below = reward(terms, x_i, z, k[at(max(action - 1, 0))])
        above = reward(terms, x_i, z, k[at(min(action + 1, last))])
        down, up = below + w[at(max(action - 1, 0))], above + w[at(min(action + 1, last))]
        # Where the policy jumps, the neighbour across the jump may be at another local maximum.
        before, after = policy[at(max(i - 1, 0))], policy[at(min(i + 1, last))]
        jump = abs(after - before) > 8
        if (down <= old) & (up <= old) & (not jump):
            continue
        best, best_reward, step = old, policy_reward[at(i)], 1 if up > down else -1
        a, payoff = action + step, above if up > down else below
        while 0 <= a <= last and payoff + w[at(a)] > best:
            action, best, best_reward = a, payoff + w[at(a)], payoff
            a += step
            payoff = reward(terms, x_i, z, k[at(min(max(a, 0), last))])
        if jump:
            for a in (before, after):
                payoff = reward(terms, x_i, z, k[at(a)])
                if payoff + w[at(a)] > best:
                    action, best, best_reward = a, payoff + w[at(a)], payoff
        states[at(count)], actions[at(count)] = i, action
        rewards[at(count)], gains[at(count)] = best_reward, best - old
        count += best - old > slack * abs(scale[at(i)])
    return count


@kernel
def rewards_at(
    terms: Any, x: Floats, z: Floats, k: Floats, states: Ints, actions: Ints, out: Floats
) -> None:
    """Fill in the reward of each state-action pair."""
    j, first, n = 0, 0, len(k)
    for t in range(len(states)):
        if not first <= states[t] < first + n:
            j = states[t] // n
            first = j * n
        x_i = x[at(min(j, len(x) - 1)), at(states[t] - first)]
        out[t] = reward(terms, x_i, z[at(j)], k[at(actions[t])])
