"""What a solve returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._models.base import Absent, BaseModel
from bellmanlp._results.simulation import Simulation, draw_states
from pipeline.solve.long_run import main_class, pile_warnings
from pipeline.solve.result import Result, Round, Step
from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import Stationary, class_shares, flaw, moments, stationary
from tasks.chains.occupancy import occupancy
from tasks.errors import InputError, warn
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

    `value`, `lower`, `upper` and `policy` are (n_z, n_k), or (n_states,) for an MDP. In every
    state, lower <= the value of `policy` <= the exact value <= upper.
    """

    def __init__(self, model: BaseModel, method: Method, problem: Problem, result: Result) -> None:
        self._result, self._problem = result, problem
        shape = self._problem.shape
        self.model, self.method = model, method
        self.value: Floats = result.value.reshape(shape)
        self.lower: Floats = result.lower.reshape(shape)
        self.upper: Floats = result.upper.reshape(shape)
        #: Indices: of next period's grid point, or of an MDP's action.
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

    @property
    def k_next(self) -> Floats:
        """Next period's k, in levels."""
        return self._variable("k_next", "an MDP has no grid; use policy")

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
        return values.reshape(len(values), *points.shape)

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        """The distributions, and the share of states that leads to each."""
        chain = self._problem.markov_chain(self._result.policy, allowed_cpus())
        found = self._result.ergodic
        if found and (fault := flaw(chain, found)):
            message = (
                f"the stored ergodic distribution {fault}, so it was computed again; run the "
                "experiment again to repair the archive"
            )
            warn([message], stacklevel=5)
            found = None
        found = found or stationary(chain, allowed_cpus())
        return found, class_shares(chain, found.labels)

    def _stationary(self) -> Stationary:
        return self._long_run[0]

    def ergodic(self) -> Ergodic:
        """Return the policy's stationary distributions. For an MDP, k is the state's number.

        Rows kept by `row_sums="as_given"` are normalised for this, and for `simulate`.
        """
        (found, shares), shape = self._long_run, self._problem.shape
        warn(pile_warnings(self._problem, found, shares, self.model._has_floor))
        table, classes = moments(found, self._problem.k), found.labels.reshape(shape)
        distributions = _Distributions(found.mass.reshape(shape), classes, len(table))
        return Ergodic(distributions, table, classes, main_class(shares))

    def occupancy(self, initial: Any = None) -> Floats:
        """Return the LP's dual solution: discounted visits to each state and its policy's action.

        Every other pair has none. It is the derivative of `sum(initial * value)` with respect to
        that pair's reward. `initial` holds a weight per state, by default one, as in the LP.
        """
        shape = self._problem.shape
        weights = checks.weights("initial", np.ones(shape) if initial is None else initial, shape)
        return occupancy(self._problem.chain(self._result.policy, allowed_cpus()), weights).reshape(
            shape
        )

    def simulate(self, periods: int, seed: int = 0, *, start: Any = None) -> Simulation:
        """Follow the policy from `start`: (z index, k index), or an MDP's state.

        By default the path starts in the likeliest state of the class that most states lead to.
        """
        shape = self._problem.shape
        periods, seed = checks.whole("periods", periods, 1, 10**9), checks.whole("seed", seed, 0)
        if start is None:
            found, shares = self._long_run
            first = int(np.argmax(found.mass * (found.labels == main_class(shares))))
        elif np.size(start) != len(shape):
            raise InputError(f"start: got {checks.shown(start)}; give an index into shape {shape}")
        else:
            index = [
                checks.whole("start", i, 0, n - 1)
                for i, n in zip(np.ravel(start), shape, strict=True)
            ]
            first = int(np.ravel_multi_index(index, shape))
        states = draw_states(self._problem.stepper(self._result.policy), first, periods, seed)
        axes = self._problem.axes
        at = dict(zip(axes.sizes, np.unravel_index(states, axes.shape), strict=True))
        levels = {name: values[at[axis]] for name, (axis, values) in axes.levels.items()}
        if eaten := self.model._variables(self.policy).get("consumption"):
            levels["consumption"] = eaten().reshape(-1)[states]
        return Simulation(states, self.policy.reshape(-1)[states], **levels)

    def to_xarray(self) -> xarray.Dataset:
        """Return the per-state arrays as a dataset over (z, k), or over an MDP's states."""
        import xarray

        axes, variables = self._problem.axes, self.model._variables(self.policy)
        arrays = {name: getattr(self, name) for name in ("value", "lower", "upper", "policy")}
        # A static choice would run the user's code, which an archive may not allow.
        arrays |= {name: make() for name, make in variables.items() if name != "static_choice"}
        coordinates = {name: np.arange(size) for name, size in axes.sizes.items()} | axes.levels
        attributes = {"gap": self.gap, "converged": int(self.converged), "search": self.search}
        attributes |= {"model": repr(self.model), "method": repr(self.method)}
        labelled = {name: (tuple(axes.sizes), array) for name, array in arrays.items()}
        return xarray.Dataset(labelled, coordinates, attributes)
