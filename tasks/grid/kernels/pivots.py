"""Gauss-Seidel policy iteration on a grid: an ordered sweep that improves actions as it goes.

Each state in turn sets v(s) = max over a of r(s, a) + beta E[v(s') | s, a], using the values
already updated (Puterman 1994, Markov Decision Processes, section 6.3.3). The maximum is local,
found by climbing from the current action. A change of action is a pivot of the linear program.

Plain policy iteration carries the effect of a better action back one period per round. Choosing
each state's action right after its successor's value has changed carries it back for as long as
one shock lasts, so a few sweeps do the work of some twenty rounds.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.chains.kernels import largest_ratio
from tasks.compile.jit import inline, kernel
from tasks.grid.kernels.sweeps import Order, other_shocks
from tasks.grid.kernels.utility import reward

# States either side of a steady state that its pivots can affect in one sweep.
_FRINGE = 8


@inline
def _reward_on_grid(terms: Any, x: float, z: float, k: Floats, a: int) -> float:
    """Return the reward of action a, or -inf if it is off the grid."""
    # Evaluating first lets the compiler share what depends on the state alone between calls.
    clamped = reward(terms, x, z, k[at(min(max(a, 0), len(k) - 1))])
    return clamped if 0 <= a < len(k) else -math.inf


@inline
def _q_value(
    payoff: float, a: int, i: int, weight: float, others: Floats, stay: float, value: Floats
) -> float:
    """Return the value of action a in state i, given its reward `payoff`."""
    if a == i:  # stay for as long as the shock lasts
        return (payoff + weight * others[at(i)]) / (1.0 - stay)
    inside = at(min(max(a, 0), len(value) - 1))
    return payoff + (weight * others[inside] + stay * value[inside])


@kernel
def rewards_around(
    terms: Any,
    x: Floats,
    z: float,
    k: Floats,
    start: int,
    stop: int,
    policy: Ints,
    rewards: Floats,
    below: Floats,
    above: Floats,
) -> None:
    """Fill in the rewards of each state's action and of its two neighbours."""
    for i in range(start, stop):
        x_i, g = x[at(i)], policy[at(i)]
        rewards[at(i)] = reward(terms, x_i, z, k[at(g)])
        below[at(i)] = _reward_on_grid(terms, x_i, z, k, g - 1)
        above[at(i)] = _reward_on_grid(terms, x_i, z, k, g + 1)


@inline
def _pivot_shock(
    terms: Any,
    x: Floats,
    z: float,
    k: Floats,
    policy: Ints,
    rewards: Floats,
    below: Floats,
    above: Floats,
    scale: Floats,
    slack: float,
    weight: float,
    others: Floats,
    stay: float,
    value: Floats,
    change: Floats,
) -> None:
    """Sweep one shock, moving each action to a neighbour while that gains slack * |scale|.

    Action a is worth its reward plus `weight * others[a] + stay * value[a]`. `rewards`, `below`
    and `above` hold the rewards of the policy's action and of its two neighbours; NaN in `below`
    means that neither neighbour's is known yet.

    Around a steady state a pivot can reverse the order in which states should be visited, so
    that stretch is swept again, for as long as it pivots and a budget lasts.
    """
    last = len(k) - 1
    start, stop, budget, again = 0, len(k), len(k) // 2 + 2000, False
    while start < stop and budget > 0:
        rising = start  # the states rising..top-1 move up, and wait for their successors
        first_steady, last_steady = len(k) + _FRINGE, -1 - _FRINGE
        for top in range(start, stop):
            if policy[at(top)] > top and top < stop - 1:
                continue
            for signed in range(top, rising - 1, -1):
                i = at(signed)
                g = policy[i]
                low, current, high = below[i], rewards[i], above[i]
                left, right = at(max(g - 1, 0)), at(min(g + 1, last))
                best = current + (weight * others[at(g)] + stay * value[at(g)])
                down = low + (weight * others[left] + stay * value[left])
                up = high + (weight * others[right] + stay * value[right])
                min_gain = slack * abs(scale[i])
                steady = abs(g - signed) <= 1
                if steady or not ((down <= best + min_gain) & (up <= best + min_gain)):
                    x_i, old = x[i], g
                    if low != low:
                        low = _reward_on_grid(terms, x_i, z, k, g - 1)
                        high = _reward_on_grid(terms, x_i, z, k, g + 1)
                    best = _q_value(current, g, signed, weight, others, stay, value)
                    down = _q_value(low, g - 1, signed, weight, others, stay, value)
                    up = _q_value(high, g + 1, signed, weight, others, stay, value)
                    step = 1 if up > down else -1
                    r_next, r_last = (high, low) if up > down else (low, high)
                    total = up if up > down else down
                    while total > best + min_gain:
                        g, best, r_last, current = g + step, total, current, r_next
                        r_next = _reward_on_grid(terms, x_i, z, k, g + step)
                        total = _q_value(r_next, g + step, signed, weight, others, stay, value)
                    policy[i], rewards[i] = g, current
                    below[i], above[i] = (r_last, r_next) if step == 1 else (r_next, r_last)
                    if g != old and (steady or abs(g - signed) <= 1):
                        first_steady = min(first_steady, signed)
                        last_steady = max(last_steady, signed)
                change[i] = (change[i] if again else 0.0) + (best - value[i])
                value[i] = best
            rising = top + 1
        start, stop = max(first_steady - _FRINGE, 0), min(last_steady + 1 + _FRINGE, len(k))
        budget, again = budget - (stop - start), True


@kernel
def sweep_with_pivots(
    terms: Any, x: Floats, z: Floats, k: Floats, order: Order, iterate: Any, slack: float
) -> float:
    """Sweep every shock, and return the largest relative change. `x` may be one row for all."""
    policy, rewards, below, above, scale, value = iterate
    largest, change = 0.0, order.scratch[1]
    for j in order.shocks:
        weight, others = other_shocks(order, j, value)
        _pivot_shock(
            terms,
            x[min(j, len(x) - 1)],
            z[j],
            k,
            policy[j],
            rewards[j],
            below[j],
            above[j],
            scale[j],
            slack,
            weight,
            others,
            order.stay[j],
            value[j],
            change,
        )
        ratio = largest_ratio(change, scale[j])
        largest = largest if ratio <= largest or largest != largest else ratio
    return largest
