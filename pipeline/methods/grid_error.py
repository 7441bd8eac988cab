"""The discretisation error of a grid, and the refinement of a grid until that error is small.

If the value's error is C h^p for a step h, then a grid with `stride` times the step differs from
this one by C h^p (stride^p - 1), which gives the error (Richardson extrapolation).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.methods.solver import Solver
from pipeline.solve.context import Run
from pipeline.solve.long_run import distributions_and_shares, exact_shares, main_class, mixture
from pipeline.solve.result import Result
from tasks.arrays import Floats
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError
from tasks.parts import WarmStart

# By stride: the share of a coarse grid's difference in the mean that counts as this grid's error.
# Means are not monotone in the number of points, so the larger of two such estimates is taken.
_SHARES = {4: 1 / 2, 8: 1 / 6}
# The order p. The value's error shrinks with the square of the step, but more slowly at kinks.
_ORDER = 1.5
# Rough shares of the classes will do for an estimate if they leave out no more mass than this.
_LEFT_OUT = 0.01


class GridError(NamedTuple):
    """Estimates, not bounds, of the relative error that the grid causes."""

    #: The largest error in the value, relative to the largest absolute value.
    value: float
    #: The error in the ergodic mean of k, relative to the mean of |k|.
    mean: float


class _Summary(NamedTuple):
    value: Floats
    #: The means of k and of |k|: over all classes by their shares, and in the main one.
    means: Floats
    sizes: Floats


class Estimator:
    """Estimates a grid's error. It keeps a summary of each grid, to compare finer ones with."""

    def __init__(self, solver: Callable[[Discounted], Solver], run: Run) -> None:
        self.solver, self.run, self.summaries = solver, run, dict[int, _Summary]()

    def _summarise(self, problem: Discounted, result: Result) -> Floats:
        """Store the summary of a solved grid, and return its long-run distribution."""
        ergodic, shares = distributions_and_shares(problem, result, self.run.threads)
        k = problem.states.k
        if shares.sum() < 1 - _LEFT_OUT:
            shares = exact_shares(problem, result, self.run.threads)
        mass, main = mixture(ergodic, shares), ergodic.mass * (ergodic.labels == main_class(shares))
        marginals = np.array([weights.reshape(-1, len(k)).sum(axis=0) for weights in (mass, main)])
        means, sizes = ((marginals * levels).sum(axis=1) for levels in (k, np.abs(k)))
        value = result.value.reshape(-1, len(k))
        self.summaries[problem.states.resolution] = _Summary(value, means, sizes)
        return mass

    def _coarse_summary(self, coarse: Discounted, start: WarmStart) -> _Summary:
        """Return the summary of a coarse grid, which is solved if it has not been yet."""
        if (points := coarse.states.resolution) not in self.summaries:
            subrun = self.run.aside(start, to_the_end=True, only_guides=True)
            try:
                result = self.solver(coarse).solve(coarse, subrun)
            except InputError as error:
                raise InputError(
                    f"grid_error: the model cannot be solved on a grid of {points} "
                    f"points, to compare with; raise n_k. There, {error}"
                ) from None
            self._summarise(coarse, result)
        return self.summaries[points]

    def __call__(self, problem: Discounted, result: Result) -> GridError:
        """Return the errors of the grid of `result`, which must come from an exact method."""
        mass, diagnostics = self._summarise(problem, result), problem.operator.diagnostics
        start = WarmStart(problem.operator, result.value, result.policy)
        fine, k = self.summaries[problem.states.resolution], problem.states.k
        value_errors = []
        mean_errors = [_relative(diagnostics.resting_error(result.policy, mass), fine.sizes[0])]
        if diagnostics.is_unichain():  # so any further classes are caused by the grid
            mean_errors.append(_relative(float(np.ptp(fine.means)), fine.sizes[0]))
        for stride, share in _SHARES.items():
            if (coarse := diagnostics.on_fewer_points(stride)) is None:
                return GridError(1.0, 1.0)
            summary = self._coarse_summary(Discounted(coarse), start)
            restricted = fine.value[:, np.append(np.arange(0, len(k) - 1, stride), -1)]
            value_errors.append(np.abs(summary.value - restricted).max() / (stride**_ORDER - 1))
            mean_errors += map(_relative, share * np.abs(summary.means - fine.means), fine.sizes)
        return GridError(_relative(max(value_errors), np.abs(fine.value).max()), max(mean_errors))


def _relative(error: float, size: float) -> float:
    """Return error / size, but at most one, since a larger estimate means nothing."""
    return float(error / size) if error < size else float(error > 0)


def refine(
    grid: Callable[[int], Discounted],
    points: int,
    estimate: Estimator,
    enough: Callable[[int, GridError], bool],
    memory: int | None,
) -> tuple[Discounted, Result, GridError]:
    """Halve the step of `grid(points)` until `enough` accepts its error, or no finer grid fits.

    Each solve starts from the one before. Return the last problem, its result and its error.
    """
    problem, start, history = grid(points), None, list[Floats]()
    while True:
        result = estimate.solver(problem).solve(problem, estimate.run.aside(start))
        error, history = estimate(problem, result), [*history, result.history]
        if enough(points, error) or not result.converged:
            break
        try:
            finer = grid(2 * points - 1)
            estimate.solver(finer).check_size(finer, memory)
        except InputError as limit:
            result.warnings.append(
                f"grid_tol was not reached: at n_k = {points:,} the mean may be off by "
                f"{error.mean:.2g} and the value by {error.value:.2g}, and no finer grid fits "
                f"({limit})"
            )
            break
        start = WarmStart(problem.operator, result.value, result.policy)
        problem, points = finer, 2 * points - 1
    result.history, result.seconds = np.vstack(history), estimate.run.seconds
    return problem, result, error
