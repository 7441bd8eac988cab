"""The description of a product problem, and how its states and choices are numbered.

State j * n_x + x is the j-th combination of shocks at the x-th combination of grid points.
Choices are numbered so that those which share a lottery over the next states lie side by side.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import ENDING, Floats, Ints
from tasks.compile.wired import Wired
from tasks.grid.spacing import Grid
from tasks.states import MOST_STATES, Axes, StateSpace

#: A next value within this share of a step from a grid point is that point, off by round-off.
SNAP = 1e-11
#: One that overshoots the grid by this share of its span, or less, is not reported as clipped.
OVERSHOOT = 1e-9
# What a spec caches that holds no function, and so is the same in every period.
_SAME_IN_EVERY_PERIOD = (
    "space axes n_x strides chosen choices n_choices n_events inner order calls_per_pair "
    "longest_row moving per_row line_axes"
)
#: How far probabilities may be from summing to one. They are then rescaled.
NEAR_ONE = 1e-6
# Discount factors are held to this range, so that none hides a dead end or overflows.
_LEAST_PATIENT, _MOST_PATIENT = 1e-100, 1e50


class Draw(NamedTuple):
    """A shock or an event: the levels of its variables, and their probabilities."""

    levels: dict[str, np.ndarray]
    #: A shock's transition matrix; an event's probabilities, or the function that gives each.
    probs: Any

    @property
    def axis(self) -> str:
        return "_".join(self.levels)

    @property
    def size(self) -> int:
        return len(next(iter(self.levels.values())))


class Motion(NamedTuple):
    """A law of motion: the function that gives the next values of some states.

    A chance of survival and a discount factor are motions of no state. What their function returns
    multiplies the probabilities of wherever the others lead.
    """

    states: tuple[str, ...]
    function: Wired
    returns_tuple: bool = False
    #: "survival" or "beta", if it is one of those.
    weight: str = ""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that a weight may be."""
        return (-ENDING, 1 + ENDING) if self.weight == "survival" else (0.0, _MOST_PATIENT)

    @property
    def clipping(self) -> tuple[float, float]:
        """The range into which a weight is then clipped. Only an end makes a future not count."""
        return (0.0, 1.0) if self.weight == "survival" else (_LEAST_PATIENT, _MOST_PATIENT)


class Group(NamedTuple):
    """Motions that share events, and those events by number. Groups are independent."""

    motions: tuple[Motion, ...]
    events: tuple[int, ...]


class Calendar(NamedTuple):
    """What changes from one period of a finite horizon to the next."""

    betas: Floats
    #: Each shock's matrix, or its matrix for each period.
    matrices: tuple[Floats, ...]


