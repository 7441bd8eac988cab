"""Picking violated constraints out of a search's results, and applying them to a policy."""

import math

from numpy import uint64 as at

from tasks.arrays import TINY, Floats, Ints
from tasks.compile.jit import kernel


@kernel
def keep_violated(
    value: Floats, slack: float, states: Ints, actions: Ints, rewards: Floats, totals: Floats
) -> int:
    """Move to the front, and count, the entries with total - value > slack * |value|.

    `totals` becomes that difference. Totals that are not finite are kept, to be reported.
    """
    found = 0
    for t in range(len(states)):
        here = value[at(states[t])]
        excess = totals[t] - here
        if slack == -math.inf or not (-math.inf < excess <= slack * abs(here)):
            states[found], actions[found] = states[t], actions[t]
            rewards[found], totals[found] = rewards[t], excess
            found += 1
    return found


@kernel
def largest_excess(states: Ints, excess: Floats, scale: Floats) -> float:
    largest = 0.0
    for t in range(len(states)):
        largest = max(largest, excess[t] / (abs(scale[at(states[t])]) + TINY))
    return largest


@kernel
def pivot(states: Ints, actions: Ints, rewards: Floats, policy: Ints, earned: Floats) -> None:
    for t in range(len(states)):
        policy[at(states[t])], earned[at(states[t])] = actions[t], rewards[t]
