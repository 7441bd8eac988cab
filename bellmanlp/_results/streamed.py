"""The solution of a streamed spline, which holds coefficients and no array over the states."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from bellmanlp import _checks as checks
from bellmanlp._models.base import Variables
from bellmanlp._results import settling, starts
from bellmanlp._results.lazy_policy import LazyPolicy
from bellmanlp._results.parts import Number, Variable, estimate
from bellmanlp._results.solution import Solution
from bellmanlp._results.starts import Initial
from bellmanlp._results.statistics import Measure, Namespace, WeightedValues, quantile_levels
from pipeline.solve.long_run import PILE, pile_warning
from storage.format import Record
from tasks.arrays import Floats, Ints, spaced
from tasks.chains.ergodic import Stationary, moments
from tasks.errors import InputError
from tasks.parts import GridEnd
from tasks.streams.certified import Walk

_PATHS, _PERIODS = 256, 200
# A standard error is the spread of a statistic among this many groups of paths.
GROUPS = 32
# A quantile's standard error allows the cumulative mass to be off by this many standard errors.
_MASS_ERRORS = 3
#: Gives a floor for a standard error, from the whole sample and its groups.
LeastError = Callable[[WeightedValues, list[WeightedValues]], Floats] | None


def _standard_error(by_group: list[Any]) -> Floats:
    """Return the standard error of a statistic, from its value in each group of paths."""
    return np.std(by_group, axis=0, ddof=1) / np.sqrt(len(by_group))


def _quantile_error(levels: Floats, pool: WeightedValues, groups: list[WeightedValues]) -> Floats:
    """Return the standard error of quantiles that follows from that of the cumulative mass.

    If a variable takes few values, most groups can agree on a quantile that is a whole step off, so
    their spread alone would be too small.
    """
    quantiles, jumps = pool.quantile(levels), []
    for side, is_below in ((-1, np.less), (1, np.less_equal)):
        masses = [is_below(group.values, quantiles[..., None]) @ group.weights for group in groups]
        moved = np.clip(levels + side * _MASS_ERRORS * _standard_error(masses), 0, 1)
        jumps.append(np.abs(pool.quantile(moved) - quantiles))
    return np.maximum(*jumps) / _MASS_ERRORS


def error_of(
    statistic: Measure, whole: WeightedValues, groups: list[WeightedValues], least: LeastError
) -> Floats:
    """Return a statistic's standard error, from a sample and the groups that make it up."""
    error = _standard_error([statistic(group) for group in groups])
    return np.maximum(error, least(whole, groups)) if least else error


