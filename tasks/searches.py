"""Monotone search and hill climbing, for any form that finds the best action within a range.

Both work on whole arrays of states. The compiled grid and product kernels have their own, since a
call from Python for each level would cost more than the search.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tasks.arrays import Actions, Ints
from tasks.cuts import Cuts
from tasks.threads import Span

# A climb that has not ended after this many moves is left to the next round.
_MOST_MOVES = 12


def divide_and_conquer(
    best_between: Callable[[Ints, Actions, Actions], Actions],
    actions: Actions,
    step: int,
    block: Span,
) -> None:
    """Fill in the best actions of a block of points, if they rise (Gordon and Qiu 2018).

    `actions` is known at every multiple of `step`, a power of two, and at its last point.
    `best_between(points, low, high)` returns the best action in each point's range. The tree is
    always the whole grid's, so the result does not depend on the block.
    """
    (start, stop), last = block, len(actions) - 1
    while step := step // 2:
        points = np.arange(start - start % (2 * step) + step, min(last, stop + step), 2 * step)
        if len(points):
            low, high = actions[points - step], actions[np.minimum(points + step, last)]
            actions[points] = best_between(points, low, high)


def climb(
    best_between: Callable[[Ints, Ints, Ints], Cuts],
    actions: Ints,
    shape: Sequence[int],
    staying: Ints,
) -> Cuts:
    """Move each state's action uphill. Return every state's, with its gain as the excess.

    Actions are flat indices into `shape`. The first move also tries the actions of the states
    either side, and those that are `staying` put.
    """
    moving, last = np.arange(len(actions), dtype=np.int32), math.prod(shape) - 1
    best = best_between(moving, actions, actions)
    first_totals, jumps = best.excess.copy(), [np.roll(actions, 1), np.roll(actions, -1), staying]
    steps = [0, *(sign * math.prod(shape[n:]) for n in range(1, len(shape)) for sign in (-1, 1))]
    for move in range(_MOST_MOVES):
        centre, reach = best.actions[moving], 1 + 2 * move
        ranges = [(centre + step - reach, centre + step + reach) for step in steps]
        for low, high in ranges + [(jump, jump) for jump in jumps] * (not move):
            tried = best_between(moving, np.clip(low, 0, last), np.clip(high, 0, last))
            best.overwrite(tried.take(tried.excess > best.excess[moving]))
        if not len(moving := moving[best.actions[moving] != centre]):
            break
    return best._replace(excess=best.excess - first_totals)
