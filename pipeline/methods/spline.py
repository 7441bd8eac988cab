"""Approximation with bounds, and adaptive partitions (Trick and Zin 1997, sections 4 to 6).

The approximation satisfies every constraint, so it lies above the exact value. Its greedy policy
is feasible, so that policy's value lies below.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pipeline.masters.approximate import Objective, SplineMaster
from pipeline.methods.pilot import Pilot
from pipeline.methods.solver import SPLINE_BYTES, Plan
from pipeline.solve import bounds
from pipeline.solve.context import Run
from pipeline.solve.long_run import ergodic_gap
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Fit, Result, Step
from tasks.arrays import Floats, Ints
from tasks.bases import CubicSpline, FunctionBasis
from tasks.bellman import EVERY_STATE, Candidate, Cuts, Problem
from tasks.chains.evaluation import policy_value
from tasks.errors import SolverError

# Each half of a split partition keeps at least this many grid points.
_FEWEST_POINTS = 3
# Toward a target, one step splits up to this share of the partitions.
_MOST_SPLITS = 0.25
# Only those that come within this share of the worst.
_RUNNER_UP = 0.3
# If HiGHS cannot fit values that span many magnitudes, it is given scales this near their median.
_NARROW_RANGE = 1e3


@dataclass(frozen=True)
class SplinePlan(Plan):
    basis: FunctionBasis
    weights: str | Floats = "uniform"
    #: 1 keeps the function rising, and 2 keeps it concave.
    shape: tuple[int, ...] = ()
    adapt: str | None = None
    max_partitions: int = 0
    target_gap: float | None = None

    def memory(self, problem: Problem) -> int:
        return SPLINE_BYTES * problem.n_states

    def attempt(self, problem: Problem, run: Run) -> Result:
        pilot = Pilot(problem, run)
        try:
            return _fit(problem, self, run, pilot)
        except SolverError:
            middle = float(np.median(pilot.scale))
            narrow = np.clip(pilot.scale, middle / _NARROW_RANGE, middle * _NARROW_RANGE)
            if np.array_equal(narrow, pilot.scale):
                raise
        pilot.scale = narrow
        return _fit(problem, self, run, pilot)


class _Bounded(NamedTuple):
    value: Floats
    policy: Ints
    bounds: Bounds
    relative: Floats
    gaps: dict[str, Floats]


def _bound(master: SplineMaster) -> _Bounded:
    problem, run, value = master.problem, master.run, master.values()
    greedy = run.search(problem, value, EVERY_STATE)
    policy, earned = greedy.actions.copy(), greedy.rewards
    chain = problem.chain(policy, run.threads)
    worth, scale = policy_value(chain, earned, problem.roundoff, value)
    near = Candidate(worth, policy, earned, scale, chain)
    lower = bounds.lower_bound(problem, near)
    size = np.maximum(np.abs(value), master.scale)
    need = np.maximum(greedy.excess, 0.0) + 2 * problem.margin * size
    upper = bounds.upper_bound(problem, run, near._replace(value=value, scale=size), need)
    checked = bounds.checked(problem, run, near, lower, upper)
    relative = (upper - lower) / np.abs(scale)
    starts = np.minimum(np.searchsorted(problem.k, master.basis.knots[:-1]), len(problem.k) - 1)
    measures = {"absolute": upper - lower, "relative": relative}
    measures |= {"absolute slack": -greedy.excess, "relative slack": -greedy.excess / master.scale}
    gaps = {
        name: np.maximum.reduceat(gap.reshape(master.n_z, -1).max(axis=0), starts)
        for name, gap in measures.items()
    }
    # Where the fit is exact, the LP's tolerance can leave it a hair below the lower bound.
    return _Bounded(np.maximum(value, lower), policy, checked, relative, gaps)


def _split(k: Floats, knots: Floats, gaps: dict[str, Floats], plan: SplinePlan) -> Floats:
    """Return the knots to add: the midpoints of the partitions where the gap is largest."""
    assert plan.adapt
    middles = (knots[:-1] + knots[1:]) / 2
    edges = np.searchsorted(k, np.sort(np.concatenate([knots, middles])))
    wide = np.diff(edges).reshape(-1, 2).min(axis=1) >= _FEWEST_POINTS

    def largest(measure: Floats, count: int) -> Ints:
        order = np.argsort(-measure, kind="stable")
        top = order[wide[order]][:count]
        return top[measure[top] >= np.minimum(measure[top[:1]], _RUNNER_UP * measure[top[:1]])]

    if plan.target_gap is None:
        chosen = largest(gaps[plan.adapt], 1)
    else:
        # A gap is discounted slack, so its cause can lie in another partition: split there too.
        count = max(1, int(_MOST_SPLITS * len(middles)))
        causes = largest(gaps[f"{plan.adapt} slack"], count)
        wide &= gaps["relative"] > plan.target_gap
        effects = largest(gaps[plan.adapt], 1)
        chosen = np.append(effects, causes[~np.isin(causes, effects)])
    return middles[chosen[: max(plan.max_partitions - len(middles), 0)]]


def _not_concave_at(k: Floats, value: Floats) -> float | None:
    step = max(1, len(k) // 4096)  # finer differences are round-off
    k, rows = k[::step], value.reshape(-1, len(k))[:, ::step]
    slopes = np.diff(rows) / np.diff(k)
    noise = 1e-9 * np.abs(rows[:, 1:-1]) / np.diff(k)[1:]
    convex = (np.diff(slopes) > noise).any(axis=0)
    return float(k[1 + np.argmax(convex)]) if convex.any() else None


def _weights(plan: SplinePlan, pilot: Pilot) -> Floats:
    if not isinstance(plan.weights, str):
        return plan.weights.reshape(-1)
    if plan.weights == "ergodic":
        return pilot.ergodic_weights()
    return 1 / pilot.scale if plan.weights == "relative" else np.ones(len(pilot.scale))


def _warn(run: Run, plan: SplinePlan, master: SplineMaster, last: _Bounded, solved: bool) -> bool:
    """Record what the user should know, and return whether the solve converged."""
    problem, gap, partitions = master.problem, last.bounds.gap, len(master.basis.knots) - 1
    missed = plan.target_gap is not None and gap > plan.target_gap
    if not solved:
        run.warn_of_early_stop(gap)
    elif missed:
        if not plan.adapt:
            cause = "set adapt='relative', or enlarge the basis"
        elif partitions >= plan.max_partitions:
            cause = "raise max_partitions"
        else:
            cause = "the grid resolves no finer partition where the gap is; use an exact method"
        run.warnings.append(
            f"target_gap = {plan.target_gap:g} was not reached: the gap is {gap:.3g} with "
            f"{partitions} partitions; {cause}"
        )
    if (
        problem.concave
        and 2 not in plan.shape
        and (k := _not_concave_at(problem.k, last.value)) is not None
    ):
        run.warnings.append(
            f"the approximation is not concave near k = {k:g}, although the model is, so its "
            "policy may be poor there; add partitions or set shape='concave'"
        )
    return solved and not missed


def _fit(problem: Problem, plan: SplinePlan, run: Run, pilot: Pilot) -> Result:
    basis, seeds = plan.basis, Cuts.empty()
    goal, steps = Objective(pilot.scale, _weights(plan, pilot), plan.shape), list[Step]()
    if saved := run.resume():
        seeds = Cuts(*(saved[name] for name in Cuts._fields))
        steps = [Step._make(row) for row in saved["steps"].tolist()]
        if isinstance(basis, CubicSpline):
            basis = replace(basis, knots=saved["knots"])

    def history() -> Floats:
        return np.array(steps, dtype=np.float64).reshape(-1, len(Step._fields))

    while True:
        master = SplineMaster(problem, basis, run, goal, {"steps": history()})
        master.add(seeds)
        master.add(pilot.cuts(master.cells))
        if not (solved := generate(master, master.search, run)):
            master.solve()
        last = _bound(master)
        gap, widest = last.bounds.gap, float(last.gaps["absolute"].max())
        steps.append(Step(len(basis.knots) - 1, gap, widest, float(last.value.sum())))
        if not (solved and plan.adapt and isinstance(basis, CubicSpline)):
            break
        reached = plan.target_gap is not None and gap <= plan.target_gap
        if reached or not len(more := _split(problem.k, basis.knots, last.gaps, plan)):
            break
        basis = replace(basis, knots=np.sort(np.append(basis.knots, more)))
        seeds = master.tight_cuts(last.value)

    converged = _warn(run, plan, master, last, solved)
    found, mean_gap = ergodic_gap(problem, last.policy, last.relative, run.threads)
    result = run.result(problem, last.value, last.bounds, last.policy, converged)
    result.ergodic = found
    result.fit = Fit(
        knots=basis.knots,
        coefficients=master.coefficients,
        absolute_gaps=last.gaps["absolute"],
        relative_gaps=last.gaps["relative"],
        ergodic_gap=mean_gap,
        steps=history(),
    )
    return result
