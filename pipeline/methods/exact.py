"""The exact methods of Trick and Zin (1997, sections 2 and 3), by constraint generation.

The value function is the solution of the linear program

    minimise sum(v)  subject to  v(s) >= r(s, a) + beta E[v(s') | s, a]  for each feasible (s, a).

It is solved on a sequence of ever finer grids, each of which starts from the solution on the one
before. A method ends when no constraint is violated beyond round-off, or for value iteration when
its bounds meet the tolerance. It returns bounds that were checked against the original model.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pipeline.masters.pivot import GaussSeidelMaster, NewtonMaster, PivotMaster, SweepingMaster
from pipeline.masters.value_iteration import ValueIterator
from pipeline.methods.backward import solve_backward
from pipeline.methods.solver import Solver
from pipeline.solve.bounds import certify
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Result
from tasks.actions import index_of
from tasks.arrays import Actions, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.policy import Guess

# By master: the stride between grids, and the fewest points. The paper doubles from 16 points, but
# block pivots are cheap enough to take longer strides.
_COARSENING = {"highs": (2, 16), "value iteration": (2, 16), "pivot": (4, 48)}
# Climbing from a cold start on a finer grid than this costs as much as trying every action.
_SHORT_CLIMB = 256
# A search of every action that costs fewer rounds than this is not worth putting off.
_CHEAP_SEARCH = 4
# Beyond these sizes HiGHS takes hours.
_MOST_ROWS, _MOST_HIGHS_STATES = 10_000_000, 150_000


@dataclass(frozen=True)
class ExactSolver(Solver):
    master: Literal["pivot", "highs", "value iteration"] = "pivot"
    coarse_to_fine: bool = True
    every_row: bool = False
    early_stop: bool = False

    def attempt(self, problem: Problem, run: Run) -> Result:
        if isinstance(problem, FiniteHorizon):
            return solve_backward(problem, run)
        assert isinstance(problem, Discounted)
        return _solve(problem, self, run)

    def memory(self, problem: Problem) -> int:
        per_state = 3000 if self.master == "highs" else 110
        if (dtype := problem.operator.actions.dtype).names:  # several policies are alive at once
            per_state += 8 * dtype.itemsize
        for_rows = self.every_row * problem.operator.actions.n_pairs * 700
        return problem.states.count * per_state + for_rows

    def master_work(self, problem: Problem) -> float:
        return (self.master == "highs") * 1e2 * problem.states.count**2

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        actions, count = problem.operator.actions, problem.states.count
        _, fix = problem.states.size_advice()
        if self.every_row and actions.is_continuous:
            raise InputError(
                "method: a continuous choice has no full LP, since its constraints are not finite "
                "in number; use method 'auto'"
            )
        if self.every_row and actions.n_pairs > _MOST_ROWS:
            raise InputError(
                f"method: the full LP of this model has up to {actions.n_pairs:,} constraints, and "
                f"takes at most {_MOST_ROWS:,}; use method 'auto', or {fix}"
            )
        if self.master == "highs" and count > _MOST_HIGHS_STATES:
            raise InputError(
                f"method: the HiGHS master takes at most {_MOST_HIGHS_STATES:,} states, and this "
                f"model has {count:,}; use master 'pivot', or {fix}"
            )
        super().check_size(problem, memory)


class _Search:
    """The search for violated constraints. It climbs from the current policy while that finds any.

    Hill climbing is cheap, so the full search is mostly left to certify the optimum.
    """

    def __init__(self, master: PivotMaster, most_climbs: int) -> None:
        """A full search follows at most `most_climbs` rounds of climbing in a row."""
        self.master, self.most_climbs, self.climbs_left = master, most_climbs, most_climbs
        #: The violations of the master's current value, if the last search was a full one.
        self.violated: Cuts | None = None

    def __call__(self) -> Cuts:
        master, operator, self.violated = self.master, self.master.problem.operator, None
        if self.climbs_left and operator.local_search.climbs:
            self.climbs_left -= 1
            cuts = operator.local_search.climb(master.iterate, master.threshold, master.run.threads)
            if not master.is_optimal(cuts):
                return cuts
        self.climbs_left = self.most_climbs
        slack = max(2 * master.target, operator.precision.threshold)
        self.violated = master.run.search(operator, master.value, slack)
        return master.new_among(self.violated) if self.violated.size else self.violated


def _most_climbs(operator: BellmanOperator) -> int:
    """Return how many rounds of climbing may come between two full searches.

    Climbing stops at a local maximum, which may be far from the best action. So unless the problem
    is concave, it may cost only as much as a few full searches.
    """
    rounds = operator.cost.scan / (1000.0 * operator.states.count + 2e5)  # a round's other work
    if operator.concave:
        return operator.states.count
    return int(3 * rounds) if rounds >= _CHEAP_SEARCH else 0


def _grids(problem: Discounted, solver: ExactSolver) -> list[Discounted]:
    """Return the problem on each grid to solve, finest first."""
    grids = [problem]
    while solver.coarse_to_fine and (coarse := grids[-1].coarser(*_COARSENING[solver.master])):
        grids.append(coarse)
    return [Discounted(grid.operator.local_search.for_many_searches()) for grid in grids]


def _starting_guess(grids: list[Discounted], run: Run) -> Guess:
    """Return a first guess, dropping the grids that are finished or have an infeasible state."""

    def first(grid: Discounted) -> Guess:
        return (run.start and grid.operator.coarsening.transfer(run.start)) or grid.first_guess()

    start, sizes = run.start, [grid.states.count for grid in grids]
    if (saved := run.resume(guesses=True)) and len(saved["policy"]) in sizes:
        del grids[sizes.index(len(saved["policy"])) + 1 :]
        return grids[-1].operator.coarsening.made_feasible(saved["value"], saved["policy"])
    if start and start.is_near and (guess := grids[0].operator.coarsening.transfer(start)):
        del grids[1:]
        return guess
    while len(grids) > 1:
        try:
            return first(grids[-1])
        except InputError:
            grids.pop()
    return first(grids[0])


def _feasible_cuts(operator: BellmanOperator, states: Ints, actions: Actions) -> Cuts:
    """Return the constraints of those state-action pairs that are feasible."""
    rewards = operator.rewards(states, actions)
    return Cuts(states, actions, rewards, np.zeros(len(states))).take(rewards > -np.inf)


def every_constraint(operator: BellmanOperator) -> Cuts:
    return Cuts.join([_feasible_cuts(operator, *pairs) for pairs in operator.actions.pairs()])


def _neighbours(operator: BellmanOperator, guess: Guess) -> Cuts:
    """Return the constraints either side of each guess, with which the paper seeds a new grid."""
    states = np.repeat(np.arange(operator.states.count, dtype=np.int32), 2)
    actions = (index_of(guess.actions)[:, None] + np.array([-1, 1], np.int32)).ravel()
    inside = (actions >= 0) & (actions <= operator.actions.count - 1)
    return _feasible_cuts(operator, states[inside], operator.actions.at_options(actions[inside]))


def _solve_grid(
    problem: Discounted, solver: ExactSolver, guess: Guess, run: Run, refined: bool
) -> tuple[PivotMaster, bool, Cuts | None]:
    """Return the master, whether it became optimal, and what violates its value, if known."""
    master: PivotMaster
    operator = problem.operator
    if solver.master == "value iteration":
        master = stepper = ValueIterator(problem, guess, run, solver.early_stop)
        return master, generate(master, stepper.search, run), None
    if solver.master == "pivot" and operator.actions.is_continuous:
        master = newton = NewtonMaster(problem, guess, run)
        optimal = generate(master, newton.search, run)
        return master, optimal, newton.greedy if optimal else None
    if solver.master == "highs":
        from pipeline.masters.simplex import HighsMaster

        seeds = _neighbours(operator, guess) if refined else Cuts.empty(0, operator.actions.dtype)
        seeds = every_constraint(operator) if solver.every_row else seeds
        master, most_climbs = HighsMaster(problem, guess, run, seeds, solver.every_row), 0
    else:
        if run.settings.scans(problem):
            most_climbs = _most_climbs(operator)
            local_moves_pay = most_climbs > 0
        else:  # a monotone search is cheap, so local moves pay only if the optimum is near
            most_climbs = 0
            local_moves_pay = refined or problem.states.shape[-1] <= _SHORT_CLIMB
        if operator.local_search.sweeps == "when slow":
            master = GaussSeidelMaster(problem, guess, run)
        elif operator.local_search.sweeps == "always" and local_moves_pay:
            master = SweepingMaster(problem, guess, run, cold=not refined)
        else:
            master = PivotMaster(problem, guess, run)
    optimal = generate(master, search := _Search(master, most_climbs), run)
    return master, optimal, search.violated if optimal else None


def _certify(master: PivotMaster, optimal: bool, violated: Cuts | None) -> Bounds:
    if not optimal:  # the policy has changed since it was last evaluated
        master.solve()
        master.rescale(fresh=True)
    return certify(master.problem, master.run, master.iterate, violated, sharpen=optimal)


def _solve(problem: Discounted, solver: ExactSolver, run: Run) -> Result:
    """Solve on each grid from the coarsest, and certify the result on the finest."""
    grids = _grids(problem, solver)
    guess = _starting_guess(grids, run)
    refined = bool(run.history or (run.start and run.start.is_near))
    while True:
        try:
            master, optimal, violated = _solve_grid(grids.pop(), solver, guess, run, refined)
        except InputError:
            if not grids:
                raise
            # The reward may be at fault on this coarse grid alone, so go on to the next. If the
            # user's own grid has the fault, the error will then name one of its states.
            guess, refined = grids[-1].first_guess(), False
            continue
        del guess
        if not grids:
            break
        coarse = _COARSENING[solver.master][0], master.value, master.policy.actions
        guess, refined = grids[-1].operator.coarsening.refine(*coarse, run.threads), True
        del master, violated, coarse
        run.save(lambda: {"value": guess.value, "policy": guess.actions})  # noqa: B023
    tol, bounds = run.settings.tol, _certify(master, optimal, violated)
    while (
        isinstance(master, ValueIterator)
        and optimal
        and bounds.gap > tol
        and not master.at_roundoff
    ):
        master.accuracy *= 0.5 * tol / bounds.gap
        optimal = generate(master, master.search, run)
        bounds = _certify(master, optimal, None)
    if not optimal:
        run.warn_of_early_stop(bounds.gap)
    elif bounds.gap > tol:
        run.warn_of_round_off(bounds.gap)
    return run.result(problem, master.value, bounds, optimal and bounds.gap <= tol)
