"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._models.base import Absent, BaseModel
from bellmanlp._results import starts
from bellmanlp._results.simulation import Simulation, draw_states
from pipeline.solve.long_run import main_class, pile_warnings
from pipeline.solve.result import Result, Round, Step
from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import Stationary, class_shares, flaw, moments, stationary
from tasks.errors import InputError, SolverError, warn
from tasks.horizon import Horizon
from tasks.problem import Problem
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    import xarray


class _Distributions(Sequence[Floats]):
    """Each class's distribution, made on demand, since there can be as many classes as states."""

    def __init__(self, mass: Floats, classes: Ints, count: int) -> None:
        self._mass, self._classes, self._numbers = mass, classes, range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in self._numbers[index]]
        return np.where(self._classes == self._numbers[index], self._mass, 0.0)

    def __repr__(self) -> str:
        return f"<{len(self)} distribution(s) of shape {self._mass.shape}>"


@dataclass(frozen=True)
class Ergodic:
    """The stationary distributions of a policy, in order of each class's first state."""

    #: One per recurrent class, each shaped like the value.
    distributions: Sequence[Floats]
    #: (classes, 4): the mean of k, and the 2nd to 4th roots of its central moments.
    moments: Floats
    #: Each state's class, or -1 if it is transient.
    classes: Ints
    #: The class that most states lead to.
    main: int = 0


@dataclass(frozen=True)
class SplineFit:
    #: (partitions + 1,) and (n_z, m). A cubic spline's coefficients are those of B-splines.
    knots: Floats
    coefficients: Floats
    #: (partitions,): the largest gap between the bounds in each.
    absolute_gaps: Floats
    relative_gaps: Floats
    #: The mean relative gap under the ergodic distribution (of the worst class).
    ergodic_gap: float
    #: Per step of adaptation: partitions, gap, absolute_gap and sum_of_values.
    steps: dict[str, Floats]


