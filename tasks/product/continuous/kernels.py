"""The search among continuous choices, as a template that is compiled for each number of them.

Fix a state and a combination of the other choices, which is called a *row*. At most one continuous
choice affects what happens next, by a lottery over its two neighbouring options. So the total is

    R(x) + W(x),

where R is the reward, at the best levels of any other continuous choices, and W is linear between
the options. R is concave. W, the *line*, need not be, so the search is a branch and bound. It
maximises R plus the concave hull of W, which is an upper bound. Where the hull touches W, that is
the maximum. Where it bridges a dip, the bridge is split at its deepest point, and each side is
searched with a hull of its own. States that share a line and its hull are searched one after
another, each from the levels of the last two.

These kernels read a model through the callbacks in `model_kernels.py`, so all models share them.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as at

from tasks.arrays import Flags, Floats, Ints
from tasks.compile.argmax import DOUBT
from tasks.compile.callbacks import call
from tasks.product.continuous.envelopes import TOLERANCE, bridge, concave_hull
from tasks.product.continuous.line_search import N_CONTINUOUS, levels_of, segment_of
from tasks.product.continuous.model_kernels import KEY, REPORT

#: The choice of a state in which the search has seen that the reward is not concave.
DENTED = -2

#: The outermost copy of `line_search.maximize`.
best_levels: Any = None


class Data(NamedTuple):
    #: The addresses of the callbacks' context, and of the callbacks.
    context: int
    enter: int
    reward: int
    continuation: int
    first_feasible: int
    #: The number of rows; and whether the first continuous choice affects what happens next.
    n_choices: int
    moves: bool
    #: The options of each continuous choice, and the number of their combinations.
    options: tuple[Floats, ...]
    per_row: int
    #: The relative error that is allowed for in a reward.
    noise: float


class Scratch(NamedTuple):
    #: These two are the callbacks' `Exchange.levels` and `Exchange.integers`.
    levels: Floats
    integers: Ints
    #: By row, and then for some parts of rows: its line, the hull and the hull's slopes. A part
    #: has only the last two. Such an entry is called a *slot*.
    lines: Floats
    #: By slot: which states' line it holds, the first and last option that lead anywhere, and
    #: whether any motion is faulty.
    line_info: Ints
    #: By slot: the start, the deepest point and the end of the last bridge that was split.
    bridges: Ints
    #: By part: its row, and its first and last option. And how many parts have been filled in.
    parts: Ints
    n_parts: Ints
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
    #: The best levels so far.
    best: Floats
    #: A quadratic model of the reward, for `newton`.
    model: Floats
    #: The corners of a hull, and the ranges of options that are still to be searched.
    corners: Ints
    ranges: Ints


def reward_of(d: Data, row: int) -> float:
    """Return the reward at the scratch's levels, or NaN if Python must decide."""
    return call(d.reward, d.context, row * d.per_row)


def continuation_of(d: Data, option: int) -> float:
    """Return the continuation value of an option, or NaN if a motion is faulty."""
    return call(d.continuation, d.context, option)


def reward_only(task: Any, levels: Any, size: float, line: Any) -> tuple[float, Any]:
    """Stand for the search inside the innermost, which has set the levels."""
    return reward_of(task[0], task[2]), levels


def _is_feasible(d: Data, s: Scratch, row: int, first: int, step: int) -> bool:
    """Whether any of some options of a row is feasible."""
    for option in range(first, d.per_row, step):
        rest = option
        for n in range(N_CONTINUOUS):
            rest, index = divmod(rest, len(d.options[n]))
            s.levels[n] = d.options[n][index]
        if reward_of(d, row) != -math.inf:
            return True
    return False


