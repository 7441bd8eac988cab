"""The exact methods for the long-run average reward."""

import numpy as np

from pipeline.masters.gain import GainMaster
from pipeline.methods.grid_generation import Options, Outcome, every_constraint, over_grids
from pipeline.solve import gain_bounds
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Result
from tasks.criteria.average import Average
from tasks.cuts import Cuts
from tasks.errors import SolverError
from tasks.policy import Guess


def _by_pivots(problem: Average, guess: Guess, run: Run) -> Outcome:
    master = GainMaster(problem, guess, run)
    return Outcome(master, generate(master, master.search, run))


def _solve_grid(
    problem: Average, solver: Options, guess: Guess, run: Run, refined: bool
) -> Outcome:
    if solver.master != "highs":
        return _by_pivots(problem, guess, run)
    from pipeline.masters.gain_simplex import TOLERANCE, GainProgram

    seeds = every_constraint(problem.operator) if solver.every_row else Cuts.empty()
    generate(program := GainProgram(problem, guess, run, seeds), program.search, run)
    guess = Guess(program.value.copy(), program.greedy.actions, program.greedy.rewards)
    outcome = _by_pivots(problem, guess, run)
    if outcome.optimal and not problem.states.is_coarse:
        low, high = outcome.master.residuals.min(), outcome.master.best_residuals.max()
        if max(low - program.gain, program.gain - high) > 10 * TOLERANCE * program.size:
            raise SolverError(
                f"HiGHS found a gain of {program.gain:.9g}, and policy iteration one of "
                f"{low:.9g}; rescale the rewards, or use master 'pivot'"
            )
    return outcome


def _bounds(master: GainMaster, optimal: bool) -> tuple[float, float, float]:
    """Return bounds on the gain and their gap. They take more searches only if that is needed."""
    problem, run, policy, value = master.problem, master.run, master.policy, master.value
    if not optimal:  # the policy has changed since it was last evaluated
        master.solve()
        master.search()
    noise = gain_bounds.allowance(problem, master.best_residuals, master.magnitude)
    lower, upper = master.residuals.min() - noise, master.best_residuals.max() + noise
    scale = master.evaluation.scale(min(max(lower, 0.0), upper))
    if optimal and upper - lower > min(run.settings.tol, 1e-9) * scale:
        gain = master.residuals[np.abs(value).argmin()]
        errors = np.maximum(master.best_residuals, gain) - np.minimum(master.residuals, gain)
        change = gain_bounds.cushion(problem, policy, value, errors, run.threads)
        lower = max(lower, gain_bounds.least_residual(problem, policy, value - change))
        upper = min(upper, gain_bounds.largest_residual(problem, run, value + change))
        scale = max(scale, lower, -upper)
    if not -np.inf < lower <= upper < np.inf:
        raise SolverError("the bounds overflowed or crossed; rescale the rewards")
    return lower, upper, (upper - lower) / scale


def solve_average(problem: Average, solver: Options, run: Run) -> Result:
    """Return the relative value, and in every state the bounds on the gain."""
    master, optimal, _ = over_grids(problem, solver, run, _solve_grid)
    (lower, upper, gap), value = _bounds(master, optimal), master.value
    labels = problem.operator.actions.to_labels(master.policy.actions)
    size = master.magnitude + float(np.abs(value).max())
    ceiling = master.best_residuals.max() + gain_bounds.allowance(
        problem, master.best_residuals, size
    )
    scanned = run.audit(master.problem, labels, value, ceiling)
    bounds = Bounds(np.full(len(value), lower), np.full(len(value), upper), labels, gap, scanned)
    result = run.concluded(problem, value, bounds, optimal)
    result.ergodic = master.evaluation.ergodic
    return result
