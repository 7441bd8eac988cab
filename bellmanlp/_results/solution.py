"""`Solution`, which is what a solve returns. Its statistics and probabilities are in its bases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._models.base import Absent, BaseModel, Variables
from bellmanlp._results import lookup, starts
from bellmanlp._results.parts import EquilibriumResult, Number, SplineFit
from bellmanlp._results.rewards import PathRewards
from bellmanlp._results.simulation import Simulation, draw_states, simulation_of
from bellmanlp._results.solution_probabilities import SolutionProbabilities
from bellmanlp._results.starts import Initial
from pipeline.solve.dead_ends import check_start, masked
from pipeline.solve.result import Result, Round
from tasks.actions import index_of
from tasks.arrays import Floats, Ints
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.errors import BellmanError, InputError
from tasks.logit.operator import drawn_options

if TYPE_CHECKING:
    import xarray


class Solution(SolutionProbabilities):
    """A value function, with bounds on the exact one, and a policy.

    `solve` and `Archive.select` return it. In every state,

        lower <= the value of following `policy` <= the exact value <= upper.

    `evaluate` returns one for a policy that you give. Its bounds are on the value of following that
    policy, and `upper` may lie below the optimal value.

    With ``criterion="average"``, `value` is the relative value (the bias), whose long-run mean is
    zero, and the bounds are on `gain`. With taste shocks, `value` is expected before they are seen,
    `policy` and `choices` hold the likeliest option, and the lower bound is that of
    `probabilities`.

    Its arrays all have one shape, whose axes `dims` names. That is (n_z, n_k) for a model on a
    grid, and (n_states,) for an `MDP`. A `Model` has an axis for each shock and each state. A
    finite horizon adds the period, `t`, in front. The arrays of a streamed `Spline` are lazy: they
    compute only the entries that are read.

    At a dead end, a state from which a `Model` has no feasible plan, `value`, `lower` and `upper`
    are -inf, `policy` is -1 and the `choices` are NaN. A start there is an error, and "every state
    is equally likely" means every other state.

    Attributes
    ----------
    value : numpy.ndarray
        The value function that the method computed.
    lower, upper : numpy.ndarray
        Bounds on the exact value in each state.
    policy : numpy.ndarray of int
        The index of each state's action. On a grid it is that of next period's grid point, or with
        a continuous choice the point at or below `k_next`. For a `Model` it is a flat index over
        all the choices, whose levels are in `choices`. A continuous one counts as its option at or
        below that level.
    dims : tuple of str
        The name of each axis of those arrays.
    gap : float
        The largest distance between the bounds, relative to discounted absolute reward. It says
        nothing of the error that the grid causes, for which see `grid_error`.
    converged : bool
        Whether the method met its stopping rule. The bounds hold either way.
    search : {"monotone", "exhaustive", "none"}
        The search over actions that checked the upper bound. A given policy needs none.
    model : Model, GridModel, Growth, Savings or MDP
        The model that was solved, with the unknowns or the grid that the solve chose, if any.
    method : object
        The method that solved it.
    seconds : float
        How long the solve took.
    history : dict of str to numpy.ndarray
        Arrays with an entry for each round: `n_k`, `rows` (of the master problem), `cuts` (violated
        constraints found), `violation` (the largest, relative), `full_searches` and `seconds`.
    equilibrium : EquilibriumResult or None
        The unknowns and the residuals of the conditions, if an `Equilibrium` was solved.

    Examples
    --------
    >>> solution = bl.solve(bl.Growth(n_k=257))
    >>> solution.dims, solution.value.shape, solution.converged
    (('z', 'k'), (2, 257), True)
    >>> bool(np.all(solution.lower <= solution.upper)), solution.gap < 1e-6
    (True, True)
    >>> np.array_equal(solution.k_next, solution.model.k[solution.policy])
    True
    """

    equilibrium: EquilibriumResult | None = None

    def __init__(self, model: BaseModel, method: Method, problem: Problem, result: Result) -> None:
        self._result, self._problem = result, cast(Discounted, problem)
        self.model, self.method = model, method
        self._lay_out()
        self.dims, shape = tuple(self._axes.sizes), self._axes.shape
        self.value: Floats = masked(result.value, result.dead, -np.inf).reshape(shape)
        self.lower: Floats = masked(result.lower, result.dead, -np.inf).reshape(shape)
        self.upper: Floats = masked(result.upper, result.dead, -np.inf).reshape(shape)
        self.gap = float(result.gap)
        self.converged = bool(result.converged)
        self.search = result.search
        self.seconds = result.seconds
        self.history: dict[str, Floats] = dict(zip(Round._fields, result.history.T, strict=True))

    @cached_property
    def spline(self) -> SplineFit | None:
        """The knots, coefficients and gaps of the approximation, if the method was a `Spline`."""
        self._measure_ergodic_gap()
        return SplineFit.of(self._result)

    def _lay_out(self) -> None:
        """Set the axes, and the policy as an array of indices over them."""
        self._axes = self._problem.states.axes()
        indices = self._problem.operator.actions.as_arrays(self._result.policy)["policy"]
        self.policy: Ints = masked(indices, self._result.dead, -1).reshape(self._axes.shape)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        gap = f"gap {self.gap:.2g}{self._grid_summary()}"
        gain = f"gain {self.gain:.10g}, " if isinstance(self._problem, Average) else ""
        return f"<Solution of shape {self.value.shape}: {state}, {gain}{gap}>"

    @property
    def gain(self) -> Number:
        """The long-run reward per period, under ``criterion="average"``.

        It is midway between `lower` and `upper`. If a policy that was given to `evaluate` earns
        more from some states than from others, it is an array shaped like `value`.

        Raises
        ------
        InputError
            Under any other criterion. It is also an `AttributeError`, so `hasattr` works.
        """
        if not isinstance(self._problem, Average):
            raise Absent('gain: it needs criterion="average"; use value, or mean("reward")')
        lower, upper = self._result.lower.max(), self._result.upper.min()
        return float(lower + upper) / 2 if lower <= upper else (self.lower + self.upper) / 2

    @property
    def _has_policy(self) -> bool:
        """Whether the policy can be read. A streamed one needs the model's code to run."""
        return self.model._can_run or not self._result.streamed

    def _variable(self, name: str, otherwise: str) -> Floats:
        """Return one of the model's variables, or raise `Absent` with the message `otherwise`."""
        if name not in (variables := self._variables()):
            raise Absent(f"{name}: {otherwise}")
        return self._shown(variables[name]())

    def _shown(self, levels: np.ndarray) -> np.ndarray:
        """Return a variable that the policy decides as users see it, with NaN at dead ends."""
        return masked(levels, self._result.dead, np.nan)

    @cached_property
    def choices(self) -> dict[str, np.ndarray]:
        """Each choice by name, in levels, as an array shaped like `value`.

        `policy` is the flat index over them. If there are dead ends, each is an array of floats
        with NaN in those states.
        """
        chosen = self.model._choices(self._variables(), self.policy)
        return {name: self._shown(levels) for name, levels in chosen.items()}

    @property
    def k_next(self) -> Floats:
        """Next period's k in each state, in levels, shaped like `value`.

        Raises
        ------
        InputError
            If the model chooses no k. It is also an `AttributeError`, so `hasattr` works.
        """
        return self._variable("k_next", "this model chooses no k; use choices")

    @property
    def consumption(self) -> Floats:
        """Consumption in each state, shaped like `value`, for `Growth` and `Savings`.

        Raises
        ------
        InputError
            If the model does not define it. It is also an `AttributeError`, so `hasattr` works.
        """
        return self._variable("consumption", "only Growth and Savings define it; use k_next")

    @property
    def static_choice(self) -> Floats:
        """The best entry of a `GridModel`'s `static_grid` in each state, shaped like `value`.

        Raises
        ------
        InputError
            If the model has no such grid. It is also an `AttributeError`, so `hasattr` works.
        """
        return self._variable("static_choice", "this model has none; give it a static_grid")

    def action_values(self, **state: float) -> xarray.DataArray:
        """Return the value of making each choice now, with `value` from the next period on.

        Parameters
        ----------
        **state : float
            Levels of any states and shocks, and under a horizon of `t`, which must be on their
            grids. An `MDP` takes ``state=`` a number.

        Returns
        -------
        xarray.DataArray
            The reward plus the discounted expected value, and -inf where a choice is infeasible.
            So is one that can lead to a dead end. Its axes are those of `value` that were not
            given, and then one for each choice. A continuous choice is listed at its options.
            No taste shock is included. Under the average criterion, the gain is subtracted.

        Raises
        ------
        InputError
            If a name or a level is unknown, the result would not fit in memory, or the solution is
            streamed.

        Examples
        --------
        >>> model = bl.MDP([[1.0, 3.0]], [[[1.0], [1.0]]], beta=0.5)
        >>> bl.solve(model).action_values(state=0).values.round(9).tolist()
        [4.0, 6.0]
        """
        choices = self.model._choice_levels(self._problem.operator.actions.count)
        problem = self._problem.without_taste_shocks()
        values = lookup.action_values(problem, self._result, choices, state)
        if isinstance(problem, Average):
            if np.ndim(self.gain):
                raise InputError("action_values: this policy's gain depends on the start; use gain")
            values -= self.gain
        return values

    def evaluate(
        self, k: ArrayLike | None = None, derivative: int = 0, **levels: ArrayLike
    ) -> Floats:
        """Return the value, or a derivative of it, at any point within the grids.

        With one state, a spline or a basis of functions is evaluated as it was fitted. Otherwise
        `value` is interpolated linearly along each state. The bounds hold at grid points only.
        Where a dead end has any weight, the value is -inf and a derivative is NaN.

        Parameters
        ----------
        k : float or array_like
            Levels of the only state, or of the one named k, from the first to the last grid point.
        derivative : {0, 1, 2}, default 0
            The order of the derivative with respect to k. It needs a model with one state.
        **levels : float or array_like
            Levels of each state by name, which are broadcast against one another.

        Returns
        -------
        numpy.ndarray
            Of shape (n_z, *k.shape). In general, the axes of `k` replace the last axis of `value`.
            If that is its only axis, a first one of length 1 stands for the shock. With
            several states, the axes of the levels replace those of all the states.

        Raises
        ------
        InputError
            If a state is missing or lies outside its grid, or the model is an `MDP`.

        Examples
        --------
        >>> solution = bl.solve(bl.Growth(n_k=257))
        >>> grid = solution.model.k
        >>> solution.evaluate((grid[:3] + grid[1:4]) / 2).shape
        (2, 3)
        >>> np.allclose(solution.evaluate(grid[100]), solution.value[:, 100])
        True
        """
        order, names = checks.whole("derivative", derivative, 0, 2), [*self._problem.states.grids]
        if len(names) > 1 and levels:
            if order:
                raise InputError("derivative: needs a model with one state; take differences")
            return lookup.interpolated(
                self._axes, self.value, levels | ({} if k is None else {"k": k})
            )
        checks.known_keys(levels, names if k is None else (), "evaluate")
        field = names[0] if levels else "k"
        grid, points = self._line(), checks.floats(field, levels.get(field, k))
        lookup.check_within(field, points, grid)
        values = self._along_line(grid, points.reshape(-1), order)
        return values.reshape(*self.value.shape[:-1] or [1], *points.shape)

    def _along_line(self, grid: Floats, points: Floats, order: int) -> Floats:
        """Return the value or a derivative at some levels of the only state, by shock."""
        if (dead := self._result.dead) is None:
            return self.method._evaluate(self._result, grid, points, order)
        result = replace(self._result, value=self._shown(self._result.value))
        values = self.method._evaluate(result, grid, points, order)
        weights = np.array([np.interp(points, grid, row) for row in dead.reshape(-1, len(grid))])
        return np.where(weights > 0, np.nan if order else -np.inf, values)

    def _line(self) -> Floats:
        """Return the grid along which `evaluate` works. Only its ends matter to a spline."""
        return self.model._line()

    def occupancy(self, initial: Initial = None) -> Floats:
        """Return the policy's occupancy measure, which is the dual solution of the LP.

        It is the expected discounted number of visits to each state, where the policy's action is
        taken. Every other pair of state and action has none. It is also the derivative of
        `sum(initial * value)` with respect to the reward of that state and action. Under the
        average criterion it is the long-run share of time in each state, times the sum of the
        weights.

        Parameters
        ----------
        initial : array_like or dict, optional
            A weight for each state, which is the objective of the LP. By default each has a weight
            of one. A dict is read as in `distribution`. Under a horizon, a dict or an array without
            the axis `t` gives weights to the first period alone. A dead end has no weight.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`.

        Raises
        ------
        InputError
            If the weights have the wrong shape, or are negative or all zero; if a dead end has any;
            or if the solution is streamed.
        """
        weights, dead = self._state_weights(initial), self._result.dead
        check_start("initial", weights, dead, self._problem.states)
        visits = self._problem.occupancy(self._result.policy, weights, self._threads)
        return masked(visits, dead, 0.0).reshape(self.value.shape)

    def _state_weights(self, initial: Any) -> Floats:
        """Return the flat weights that `occupancy` starts from."""
        shape = self.value.shape
        if isinstance(initial, Mapping):
            return starts.in_first_period(self._initial(initial), shape)
        if initial is None:
            initial = masked(np.ones(shape), self._result.dead, 0.0)
        return checks.weights("initial", initial, shape)

    def _starts(self, start: Any, initial: Any, seed: int, count: int) -> Ints:
        """Return the first state of each of `count` paths."""
        if start is not None and initial is not None:
            raise InputError("start: give either start or initial")
        if start is not None and not isinstance(start, Mapping):
            state = starts.one_state(start, self._problem.operator.states.shape)
            if (dead := self._result.dead) is not None:
                check_start(
                    "start", 1.0 * (np.arange(state + 1) == state), dead, self._problem.states
                )
            return np.full(count, state)
        if start is None and initial is None:
            return self._default_starts(seed, count)
        given, field = (initial, "initial") if start is None else (start, "start")
        return self._draw_starts(given, field, seed, count)

    def _default_starts(self, seed: int, count: int) -> Ints:
        return np.full(count, self._likeliest)

    def _draw_starts(self, given: Any, field: str, seed: int, count: int) -> Ints:
        """Draw first states from a distribution. `field` is the argument that gave it."""
        mass = self._initial(given, field)
        return np.random.default_rng([seed, 1]).choice(len(mass), count, p=mass)

    def _state_paths(self, first: Ints, draws: Floats) -> Ints:
        """Return the states of all paths, flat, given their first states and uniform draws."""
        return draw_states(self._problem.stepper(self._result.policy), first, draws).reshape(-1)

    def _path_length(self, periods: Any) -> int:
        if not self._has_horizon:
            return checks.whole("periods", periods, 1, 10**9)
        horizon = len(self.value)
        return checks.whole("periods", horizon if periods is None else periods, 1, horizon)

    def simulate(
        self,
        periods: int | None = None,
        seed: int = 0,
        *,
        start: Initial = None,
        initial: Initial = None,
        paths: int | None = None,
    ) -> Simulation:
        """Simulate the model under the policy.

        If neither `start` nor `initial` is given, paths begin in the likeliest state of the main
        recurrent class. Under a horizon or with `survival` they begin in states drawn uniformly,
        and for a streamed solution in the long run of a coarse grid.

        Parameters
        ----------
        periods : int, optional
            The length of each path. It is required, except under a horizon, which is then both its
            default and its limit.
        seed : int, default 0
            The seed of the random draws. The same seed gives the same paths.
        start : int, tuple of int or dict, optional
            The first state, as an index along each axis but `t`. A dict is read as `initial` is.
        initial : array_like or dict, optional
            The distribution from which each path's first state is drawn, as in `distribution`.
        paths : int, optional
            The number of paths. By default there is one, and the arrays have no axis for paths.

        Returns
        -------
        Simulation
            Each variable by name, and the `reward`, as an array of shape (periods,), or
            (paths, periods). If the model can end, `alive` marks the periods before a path does.

        Raises
        ------
        InputError
            If both `start` and `initial` are given, an argument is out of range, or a path could
            start in a dead end.

        Warns
        -----
        BellmanWarning
            If there is a horizon or `survival` and no start, or weights in a dict do not sum to
            one.

        Examples
        --------
        >>> solution = bl.solve(bl.Growth(n_k=257))
        >>> path = solution.simulate(100, start=(0, 128))
        >>> path.k.shape, float(path.z[0])
        ((100,), 0.726)
        >>> solution.simulate(100, seed=1, start=(0, 128), paths=5)["consumption"].shape
        (5, 100)
        """
        periods = self._path_length(periods)
        count = 1 if paths is None else checks.whole("paths", paths, 1, 10**9 // periods)
        seed = checks.whole("seed", seed, 0)
        draws = np.random.default_rng(seed).random((count, periods))
        first = self._starts(start, initial, seed, count)
        paths_of_states, shape = self._state_paths(first, draws), draws.shape[paths is None :]
        alive = paths_of_states >= 0
        entries, actions, levels = self._along(paths_of_states[alive], draws.reshape(-1)[alive])

        def spread(column: np.ndarray, ended: float) -> np.ndarray:
            if not self._problem.can_end:
                return column.reshape(shape)
            (array := np.full(len(alive), ended))[alive] = column
            return array.reshape(shape)

        rewards = PathRewards(self._rewards, spread(entries, -1), levels)
        levels = {name: spread(column, np.nan) for name, column in levels.items()}
        if self._problem.can_end:
            levels.setdefault("alive", alive.reshape(shape))
        return simulation_of(paths_of_states.reshape(shape), spread(actions, -1), levels, rewards)

    def _along(self, states: Ints, draws: Floats) -> tuple[Ints, Ints, dict[str, np.ndarray]]:
        """Return the entry, the action and the variables of each simulated period."""
        (labels, probabilities), draws = self._options, self._problem.passed_on(draws)
        index = dict(zip(self.dims, np.unravel_index(states, self.value.shape), strict=True))
        levels = {name: values[index[axis]] for name, (axis, values) in self._axes.levels.items()}
        if probabilities is None:
            entries, actions = states, self.policy.reshape(-1)[states]
        else:
            slots, draws = drawn_options(probabilities[states], draws)
            entries = states * probabilities.shape[1] + slots
            actions = index_of(labels[entries]).astype(np.int32)
        outputs = self._outputs(self._entry_variables())
        levels |= {name: array.reshape(-1)[entries] for name, array in outputs.items()}
        return entries, actions, levels | self._problem.events(states, labels[entries], draws)

    def _outputs(self, variables: Variables) -> dict[str, np.ndarray]:
        """Return those of the variables that simulations and datasets include, by name."""
        # A static choice would run the user's code, which an archive may not allow.
        return {name: make() for name, make in variables.items() if name != "static_choice"}

    def to_xarray(self) -> xarray.Dataset:
        """Return the arrays over states as a labelled dataset.

        Returns
        -------
        xarray.Dataset
            It has `value`, `lower`, `upper`, `policy` and the choices in levels, over `dims`. Its
            `ergodic` is the long-run distribution if every state is equally likely at first; a
            finite horizon, a process that ends and a streamed solution have none. With taste shocks
            on a choice NAME, `probability_NAME_0` is that of its first option, and so on. Its
            attributes are `gap`, `converged`, `search`, `model`, `method` and any `gain`.

        Warns
        -----
        BellmanWarning
            If `ergodic` is left out because it cannot be computed, or the policy because it needs
            stored code that may not run.
        """
        import xarray

        axes = self._axes
        arrays = {name: getattr(self, name) for name in ("value", "lower", "upper")}
        if self._has_policy:
            arrays["policy"] = self.policy
            outputs = self._outputs(self._variables())
            arrays |= self._probability_arrays() | {n: self._shown(x) for n, x in outputs.items()}
        else:
            message = (
                "policy: it is left out, since a streamed point works it out by the model's stored "
                "code; if you trust the archive, pass --run-code, or run_code=True to open_archive"
            )
            self._warn([message])
        if self._has_long_run:
            try:
                arrays["ergodic"] = self._limit_from_uniform().reshape(axes.shape)
            except BellmanError as error:
                self._warn([f"ergodic: it is left out: {error}"])
        attributes = {"gap": self.gap, "converged": int(self.converged), "search": self.search}
        attributes |= {"model": repr(self.model), "method": repr(self.method)}
        if isinstance(self._problem, Average) and not np.ndim(self.gain):
            attributes["gain"] = self.gain
        labelled = {name: (self.dims, np.asarray(array)) for name, array in arrays.items()}
        levels = {name: (axis, np.asarray(values)) for name, (axis, values) in axes.levels.items()}
        coordinates = {name: np.arange(size) for name, size in axes.sizes.items()} | levels
        return xarray.Dataset(labelled, coordinates, attributes)
