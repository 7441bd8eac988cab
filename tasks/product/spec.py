"""A product problem as it travels, and how its states and choices are numbered.

State j * n_x + x is the j-th combination of shocks at the x-th combination of grid points.
Choices are numbered so that those which share a lottery over the next states lie side by side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.bellman import Axes
from tasks.compile.wired import Wired

#: A next value within this share of a step from a grid point is that point, off by round-off.
SNAP = 1e-11
#: One that overshoots the grid by this share of its span, or less, is not reported as clipped.
OVERSHOOT = 1e-9
#: How far chances may be from summing to one. They are then rescaled.
NEAR_ONE = 1e-6


class Draw(NamedTuple):
    """A shock or an event: the levels of its variables, and their odds."""

    levels: dict[str, np.ndarray]
    #: A shock's transition matrix; an event's chances, or the function that gives each.
    odds: Any

    @property
    def axis(self) -> str:
        return "_".join(self.levels)

    @property
    def size(self) -> int:
        return len(next(iter(self.levels.values())))


class Motion(NamedTuple):
    states: tuple[str, ...]
    function: Wired
    returns_tuple: bool


def over_product(axes: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return each variable's level at every combination of the axes, the last varying fastest."""
    sizes = [len(next(iter(axis.values()))) for axis in axes]
    return {
        name: np.tile(np.repeat(levels, math.prod(sizes[n + 1 :])), math.prod(sizes[:n]))
        for n, axis in enumerate(axes)
        for name, levels in axis.items()
    }


@dataclass(frozen=True, eq=False)
class Blueprint:
    shocks: tuple[Draw, ...]
    states: dict[str, np.ndarray]
    actions: dict[str, np.ndarray]
    events: tuple[Draw, ...]
    motions: tuple[Motion, ...]
    #: The reward, which alone decides what is feasible, then any costs; and the weight of each.
    payoffs: tuple[Wired, ...]
    weights: tuple[float, ...] = (1.0,)
    #: The chosen state whose best next value is claimed to rise with it.
    monotone: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Blueprint, tuple(getattr(self, field.name) for field in fields(self))

    def given(self, **values: Any) -> Blueprint:
        """Return it with these values for the functions' arguments of those names."""
        return replace(
            self,
            events=tuple(
                event._replace(odds=event.odds.given(**values)) if callable(event.odds) else event
                for event in self.events
            ),
            motions=tuple(m._replace(function=m.function.given(**values)) for m in self.motions),
            payoffs=tuple(payoff.given(**values) for payoff in self.payoffs),
        )

    @cached_property
    def axes(self) -> Axes:
        sizes = {shock.axis: shock.size for shock in self.shocks}
        levels = {n: (shock.axis, v) for shock in self.shocks for n, v in shock.levels.items()}
        return Axes(
            sizes | {name: len(grid) for name, grid in self.states.items()},
            levels | {name: (name, grid) for name, grid in self.states.items()},
            exogenous=tuple(sizes),
        )

    @cached_property
    def n_x(self) -> int:
        return math.prod(map(len, self.states.values()))

    @cached_property
    def strides(self) -> dict[str, int]:
        """How far apart, in number, the neighbours along each axis are."""
        shape = self.axes.shape
        return {name: math.prod(shape[n + 1 :]) for n, name in enumerate(self.axes.sizes)}

    @cached_property
    def chosen(self) -> dict[str, str]:
        """The states that no motion moves, by the name of their choice."""
        moved = {name for motion in self.motions for name in motion.states}
        return {f"{name}_next": name for name in self.states if name not in moved}

    @cached_property
    def choices(self) -> dict[str, np.ndarray]:
        """Each choice's levels, in the order that the user's numbering follows."""
        return self.actions | {choice: self.states[name] for choice, name in self.chosen.items()}

    @cached_property
    def n_choices(self) -> int:
        return math.prod(map(len, self.choices.values()))

    @cached_property
    def n_events(self) -> int:
        return math.prod(event.size for event in self.events)

    @cached_property
    def varying_chances(self) -> list[Wired]:
        """The functions whose chances depend on the state or the choice."""
        return [e.odds for e in self.events if callable(e.odds) and e.odds.variables - {*e.levels}]

    @cached_property
    def functions(self) -> list[Wired]:
        return [*self.payoffs, *self.varying_chances, *(m.function for m in self.motions)]

    def takes_choice(self, function: Wired) -> bool:
        return bool(function.variables & self.choices.keys())

    def takes_event(self, function: Wired) -> bool:
        return any(function.variables & event.levels.keys() for event in self.events)

    @cached_property
    def inner(self) -> list[str]:
        """The last choices: chosen states that nothing but the payoffs looks at."""
        seen = {name for f in self.functions[len(self.payoffs) :] for name in f.variables}
        last = f"{self.monotone}_next"
        if self.monotone and last in seen:
            return []
        return sorted((name for name in self.chosen if name not in seen), key=last.__eq__)

    @cached_property
    def order(self) -> dict[str, int]:
        """The size of each choice, in the order of the problem's own numbering."""
        last = f"{self.monotone}_next"
        names = sorted(self.choices, key=lambda name: (name in self.inner, name == last))
        return {name: len(self.choices[name]) for name in names}

    @cached_property
    def decided(self) -> list[Motion]:
        """The motions to work out for each choice. The others need it once per state."""
        own = [m for m in self.motions if self.takes_choice(m.function)]
        entangled = any(self.takes_event(m.function) for m in own) or any(
            map(self.takes_choice, self.varying_chances)
        )
        return [
            m
            for m in self.motions
            if self.takes_choice(m.function) or (entangled and self.takes_event(m.function))
        ]

    @cached_property
    def longest_row(self) -> int:
        """The most grid points that one choice can lead to, counting repeats."""
        by_event = any(self.takes_event(motion.function) for motion in self.motions)
        moved = sum(len(self.states[name]) > 1 for m in self.motions for name in m.states)
        return (self.n_events if by_event else 1) * 2**moved

    def offsets(self) -> Ints:
        """Return each choice's part of the number of the next grid point."""
        steps = [
            {name: np.arange(size) * self.strides.get(self.chosen.get(name, ""), 0)}
            for name, size in self.order.items()
        ]
        return sum(over_product(steps).values(), np.zeros(self.n_choices, np.int64))

    def renumber(self, choices: Ints, to_user: bool) -> Ints:
        own, users = list(self.order), list(self.choices)
        if own == users:
            return choices
        old, new = (own, users) if to_user else (users, own)
        index = dict(zip(old, np.unravel_index(choices, [self.order[n] for n in old]), strict=True))
        numbers = np.ravel_multi_index([index[n] for n in new], [self.order[n] for n in new])
        return np.asarray(numbers, np.int32)

    def transitions(self, beta: float) -> list[Floats]:
        """Return each shock's matrix, the first of them discounted."""
        matrices = [shock.odds for shock in self.shocks] or [np.ones((1, 1))]
        return [beta * matrices[0], *(matrix.copy() for matrix in matrices[1:])]