class Solution:
    """A value function with bounds, and a policy. Made by `solve` and `Archive.select`.

    `value`, `lower`, `upper` and `policy` are (n_z, n_k), or (n_states,) for an MDP. A `Model`'s
    have an axis for each shock and state, and a horizon adds `t` in front: see `dims`. In every
    state, lower <= the value of `policy` <= the exact value <= upper.
    """

    def __init__(self, model: BaseModel, method: Method, problem: Problem, result: Result) -> None:
        self._result, self._problem = result, problem
        self._axes, self.model, self.method = problem.axes, model, method
        #: The name of each axis.
        self.dims, shape = tuple(self._axes.sizes), self._axes.shape
        self.value: Floats = result.value.reshape(shape)
        self.lower: Floats = result.lower.reshape(shape)
        self.upper: Floats = result.upper.reshape(shape)
        #: Indices: of next period's grid point, of an MDP's action, or into a `Model`'s choices.
        self.policy: Ints = self._problem.labels(result.policy).reshape(shape)
        #: The largest distance between the bounds, relative to discounted absolute reward.
        self.gap = float(result.gap)
        self.converged = bool(result.converged)
        #: The search that checked the upper bound: "monotone" or "exhaustive".
        self.search = result.search
        self.seconds = result.seconds
        #: Per round: n_k, rows, cuts, violation, full_searches and seconds.
        self.history: dict[str, Floats] = dict(zip(Round._fields, result.history.T, strict=True))
        self.spline: SplineFit | None = None
        if fit := result.fit:
            steps = dict(zip(Step._fields, fit.steps.T, strict=True))
            self.spline = SplineFit(**{**vars(fit), "steps": steps})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution of shape {self.value.shape}: {state}, gap {self.gap:.2g}>"

    def _variable(self, name: str, otherwise: str) -> Floats:
        if name not in (variables := self.model._variables(self.policy)):
            raise Absent(f"{name}: {otherwise}")
        return variables[name]()

    @cached_property
    def choices(self) -> dict[str, np.ndarray]:
        """Each choice in levels, shaped like `value`. `policy` is the flat index over them."""
        return self.model._choices(self.policy)

    @property
    def k_next(self) -> Floats:
        """Next period's k, in levels."""
        return self._variable("k_next", "this model chooses no k; use choices")

    @property
    def consumption(self) -> Floats:
        """Consumption, in levels, for `Growth` and `Savings`."""
        return self._variable("consumption", "only Growth and Savings define it; use k_next")

    @property
    def static_choice(self) -> Floats:
        """The best entry of a `GridModel`'s `static_grid` in each state."""
        return self._variable("static_choice", "this model has none; give it a static_grid")

    def evaluate(self, k: Any, derivative: int = 0) -> Floats:
        """Return the value, or a derivative, at any k within the grid: shape (n_z, *k.shape).

        An approximation is evaluated as it was fitted. A table of values, or of features, is
        interpolated linearly. The bounds hold at grid points only.
        """
        grid, points = self.model._line(), checks.floats("k", k)
        order, flat = checks.whole("derivative", derivative, 0, 2), points.reshape(-1)
        if ((flat < grid[0]) | (flat > grid[-1])).any():
            raise InputError(f"k: lies outside the grid; keep it from {grid[0]:g} to {grid[-1]:g}")
        values = self.method._evaluate(self._result, grid, flat, order)
        return values.reshape(*self.value.shape[:-1] or [1], *points.shape)

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        """The distributions, and the share of states that leads to each."""
        if self._problem.periods:
            raise InputError("ergodic: a finite horizon has no long run; use distribution(initial)")
        found, shares = self._result.ergodic, self._result.shares
        if found and not self._problem.can_move:  # stored, and checked when it was
            return found, np.ones(1) if shares is None else shares
        chain = self._problem.markov_chain(self._result.policy, allowed_cpus())
        if found and (fault := flaw(chain, found)):
            message = (
                f"the stored ergodic distribution {fault}, so it was computed again; run the "
                "experiment again to repair the archive"
            )
            warn([message], stacklevel=5)
            found = None
        found = found or stationary(chain, allowed_cpus())
        return found, class_shares(chain, found.labels)

    @property
    def _likeliest(self) -> int:
        found, shares = self._long_run
        return int(np.argmax(found.mass * (found.labels == main_class(shares))))

    def _stationary(self) -> Stationary:
        return self._long_run[0]

    def ergodic(self) -> Ergodic:
        """Return the policy's stationary distributions.

        The moments are of k: a `Model`'s last state, or the number of an MDP's.
        Rows kept by `row_sums="as_given"` are normalised for this, and for `simulate`.
        """
        (found, shares), shape = self._long_run, self.value.shape
        warn(pile_warnings(self._problem, found, shares, self.model._has_floor))
        table, classes = moments(found, self._problem.k), found.labels.reshape(shape)
        distributions = _Distributions(found.mass.reshape(shape), classes, len(table))
        return Ergodic(distributions, table, classes, main_class(shares))

    def occupancy(self, initial: Any = None) -> Floats:
        """Return the LP's dual solution: discounted visits to each state and its policy's action.

        Every other pair has none. It is the derivative of `sum(initial * value)` with respect to
        that pair's reward. `initial` holds a weight per state, by default one, as in the LP.
        """
        problem, shape = self._problem, self.value.shape
        if problem.periods and np.shape(initial) == shape[1:]:
            weights = starts.in_first_period(checks.weights("initial", initial, shape[1:]), shape)
        elif isinstance(initial, Mapping):
            weights = starts.in_first_period(self._initial(initial), shape)
        else:
            weights = checks.weights(
                "initial", np.ones(shape) if initial is None else initial, shape
            )
        return problem.occupancy(self._result.policy, weights, allowed_cpus()).reshape(shape)

    def _initial(self, given: Any, field: str = "initial") -> Floats:
        axes = starts.one_period(self._problem)
        if given is None:
            warn([f"{field}: none was given, so every state is equally likely at first"], 4)
            given = np.full(axes.shape, 1 / np.prod(axes.shape))
        return starts.distribution(field, given, axes, self.model._shock_transitions())

    def distribution(self, initial: Any = None) -> Floats:
        """Under a horizon, return the mass in each period, shaped like `value`.

        `initial` is a probability for each state of the first period. Or it is a dict that gives
        each state a level, or a weight per grid point; a shock that it leaves out starts in its
        long-run distribution.
        """
        if not self._problem.periods:
            raise InputError("distribution: is by period, so it needs a horizon; use ergodic()")
        mass = starts.in_first_period(self._initial(initial), self.value.shape)
        mass = cast(Horizon, self._problem).distribution(self._result.policy, mass, allowed_cpus())
        totals = mass.reshape(self._problem.periods, -1).sum(axis=1)
        if not (mass.min() >= 0 and np.abs(totals - 1).max() <= 1e-9):
            raise SolverError("the distribution does not sum to one; check the model's chances")
        return mass.reshape(self.value.shape)

    def _starts(self, start: Any, initial: Any, seed: int, count: int) -> Ints:
        if start is not None and initial is not None:
            raise InputError("start: give either start or initial")
        if start is not None and not isinstance(start, Mapping):
            return np.full(count, starts.one_state(start, starts.one_period(self._problem).shape))
        if start is None and initial is None and not self._problem.periods:
            return np.full(count, self._likeliest)
        mass = self._initial(initial) if start is None else self._initial(start, "start")
        return np.random.default_rng([seed, 1]).choice(len(mass), count, p=mass)

    def simulate(
        self,
        periods: int | None = None,
        seed: int = 0,
        *,
        start: Any = None,
        initial: Any = None,
        paths: int | None = None,
    ) -> Simulation:
        """Follow the policy: for `periods`, by default a horizon's, along one path or `paths`.

        Each path begins at `start`, an index along each axis but `t`; or is drawn from `initial`,
        as in `distribution`. With neither and no horizon, it begins in the likeliest state of the
        class that most states lead to.
        """
        horizon, policy = self._problem.periods, self._result.policy
        periods = checks.whole(
            "periods", (horizon or None) if periods is None else periods, 1, horizon or 10**9
        )
        count = 1 if paths is None else checks.whole("paths", paths, 1, 10**9 // periods)
        seed = checks.whole("seed", seed, 0)
        draws = np.random.default_rng(seed).random((count, periods))
        first = self._starts(start, initial, seed, count)
        states = draw_states(self._problem.stepper(policy), first, draws).reshape(-1)
        at = dict(zip(self.dims, np.unravel_index(states, self.value.shape), strict=True))
        levels = {name: values[at[axis]] for name, (axis, values) in self._axes.levels.items()}
        levels |= {name: array.reshape(-1)[states] for name, array in self._outputs().items()}
        levels |= self._problem.events(policy, states, draws.reshape(-1))
        shape = draws.shape[paths is None :]
        actions = self.policy.reshape(-1)[states].reshape(shape)
        return Simulation.of(
            states.reshape(shape), actions, {n: a.reshape(shape) for n, a in levels.items()}
        )

    def _outputs(self) -> dict[str, np.ndarray]:
        # A static choice would run the user's code, which an archive may not allow.
        variables = self.model._variables(self.policy)
        return {name: make() for name, make in variables.items() if name != "static_choice"}

    def to_xarray(self) -> xarray.Dataset:
        """Return the per-state arrays as a dataset over `dims`, with the choices in levels."""
        import xarray

        axes = self._axes
        arrays = {name: getattr(self, name) for name in ("value", "lower", "upper", "policy")}
        arrays |= self._outputs()
        coordinates = {name: np.arange(size) for name, size in axes.sizes.items()} | axes.levels
        attributes = {"gap": self.gap, "converged": int(self.converged), "search": self.search}
        attributes |= {"model": repr(self.model), "method": repr(self.method)}
        labelled = {name: (tuple(axes.sizes), array) for name, array in arrays.items()}
        return xarray.Dataset(labelled, coordinates, attributes)
