"""The choice of new knots for a linear spline.

A state's gap is the discounted sum of the widths at the knots that its paths visit. So cells are
drawn in proportion to their part in the widest gaps. Along each axis, the estimate's Bellman
residual is computed across the cell's partition. Its departure from a straight line is what knots
in that partition can remove, and shows where a kink lies.
"""

from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from pipeline.methods.linear import searches
from pipeline.methods.linear.envelope import Envelope
from tasks.arrays import Floats, Ints, sums_by
from tasks.streams.linear_bounds import ESTIMATE
from tasks.streams.tensor import Axis, Tensor
from tasks.streams.violations import drawn_beyond

# The residual is computed at this many steps across a partition.
_STEPS = 8
# The ways to cut a partition at those steps, into at most four pieces.
_CUTS = [cuts for count in range(4) for cuts in combinations(range(1, _STEPS), count)]
# There is a probe for this many knots, within these limits.
_KNOTS_PER_PROBE, _PROBES = 20, (300, 20_000)
# This share of the probes goes where the widths are largest, since a shift must cover those: at
# first, and once a target has been missed.
_ANYWHERE = 0.15, 0.5


class _Options(NamedTuple):
    """For each partition of one axis, the best way to add each number of knots."""

    #: (partitions, knots added): the error that is then expected to be left.
    errors: Floats
    #: The new knots for each of those, padded with the partition's first.
    points: Ints


def _probabilities(envelope: Envelope, relative: bool, has_missed: bool) -> Floats:
    widths = envelope.widths
    parts = envelope.visits(envelope.weights(relative)) * widths
    if not parts.any():
        return widths / widths.sum()
    matters = envelope.shifts_by_constants and (has_missed or envelope.splines.watched.max() < 0)
    share, largest = _ANYWHERE[has_missed] * matters, (widths / widths.max()) ** 4
    return (1 - share) * parts / parts.sum() + share * largest / largest.sum()


def _probed(envelope: Envelope, probabilities: Floats) -> tuple[Ints, list[Ints], Floats]:
    """Draw states. Return their shocks, their points, and the weight of the errors there."""
    knots, rng = envelope.splines.knots, np.random.default_rng(len(envelope.widths))
    count = int(np.clip(len(envelope.widths) / _KNOTS_PER_PROBE, *_PROBES))
    ends = np.cumsum(probabilities)
    drawn = cells = np.searchsorted(ends, (np.arange(count) + rng.random()) / count * ends[-1])
    for numbers, stride, size in zip(
        knots.places(drawn)[1], knots.strides, knots.shape, strict=True
    ):
        cells = cells - stride * (
            (numbers > 0) & ((rng.random(count) < 0.5) | (numbers == size - 1))
        )
    return *drawn_beyond(knots, cells, rng), 1 / envelope.widths[drawn]


def _residuals(envelope: Envelope, states: Ints) -> Floats:
    splines, residuals = envelope.splines, np.empty(states.shape)
    times, within = np.divmod(states, splines.stream.operator.states.count)
    for t in np.unique(times[:, 0]).tolist():
        trial, rows = splines.trial(t, slice(ESTIMATE, ESTIMATE + 1)), times[:, 0] == t
        residuals[rows] = searches.residuals(
            splines.maximizer(t), trial, within[rows], envelope.run
        )
    return residuals


