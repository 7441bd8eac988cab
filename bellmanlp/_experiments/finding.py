"""Finding a solution: by one solve, by refining the grid, or by a search for an equilibrium."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._experiments.refinement import refined
from bellmanlp._methods.base import Method
from bellmanlp._methods.exact import Auto
from bellmanlp._methods.spline import Spline
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Equilibrium, Subject
from bellmanlp._results.kinds import solution_of
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from pipeline.methods.equilibrium import Root, Trials, find_root
from pipeline.methods.solver import Solver
from pipeline.solve.context import Run
from pipeline.solve.recovery import as_solved
from pipeline.solve.verification import audit_again
from storage.format import Record
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import FalseClaim
from tasks.parts import WarmStart

# A trial is near another if they are fewer steps apart than this, with each unknown's range cut
# into as many steps as the grid.
_NEAR_STEPS = 30
_SIMULATED = (
    "the conditions take statistics that a streamed spline simulates, so the unknowns are no more "
    "exact than those; see their standard_error, and raise paths or set streamed=False"
)


def checked_solver(problem: Problem, method: Method, memory: int | None) -> Solver:
    """Return the method's solver, after checking that it suits the problem and fits in memory."""
    if not (method := method._for(problem, memory))._streams:
        solver = Auto()._solver(problem)
        solver.check_size(problem, memory)
        if isinstance(method, Auto):
            return solver
    # Whatever the exact method, a triangular LP is solved by substitution.
    is_triangular = isinstance(problem, FiniteHorizon) and not isinstance(method, Spline)
    solver = (Auto() if is_triangular else method)._solver(copy.copy(problem))
    solver.check_size(problem, memory)
    return solver


def on_grid(model: BaseModel, n_k: int | None) -> BaseModel:
    """Return the model with `n_k` points in place of "auto"."""
    return model.replace(n_k=n_k) if n_k and model._grid_tol else model


class Solved(NamedTuple):
    solution: Solution
    #: The "auto_grid" and "root" entries of an archive's record, where they apply.
    record: Record
    trials: Floats | None = None


@dataclass
class Finder:
    """Solves a model or an equilibrium, with as many solves as that takes."""

    method: Method
    run: Run
    memory: int | None = None
    #: The grid at which refinement ended before, if a stored point is being reproduced.
    n_k: int | None = None

    def __call__(self, subject: Subject) -> Solved:
        if isinstance(subject, Equilibrium):
            return self._equilibrium(subject)
        if not subject._grid_tol:
            return Solved(self._solve(subject, self.run), {})
        solution = self._refined(subject)
        if not isinstance(self.method, Auto):
            chosen, solution = solution, self._solve(solution.model, self.run.aside())
            solution._grid_error, solution._result.seconds = chosen._grid_error, self.run.seconds
            solution._result.warnings += [w for w in chosen._result.warnings if "grid_tol" in w]
        return Solved(solution, self._grid_record(subject, solution))

    def _grid_record(self, model: BaseModel, solution: Solution) -> Record:
        n_k = solution._problem.states.resolution
        return {"auto_grid": {"grid_tol": model._grid_tol, "n_k": n_k}}

    def _solve(self, model: BaseModel, run: Run) -> Solution:
        self.method._check_model(model)
        solver = checked_solver(problem := model._problem(), self.method, self.memory)
        result = solver.solve(copy.copy(problem), run)  # what a solve caches must not outlive it
        return solution_of(model, self.method, as_solved(problem, result.warnings), result)

    def _refined(self, model: Any, first: int | None = None) -> Solution:
        """Solve on finer and finer grids, from `first` points, until the error is in tolerance."""
        return refined(model, first or model._points, self.n_k, self.run, self.memory)

    def _equilibrium(self, economy: Equilibrium) -> Solved:
        """Search for the unknowns at which the conditions hold.

        With `n_k="auto"`, a search keeps to one grid, so that the conditions are a fixed function
        of the unknowns. If the root needs a finer grid, the search is repeated on that.
        """
        saved, model = self.run.resume() or {}, economy._at(middle := economy._ranges.mean(axis=1))
        n_k = self.n_k or int(saved.get("key", 0))
        if model._grid_tol and not n_k:
            with economy._trying(middle):
                n_k = self._refined(model)._problem.states.resolution
        while True:
            search = _Search(self, economy, n_k)
            search.trials.resume(saved)
            root = find_root(search.trials, economy._ranges, economy.xtol)
            solved = search.answer(root)
            if warning := self._failed_claim(solved.solution):
                return self._without_claim(economy, warning)
            if not (model := economy._at(root.point))._grid_tol:
                return solved
            solved.record.update(self._grid_record(model, solved.solution))
            if self.n_k or not root.converged:
                return solved
            finer = self._refined(model, n_k)
            if finer._problem.states.resolution == n_k:
                solved.solution._grid_error = finer._grid_error
                solved.solution._result.warnings += finer._result.warnings
                return solved
            n_k = finer._problem.states.resolution

    def _failed_claim(self, solution: Solution) -> str | None:
        """Test the model's claims in full, which trials skip. Return any warning."""
        problem, result = copy.copy(solution._problem), solution._result
        is_tensor = result.fit and result.fit.tensor
        rests_on_claim = getattr(solution.model, "continuous", ()) or result.search != "exhaustive"
        if not rests_on_claim or problem.operator.concave or is_tensor:
            return None
        try:
            if audit_again(problem, result, self.run):
                solution.search = result.search = "exhaustive"
        except FalseClaim as error:
            return problem.without_shortcut(error)[1]
        return None

    def _without_claim(self, economy: Equilibrium, warning: str) -> Solved:
        """Search again from the start, since every trial may have rested on the claim."""
        run = replace(self.run, settings=replace(self.run.settings, exhaustive=True))
        run.restart(warning)
        solved = replace(self, run=run)._equilibrium(economy)
        solved.solution._result.warnings.append(warning)
        return solved


