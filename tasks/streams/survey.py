"""The tasks that check trial bounds: on a sample of states, or on a block of a pass over all.

What they return is small, and merges to the same whatever the blocks.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as at

from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.compile.jit import kernel
from tasks.errors import SolverError
from tasks.streams.stream import Seen, Splines, Stream
from tasks.streams.tensor import Axis, Tensor
from tasks.threads import Span

# The share of a sample's coordinates that lie on a knot, where extremes often do.
_ON_A_KNOT = 0.2
# Of the states with the widest gaps, one is kept from each of this many cells.
_WIDEST = 64
# A climb tries this many steps of each length, as a share of a partition.
_TRIES, _REACHES = 5, 0.3 * 0.65 ** np.arange(10)


class Worst(NamedTuple):
    """The state with the largest measure in each cell of states."""

    cells: Ints
    states: Ints
    actions: Actions
    measure: Floats

    @property
    def size(self) -> int:
        return len(self.states)

    def take(self, which: np.ndarray) -> Worst:
        return Worst(*(array[which] for array in self))

    def thinned(self) -> Worst:
        order = np.lexsort((self.states, -self.measure, self.cells))
        return self.take(order[np.unique(self.cells[order], return_index=True)[1]])

    def merged(self, other: Worst) -> Worst:
        return Worst(*map(np.concatenate, zip(self, other, strict=True))).thinned()

    def largest(self, count: int) -> Worst:
        return self.take(np.lexsort((self.states, -self.measure))[:count])


class Tally(NamedTuple):
    #: The largest violation by the upper function, and by the lower.
    violations: Floats
    #: For each of those, the violated constraints; and states where the gap is wide.
    rises: Worst
    falls: Worst
    widest: Worst
    #: (4, the partitions of each axis in turn): the largest gap, relative gap, 1 / scale, and
    #: scale / floor.
    gaps: Floats
    #: How many states' policy leaves the grid, and the first such state and its action.
    clipped: Ints

    def merged(self, other: Tally) -> Tally:
        first = self.clipped if self.clipped[0] else other.clipped
        return Tally(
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
    def of(cls, arrays: list[np.ndarray]) -> Tally:
        rises, falls, widest = (Worst(*arrays[n : n + 4]) for n in (3, 7, 11))
        return cls(arrays[0], rises, falls, widest, arrays[1], arrays[2])


def scale(upper: Floats, lower: Floats, floor: Floats) -> Floats:
    """Return no more than the discounted absolute reward, by which gaps are measured."""
    return np.maximum(np.maximum(lower, -upper), floor) + TINY


def _cells(basis: Tensor, states: Ints, shocks: int) -> Ints:
    """Halve or quarter each partition; and fold the cells together if they are too many."""
    cells, points = basis.split(states)
    parts = 4 if len(points) == 1 else 2
    for axis, own in zip(basis.axes, points, strict=True):
        pieces, ends = axis.pieces(own), np.append(axis.marks, 1)
        within = parts * (own - ends[pieces]) // (np.diff(ends)[pieces] + 1)
        cells = ((cells * axis.partitions + pieces) * parts + within) % (
            8 * shocks * basis.size + 1
        )
    return cells


@kernel
def _fold(marks: Ints, points: Ints, gap: Floats, size: Floats, floor: Floats, out: Floats) -> None:
    piece = 0
    for t in range(len(points)):
        while piece < out.shape[1] - 1 and marks[at(piece + 1)] <= points[t]:
            piece += 1
        while marks[at(piece)] > points[t]:
            piece -= 1
        own = at(piece)
        out[0, own], out[1, own] = max(out[0, own], gap[t]), max(out[1, own], gap[t] / size[t])
        out[2, own] = max(out[2, own], 1 / size[t])
        out[3, own] = max(out[3, own], size[t] / (floor[t] + TINY))


def tally(trial: Splines, seen: Seen, widest: int = 1) -> Tally:
    basis, shocks = trial.basis, trial.own.shape[1]
    violations = np.array([seen.rise.max(), seen.fall.max()])
    if not np.isfinite(violations).all():
        raise SolverError("the bounds overflowed; rescale the rewards")
    size, gap = scale(seen.upper, seen.lower, seen.floor), seen.upper - seen.lower

    def worst(which: Ints, measure: Floats) -> Worst:
        states, actions = seen.states[which], seen.actions[which]
        return Worst(_cells(basis, states, shocks), states, actions, measure).thinned()

    def violated(by: Floats, value: Floats) -> Worst:
        which = np.flatnonzero(by > trial.roundoff)
        return worst(
            which, by[which] / (np.maximum(np.abs(value[which]), seen.floor[which]) + TINY)
        )

    gaps = [np.full((4, axis.partitions), -np.inf) for axis in basis.axes]
    for axis, points, out in zip(basis.axes, basis.split(seen.states)[1], gaps, strict=True):
        _fold(axis.marks, points, gap, size, seen.floor, out)
    relative, clipped = gap / size, np.flatnonzero(seen.clipped)
    wide = (
        np.argsort(-relative, kind="stable")[:widest]
        if widest > 1
        else np.array([relative.argmax()])
    )
    first = [seen.states[clipped[0]], seen.actions[clipped[0]]] if len(clipped) else [0, 0]
    return Tally(
        violations,
        violated(seen.rise, seen.upper),
        violated(seen.fall, seen.lower),
        worst(wide, relative[wide]).largest(_WIDEST),
        np.hstack(gaps),
        np.array([len(clipped), *first], np.int64),
    )


def _anywhere(axis: Axis, rng: np.random.Generator, count: int) -> Ints:
    """Each partition is as likely as any other, however narrow."""
    if len(axis.marks) < 2:
        return np.zeros(count, np.int64)
    pieces = rng.integers(axis.partitions, size=count)
    inside = rng.integers(axis.marks[pieces], axis.marks[pieces + 1] + 1)
    return np.where(rng.random(count) < _ON_A_KNOT, rng.choice(axis.marks, count), inside)


def _around(axis: Axis, rng: np.random.Generator, points: Ints, reach: Floats) -> Ints:
    widths = np.diff(np.append(axis.marks, 1))[axis.pieces(points)]
    steps = rng.normal(size=len(points)) * np.maximum(reach * widths, 1.0)
    steps *= rng.random(len(points)) < 0.7
    return np.clip(points + steps.round().astype(np.int64), 0, len(axis.grid) - 1)


class Sample(NamedTuple):
    """Seeded states: some anywhere, and the rest near those in `focus`, at every distance."""

    seed: tuple[int, ...]
    size: int
    focus: Ints
    #: Whose violations to climb: the upper function's (1), or the lower one's (-1).
    side: int = 1

    def states(self, basis: Tensor, shocks: int) -> Ints:
        rng = np.random.default_rng(self.seed)
        points = [_anywhere(axis, rng, self.size // 2) for axis in basis.axes]
        found = [basis.join(rng.integers(shocks, size=self.size // 2), points)]
        if len(self.focus):
            own, points = basis.split(rng.choice(self.focus, self.size // 2))
            reach = 2 ** rng.uniform(-7, -1, len(own))
            near = zip(basis.axes, points, strict=True)
            found.append(basis.join(own, [_around(axis, rng, at, reach) for axis, at in near]))
        return np.unique(np.concatenate(found))


def _climbed(stream: Stream, trial: Splines, sample: Sample, seen: Seen) -> Ints:
    """Walk uphill from the states that come nearest to a violation, with ever shorter steps.

    The largest violations lie where kinks meet, which a sample alone would hardly ever hit.
    """

    def height(seen: Seen) -> Floats:
        by = seen.rise if sample.side > 0 else seen.fall
        return by / (np.maximum(np.abs(seen.upper), seen.floor) + TINY)

    basis, rng = trial.basis, np.random.default_rng((*sample.seed, 1))
    cells = _cells(basis, seen.states, stream.n_shocks)
    best = Worst(cells, seen.states, seen.actions, height(seen)).thinned()
    _, states, _, heights = best.largest(sample.size // (_TRIES * len(_REACHES)) + 1)
    for reach in _REACHES:
        shocks, points = basis.split(np.repeat(states, _TRIES))
        each = zip(basis.axes, points, strict=True)
        near = [_around(axis, rng, own, np.full(len(own), reach)) for axis, own in each]
        tried, back = np.unique(basis.join(shocks, near), return_inverse=True)
        found = height(stream.glance(trial, tried))[back].reshape(-1, _TRIES)
        top = np.arange(len(states)) * _TRIES + found.argmax(axis=1)
        states = np.where(found.max(axis=1) > heights, tried[back[top]], states)
        heights = np.maximum(heights, found.max(axis=1))
    return np.unique(states)


def survey_sample(stream: Stream, trial: Splines, sample: Sample | range) -> Tally:
    if isinstance(sample, range):
        seen = stream.glance(trial, np.arange(sample.start, sample.stop))
        return tally(trial, seen, len(seen.states) // 8 + 2)
    seen = stream.glance(trial, sample.states(trial.basis, stream.n_shocks))
    peaks = stream.glance(trial, _climbed(stream, trial, sample, seen))
    return tally(trial, seen, len(seen.states) // 8 + 2).merged(tally(trial, peaks))


def survey_block(stream: Stream, trial: Splines, tiles: Span) -> Tally:
    each = (tally(trial, stream.look_at_tile(trial, tile)) for tile in range(*tiles))
    return reduce(Tally.merged, each)


def tabulate_block(stream: Stream, trial: Splines, tiles: Span) -> list[tuple[Any, ...]]:
    """Return each tile's first state; and its actions, upper function and violations."""
    each = (stream.look_at_tile(trial, tile) for tile in range(*tiles))
    return [(int(seen.states[0]), seen.actions, seen.upper, seen.rise) for seen in each]
