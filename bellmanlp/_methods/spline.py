"""The approximate method, as users choose it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._methods.base import Method
from bellmanlp._methods.knots import SHAPES, knot_levels, read_knots
from bellmanlp._models.base import stored
from bellmanlp._models.fields import UNSET, Checked, Function, MatrixLike
from pipeline.methods.solver import SPLINE_BYTES, Solver, shortage
from pipeline.solve.result import Result
from storage.format import Array, Record
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import BellmanError, InputError
from tasks.streams.horizon import streams_of

if TYPE_CHECKING:
    from tasks.bases import FunctionBasis

_SPLINE_ONLY = ("partitions", "smoothness", "knots", "adapt", "max_partitions", "terms")
# Past this, an exact solve is quicker by far.
_MOST_PARTITIONS = 1000


@checks.specification
class Spline(Method):
    """Solve the LP approximately, over a spline for each shock, with bounds on the exact solution.

    The unknowns are the spline's coefficients, in place of a value for each state. All arguments
    are keywords, and the method's name as a string is "spline".

    Parameters
    ----------
    target_gap : float, optional
        The relative gap to reach. It is all that need be set, since knots are then added where the
        gap comes from. Under "pivot" the default is 0.01, unless `partitions`, `knots` or `adapt`
        is given.
    at : dict, optional
        Levels of states and shocks, by name, which must be on their grids. `gap` and the target are
        then for those states alone. Any that is left out ranges over its grid, but the period `t`
        is by default 0. The bounds hold in every state all the same. It needs "pivot".
    master : {"pivot", "highs"}, optional
        How the coefficients are found. "pivot" fits linear splines with full terms and millions of
        coefficients, and `value` is its best estimate. It is the default for several states, under
        a horizon, and for `degree=1`. "highs" solves the LP itself, for a few thousand
        coefficients, and `value` is its solution, which lies above the exact value. It serves
        cubics, other bases, sums of terms, `weights` and `shape`.
    streamed : bool, optional
        Keep no array over the states. By default this is done only if the arrays would not fit.
    degree : int, optional
        1 or 3. The default is 3 for one state, and 1 for several or under "pivot". For "chebyshev"
        it is the degree of the polynomial, by default 20.
    terms : {"full", "pairs"}, optional
        "full" is one tensor product over all states. "pairs" is a sum of products over one or two
        states, and under "highs" is the default from four states on.
    partitions : int or dict, optional
        The number of pieces, or with a target the number to start from. For a cubic in one state
        the default is 20, unless `knots` lists them. Like `knots` and `max_partitions`, it is one
        setting for all states, or a dict by their names.
    knots : {"uniform", "geometric"}, array_like or dict, default "uniform"
        The spacing of the knots, or the increasing ends of the pieces.
    smoothness : int, optional
        The number of continuous derivatives of a cubic, from 0 to 3. The default is 1 for one
        state, and 2 for several.
    weights : {"uniform", "relative", "ergodic"} or array_like, default "uniform"
        The weights of the states in the objective. An array has one per state or per grid point.
        With several states, or with `streamed`, the default is instead to weight each partition
        alike, relative to its values.
    shape : {"monotone", "concave"} or list of both, optional
        Restricts the spline to that shape.
    adapt : {"absolute", "relative"}, optional
        Split the pieces where this gap is largest, up to `max_partitions` or until the gap meets
        `target_gap`.
    max_partitions : int or dict, optional
        Where splitting stops. The default is twice `partitions`; or with a target, 1,000 for a
        cubic in one state, and otherwise every grid point.
    basis : {"spline", "chebyshev"}, array_like or callable, default "spline"
        For one state, the basis may instead be Chebyshev polynomials, an (n_k, m) matrix of
        features, or a function from an array of k to such a matrix.

    Raises
    ------
    InputError
        If an option is invalid, or does not apply to the chosen basis.

    Examples
    --------
    >>> solution = bl.solve(bl.Growth(n_k=257), bl.Spline(partitions=10))
    >>> bool(solution.gap < 0.01)
    True
    >>> solution.evaluate([50.0, 100.0], derivative=1).shape
    (2, 2)
    """

    _kind: ClassVar[str] = "spline"
    _always_labelled: ClassVar[tuple[str, ...]] = ("partitions",)

    partitions: Checked[int | Mapping[str, int] | None, Any] = UNSET
    smoothness: int | None = None
    knots: Checked[str | ArrayLike | Mapping[str, str | ArrayLike] | None, Any] = UNSET
    weights: str | ArrayLike = "uniform"
    shape: Checked[str | Collection[str] | None, tuple[str, ...] | None] = UNSET
    adapt: str | None = None
    max_partitions: Checked[int | Mapping[str, int] | None, Any] = UNSET
    target_gap: float | None = None
    basis: str | MatrixLike | Function = "spline"
    degree: int | None = None
    terms: str | None = None
    streamed: bool | None = None
    master: str | None = None
    at: Mapping[str, float] | None = None

    #: Whether `_for` has found that the model calls for a tensor spline.
    _is_tensor = False
    #: The memory that `_for` was given, if any.
    _memory: int | None = None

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
            rules = "uniform", "relative", "ergodic"
            self._set(weights=checks.choice("weights", self.weights, rules))
        else:
            self._set(weights=checks.floats("weights", self.weights))
        if self.shape is not None:
            wanted = self.shape if isinstance(self.shape, list | tuple | set) else [self.shape]
            chosen = {checks.choice("shape", word, SHAPES) for word in wanted}
            self._set(shape=tuple(word for word in SHAPES if word in chosen) or None)
        if self.target_gap is not None:
            self._set(target_gap=checks.number("target_gap", self.target_gap, "(0, inf)"))
        if self._family == "chebyshev":
            degree = 20 if self.degree is None else self.degree
            self._set(degree=checks.whole("degree", degree, 0, 500))
        elif self.degree is not None and self._family == "features":
            raise InputError("degree: applies to basis='spline' or 'chebyshev' only; remove it")
        if self.streamed and self._family != "spline":
            raise InputError("streamed: applies to basis='spline' only; remove one of the two")
        if self._family == "spline":
            self._check_pieces()
        self._check_master()
        for name in _SPLINE_ONLY if self._family != "spline" else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name}: applies to basis='spline' only; remove it")

    def _check_master(self) -> None:
        if self.at is not None:
            if not (isinstance(self.at, Mapping) and self.at):
                raise InputError(
                    f'at: got {checks.shown(self.at)}; give levels by name, as in {{"stock": 0}}'
                )
            self._set(at={str(n): checks.number(f"at[{n!r}]", x) for n, x in self.at.items()})
        if self.master is not None:
            self._set(master=checks.choice("master", self.master, ("pivot", "highs")))
        if self.at and self.master == "highs":
            raise InputError("at: needs master='pivot'; remove one of the two")
        if (self.at or self.master == "pivot") and (option := self._for_highs_alone):
            field = "at: needs master='pivot', which" if self.at else "master: 'pivot'"
            raise InputError(f"{field} fits a linear spline with full terms; remove {option}")

    @property
    def _for_highs_alone(self) -> str | None:
        """An option that was given and that pivots cannot honour, if there is any."""
        given = self._options
        needs_highs = {
            "basis": self._family != "spline",
            "degree=3": self.degree == 3,
            "smoothness": "smoothness" in given and self.degree != 1,
            "terms='pairs'": self.terms == "pairs",
            "weights": "weights" in given,
            "shape": "shape" in given,
            "master='highs'": self.master == "highs",
        }
        return next((option for option, is_given in needs_highs.items() if is_given), None)

    def _pivots(self, problem: Problem) -> bool:
        """Whether pivots fit the spline. For one state with no horizon, the default is cubic."""
        from bellmanlp._methods.linear import is_too_large_for_pivots

        grids = problem.states.grids
        if self._for_highs_alone:
            return False
        if self.master or self.at or isinstance(problem, FiniteHorizon):
            return True
        return (
            self.degree == 1
            if len(grids) < 2
            else not is_too_large_for_pivots(self._options, grids)
        )

    def _tabulates_the_model(self, problem: Problem) -> bool:
        return not self._pivots(problem) and super()._tabulates_the_model(problem)

    @property
    def _family(self) -> str:
        """The kind of basis: "spline", "chebyshev" or "features"."""
        return self.basis if isinstance(self.basis, str) else "features"

    def _check_by_state(self, name: str, read: Callable[[str, Any], Any]) -> None:
        """Check an option with `read`, whether it is one setting or a mapping by state."""
        if isinstance(given := getattr(self, name), Mapping):
            self._set(**{name: {str(n): read(f"{name}[{n!r}]", v) for n, v in given.items()}})
        elif given is not None:
            self._set(**{name: read(name, given)})

    def _check_pieces(self) -> None:
        """Check the options of a piecewise basis, and fill in the defaults for one state."""
        self._check_by_state("knots", read_knots)
        self._check_by_state("partitions", lambda name, given: checks.whole(name, given, 1))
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
        default, most = (0, 0) if self.degree == 1 else (1, 3)
        given = default if self.smoothness is None else self.smoothness
        self._set(smoothness=checks.whole("smoothness", given, 0, most))
        if self.terms is not None:
            self._set(terms=checks.choice("terms", self.terms, ("full", "pairs")))
        if self.adapt is not None:
            self._set(adapt=checks.choice("adapt", self.adapt, ("absolute", "relative")))
            if self.smoothness == 3:
                raise InputError("adapt: with smoothness 3 a spline is one cubic; lower smoothness")
        least = self.partitions if isinstance(self._options.get("partitions"), int) else 1
        self._check_by_state("max_partitions", lambda name, given: checks.whole(name, given, least))

    @property
    def _options(self) -> dict[str, Any]:
        """The options that the user gave."""
        options = {name: getattr(self, name) for name in self._field_names() if name in self._given}
        return {name: value for name, value in options.items() if value is not None}

    def _knots(self, k: Floats) -> Floats:
        if self.partitions and self.partitions >= len(k):
            raise InputError(
                f"partitions: {self.partitions:,} need more coefficients than the {len(k):,} grid "
                "points; use fewer, or a finer grid"
            )
        return knot_levels(self.knots, self.partitions, float(k[0]), float(k[-1]))

    def _features(self, k: Floats) -> Floats:
        """Return the user's features at `k`, checked to have a row for each point."""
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

    def _check_model(self, model: object) -> None:
        needs = {
            n: getattr(model, n, None) is not None
            for n in ("criterion", "survival", "taste_shocks")
        }
        needs["a function for beta"] = callable(beta := getattr(model, "beta", None))
        needs["a beta of one"] = (
            isinstance(beta, float) and beta == 1 and not getattr(model, "horizon", 0)
        )
        for what in (what for what, has_it in needs.items() if has_it):
            feature = what.replace("criterion", 'criterion="average"')
            raise InputError(
                "method: a spline's bounds need the standard discounted Bellman equation, so it "
                f"takes no model with {feature}; use method 'auto'"
            )
        if getattr(model, "dead_ends", False):
            raise InputError(
                "method: a spline cannot take the value -inf, so it takes no model with "
                "dead_ends=True; use method 'auto', or remove dead_ends and give each state a "
                "feasible choice"
            )

    def _for(self, problem: Problem, memory: int | None) -> Spline:
        from bellmanlp._methods.linear import takes_the_default

        stream, settled = streams_of(problem), copy.copy(self)
        if isinstance(problem, FiniteHorizon):
            if stream is None:
                raise InputError(
                    "method: under a horizon a spline needs grids, and an MDP has none; use method "
                    "'auto'"
                )
            if option := self._for_highs_alone:
                raise InputError(
                    f"method: under a horizon a spline is linear, and fitted by pivots; remove "
                    f"{option}"
                )
        has_target = self.target_gap or (self._pivots(problem) and takes_the_default(self._options))
        if self.max_partitions is not None and not (self.adapt or has_target):
            raise InputError(
                "max_partitions: needs a rule for splitting; set adapt='relative', or target_gap"
            )
        is_linear = self.degree == 1 and self._family == "spline"
        by_state = any(isinstance(value, dict) for value in self._options.values())
        is_tensor = is_linear or self.terms or self.streamed or by_state or self._pivots(problem)
        if stream is None and is_tensor:
            raise InputError(
                "method: an MDP has no grid to stream or to name; remove streamed, terms, degree, "
                "master and at"
            )
        if stream is None or self._family != "spline":
            if stream and len(stream.states.grids) > 1:
                raise InputError("basis: a model with several states takes basis='spline' alone")
            return self
        if self.streamed is None:
            streamed = bool(shortage(problem, SPLINE_BYTES * problem.states.count, memory))
            settled._set(streamed=streamed, _given=(*self._given, "streamed"))
        settled._set(_is_tensor=bool(is_tensor or settled.streamed or len(stream.states.grids) > 1))
        settled._set(_memory=memory)
        return settled

    def _solver(self, problem: Problem) -> Solver:
        from bellmanlp._methods.linear import linear_solver
        from bellmanlp._methods.tensor import tensor_solver
        from pipeline.methods.spline import SplineSolver

        if self._is_tensor and (stream := streams_of(problem)):
            if self._pivots(problem):
                return linear_solver(self._options, stream, self._memory)
            return tensor_solver(self._options, stream.in_period(0))
        k, weights = problem.states.k, self.weights
        basis = self._basis(k)
        basis.check(k)
        if not isinstance(weights, str):
            weights = checks.weights("weights", weights, problem.states.axes().shape)
        most = _MOST_PARTITIONS if self.target_gap else 2 * (len(basis.knots) - 1)
        orders = tuple(SHAPES[word] for word in self.shape or ())
        can_split = self._family == "spline" and self.smoothness != 3
        is_wanted = self.max_partitions or self.target_gap
        adapt = self.adapt or ("relative" if is_wanted and can_split else None)
        limit = self.max_partitions or most
        return SplineSolver(basis, weights, orders, adapt, limit, self.target_gap)

    def _evaluate(self, result: Result, grid: Floats, k: Floats, derivative: int) -> Floats:
        if not (fit := result.fit) or isinstance(self.basis, np.ndarray):
            return super()._evaluate(result, grid, k, derivative)
        if fit.tensor:
            return fit.tensor.evaluate(k, derivative)
        if not isinstance(self.basis, Captured):
            return self._basis(grid, *fit.knots.values()).evaluate(fit.coefficients, k, derivative)
        step = (1e-6, 1e-4)[derivative // 2] * (grid[-1] - grid[0])
        offsets = np.arange(derivative + 1) - derivative / 2
        values = [fit.coefficients @ self._features(k + step * o).T for o in offsets]
        return np.diff(values, derivative, axis=0)[0] / step**derivative

    def _descriptions(self) -> list[Record]:
        tensor = copy.copy(self)
        tensor._set(_is_tensor=True)
        fields = tensor._describe({})
        streamed = [fields | {"streamed": True}] if self.streamed is None else []
        return [self._describe({}), fields, *streamed]

    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return the options as JSON, with large ones in `arrays`.

        A tensor spline's defaults depend on the model, so it lists only the given options.
        """
        listed = self._options if self._is_tensor else super()._describe(arrays)
        fields = {name: v for name, v in listed.items() if v is not None and v is not False}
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