class _Search:
    """The trials of one search for an equilibrium. Each solve starts from earlier solutions."""

    def __init__(self, finder: Finder, economy: Equilibrium, n_k: int) -> None:
        self.finder, self.economy, self.n_k = finder, economy, n_k
        self.trials = Trials(self._try, list(economy.unknowns), economy.max_solves, finder.run, n_k)
        if isinstance(finder.method, Spline):
            self.trials.against_jumps = "lower the spline's target_gap, or use an exact method"
        #: The latest trial for each sign of the first residual. In the end they bracket the root.
        self.sides: dict[bool, tuple[Floats, Solution]] = {}
        self.unsolved: list[str] = []

    def _start(self, point: Floats) -> WarmStart | None:
        """Return a warm start from the nearest kept trial, or between two with one unknown."""
        spans = np.ptp(self.economy._ranges, axis=1)
        trials = [(np.abs((point - x) / spans).max(), trial) for x, trial in self.sides.values()]
        if not trials or ((fit := trials[0][1]._result.fit) and fit.tensor):
            return None
        trials.sort(key=lambda pair: pair[0])
        (distance, nearest), (other_distance, other) = trials[0], trials[-1]
        problem, value = nearest._problem, nearest._result.value
        if len(point) == 1 and other is not nearest and other.value.shape == nearest.value.shape:
            value = value + distance / (distance + other_distance) * (other._result.value - value)
        operator = problem.operator
        radius = max(_NEAR_STEPS / problem.states.resolution, 0.02 * operator.actions.is_continuous)
        return WarmStart(operator, value, nearest._result.policy, distance < radius)

    def _solved(self, point: Floats) -> Solution:
        """Solve at a trial value. Reuse a kept trial's distribution if it has the same chain."""
        model, start = on_grid(self.economy._at(point), self.n_k), self._start(point)
        with self.economy._trying(point):
            solution = self.finder._solve(model, self.finder.run.aside(start, only_guides=True))
        result, operator = solution._result, solution._problem.operator
        for _, other in self.sides.values() if not result.streamed else ():
            alike = operator.diagnostics.shares_chain_with(other._problem.operator)
            if alike and np.array_equal(result.policy, other._result.policy):
                result.ergodic, result.shares = other._result.ergodic, other._result.shares
        solution._run, solution._deferred, solution._checks_grid = self.finder.run, [], False
        if not solution.converged:
            place = self.economy._naming(point)
            self.unsolved.append(f"at the trial value {place}, {result.warnings[0]}")
        return solution

    def _try(self, point: Floats) -> Floats:
        """Return the residuals of the conditions at a trial value, and keep its solution."""
        residuals = self.economy._residuals(point, solution := self._solved(point))
        self.sides[bool(residuals[0] > 0)] = point.copy(), solution
        return residuals

    def answer(self, root: Root) -> Solved:
        """Return the solution at the root, with the search's record and warnings."""
        at_root = (trial for x, trial in self.sides.values() if np.array_equal(x, root.point))
        solution = next(at_root, None) or self._solved(root.point)
        solution._deferred, solution._checks_grid = [], True
        residuals, result = self.economy._residuals(root.point, solution), solution._result
        converged = root.converged and not self.unsolved
        result.warnings = [*root.warnings, *self.unsolved[:1], *result.warnings]
        result.warnings += solution._deferred + [_SIMULATED] * solution._has_simulated
        result.converged = solution.converged = solution.converged and converged
        result.seconds = solution.seconds = self.finder.run.seconds
        record = {
            "names": list(self.economy.unknowns),
            "unknowns": root.point.tolist(),
            "residuals": residuals.tolist(),
            "converged": converged,
            "bracket": None if root.bracket is None else root.bracket.tolist(),
        }
        solution.equilibrium = EquilibriumResult.of(record, self.trials.table)
        solution._run = solution._deferred = None
        return Solved(solution, {"root": record}, self.trials.table)
