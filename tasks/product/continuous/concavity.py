"""Testing the claim that the reward is jointly concave in the continuous choices.

The reward is evaluated at evenly spaced levels along straight lines. It is not concave if it lies
below the chord between any two neighbours, or is -inf between levels that are feasible. The lines
lie where such claims fail: across each choice's whole range, for a notch or a penalty; outward from
its ends and from staying put, for a fixed cost; around the chosen levels; and in random directions,
for a reward that is concave in each choice but not in all of them together.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from tasks.arrays import Actions, Floats, Ints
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


class Searchable(Protocol):
    """What is read of a `ContinuousEvaluator`."""

    spec: ModelSpec
    actions: Levels
    python: InPython
    n_rows: int
    reason: str

    def along(self, states: Ints, rows: Ints, ends: Floats, count: int) -> Floats: ...
    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None: ...


class Lines(NamedTuple):
    """Lines through the levels of the continuous choices, each in one state and row."""

    states: Ints
    rows: Ints
    #: (lines, 2, choices): where each starts and ends.
    ends: Floats
    points: int


def _dents(rewards: Floats, ends: Floats) -> Iterator[tuple[int, tuple[int, int, int]]]:
    """Yield any line on which the rewards are not concave, and three of its points that show it."""
    feasible = rewards > -np.inf
    entries = (feasible[:, 1:] > feasible[:, :-1]).sum(axis=1) + feasible[:, 0]
    for line in np.flatnonzero(entries > 1)[:1].tolist():
        points = np.flatnonzero(feasible[line])
        gap = int(np.argmax(np.diff(points) > 1))
        yield line, (points[gap], (points[gap] + points[gap + 1]) // 2, points[gap + 1])
    with np.errstate(invalid="ignore"):
        steps = np.diff(rewards)
        lines, points = np.nonzero(steps[:, 1:] > steps[:, :-1])
    if not len(lines):
        return
    three = rewards[lines[:, None], points[:, None] + np.arange(3)]
    lines, points, three = (
        array[np.isfinite(three).all(axis=1)] for array in (lines, points, three)
    )
    # Round-off in a level moves the reward by its slope, and a constant term may hide in it.
    lengths = np.abs(ends[lines, 1] - ends[lines, 0]) / (rewards.shape[1] - 1)
    reach = (np.abs(ends[lines]).max(axis=1) / np.where(lengths, lengths, np.inf)).max(axis=1)
    size = np.abs(three).sum(axis=1) + np.ptp(three, axis=1) * reach / 1e3
    size += 1e-3 * np.median(np.abs(rewards[feasible][:: max(rewards.size // 999, 1)]))
    depth = (three[:, 0] + three[:, 2]) / 2 - three[:, 1] - DENT * size
    for n in np.flatnonzero(depth == depth.max(initial=1e-300))[:1].tolist():
        yield lines[n], (points[n], points[n] + 1, points[n] + 2)


def _place(evaluator: Searchable, state: int, row: int) -> str:
    spec = evaluator.spec
    values = evaluator.python.values(state, row * spec.per_row)
    others = [f"{name} = {values[name]:g}" for name in spec.choices if name not in spec.continuous]
    return spec.axes.name(state) + f", with {' and '.join(others)}" * bool(others)


def _check(evaluator: Searchable, lines: Lines) -> Floats:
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


def _along_each(ranges: Floats, states: Ints, rows: Ints, through: Floats, points: int) -> Lines:
    """Return a line along each choice, through given levels of the others.

    `ranges` broadcasts to (pairs, 2, choices), and says where each choice's line starts and ends.
    """
    depth = through.shape[1]
    is_varied = np.eye(depth, dtype=bool)[:, None, None]
    ends = np.where(is_varied, ranges, np.repeat(through[:, None], 2, axis=1)).reshape(-1, 2, depth)
    return Lines(np.tile(states, depth), np.tile(rows, depth), ends, points)


def _joined(parts: list[Lines]) -> Lines:
    states, rows, ends = (np.concatenate([part[n] for part in parts]) for n in range(3))
    return Lines(states, rows, ends, parts[0].points)


def _lines(
    evaluator: Searchable, states: Ints, rows: Ints, through: Floats, fine: int
) -> Iterator[Lines]:
    """Yield lines for some pairs: short ones for all, and fine ones for every `fine`-th."""
    spec, rng = evaluator.spec, np.random.default_rng(evaluator.spec.period)
    low, high = box = evaluator.actions.ends
    staying, step = through.copy(), _SHORT_STEP * (high - low)
    if name := spec.chosen.get(spec.moving or ""):
        staying[:, 0] = spec.states[name][states // spec.strides[name] % len(spec.states[name])]
    # Zero is where an action does nothing.
    staying[:, bool(name) :] = np.clip(0.0, low, high)[bool(name) :]
    around = np.stack([staying - 2 * step, staying + 2 * step], axis=1)
    around += np.maximum(low - around[:, :1], 0) + np.minimum(high - around[:, 1:], 0)
    wide = np.stack([low + (through - low) * rng.random(through.shape), through], axis=1)
    wide[:, 1] += (high - through) * rng.random(through.shape)
    short = [np.array([low, low + 4 * step]), np.array([high - 4 * step, high]), around, wide]
    parts = [_along_each(np.clip(each, low, high), states, rows, through, _CLOSE) for each in short]
    # These start exactly at staying put, which a line through it could miss by round-off.
    for side in (-4, 4):
        outward = np.clip(np.stack([staying, staying + side * step], axis=1), low, high)
        parts.append(_along_each(outward, states, rows, through, _CLOSE))
    if len(low) > 1:
        turn = (high - low) * rng.uniform(-0.1, 0.1, (len(states), 1, len(low))) * [[-1], [1]]
        parts.append(Lines(states, rows, np.clip(through[:, None] + turn, low, high), _CLOSE))
    yield _joined(parts)
    states, rows, through = states[::fine], rows[::fine], through[::fine]
    reach = (high - low) * 30.0 ** -rng.uniform(0.5, 2, (len(states), 1, 1))
    near = np.clip(through[:, None] + reach * np.array([[-1], [1]]), low, high)
    parts = [_along_each(ranges, states, rows, through, _FINE) for ranges in (box, near)]
    if len(low) > 1:
        turn = reach * rng.uniform(-1, 1, (len(states), 1, len(low))) * np.array([[-1], [1]])
        anywhere = rng.uniform(low, high, (len(states), 2, len(low)))
        for ends in (np.clip(through[:, None] + turn, low, high), anywhere):
            parts.append(Lines(states, rows, ends, _FINE))
    yield _joined(parts)


def audit(evaluator: Searchable, states: Ints, actions: Actions, fine: int) -> None:
    """Raise an error if the reward is not concave in some states.

    Each is tested in the row of its action, and in another. Every `fine`-th is tested finely.
    """
    spec, levels = evaluator.spec, evaluator.actions.levels(actions)
    rows, times = actions["index"] // spec.per_row, -(-_FEWEST_PAIRS // max(len(states), 1))
    states, rows, levels = np.tile(states, times), np.tile(rows, times), np.tile(levels, (times, 1))
    if evaluator.n_rows > 1:
        others = np.random.default_rng(spec.period).integers(1, evaluator.n_rows, len(rows))
        rows = np.append(rows, (rows + others) % evaluator.n_rows)
        states, levels = np.tile(states, 2), np.tile(levels, (2, 1))
    for lines in _lines(evaluator, states, rows, levels, fine):
        is_feasible = (_check(evaluator, lines) > -np.inf).any(axis=1)
        if lines.points == _FINE:
            _check_found(evaluator, lines.states[is_feasible], lines.rows[is_feasible])


def _check_found(evaluator: Searchable, states: Ints, rows: Ints) -> None:
    """Raise an error if the search finds no feasible level in rows that are known to have one."""
    states, rows = np.unique([states, rows], axis=1)
    best = Cuts.empty(len(states), evaluator.actions.dtype)._replace(states=states)
    evaluator.best(np.empty(0), first := rows * evaluator.spec.per_row, first, best)
    for n in np.flatnonzero(best.rewards == -np.inf)[:1].tolist():
        raise InputError(
            f"continuous: the feasible levels of {' and '.join(evaluator.spec.continuous)} are too "
            f"narrow for the search to find, in {_place(evaluator, int(states[n]), int(rows[n]))}; "
            "add options, so that one is feasible wherever any level is"
        )


def explained(evaluator: Searchable, state: int, rows: range) -> InputError:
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