def _fill_line(d: Data, s: Scratch, row: int) -> None:
    """Fill in a row's line, with NaN where a motion is faulty, and its hull."""
    line, info, is_faulty = s.lines[row, 0], s.line_info[row], False
    for j in range(len(line)):
        line[j] = continuation_of(d, row * d.per_row + j)
        is_faulty |= line[j] != line[j]
    hull, slopes = s.lines[row, 1], s.lines[row, 2]
    info[1], info[2] = concave_hull(d.options[0], line, 0, len(line) - 1, hull, slopes, s.corners)
    info[3], s.bridges[row, 2] = is_faulty, -1


def _slot_of_part(d: Data, s: Scratch, row: int, left: int, right: int) -> int:
    """Return the slot with the hull of part of a row's line.

    Neighbouring states split the same bridges, so the latest parts are kept.
    """
    key = s.line_info[row, 0]
    for n in range(min(s.n_parts[0], len(s.parts))):
        is_same = (s.parts[n, 0] == row) & (s.parts[n, 1] == left) & (s.parts[n, 2] == right)
        if is_same and s.line_info[d.n_choices + n, 0] == key:
            return d.n_choices + n
    n = s.n_parts[0] % len(s.parts)
    slot, s.n_parts[0] = d.n_choices + n, s.n_parts[0] + 1
    s.parts[n, 0], s.parts[n, 1], s.parts[n, 2] = row, left, right
    info, hull, slopes = s.line_info[slot], s.lines[slot, 1], s.lines[slot, 2]
    info[0], s.bridges[slot, 2] = key, -1
    info[1], info[2] = concave_hull(
        d.options[0], s.lines[row, 0], left, right, hull, slopes, s.corners
    )
    return slot


def _between(grid: Floats, values: Floats, j: int, x: float) -> float:
    """Return the value of a level x, whose option at or below is j."""
    if x == grid[at(j)]:
        return values[at(j)]
    share = (x - grid[at(j)]) / (grid[at(j + 1)] - grid[at(j)])
    return (1.0 - share) * values[at(j)] + share * values[at(j + 1)]


def _best_in_row(d: Data, s: Scratch, row: int, best: float) -> tuple[int, float, float]:
    """Return a row's best option at or below, its reward and its total, if that exceeds `best`.

    The levels then go into the scratch's `best`. The option may instead be DOUBT or DENTED.
    """
    grid, values, info, recent = d.options[0], s.lines[row, 0], s.line_info[row], s.recent[row]
    line = s.lines[row, 1], s.lines[row, 2], info[1], info[2]
    for j in range(len(values) if info[3] else 0):
        # A motion need not make sense for an infeasible option.
        is_faulty = values[j] != values[j]
        if is_faulty and _is_feasible(d, s, row, j, len(values)):
            return DOUBT, math.nan, math.nan
    for n in range(N_CONTINUOUS):
        s.levels[n] = 2 * recent[0, n] - recent[1, n]
    option, best_reward, levels, streak = 0, -math.inf, levels_of(s.levels), s.streaks[row]
    size, pending, is_whole = 0.0 if d.moves else abs(values[0]), 0, True
    s.streaks[row], slot = 0, row
    while line[2] <= line[3]:
        if is_whole and not streak:
            if call(d.first_feasible, d.context, row * d.per_row) == -math.inf:
                break
            levels = levels_of(s.levels)
        reward, found = best_levels((d, s, row), levels, size, line)
        if not reward < math.inf:
            return DENTED if reward == math.inf else DOUBT, math.nan, math.nan
        if reward == -math.inf and is_whole and streak:
            streak = 0
            continue
        if reward > -math.inf:
            j, x, levels = 0, found[0], found
            total = bound = reward + values[0]
            if d.moves:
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
            if d.moves and bound - best > TOLERANCE * d.noise * (abs(reward) + abs(bound - reward)):
                known = s.bridges[slot]
                if not known[0] <= j < known[2]:
                    known[0], known[1], known[2] = bridge(values, line[0], j)
                s.ranges[pending, 0], s.ranges[pending, 1] = known[0], known[1]
                s.ranges[pending + 1, 0], s.ranges[pending + 1, 1] = known[1], known[2]
                pending += 2
        if not pending:
            break
        pending, is_whole = pending - 1, False
        slot = _slot_of_part(d, s, row, s.ranges[pending, 0], s.ranges[pending, 1])
        line = s.lines[slot, 1], s.lines[slot, 2], s.line_info[slot, 1], s.line_info[slot, 2]
    return row * d.per_row + option, best_reward, best


