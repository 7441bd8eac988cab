"""From what was asked to a solution: by one solve, by refining the grid, or by a search."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._methods.base import Method
from bellmanlp._methods.exact import Auto
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Equilibrium, Subject
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from bellmanlp._results.streamed import solution_of
from pipeline.methods.equilibrium import Root, Trials, find_root
from pipeline.methods.grid_error import Estimator, GridError, refine
from pipeline.methods.solver import Plan
from pipeline.solve.context import Run
from storage.format import Record
from tasks.arrays import Floats
from tasks.bellman import Problem, Start

# A trial is near another if they are fewer steps apart than this, with each unknown's range cut
# into as many steps as the grid.
_NEAR = 30


def planned(model: BaseModel, method: Method, memory: int | None) -> tuple[Problem, Plan]:
    """Check that the method suits the problem and fits in memory, before anything is built."""
    problem = model._problem()
    if not (method := method._for(problem, memory))._streams:
        Auto()._plan(problem).check_size(problem, memory)
    plan = method._plan(copy.copy(problem))
    if problem.periods:  # whatever the master, a triangular LP is solved by substitution
        plan = Auto()._plan(problem)
    plan.check_size(problem, memory)
    return problem, plan


def on_grid(model: BaseModel, n_k: int | None) -> BaseModel:
    """Return the model with `n_k` points in place of "auto"."""
    return model.replace(n_k=n_k) if n_k and model._grid_tol else model


class Answer(NamedTuple):
    solution: Solution
    #: How it was found, for an archive: its "auto_grid" and its "root".
    record: Record
    trials: Floats | None = None


@dataclass
class Finder:
    method: Method
    run: Run
    memory: int | None = None
    #: Where refinement ended before, if this is a reproduction.
    n_k: int | None = None

    def __call__(self, subject: Subject) -> Answer:
        if isinstance(subject, Equilibrium):
            return self._balanced(subject)
        if not subject._grid_tol:
            return Answer(self._once(subject, self.run), {})
        solution = self._refined(subject)
        if not isinstance(self.method, Auto):
            chosen, solution = solution, self._once(solution.model, self.run.aside())
            solution._grid_error, solution._result.seconds = chosen._grid_error, self.run.seconds
            solution._result.warnings += [w for w in chosen._result.warnings if "grid_tol" in w]
        return Answer(solution, self._grid_record(subject, solution))

    def _grid_record(self, asked: BaseModel, solution: Solution) -> Record:
        return {"auto_grid": {"grid_tol": asked._grid_tol, "n_k": solution._problem.resolution}}

    def _once(self, model: BaseModel, run: Run) -> Solution:
        problem, plan = planned(model, self.method, self.memory)
        result = plan.solve(copy.copy(problem), run)  # what a solve caches must not outlive it
        return solution_of(model, self.method, problem, result)

    def _refined(self, model: Any, first: int | None = None) -> Solution:
        def enough(points: int, error: GridError) -> bool:
            return points >= self.n_k if self.n_k else max(error) <= model._grid_tol

        def grid(points: int) -> Problem:
            return on_grid(model, points)._problem()

        estimate = Estimator(Auto()._plan, self.run)
        problem, result, error = refine(grid, first or model._points, estimate, enough, self.memory)
        solution = Solution(on_grid(model, problem.resolution), Auto(), copy.copy(problem), result)
        solution._grid_error = error
        return solution

    def _balanced(self, economy: Equilibrium) -> Answer:
        """With `n_k="auto"`, each search keeps one grid, so that the conditions keep still."""
        saved, asked = self.run.resume() or {}, economy._at(middle := economy._ranges.mean(axis=1))
        n_k = self.n_k or int(saved.get("key", 0))
        if asked._grid_tol and not n_k:
            with economy._trying(middle):
                n_k = self._refined(asked)._problem.resolution
        while True:
            search = _Search(self, economy, n_k)
            search.trials.resume(saved)
            root = find_root(search.trials, economy._ranges, economy.xtol)
            answer = search.answer(root)
            if not (asked := economy._at(root.point))._grid_tol:
                return answer
            answer.record.update(self._grid_record(asked, answer.solution))
            if self.n_k or not root.converged:
                return answer
            finer = self._refined(asked, n_k)
            if finer._problem.resolution == n_k:
                answer.solution._grid_error = finer._grid_error
                answer.solution._result.warnings += finer._result.warnings
                return answer
            n_k = finer._problem.resolution


class _Search:
    """Solves at each trial value, starting from the last, and holds on to the best."""

    def __init__(self, finder: Finder, economy: Equilibrium, n_k: int) -> None:
        self.finder, self.economy, self.n_k = finder, economy, n_k
        self.trials = Trials(self._try, list(economy.unknowns), economy.max_solves, finder.run, n_k)
        #: The latest trial on each side of the first condition: in the end, those around the root.
        self.sides: dict[bool, tuple[Floats, Solution]] = {}
        self.unsolved: list[str] = []

    def _start(self, point: Floats) -> Start | None:
        spans = np.ptp(self.economy._ranges, axis=1)
        held = [(np.abs((point - x) / spans).max(), own) for x, own in self.sides.values()]
        if not held or held[0][1]._result.tensor:
            return None
        held.sort(key=lambda pair: pair[0])
        (apart, last), (further, other) = held[0], held[-1]
        value = last._result.value
        if len(point) == 1 and other is not last and other.value.shape == last.value.shape:
            value = value + apart / (apart + further) * (other._result.value - value)
        near = apart < max(_NEAR / last._problem.resolution, 0.02 * last._problem.continuous)
        return Start(last._problem, value, last._result.policy, near)

    def _solved(self, point: Floats) -> Solution:
        model, start = on_grid(self.economy._at(point), self.n_k), self._start(point)
        with self.economy._trying(point):
            solution = self.finder._once(model, self.finder.run.aside(start))
        for _, other in self.sides.values() if not solution._result.streamed else ():
            if solution._problem.moves_like(
                solution._result.policy, other._problem, other._result.policy
            ):
                solution._result.ergodic = other._result.ergodic
                solution._result.shares = other._result.shares
        solution._run, solution._heard, solution._checks_grid = self.finder.run, [], False
        if not solution.converged:
            place = self.economy._naming(point)
            self.unsolved.append(f"at the trial value {place}, {solution._result.warnings[0]}")
        return solution

    def _try(self, point: Floats) -> Floats:
        residuals = self.economy._residuals(point, solution := self._solved(point))
        self.sides[bool(residuals[0] > 0)] = point.copy(), solution
        return residuals

    def answer(self, root: Root) -> Answer:
        held = (own for point, own in self.sides.values() if np.array_equal(point, root.point))
        solution = next(held, None) or self._solved(root.point)
        solution._heard, solution._checks_grid = [], True
        residuals, result = self.economy._residuals(root.point, solution), solution._result
        converged = root.converged and not self.unsolved
        result.warnings = [*root.warnings, *self.unsolved[:1], *result.warnings, *solution._heard]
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
        solution._run = solution._heard = None
        return Answer(solution, {"root": record}, self.trials.table)
