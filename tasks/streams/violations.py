"""The tasks that fit and check linear splines: at the knots, on samples, and in every state.

An upper function u is *violated* by T u - u, and a lower function l by l - T l. Each task reports,
for every knot, the largest violation among the states that touch it. These maxima merge to the
same whatever the blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tasks.actions import index_of
from tasks.arrays import Actions, Floats, Ints
from tasks.errors import SolverError
from tasks.streams.linear import Knots
from tasks.streams.stream import Maximizer, Totals, TrialBounds
from tasks.streams.survey import around
from tasks.threads import Span

# The share of a sample's coordinates that lie on a knot or beside one, where extremes often do.
_BY_A_KNOT = 0.25
# For each function, this share of a sample climbs. It tries so many steps of each length, which is
# a share of a partition.
_CLIMBERS, _TRIES, _REACHES = 0.02, 4, (0.4, 0.25, 0.15, 0.1, 0.05)
#: The states that are searched for each one that is drawn.
SEARCHED = 1 + 2 * _CLIMBERS * _TRIES * len(_REACHES)


class Peaks(NamedTuple):
    """The largest violations around a run of knots, for the upper and the lower function."""

    first: int
    heights: Floats
    #: How many states' policy leaves the grid, and the first such state and its action.
    clipped: tuple[int, int, int] = 0, 0, 0

    def raise_into(self, heights: Floats, first: int = 0) -> None:
        """Raise the entries of an array over the knots, which begins at the `first`."""
        part = heights[:, self.first - first :][:, : self.heights.shape[1]]
        np.maximum(part, self.heights, out=part)

    @classmethod
    def merged(cls, parts: list[Peaks]) -> Peaks:
        first = min(part.first for part in parts)
        stop = max(part.first + part.heights.shape[1] for part in parts)
        heights = np.full((2, stop - first), -np.inf)
        for part in parts:
            part.raise_into(heights, first)
        return cls(first, heights, clipping([part.clipped for part in parts]))


def clipping(parts: list[tuple[int, int, int]]) -> tuple[int, int, int]:
    """Merge several of `Peaks.clipped`."""
    return sum(part[0] for part in parts), *next((p[1:] for p in parts if p[0]), (0, 0))


def _compared(trial: TrialBounds, found: Totals) -> tuple[Floats, Peaks]:
    violations, first, heights = trial.knots.violations(
        trial.coefficients, found.states, found.totals
    )
    if not np.isfinite(violations).all():
        raise SolverError("the bounds overflowed; rescale the rewards")
    if not len(clipped := np.flatnonzero(found.clipped)):
        return violations, Peaks(first, heights)
    pair = found.states.item(clipped[0]), index_of(found.actions[-1]).item(clipped[0])
    return violations, Peaks(first, heights, (len(clipped), *pair))


def search_knots(stream: Maximizer, trial: TrialBounds, span: Span) -> tuple[Actions, Floats]:
    """Return the best actions and their totals at a run of knots."""
    return stream.totals(trial, trial.knots.states(np.arange(*span)), roughly=True)[1:3]


def search_states(stream: Maximizer, trial: TrialBounds, states: Ints) -> Floats:
    """Return a single function's Bellman residuals."""
    totals = stream.totals(trial, states, roughly=True).totals[0]
    return totals - trial.knots.values(trial.coefficients, states)


def drawn_beyond(knots: Knots, which: Ints, rng: np.random.Generator) -> tuple[Ints, list[Ints]]:
    """Draw a state in the cell that begins at each of some knots. Return its shock and points."""
    (shocks, numbers), points = knots.places(which), []
    for axis, i in zip(knots.basis.axes, numbers, strict=True):
        low, draws = axis.marks[i], rng.random(len(i))
        width = np.append(np.diff(axis.marks), 0)[i]
        inside = ((draws - _BY_A_KNOT) / (1 - _BY_A_KNOT) * width).astype(np.int64)
        beside = (3 / _BY_A_KNOT * draws).astype(np.int64) - 1
        offsets = np.where(draws < _BY_A_KNOT, np.where(beside < 0, width - 1, beside), inside)
        points.append(low + np.clip(offsets, 0, width))
    return shocks, points


class CellSample(NamedTuple):
    """Seeded states: so many in the cell that begins at each knot, from the first on."""

    seed: tuple[int, ...]
    first: int
    counts: Ints


def survey_cells(stream: Maximizer, trial: TrialBounds, sample: CellSample) -> Peaks:
    """Search a sample, and climb from its worst states.

    The largest violations lie where kinks meet, which a sample alone would hardly ever hit.
    """
    basis, rng, parts = trial.basis, np.random.default_rng(sample.seed), list[Peaks]()

    def violations(states: Ints) -> Floats:
        distinct, inverse = np.unique(states, return_inverse=True)
        found, peaks = _compared(trial, stream.totals(trial, distinct, roughly=True))
        parts.append(peaks)
        return found[:, inverse]

    cells = np.repeat(sample.first + np.arange(len(sample.counts)), sample.counts)
    found = violations(states := basis.join(*drawn_beyond(trial.knots, cells, rng)))
    count = int(_CLIMBERS * len(states)) + 1
    worst, sides = np.argpartition(found, -count)[:, -count:].ravel(), np.repeat([0, 1], count)
    states, heights, rows = states[worst], found[sides, worst], np.arange(2 * count)
    for reach in _REACHES:
        shocks, points = basis.split(np.repeat(states, _TRIES))
        nearby = [around(a, rng, at, reach) for a, at in zip(basis.axes, points, strict=True)]
        tried = basis.join(shocks, nearby)
        scores = violations(tried).reshape(2, -1, _TRIES)[sides, rows]
        best = tried[rows * _TRIES + scores.argmax(axis=1)]
        states = np.where(scores.max(axis=1) > heights, best, states)
        heights = np.maximum(heights, scores.max(axis=1))
    return Peaks.merged(parts)


def check_block(stream: Maximizer, trial: TrialBounds, tiles: Span) -> Peaks:
    """Search every state of some tiles exactly."""
    each = (stream.totals_of_tile(trial, tile) for tile in range(*tiles))
    return Peaks.merged([_compared(trial, found)[1] for found in each])


def tabulate_block(
    stream: Maximizer, trial: TrialBounds, tiles: Span
) -> tuple[Peaks, list[tuple[int, Actions]]]:
    """Also return each tile's first state, and the actions that are greedy for the lower."""
    peaks, policy = [], []
    for tile in range(*tiles):
        peaks.append(_compared(trial, found := stream.totals_of_tile(trial, tile))[1])
        policy.append((found.states.item(0), found.actions[-1].copy()))
    return Peaks.merged(peaks), policy
