"""The tasks that check trial bounds: on a sample of states, or on a block of a pass over all.

Each reduces its states' Bellman residuals to a `Survey`. That holds the largest residuals, which
set the shifts; the most violated constraints, which go to the LPs; and the gaps between the two
functions, which guide the knots. Surveys are small, and merge to the same whatever the blocks.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.actions import index_of
from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.compile.jit import kernel
from tasks.errors import SolverError
from tasks.streams.stream import Residuals, Stream, TrialBounds
from tasks.streams.tensor import Axis, Tensor
from tasks.threads import Span

# The share of a sample's coordinates that lie on a knot, where extremes often do.
_ON_A_KNOT = 0.2
# Of the states with the widest gaps, one is kept from each of this many cells.
_WIDEST = 64
# A climb tries this many steps of each length, as a share of a partition.
_TRIES, _REACHES = 5, 0.3 * 0.65 ** np.arange(10)


class WorstStates(NamedTuple):
    """The state with the largest measure in each cell of states."""

    cells: Ints
    states: Ints
    actions: Actions
    measure: Floats

    @property
    def size(self) -> int:
        return len(self.states)

    def take(self, which: np.ndarray) -> WorstStates:
        return WorstStates(*(array[which] for array in self))

    def thinned(self) -> WorstStates:
        """Keep the worst state of each cell. Ties go to the lowest state."""
        order = np.lexsort((self.states, -self.measure, self.cells))
        return self.take(order[np.unique(self.cells[order], return_index=True)[1]])

    def merged(self, other: WorstStates) -> WorstStates:
        return WorstStates(*map(np.concatenate, zip(self, other, strict=True))).thinned()

    def largest(self, count: int) -> WorstStates:
        return self.take(np.lexsort((self.states, -self.measure))[:count])


class Survey(NamedTuple):
    """A summary of the residuals and the gaps in some states."""

    #: The largest violation by the upper function, and by the lower.
    violations: Floats
    #: For each of those, the violated constraints; and states where the gap is wide.
    rises: WorstStates
    falls: WorstStates
    widest: WorstStates
    #: (4, the partitions of each axis in turn): the largest gap, relative gap, 1 / scale, and
    #: scale / floor.
    gaps: Floats
    #: How many states' policy leaves the grid, and the first such state and its action.
    clipped: Ints

    def merged(self, other: Survey) -> Survey:
        first = self.clipped if self.clipped[0] else other.clipped
        return Survey(
            np.maximum(self.violations, other.violations),
            self.rises.merged(other.rises),
            self.falls.merged(other.falls),
            self.widest.merged(other.widest).largest(_WIDEST),
            np.maximum(self.gaps, other.gaps),
            np.array([self.clipped[0] + other.clipped[0], *first[1:]]),
        )

    def arrays(self) -> list[np.ndarray]:
        return [self.violations, self.gaps, self.clipped, *self.rises, *self.falls, *self.widest]

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> Survey:
        """Rebuild a survey from its `arrays`."""
        rises, falls, widest = (WorstStates(*arrays[n : n + 4]) for n in (3, 7, 11))
        return cls(arrays[0], rises, falls, widest, arrays[1], arrays[2])


def scale(upper: Floats, lower: Floats, floor: Floats) -> Floats:
    """Return the scale of relative gaps: a lower bound on the discounted absolute reward."""
    return np.maximum(np.maximum(lower, -upper), floor) + TINY


def _cells(basis: Tensor, states: Ints, shocks: int) -> Ints:
    """Return each state's cell: its shock, and a half or a quarter of a partition on each axis.

    If there are too many cells, several share a number.
    """
    cells, points = basis.split(states)
    parts, most = 4 if len(points) == 1 else 2, 8 * shocks * basis.size + 1
    for axis, index in zip(basis.axes, points, strict=True):
        pieces, ends = axis.pieces(index), np.append(axis.marks, 1)
        within = parts * (index - ends[pieces]) // (np.diff(ends)[pieces] + 1)
        cells = ((cells * axis.partitions + pieces) * parts + within) % most
    return cells


@kernel
def _fold(marks: Ints, points: Ints, gap: Floats, size: Floats, floor: Floats, out: Floats) -> None:
    """Raise each partition's column of `out` to the maxima that `Survey.gaps` describes."""
    piece = 0
    for t in range(len(points)):
        while piece < out.shape[1] - 1 and marks[at(piece + 1)] <= points[t]:
            piece += 1
        while marks[at(piece)] > points[t]:
            piece -= 1
        p = at(piece)
        out[0, p], out[1, p] = max(out[0, p], gap[t]), max(out[1, p], gap[t] / size[t])
        out[2, p] = max(out[2, p], 1 / size[t])
        out[3, p] = max(out[3, p], size[t] / (floor[t] + TINY))


def tally(trial: TrialBounds, residuals: Residuals, widest: int = 1) -> Survey:
    """Summarise residuals as a survey. It may keep the `widest` largest relative gaps."""
    basis, shocks = trial.basis, trial.coefficients.shape[1]
    states, actions, upper, lower, floor, above, below, _ = residuals
    violations = np.array([above.max(), below.max()])
    if not np.isfinite(violations).all():
        raise SolverError("the bounds overflowed; rescale the rewards")
    size, gap = scale(upper, lower, floor), upper - lower

    def worst(which: Ints, measure: Floats) -> WorstStates:
        cells = _cells(basis, states[which], shocks)
        return WorstStates(cells, states[which], actions[which], measure).thinned()

    def violated(excess: Floats, value: Floats) -> WorstStates:
        which = np.flatnonzero(excess > trial.roundoff)
        return worst(which, excess[which] / (np.maximum(np.abs(value[which]), floor[which]) + TINY))

    gaps = [np.full((4, axis.partitions), -np.inf) for axis in basis.axes]
    for axis, points, out in zip(basis.axes, basis.split(states)[1], gaps, strict=True):
        _fold(axis.marks, points, gap, size, floor, out)
    relative, clipped = gap / size, np.flatnonzero(residuals.clipped)
    if widest > 1:
        wide = np.argsort(-relative, kind="stable")[:widest]
    else:
        wide = np.array([relative.argmax()])
    first = [states[clipped[0]], index_of(actions)[clipped[0]]] if len(clipped) else [0, 0]
    return Survey(
        violations,
        violated(above, upper),
        violated(below, lower),
        worst(wide, relative[wide]).largest(_WIDEST),
        np.hstack(gaps),
        np.array([len(clipped), *first], np.int64),
    )


