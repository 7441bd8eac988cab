"""The discretisation error of a model's grids, from solving it again on other grids.

If an error is C h^p for a step h, then a grid with `ratio` times the step differs from this one by
C h^p |ratio^p - 1|, which gives the error (Richardson extrapolation). Each grid is changed in turn.
A finer one says more, and is used where it costs little. Otherwise two coarser ones are.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._methods.exact import Auto
from bellmanlp._models.base import BaseModel
from pipeline.solve.context import Run
from pipeline.solve.long_run import main_class
from pipeline.solve.recovery import as_solved
from tasks import regridding
from tasks.arrays import Floats
from tasks.criteria.average import Average
from tasks.errors import BellmanError, InputError
from tasks.parts import WarmStart

# By the ratio of the steps: how many times the difference in a mean counts as this grid's error.
# Means are not monotone in the number of points, so the largest such estimate is taken.
_MULTIPLES = {1 / 16: 1.25, 1 / 4: 1.5, 1 / 2: 2.0, 2: 1.0, 4: 1 / 2, 8: 1 / 6}
# The order p. The value's error shrinks with the square of the step, but more slowly at kinks.
_ORDER = 1.5
# The most work of a solve on a finer grid: about a second. An infinite horizon takes some rounds.
_MOST_WORK, _ROUNDS = 1e9, 10
# A grid of few points is cut into more than halves, to make up to this many points.
_FEW_POINTS = 256
# A period's mean counts as at least this share of the largest, since many paths start from zero.
_LEAST_SIZE = 0.25


class _Pair(NamedTuple):
    value: float
    mean: float


class GridError(_Pair):
    """Estimates, not bounds, of the relative error that the grids cause. It unpacks as a pair.

    Attributes
    ----------
    value : float
        The largest error in the value, relative to the largest absolute value.
    mean : float
        The error in a variable's mean, relative to the mean of its absolute value.
    by_grid : dict of str to float
        For each state's and each action's grid, the larger of those two errors that it causes.
    """

    by_grid: Mapping[str, float] = MappingProxyType({})
    #: The errors before any mass at the end of a grid was counted, if they are known.
    _without_piles: GridError | None = None

    @classmethod
    def of(cls, value: float, mean: float, by_grid: Mapping[str, float]) -> GridError:
        error = cls(min(value, 1.0), min(mean, 1.0))
        error.by_grid = dict(by_grid)
        return error


class Summary(NamedTuple):
    """What is compared of a solution."""

    value: Floats
    #: By variable: its mean and that of its absolute value, in each period or in the long run.
    means: Floats
    sizes: Floats
    #: The value that is expected at the start, if one was given; and the recurrent classes.
    expected: float
    classes: int

    def differences(self, other: Summary) -> Floats:
        """Return the relative differences of the other's means, by variable and by period."""
        return relative(np.abs(other.means - self.means), self.sizes)


class Estimate(NamedTuple):
    """The errors that each grid causes: in the value, and by variable and period in the means."""

    values: dict[str, float]
    means: dict[str, Floats]
    #: The fewest recurrent classes on any finer grid, or else on this one.
    classes: int

    def error(self) -> GridError:
        """Return the errors in the value and in the last variable's mean."""
        means = {name: float(errors[-1].max()) for name, errors in self.means.items()}
        by_grid = {name: max(self.values[name], mean) for name, mean in means.items()}
        return GridError.of(sum(self.values.values(), 0.0), sum(means.values(), 0.0), by_grid)


def relative(error: Any, size: Any) -> Any:
    """Return error / size, but at most one, since a larger estimate means nothing."""
    return np.divide(error, np.maximum(np.maximum(size, error), 1e-300))


def marginal(solution: Any, mass: Floats, state: str) -> Floats:
    """Return the mass at each point of a state's grid, with a row for each period."""
    shape, axis = solution.value.shape, solution.dims.index(state)
    periods = len(solution._problem.operators)
    return mass.reshape(periods, -1, shape[axis], int(np.prod(shape[axis + 1 :]))).sum(axis=(1, 3))


