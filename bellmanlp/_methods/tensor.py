"""Turning a `Spline`'s options into a tensor basis over any number of states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.knots import SHAPES, knot_levels
from pipeline.methods.tensor.solver import LONGEST_LP, TensorSolver, lp_seconds
from tasks.errors import InputError
from tasks.grid.spacing import Grid
from tasks.streams.stream import Stream
from tasks.streams.tensor import Axis, Tensor

# Unless partitions are given, a state with no more points than this has a coefficient for each.
_FEW_POINTS = 8
# Without a target, the default partitions give about this many columns; with one, it starts here.
_COLUMNS, _FIRST_PARTITIONS, _DEFAULT_PARTITIONS = 600, 3, 20
#: From this many states on, the default is a sum of terms in two.
MANY_STATES = 4


def option_for(given: Mapping[str, Any], name: str, state: str) -> Any:
    """Return an option's value for one state, or None if it has none."""
    value = given.get(name)
    return value.get(state) if isinstance(value, Mapping) else value


@dataclass
class BasisBuilder:
    """Builds tensor bases from the options that were given, and fills in the rest."""

    #: The options that the user gave.
    given: Mapping[str, Any]
    stream: Stream

    def __post_init__(self) -> None:
        states = self.stream.states.grids
        for option in ("partitions", "knots", "max_partitions"):
            if isinstance(self.given.get(option), Mapping):
                checks.known_keys(self.given[option], states, f"the states in {option}")
        cubic = len(states) == 1 or "smoothness" in self.given
        self.degree = self.given.get("degree", 3 if cubic else 1)
        self.smoothness = self.given.get("smoothness", (self.degree == 3) * min(len(states), 2))
        default = "pairs" if len(states) >= MANY_STATES else "full"
        self.pairs = self.given.get("terms", default) == "pairs"

    def option(self, name: str, state: str) -> Any:
        return option_for(self.given, name, state)

    def _axis(self, name: str, grid: Grid, default: int, override: bool) -> Axis:
        """Return one state's spline, or a coefficient per point if that would be no larger."""
        knots, asked = self.option("knots", name), self.option("partitions", name)
        listed = isinstance(knots, np.ndarray)
        if listed and isinstance(self.given.get("partitions"), Mapping) and asked:
            raise InputError(f"partitions: the knots of {name} fix it already; give only one")
        count = default if override else asked or default
        if not listed and len(grid) <= (count + 1 if asked else max(count + 1, _FEW_POINTS)):
            return Axis.pointwise(grid)
        knots = "uniform" if knots is None or (listed and override) else knots
        levels = knot_levels(knots, min(count, 10**6), grid.low, grid.high)
        axis = Axis(grid, np.unique(grid.nearest(levels)), self.degree, self.smoothness)
        return Axis.pointwise(grid) if axis.size >= len(grid) else axis

    def basis(self, default: int, override: bool = False) -> Tensor:
        """Return a basis with `default` partitions where none are given.

        With `override`, every state gets that many.
        """
        axes = (self._axis(*state, default, override) for state in self.stream.states.grids.items())
        return Tensor(tuple(axes), self.pairs)

    def default(self) -> Tensor:
        """Return the first basis: with several states, the finest that keeps within `_COLUMNS`."""
        if len(self.stream.states.grids) == 1:
            return self.basis(_DEFAULT_PARTITIONS)
        most = _FIRST_PARTITIONS if "target_gap" in self.given else _DEFAULT_PARTITIONS
        for basis in map(self.basis, range(most, 1, -1)):
            if self.stream.states.n_shocks * basis.size <= _COLUMNS:
                break
        return basis

    def max_partitions(self, first: Tensor, target: float | None) -> tuple[int, ...]:
        """Return where splitting stops along each state, given the basis that it starts from."""
        return tuple(
            self.option("max_partitions", n) or (len(axis.grid) if target else 2 * axis.partitions)
            for n, axis in zip(self.stream.states.grids, first.axes, strict=True)
        )

    def too_slow_error(self, basis: Tensor) -> InputError:
        """Return the error for a basis whose LP would take too long, with a smaller one to try."""
        stream, fix = self.stream, "use fewer shock values, or an exact method"
        for pairs in dict.fromkeys([self.pairs, True]):
            for count in (200, 100, 50, 30, 20, 12, 8, 6, 4, 3, 2, 1):
                trial = {**self.given, "terms": "pairs" if pairs else "full", "partitions": count}
                seconds = lp_seconds(BasisBuilder(trial, stream).basis(count, True), stream)
                if seconds < LONGEST_LP / 6:
                    fix = f"use partitions={count}" + " and terms='pairs'" * (pairs != self.pairs)
                    fix += ", or degree=1" * (self.degree == 3 and len(stream.states.grids) > 1)
                    break
            if "partitions" in fix:
                break
        columns = stream.states.n_shocks * basis.size
        return InputError(
            f"partitions: this basis makes an LP of {columns:,} columns, "
            f"which would take some {lp_seconds(basis, stream) / 3600:,.0f} hour(s); {fix}"
        )


def tensor_solver(given: Mapping[str, Any], stream: Stream) -> TensorSolver:
    """Return the solver for the options that the user gave a `Spline`."""
    builder, target = BasisBuilder(given, stream), given.get("target_gap")
    basis, weights = builder.default(), given.get("weights")
    if lp_seconds(basis, stream) > LONGEST_LP:
        raise builder.too_slow_error(basis)
    if "shape" in given and len(basis.terms) > 1:
        raise InputError("shape: needs terms='full'; set that, or remove shape")
    if isinstance(weights, np.ndarray):
        weights = checks.weights("weights", weights, stream.states.axes(lazy=True).shape)
    limits = builder.max_partitions(basis, target)
    orders = tuple(SHAPES[word] for word in given.get("shape", ()))
    adapt = given.get("adapt", "relative" if target and builder.smoothness < 3 else None)
    return TensorSolver(basis, bool(given.get("streamed")), weights, orders, adapt, limits, target)
