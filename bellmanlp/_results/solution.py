"""What a solve returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._methods.exact import Auto
from bellmanlp._models.base import Absent, BaseModel
from bellmanlp._results import starts
from bellmanlp._results.parts import Distributions, EquilibriumResult, Ergodic, SplineFit
from bellmanlp._results.simulation import Simulation, draw_states
from bellmanlp._results.statistics import Sample, quantile_levels, variables_of
from bellmanlp._results.tables import coarse_grid_warning
from pipeline.methods.grid_error import Estimator, GridError
from pipeline.solve.context import Run, Settings
from pipeline.solve.long_run import main_class, mixed, pile_warnings, settle, summarised
from pipeline.solve.result import Result, Round
from storage.format import Record
from tasks.arrays import Floats, Ints
from tasks.bellman import Axes, Problem
from tasks.chains.ergodic import Stationary, class_shares, flaw, moments
from tasks.criteria.finite_horizon import Horizon
from tasks.errors import BellmanError, InputError, SolverError, warn
from tasks.threads import allowed_cpus

if TYPE_CHECKING:
    import xarray

# Estimates run high, so a smaller one mostly stands for an error within 1%. They run less
# high if the choice is continuous.
_WORTH_A_WARNING = {False: 0.08, True: 0.03}


class Solution:
    """A value function with bounds, and a policy. Made by `solve` and `Archive.select`.

    `value`, `lower`, `upper` and `policy` are (n_z, n_k), or (n_states,) for an MDP. A `Model`'s
    have an axis for each shock and state, and a horizon adds `t` in front: see `dims`. In every
    state, lower <= the value of `policy` <= the exact value <= upper.
    """

    #: If an `Equilibrium` was solved: its unknowns, and how well its conditions hold.
    equilibrium: EquilibriumResult | None = None
    #: Whether the result was read from an archive.
    _stored = False
    _grid_error: GridError | None = None
    #: Inside a sweep or a search: the run whose resources it uses, the warnings that it has kept
    #: back, and whether it looks for signs of a bad grid.
    _run: Run | None = None
    _heard: list[str] | None = None
    _checks_grid = True

    def __init__(self, model: BaseModel, method: Method, problem: Problem, result: Result) -> None:
        self._result, self._problem = result, problem
        self.model, self.method = model, method
        self._lay_out()
        #: The name of each axis.
        self.dims, shape = tuple(self._axes.sizes), self._axes.shape
        self.value: Floats = result.value.reshape(shape)
        self.lower: Floats = result.lower.reshape(shape)
        self.upper: Floats = result.upper.reshape(shape)
        #: Indices: of next period's grid point (or the one below k_next), of an MDP's action, or
        #: into a `Model`'s choices.
        self.policy: Ints = self._decided["policy"]
        #: The largest distance between the bounds, relative to discounted absolute reward.
        self.gap = float(result.gap)
        self.converged = bool(result.converged)
        #: The search that checked the upper bound: "monotone" or "exhaustive".
        self.search = result.search
        self.seconds = result.seconds
        #: Per round: n_k, rows, cuts, violation, full_searches and seconds.
        self.history: dict[str, Floats] = dict(zip(Round._fields, result.history.T, strict=True))
        self.spline = SplineFit.of(result)

    def _lay_out(self) -> None:
        self._axes, decided = self._problem.axes, self._problem.policy_arrays(self._result.policy)
        self._decided = {name: array.reshape(self._axes.shape) for name, array in decided.items()}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Solution of shape {self.value.shape}: {state}, gap {self.gap:.2g}>"

    @property
    def _threads(self) -> int:
        return self._run.threads if self._run else allowed_cpus()

    def _variables(self) -> dict[str, Callable[[], np.ndarray]]:
        return self.model._variables(**self._decided)

    def _variable(self, name: str, otherwise: str) -> Floats:
        if name not in (variables := self._variables()):
            raise Absent(f"{name}: {otherwise}")
        return variables[name]()

    @cached_property
    def choices(self) -> dict[str, np.ndarray]:
        """Each choice in levels, shaped like `value`. `policy` is the flat index over them."""
        return self.model._choices(self._variables(), self.policy)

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
        grid, points = self._line(), checks.floats("k", k)
        order, flat = checks.whole("derivative", derivative, 0, 2), points.reshape(-1)
        if ((flat < grid[0]) | (flat > grid[-1])).any():
            raise InputError(f"k: lies outside the grid; keep it from {grid[0]:g} to {grid[-1]:g}")
        values = self.method._evaluate(self._result, grid, flat, order)
        return values.reshape(*self.value.shape[:-1] or [1], *points.shape)

    def _line(self) -> Floats:
        return self.model._line()

    def _summarised(self) -> Record:
        """Work out the long run, and return what an archive says of it."""
        problem = copy.copy(self._problem)
        return summarised(problem, self._result, self._threads, self.model._has_floor)

    def _warn(self, messages: list[str], stacklevel: int = 4) -> None:
        if self._heard is None:
            warn(messages, stacklevel)
        else:
            self._heard += [message for message in messages if message not in self._heard]

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        """The distributions, and the share of states that leads to each."""
        problem, result = self._problem, self._result
        if problem.periods:
            raise InputError("ergodic: a finite horizon has no long run; use distribution(initial)")
        if result.ergodic and self._stored:
            if not problem.can_move:  # it was checked when it was stored
                return result.ergodic, np.ones(1) if result.shares is None else result.shares
            if fault := flaw(problem.markov_chain(result.policy, self._threads), result.ergodic):
                message = (
                    f"the stored ergodic distribution {fault}, so it was computed again; run the "
                    "experiment again to repair the archive"
                )
                self._warn([message], stacklevel=6)
                result.ergodic = result.shares = None
        return settle(problem, result, self._threads)

    def _estimate(self) -> GridError:
        if self._grid_error is None:
            problem, result = copy.copy(self._problem), self._result
            run = self._run or Run(Settings(), self._threads)
            if result.fit or result.tensor or not result.converged:
                result = Auto()._plan(problem).solve(problem, run.aside(to_the_end=True))
            else:
                self._long_run  # noqa: B018  (checks a stored one)
            self._grid_error = Estimator(Auto()._plan, run)(problem, result)
        return self._grid_error

    def grid_error(self) -> GridError:
        """Estimate, from coarser solves, the relative error that the grid causes.

        The result has `value`, and `mean` for the ergodic mean of k. Neither is a bound, and 1
        means that the grid is too coarse to tell. `gap` covers the error of the solve instead.
        """
        self.model._check_refinable()
        return self._estimate()

    @cached_property
    def _doubts(self) -> list[str]:
        """Signs that the grid is too short or too coarse for the ergodic distribution."""
        problem, (found, shares) = self._problem, self._long_run
        doubts = pile_warnings(problem, found, shares, self.model._has_floor)
        if not problem.looks_coarse(self._result.policy, mixed(found, shares)):
            return doubts
        try:
            error: float | None = self._estimate().mean
        except BellmanError:  # a coarser grid is infeasible, or the reward may not run
            error = None
        if error is None or error > _WORTH_A_WARNING[problem.continuous]:
            doubts.append(coarse_grid_warning(error, self.model._grid_advice()))
        return doubts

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
        self._warn(self._doubts if self._checks_grid else [])
        table, classes = moments(found, self._problem.k), found.labels.reshape(shape)
        distributions = Distributions(found.mass.reshape(shape), classes, len(table))
        return Ergodic(distributions, table, classes, main_class(shares))

    def _mass(self, initial: Any) -> Floats:
        """Return the distribution that statistics use, flat."""
        if self._problem.periods:
            return self.distribution(initial).reshape(-1)
        (found, shares), problem = self._long_run, self._problem
        self._warn(self._doubts if self._checks_grid else [], 6)
        start = None if initial is None else self._initial(initial)
        if len(shares) == 1:
            return found.mass
        if start is None:
            message = (
                f"initial: the policy has {len(shares)} recurrent classes, so the long run depends "
                "on the start; none was given, so every state is equally likely at first"
            )
            self._warn([message], 6)
            if not problem.can_move:
                return mixed(found, shares)
            start = np.full(problem.n_states, 1 / problem.n_states)
        chain = problem.markov_chain(self._result.policy, self._threads)
        return mixed(found, class_shares(chain, found.labels, start))

    def _samples(self, of: Any, initial: Any) -> Iterator[Sample]:
        named = variables_of(
            self.model, self._problem, self._result.policy, self._decided, self.value
        )
        return named.samples(of, self._mass(initial))

    def _each(self, statistic: Callable[[Sample], Any], samples: Iterator[Sample]) -> Any:
        found = np.array([statistic(sample) for sample in samples])
        return found if self._problem.periods else found[0] if found.ndim > 1 else float(found[0])

    def mean(self, of: Any = None, *, initial: Any = None) -> Any:
        """Return a mean in the long run; or under a horizon, an array with one for each period.

        `of` is the name of a state, shock, choice or event, or "value"; or a function that takes
        these and the model's parameters by name, as scalars; or an array shaped like `value`. By
        default it is the last state.

        `initial` is given as for `distribution`. With several recurrent classes, each counts by
        the chance of ending there from it.
        """
        return self._each(Sample.mean, self._samples(of, initial))

    def std(self, of: Any = None, *, initial: Any = None) -> Any:
        """Return a standard deviation. See `mean`."""
        return self._each(Sample.std, self._samples(of, initial))

    def quantile(self, of: Any, q: Any, *, initial: Any = None) -> Any:
        """Return the least value whose cumulative mass reaches `q`, or each of several."""
        statistic = partial(Sample.quantile, levels=quantile_levels(q))
        return self._each(statistic, self._samples(of, initial))

    def gini(self, of: Any = None, *, initial: Any = None) -> Any:
        """Return a Gini coefficient, which debts can take above one. See `mean`.

        Under a horizon, it is an error only if no period's mean is positive: others get NaN.
        """
        samples = list(self._samples(of, initial))
        spare = any(sample.has_total for sample in samples)
        if spare and (empty := [t for t, sample in enumerate(samples) if not sample.has_total]):
            self._warn([f"of: its mean is not positive in period {empty[0]}, so its Gini is NaN"])
        return self._each(
            lambda sample: sample.gini() if sample.has_total or not spare else np.nan, iter(samples)
        )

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
        return problem.occupancy(self._result.policy, weights, self._threads).reshape(shape)

    @property
    def _one_period(self) -> Axes:
        return cast(Horizon, self._problem).first.axes if self._problem.periods else self._axes

    def _initial(self, given: Any, field: str = "initial", stacklevel: int = 5) -> Floats:
        axes = self._one_period
        if given is None:
            message = f"{field}: none was given, so every state is equally likely at first"
            self._warn([message], stacklevel)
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
        mass = cast(Horizon, self._problem).distribution(self._result.policy, mass, self._threads)
        totals = mass.reshape(self._problem.periods, -1).sum(axis=1)
        if not (mass.min() >= 0 and np.abs(totals - 1).max() <= 1e-9):
            raise SolverError("the distribution does not sum to one; check the model's chances")
        return mass.reshape(self.value.shape)

    def _starts(self, start: Any, initial: Any, seed: int, count: int) -> Ints:
        if start is not None and initial is not None:
            raise InputError("start: give either start or initial")
        if start is not None and not isinstance(start, Mapping):
            return np.full(count, starts.one_state(start, self._one_period.shape))
        if start is None and initial is None and not self._problem.periods:
            return self._usual_starts(count)
        given, field = (initial, "initial") if start is None else (start, "start")
        return self._drawn(given, field, seed, count)

    def _usual_starts(self, count: int) -> Ints:
        return np.full(count, self._likeliest)

    def _drawn(self, given: Any, field: str, seed: int, count: int) -> Ints:
        mass = self._initial(given, field, stacklevel=6)
        return np.random.default_rng([seed, 1]).choice(len(mass), count, p=mass)

    def _follow(self, first: Ints, draws: Floats) -> tuple[Ints, Ints]:
        """Return the states of paths, flat, and their actions in the problem's own numbering."""
        policy = self._result.policy
        states = draw_states(self._problem.stepper(policy), first, draws).reshape(-1)
        return states, policy[states]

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
        horizon = self._problem.periods
        periods = checks.whole(
            "periods", (horizon or None) if periods is None else periods, 1, horizon or 10**9
        )
        count = 1 if paths is None else checks.whole("paths", paths, 1, 10**9 // periods)
        seed = checks.whole("seed", seed, 0)
        draws = np.random.default_rng(seed).random((count, periods))
        first = self._starts(start, initial, seed, count)
        states, own = self._follow(first, draws)
        at = dict(zip(self.dims, np.unravel_index(states, self.value.shape), strict=True))
        levels = {name: values[at[axis]] for name, (axis, values) in self._axes.levels.items()}
        levels |= {name: array.reshape(-1)[states] for name, array in self._outputs().items()}
        levels |= self._problem.events(states, own, draws.reshape(-1))
        shape = draws.shape[paths is None :]
        actions = self.policy.reshape(-1)[states].reshape(shape)
        return Simulation.of(
            states.reshape(shape), actions, {n: a.reshape(shape) for n, a in levels.items()}
        )

    def _outputs(self) -> dict[str, np.ndarray]:
        # A static choice would run the user's code, which an archive may not allow.
        variables = self._variables()
        return {name: make() for name, make in variables.items() if name != "static_choice"}

    def to_xarray(self) -> xarray.Dataset:
        """Return the per-state arrays as a dataset over `dims`, with the choices in levels.

        `ergodic` is the long run's distribution, in which each class counts by the share of states
        that leads to it. A horizon and a streamed solution have none.
        """
        import xarray

        axes = self._axes
        arrays = {name: getattr(self, name) for name in ("value", "lower", "upper", "policy")}
        arrays |= self._outputs()
        if not (self._problem.periods or self._result.streamed):
            try:
                arrays["ergodic"] = mixed(*self._long_run).reshape(axes.shape)
            except BellmanError as error:
                self._warn([f"ergodic: it is left out: {error}"])
        attributes = {"gap": self.gap, "converged": int(self.converged), "search": self.search}
        attributes |= {"model": repr(self.model), "method": repr(self.method)}
        labelled = {name: (self.dims, np.asarray(array)) for name, array in arrays.items()}
        levels = {name: (axis, np.asarray(own)) for name, (axis, own) in axes.levels.items()}
        coordinates = {name: np.arange(size) for name, size in axes.sizes.items()} | levels
        return xarray.Dataset(labelled, coordinates, attributes)
