"""The kernels of a problem with continuous choices, as a template beside `tasks.product.kernels`.

Fix a state and a combination of the other choices, which is called a *row*. At most one continuous
choice affects what happens next, by a lottery over its two neighbouring options. So the total is

    R(x) + W(x),

where R is the reward, at the best levels of any other continuous choices, and W is linear between
the options. R is concave. W, the *line*, need not be, so the search is a branch and bound. It
maximises R plus the concave hull of W, which is an upper bound. Where the hull touches W, that is
the maximum. Where it bridges a dip, the bridge is split at its deepest point, and each side is
searched with a hull of its own. States that share a line and its hull are searched one after
another, each from the levels of the last two.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import Flags, Floats, Ints
from tasks.compile.argmax import DOUBT
from tasks.product.continuous.envelopes import TOLERANCE, bridge, concave_hull
from tasks.product.continuous.line_search import MOVES, N_CONTINUOUS, levels_of, segment_of
from tasks.product.kernels import (
    FAULTY,
    PROB_BY_STATE,
    REWARD_BY_EVENT,
    _fill_continuations,
    _fill_probs,
    _lottery,
    state_of,
)
from tasks.product.spec import NEAR_ONE
from tasks.product.spline_kernels import _expect

#: The choice of a state in which the search has seen that the reward is not concave.
DENTED = -2

#: line_of(values, state) is the same for states that share their lines. option_levels(values, c) is
#: the levels of the continuous choices in option c. The other two are `reward` and `probability`,
#: but for a `here` that ends with those levels.
line_of: Any = None
option_levels: Any = None
reward_at: Any = None
probability_at: Any = None
#: The outermost copy of `line_search.maximize`.
best_levels: Any = None
#: One of the two functions below whose names begin so.
continuation: Any = None


class Data(NamedTuple):
    """The fields of `tasks.product.kernels.Data`, where `n_choices` counts the rows, and more."""

    values: tuple[Any, ...]
    offsets: Ints
    fixed_probs: Floats
    n_x: int
    n_choices: int
    #: The options of each continuous choice, and the number of their combinations.
    options: tuple[Floats, ...]
    per_row: int
    #: Levels at which to look for a feasible choice.
    probes: Floats
    #: The relative error that is allowed for in a reward.
    noise: float


class Scratch(NamedTuple):
    """The fields of `tasks.product.kernels.Scratch` that lotteries need, and more."""

    probs: Floats
    totals: Floats
    points: Ints
    weights: Floats
    #: By row, with one more for part of a row: its line, the hull and the hull's slopes.
    lines: Floats
    #: By row: which states' line it holds, the first and last option that lead anywhere, and
    #: whether any motion is faulty.
    line_info: Ints
    #: By row: in how many states running it was feasible, and the levels in the last two.
    streaks: Ints
    recent: Floats
    #: By row, for `line_search`: the last segment; each choice's curvature; and the derivative of
    #: each later choice's best level with respect to it.
    segments: Ints
    curvatures: Floats
    follows: Floats
    #: By choice: the levels that its search has tried, and their totals.
    tried: Floats
    levels: Floats
    best: Floats
    #: A quadratic model of the reward, for `newton`.
    model: Floats
    #: The corners of a hull, and the ranges of options that are still to be searched.
    corners: Ints
    ranges: Ints


def continuation_on_grid(
    d: Data, s: Scratch, w: Floats, state: int, here: Any, c: int
) -> tuple[float, int]:
    """Return the continuation value of option c, and what its motions report."""
    if not len(w):
        return 0.0, 0
    valid = _fill_probs(d, here, c, s.probs) if PROB_BY_STATE else True  # type: ignore[arg-type]
    n_settled, report = _lottery(d, s, here, c, 0)  # type: ignore[arg-type]
    n_decided, more = _lottery(d, s, here, c, 1)  # type: ignore[arg-type]
    _fill_continuations(d, s, w, state - state % d.n_x, c, (0, 1), (n_settled, n_decided))  # type: ignore[arg-type]
    return s.totals[0], report | more | (0 if valid else FAULTY)


def continuation_of_spline(
    d: Data, s: Scratch, w: Any, state: int, here: Any, c: int
) -> tuple[float, int]:
    """Do the same, where `w` is a spline's tables and its coefficients under each shock."""
    valid = _fill_probs(d, here, c, s.probs) if PROB_BY_STATE else True  # type: ignore[arg-type]
    total, report = _expect(d, s, w[0], w[1][at(state // d.n_x)], here, c)  # type: ignore[arg-type]
    return total, report | (0 if valid else FAULTY)


def expected_reward(task: Any, levels: Any, size: float, line: Any) -> tuple[float, Any]:
    """Return the reward at some levels, or NaN if Python must decide; and those levels."""
    d, _, here, row = task
    here, c = here + levels, row * d.per_row
    if not REWARD_BY_EVENT:
        total = reward_at(d.values, here, c, 0)
        return total if total < math.inf else math.nan, levels
    total = mass = 0.0
    for e in range(len(d.fixed_probs)):
        p = d.fixed_probs[e] * (probability_at(d.values, here, c, e) if PROB_BY_STATE else 1.0)
        total, mass = total + (p * reward_at(d.values, here, c, e) if p else 0.0), mass + p
    is_valid = abs(mass - 1.0) <= NEAR_ONE / 2 and total < math.inf
    return total / mass if is_valid else math.nan, levels


def _feasible_levels(task: Any, line: Any, first: int, stop: int, step: int) -> tuple[float, Any]:
    """Return the first reward that is not -inf, with its levels, at options first..stop-1.

    Negative numbers stand for the probes.
    """
    d, _, _, row = task
    reward, levels = -math.inf, levels_of(d.probes[0])
    while first < stop and reward == -math.inf:
        if first < 0:
            levels = levels_of(d.probes[at(first + len(d.probes))])
        else:
            levels = option_levels(d.values, row * d.per_row + first)
        reward, first = expected_reward(task, levels, 0.0, line)[0], first + step
    return reward, levels


def _fill_line(d: Data, s: Scratch, w: Any, state: int, here: Any, row: int) -> None:
    """Fill in a row's line, with NaN where a motion is faulty, and its hull."""
    line, info, is_faulty = s.lines[row, 0], s.line_info[row], 0
    for j in range(len(line)):
        value, report = continuation(d, s, w, state, here, row * d.per_row + j)
        line[j], is_faulty = math.nan if report & FAULTY else value, is_faulty | report & FAULTY
    hull, slopes = s.lines[row, 1], s.lines[row, 2]
    info[1], info[2] = concave_hull(d.options[0], line, 0, len(line) - 1, hull, slopes, s.corners)
    info[3] = is_faulty


def _between(grid: Floats, values: Floats, j: int, x: float) -> float:
    """Return the value of a level x, whose option at or below is j."""
    if x == grid[at(j)]:
        return values[at(j)]
    share = (x - grid[at(j)]) / (grid[at(j + 1)] - grid[at(j)])
    return (1.0 - share) * values[at(j)] + share * values[at(j + 1)]


def _best_in_row(task: Any, best: float) -> tuple[int, float, float]:
    """Return a row's best option at or below, its reward and its total, if that exceeds `best`.

    The levels then go into the scratch's `best`. The option may instead be DOUBT or DENTED.
    """
    d, s, _, row = task
    grid, values, info, recent = d.options[0], s.lines[row, 0], s.line_info[row], s.recent[row]
    line = s.lines[row, 1], s.lines[row, 2], info[1], info[2]
    for j in range(len(values) if info[3] else 0):
        # A motion need not make sense for an infeasible option.
        is_faulty = values[j] != values[j]
        if is_faulty and _feasible_levels(task, line, j, d.per_row, len(values))[0] != -math.inf:
            return DOUBT, math.nan, math.nan
    for n in range(N_CONTINUOUS):
        s.levels[n] = 2 * recent[0, n] - recent[1, n]
    option, best_reward, levels, streak = 0, -math.inf, levels_of(s.levels), s.streaks[row]
    size, pending, is_whole = 0.0 if MOVES else abs(values[0]), 0, True
    s.streaks[row] = 0
    while line[2] <= line[3]:
        if is_whole and not streak:
            reward, levels = _feasible_levels(task, line, -len(d.probes), d.per_row, 1)
            if reward == -math.inf:
                break
        reward, found = best_levels(task, levels, size, line)
        if not reward < math.inf:
            return DENTED if reward == math.inf else DOUBT, math.nan, math.nan
        if reward == -math.inf and is_whole and streak:
            streak = 0
            continue
        if reward > -math.inf:
            j, x, levels = 0, found[0], found
            total = bound = reward + values[0]
            if MOVES:
                j = segment_of(grid, line, s.segments[row], x, 0.0, 1.0, 0.0)
                j += j < line[3] and x == grid[at(j + 1)]
                total = reward + _between(grid, values, j, x)
                bound = reward + _between(grid, line[0], j, x)
            for n in range(N_CONTINUOUS if is_whole else 0):
                recent[1, n], recent[0, n] = recent[0, n] if streak else found[n], found[n]
                s.streaks[row] = streak + 1
            if total > best:
                option, best_reward, best = j, reward, total
                for n in range(N_CONTINUOUS):
                    s.best[n] = found[n]
            if MOVES and bound - best > TOLERANCE * d.noise * (abs(reward) + abs(bound - reward)):
                left, deepest, right = bridge(values, line[0], j)
                s.ranges[pending, 0], s.ranges[pending, 1] = left, deepest
                s.ranges[pending + 1, 0], s.ranges[pending + 1, 1] = deepest, right
                pending += 2
        if not pending:
            break
        pending, is_whole, hull, slopes = pending - 1, False, s.lines[-1, 1], s.lines[-1, 2]
        left, right = s.ranges[pending, 0], s.ranges[pending, 1]
        left, right = concave_hull(grid, values, left, right, hull, slopes, s.corners)
        line = hull, slopes, left, right
    return row * d.per_row + option, best_reward, best


def _best_from(
    d: Data, s: Scratch, w: Any, state: int, low: int, high: int, afresh: bool
) -> tuple[int, float, float]:
    """Return the first best choice in the rows low..high, its reward and its total."""
    here, key = state_of(d.values, state), line_of(d.values, state)
    choice, best_reward, best = low * d.per_row, -math.inf, -math.inf
    for row in range(low, high + 1):
        if s.line_info[row, 0] != key:
            s.line_info[row, 0] = key
            _fill_line(d, s, w, state, here, row)
        if afresh or not s.streaks[row]:
            s.streaks[row] = s.segments[row] = 0
            for n in range(N_CONTINUOUS):
                s.curvatures[row, n] = 0.0
                for m in range(N_CONTINUOUS):
                    s.follows[row, n, m] = 0.0
        c, reward, total = _best_in_row((d, s, here, row), best)
        if c < 0:
            return c, reward, total
        if total > best:
            choice, best_reward, best = c, reward, total
    return choice, best_reward, best


def best(d: Data, s: Scratch, w: Any, rows: Any, afresh: Flags, cuts: Any, levels: Floats) -> None:
    """Fill in each state of `cuts` with its best choice in a range of rows, and their `levels`.

    Unless `afresh` marks it, a state's search starts from what was found in the one before.
    """
    (states, choices, rewards, totals), (low, high) = cuts, rows
    for t in range(len(states)):
        choices[t], rewards[t], totals[t] = _best_from(
            d, s, w, int(states[t]) + 0, low[t] + 0, high[t] + 0, afresh[t] != 0
        )
        for n in range(N_CONTINUOUS):
            levels[t, n] = s.best[n] if rewards[t] > -math.inf else d.options[n][0]


def _best_in(
    d: Data, s: Scratch, w: Any, state: int, low: int, high: int
) -> tuple[int, float, float]:
    """Return the best row, for `tasks.product.kernels.bisect`."""
    choice, reward, total = _best_from(d, s, w, state, low, high, True)
    return choice // d.per_row if choice >= 0 else DOUBT, reward, total


def totals(d: Data, s: Scratch, w: Any, cuts: Any, levels: Floats, reports: Flags) -> None:
    """Fill in the rewards and totals of given choices, with NaN where Python must decide."""
    (states, choices, rewards, out), grid = cuts, d.options[0]
    for t in range(len(states)):
        state, c = int(states[t]) + 0, choices[t] + 0
        here, j, share, report = state_of(d.values, state), c % len(grid), 0.0, 0
        total = rewards[t] = expected_reward(
            (d, s, here, c // d.per_row), levels_of(levels[t]), 0.0, 0
        )[0]
        if MOVES and levels[t, 0] != grid[j]:
            share = (levels[t, 0] - grid[j]) / (grid[j + 1] - grid[j])
        for side in range((2 if share else 1) if total > -math.inf else 0):
            value, more = continuation(d, s, w, state, here, c + side)
            total, report = total + (share if side else 1.0 - share) * value, report | more
        out[t], reports[t] = math.nan if report & FAULTY else total, report


def along(d: Data, s: Scratch, states: Ints, rows: Ints, ends: Floats, out: Floats) -> None:
    """Fill in the rewards at evenly spaced levels, from ends[t, 0] to ends[t, 1]."""
    for t in range(len(states)):
        task = d, s, state_of(d.values, int(states[t]) + 0), rows[t] + 0
        for i in range(out.shape[1]):
            share = i / (out.shape[1] - 1)
            for n in range(N_CONTINUOUS):
                start, stop = ends[t, 0, n], ends[t, 1, n]
                s.levels[n] = start + share * (stop - start) if share < 1 else stop
            out[t, i] = expected_reward(task, levels_of(s.levels), 0.0, 0)[0]
