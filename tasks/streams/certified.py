"""Bounds on the value in the form of splines, which are read a few states at a time.

If T u <= u + a in every state, then the value is at most u + a / (1 - beta). If a policy's operator
has T l >= l - b, then that policy's value is at least l - b / (1 - beta). These are the
MacQueen-Porteus bounds, for the upper function u and the lower function l.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder

from tasks.arrays import Actions, Floats, Ints
from tasks.streams.horizon import HorizonStream
from tasks.streams.lazy import LazyArray
from tasks.streams.stream import Stream, TrialBounds


class Walk(NamedTuple):
    """Paths of a policy, as (paths, periods)."""

    states: Ints
    actions: Actions


def walk(stream: Stream | HorizonStream, choose: Any, starts: Ints, draws: Floats) -> Walk:
    """Simulate a policy from each start, given a row of uniform draws for each.

    `choose` returns the actions of distinct, sorted states.
    """
    states, actions = [np.asarray(starts, np.int64)], []
    for t, column in enumerate(draws.T, 1):
        distinct, inverse = np.unique(states[-1], return_inverse=True)
        actions.append(choose(distinct)[inverse])
        if t < draws.shape[1]:
            states.append(stream.advance(states[-1], actions[-1], column))
    return Walk(np.column_stack(states), np.column_stack(actions))


@dataclass
class CertifiedBounds:
    """Trial bounds, with the shifts that make them true bounds, and their greedy policy."""

    stream: Stream | HorizonStream
    splines: TrialBounds
    #: The constants that are added to the upper function, and taken from the lower.
    shifts: Floats
    #: States drawn from an estimate of the long-run distribution.
    starts: Ints
    #: Paths from those, once they have been needed.
    long_run: Walk | None = None
    #: The states that a report draws.
    shown: Walk | None = None
    #: Sorted states whose actions are known without the model's code.
    known: Walk = field(default_factory=lambda: Walk(np.empty(0, np.int64), np.empty(0, np.int64)))

    def _function(self, which: int, states: Ints) -> Floats:
        return self.splines.basis.values(self.splines.coefficients[which], states)

    def upper(self, states: Ints) -> Floats:
        return self._function(0, states) + self.shifts[0]

    def lower(self, states: Ints) -> Floats:
        return self._function(1, states) - self.shifts[1]

    def value(self, states: Ints) -> Floats:
        """Estimate the value by the unshifted upper function, but no less than the lower bound."""
        return np.maximum(self._function(0, states), self.lower(states))

    @property
    def watched_states(self) -> Ints | None:
        """The knots' states at which the gap counts, or None if it counts in every state."""
        return None

    @property
    def fitted(self) -> Floats:
        """The coefficients of the function that estimates the value."""
        return self.splines.coefficients[0]

    def greedy(self, states: Ints) -> Actions:
        """Work out the policy in some distinct, sorted states."""
        return self.stream.in_period(0).maximize(self.splines, states).actions

    def evaluate(self, levels: Floats, derivative: int) -> Floats:
        """Return the fitted function, or a derivative, under each shock. There must be one grid."""
        axis = self.splines.basis.axes[0]
        cubics = (polyder(axis.cubics(f), derivative, axis=1) for f in self.fitted)
        levels = np.require(levels, None, ["C", "W"])
        padding = (0, 0), (0, derivative)
        return np.array([axis.along(np.pad(table, padding), levels) for table in cubics])

    def actions(self, states: Ints) -> Actions:
        """Return the policy, in the operator's numbering."""
        distinct, inverse = np.unique(np.asarray(states, np.int64), return_inverse=True)
        actions: Actions = np.empty(len(distinct), self._dtype)
        stored = np.isin(distinct, self.known.states, assume_unique=True)
        actions[stored] = self.known.actions[np.searchsorted(self.known.states, distinct[stored])]
        if not stored.all():
            actions[~stored] = self.greedy(distinct[~stored])
        return actions[inverse]

    def remember(self, *pairs: Walk) -> None:
        """Add these states and their actions to `known`."""
        columns = zip(*[self.known] * bool(len(self.known.states)), *pairs, strict=True)
        states, actions = (np.concatenate(parts, None) for parts in columns)
        states, first = np.unique(states, return_index=True)
        self.known = Walk(states, actions[first])

    @property
    def _dtype(self) -> np.dtype[Any]:
        actions = self.stream.operator.actions
        return actions.dtype if actions.is_continuous else np.dtype(np.int64)

    def labels(self, states: Ints) -> Actions:
        return self.stream.operator.actions.to_labels(self.actions(states)).astype(self._dtype)

    def arrays(self) -> dict[str, Any]:
        """Return what a `Result` holds, flat and lazy."""
        shape = (self.stream.states.count,)
        arrays = {n: LazyArray(shape, getattr(self, n), float) for n in ("value", "lower", "upper")}
        return arrays | {"policy": LazyArray(shape, self.labels, self._dtype)}

    def walk(self, starts: Ints, draws: Floats) -> Walk:
        return walk(self.stream, self.actions, starts, draws)
