"""Testing the claim that the reward is jointly concave in the continuous choices.

The reward is evaluated at evenly spaced levels along straight lines. It is not concave if it lies
below the chord between any two neighbours, or is -inf between levels that are feasible. The lines
lie where such claims fail: across each choice's whole range, for a notch or a penalty; outward from
its ends and from staying put, for a fixed cost; around the chosen levels; and in random directions,
for a reward that is concave in each choice but not in all of them together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.compile.jit import kernel
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.product.continuous.envelopes import DENT
from tasks.product.continuous.levels import Levels
from tasks.product.in_python import InPython
from tasks.product.spec import ModelSpec

# The points on a line that crosses a whole range, and on one that looks closely at a part.
_FINE, _CLOSE = 257, 5
# A step away from an end or from staying put, as a share of the range.
_SHORT_STEP = 1e-6
# Fewer states than this are each tested several times, along other lines.
_FEWEST_PAIRS = 32


class RewardSource(Protocol):
    """What is read of a `ContinuousEvaluator`."""

    spec: ModelSpec
    actions: Levels
    python: InPython
    n_rows: int
    reason: str

    def along(self, states: Ints, rows: Ints, ends: Floats, count: int) -> Floats: ...
    def most_rewarding(self, states: Ints, rows: Ints) -> Cuts: ...


class Lines(NamedTuple):
    """Lines through the levels of the continuous choices, each in one state and row."""

    states: Ints
    rows: Ints
    #: (lines, 2, choices): where each starts and ends.
    ends: Floats
    points: int


@kernel
def _first_gap(rewards: Floats) -> tuple[int, int, int]:
    """Return the first line that is -inf between two feasible points, and those points; or -1."""
    for line in range(len(rewards)):
        last = -1
        for point in range(rewards.shape[1]):
            if rewards[line, point] > -math.inf:
                if 0 <= last < point - 1:
                    return line, last, point
                last = point
    return -1, 0, 0


@kernel
def _deepest_dent(rewards: Floats, ends: Floats, least_size: float) -> tuple[int, int]:
    """Return the line and the point that lie farthest below a chord, beyond round-off; or -1."""
    deepest, place, steps = 1e-300, (-1, 0), rewards.shape[1] - 1
    for line in range(len(rewards)):
        # Round-off in a level moves the reward by its slope, and a constant term may hide in it.
        reach = 0.0
        for n in range(ends.shape[2]):
            start, stop = ends[line, 0, n], ends[line, 1, n]
            if start != stop:
                reach = max(reach, max(abs(start), abs(stop)) / (abs(stop - start) / steps))
        for point in range(1, steps):
            a, b, c = rewards[line, point - 1], rewards[line, point], rewards[line, point + 1]
            if c - b > b - a and abs(a) + abs(b) + abs(c) < math.inf:
                size = abs(a) + abs(b) + abs(c) + (max(a, b, c) - min(a, b, c)) * reach / 1e3
                depth = (a + c) / 2 - b - DENT * (size + least_size)
                if depth > deepest:
                    deepest, place = depth, (line, point)
    return place


def _dents(rewards: Floats, ends: Floats) -> Iterator[tuple[int, tuple[int, int, int]]]:
    """Yield any line on which the rewards are not concave, and three of its points that show it."""
    line, before, after = _first_gap(rewards)
    if line >= 0:
        yield line, (before, (before + after) // 2, after)
    if _deepest_dent(rewards, ends, 0.0)[0] >= 0:  # only then is the typical size worth finding
        sample = rewards[rewards > -np.inf][:: max(rewards.size // 999, 1)]
        line, point = _deepest_dent(rewards, ends, 1e-3 * float(np.median(np.abs(sample))))
        if line >= 0:
            yield line, (point - 1, point, point + 1)


def _place(evaluator: RewardSource, state: int, row: int) -> str:
    spec = evaluator.spec
    values = evaluator.python.values(state, row * spec.per_row)
    others = [f"{name} = {values[name]:g}" for name in spec.choices if name not in spec.continuous]
    return spec.axes.name(state) + f", with {' and '.join(others)}" * bool(others)


def _check(evaluator: RewardSource, lines: Lines) -> Floats:
    """Return the rewards along some lines, or raise an error if they are not concave."""
    rewards, names = evaluator.along(*lines), evaluator.spec.continuous
    for line, points in _dents(rewards, lines.ends):
        start, stop = lines.ends[line]
        levels = start + np.outer(np.array(points) / (lines.points - 1), stop - start)
        shown = (", ".join(map("{} = {:.10g}".format, names, level)) for level in levels)
        three = [f"{r:.10g} at {x}" for r, x in zip(rewards[line, [*points]], shown, strict=True)]
        varied = [name for name, a, b in zip(names, start, stop, strict=True) if a != b]
        raise InputError(
            f"continuous: the reward is not concave in {' and '.join(varied)}. It is {three[0]}; "
            f"{three[1]}; and {three[2]}, so the middle one lies below the chord of the others. "
            f"That is in {_place(evaluator, int(lines.states[line]), int(lines.rows[line]))}. "
            "Return -inf and not a penalty where a choice is infeasible, and give a fixed cost or "
            f"a notch a discrete action of its own; or take {varied[0]} out of continuous"
        )
    return rewards


def _along_each(ranges: list[Floats], through: Floats) -> Floats:
    """Return the ends of lines along each choice, through given levels of the others.

    Each of `ranges` broadcasts to (pairs, 2, choices), and says where each choice's line starts and
    ends. The result has that shape for each range and choice in turn.
    """
    count, depth = through.shape
    ends = np.empty((len(ranges), depth, count, 2, depth))
    ends[:] = through[:, None]
    for n, limits in enumerate(ranges):
        for choice in range(depth):
            ends[n, choice, ..., choice] = limits[..., choice]
    return ends.reshape(len(ranges) * depth, count, 2, depth)


def _within(box: Floats, states: Ints, rows: Ints, parts: list[Floats], points: int) -> Lines:
    """Return lines that are cut off at the choices' ranges. Each part has one for every pair."""
    ends = np.minimum(np.maximum(parts, box[0]), box[1]).reshape(-1, *box.shape)
    states, rows = (np.concatenate([x] * len(parts)) for x in (states, rows))
    return Lines(states, rows, ends, points)


