"""The approximate method, as users choose it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._methods.base import Method
from bellmanlp._methods.knots import SHAPES, knot_levels, read_knots
from bellmanlp._models.base import stored
from pipeline.methods.solver import SPLINE_BYTES, Plan, shortage
from pipeline.solve.result import Result
from storage.format import Array, Record
from tasks.arrays import Floats
from tasks.bellman import Problem
from tasks.errors import BellmanError, InputError
from tasks.streams.stream import stream_of

if TYPE_CHECKING:
    from tasks.bases import FunctionBasis

_SPLINE_ONLY = ("partitions", "smoothness", "knots", "adapt", "max_partitions", "terms")
# Past this, an exact solve is quicker by far.
_MOST_PARTITIONS = 1000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spline(Method):
    """Solve the LP over a spline for each shock, with bounds on the exact solution.

    target_gap: the relative gap to reach. With several states, or `streamed`, it is all that need
        be set: knots are added where the gap comes from.
    streamed: keep no array over the states. By default, only if the arrays would not fit.
    degree: 1 or 3. By default 3 for one state, and 1 for several.
    terms: "full", a product over all states; or "pairs", a sum of products over one or two,
        which is the default from four states on.
    partitions: the number of pieces (for one state 20, unless `knots` are given).
    knots: "uniform", "geometric", or the increasing ends of the pieces. Like `partitions` and
        `max_partitions`, it is one setting for all states, or a mapping by name.
    smoothness: of a cubic: the number of continuous derivatives, 0 to 3 (for one state 1, else 2).
    weights: of the states in the objective: "uniform", "relative", "ergodic" or an array.
    shape: "monotone", "concave", or both in a list.
    adapt: split where the "absolute" or the "relative" gap is largest, up to `max_partitions`
        (twice `partitions`; with a target, 1,000) or until the gap meets `target_gap`.
    basis: "spline"; "chebyshev", with a `degree`; an (n_k, m) matrix of features; or a
        function from an array of k to such a matrix.
    """

    _kind: ClassVar[str] = "spline"
    _telling: ClassVar[tuple[str, ...]] = ("partitions",)

    partitions: Any = None
    smoothness: int | None = None
    knots: Any = None
    weights: Any = "uniform"
    shape: Any = None
    adapt: str | None = None
    max_partitions: Any = None
    target_gap: float | None = None
    basis: Any = "spline"
    degree: int | None = None
    terms: str | None = None
    streamed: bool | None = None

    #: Whether `_for` has found that the model calls for a tensor spline.
    _general = False

    def __post_init__(self) -> None:
        self._set(_given=tuple(name for name in self._given if getattr(self, name) is not None))
        if self.streamed is not None:
            self._set(streamed=checks.flag("streamed", self.streamed))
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
            chosen = {checks.choice("shape", word, SHAPES) for word in wanted}
            self._set(shape=tuple(word for word in SHAPES if word in chosen) or None)
        if self.target_gap is not None:
            self._set(target_gap=checks.number("target_gap", self.target_gap, "(0, inf)"))
        if self._family == "chebyshev":
            self._set(
                degree=checks.whole("degree", 20 if self.degree is None else self.degree, 0, 500)
            )
        elif self.degree is not None and self._family == "features":
            raise InputError("degree: applies to basis='spline' or 'chebyshev' only; remove it")
        if self.streamed and self._family != "spline":
            raise InputError("streamed: applies to basis='spline' only; remove one of the two")
        if self._family == "spline":
            self._check_pieces()
        for name in _SPLINE_ONLY if self._family != "spline" else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name}: applies to basis='spline' only; remove it")

    @property
    def _family(self) -> str:
        return self.basis if isinstance(self.basis, str) else "features"

    def _by_state(self, name: str, read: Callable[[str, Any], Any]) -> None:
        if isinstance(given := getattr(self, name), Mapping):
            self._set(**{name: {str(n): read(f"{name}[{n!r}]", own) for n, own in given.items()}})
        elif given is not None:
            self._set(**{name: read(name, given)})

    def _check_pieces(self) -> None:
        self._by_state("knots", read_knots)
        self._by_state("partitions", lambda name, given: checks.whole(name, given, 1))
        if isinstance(self.knots, np.ndarray):
            if self.partitions not in (None, len(self.knots) - 1):
                raise InputError("partitions: the knots fix it already; give only one of the two")
            self._set(partitions=None)
        else:
            self._set(knots=self.knots or "uniform", partitions=self.partitions or 20)
        if self.degree is not None:
            self._set(degree=checks.whole("degree", self.degree, 0))
            if self.degree not in (1, 3):
                raise InputError(f"degree: got {self.degree}; give 1 or 3, or basis='chebyshev'")
        usual, most = (0, 0) if self.degree == 1 else (1, 3)
        given = usual if self.smoothness is None else self.smoothness
        self._set(smoothness=checks.whole("smoothness", given, 0, most))
        if self.terms is not None:
            self._set(terms=checks.choice("terms", self.terms, ("full", "pairs")))
        if self.adapt is not None:
            self._set(adapt=checks.choice("adapt", self.adapt, ("absolute", "relative")))
            if self.smoothness == 3:
                raise InputError("adapt: with smoothness 3 a spline is one cubic; lower smoothness")
        if self.max_partitions is not None and not (self.adapt or self.target_gap):
            raise InputError("max_partitions: needs a rule for splitting; set adapt='relative'")
        least = self.partitions if isinstance(self._options.get("partitions"), int) else 1
        self._by_state("max_partitions", lambda name, given: checks.whole(name, given, least))

    @property
    def _options(self) -> dict[str, Any]:
        """Those that the user gave."""
        own = ((name, getattr(self, name)) for name in self._field_names() if name in self._given)
        return {name: value for name, value in own if value is not None}

    def _knots(self, k: Floats) -> Floats:
        if self.partitions and self.partitions >= len(k):
            raise InputError(
                f"partitions: {self.partitions:,} need more coefficients than the {len(k):,} grid "
                "points; use fewer, or a finer grid"
            )
        return knot_levels(self.knots, self.partitions, float(k[0]), float(k[-1]))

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

    def _for(self, problem: Problem, memory: int | None) -> Spline:
        if problem.periods:
            raise InputError("method: a spline takes a model with no horizon; use method 'auto'")
        stream, settled = stream_of(problem), copy.copy(self)
        general = (self.degree == 1 and self._family == "spline") or self.terms or self.streamed
        general = general or any(isinstance(value, dict) for value in self._options.values())
        if stream is None and general:
            raise InputError(
                "method: an MDP has no grid to stream or to name; remove streamed, terms and degree"
            )
        if stream is None or self._family != "spline":
            if stream and len(stream.grids) > 1:
                raise InputError("basis: a model with several states takes basis='spline' alone")
            return self
        if self.streamed is None:
            streamed = bool(shortage(problem, SPLINE_BYTES * problem.n_states, memory))
            settled._set(streamed=streamed, _given=(*self._given, "streamed"))
        settled._set(_general=bool(general or settled.streamed or len(stream.grids) > 1))
        return settled

    def _plan(self, problem: Problem) -> Plan:
        from bellmanlp._methods.tensor import tensor_plan
        from pipeline.methods.spline import SplinePlan

        if self._general and (stream := stream_of(problem)):
            return tensor_plan(self._options, stream)
        k, weights = problem.k, self.weights
        basis = self._basis(k)
        basis.check(k)
        if not isinstance(weights, str):
            weights = checks.weights("weights", weights, problem.axes.shape)
        most = _MOST_PARTITIONS if self.target_gap else 2 * (len(basis.knots) - 1)
        orders = tuple(SHAPES[word] for word in self.shape or ())
        adapt = self.adapt or ("relative" if self.max_partitions and self.smoothness != 3 else None)
        return SplinePlan(
            basis, weights, orders, adapt, self.max_partitions or most, self.target_gap
        )

    def _evaluate(self, result: Result, grid: Floats, k: Floats, derivative: int) -> Floats:
        if result.tensor:
            return result.tensor.answer.evaluate(k, derivative)
        if not (fit := result.fit) or isinstance(self.basis, np.ndarray):
            return super()._evaluate(result, grid, k, derivative)
        if not isinstance(self.basis, Captured):
            return self._basis(grid, fit.knots).evaluate(fit.coefficients, k, derivative)
        step = (1e-6, 1e-4)[derivative // 2] * (grid[-1] - grid[0])
        offsets = np.arange(derivative + 1) - derivative / 2
        sides = [fit.coefficients @ self._features(k + step * o).T for o in offsets]
        return np.diff(sides, derivative, axis=0)[0] / step**derivative

    def _descriptions(self) -> list[Record]:
        general = copy.copy(self)
        general._set(_general=True)
        own = general._describe({})
        return [self._describe({}), own, *[own | {"streamed": True}] * (self.streamed is None)]

    def _describe(self, arrays: dict[str, Array]) -> Record:
        """A tensor spline's defaults depend on the model, so only what was given is listed."""
        listed = self._options if self._general else super()._describe(arrays)
        fields = {name: own for name, own in listed.items() if own is not None and own is not False}
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = stored(arrays, f"method_{name}", value)
            elif isinstance(value, Captured):
                fields[name] = value.record
            elif isinstance(value, tuple):
                fields[name] = list(value)
            elif isinstance(value, dict):
                fields[name] = {"by_state": {n: np.array(v).tolist() for n, v in value.items()}}
        return fields
