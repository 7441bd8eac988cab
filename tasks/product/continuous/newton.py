"""One Newton step from each state's present levels, as a template beside `kernels.py`.

It takes about a seventh of the time of a general search, and proves nothing. Policy iteration uses
it while the levels are still moving, and leaves the search to certify the result.

The reward is modelled by its finite differences. The choices that enter the reward alone are
eliminated from that model, the last first, and the step in the first then walks along its line.
"""

from typing import Any

from tasks.arrays import Floats
from tasks.compile.callbacks import call
from tasks.product.continuous.kernels import Data, Scratch, continuation_of, reward_of
from tasks.product.continuous.line_search import N_CONTINUOUS

# Finite differences span this share of a choice's range.
_DIFFERENCE = 1e-6
# A longer walk than this many segments is left to the next round.
_LONGEST_WALK = 64


def _moved_reward(task: Any, centre: Floats, n: int, by_n: float, m: int, by_m: float) -> float:
    """Return the reward, with choices n and m moved away from the centre."""
    moved = task[1].levels
    for k in range(N_CONTINUOUS):
        moved[k] = centre[k] + (by_n if k == n else by_m if k == m else 0.0)
    return reward_of(task[0], task[2])


def _fit(task: Any, levels: Floats, reward: float, centre: Floats, model: Floats) -> None:
    """Fill in the centre of a quadratic model, and by row its Hessian and then its gradient.

    The centre is `levels`, which give this `reward`, unless they lie too near an end.
    """
    options, steps, is_moved = task[0].options, model[N_CONTINUOUS], False
    for n in range(N_CONTINUOUS):
        low, high = options[n][0], options[n][-1]
        steps[n] = _DIFFERENCE * (high - low)
        centre[n] = min(max(levels[n], low + 2 * steps[n]), high - 2 * steps[n])
        is_moved |= centre[n] != levels[n]
    middle = _moved_reward(task, centre, 0, 0.0, 0, 0.0) if is_moved else reward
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


def _walk(
    d: Data, first: int, start: int, centre: float, slope: float, bend: float
) -> tuple[int, float, float]:
    """Climb a parabola plus the line of the row whose options begin at `first`, from an option.

    Return the option at or below the top, the level there, and its continuation value.
    """
    grid, direction, steps = d.options[0], 0, 0
    j = min(start, len(grid) - 2)
    while True:
        below, above = continuation_of(d, first + j), continuation_of(d, first + j + 1)
        rate = (above - below) / (grid[j + 1] - grid[j])
        x = _peak(centre, slope + rate, bend, grid[j], grid[j + 1])
        turn = int(x == grid[j + 1] and j < len(grid) - 2) - int(x == grid[j] and j > 0)
        if not turn or turn == -direction or steps == _LONGEST_WALK:
            return (j + 1, x, above) if x == grid[j + 1] else (j, x, below + rate * (x - grid[j]))
        j, direction, steps = j + turn, turn, steps + 1


def improve(d: Data, s: Scratch, cuts: Any, levels: Floats) -> None:
    """Replace each state's choice, reward and `levels` by better ones if a step finds any.

    `cuts` comes with the present totals, and is left with the new.
    """
    (states, choices, rewards, totals), grid = cuts, d.options[0]
    centre, model = s.best, s.model
    for t in range(len(states)):
        call(d.enter, d.context, states[t])
        row = choices[t] // d.per_row
        first = row * d.per_row
        _fit((d, s, row), levels[t], rewards[t], centre, model)
        _eliminate(d.options, centre, model)
        slope, bend = model[0, N_CONTINUOUS], model[0, 0]
        if d.moves:
            j, x, value = _walk(d, first, choices[t] % len(grid), centre[0], slope, bend)
        else:
            j, x, value = (
                0,
                _peak(centre[0], slope, bend, grid[0], grid[-1]),
                continuation_of(d, first),
            )
        s.levels[0] = x
        for n in range(1, N_CONTINUOUS):
            slope = model[n, N_CONTINUOUS]
            for m in range(n):
                slope += model[n, m] * (s.levels[m] - centre[m])
            s.levels[n] = _peak(centre[n], slope, model[n, n], d.options[n][0], d.options[n][-1])
        reward = reward_of(d, row)
        if reward + value > totals[t]:
            choices[t] = first + j
            rewards[t], totals[t] = reward, reward + value
            for n in range(N_CONTINUOUS):
                levels[t, n] = s.levels[n]
