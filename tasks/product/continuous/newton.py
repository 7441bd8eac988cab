"""One Newton step from each state's present levels, as a template beside `kernels.py`.

It takes a tenth of the time of a search, and proves nothing. Policy iteration uses it while the
levels are still moving, and leaves the search to certify the result.

The reward is modelled by its finite differences. The choices that enter the reward alone are
eliminated from that model, the last first, and the step in the first then walks along its line.
"""

import math
from typing import Any

from tasks.arrays import Floats
from tasks.product.continuous.kernels import Data, continuation, expected_reward
from tasks.product.continuous.line_search import MOVES, N_CONTINUOUS, levels_of
from tasks.product.kernels import FAULTY, state_of

# Finite differences span this share of a choice's range.
_DIFFERENCE = 1e-6
# A longer walk than this many segments is left to the next round.
_LONGEST_WALK = 64


def _moved_reward(task: Any, centre: Floats, n: int, by_n: float, m: int, by_m: float) -> float:
    """Return the reward, with choices n and m moved away from the centre."""
    moved = task[1].levels
    for k in range(N_CONTINUOUS):
        moved[k] = centre[k] + (by_n if k == n else by_m if k == m else 0.0)
    return expected_reward(task, levels_of(moved), 0.0, 0)[0]


def _fit(task: Any, levels: Floats, centre: Floats, model: Floats) -> None:
    """Fill in the centre of a quadratic model, and by row its Hessian and then its gradient."""
    options, steps = task[0].options, model[N_CONTINUOUS]
    for n in range(N_CONTINUOUS):
        low, high = options[n][0], options[n][-1]
        steps[n] = _DIFFERENCE * (high - low)
        centre[n] = min(max(levels[n], low + 2 * steps[n]), high - 2 * steps[n])
    middle = _moved_reward(task, centre, 0, 0.0, 0, 0.0)
    for n in range(N_CONTINUOUS):
        up = _moved_reward(task, centre, n, steps[n], n, 0.0) - middle
        down = _moved_reward(task, centre, n, -steps[n], n, 0.0) - middle
        model[n, n], model[n, N_CONTINUOUS] = (
            (up + down) / steps[n] ** 2,
            (up - down) / steps[n] / 2,
        )
        for m in range(n):
            both = _moved_reward(task, centre, n, steps[n], m, steps[m]) - middle
            alone = steps[m] * (model[m, N_CONTINUOUS] + model[m, m] * steps[m] / 2)
            model[n, m] = model[m, n] = (both - up - alone) / (steps[n] * steps[m])


def _peak(centre: float, slope: float, bend: float, low: float, high: float) -> float:
    """Return where a parabola is highest in a range, given its two derivatives at the centre."""
    if bend < 0.0:
        return min(max(centre - slope / bend, low), high)
    return high if slope > 0.0 else low


def _eliminate(options: Any, centre: Floats, model: Floats) -> None:
    """Maximise the later choices out of the model. One that a bound stops is held there."""
    for n in range(N_CONTINUOUS - 1, 0, -1):
        low, high = options[n][0], options[n][-1]
        level = _peak(centre[n], model[n, N_CONTINUOUS], model[n, n], low, high)
        for m in range(n):
            model[m, N_CONTINUOUS] += model[m, n] * (level - centre[n])
            for k in range(n if low < level < high else 0):
                model[m, k] -= model[m, n] * model[n, k] / model[n, n]


def _value_of(d: Data, s: Any, w: Floats, state: int, here: Any, c: int) -> float:
    value, report = continuation(d, s, w, state, here, c)
    return math.nan if report & FAULTY else value


def improve(d: Data, s: Any, w: Floats, cuts: Any, levels: Floats) -> None:
    """Replace each state's choice, reward and `levels` by better ones if a step finds any.

    `cuts` comes with the present totals, and is left with the new.
    """
    (states, choices, rewards, totals), grid = cuts, d.options[0]
    centre, model = s.best, s.model
    for t in range(len(states)):
        state, row = int(states[t]) + 0, choices[t] // d.per_row
        here, first = state_of(d.values, state), row * d.per_row
        task, j = (d, s, here, row), min((choices[t] - first) % len(grid), len(grid) - 2) * MOVES
        _fit(task, levels[t], centre, model)
        _eliminate(d.options, centre, model)
        slope, bend = model[0, N_CONTINUOUS], model[0, 0]
        value = below = above = _value_of(d, s, w, state, here, first + j)
        x, direction = _peak(centre[0], slope, bend, grid[0], grid[-1]), 0
        for step in range(_LONGEST_WALK if MOVES else 0):
            value = _value_of(d, s, w, state, here, first + j + (direction >= 0))
            below, above = (value, below) if direction < 0 else (above, value)
            rate = (above - below) / (grid[j + 1] - grid[j])
            x = _peak(centre[0], slope + rate, bend, grid[j], grid[j + 1])
            value = above if x == grid[j + 1] else below + rate * (x - grid[j])
            turn = int(x == grid[j + 1] and j < len(grid) - 2) - int(x == grid[j] and j > 0)
            if not turn or turn == -direction or step == _LONGEST_WALK - 1:
                break
            j, direction = j + turn, turn
        s.levels[0] = x
        for n in range(1, N_CONTINUOUS):
            slope = model[n, N_CONTINUOUS]
            for m in range(n):
                slope += model[n, m] * (s.levels[m] - centre[m])
            s.levels[n] = _peak(centre[n], slope, model[n, n], d.options[n][0], d.options[n][-1])
        reward = expected_reward(task, levels_of(s.levels), 0.0, 0)[0]
        if reward + value > totals[t]:
            choices[t] = first + j + (MOVES and x == grid[j + 1])
            rewards[t], totals[t] = reward, reward + value
            for n in range(N_CONTINUOUS):
                levels[t, n] = s.levels[n]
