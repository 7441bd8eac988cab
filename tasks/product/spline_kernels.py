"""The search against a spline, as a template. It is compiled beside `tasks.product.kernels`.

It maximises the same total as those kernels do, over every choice, but the continuation value is a
spline with coefficients `w`. Between grid points, the spline is interpolated from its values there.

A `spot` gives, for each state, the grid point at or below it and the share that goes to the next.
`tables` holds, for each state, which B-splines are nonzero at each grid point, and their values.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.argmax import DOUBT, TILE
from tasks.product.kernels import (
    FAULTY,
    PROB_BY_CHOICE,
    PROB_BY_STATE,
    Data,
    Scratch,
    _fill_probs,
    _fill_rewards,
    state_of,
)

#: spot_of(values, state) is where a state lies. landing(values, here, c, e) is (the spot that a
#: choice leads to, report). spline(tables, coefficients, spot) averages over the spot's corners.
spot_of: Any = None
landing: Any = None
spline: Any = None
MOVES_BY_EVENT = False


def _expect(d: Data, s: Scratch, tables: Any, w: Floats, here: Any, c: int) -> tuple[float, int]:
    """Return a choice's continuation value, averaged over events, and what its motions report."""
    total, report = 0.0, 0
    for e in range(len(s.probs) if MOVES_BY_EVENT else 1):
        weight = s.probs[e] if MOVES_BY_EVENT else 1.0
        if weight != 0.0:
            spot, flag = landing(d.values, here, c, e)
            total, report = total + weight * spline(tables, w, spot), report | flag
    return total, report


def _greedy(d: Data, s: Scratch, tables: Any, w: Floats, here: Any) -> tuple[int, float, float]:
    """Return the first best choice, its reward and its total; or DOUBT."""
    choice, best_reward, best, first = DOUBT, -math.inf, -math.inf, 0
    while first < len(d.offsets):
        count = 1 if PROB_BY_CHOICE else min(len(d.offsets) - first, TILE)
        if (PROB_BY_CHOICE or (PROB_BY_STATE and not first)) and not _fill_probs(
            d, here, first, s.probs
        ):
            return DOUBT, best_reward, best
        _fill_rewards(d, s, here, first, count)
        for t in range(count):
            if s.rewards[at(t)] != -math.inf:
                total, report = _expect(d, s, tables, w, here, first + t)
                total += s.rewards[at(t)]
                if report & FAULTY or not total < math.inf:
                    return DOUBT, best_reward, best
                if total > best:
                    choice, best_reward, best = first + t, s.rewards[at(t)], total
        first += count
    return choice, best_reward, best


def maximize(d: Data, s: Scratch, tables: Any, functions: Any, states: Ints, out: Any) -> None:
    """Fill in `out`, which holds the fields of a `Residuals` after its states.

    `functions` holds the coefficients of a `TrialBounds`, and those of its continuation values.
    """
    (v, w), (choices, upper, lower, floor, above, below, clipped) = functions, out
    for t in range(len(states)):
        here, j = state_of(d.values, states[t]), at(states[t] // d.n_x)
        spot = spot_of(d.values, states[t])
        upper[t], lower[t] = spline(tables, v[0, j], spot), spline(tables, v[1, j], spot)
        floor[t] = spline(tables, v[2, j], spot)
        c, payoff, total = _greedy(d, s, tables, w[0, j], here)
        choices[t] = c
        if c != DOUBT:
            if PROB_BY_CHOICE:
                _fill_probs(d, here, c, s.probs)
            w_lower, report = _expect(d, s, tables, w[1, j], here, c)
            above[t], below[t] = total - upper[t], lower[t] - payoff - w_lower
            clipped[t] = report != 0