def _lines(
    evaluator: RewardSource, states: Ints, rows: Ints, through: Floats, fine: int
) -> Iterator[Lines]:
    """Yield lines for some pairs: short ones for all, and fine ones for every `fine`-th."""
    spec, rng = evaluator.spec, np.random.default_rng(evaluator.spec.period)
    low, high = box = evaluator.actions.ends
    staying, step, sides = through.copy(), _SHORT_STEP * (high - low), np.array([[-1.0], [1.0]])
    if name := spec.chosen.get(spec.moving or ""):
        staying[:, 0] = spec.states[name][states // spec.strides[name] % len(spec.states[name])]
    # Zero is where an action does nothing.
    staying[:, bool(name) :] = np.minimum(np.maximum(low, 0.0), high)[bool(name) :]
    around = staying[:, None] + 2 * step * sides
    around += np.maximum(low - around[:, :1], 0) + np.minimum(high - around[:, 1:], 0)
    wide = np.empty_like(around)
    wide[:, 0] = low + (through - low) * rng.random(through.shape)
    wide[:, 1] = through + (high - through) * rng.random(through.shape)
    short = [np.array([low, low + 4 * step]), np.array([high - 4 * step, high]), around, wide]
    # These start exactly at staying put, which a line through it could miss by round-off.
    short += [staying[:, None] + np.array([[0], [side]]) * step for side in (-4, 4)]
    parts = [*_along_each(short, through)]
    if len(low) > 1:
        turn = (high - low) * rng.uniform(-0.1, 0.1, (len(states), 1, len(low))) * sides
        parts.append(through[:, None] + turn)
    yield _within(box, states, rows, parts, _CLOSE)
    states, rows, through = states[::fine], rows[::fine], through[::fine]
    reach = (high - low) * 30.0 ** -rng.uniform(0.5, 2, (len(states), 1, 1))
    parts = [*_along_each([box, through[:, None] + reach * sides], through)]
    if len(low) > 1:
        turn = reach * rng.uniform(-1, 1, (len(states), 1, len(low))) * sides
        parts += [through[:, None] + turn, rng.uniform(low, high, (len(states), 2, len(low)))]
    yield _within(box, states, rows, parts, _FINE)


def audit(evaluator: RewardSource, states: Ints, actions: Actions, fine: int) -> None:
    """Raise an error if the reward is not concave in some states.

    Each is tested in the row of its action, and in another. Every `fine`-th is tested finely.
    """
    spec, levels = evaluator.spec, evaluator.actions.levels(actions)
    rows, times = actions["index"] // spec.per_row, -(-_FEWEST_PAIRS // max(len(states), 1))
    states, rows = (np.concatenate([x] * times) for x in (states, rows))
    levels = np.concatenate([levels] * times)
    if evaluator.n_rows > 1:
        others = np.random.default_rng(spec.period).integers(1, evaluator.n_rows, len(rows))
        rows = np.concatenate([rows, (rows + others) % evaluator.n_rows])
        states, levels = np.concatenate([states, states]), np.concatenate([levels, levels])
    for lines in _lines(evaluator, states, rows, levels, fine):
        rewards = _check(evaluator, lines)
        if lines.points == _FINE:
            is_feasible = rewards.max(axis=1) > -np.inf
            _check_found(evaluator, lines.states[is_feasible], lines.rows[is_feasible])


def _check_found(evaluator: RewardSource, states: Ints, rows: Ints) -> None:
    """Raise an error if the search finds no feasible level in rows that are known to have one."""
    pairs = np.unique(states.astype(np.int64) * evaluator.n_rows + rows)
    states, rows = np.divmod(pairs, evaluator.n_rows)
    best = evaluator.most_rewarding(states, rows)
    for n in np.flatnonzero(best.rewards == -np.inf)[:1].tolist():
        raise InputError(
            f"continuous: the feasible levels of {' and '.join(evaluator.spec.continuous)} are too "
            f"narrow for the search to find, in {_place(evaluator, int(states[n]), int(rows[n]))}; "
            "add options, so that one is feasible wherever any level is"
        )


def explained(evaluator: RewardSource, state: int, rows: range) -> InputError:
    """Return the error for a state in which a search has seen that the reward is not concave."""
    low, high = evaluator.actions.ends
    rng, count = np.random.default_rng(0), 8 if evaluator.reason else 256
    try:
        for row in rows:
            through, pairs = rng.uniform(low, high, (count, len(low))), np.full((2, count), 0)
            for lines in _lines(evaluator, pairs[0] + state, pairs[1] + row, through, 1):
                _check(evaluator, lines)
    except InputError as error:
        return error
    return InputError(
        f"continuous: the reward is not concave in {' and '.join(evaluator.spec.continuous)} on a "
        f"very small scale, in {evaluator.spec.axes.name(state)}; compute it to full precision, or "
        "take that choice out of continuous"
    )
