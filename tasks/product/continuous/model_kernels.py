"""The callbacks through which the search reads a model, as a template beside `product.kernels`.

They are all that is compiled for a model. Their context is (d, s, w, exchange), where the first
three are as in that template, and `d.block` is the length of a row. `w` may instead be a spline's
tables and its coefficients.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import Floats, Ints
from tasks.compile.callbacks import address_of, store
from tasks.product.kernels import (
    FAULTY,
    PROB_BY_STATE,
    REWARD_BY_EVENT,
    _fill_continuations,
    _fill_probs,
    _lottery,
)
from tasks.product.spec import NEAR_ONE
from tasks.product.spline_kernels import _expect

#: The places in `Exchange.integers` of the state, of a number that is the same for states which
#: share their continuation values, and of what the last option's motions report.
STATE, KEY, REPORT = range(3)

#: remember(values, exchange, state) writes the key and the state's levels there.
#: recall(exchange) is `here`, and in_row(values, exchange, c) adds option c's discrete choices.
#: levels_of(array) and option_levels(values, c) are tuples with a level for each continuous choice.
#: The next two are `reward` and `probability`, but for a `here` that is `in_row` and then such a
#: tuple. `continuation` is `on_the_grid` or `of_a_spline`.
remember: Any = None
recall: Any = None
in_row: Any = None
levels_of: Any = None
option_levels: Any = None
reward_at: Any = None
probability_at: Any = None
continuation: Any = None


class Exchange(NamedTuple):
    """What the search and its callbacks pass between them."""

    #: The levels of the continuous choices.
    levels: Floats
    #: The state's levels. The integers come after the three places that are named above.
    integers: Ints
    floats: Floats
    #: Levels at which to look for a feasible choice, before the options.
    probes: Floats


def enter(context: Any, state: int) -> float:
    """Make this the state that the other callbacks are about."""
    context[3].integers[STATE] = state
    remember(context[0].values, context[3], state)
    return 0.0


def expected_reward(context: Any, c: int) -> float:
    """Return the reward at the exchange's levels and option c's other choices, or NaN."""
    d, exchange = context[0], context[3]
    return _mean_reward(d, in_row(d.values, exchange, c) + levels_of(exchange.levels), c)


def _mean_reward(d: Any, here: Any, c: int) -> float:
    if not REWARD_BY_EVENT:
        total = reward_at(d.values, here, c, 0)
        return total if total < math.inf else math.nan
    total = mass = 0.0
    for e in range(len(d.fixed_probs)):
        p = d.fixed_probs[e] * (probability_at(d.values, here, c, e) if PROB_BY_STATE else 1.0)
        total, mass = total + (p * reward_at(d.values, here, c, e) if p else 0.0), mass + p
    return total / mass if abs(mass - 1.0) <= NEAR_ONE / 2 and total < math.inf else math.nan


def first_feasible(context: Any, first: int) -> float:
    """Return the first reward that is not -inf in the row whose options begin at `first`.

    Its levels are left in the exchange. Where the other choices alone make a row infeasible, the
    compiler can often see so, and skip these loops.
    """
    d, exchange = context[0], context[3]
    here, probes = in_row(d.values, exchange, first), exchange.probes
    for n in range(len(probes)):
        total = _mean_reward(d, here + levels_of(probes[n]), first)
        if total != -math.inf:
            return _leaving(levels_of(probes[n]), exchange.levels, total)
    for c in range(first, first + d.block):
        total = _mean_reward(d, here + option_levels(d.values, c), first)
        if total != -math.inf:
            return _leaving(option_levels(d.values, c), exchange.levels, total)
    return -math.inf


def _leaving(levels: Any, out: Floats, total: float) -> float:
    for n in range(len(levels)):
        out[n] = levels[n]
    return total


def on_the_grid(context: Any, c: int) -> float:
    """Return the continuation value of option c, or NaN if a motion is faulty."""
    d, s, w, exchange = context
    if not len(w):
        return 0.0
    here, state = recall(exchange), exchange.integers[STATE]
    valid = _fill_probs(d, here, c, s.probs) if PROB_BY_STATE else True
    n_settled, report = _lottery(d, s, here, c, 0)
    n_decided, more = _lottery(d, s, here, c, 1)
    _fill_continuations(d, s, w, state - state % d.n_x, c, (0, 1), (n_settled, n_decided))
    exchange.integers[REPORT] = report | more
    return s.totals[0] if valid and not (report | more) & FAULTY else math.nan


def of_a_spline(context: Any, c: int) -> float:
    """Do the same for a spline."""
    d, s, (tables, coefficients), exchange = context
    here, shock = recall(exchange), at(exchange.integers[STATE] // d.n_x)
    valid = _fill_probs(d, here, c, s.probs) if PROB_BY_STATE else True
    total, report = _expect(d, s, tables, coefficients[shock], here, c)
    exchange.integers[REPORT] = report
    return total if valid and not report & FAULTY else math.nan


def link(context: Any, address: int, room: int) -> tuple[int, ...]:
    """Store the context if there is room. Return its size, and the callbacks' addresses."""
    return (
        store(context, address, room),
        address_of(enter, context),
        address_of(expected_reward, context),
        address_of(continuation, context),
        address_of(first_feasible, context),
    )