class StreamedSolution(Solution):
    """A solution with lazy arrays: `np.asarray(solution.upper[0, 5:9])` computes just that part.

    Its statistics are estimated by simulation, and have a `standard_error`. `ergodic`, `occupancy`
    and `grid_error` need arrays over the states, and raise an `InputError`.
    """

    _has_long_run = False

    def _lay_out(self) -> None:
        assert self._result.streamed
        self._bounds = bounds = self._result.streamed
        self._stream, self._axes = bounds.stream.in_period(0), bounds.stream.states.axes(lazy=True)
        self._lazy_policy = LazyPolicy(self.model, bounds)
        self.policy = self._lazy_policy.indices()

    def __getstate__(self) -> dict[str, Any]:
        # The namespace holds closures over this solution, so a copy must build it again.
        return {name: value for name, value in vars(self).items() if name != "_cached_namespace"}

    def _variables(self) -> Variables:
        return self._lazy_policy.variables()

    def _line(self) -> Floats:
        grid, *others = self._stream.states.grids.values()
        return super()._line() if others else np.array([grid.low, grid.high])

    def _needs_arrays(self, what: str, instead: str) -> NoReturn:
        raise InputError(
            f"{what}: needs an array over the states, and a streamed solution has none; {instead}"
        )

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        self._needs_arrays("ergodic", "use mean, std, quantile, gini or simulate")

    def _estimated(self, of: Any, start: Floats | None) -> NoReturn:
        self._needs_arrays("grid_error", "ask it of an exact solve on fewer points")

    def action_values(self, **state: float) -> NoReturn:
        """Raise an `InputError`, since the action values come from an array over all the states.

        Parameters
        ----------
        **state : float
            As for a solution that is not streamed.
        """
        self._needs_arrays("action_values", "use choices, or evaluate")

    def occupancy(self, initial: Initial = None) -> NoReturn:
        """Raise an `InputError`, since the occupancy measure is an array over all the states.

        Parameters
        ----------
        initial : array_like or dict, optional
            Not used.
        """
        self._needs_arrays("occupancy", "use simulate")

    def _draw_starts(self, given: Any, field: str, seed: int, count: int) -> Ints:
        rng = np.random.default_rng([seed, 1])
        if not isinstance(given, Mapping):
            mass = self._initial(given, field)
            return rng.choice(len(mass), count, p=mass)
        shocks = self.model._shock_transitions()
        states = starts.drawn(field, given, self._stream, shocks, rng, count)
        self._warn(starts.doubts(field, given))
        return states

    def _default_starts(self, seed: int, count: int) -> Ints:
        return np.resize(self._bounds.starts, count)

    def _walk(self, first: Ints, draws: Floats) -> Walk:
        """Simulate paths, and keep their actions so that those need not be computed again."""
        self._bounds.remember(walk := self._bounds.walk(first, draws))
        return walk

    def _state_paths(self, first: Ints, draws: Floats) -> Ints:
        return self._walk(first, draws).states.reshape(-1)

    def _paths(
        self, initial: Any = None, paths: int = _PATHS, periods: int = _PERIODS, seed: int = 0
    ) -> Ints:
        """Return the states of paths, shape (paths, periods), after a burn-in of half as long."""
        paths, seed = checks.whole("paths", paths, 2, 10**7), checks.whole("seed", seed, 0)
        periods, bounds = checks.whole("periods", periods, 2, 10**8 // paths), self._bounds
        is_default = initial is None and (paths, periods, seed) == (_PATHS, _PERIODS, 0)
        if is_default and bounds.long_run:
            return bounds.long_run.states
        if initial is None:
            first = self._default_starts(seed, paths)
        else:
            first = self._draw_starts(initial, "initial", seed, paths)
        draws = np.random.default_rng(seed).random((paths, periods // 2 + periods))
        walk = Walk(*(array[:, -periods:] for array in self._walk(first, draws)))
        bounds.long_run = walk if is_default else bounds.long_run
        return walk.states

    @cached_property
    def _cached_namespace(self) -> Namespace:
        return self._namespace()

    def _sample(self, of: Any, states: Ints) -> WeightedValues:
        """Return the empirical distribution of a variable over simulated states."""
        self._has_simulated = True
        visited, counts = np.unique(states, return_counts=True)
        namespace = self._cached_namespace
        return namespace.sample(namespace.checked(of), visited, counts / states.size)

    def _samples(self, of: Any, initial: Any) -> Iterator[WeightedValues]:
        self.mean(of, initial=initial)  # it warns if the paths have not settled
        yield self._sample(of, self._paths(initial))

    def _boundary_warnings(self, states: Ints) -> list[str]:
        """Return a message for each end of a grid at which the simulated states pile up."""
        grids = self._stream.states.grids
        points = dict(zip(self.dims, np.unravel_index(states, self._axes.shape), strict=True))
        # Each end and its neighbour are enough to tell whether the model goes on beyond that end.
        sizes = map(len, grids.values())
        subgrid = [np.union1d(spaced(n, 16), [min(1, n - 1), max(n - 2, 0)]) for n in sizes]
        messages = []
        for end in self._stream.on_points(subgrid).diagnostics.open_ends():
            is_there = points[end.axis] == end.at % len(grids[end.axis])
            messages += self._pile_warnings(end, is_there) if self.model._is_open(end) else []
        return messages

    def _pile_warnings(self, end: GridEnd, is_there: np.ndarray) -> list[str]:
        return [pile_warning(self._axes, end, share)] if (share := is_there.mean()) > PILE else []

    def _series(self, of: Any, pool: WeightedValues, states: Ints) -> Iterator[tuple[str, Floats]]:
        """Yield the name and the paths of each variable whose persistence can bias a statistic.

        Every state is included, since a slow one can be hidden by noise in the variable itself.
        The exception is a statistic of a shock, which does not depend on the other states.
        """
        points = dict(zip(self.dims, np.unravel_index(states, self._axes.shape), strict=True))
        is_shock = isinstance(of, str) and of in self._stream.states.shocks.sizes
        for name in [of] if is_shock else reversed(self.dims):
            yield name, points[name].astype(np.float64)
        visited, places = np.unique(states, return_inverse=True)
        if len(pool.values) == len(visited):  # an event has several values in each state
            name = of if isinstance(of, str) else "the variable"
            yield name, pool.values[places].reshape(states.shape)

    def _shock_classes(self, states: Ints) -> Ints:
        """Label each path by the closed set of shocks that it starts in, such as a fixed type."""
        labels = connected_components(self._stream.transition > 0, directed=False)[1]
        return labels[states[:, 0] // self._stream.states.n_points]

    def _drift(
        self, name: str, statistic: Measure, of: Any, pool: WeightedValues, groups: list[Ints]
    ) -> str | None:
        """Describe any change in the mean or the statistic between the halves of the paths."""
        half = groups[0].shape[1] // 2
        halves = [(self._sample(of, g[:, :half]), self._sample(of, g[:, half:])) for g in groups]

        def sign(name: str, measure: Measure) -> str | None:
            changes = np.array([measure(second) - measure(first) for first, second in halves])
            size = float(np.abs(measure(pool)).max(initial=0.0))
            return settling.sign_of_drift(name, changes, size)

        if (mean_drift := sign("mean", WeightedValues.mean)) or name == "mean":
            return mean_drift
        # So few periods can lack the positive total that a Gini coefficient needs.
        if name == "gini" and not all(sample.has_total for pair in halves for sample in pair):
            return sign("std", WeightedValues.std)
        return sign(name, statistic)

    def _simulated(
        self,
        name: str,
        statistic: Measure,
        of: Any,
        options: dict[str, Any],
        least_error: LeastError = None,
    ) -> Any:
        """Estimate a statistic and its standard error, and warn if the paths have not settled."""
        checks.known_keys(options, ("initial", "paths", "periods", "seed"), "a simulated statistic")
        self._cached_namespace.checked(of)
        states = self._paths(**options)
        groups, pool = np.array_split(states, min(GROUPS, len(states))), self._sample(of, states)
        error = error_of(statistic, pool, [self._sample(of, g) for g in groups], least_error)
        series, classes = self._series(of, pool, states), self._shock_classes(states)
        sign = settling.sign_of_slow_mixing(series, classes)
        if sign := sign or self._drift(name, statistic, of, pool, groups):
            self._warn([settling.not_settled(sign, states.shape[1])])
        self._warn(self._boundary_warnings(states) if self._checks_grid else [])
        return estimate(statistic(pool), error)

    def mean(self, of: Variable = None, **options: Any) -> Number:
        """Estimate the long-run mean of a variable by simulation.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The variable, as in `Solution.mean`.
        **options
            `paths` (256 by default) are simulated for `periods` (200) each, after a burn-in of half
            as many, with the random `seed` (0). They start from `initial`, which is given as in
            `Solution.distribution`, or by default from the long run of a coarse grid. Under a
            horizon, `paths` (2,048) run through all of it, and `pool` is as in `Solution.mean`.

        Returns
        -------
        float
            The estimate. Its `standard_error` attribute covers the simulation alone, and not the
            difference between the spline's policy and the optimal one. Under a horizon both are
            arrays by period.

        Raises
        ------
        InputError
            If an option is unknown or out of range, or `of` names no variable or is not finite.

        Warns
        -----
        BellmanWarning
            If the paths have not settled, or they pile up at an end of a grid.
        """
        return self._simulated("mean", WeightedValues.mean, of, options)

    def std(self, of: Variable = None, **options: Any) -> Number:
        """Estimate the long-run standard deviation of a variable. See `mean`.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The variable, as in `mean`.
        **options
            `initial`, `paths`, `periods` and `seed`, as in `mean`.

        Returns
        -------
        float
            The estimate, with a `standard_error` attribute.
        """
        return self._simulated("std", WeightedValues.std, of, options)

    def quantile(self, of: Variable, q: ArrayLike, **options: Any) -> Number:
        """Estimate long-run quantiles of a variable. See `mean`.

        Parameters
        ----------
        of : str, callable, array_like or None
            The variable, as in `mean`.
        q : float or array_like
            One or more levels, from 0 to 1.
        **options
            `initial`, `paths`, `periods` and `seed`, as in `mean`.

        Returns
        -------
        float or numpy.ndarray
            Shaped like `q`, with a `standard_error` attribute of the same shape.
        """
        levels = quantile_levels(q)
        statistic = partial(WeightedValues.quantile, levels=levels)
        return self._simulated("quantile", statistic, of, options, partial(_quantile_error, levels))

    def gini(self, of: Variable = None, **options: Any) -> Number:
        """Estimate the long-run Gini coefficient of a variable whose mean is positive. See `mean`.

        Parameters
        ----------
        of : str, callable or array_like, optional
            The variable, as in `mean`.
        **options
            `initial`, `paths`, `periods` and `seed`, as in `mean`.

        Returns
        -------
        float
            The estimate, with a `standard_error` attribute.
        """
        return self._simulated("gini", WeightedValues.gini, of, options)

    def _keep_shown(self) -> None:
        from bellmanlp._display.views import View

        shown = View(self._axes, None, None, None, thin=True).states()
        self._bounds.shown = Walk(shown, self._bounds.actions(shown))

    def _summarised(self) -> Record:
        """Compute what an archive keeps: the actions that a report draws, and moments of k."""
        self._keep_shown()
        self._deferred, self._checks_grid = [], True
        mean: Any = self.mean()
        sample = self._sample(None, self._paths())
        self._result.warnings += self._deferred
        one_class = Stationary(sample.weights, np.zeros(len(sample.weights), np.int32))
        table = moments(one_class, sample.values).tolist()
        return {"classes": None, "moments": table, "mean_se": mean.standard_error}
