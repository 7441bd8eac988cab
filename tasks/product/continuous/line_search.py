"""The best level of one continuous choice, as a template. Each such choice gets a copy.

It maximises the reward, which is concave, plus a concave and piecewise linear continuation value if
the choice has one. Any later choices are maximised out at each level that it tries, which keeps the
reward concave. So the copies are nested, and the innermost calls the reward itself.

Newton's steps, on a parabola through three rewards, usually reach the maximum in a few evaluations.
A point just either side then proves it. Where that fails, as at a kink or a constraint, the
sandwich algorithm in `envelopes.py` takes over. No level is accepted without one of the two proofs.
"""

import math
from typing import Any

from numpy import uint64 as at

from tasks.product.continuous.envelopes import (
    AT_EDGE,
    GO_ON,
    NOT_CONCAVE,
    TOLERANCE,
    in_order,
    next_level,
    resolution,
)

#: Which continuous choice this is, and how many there are.
DEPTH = N_CONTINUOUS = 0
#: The next copy of `maximize`; or the reward, with the same arguments and results.
inner: Any = None
#: levels_of(array) returns a tuple with a level for each continuous choice.
levels_of: Any = None

# Newton's steps that have not ended after this many evaluations have met a kink or a constraint.
_NEWTON_STEPS = 16
# Shares of the choice's range: the first step, and the least that tells how later choices follow.
_FIRST_STEP, _LONG_STEP = 1e-4, 1e-5
# Feasible levels are looked for at this many distances either side of an infeasible one.
_RUNGS = 52
_MOST_RESTARTS = 200


def segment_of(
    grid: Any, line: Any, j: int, x: float, slope: float, curvature: float, weight: float
) -> int:
    """Return the last segment at whose start a function still rises, searching from segment j.

    The function is a parabola with this slope and curvature at x, plus `weight` times the line.
    """
    _, slopes, low, high = line
    high, j = max(high - 1, low), max(min(j, high - 1), low)
    steps = 0
    while low < high:
        j = max(j, low + 1) if steps < 4 else (low + high + 1) // 2
        if slope - curvature * (grid[at(j)] - x) + weight * slopes[at(j)] >= 0.0:
            low, j = j, j + 1
        else:
            high = j = j - 1
        steps += 1
    return low


def probe_step(x: float, low: float, high: float, noise: float, curvature: float) -> float:
    """Return the distance from a maximum at which the total is lower by three times the noise."""
    step = _FIRST_STEP * (high - low)
    step = math.sqrt(6 * noise / curvature) if 6 * noise < curvature * step**2 else step
    return max(step, 16 * resolution(x, x, low, high))


