"""What a solve returns."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured
from bellmanlp._methods.exact import Method
from bellmanlp._methods.spline import Spline
from bellmanlp._models.base import Model, OnGrid
from bellmanlp._models.grid_model import GridModel
from bellmanlp._models.library import ConsumptionModel
from bellmanlp._results.simulation import Simulation, draw_states
from pipeline.solve.context import Result, Round
from pipeline.solve.long_run import main_class, pile_warnings
from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import Stationary, class_shares, flaw, moments, stationary
from tasks.chains.evaluation import Chain
from tasks.chains.occupancy import occupancy
from tasks.errors import BellmanWarning, InputError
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

    def __init__(self, model: Model, method: Method, result: Result) -> None:
        self._result, self._problem = result, model._problem()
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
            from pipeline.methods.spline import Step

            steps = dict(zip(Step._fields, fit.steps.T, strict=True))
            self.spline = SplineFit(**{**vars(fit), "steps": steps})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution of shape {self.value.shape}: {state}, gap {self.gap:.2g}>"

    def _on_grid(self, wanted: str) -> OnGrid:
        if not isinstance(self.model, OnGrid):
            raise _Absent(f"{wanted}: an MDP has no grid; use policy")
        return self.model

    def _chain(self) -> Chain:
        return self._problem.chain(self._result.policy, allowed_cpus())

    @property
    def k_next(self) -> Floats:
        """Next period's k, in levels."""
        return self._on_grid("k_next").k[self.policy]

    @property
    def consumption(self) -> Floats:
        """Consumption, in levels, for `Growth` and `Savings`."""
        if not isinstance(self.model, ConsumptionModel):
            raise _Absent("consumption: only Growth and Savings define it; compute it from k_next")
        return self.model._reward().resources(self.model.k, self.model.z) - self.k_next

    @property
    def static_choice(self) -> Floats:
        """The best entry of a `GridModel`'s `static_grid` in each state."""
        if not isinstance(self.model, GridModel) or self.model.static_grid is None:
            raise _Absent("static_choice: this model has none; give a GridModel a static_grid")
        return self.model._user_reward().best_choices(self.model.k, self.model.z, self.policy)

    def evaluate(self, k: Any, derivative: int = 0) -> Floats:
        """Return the value, or a derivative, at any k within the grid: shape (n_z, *k.shape).

        An approximation is evaluated as it was fitted. A table of values, or of features, is
        interpolated linearly. The bounds hold at grid points only.
        """
        from tasks.bases import interpolate

        grid, points = self._on_grid("evaluate").k, checks.floats("k", k)
        order, flat = checks.whole("derivative", derivative, 0, 2), points.reshape(-1)
        if ((flat < grid[0]) | (flat > grid[-1])).any():
            raise InputError(f"k: lies outside the grid; keep it from {grid[0]:g} to {grid[-1]:g}")
        fit, method = self.spline, self.method
        if not (fit and isinstance(method, Spline)) or isinstance(method.basis, np.ndarray):
            values = interpolate(grid, self.value, flat, order)
        elif isinstance(method.basis, Captured):
            step = (1e-6, 1e-4)[order // 2] * (grid[-1] - grid[0])
            offsets = np.arange(order + 1) - order / 2
            sides = [fit.coefficients @ method._features(flat + step * o).T for o in offsets]
            values = np.diff(sides, order, axis=0)[0] / step**order
        else:
            values = method._basis(grid, fit.knots).evaluate(fit.coefficients, flat, order)
        return values.reshape(len(values), *points.shape)

    def _markov_chain(self) -> Chain:
        return self._problem.markov_chain(self._result.policy, allowed_cpus())

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        """The distributions, and the share of states that leads to each."""
        chain, found = self._markov_chain(), self._result.ergodic
        if found and (fault := flaw(chain, found)):
            message = (
                f"the stored ergodic distribution {fault}, so it was computed again; run the "
                "experiment again to repair the archive"
            )
            warnings.warn(message, BellmanWarning, stacklevel=4)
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
        for message in pile_warnings(self._problem, found, shares, self.model._has_floor):
            warnings.warn(message, BellmanWarning, stacklevel=2)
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
        return occupancy(self._chain(), weights).reshape(shape)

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
        states = draw_states(self._problem, self._result.policy, first, periods, seed)
        actions = self.policy.reshape(-1)[states]
        if not isinstance(self.model, OnGrid):
            return Simulation(states, actions)
        eaten = (
            self.consumption.reshape(-1)[states]
            if isinstance(self.model, ConsumptionModel)
            else None
        )
        shocks, points = np.divmod(states, shape[1])
        return Simulation(states, actions, self.model.k[points], self.model.z[shocks], eaten)

    def to_xarray(self) -> xarray.Dataset:
        """Return the per-state arrays as a dataset over (z, k), or over an MDP's states."""
        import xarray

        names = ["value", "lower", "upper", "policy"]
        coordinates: dict[str, Any] = {"state": np.arange(self._problem.n_states)}
        if isinstance(self.model, OnGrid):
            coordinates = {"z": self.model.z, "k": self.model.k}
            names += ["k_next", "consumption"][: 1 + isinstance(self.model, ConsumptionModel)]
        attributes = {"gap": self.gap, "converged": int(self.converged), "search": self.search}
        attributes |= {"model": repr(self.model), "method": repr(self.method)}
        arrays = {name: (tuple(coordinates), getattr(self, name)) for name in names}
        return xarray.Dataset(arrays, coordinates, attributes)


class _Absent(InputError, AttributeError):
    """A model has no such quantity. As an AttributeError, it lets `hasattr` say so."""
