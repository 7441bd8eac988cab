"""The exact methods of Trick and Zin (1997, sections 2 and 3), built from the one loop.

Each ends when no constraint is violated beyond round-off (value iteration: when its bounds
meet the tolerance), and returns bounds that were checked against the original model.
"""

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from pipeline.masters.pivot import ImpatientMaster, NewtonMaster, PivotMaster, SweepingMaster
from pipeline.masters.value_iteration import ValueIterator
from pipeline.methods.backward import solve_backward
from pipeline.methods.solver import Plan
from pipeline.solve.bounds import certify
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Result
from tasks.bellman import Basis, Cuts, Problem
from tasks.criteria.finite_horizon import Horizon
from tasks.errors import InputError

# The paper doubles from 16 points. Block pivots are cheap enough to take longer strides.
_LADDERS = {"highs": (2, 16), "step": (2, 16), "pivot": (4, 48)}
# Climbing from a cold start on a finer grid than this costs as much as trying every action.
_SHORT_CLIMB = 256
# A search of every action that costs fewer rounds than this is not worth putting off.
_CHEAP_SEARCH = 4
# Past these HiGHS takes hours.
_MOST_ROWS, _MOST_HIGHS_STATES = 10_000_000, 150_000


@dataclass(frozen=True)
class ExactPlan(Plan):
    master: Literal["pivot", "highs", "step"] = "pivot"
    coarse_to_fine: bool = True
    every_row: bool = False
    early_stop: bool = False

    def attempt(self, problem: Problem, run: Run) -> Result:
        return (
            solve_backward(cast(Horizon, problem), run)
            if problem.periods
            else _solve(problem, self, run)
        )

    def memory(self, problem: Problem) -> int:
        per_state = 3000 if self.master == "highs" else 110
        return problem.n_states * per_state + self.every_row * problem.n_pairs * 700

    def master_work(self, problem: Problem) -> float:
        return (self.master == "highs") * 1e2 * problem.n_states**2

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        if self.every_row and problem.continuous:
            raise InputError(
                "method: a continuous choice has no full LP, since its constraints are not finite "
                "in number; use method 'auto'"
            )
        if self.every_row and problem.n_pairs > _MOST_ROWS:
            raise InputError(
                f"method: the full LP of this model has up to {problem.n_pairs:,} constraints, and "
                f"takes at most {_MOST_ROWS:,}; use method 'auto', or {problem.size_advice()[1]}"
            )
        if self.master == "highs" and problem.n_states > _MOST_HIGHS_STATES:
            raise InputError(
                f"method: the HiGHS master takes at most {_MOST_HIGHS_STATES:,} states, and this "
                f"model has {problem.n_states:,}; use master 'pivot', or {problem.size_advice()[1]}"
            )
        super().check_size(problem, memory)


class _Search:
    """Cheap candidates near the basis first, so that searches of every action only certify."""

    def __init__(self, master: PivotMaster, nearby: int) -> None:
        """At most `nearby` rounds in a row make do with those."""
        self.master, self.nearby, self.left = master, nearby, nearby
        #: What a search of every action found for the master's present value.
        self.violated: Cuts | None = None

    def __call__(self) -> Cuts:
        master, problem, self.violated = self.master, self.master.problem, None
        if self.left and problem.climbs:
            self.left -= 1
            cuts = problem.search_nearby(master.candidate, master.threshold, master.run.threads)
            if not master.is_optimal(cuts):
                return cuts
        self.left = self.nearby
        self.violated = master.run.search(
            problem, master.value, max(2 * master.target, problem.threshold)
        )
        return master.new_among(self.violated) if self.violated.size else self.violated


def _nearby_rounds(problem: Problem) -> int:
    """Climbing can be slow to cross a valley, so it may cost only what a few full searches do."""
    rounds = problem.search_work(True) / problem.round_work
    return problem.n_states if problem.concave else int(3 * rounds) * (rounds >= _CHEAP_SEARCH)


def _ladder(problem: Problem, plan: ExactPlan) -> list[Problem]:
    """Return the grids to solve, finest first."""
    grids = [problem]
    while plan.coarse_to_fine and (coarse := grids[-1].coarser(*_LADDERS[plan.master])):
        grids.append(coarse)
    return [grid.for_many_searches() for grid in grids]