def _rung(start: float, low: float, high: float, n: int) -> float:
    """Return the n-th level to try if `start` is infeasible: the ends, then ever farther away."""
    if n < 2:
        return high if n else low
    return start + (high - low) * math.ldexp(1.0 - 2 * (n % 2), n // 2 - _RUNGS - 1)


def maximize(task: Any, levels: Any, size: float, line: Any) -> tuple[float, Any]:
    """Return the reward at the best levels from this choice on, and those levels.

    The search starts from `levels`. `size` is that of the terms which are added to the reward, and
    `line` is (values, slopes, first option, last option) of the continuation value. The reward is
    -inf if no feasible level was found, NaN if Python must decide, and inf if it is not concave.
    """
    (d, s, row), moves = task, DEPTH == 0 and task[0].moves
    grid, (values, slopes, first, last) = d.options[DEPTH], line
    low, high = (grid[at(first)], grid[at(last)]) if moves else (grid[0], grid[-1])
    xs, totals, follows = s.tried[DEPTH, 0], s.tried[DEPTH, 1], s.follows[at(row), DEPTH]
    curvature, j = s.curvatures[at(row), DEPTH], s.segments[at(row)]
    start = x = best_x = min(max(levels[DEPTH], low), high)
    best = best_reward = left_total = right_total = proved = -math.inf
    left, right, noise, best_size = -math.inf, math.inf, 0.0, 0.0
    x1 = x2 = reward1 = reward2 = math.nan
    count = rungs = restarts = 0
    is_newton, is_probe = True, False
    while True:
        w = here_size = 0.0
        if moves:
            j = segment_of(grid, line, j, x, 0.0, 1.0, 0.0)
            w = values[at(j)] + slopes[at(j)] * (x - grid[at(j)])
            here_size = abs(w) + abs(slopes[at(j)] * x)
        for n in range(N_CONTINUOUS):
            s.levels[n] = levels[n] + follows[n] * (x - best_x) if n > DEPTH else levels[n]
        s.levels[DEPTH] = x
        reward, found = inner(task, levels_of(s.levels), size + here_size, line)
        total = reward + w
        if not reward < math.inf:
            return reward, found
        if max(total, best) == -math.inf:  # the caller has its own ways to start the outermost
            x = math.nan
            while DEPTH and rungs < 2 * _RUNGS + 2 and not low <= x <= high:
                x, rungs = _rung(start, low, high, rungs), rungs + 1
            if not low <= x <= high:
                return reward, found
            best_x = x
            continue

        # Keep the best point, the nearest clearly worse one on each side, and the last two others.
        xs[at(count)], totals[at(count)], count = x, total, count + 1
        other, other_reward, other_total = x, reward, total
        if total > best:
            for n in range(DEPTH + 1, N_CONTINUOUS):
                if best > -math.inf and abs(x - best_x) > _LONG_STEP * (high - low):
                    follows[n] = (found[n] - levels[n]) / (x - best_x)
            other, other_reward, other_total = best_x, best_reward, best
            best_x, best_reward, best, levels = x, reward, total, found
            best_size = size + here_size + abs(reward)
            noise = d.noise * TOLERANCE ** (N_CONTINUOUS - 1 - DEPTH) * best_size
        is_worse = other_total < best - noise
        if is_worse and other > best_x:
            right, right_total = other, other_total
        elif is_worse and other < best_x:
            left, left_total = other, other_total
        if is_probe and not is_worse and x != best_x:  # the total is flatter than it seemed
            is_newton, curvature = is_newton and curvature > 0.0, curvature / 8
        if other_reward > -math.inf:
            x2, reward2, x1, reward1 = x1, reward1, other, other_reward

        is_newton = is_newton and count < _NEWTON_STEPS and low < high
        if is_newton:
            last_x, x, is_known = x, best_x, curvature > 0.0
            slope = (reward1 - best_reward) / (x1 - best_x)
            if x2 == x2:
                bend = (reward2 - best_reward) / (x2 - best_x) - slope
                blur = noise * (abs(x1 - best_x) + abs(x2 - best_x))
                is_clear = abs(bend * (x1 - best_x) * (x2 - best_x)) > TOLERANCE * blur
                estimate, is_known = max(2 * bend / (x1 - x2), 0.0), True
                curvature = estimate if is_clear else curvature
            if is_known and x1 == x1:
                slope += curvature / 2 * (x1 - best_x)
                start, stop = low, high
                if moves:
                    j = segment_of(grid, line, j, best_x, slope, curvature, 1.0)
                    start, stop, slope = grid[at(j)], grid[at(j + 1)], slope + slopes[at(j)]
                x = min(max(best_x + slope / curvature if slope else best_x, start), stop)
            is_far = curvature == 0.0 or (x - best_x) ** 2 * curvature >= 0.5 * noise
            is_probe = x == best_x or not is_far or not (is_worse or last_x == best_x)
            if not is_probe:
                x = (best_x + right) / 2 if x >= right else (best_x + left) / 2 if x <= left else x
                continue
            step = probe_step(best_x, low, high, noise, curvature)
            if best_x < high and right - best_x > 1.5 * step:
                x = min(best_x + step, high)
                continue
            if best_x > low and best_x - left > 1.5 * step:
                x = max(best_x - step, low)
                continue
            ratio, is_newton, kink = (right - best_x) / (best_x - left), False, 0.0
            if moves and left > -math.inf:  # at an option, the line's slope falls by a known amount
                j = segment_of(grid, line, j, best_x, 0.0, 1.0, 0.0)
                if (
                    j > first
                    and best_x == grid[at(j)]
                    and grid[at(j - 1)] <= left
                    and right <= grid[at(j + 1)]
                ):
                    kink = slopes[at(j)] - slopes[at(j - 1)]
            rises = (
                (best + noise - left_total) * ratio + kink * (right - best_x),
                (best + noise - right_total) / ratio + kink * (best_x - left),
            )
            if rises[0] <= (TOLERANCE - 1) * noise and rises[1] <= (TOLERANCE - 1) * noise:
                break

        count = in_order(xs[:count], totals[:count])
        status, x = next_level(xs[:count], totals[:count], low, high, noise, best_size, grid)
        if status == NOT_CONCAVE or count == len(xs) or restarts > _MOST_RESTARTS:
            return math.inf, levels
        # Later choices may have feasible levels too narrow to find from afar. So look again.
        if status == AT_EDGE and DEPTH < N_CONTINUOUS - 1 and best > proved + TOLERANCE * noise:
            count, restarts, proved, best = 0, restarts + 1, best, -math.inf
            x = start = best_x
            left, right, x1, x2, is_newton = -math.inf, math.inf, math.nan, math.nan, True
            best_reward = -math.inf
        elif status != GO_ON:
            break
    s.curvatures[at(row), DEPTH] = curvature
    if moves:
        s.segments[at(row)] = j
    return best_reward, levels
