"""The search against two linear splines at once, as a template like `tasks.product.kernels`.

The rewards and the motions cost far more than a second interpolation does, so both share them.
A next value is placed straight among the knots, which gives what its lottery over the grid would.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.argmax import DOUBT, TILE
from tasks.product.kernels import (
    PROB_BY_CHOICE,
    PROB_BY_STATE,
    Data,
    Scratch,
    _fill_probs,
    _fill_rewards,
    state_of,
)
from tasks.product.spec import OVERSHOOT

#: reached(values, here, c, e) is the next level of each state, or NaN where Python must decide.
#: interpolated(rulers, w, levels, memo) is both splines there, and how far that is off the grids.
reached: Any = None
interpolated: Any = None
MOVES_BY_EVENT = False
#: So many combinations of a choice and the events have a memo each. Any more share them.
MEMOS = 1024


def _expect_both(
    d: Data, s: Scratch, splines: Any, here: Any, c: int
) -> tuple[float, float, float]:
    rulers, w, memos = splines
    if not MOVES_BY_EVENT:
        return interpolated(rulers, w, reached(d.values, here, c, 0), memos[at(c % MEMOS)])
    first = second = beyond = 0.0
    for e in range(len(s.probs)):
        prob = s.probs[e]
        if prob != 0.0:
            memo = memos[at((c * len(s.probs) + e) % MEMOS)]
            a, b, distance = interpolated(rulers, w, reached(d.values, here, c, e), memo)
            first, second, beyond = first + prob * a, second + prob * b, beyond + distance
    return first, second, beyond


def _best_of_both(d: Data, s: Scratch, splines: Any, here: Any) -> tuple[Any, ...]:
    """Return each spline's first best choice and its total, and whether the second's is clipped."""
    c0, c1, best0, best1, clipped, first = DOUBT, DOUBT, -math.inf, -math.inf, 0.0, 0
    while first < len(d.offsets):
        count = 1 if PROB_BY_CHOICE else min(len(d.offsets) - first, TILE)
        if (PROB_BY_CHOICE or (PROB_BY_STATE and not first)) and not _fill_probs(
            d, here, first, s.probs
        ):
            return DOUBT, DOUBT, best0, best1, False
        _fill_rewards(d, s, here, first, count)
        for t in range(count):
            reward = s.rewards[at(t)]
            if reward != -math.inf:
                a, b, beyond = _expect_both(d, s, splines, here, first + t)
                if not reward + beyond < math.inf:
                    return DOUBT, DOUBT, best0, best1, False
                if reward + a > best0:
                    c0, best0 = first + t, reward + a
                if reward + b > best1:
                    c1, best1, clipped = first + t, reward + b, beyond
        first += count
    return c0, c1, best0, best1, clipped > OVERSHOOT


def totals(
    d: Data, s: Scratch, memos: Floats, rulers: Any, w: Floats, states: Ints, out: Any
) -> None:
    """Fill in the fields of a `Totals`. Under each shock, `w` interleaves two continuations."""
    (choices, best, clipped), shock = out, -1
    for t in range(len(states)):
        here, j = state_of(d.values, states[t]), states[t] // d.n_x
        for n in range(MEMOS if j != shock else 0):
            memos[n, 4] = math.nan
        found, shock = _best_of_both(d, s, (rulers, w[at(j)], memos), here), j
        choices[0, t], choices[1, t], best[0, t], best[1, t], clipped[t] = found