def _options(
    axis: Axis, places: Ints, pieces: Ints, residuals: Floats, weights: Floats
) -> _Options:
    """`places` has each partition's steps, and `residuals` a row across each probe's partition."""
    levels = axis.grid.at(places.ravel()).reshape(places.shape)[pieces]

    def measured(a: int, b: int) -> Floats:
        x, y = levels[:, a : b + 1] - levels[:, [a]], residuals[:, a : b + 1] - residuals[:, [a]]
        bends = y - y[:, -1:] * x / np.where(x[:, -1:] > 0, x[:, -1:], 1.0)
        return sums_by(pieces, weights * np.ptp(bends, axis=1), len(places))

    whole, width, by_piece = measured(0, _STEPS), places[:, -1] - places[:, 0], {}
    for a, b in combinations(range(_STEPS + 1), 2):
        # New knots bring bends of their own, so half of the estimate is that of a smooth function.
        length = 1.0 * (places[:, b] - places[:, a])
        smooth = whole * (length**2 - 1).clip(0) / np.maximum(1.0 * width * width - 1, 1)
        by_piece[a, b] = length / width * (measured(a, b) + smooth) / 2
    errors = np.array([sum(by_piece[ends] for ends in pairwise((0, *c, _STEPS))) for c in _CUTS])
    counts, steps = np.array([*map(len, _CUTS)]), np.array([(*c, 0, 0, 0)[:3] for c in _CUTS])
    best = np.array([np.where(counts[:, None] == n, errors, np.inf).argmin(0) for n in range(4)]).T
    partitions = np.arange(len(places))[:, None]
    return _Options(errors[best, partitions], places[partitions[..., None], steps[best]])


class Refinements:
    """The finer bases that one set of probes suggests, from the least to the largest."""

    def __init__(
        self, envelope: Envelope, relative: bool, most: tuple[int, ...], has_missed: bool
    ) -> None:
        """`most` limits the partitions of each axis."""
        self.basis = basis = envelope.splines.basis
        self._most = most
        self.options: dict[int, _Options] = {}
        pairs, steps = enumerate(zip(basis.axes, most, strict=True)), []
        with_room = {n: a for n, (a, limit) in pairs if a.partitions < min(limit, len(a.grid) - 1)}
        with_room = with_room if envelope.widths.any() else {}
        if with_room:
            shocks, points, weights = _probed(
                envelope, _probabilities(envelope, relative, has_missed)
            )
        for n, axis in with_room.items():
            offsets = np.diff(axis.marks)[:, None] * np.linspace(0, 1, _STEPS + 1)
            places, pieces = (
                axis.marks[:-1, None] + offsets.round().astype(int),
                axis.pieces(points[n]),
            )
            lines = [places[pieces] if m == n else at[:, None] for m, at in enumerate(points)]
            residuals = _residuals(envelope, basis.join(shocks[:, None], lines))
            self.options[n] = options = _options(axis, places, pieces, residuals, weights)
            # A partition's later knots must not seem to gain more than its earlier ones.
            gains = np.minimum.accumulate(-np.diff(options.errors), axis=1)
            order = np.argsort(-gains, None, kind="stable")[: most[n] - axis.partitions]
            order = order[gains.flat[order] > 0]
            # Each knot makes the basis larger by a share, which is its price.
            sizes = len(axis.marks) + np.arange(len(order))
            steps.append([gains.flat[order], 1 / sizes, 0 * order + n, order // gains.shape[1]])
        gains, prices, axes, partitions = np.hstack([np.empty((4, 0)), *steps])
        order = np.argsort(-gains / prices, kind="stable")
        self._axes, self._partitions = axes[order].astype(int), partitions[order].astype(int)
        whole = sum(options.errors[:, 0].sum() for options in self.options.values())
        #: After each further knot: the share of the error that is left, and the size of the basis.
        self.errors = 1 - np.cumsum(gains[order]) / (whole or 1.0)
        self.sizes = basis.size * np.cumprod(1 + prices[order])

    def with_knots(self, count: int) -> Tensor:
        marks = [axis.marks for axis in self.basis.axes]
        for n, options in self.options.items():
            chosen = self._partitions[:count][self._axes[:count] == n]
            added = np.bincount(chosen, minlength=len(options.errors))
            marks[n] = np.union1d(marks[n], options.points[np.arange(len(added)), added])
        return self.basis.with_marks(marks)

    def halved(self) -> Tensor:
        """Return the basis with a knot in the middle of as many partitions as may be split."""
        marks = []
        for axis, most in zip(self.basis.axes, self._most, strict=True):
            middles = np.setdiff1d((axis.marks[1:] + axis.marks[:-1]) // 2, axis.marks)
            marks.append(np.union1d(axis.marks, middles[: max(most - axis.partitions, 0)]))
        return self.basis.with_marks(marks)
