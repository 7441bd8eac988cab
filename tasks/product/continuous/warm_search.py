"""The best level of the innermost continuous choice, from a good start, as a template.

A state's best level usually lies near that of the state before. Three rewards around that start
give a parabola, one Newton step reaches the maximum, and a reward on each side proves it. The same
start is often a corner or a constraint that binds again, which a few rewards beside it prove.

These steps branch little, and most of their rewards do not wait for one another, so they are faster
than `line_search.maximize`. That takes over whenever they prove nothing.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.product.continuous.envelopes import AT_EDGE, DONE, TOLERANCE, next_level, resolution
from tasks.product.continuous.line_search import N_CONTINUOUS, probe_step, segment_of

#: The innermost copy of `line_search.maximize`; `kernels.reward_of`; and `line_search.levels_of`.
general_search: Any = None
reward_of: Any = None
levels_of: Any = None

_MOST_STEPS = 5
# The first parabola is wide enough to bend by this share of the total, far more than round-off.
_CLEAR_BEND = 1e-11


def _reward_at(task: Any, x: float) -> float:
    task[1].levels[N_CONTINUOUS - 1] = x
    return reward_of(task[0], task[2])


def _line_at(grid: Any, line: Any, j: int, x: float) -> tuple[float, float]:
    """Return the continuation value at a level in segment j, and the size of its terms."""
    w = line[0][at(j)] + line[1][at(j)] * (x - grid[at(j)])
    return w, abs(w) + abs(line[1][at(j)] * x)


def _cannot_rise(behind: float, ahead: float, line_rise: float, noise: float) -> bool:
    """Whether the total stays within the tolerance on one side of a level.

    The reward changes by `behind` over one step to the other side, and by `ahead` over one step to
    this side, where the line's tangent changes by `line_rise`. The chord behind the level bounds
    the reward ahead of it, and past a clearly worse point a concave function only falls.
    """
    rise = line_rise - behind + noise
    return (rise <= 0.0) | ((rise <= (TOLERANCE - 1) * noise) & (ahead + line_rise < -noise))


def _is_best_edge(task: Any, line: Any, j: int, chord: Any, sizes: Any) -> bool:
    """Whether a level is the best one, and has no feasible level on one side.

    `chord` is the level, its reward, a step to the other side, and the reward's change over that.
    """
    (d, s, _), (x, reward, width, change), (low, high, noise, size) = task, chord, sizes
    if change == -math.inf:
        return False
    bend = 2 * (_reward_at(task, x + width / 2) - reward) - change
    if not -2 * noise <= bend < math.inf:
        return False
    grid, moves = d.options[N_CONTINUOUS - 1], N_CONTINUOUS == 1 and d.moves
    xs, totals, count = s.tried[N_CONTINUOUS - 1, 0], s.tried[N_CONTINUOUS - 1, 1], 0
    # Over two steps of this length, the reward bends by no more than the noise.
    inward = width / 2 * (math.sqrt(noise / bend) if bend > noise else 1.0)
    outside = x - math.copysign(0.75 * resolution(x, x, low, high), width)
    if abs(inward) < 16 * abs(x - outside):
        return False
    for n in range(-1, 3):
        steps = n if inward > 0.0 else 1 - n
        level = outside if steps < 0 else x + steps * inward
        if low <= level <= high:
            total = _reward_at(task, level) if steps else reward
            if not (total == -math.inf if steps < 0 else abs(total) < math.inf):
                return False
            if moves:
                j = segment_of(grid, line, j, level, 0.0, 1.0, 0.0)
                total += _line_at(grid, line, j, level)[0]
            xs[at(count)], totals[at(count)], count = level, total, count + 1
    status, level = next_level(xs[:count], totals[:count], low, high, noise, size, grid)
    return status in (DONE, AT_EDGE) and level == x


def maximize_from_nearby(task: Any, levels: Any, size: float, line: Any) -> tuple[float, Any]:
    """Do what `line_search.maximize` does."""
    (d, s, row), depth, (_, slopes, first, last) = task, N_CONTINUOUS - 1, line
    grid, moves = d.options[depth], depth == 0 and d.moves
    low, high = (grid[at(first)], grid[at(last)]) if moves else (grid[0], grid[-1])
    curvature, j = s.curvatures[at(row), depth], s.segments[at(row)]
    for n in range(depth):
        s.levels[n] = levels[n]
    x = min(max(levels[depth], low), high)
    centre = centre_reward = slope = math.nan
    for attempt in range(_MOST_STEPS if low < high else 0):
        reward = _reward_at(task, x)
        if not abs(reward) < math.inf:
            break
        terms, slope_below, slope_above = size + abs(reward), 0.0, 0.0
        if moves:
            j = segment_of(grid, line, j, x, 0.0, 1.0, 0.0)
            terms += _line_at(grid, line, j, x)[1]
            slope_above = slopes[at(j)]
            slope_below = slopes[at(j - ((j > first) & (x == grid[at(j)])))]
        noise = d.noise * terms
        step, moved = probe_step(x, low, high, noise, curvature), x - centre
        error = reward - centre_reward - moved * (slope - curvature * moved / 2)
        if abs(error) > noise and 12 * abs(error) > curvature * step * abs(moved):
            # The parabola missed this reward, so a cubic term corrects it.
            slope += 3 * error / moved - curvature * moved
            curvature, centre = curvature - 6 * error / moved**2, math.nan
        else:
            width = step if attempt else probe_step(x, low, high, _CLEAR_BEND * terms, curvature)
            centre, centre_reward, width = x, reward, max(width, step)
            width = (abs(x) + width) - abs(x)  # both neighbours are then exactly this far away
            below = _reward_at(task, x - width) - reward if x - width >= low else -math.inf
            above = _reward_at(task, x + width) - reward if x + width <= high else -math.inf
            if not below + above <= 2 * noise:  # a reward is faulty, or lies below a chord
                break
            if below + above > -math.inf:
                is_best = _cannot_rise(below, above, slope_above * width, noise)
                is_best &= _cannot_rise(above, below, -slope_below * width, noise)
                slope = (above - below) / (2 * width)
                if below + above < -_CLEAR_BEND * terms / 8:
                    curvature = -(below + above) / width**2
            else:
                chord = x, reward, width if above > below else -width, max(above, below)
                is_best = _is_best_edge(task, line, j, chord, (low, high, noise, terms))
                if not is_best:
                    break
            if is_best:
                s.curvatures[at(row), depth], s.levels[depth] = curvature, x
                if moves:
                    s.segments[at(row)] = j
                return reward, levels_of(s.levels)
        if not curvature > 0.0:
            break
        start, stop, total_slope = low, high, slope
        if moves:
            j = segment_of(grid, line, j, x, slope, curvature, 1.0)
            start, stop, total_slope = grid[at(j)], grid[at(j + 1)], slope + slopes[at(j)]
        x = min(max(x + total_slope / curvature, start), stop)
    return general_search(task, levels, size, line)