def solved_exactly(kind: Any, model: BaseModel, run: Run, memory: int | None = None) -> Any:
    """Return the model's solution by the default method, as an instance of `kind`."""
    solver = Auto()._solver(problem := model._problem())
    solver.check_size(problem, memory)
    result = solver.solve(copy.copy(problem), run)
    return kind(model, Auto(), as_solved(problem, result.warnings), result)


def warm_start(solution: Any) -> WarmStart | None:
    operator, result = solution._problem.operator, solution._result
    return WarmStart(operator, result.value, result.policy) if not solution._has_horizon else None


class Estimator:
    """Compares solutions of one model on several grids. It keeps a summary of each.

    `start` is a distribution over the first period's states, on the grids of the solution that is
    judged. With `at_start`, the value's error is that of its mean under this distribution.
    """

    def __init__(
        self, run: Run, variables: Sequence[Any], start: Floats | None, at_start: bool = False
    ) -> None:
        self.run, self.variables, self.start, self.at_start = run, variables, start, at_start
        self._summaries: dict[tuple[int, ...], Summary] = {}

    def _summarise(self, solution: Any, start: Floats | None, mass: Floats) -> Summary:
        masses, rows, classes = [mass], [], 1
        if solution._has_long_run:
            stationary, shares = solution._long_run
            if start is None and solution._problem.operator.diagnostics.is_unichain():
                masses.append(stationary.mass * (stationary.labels == main_class(shares)))
            classes = len(shares)
        for of in self.variables:
            if isinstance(of, str) and of in solution._problem.states.grids:
                weights = np.vstack([marginal(solution, each, of) for each in masses])
                levels = solution._axes.levels[of][1]
                rows.append([(weights * x).sum(axis=1) for x in (levels, np.abs(levels))])
            else:
                samples = [s for each in masses for s in solution._namespace().samples(of, each)]
                rows.append([[(f(x) * p).sum() for x, p in samples] for f in (np.real, np.abs)])
        means, sizes = np.moveaxis(np.array(rows, float), 1, 0)
        if solution._has_horizon:
            sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max(axis=1, keepdims=True))
        value, expected = solution.value, 0.0
        if start is not None:
            expected = float((start * solution._result.value[: start.size]).sum())
        if isinstance(solution._problem, Average):
            expected = solution.gain
        return Summary(value, means, sizes, expected, classes)

    def own(self, solution: Any, mass: Floats) -> Summary:
        """Summarise the solution that is judged, given its distribution."""
        sizes = tuple(map(len, solution.model._real_grids.values()))
        if sizes not in self._summaries:
            self._summaries[sizes] = self._summarise(solution, self.start, mass)
        return self._summaries[sizes]

    def on(self, solution: Any, grids: Mapping[str, np.ndarray]) -> Summary:
        """Summarise the model with these grids in place of its own, solving it if need be."""
        own, start = solution.model._real_grids, self.start
        if (sizes := tuple(map(len, {**own, **grids}.values()))) not in self._summaries:
            run = self.run.aside(warm_start(solution), to_the_end=True, only_guides=True)
            are_thinned = all(np.isin(points, own[name]).all() for name, points in grids.items())
            is_in_doubt = solution._result.warnings or solution._run or solution._stored
            run.is_audited = are_thinned and not is_in_doubt
            other = solved_exactly(type(solution), solution.model._regridded(grids), run)
            other._run, other._deferred, other._checks_grid = run, [], False
            if start is not None:
                axes = solution._problem.operator.states.sizes
                start = start.reshape(tuple(axes.values()))
                for name in grids.keys() & axes.keys():
                    start = regridding.split(start, [*axes].index(name), own[name], grids[name])
                start = other._initial(start)
            self._summaries[sizes] = self._summarise(other, start, other._mass_from(start))
        return self._summaries[sizes]

    def _finer(self, solution: Any, name: str, mass: Floats) -> tuple[float, np.ndarray] | None:
        """Return the ratio of a finer grid's step, and its points, if it is quick to solve."""
        model, points = solution.model, solution.model._real_grids[name]
        if not model._compares_finer:
            return None
        if name in solution.dims:
            weights = marginal(solution, mass, name).sum(axis=0)
        else:
            chosen = np.searchsorted(points, solution._variables()[name]().reshape(-1))
            weights = np.bincount(chosen, mass, len(points))
        # A policy that is stuck on a very coarse grid may be just as stuck on one twice as fine.
        is_stuck = (
            solution._has_long_run and len(solution._long_run[1]) > 2 and name in solution.dims
        )
        for parts in (16, 4, 2):
            if parts == 2 or is_stuck or parts * len(points) <= _FEW_POINTS:
                problem = model._regridded(
                    {name: (finer := regridding.subdivided(points, weights, parts))}
                )._problem()
                searches = len(problem.operators) if solution._has_horizon else _ROUNDS
                if problem.operator.cost.search * searches <= _MOST_WORK:
                    return 1 / parts, finer
        return None

    def _others(
        self, solution: Any, name: str, mass: Floats
    ) -> Iterator[tuple[float, np.ndarray, Summary]]:
        """Yield each grid to compare with: the ratio of its step, its points and its summary."""
        points = solution.model._real_grids[name]
        with suppress(BellmanError):  # the functions may not work between the points
            if finer := self._finer(solution, name, mass):
                yield *finer, self.on(solution, {name: finer[1]})
                return
        for stride in (4, 8) if len(points) > 16 else (2,) * (len(points) > 4):
            coarse = regridding.thinned(points, stride)
            try:
                yield stride, coarse, self.on(solution, {name: coarse})
            except InputError as error:
                raise InputError(
                    f"grid_error: the model cannot be solved on {len(coarse)} points of {name}, to "
                    f"compare with; {solution.model._grid_advice(name)}. There, {error}"
                ) from None

    def _value_difference(
        self, solution: Any, name: str, points: np.ndarray, own: Summary, other: Summary
    ) -> tuple[float, float]:
        """Return how far two values differ, and the size of the first."""
        if self.at_start or isinstance(solution._problem, Average):
            return abs(other.expected - own.expected), abs(own.expected)
        values = own.value, other.value
        if name in solution.dims:
            grids, axis = (solution.model._real_grids[name], points), solution.dims.index(name)
            shared = min(grids, key=len)
            places = (np.searchsorted(grid, shared) for grid in grids)
            values = tuple(v.take(at, axis) for v, at in zip(values, places, strict=True))  # type: ignore[assignment]
        alive = np.isfinite(values[0]) & np.isfinite(values[1])
        difference = np.abs(values[0][alive] - values[1][alive]).max(initial=0.0)
        return difference, np.abs(solution._result.value).max()

    def _hidden(self, solution: Any, name: str, mass: Floats, own: Summary) -> float:
        """Return an error in the means that coarser grids would share, and so hide."""
        diagnostics = solution._problem.operator.diagnostics
        if not (solution._has_long_run and name in solution.dims):
            return 0.0
        size = (marginal(solution, mass, name) * np.abs(solution.model._real_grids[name])).sum()
        resting = min(diagnostics.resting_error(solution._result.policy, mass), 1e300)
        # With one true class, its mean and that of the mixture of all classes would be the same.
        return float(max(relative(resting, size), *relative(np.ptp(own.means, 1), own.sizes[:, 0])))

    def __call__(self, solution: Any, mass: Floats, names: Sequence[str]) -> Estimate:
        """Return the errors that the named grids cause in an exact solution."""
        own, values, means = self.own(solution, mass), {}, {}
        classes = own.classes
        for name in names:
            value_errors, mean_errors = [], []
            for ratio, points, other in self._others(solution, name, mass):
                difference, size = self._value_difference(solution, name, points, own, other)
                value_errors.append(float(relative(difference / abs(ratio**_ORDER - 1), size)))
                errors = _MULTIPLES[ratio] * np.abs(other.means - own.means)
                mean_errors.append(relative(errors, own.sizes))
                if ratio < 1:
                    classes = min(classes, other.classes)
                elif len(mean_errors) == 1:
                    mean_errors.append(0 * errors + self._hidden(solution, name, mass, own))
            values[name] = max(value_errors, default=1.0)
            means[name] = np.max(mean_errors or [np.ones_like(own.means)], axis=0)
        return Estimate(values, means, classes)
