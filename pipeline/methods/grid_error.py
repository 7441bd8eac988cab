"""The error that a grid causes, estimated from coarser grids; and refining until it is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.methods.solver import Plan
from pipeline.solve.context import Run
from pipeline.solve.long_run import main_class, mixed, settle
from pipeline.solve.result import Result
from tasks.arrays import Floats
from tasks.bellman import Problem, Start
from tasks.errors import InputError

# By stride: the share of a coarse grid's difference in the mean that counts as this grid's error.
# Means are not monotone in the number of points, so the larger of two such estimates is taken.
_SHARES = {4: 1 / 2, 8: 1 / 6}
# The value's error shrinks with the square of the step, but for kinks.
_ORDER = 1.5


class GridError(NamedTuple):
    """Estimates, not bounds, of the relative error that the grid causes."""

    #: In the value: the largest, against the largest value in size.
    value: float
    #: In the ergodic mean of k, against the mean of |k|.
    mean: float


class _Sample(NamedTuple):
    value: Floats
    #: The means of k and of |k|: over all classes by their shares, and in the main one.
    means: Floats
    sizes: Floats


class Estimator:
    """It remembers each grid that it has seen, since a finer one is compared with them."""

    def __init__(self, plan: Callable[[Problem], Plan], run: Run) -> None:
        self.plan, self.run, self.seen = plan, run, dict[int, _Sample]()

    def _noted(self, problem: Problem, result: Result) -> Floats:
        (found, shares), k = settle(problem, result, self.run.threads), problem.k
        mass, main = mixed(found, shares), found.mass * (found.labels == main_class(shares))
        margins = np.array([own.reshape(-1, len(k)).sum(axis=0) for own in (mass, main)])
        means, sizes = ((margins * levels).sum(axis=1) for levels in (k, np.abs(k)))
        self.seen[problem.resolution] = _Sample(result.value.reshape(problem.shape), means, sizes)
        return mass

    def _sample(self, coarse: Problem, start: Start) -> _Sample:
        if coarse.resolution not in self.seen:
            try:
                result = self.plan(coarse).solve(coarse, self.run.aside(start, to_the_end=True))
            except InputError as error:
                raise InputError(
                    f"grid_error: the model cannot be solved on a grid of {coarse.resolution} "
                    f"points, to compare with; raise n_k. There, {error}"
                ) from None
            self._noted(coarse, result)
        return self.seen[coarse.resolution]

    def __call__(self, problem: Problem, result: Result) -> GridError:
        """`result` must be exact."""
        mass, start = self._noted(problem, result), Start(problem, result.value, result.policy)
        own, k = self.seen[problem.resolution], problem.k
        values, means = [], [_share(problem.resting_error(result.policy, mass), own.sizes[0])]
        if problem.forgets_its_start:  # so any further classes are the grid's doing
            means.append(_share(float(np.ptp(own.means)), own.sizes[0]))
        for stride, share in _SHARES.items():
            if (coarse := problem.thinned(stride)) is None:
                return GridError(1.0, 1.0)
            other = self._sample(coarse, start)
            shared = own.value[:, np.append(np.arange(0, len(k) - 1, stride), -1)]
            values.append(np.abs(other.value - shared).max() / (stride**_ORDER - 1))
            means += map(_share, share * np.abs(other.means - own.means), own.sizes)
        return GridError(_share(max(values), np.abs(own.value).max()), max(means))


def _share(error: float, size: float) -> float:
    """Past the whole, the size of an estimate means nothing."""
    return float(error / size) if error < size else float(error > 0)


class Refined(NamedTuple):
    problem: Problem
    result: Result
    error: GridError


def refine(
    grid: Callable[[int], Problem],
    points: int,
    estimate: Estimator,
    enough: Callable[[int, GridError], bool],
    memory: int | None,
) -> Refined:
    """Halve the step of `grid(points)` until that is `enough`, starting each from the last."""
    problem, start, history = grid(points), None, list[Floats]()
    while True:
        result = estimate.plan(problem).solve(problem, estimate.run.aside(start))
        error, history = estimate(problem, result), [*history, result.history]
        if enough(points, error) or not result.converged:
            break
        try:
            finer = grid(2 * points - 1)
            estimate.plan(finer).check_size(finer, memory)
        except InputError as limit:
            result.warnings.append(
                f"grid_tol was not reached: at n_k = {points:,} the mean may be off by "
                f"{error.mean:.2g} and the value by {error.value:.2g}, and no finer grid fits "
                f"({limit})"
            )
            break
        problem, start, points = finer, Start(problem, result.value, result.policy), 2 * points - 1
    result.history, result.seconds = np.vstack(history), estimate.run.seconds
    return Refined(problem, result, error)