def _start(grids: list[Problem], run: Run) -> Basis:
    """Return a first basis, dropping the grids that are finished or have an infeasible state."""

    def first(grid: Problem) -> Basis:
        return (run.start and grid.basis_from(run.start)) or Basis.first(grid)

    sizes = [grid.n_states for grid in grids]
    if (saved := run.resume()) and len(saved["policy"]) in sizes:
        del grids[sizes.index(len(saved["policy"])) + 1 :]
        return Basis(saved["value"], saved["policy"], grids[-1].policy_rewards(saved["policy"]))
    if run.start and run.start.near and (basis := grids[0].basis_from(run.start)):
        del grids[1:]
        return basis
    while len(grids) > 1:
        try:
            return first(grids[-1])
        except InputError:
            grids.pop()
    return first(grids[0])


def _neighbours(problem: Problem, basis: Basis) -> Cuts:
    """Return the constraints either side of each guess, with which the paper seeds a new grid."""
    states = np.repeat(np.arange(problem.n_states, dtype=np.int32), 2)
    actions = (basis.policy[:, None] + np.array([-1, 1], np.int32)).ravel()
    inside = (actions >= 0) & (actions <= problem.n_actions - 1)
    states, actions = states[inside], actions[inside]
    rewards = problem.rewards(states, actions)
    return Cuts(states, actions, rewards, np.zeros(len(states))).take(rewards > -np.inf)


def _solve_grid(
    problem: Problem, plan: ExactPlan, basis: Basis, run: Run, refined: bool
) -> tuple[PivotMaster, bool, Cuts | None]:
    """Return the master, whether it became optimal, and what violates its value, if known."""
    master: PivotMaster
    if plan.master == "step":
        master = stepper = ValueIterator(problem, basis, run, plan.early_stop)
        return master, generate(master, stepper.search, run), None
    if plan.master == "pivot" and problem.continuous:
        master = newton = NewtonMaster(problem, basis, run, rough=problem.is_coarse)
        optimal = generate(master, newton.search, run)
        return master, optimal, newton.greedy if optimal else None
    if plan.master == "highs":
        from pipeline.masters.simplex import HighsMaster

        seeds = _neighbours(problem, basis) if refined else None
        if plan.every_row:
            seeds = Cuts.join(list(problem.feasible_pairs()))
        master = HighsMaster(problem, basis, run, seeds=seeds, keep_rows=plan.every_row)
        search = _Search(master, nearby=0)
    else:
        scans = run.settings.scans(problem)
        nearby = scans * _nearby_rounds(problem)
        climbs = nearby > 0 if scans else refined or problem.shape[-1] <= _SHORT_CLIMB
        if problem.pivots_when_slow:
            master = ImpatientMaster(problem, basis, run)
        elif climbs and problem.pivots_in_sweeps:
            master = SweepingMaster(problem, basis, run, rough=problem.is_coarse, cold=not refined)
        else:
            master = PivotMaster(problem, basis, run, rough=problem.is_coarse)
        search = _Search(master, nearby)
    optimal = generate(master, search, run)
    return master, optimal, search.violated if optimal else None


def _certify(master: PivotMaster, optimal: bool, violated: Cuts | None) -> Bounds:
    if not optimal:  # the basis has changed since it was last solved
        master.solve()
        master.rescale(fresh=True)
    return certify(master.problem, master.run, master.candidate, violated, sharpen=optimal)


def _solve(problem: Problem, plan: ExactPlan, run: Run) -> Result:
    grids = _ladder(problem, plan)
    basis, refined = _start(grids, run), bool(run.history or (run.start and run.start.near))
    while True:
        grid = grids.pop()
        try:
            master, optimal, violated = _solve_grid(grid, plan, basis, run, refined)
        except InputError:
            if not grids:
                raise
            # A coarse grid can have a fault that the user's has not; if that has it too, its
            # own error names the right state.
            basis, refined = Basis.first(grids[-1]), False
            continue
        del basis
        if not grids:
            break
        basis = grids[-1].refine(_LADDERS[plan.master][0], master.value, master.policy, run.threads)
        refined = True
        del master, violated
        run.save(basis.snapshot)

    tol, bounds = run.settings.tol, _certify(master, optimal, violated)
    while (
        isinstance(master, ValueIterator) and optimal and bounds.gap > tol and not master.exhausted
    ):
        master.accuracy *= 0.5 * tol / bounds.gap
        optimal = generate(master, master.search, run)
        bounds = _certify(master, optimal, None)
    if not optimal:
        run.warn_of_early_stop(bounds.gap)
    elif bounds.gap > tol:
        run.warn_of_round_off(bounds.gap)
    return run.result(problem, master.value, bounds, master.policy, optimal and bounds.gap <= tol)
