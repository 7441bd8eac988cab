"""The search against a spline, as a template. It is compiled beside `tasks.product.kernels`.

A `spot` gives, for each state, the grid point at or below it and the share that goes to the next.
`tables` holds, for each state, which B-splines count at each grid point and their values there.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.argmax import DOUBT, TILE
from tasks.product.kernels import (
    CHANCE_BY_CHOICE,
    CHANCE_BY_STATE,
    FAULTY,
    Data,
    Scratch,
    _fill_chances,
    _pay,
    state_of,
)

#: spot_of(values, state) is where a state lies. landing(values, here, c, e) is (the spot that a
#: choice leads to, report). spline(tables, coefficients, spot) averages over the spot's corners.
spot_of: Any = None
landing: Any = None
spline: Any = None
MOVES_BY_EVENT = False


def _ahead(d: Data, s: Scratch, tables: Any, w: Floats, here: Any, c: int) -> tuple[float, int]:
    total, report = 0.0, 0
    for e in range(len(s.chances) if MOVES_BY_EVENT else 1):
        weight = s.chances[e] if MOVES_BY_EVENT else 1.0
        if weight != 0.0:
            spot, flag = landing(d.values, here, c, e)
            total, report = total + weight * spline(tables, w, spot), report | flag
    return total, report


def _greedy(d: Data, s: Scratch, tables: Any, w: Floats, here: Any) -> tuple[int, float, float]:
    """Return the first best choice, its reward and its total; or DOUBT."""
    choice, earned, best, first = DOUBT, -math.inf, -math.inf, 0
    while first < len(d.offsets):
        count = 1 if CHANCE_BY_CHOICE else min(len(d.offsets) - first, TILE)
        if (CHANCE_BY_CHOICE or (CHANCE_BY_STATE and not first)) and not _fill_chances(
            d, here, first, s.chances
        ):
            return DOUBT, earned, best
        _pay(d, s, here, first, count)
        for t in range(count):
            if s.paid[at(t)] != -math.inf:
                total, report = _ahead(d, s, tables, w, here, first + t)
                total += s.paid[at(t)]
                if report & FAULTY or not total < math.inf:
                    return DOUBT, earned, best
                if total > best:
                    choice, earned, best = first + t, s.paid[at(t)], total
        first += count
    return choice, earned, best


def look(d: Data, s: Scratch, tables: Any, functions: Any, states: Ints, seen: Any) -> None:
    """Fill in a `Seen`, but for its states. `functions` are a `Splines`' own and ahead."""
    (own, ahead), (choices, upper, lower, floor, rise, fall, clipped) = functions, seen
    for t in range(len(states)):
        here, j = state_of(d.values, states[t]), at(states[t] // d.n_x)
        spot = spot_of(d.values, states[t])
        upper[t], lower[t] = spline(tables, own[0, j], spot), spline(tables, own[1, j], spot)
        floor[t] = spline(tables, own[2, j], spot)
        c, earned, total = _greedy(d, s, tables, ahead[0, j], here)
        choices[t] = c
        if c != DOUBT:
            if CHANCE_BY_CHOICE:
                _fill_chances(d, here, c, s.chances)
            kept, report = _ahead(d, s, tables, ahead[1, j], here, c)
            rise[t], fall[t], clipped[t] = total - upper[t], lower[t] - earned - kept, report != 0