def best(d: Data, s: Scratch, rows: Any, afresh: Flags, cuts: Any, levels: Floats) -> None:
    """Fill in each state of `cuts` with its first best choice in a range of rows, and `levels`.

    Unless `afresh` marks it, a state's search starts from what was found in the one before.
    """
    (states, choices, rewards, totals), (low, high) = cuts, rows
    for t in range(len(states)):
        choices[t], rewards[t], totals[t] = _best_from(
            d, s, states[t] + 0, low[t] + 0, high[t] + 0, afresh[t] != 0
        )
        for n in range(N_CONTINUOUS):
            levels[t, n] = s.best[n] if rewards[t] > -math.inf else d.options[n][0]


def _best_from(
    d: Data, s: Scratch, state: int, low: int, high: int, afresh: bool
) -> tuple[int, float, float]:
    call(d.enter, d.context, state)
    choice, best_reward, best = low * d.per_row, -math.inf, -math.inf
    for row in range(low, high + 1):
        if s.line_info[row, 0] != s.integers[KEY]:
            s.line_info[row, 0] = s.integers[KEY]
            _fill_line(d, s, row)
        if afresh or not s.streaks[row]:
            s.streaks[row] = s.segments[row] = 0
            for n in range(N_CONTINUOUS):
                s.curvatures[row, n] = 0.0
                for m in range(N_CONTINUOUS):
                    s.follows[row, n, m] = 0.0
        c, reward, total = _best_in_row(d, s, row, best)
        if c < 0:
            return c, reward, total
        if total > best:
            choice, best_reward, best = c, reward, total
    return choice, best_reward, best


def _best_in(
    d: Data, s: Scratch, w: Any, state: int, low: int, high: int
) -> tuple[int, float, float]:
    """Return the best row, for `tasks.product.kernels.bisect`, whose `w` goes unused."""
    choice, reward, total = _best_from(d, s, state, low, high, True)
    return choice // d.per_row if choice >= 0 else DOUBT, reward, total


def totals(d: Data, s: Scratch, cuts: Any, levels: Floats, reports: Flags) -> None:
    """Fill in the rewards and totals of given choices, with NaN where Python must decide."""
    (states, choices, rewards, out), grid = cuts, d.options[0]
    for t in range(len(states)):
        call(d.enter, d.context, states[t])
        for n in range(N_CONTINUOUS):
            s.levels[n] = levels[t, n]
        out[t] = rewards[t] = reward_of(d, choices[t] // d.per_row)
        j, share = choices[t] % len(grid), 0.0
        if d.moves and levels[t, 0] != grid[j]:
            share = (levels[t, 0] - grid[j]) / (grid[j + 1] - grid[j])
        for side in range((2 if share else 1) if out[t] > -math.inf else 0):
            out[t] += (share if side else 1.0 - share) * continuation_of(d, choices[t] + side)
            reports[t] |= s.integers[REPORT]


def along(d: Data, s: Scratch, states: Ints, rows: Ints, ends: Floats, out: Floats) -> None:
    """Fill in the rewards at evenly spaced levels, from ends[t, 0] to ends[t, 1]."""
    for t in range(len(states)):
        call(d.enter, d.context, states[t])
        for i in range(out.shape[1]):
            share = i / (out.shape[1] - 1)
            for n in range(N_CONTINUOUS):
                start, stop = ends[t, 0, n], ends[t, 1, n]
                s.levels[n] = start + share * (stop - start) if share < 1 else stop
            out[t, i] = reward_of(d, rows[t] + 0)
