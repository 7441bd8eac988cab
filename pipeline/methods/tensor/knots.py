"""Where to add knots: in the partitions that a spline follows worst, on the way from a wide gap.

A gap is the discounted slack along the paths that leave its state. So this follows such paths, and
at their states looks along each axis, across one partition, at what one more period of the model
adds to the spline. The part of that which is not a straight line is what a new knot can take up.
"""

from typing import NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.streams.certified import walk
from tasks.streams.stream import Splines, Stream
from tasks.streams.survey import Sample, Worst
from tasks.streams.tensor import Axis

_PATHS, _MOST_PERIODS, _STATES = 96, 60, 3000
# The places in a partition that are tried.
_STEPS = 8
# This share of the weight goes to states anywhere, which the next gap may be widest in.
_ELSEWHERE = 0.1


class Split(NamedTuple):
    gain: float
    axis: int
    point: int


def _visited(stream: Stream, trial: Splines, widest: Worst, seed: int) -> tuple[Ints, Floats]:
    rng, beta = np.random.default_rng(seed), stream.problem.modulus
    odds = (np.maximum(widest.measure, 1e-300) / max(widest.measure.max(), 1e-300)) ** 4
    starts = rng.choice(widest.states, _PATHS, p=odds / odds.sum())
    periods = min(int(2 / (1 - beta)), _MOST_PERIODS)
    draws = rng.random((_PATHS, periods))
    paths = walk(stream, lambda own: stream.glance(trial, own).actions, starts, draws).states
    # A state's own slack counts once for the upper bound and once for the lower, like any other's.
    visits = np.broadcast_to(beta ** np.arange(periods), paths.shape)
    seen, back = np.unique(paths, return_inverse=True)
    weights = np.bincount(back.ravel(), visits.ravel()) / visits.sum()
    if len(seen) > _STATES:
        kept, counts = np.unique(rng.choice(len(seen), _STATES, p=weights), return_counts=True)
        seen, weights = seen[kept], counts / _STATES
    count = _STATES // 2 if len(stream.grids) > 1 else 16 * trial.basis.axes[0].partitions
    others = Sample((seed,), count, seen[:0]).states(trial.basis, stream.n_shocks)
    return np.append(seen, others), np.append(
        weights, np.full(len(others), _ELSEWHERE / len(others))
    )


def _room(axis: Axis) -> np.ndarray:
    """Mark the partitions that the grid can resolve a new knot in."""
    return np.diff(axis.marks) >= 2 * (axis.degree - axis.smoothness)


def splits(stream: Stream, trial: Splines, widest: Worst, relative: bool, seed: int) -> list[Split]:
    """Return one new knot for each partition that has room, the most useful first."""
    basis, found = trial.basis, []
    states, weights = _visited(stream, trial, widest, seed)
    shocks, points = basis.split(states)
    shares = np.linspace(0, 1, _STEPS + 1)
    for n, axis in enumerate(basis.axes):
        if not _room(axis).any():
            continue
        places = (axis.marks[:-1, None] + np.diff(axis.marks)[:, None] * shares).round().astype(int)
        levels = axis.grid.at(places.ravel()).reshape(places.shape)
        across = (levels - levels[:, :1]) / (levels[:, -1:] - levels[:, :1])
        pieces, own = axis.pieces(points[n]), [at[:, None] for at in points]
        own[n] = places[pieces]
        lines, back = np.unique(basis.join(shocks[:, None], own), return_inverse=True)
        seen = stream.glance(trial, lines)
        added = seen.rise[back].reshape(own[n].shape)
        bend = np.abs(added - added[:, :1] - (added[:, -1:] - added[:, :1]) * across[pieces])
        if relative:
            bend /= np.maximum(np.abs(seen.upper), seen.floor)[back].reshape(bend.shape)
        gains = np.zeros(places.shape)
        np.add.at(gains, pieces, weights[:, None] * bend)
        for piece in np.flatnonzero(_room(axis)).tolist():
            step = gains[piece].argmax() if axis.degree == 1 else _STEPS // 2
            point = np.clip(places[piece, step], places[piece, 0] + 1, places[piece, -1] - 1)
            found.append(Split(float(gains[piece].max()), n, int(point)))
    return sorted(found, key=lambda split: -split.gain)
