"""Certified splines, read a few states at a time."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.streams.lazy import LazyArray
from tasks.streams.stream import Splines, Stream


class Walk(NamedTuple):
    """Paths of a policy, as (paths, periods)."""

    states: Ints
    actions: Actions


def walk(stream: Stream, choose: Any, starts: Ints, draws: Floats) -> Walk:
    """Follow `choose`, which takes states in order, given a row of uniform draws for each start."""
    states, actions = [np.asarray(starts, np.int64)], []
    for t, column in enumerate(draws.T, 1):
        own, back = np.unique(states[-1], return_inverse=True)
        actions.append(choose(own)[back])
        if t < draws.shape[1]:
            states.append(stream.advance(states[-1], actions[-1], column))
    return Walk(np.column_stack(states), np.column_stack(actions))


@dataclass
class Answer:
    stream: Stream
    splines: Splines
    #: The constants that are added to the upper function, and taken from the lower.
    shifts: Floats
    #: States drawn from a guess at the long run.
    starts: Ints
    #: Paths from those, once they have been needed.
    long_run: Walk | None = None
    #: The states that a report draws.
    shown: Walk | None = None
    #: States in order, whose actions are known without the model's code.
    known: Walk = field(default_factory=lambda: Walk(np.empty(0, np.int64), np.empty(0, np.int64)))

    def _function(self, which: int, states: Ints) -> Floats:
        return self.splines.basis.values(self.splines.own[which], states)

    def upper(self, states: Ints) -> Floats:
        return self._function(0, states) + self.shifts[0]

    def lower(self, states: Ints) -> Floats:
        return self._function(1, states) - self.shifts[1]

    def value(self, states: Ints) -> Floats:
        return np.maximum(self._function(0, states), self.lower(states))

    def evaluate(self, levels: Floats, derivative: int) -> Floats:
        """Return the upper function of a single state, or a derivative, under each shock."""
        axis = self.splines.basis.axes[0]
        each = (
            np.polynomial.polynomial.polyder(axis.cubics(own), derivative, axis=1)
            for own in self.splines.own[0]
        )
        levels = np.require(levels, None, ["C", "W"])
        return np.array(
            [axis.along(np.pad(own, ((0, 0), (0, derivative))), levels) for own in each]
        )

    def actions(self, states: Ints) -> Actions:
        """Return the policy, in the problem's own numbering."""
        own, back = np.unique(np.asarray(states, np.int64), return_inverse=True)
        found: Actions = np.empty(len(own), self._kind)
        held = np.isin(own, self.known.states, assume_unique=True)
        found[held] = self.known.actions[np.searchsorted(self.known.states, own[held])]
        if not held.all():
            found[~held] = self.stream.look(self.splines, own[~held]).actions
        return found[back]

    def remember(self, *pairs: Walk) -> None:
        states, actions = (
            np.concatenate(own, None) for own in zip(self.known, *pairs, strict=True)
        )
        states, first = np.unique(states, return_index=True)
        self.known = Walk(states, actions[first])

    @property
    def _kind(self) -> type:
        return np.float64 if self.stream.problem.continuous else np.int64

    def arrays(self) -> dict[str, Any]:
        """Return what a `Result` holds, flat and lazy."""
        shape = (self.stream.n_states,)
        own = {n: LazyArray(shape, getattr(self, n), float) for n in ("value", "lower", "upper")}
        return own | {"policy": LazyArray(shape, self.actions, self._kind)}

    def walk(self, starts: Ints, draws: Floats) -> Walk:
        return walk(self.stream, self.actions, starts, draws)
