"""From a `Spline`'s options to a basis over any number of states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.knots import SHAPES, knot_levels
from pipeline.methods.tensor.solver import LONGEST_LP, TensorPlan, lp_seconds
from tasks.errors import InputError
from tasks.grid.spacing import Grid
from tasks.streams.stream import Stream
from tasks.streams.tensor import Axis, Tensor

# Unless partitions are given, a state with no more points than this has a coefficient for each.
_FEW_POINTS = 8
# Without a target, the default partitions give about this many columns; with one, it starts here.
_COLUMNS, _FIRST_PARTITIONS, _MOST_DEFAULT = 600, 3, 20
# From this many states on, the default is a sum of terms in two.
_MANY_STATES = 4


@dataclass
class _Layout:
    #: The options that the user gave.
    given: Mapping[str, Any]
    stream: Stream

    def __post_init__(self) -> None:
        states = self.stream.grids
        for option in ("partitions", "knots", "max_partitions"):
            if isinstance(self.given.get(option), Mapping):
                checks.known_keys(self.given[option], states, f"the states in {option}")
        cubic = len(states) == 1 or "smoothness" in self.given
        self.degree = self.given.get("degree", 3 if cubic else 1)
        self.smoothness = self.given.get("smoothness", (self.degree == 3) * min(len(states), 2))
        usual = "pairs" if len(states) >= _MANY_STATES else "full"
        self.pairs = self.given.get("terms", usual) == "pairs"

    def of(self, option: str, state: str) -> Any:
        value = self.given.get(option)
        return value.get(state) if isinstance(value, Mapping) else value

    def _axis(self, name: str, grid: Grid, usual: int, insist: bool) -> Axis:
        knots, asked = self.of("knots", name), self.of("partitions", name)
        listed = isinstance(knots, np.ndarray)
        if listed and isinstance(self.given.get("partitions"), Mapping) and asked:
            raise InputError(f"partitions: the knots of {name} fix it already; give only one")
        count = usual if insist else asked or usual
        if not listed and len(grid) <= (count + 1 if asked else max(count + 1, _FEW_POINTS)):
            return Axis.pointwise(grid)
        knots = "uniform" if knots is None or (listed and insist) else knots
        levels = knot_levels(knots, min(count, 10**6), grid.low, grid.high)
        axis = Axis(grid, np.unique(grid.nearest(levels)), self.degree, self.smoothness)
        return Axis.pointwise(grid) if axis.size >= len(grid) else axis

    def basis(self, usual: int, insist: bool = False) -> Tensor:
        """`usual` is the number of partitions where none is given, or with `insist` everywhere."""
        axes = (self._axis(*own, usual, insist) for own in self.stream.grids.items())
        return Tensor(tuple(axes), self.pairs)

    def default(self) -> Tensor:
        if len(self.stream.grids) == 1:
            return self.basis(_MOST_DEFAULT)
        most = _FIRST_PARTITIONS if "target_gap" in self.given else _MOST_DEFAULT
        each = map(self.basis, range(most, 1, -1))
        return next((b for b in each if self.stream.n_shocks * b.size <= _COLUMNS), self.basis(2))

    def refusal(self, basis: Tensor) -> InputError:
        stream, fix = self.stream, "use fewer shock values, or an exact method"
        for pairs in dict.fromkeys([self.pairs, True]):
            for count in (200, 100, 50, 30, 20, 12, 8, 6, 4, 3, 2, 1):
                own = {**self.given, "terms": "pairs" if pairs else "full", "partitions": count}
                if lp_seconds(_Layout(own, stream).basis(count, True), stream) < LONGEST_LP / 6:
                    fix = f"use partitions={count}" + " and terms='pairs'" * (pairs != self.pairs)
                    fix += ", or degree=1" * (self.degree == 3 and len(stream.grids) > 1)
                    break
            if "partitions" in fix:
                break
        return InputError(
            f"partitions: this basis makes an LP of {stream.n_shocks * basis.size:,} columns, "
            f"which would take some {lp_seconds(basis, stream) / 3600:,.0f} hour(s); {fix}"
        )


def tensor_plan(given: Mapping[str, Any], stream: Stream) -> TensorPlan:
    layout, target = _Layout(given, stream), given.get("target_gap")
    basis, weights = layout.default(), given.get("weights")
    if lp_seconds(basis, stream) > LONGEST_LP:
        raise layout.refusal(basis)
    if "shape" in given and len(basis.terms) > 1:
        raise InputError("shape: needs terms='full'; set that, or remove shape")
    if isinstance(weights, np.ndarray):
        weights = checks.weights("weights", weights, stream.axes.shape)
    most = (
        layout.of("max_partitions", name) or (len(axis.grid) if target else 2 * axis.partitions)
        for name, axis in zip(stream.grids, basis.axes, strict=True)
    )
    return TensorPlan(
        basis,
        bool(given.get("streamed")),
        weights,
        tuple(SHAPES[word] for word in given.get("shape", ())),
        given.get("adapt", "relative" if target and layout.smoothness < 3 else None),
        tuple(most),
        target,
    )
