"""Bounds on the value that are linear splines, with an estimate between them.

The policy is greedy for the lower function l. Since l <= T l, following it earns at least l.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import TINY, Actions, Floats, Ints, batches
from tasks.criteria.finite_horizon import naming_period
from tasks.streams.certified import CertifiedBounds
from tasks.streams.horizon import HorizonStream, split_by_period
from tasks.streams.linear import Knots
from tasks.streams.stream import Maximizer, Stream, TrialBounds
from tasks.streams.survey import scale
from tasks.streams.tensor import Tensor

#: The rows of `LinearSplines.coefficients`.
UPPER, LOWER, FLOOR, ESTIMATE = range(4)
BOUNDS = slice(UPPER, LOWER + 1)


@dataclass(eq=False)
class LinearSplines:
    """The functions of all periods. An infinite horizon has one period, which follows itself."""

    stream: Stream | HorizonStream
    basis: Tensor
    #: (4, shocks, size). Under a horizon the shocks repeat for each period, and for the end.
    coefficients: Floats
    #: By axis of the states, the one index at which the gap counts; or -1 for every index.
    watched: Ints
    #: (2, the shocks of the periods, steps): the guides of both bounds.
    guide: Actions = field(default_factory=lambda: np.empty((2, 0, 0)))

    @cached_property
    def knots(self) -> Knots:
        return Knots(self.basis)

    @property
    def periods(self) -> int:
        return len(self.stream.problem.operators)

    def shocks_of(self, t: int) -> slice:
        count = self.stream.operator.states.n_shocks
        return slice(t * count, (t + 1) * count)

    def maximizer(self, t: int) -> Maximizer:
        if isinstance(self.stream, HorizonStream) and t == self.periods:
            return self.stream.after_the_last
        return self.stream.in_period(t)

    def trial(self, t: int, which: slice = BOUNDS) -> TrialBounds:
        """Return some functions in a period, with their continuation values."""
        own = continuation = np.ascontiguousarray(self.coefficients[which, self.shocks_of(t)])
        if t < self.periods:
            stream, following = self.stream.in_period(t), t + isinstance(self.stream, HorizonStream)
            discounted = stream.operator.beta * stream.transition
            functions = self.coefficients[which, self.shocks_of(following)]
            continuation = np.einsum("jl,flm->fjm", discounted, functions)
        guides = self.guide[which, self.shocks_of(t)]
        guide = np.concatenate(guides) if guides.size else np.empty((0, 0))
        trial = TrialBounds(self.basis, own, continuation, guide)
        vars(trial)["knots"] = self.knots  # fills its cache, so that they are laid out only once
        return trial

    def watched_knots(self) -> Ints:
        """Return the knots at which the gap counts."""
        sizes = self.stream.states.shocks.shape
        along = [*map(np.arange, sizes), *(axis.marks for axis in self.basis.axes)]
        pairs = zip(along, self.watched, strict=True)
        kept = [np.flatnonzero((points == at) | (at < 0)) for points, at in pairs]
        return np.ravel(np.ravel_multi_index(np.ix_(*kept), [*map(len, along)]))

    def gaps(self, shifts: Floats) -> tuple[Floats, Floats]:
        """Return the distance between the shifted bounds at each knot, and its scale.

        Between knots both are interpolated, so the largest ratio lies at a knot.
        """
        upper, lower, floor = self.coefficients[:3, : self.stream.states.n_shocks].reshape(3, -1)
        upper, lower = upper + shifts[0], lower - shifts[1]
        return upper - lower, scale(upper, lower, floor)

    def gap(self, shifts: Floats) -> float:
        with np.errstate(over="ignore"):
            relative = np.divide(*self.gaps(shifts))
        watches_all = self.watched.max() < 0
        return min(
            float((relative if watches_all else relative[self.watched_knots()]).max()), 1e300
        )

    def gaps_by_partition(self, shifts: Floats) -> Floats:
        """Return the largest absolute and relative gap in the partitions of each axis in turn."""
        gap, size = self.gaps(shifts)
        both, parts = np.array([gap, gap / (size + TINY)]).reshape(2, -1, *self.knots.shape), []
        for n in range(2, both.ndim):
            ends = both.max(axis=tuple(m for m in range(1, both.ndim) if m != n))
            parts.append(np.maximum(ends[:, 1:], ends[:, :-1]) if ends.shape[1] > 1 else ends)
        return np.hstack(parts)


@dataclass
class LinearBounds(CertifiedBounds):
    splines: LinearSplines  # type: ignore[assignment]
    #: The last period whose policy was read, and its lower function.
    _last: tuple[int, Any] = -1, None

    def _function(self, which: int, states: Ints) -> Floats:
        return self.splines.knots.values(self.splines.coefficients[which], states)

    def value(self, states: Ints) -> Floats:
        return np.clip(self._function(ESTIMATE, states), self.lower(states), self.upper(states))

    def whole(self, name: str) -> Floats:
        """Return "value", "lower", "upper" or "relative_gaps" in every state."""
        out = np.empty(self.stream.states.count)
        for part in batches(0, len(out)):
            out[part] = getattr(self, name)(np.arange(part.start, part.stop))
        return out

    def relative_gaps(self, states: Ints) -> Floats:
        upper, lower = self.upper(states), self.lower(states)
        return (upper - lower) / scale(upper, lower, self._function(FLOOR, states))

    @property
    def watched_states(self) -> Ints | None:
        splines = self.splines
        return splines.knots.states(splines.watched_knots()) if splines.watched.max() >= 0 else None

    @property
    def fitted(self) -> Floats:
        return self.splines.coefficients[ESTIMATE, : self.stream.states.n_shocks]

    def greedy(self, states: Ints) -> Actions:
        parts = []
        for t, _, within in split_by_period(states, self.stream.operator.states):
            if (last := self._last)[0] != t:
                self._last = last = t, self.splines.trial(t, slice(LOWER, LOWER + 1))
            with naming_period(t if isinstance(self.stream, HorizonStream) else None):
                parts.append(self.stream.in_period(t).totals(last[1], within).actions[0])
        return np.concatenate(parts)
