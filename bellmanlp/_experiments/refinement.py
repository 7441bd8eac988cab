"""Refining a model's grid until its error is small, for `n_k="auto"`."""

from typing import Any

import numpy as np

from bellmanlp._methods.exact import Auto
from bellmanlp._results.grid_error import Estimator, solved_exactly, warm_start
from bellmanlp._results.solution import Solution
from pipeline.solve.context import Run
from tasks.arrays import Floats
from tasks.errors import InputError


def refined(model: Any, points: int, last: int | None, run: Run, memory: int | None) -> Solution:
    """Halve the step until the error is within `grid_tol`, or no finer grid fits.

    Coarser grids can agree with one by chance. So the error of the grid before must be within twice
    the tolerance too, and the first grid's own within half of it.

    Each solve starts from the one before. If `last` is given, refinement ends at so many points.
    """
    estimate, history = Estimator(run, ["k"], None), list[Floats]()
    before = None
    solution = solved_exactly(Solution, model.replace(n_k=points), run.aside(), memory)
    while True:
        solution._run, result = run, solution._result
        error = estimate(solution, mass := solution._mass_from(None), ["k"]).error()
        history.append(result.history)
        doubt = 2 * max(error) if before is None else max(*error, before / 2)
        if not result.converged or (points >= last if last else doubt <= model._grid_tol):
            break
        before = max(error)
        finer = model.replace(n_k=2 * points - 1)
        try:
            Auto()._solver(problem := finer._problem()).check_size(problem, memory)
        except InputError as limit:
            result.warnings += [
                f"grid_tol was not reached: at n_k = {points:,} the mean may be off by "
                f"{error.mean:.2g} and the value by {error.value:.2g}, and no finer grid fits "
                f"({limit})"
            ] * (max(error) > model._grid_tol)
            break
        start, points = warm_start(solution), finer.n_k
        del solution, result, mass
        solution = solved_exactly(Solution, finer, run.aside(start), memory)
    result.history, result.seconds = np.vstack(history), run.seconds
    found = Solution(solution.model, solution.method, solution._problem, result)
    if len(found.model._real_grids) == 1:
        found._grid_error = found._with_piles(error, mass)
    return found