def over_product(axes: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return each variable's level at every combination of the axes, the last varying fastest."""
    sizes = [len(next(iter(axis.values()))) for axis in axes]
    return {
        name: np.tile(np.repeat(levels, math.prod(sizes[n + 1 :])), math.prod(sizes[:n]))
        for n, axis in enumerate(axes)
        for name, levels in axis.items()
    }


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A model's grids and functions, from which a worker can rebuild its operator."""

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
    #: Costs that are not yet among the payoffs.
    side_costs: tuple[Wired, ...] = ()
    #: Whether a state may have no feasible plan.
    dead_ends: bool = False
    #: Under a horizon: all of its periods, and the one that this describes.
    calendar: Calendar | None = None
    period: int = 0
    #: The choices that may lie between their options. Any that affects what happens next is first.
    continuous: tuple[str, ...] = ()
    #: Whether a discount factor among the motions counts. Without it, lotteries are probabilities.
    discounts: bool = True
    #: The choices whose combinations get taste shocks, and the scale of those.
    tasted: tuple[str, ...] = ()
    taste_scale: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelSpec, tuple(getattr(self, field.name) for field in fields(self))

    def given(self, **values: Any) -> ModelSpec:
        """Return the spec with these values for the functions' arguments of those names."""
        return replace(
            self,
            events=tuple(
                event._replace(probs=event.probs.given(**values))
                if callable(event.probs)
                else event
                for event in self.events
            ),
            motions=tuple(m._replace(function=m.function.given(**values)) for m in self.motions),
            payoffs=tuple(payoff.given(**values) for payoff in self.payoffs),
            side_costs=tuple(cost.given(**values) for cost in self.side_costs),
        )

    def over(self, betas: Floats) -> ModelSpec:
        """Return the spec of the first period of a horizon, given each period's discount factor."""
        calendar = Calendar(betas, tuple(shock.probs for shock in self.shocks))
        return replace(self, calendar=calendar).in_period(0)

    def in_period(self, t: int) -> ModelSpec:
        """Return another period's spec, in which each shock has a single matrix."""
        assert self.calendar
        pairs = zip(self.shocks, self.calendar.matrices, strict=True)
        shocks = tuple(s._replace(probs=m[t]) if m.ndim > 2 else s for s, m in pairs)
        spec = replace(self.given(t=t, beta=self.calendar.betas.item(t)), shocks=shocks, period=t)
        vars(spec).update({name: getattr(self, name) for name in _SAME_IN_EVERY_PERIOD.split()})
        return spec

    @cached_property
    def space(self) -> StateSpace:
        sizes = {shock.axis: shock.size for shock in self.shocks}
        levels = {n: (shock.axis, v) for shock in self.shocks for n, v in shock.levels.items()}
        grids = {name: Grid.of(np.array(x, np.float64)) for name, x in self.states.items()}
        integers = [name for name, x in self.states.items() if x.dtype.kind == "i"]
        return StateSpace(Axes(sizes, levels, tuple(sizes)), grids, integers)

    @cached_property
    def axes(self) -> Axes:
        return self.space.axes()

    @cached_property
    def n_x(self) -> int:
        """The number of combinations of grid points."""
        return math.prod(map(len, self.states.values()))

    @property
    def index(self) -> Any:
        """The type of a state's number. Only a stream has too many states for 32 bits."""
        return np.int32 if self.space.count <= MOST_STATES else np.int64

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

    def has_weight(self, kind: str) -> bool:
        """Whether a function gives "survival", or "beta"."""
        return any(motion.weight == kind for motion in self.motions)

    @property
    def is_weighted(self) -> bool:
        return any(motion.weight for motion in self.motions)

    def counts(self, motion: Motion) -> bool:
        """Whether a motion is a weight that multiplies the lotteries."""
        return motion.weight == "survival" or (motion.weight == "beta" and self.discounts)

    @cached_property
    def n_choices(self) -> int:
        return math.prod(map(len, self.choices.values()))

    @cached_property
    def n_events(self) -> int:
        return math.prod(event.size for event in self.events)

    @cached_property
    def varying_probs(self) -> list[Wired]:
        """The events' probability functions that depend on the state or the choice."""
        return [
            e.probs for e in self.events if callable(e.probs) and e.probs.variables - {*e.levels}
        ]

    @cached_property
    def functions(self) -> list[Wired]:
        return [*self.payoffs, *self.varying_probs, *(m.function for m in self.motions)]

    def events_of(self, functions: Iterable[Wired]) -> tuple[int, ...]:
        """Return the numbers of the events that any of some functions takes."""
        taken = {name for function in functions for name in function.variables}
        return tuple(n for n, event in enumerate(self.events) if taken & event.levels.keys())

    @cached_property
    def groups(self) -> list[Group]:
        """The motions, by the events that link them. An event that nothing takes is a group too."""
        taken = self.events_of([*self.payoffs, *(motion.function for motion in self.motions)])
        unused = set(range(len(self.events))) - set(taken)
        groups = [Group((), (n,)) for n in sorted(unused)]
        for motion in self.motions:
            events = set(self.events_of([motion.function]))
            linked = [group for group in groups if events & {*group.events}]
            motions = (*(other for group in linked for other in group.motions), motion)
            joined = Group(motions, tuple(sorted(events.union(*(g.events for g in linked)))))
            groups = [group for group in groups if group not in linked] + [joined]
        return groups

    @cached_property
    def clocks(self) -> list[str]:
        """The states whose motions take nothing but themselves, as a season's or an age's does."""
        alone = (m for m in self.motions if len(m.states) == 1)
        return [m.states[0] for m in alone if m.function.variables == {*m.states}]

    @cached_property
    def calls_per_pair(self) -> int:
        """The calls of the user's functions for one pair, if each meets only its group's events."""
        parts = [([f], self.events_of([f])) for f in (*self.payoffs, *self.varying_probs)]
        parts += [([motion.function for motion in g.motions], g.events) for g in self.groups]
        return sum(len(fs) * math.prod(self.events[n].size for n in events) for fs, events in parts)

    @property
    def period_levels(self) -> dict[str, np.ndarray]:
        betas = self.calendar.betas if self.calendar else None
        return {} if betas is None else {"t": np.arange(len(betas)), "beta": betas}

    def takes_period(self, function: Wired) -> bool:
        """Whether a function differs from one period of a horizon to another."""
        if not self.calendar:
            return False
        takes_beta = "beta" in function.arguments
        return "t" in function.arguments or (takes_beta and bool(np.ptp(self.calendar.betas)))

    def takes_choice(self, function: Wired) -> bool:
        return bool(function.variables & self.choices.keys())

    def takes_event(self, function: Wired) -> bool:
        return bool(self.events_of([function]))

    def moves_by_event(self, motions: Iterable[Motion]) -> bool:
        return any(self.takes_event(motion.function) for motion in motions)

    @cached_property
    def moved_by(self) -> set[str]:
        """The variables on which the lottery over the next grid points depends."""
        motions = [motion.function for motion in self.motions]
        probs = [p for n in self.events_of(motions) if callable(p := self.events[n].probs)]
        return {*self.chosen, *(name for f in (*motions, *probs) for name in f.variables)}

    @cached_property
    def moving(self) -> str | None:
        """The continuous choice that affects what happens next, if there is one."""
        return next((name for name in self.continuous if name in self.moved_by), None)

    @cached_property
    def per_row(self) -> int:
        """The combinations of the continuous choices' options, which are numbered side by side."""
        return math.prod(len(self.choices[name]) for name in self.continuous)

    @cached_property
    def line_axes(self) -> list[str]:
        """The axes of the shocks, and of the states on which a continuation value depends."""
        read = self.moved_by.union(*(probs.variables for probs in self.varying_probs))
        return [axis for axis in self.axes.sizes if axis in read or axis not in self.states]

    @cached_property
    def inner(self) -> list[str]:
        """The choices that vary fastest: next states that only the payoffs take as arguments."""
        read = {name for f in self.functions[len(self.payoffs) :] for name in f.variables}
        last = f"{self.monotone}_next"
        if self.continuous or (self.monotone and last in read):
            return []
        unread = (name for name in self.chosen if name not in (*read, *self.tasted))
        return sorted(unread, key=last.__eq__)

    @cached_property
    def order(self) -> dict[str, int]:
        """The size of each choice, in the order of the kernels' numbering."""
        last = f"{self.monotone}_next"
        names = sorted(self.choices, key=lambda name: (name in self.inner, name == last))
        others = (name for name in names if name not in (*self.tasted, *self.continuous))
        names = [*self.tasted, *others, *self.continuous[::-1]]
        return {name: len(self.choices[name]) for name in names}

    @cached_property
    def decided(self) -> list[Motion]:
        """The motions that are evaluated for each choice.

        They are those that take a choice. If the choice also bears on the events' effects or
        probabilities, they include every motion that takes an event.
        """
        by_choice = [m for m in self.motions if self.takes_choice(m.function)]
        if self.moves_by_event(by_choice) or any(map(self.takes_choice, self.varying_probs)):
            return [m for m in self.motions if m in by_choice or self.takes_event(m.function)]
        return by_choice

    @property
    def settled(self) -> list[Motion]:
        """The motions that are evaluated once for each state, whatever the choice."""
        return [motion for motion in self.motions if motion not in self.decided]

    @cached_property
    def longest_row(self) -> int:
        """The most grid points that one choice can lead to, counting repeats."""
        moved = sum(len(self.states[name]) > 1 for m in self.motions for name in m.states)
        return (self.n_events if self.moves_by_event(self.motions) else 1) * 2**moved

    def offsets(self) -> Ints:
        """Return each choice's part of the number of the next grid point."""
        steps = [
            {name: np.arange(size) * self.strides.get(self.chosen.get(name, ""), 0)}
            for name, size in self.order.items()
        ]
        return sum(over_product(steps).values(), np.zeros(self.n_choices, np.int64))

    def along(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return one state's values, shaped to broadcast against an array over all states."""
        return values.reshape([-1 if axis == name else 1 for axis in self.axes.sizes])

    def actions_from(self, index: dict[str, np.ndarray]) -> Ints:
        """Return every state's action, given its index along each choice. A missing index is 0."""
        actions = np.zeros(self.axes.shape, np.int32)
        for name, size in self.order.items():
            actions *= size
            actions += np.asarray(index.get(name, 0), np.int32)
        return actions.reshape(-1)

    def staying(self) -> Ints:
        """Return the actions that keep every chosen state where it is."""
        points = {c: self.along(name, np.arange(self.order[c])) for c, name in self.chosen.items()}
        return self.actions_from(points)

    def transitions(self, beta: float) -> list[Floats]:
        """Return each shock's matrix, the first of them discounted."""
        matrices = [shock.probs for shock in self.shocks] or [np.ones((1, 1))]
        return [beta * matrices[0], *(matrix.copy() for matrix in matrices[1:])]
