"""The choice of new knots, in the partitions that contribute most to the widest gaps.

A state's gap is the expected discounted slack along the paths that leave it. So paths are simulated
from the states with the widest gaps. At each state visited, the Bellman residual T u - u is
computed across its partition along each axis. The residual's departure from a straight line is
what a new knot can remove.
"""

from typing import NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.streams.certified import walk
from tasks.streams.stream import Stream, TrialBounds
from tasks.streams.survey import StateSample, WorstStates

_PATHS, _MOST_PERIODS, _STATES = 96, 60, 3000
# The residual is computed at this many steps across a partition.
_STEPS = 8
# This share of the weight goes to states anywhere, which the next gap may be widest in.
_ELSEWHERE = 0.1


class Split(NamedTuple):
    """A candidate knot: the gain expected of it, its axis, and its index in that axis's grid."""

    gain: float
    axis: int
    point: int


def _visited(
    stream: Stream, trial: TrialBounds, widest: WorstStates, seed: int
) -> tuple[Ints, Floats]:
    """Return states on paths from the widest gaps, and a few others, with their weights."""
    rng, beta = np.random.default_rng(seed), stream.problem.precision.modulus
    prob = (np.maximum(widest.measure, 1e-300) / max(widest.measure.max(), 1e-300)) ** 4
    starts = rng.choice(widest.states, _PATHS, p=prob / prob.sum())
    periods = min(int(2 * stream.problem.effective_horizon), _MOST_PERIODS)
    draws = rng.random((_PATHS, periods))
    paths = walk(
        stream, lambda states: stream.maximize_roughly(trial, states).actions, starts, draws
    ).states
    # A state's own slack counts once for the upper bound and once for the lower, like any other's.
    visits = np.broadcast_to(beta ** np.arange(periods), paths.shape)
    visited, inverse = np.unique(paths, return_inverse=True)
    weights = np.bincount(inverse.ravel(), visits.ravel()) / visits.sum()
    if len(visited) > _STATES:
        kept, counts = np.unique(rng.choice(len(visited), _STATES, p=weights), return_counts=True)
        visited, weights = visited[kept], counts / _STATES
    count = _STATES // 2 if len(stream.states.grids) > 1 else 16 * trial.basis.axes[0].partitions
    others = StateSample((seed,), count, visited[:0]).states(trial.basis, stream.states.n_shocks)
    other_weights = np.full(len(others), _ELSEWHERE / len(others))
    return np.append(visited, others), np.append(weights, other_weights)


def splits(
    stream: Stream, trial: TrialBounds, widest: WorstStates, relative: bool, seed: int
) -> list[Split]:
    """Return one new knot for each partition that has room, the most useful first."""
    basis, candidates = trial.basis, []
    states, weights = _visited(stream, trial, widest, seed)
    shocks, points = basis.split(states)
    fractions = np.linspace(0, 1, _STEPS + 1)
    for n, axis in enumerate(basis.axes):
        # The grid can resolve a new knot only in a partition with enough points.
        has_room = np.diff(axis.marks) >= 2 * (axis.degree - axis.smoothness)
        if not has_room.any():
            continue
        offsets = np.diff(axis.marks)[:, None] * fractions
        places = (axis.marks[:-1, None] + offsets).round().astype(int)
        levels = axis.grid.at(places.ravel()).reshape(places.shape)
        across = (levels - levels[:, :1]) / (levels[:, -1:] - levels[:, :1])
        pieces, coordinates = axis.pieces(points[n]), [at[:, None] for at in points]
        coordinates[n] = places[pieces]
        lines, inverse = np.unique(basis.join(shocks[:, None], coordinates), return_inverse=True)
        greedy = stream.maximize_roughly(trial, lines)
        residuals = greedy.above[inverse].reshape(coordinates[n].shape)
        left, right = residuals[:, :1], residuals[:, -1:]
        bend = np.abs(residuals - left - (right - left) * across[pieces])
        if relative:
            bend /= np.maximum(np.abs(greedy.upper), greedy.floor)[inverse].reshape(bend.shape)
        gains = np.zeros(places.shape)
        np.add.at(gains, pieces, weights[:, None] * bend)
        for piece in np.flatnonzero(has_room).tolist():
            step = gains[piece].argmax() if axis.degree == 1 else _STEPS // 2
            point = np.clip(places[piece, step], places[piece, 0] + 1, places[piece, -1] - 1)
            candidates.append(Split(float(gains[piece].max()), n, int(point)))
    return sorted(candidates, key=lambda split: -split.gain)
