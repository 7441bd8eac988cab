"""The approximate method, as users choose it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._methods.base import Method
from bellmanlp._models.base import stored
from pipeline.methods.plan import Plan
from pipeline.solve.result import Result
from storage.format import Array, Record
from tasks.arrays import Floats
from tasks.errors import BellmanError, InputError
from tasks.problem import Problem

if TYPE_CHECKING:
    from tasks.bases import FunctionBasis

_SHAPES = {"monotone": 1, "concave": 2}
_SPLINE_ONLY = ("partitions", "smoothness", "knots", "adapt", "max_partitions")
# Past this, an exact solve is quicker by far.
_MOST_PARTITIONS = 1000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spline(Method):
    """Solve the LP over a cubic spline for each shock, with bounds on the exact solution.

    partitions: the number of pieces (20, unless `knots` are given).
    smoothness: the number of continuous derivatives, 0 to 3 (1).
    knots: "uniform", "geometric", or the increasing ends of the pieces.
    weights: of the states in the objective: "uniform", "relative", "ergodic" or an array.
    shape: "monotone", "concave", or both in a list.
    adapt: split where the "absolute" or the "relative" gap is largest, up to `max_partitions`
        (twice `partitions`; with a target, 1,000) or until the gap meets `target_gap`.
    basis: "spline"; "chebyshev", with a `degree`; an (n_k, m) matrix of features; or a
        function from an array of k to such a matrix.
    """

    _kind: ClassVar[str] = "spline"
    _telling: ClassVar[tuple[str, ...]] = ("partitions",)

    partitions: int | None = None
    smoothness: int | None = None
    knots: Any = None
    weights: Any = "uniform"
    shape: Any = None
    adapt: str | None = None
    max_partitions: int | None = None
    target_gap: float | None = None
    basis: Any = "spline"
    degree: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.basis, str):
            self._set(basis=checks.choice("basis", self.basis, ("spline", "chebyshev")))
        elif callable(self.basis):
            self._set(basis=capture("basis", self.basis))
        else:
            matrix = self.basis.toarray() if hasattr(self.basis, "toarray") else self.basis
            self._set(basis=checks.floats("basis", matrix, 2))
        if isinstance(self.weights, str):
            self._set(
                weights=checks.choice("weights", self.weights, ("uniform", "relative", "ergodic"))
            )
        else:
            self._set(weights=checks.floats("weights", self.weights))
        if self.shape is not None:
            wanted = self.shape if isinstance(self.shape, list | tuple | set) else [self.shape]
            chosen = {checks.choice("shape", word, _SHAPES) for word in wanted}
            self._set(shape=tuple(word for word in _SHAPES if word in chosen) or None)
        if self.target_gap is not None:
            self._set(target_gap=checks.number("target_gap", self.target_gap, "(0, inf)"))
        if self._family == "chebyshev":
            self._set(
                degree=checks.whole("degree", 20 if self.degree is None else self.degree, 0, 500)
            )
        elif self.degree is not None:
            raise InputError("degree: applies to basis='chebyshev' only; remove it")
        if self._family == "spline":
            self._check_pieces()
        for name in _SPLINE_ONLY if self._family != "spline" else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name}: applies to basis='spline' only; remove it")

    @property
    def _family(self) -> str:
        return self.basis if isinstance(self.basis, str) else "features"

    def _check_pieces(self) -> None:
        knots, partitions = "uniform" if self.knots is None else self.knots, self.partitions
        if isinstance(knots, str):
            knots = checks.choice("knots", knots, ("uniform", "geometric"))
            partitions = checks.whole("partitions", 20 if partitions is None else partitions, 1)
        else:
            knots = checks.increasing("knots", knots)
            if partitions not in (None, len(knots) - 1):
                raise InputError("partitions: the knots fix it already; give only one of the two")
            partitions = None
        smoothness = checks.whole(
            "smoothness", 1 if self.smoothness is None else self.smoothness, 0, 3
        )
        self._set(knots=knots, partitions=partitions, smoothness=smoothness)
        if self.adapt is not None:
            self._set(adapt=checks.choice("adapt", self.adapt, ("absolute", "relative")))
            if smoothness == 3:
                raise InputError("adapt: with smoothness 3 a spline is one cubic; lower smoothness")
        if self.max_partitions is not None:
            if self.adapt is None:
                raise InputError("max_partitions: needs a rule for splitting; set adapt='relative'")
            self._set(
                max_partitions=checks.whole("max_partitions", self.max_partitions, partitions or 1)
            )

    def _knots(self, k: Floats) -> Floats:
        low, high = float(k[0]), float(k[-1])
        if self.partitions is None:
            slack = 1e-12 * (high - low)
            if self.knots[0] < low - slack or self.knots[-1] > high + slack:
                raise InputError(
                    f"knots: they span {self.knots[0]:g} to {self.knots[-1]:g}, outside the grid's "
                    f"{low:.12g} to {high:.12g}; move them inside"
                )
            inner = self.knots[(self.knots > low + slack) & (self.knots < high - slack)]
        elif self.partitions >= len(k):
            raise InputError(
                f"partitions: {self.partitions:,} need more coefficients than the {len(k):,} grid "
                "points; use fewer, or a finer grid"
            )
        elif self.knots == "uniform":
            inner = np.linspace(low, high, self.partitions + 1)[1:-1]
        else:  # a grid that reaches zero is measured from a little below its lower end
            origin = 0.0 if low > 0 else low - (high - low) / 100
            inner = origin + np.geomspace(low - origin, high - origin, self.partitions + 1)[1:-1]
        return np.concatenate([[low], inner, [high]])

    def _features(self, k: Floats) -> Floats:
        try:
            matrix = self.basis(k.copy()) if isinstance(self.basis, Captured) else self.basis
        except BellmanError:
            raise
        except Exception as error:
            raise InputError(
                f"basis: raised {type(error).__name__} ({error}); it must take an array of k"
            ) from None
        matrix = checks.floats("basis", matrix, 2)
        if len(matrix) != len(k):
            raise InputError(f"basis: got shape {matrix.shape}; give ({len(k)}, m), a row per k")
        return matrix

    def _basis(self, k: Floats, knots: Floats | None = None) -> FunctionBasis:
        from tasks import bases

        if self._family == "spline":
            assert self.smoothness is not None
            return bases.CubicSpline(self._knots(k) if knots is None else knots, self.smoothness)
        if self.degree is not None:
            return bases.Chebyshev(k[[0, -1]], self.degree)
        return bases.FeatureMatrix(k, self._features(k))

    def _plan(self, problem: Problem) -> Plan:
        from pipeline.methods.spline import SplinePlan

        if problem.periods or len(problem.axes.sizes) - len(problem.axes.exogenous) > 1:
            raise InputError(
                "method: a spline takes a model with one state and no horizon; use method 'auto'"
            )
        k, weights = problem.k, self.weights
        basis = self._basis(k)
        basis.check(k)
        if not isinstance(weights, str):
            weights = checks.weights("weights", weights, problem.axes.shape)
        most = _MOST_PARTITIONS if self.target_gap else 2 * (len(basis.knots) - 1)
        orders = tuple(_SHAPES[word] for word in self.shape or ())
        return SplinePlan(
            basis, weights, orders, self.adapt, self.max_partitions or most, self.target_gap
        )

    def _evaluate(self, result: Result, grid: Floats, k: Floats, derivative: int) -> Floats:
        if not (fit := result.fit) or isinstance(self.basis, np.ndarray):
            return super()._evaluate(result, grid, k, derivative)
        if not isinstance(self.basis, Captured):
            return self._basis(grid, fit.knots).evaluate(fit.coefficients, k, derivative)
        step = (1e-6, 1e-4)[derivative // 2] * (grid[-1] - grid[0])
        offsets = np.arange(derivative + 1) - derivative / 2
        sides = [fit.coefficients @ self._features(k + step * o).T for o in offsets]
        return np.diff(sides, derivative, axis=0)[0] / step**derivative

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = {
            name: value for name, value in super()._describe(arrays).items() if value is not None
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = stored(arrays, f"method_{name}", value)
            elif isinstance(value, Captured):
                fields[name] = value.record
            elif isinstance(value, tuple):
                fields[name] = list(value)
        return fields