def _anywhere(axis: Axis, rng: np.random.Generator, count: int) -> Ints:
    """Draw grid points. Each partition is as likely as any other, however narrow."""
    if len(axis.marks) < 2:
        return np.zeros(count, np.int64)
    pieces = rng.integers(axis.partitions, size=count)
    inside = rng.integers(axis.marks[pieces], axis.marks[pieces + 1] + 1)
    return np.where(rng.random(count) < _ON_A_KNOT, rng.choice(axis.marks, count), inside)


def around(axis: Axis, rng: np.random.Generator, points: Ints, reach: Floats | float) -> Ints:
    """Draw a grid point near each of `points`, at about `reach` times its partition's width."""
    widths = np.diff(np.append(axis.marks, 1))[axis.pieces(points)]
    steps = rng.normal(size=len(points)) * np.maximum(reach * widths, 1.0)
    steps *= rng.random(len(points)) < 0.7
    return np.clip(points + steps.round().astype(np.int64), 0, len(axis.grid) - 1)


class StateSample(NamedTuple):
    """Seeded states: some anywhere, and the rest near those in `focus`, at every distance."""

    seed: tuple[int, ...]
    size: int
    focus: Ints
    #: Whose violations to climb: the upper function's (1), or the lower one's (-1).
    side: int = 1

    def states(self, basis: Tensor, shocks: int) -> Ints:
        rng = np.random.default_rng(self.seed)
        points = [_anywhere(axis, rng, self.size // 2) for axis in basis.axes]
        parts = [basis.join(rng.integers(shocks, size=self.size // 2), points)]
        if len(self.focus):
            j, points = basis.split(rng.choice(self.focus, self.size // 2))
            reach = 2 ** rng.uniform(-7, -1, len(j))
            axes = zip(basis.axes, points, strict=True)
            parts.append(basis.join(j, [around(axis, rng, at, reach) for axis, at in axes]))
        return np.unique(np.concatenate(parts))


def _climbed(stream: Stream, trial: TrialBounds, sample: StateSample, residuals: Residuals) -> Ints:
    """Return the states reached by hill climbing on the relative residual, in ever shorter steps.

    The climbs start from the states that are nearest to a violation. The largest violations lie
    where kinks meet, which a sample alone would hardly ever hit.
    """

    def height(residuals: Residuals) -> Floats:
        residual = residuals.above if sample.side > 0 else residuals.below
        return residual / (np.maximum(np.abs(residuals.upper), residuals.floor) + TINY)

    basis, rng = trial.basis, np.random.default_rng((*sample.seed, 1))
    cells = _cells(basis, residuals.states, stream.states.n_shocks)
    best = WorstStates(cells, residuals.states, residuals.actions, height(residuals)).thinned()
    _, states, _, heights = best.largest(sample.size // (_TRIES * len(_REACHES)) + 1)
    for reach in _REACHES:
        shocks, points = basis.split(np.repeat(states, _TRIES))
        axes = zip(basis.axes, points, strict=True)
        nearby = [around(axis, rng, index, reach) for axis, index in axes]
        tried, inverse = np.unique(basis.join(shocks, nearby), return_inverse=True)
        scores = height(stream.maximize_roughly(trial, tried))[inverse].reshape(-1, _TRIES)
        top = np.arange(len(states)) * _TRIES + scores.argmax(axis=1)
        states = np.where(scores.max(axis=1) > heights, tried[inverse[top]], states)
        heights = np.maximum(heights, scores.max(axis=1))
    return np.unique(states)


def survey_sample(stream: Stream, trial: TrialBounds, sample: StateSample | range) -> Survey:
    """Survey a range of states; or a sample, and the peaks that climbs from it reach."""
    if isinstance(sample, range):
        residuals = stream.maximize_roughly(trial, np.arange(sample.start, sample.stop))
        return tally(trial, residuals, len(residuals.states) // 8 + 2)
    residuals = stream.maximize_roughly(trial, sample.states(trial.basis, stream.states.n_shocks))
    peaks = stream.maximize_roughly(trial, _climbed(stream, trial, sample, residuals))
    return tally(trial, residuals, len(residuals.states) // 8 + 2).merged(tally(trial, peaks))


def survey_block(stream: Stream, trial: TrialBounds, tiles: Span) -> Survey:
    """Survey every state of some tiles, with exact maximisation."""
    each = (tally(trial, stream.maximize_tile(trial, tile)) for tile in range(*tiles))
    return reduce(Survey.merged, each)


def tabulate_block(stream: Stream, trial: TrialBounds, tiles: Span) -> list[tuple[Any, ...]]:
    """Return each tile's first state; and its actions, upper function and violations."""
    each = (stream.maximize_tile(trial, tile) for tile in range(*tiles))
    return [(int(r.states[0]), r.actions, r.upper, r.above) for r in each]
