"""How the states of a problem are laid out and numbered."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Floats
from tasks.grid.spacing import Grid
from tasks.streams.lazy import LazyArray

#: An array over the states is numbered in 32 bits, and a stream in 64.
MOST_STATES, MOST_STREAMED = 2**31 - 2, 2**60
# A streamed grid with more points than this is not written out, even to label an axis.
_LONGEST_LISTED = 2**16


class Axes(NamedTuple):
    """The axes of an array over the states, as the user sees them."""

    sizes: dict[str, int]
    #: Each variable that has levels: the axis that it lies along, and those levels.
    levels: dict[str, tuple[str, np.ndarray]]
    #: The axes that no choice affects: time and the shocks.
    exogenous: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def variables(self) -> dict[str, tuple[str, np.ndarray]]:
        """`levels`, and for each axis that is no variable itself, the indices along it."""
        return {axis: (axis, np.arange(size)) for axis, size in self.sizes.items()} | self.levels

    def along(self, names: Collection[str]) -> dict[str, dict[str, np.ndarray]]:
        """Return the axes that any named variable lies along, each with all of its variables."""
        by_axis = {
            axis: {name: x for name, (its_axis, x) in self.levels.items() if its_axis == axis}
            for axis in self.sizes
        }
        return {axis: levels for axis, levels in by_axis.items() if levels.keys() & names}

    def name(self, state: int) -> str:
        """Describe a state for an error message."""
        if not self.levels:
            return f"state {state}"
        index = dict(zip(self.sizes, np.unravel_index(state, self.shape), strict=True))
        places = ", ".join(f"{axis} index {i}" for axis, i in index.items())
        levels = (f"{name} = {row[index[axis]]:g}" for name, (axis, row) in self.levels.items())
        return f"state ({places}), where {' and '.join(levels)}"


@dataclass(eq=False)
class StateSpace:
    """The product of the exogenous shocks and the grids of the endogenous states.

    State `j * n_points + x` is the j-th combination of shocks at the x-th combination of grid
    points. Values and policies are flat arrays in that order. Making a space builds no array.
    """

    shocks: Axes
    grids: dict[str, Grid]
    #: The grids whose levels are integers.
    integers: Collection[str] = ()
    #: False if the states are mere numbers, as an MDP's are.
    has_levels: bool = True
    #: Whether the user sets the grid by `n_k`, `k_min` and `k_max`, which advice can then name.
    set_by_n_k: bool = False
    #: Whether these are some of the points of a finer space, on the way to solving that.
    is_coarse: bool = False

    def __post_init__(self) -> None:
        self.sizes = self.shocks.sizes | {name: len(grid) for name, grid in self.grids.items()}
        self.shape, self.n_shocks = tuple(self.sizes.values()), math.prod(self.shocks.shape)
        self.count = math.prod(self.shape)
        self.n_points = self.count // self.n_shocks
        #: The number of points of the finest grid.
        self.resolution = max(self.shape[len(self.shocks.sizes) :])

    @cached_property
    def k(self) -> Floats:
        """The points of the last grid."""
        return [*self.grids.values()][-1].points()

    def _levels(self, name: str, lazy: bool) -> Any:
        grid = self.grids[name]
        if lazy and grid.given is None and len(grid) > _LONGEST_LISTED:
            return LazyArray((len(grid),), grid.at, float)
        points = self.k if name == [*self.grids][-1] else grid.points()
        return points.astype(np.int64) if name in self.integers else points

    def axes(self, lazy: bool = False) -> Axes:
        """Return the axes. If `lazy`, a long grid's levels are worked out only where read."""
        levels = {name: (name, self._levels(name, lazy)) for name in self.grids if self.has_levels}
        return Axes(self.sizes, self.shocks.levels | levels, self.shocks.exogenous)

    def name(self, state: int) -> str:
        """Describe a state for an error message."""
        return self.axes(lazy=not self.is_coarse).name(int(state))

    def size_advice(self) -> tuple[str, str]:
        """Return the field that makes the space large, and how to make it smaller."""
        if self.set_by_n_k:
            return "n_k", "lower n_k"
        listed = " x ".join(f"{size:,} ({axis})" for axis, size in self.sizes.items())
        return "states", f"use fewer grid points than {listed},"
