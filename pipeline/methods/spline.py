"""Spline approximation with bounds and adaptive partitions (Trick and Zin 1997, sections 4 to 6).

The approximate LP finds the least v = Phi c with v >= T v. Any such v lies above the exact value,
and the value of its greedy policy lies below:

    v_greedy <= v* <= v.

To adapt, the partitions where these bounds are furthest apart are split, and the LP solved again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.approximate import ApproximateMaster
from pipeline.methods.line_lp import line_lp
from pipeline.methods.pilot import Pilot
from pipeline.methods.solver import SPLINE_BYTES, Solver
from pipeline.methods.spline_warnings import missed_target, width_warnings
from pipeline.solve import bounds
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.long_run import add_ergodic_gap
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Fit, Result, Step
from tasks.arrays import Actions, Floats, Ints
from tasks.bases import Approximation, CubicSpline, FeatureMatrix, FunctionBasis
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.cuts import EVERY_STATE
from tasks.errors import SolverError
from tasks.policy import Iterate
from tasks.streams.survey import WorstStates

# A constraint counts as violated if it could move the value by this share of its scale.
_TOLERANCE = 1e-8
# Each half of a split partition keeps at least this many grid points.
_FEWEST_POINTS = 3
# Toward a target, one step splits up to this share of the partitions.
_MOST_SPLITS = 0.25
# A partition is split only if its gap is at least this share of the largest.
_RUNNER_UP = 0.3
# If HiGHS cannot fit values that span many magnitudes, scales are clipped to this factor of
# their median.
_NARROW_RANGE = 1e3


@dataclass(frozen=True)
class SplineSolver(Solver):
    basis: FunctionBasis
    weights: str | Floats = "uniform"
    #: Orders of derivative to constrain: 1 keeps the function increasing, and 2 keeps it concave.
    shape: tuple[int, ...] = ()
    adapt: str | None = None
    max_partitions: int = 0
    target_gap: float | None = None

    def memory(self, problem: Problem) -> int:
        return SPLINE_BYTES * problem.states.count

    def attempt(self, problem: Problem, run: Run) -> Result:
        assert isinstance(problem, Discounted)
        pilot = Pilot(problem, run)
        try:
            return _fit(problem, self, run, pilot)
        except SolverError:
            median = float(np.median(pilot.scale))
            clipped = np.clip(pilot.scale, median / _NARROW_RANGE, median * _NARROW_RANGE)
            if np.array_equal(clipped, pilot.scale):
                raise
        pilot.scale = clipped
        return _fit(problem, self, run, pilot)


class _CertifiedFit(NamedTuple):
    """An approximate value with its bounds, and their gaps by state and by partition."""

    value: Floats
    bounds: Bounds
    relative: Floats
    gaps: dict[str, Floats]


def _certify(
    problem: Discounted, run: Run, value: Floats, rough_scale: Floats, knots: Floats
) -> _CertifiedFit:
    """Certify an approximate value, and find the largest gaps in each partition."""
    greedy, k = run.search(problem.operator, value, EVERY_STATE), problem.states.k
    policy = problem.policy(greedy.actions.copy(), run.threads, greedy.rewards)
    lower = bounds.lower_bound(problem, evaluated := problem.evaluate(policy, value))
    size = np.maximum(np.abs(value), rough_scale)
    residuals = np.maximum(greedy.excess, 0.0) + 2 * problem.precision.margin * size
    upper = bounds.upper_bound(problem, run, Iterate(policy, value, size), residuals)
    checked = bounds.audited(problem, run, evaluated, lower, upper)
    relative = (upper - lower) / np.abs(evaluated.scale)
    starts = np.minimum(np.searchsorted(k, knots[:-1]), len(k) - 1)
    measures = {"absolute": upper - lower, "relative": relative}
    measures |= {"absolute slack": -greedy.excess, "relative slack": -greedy.excess / rough_scale}
    gaps = {
        name: np.maximum.reduceat(gap.reshape(-1, len(k)).max(axis=0), starts)
        for name, gap in measures.items()
    }
    # Where the fit is exact, the LP's tolerance can leave it a hair below the lower bound.
    return _CertifiedFit(np.maximum(value, lower), checked, relative, gaps)


def _new_knots(k: Floats, knots: Floats, gaps: dict[str, Floats], solver: SplineSolver) -> Floats:
    """Return the knots to add: the midpoints of the partitions where the gap is largest."""
    assert solver.adapt
    midpoints = (knots[:-1] + knots[1:]) / 2
    edges = np.searchsorted(k, np.sort(np.concatenate([knots, midpoints])))
    splittable = np.diff(edges).reshape(-1, 2).min(axis=1) >= _FEWEST_POINTS

    def largest(measure: Floats, count: int) -> Ints:
        order = np.argsort(-measure, kind="stable")
        top = order[splittable[order]][:count]
        return top[measure[top] >= np.minimum(measure[top[:1]], _RUNNER_UP * measure[top[:1]])]

    if solver.target_gap is None:
        chosen = largest(gaps[solver.adapt], 1)
    else:
        # A gap is discounted slack, so its cause can lie in another partition: split there too.
        count = max(1, int(_MOST_SPLITS * len(midpoints)))
        causes = largest(gaps[f"{solver.adapt} slack"], count)
        splittable &= gaps["relative"] > solver.target_gap
        effects = largest(gaps[solver.adapt], 1)
        chosen = np.append(effects, causes[~np.isin(causes, effects)])
    return midpoints[chosen[: max(solver.max_partitions - len(midpoints), 0)]]


def _not_concave_at(k: Floats, value: Floats) -> float | None:
    """Return the first k at which the value is convex beyond round-off, or None."""
    step = max(1, len(k) // 4096)  # finer differences are round-off
    k, rows = k[::step], value.reshape(-1, len(k))[:, ::step]
    slopes = np.diff(rows) / np.diff(k)
    noise = 1e-9 * np.abs(rows[:, 1:-1]) / np.diff(k)[1:]
    convex = (np.diff(slopes) > noise).any(axis=0)
    return float(k[1 + np.argmax(convex)]) if convex.any() else None


def _weights(solver: SplineSolver, pilot: Pilot) -> Floats:
    """Return each state's weight in the LP's objective."""
    if not isinstance(solver.weights, str):
        return solver.weights.reshape(-1)
    if solver.weights == "ergodic":
        return pilot.ergodic_weights()
    return 1 / pilot.scale if solver.weights == "relative" else np.ones(len(pilot.scale))


def _warn(
    problem: Problem, run: Run, solver: SplineSolver, certified: _CertifiedFit, solved: bool
) -> bool:
    """Record what the user should know, and return whether the solve converged."""
    gap, partitions = certified.bounds.gap, len(certified.gaps["absolute"])
    missed = solver.target_gap is not None and gap > solver.target_gap
    if not solved:
        run.warn_of_early_stop(gap)
    elif solver.target_gap and missed:
        if not solver.adapt:
            cause = "set adapt='relative', or enlarge the basis"
        elif partitions >= solver.max_partitions:
            cause = "raise max_partitions"
        else:
            cause = "the grid resolves no finer partition where the gap is; use an exact method"
        run.warnings.append(missed_target(solver.target_gap, gap, str(partitions), cause))
    check_shape = problem.operator.concave and 2 not in solver.shape
    if check_shape and (k := _not_concave_at(problem.states.k, certified.value)) is not None:
        run.warnings.append(
            f"the approximation is not concave near k = {k:g}, although the model is, so its "
            "policy may be poor there; add partitions or set shape='concave'"
        )
    return solved and not missed


def _solve_lp(
    problem: Discounted,
    solver: SplineSolver,
    run: Run,
    pilot: Pilot,
    seeds: tuple[Ints, Actions],
    context: Snapshot,
) -> tuple[ApproximateMaster, bool]:
    """Solve the LP by constraint generation. Return the master, and whether it is optimal."""
    basis, k, scale, shocks = solver.basis, problem.states.k, pilot.scale, problem.states.n_shocks
    cells = np.unique(basis.cells(k) + len(k) * np.arange(shocks)[:, None])

    def snapshot() -> Snapshot:
        return {**context, "knots": basis.knots, "states": master.states, "actions": master.actions}

    def search() -> WorstStates:
        trial = Approximation(basis, master.coefficients, cells)
        if isinstance(basis, FeatureMatrix):
            trial = Approximation(None, basis.evaluate(master.coefficients, k), cells)
        states, actions, _, excess = run.search(problem.operator, trial, problem.precision.roundoff)
        cuts = WorstStates(states, states, actions, excess / scale[states])
        return master.new_among(cuts.take(cuts.measure > problem.residual_for(_TOLERANCE)))

    assert isinstance(solver.weights, np.ndarray)
    master = ApproximateMaster(line_lp(problem, basis, scale, solver.weights), 1, run, snapshot)
    for order in solver.shape:
        master.require(sparse.block_diag([basis.shape_on(k, order)] * shocks, format="csr"))
    for states, actions in (seeds, pilot.pairs(cells)):
        master.add_pairs(states[new := master.is_new(states, actions)], actions[new])
    if not (solved := generate(master, search, run)):
        master.solve()
    return master, solved


def _fit(problem: Discounted, solver: SplineSolver, run: Run, pilot: Pilot) -> Result:
    """Fit and certify the approximation, and add knots for as long as the solver adapts."""
    solver = replace(solver, weights=_weights(solver, pilot))
    k, steps = problem.states.k, list[Step]()
    seeds: tuple[Ints, Actions] = np.empty(0, np.int64), np.empty(0, np.int64)
    if saved := run.resume():
        seeds = saved["states"], saved["actions"]
        steps = [*map(Step._make, saved["steps"].tolist())]
        if isinstance(solver.basis, CubicSpline):
            solver = replace(solver, basis=replace(solver.basis, knots=saved["knots"]))
    while True:
        basis, context = solver.basis, {"steps": np.array(steps, np.float64)}
        master, solved = _solve_lp(problem, solver, run, pilot, seeds, context)
        value = basis.evaluate(master.coefficients, k).reshape(-1)
        certified = _certify(problem, run, value, pilot.scale, basis.knots)
        gap, widest = certified.bounds.gap, float(certified.gaps["absolute"].max())
        steps.append(Step(len(basis.knots) - 1, gap, widest, float(certified.value.sum())))
        if not (solved and solver.adapt and isinstance(basis, CubicSpline)):
            break
        reached = solver.target_gap is not None and gap <= solver.target_gap
        if reached or not len(added := _new_knots(k, basis.knots, certified.gaps, solver)):
            break
        knots = np.sort(np.append(basis.knots, added))
        solver = replace(solver, basis=replace(basis, knots=knots))
        seeds = master.tightest(3)
    converged = _warn(problem, run, solver, certified, solved)
    result = run.result(problem, certified.value, certified.bounds, converged)
    gaps = np.array([certified.gaps["absolute"], certified.gaps["relative"]])
    result.fit = Fit({"k": basis.knots}, master.coefficients, gaps, np.array(steps, np.float64))
    add_ergodic_gap(problem, result, certified.relative, run.threads)
    result.warnings += width_warnings(result, solver.target_gap)
    return result
