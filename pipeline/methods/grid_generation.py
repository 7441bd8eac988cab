"""Grid generation (Trick and Zin 1997, section 3): constraint generation on ever finer grids.

Each grid starts from the solution on the one before, and gets the master that suits it.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from pipeline.masters.pivot import GaussSeidelMaster, NewtonMaster, PivotMaster, SweepingMaster
from pipeline.masters.value_iteration import ValueIterator
from pipeline.solve.bounds import certify
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from pipeline.solve.result import Bounds, Result
from tasks.actions import index_of
from tasks.arrays import Actions, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.discounted import Discounted
from tasks.criteria.infinite_horizon import InfiniteHorizon
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.policy import Guess

P = TypeVar("P", bound=InfiniteHorizon)

# By master: the stride between grids, and the fewest points. The paper doubles from 16 points, but
# block pivots are cheap enough to take longer strides.
_COARSENING = {"highs": (2, 16), "value iteration": (2, 16), "pivot": (4, 48)}
# Climbing from a cold start on a finer grid than this costs as much as trying every action.
_SHORT_CLIMB = 256
# A search of every action that costs fewer rounds than this is not worth putting off.
_CHEAP_SEARCH = 4


class Options(Protocol):
    """What is read of an `ExactSolver`."""

    @property
    def master(self) -> Literal["pivot", "highs", "value iteration"]: ...
    @property
    def coarse_to_fine(self) -> bool: ...
    @property
    def every_row(self) -> bool: ...
    @property
    def early_stop(self) -> bool: ...


class Outcome(NamedTuple):
    """How the solve of one grid ended."""

    master: Any
    optimal: bool
    #: What violates the master's value, if that is known.
    violated: Cuts | None = None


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


def _grids(problem: P, solver: Options) -> list[P]:
    """Return the problem on each grid to solve, finest first."""
    grids = [problem]
    while solver.coarse_to_fine and (coarse := grids[-1].coarser(*_COARSENING[solver.master])):
        grids.append(coarse)
    return [grid.changed(lambda each: each.local_search.for_many_searches()) for grid in grids]


def starting_guess(grids: list[P], run: Run) -> Guess:
    """Return a first guess, dropping the grids that are finished or have an infeasible state."""

    def first(grid: P) -> Guess:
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


def solve_grid(
    problem: Discounted, solver: Options, guess: Guess, run: Run, refined: bool
) -> Outcome:
    master: PivotMaster
    operator = problem.operator
    if solver.master == "value iteration":
        master = stepper = ValueIterator(problem, guess, run, solver.early_stop)
        return Outcome(master, generate(master, stepper.search, run))
    if solver.master == "pivot" and operator.actions.is_continuous:
        master = newton = NewtonMaster(problem, guess, run)
        optimal = generate(master, newton.search, run)
        return Outcome(master, optimal, newton.greedy if optimal else None)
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
    return Outcome(master, optimal, search.violated if optimal else None)


def _certify(master: PivotMaster, optimal: bool, violated: Cuts | None) -> Bounds:
    if not optimal:  # the policy has changed since it was last evaluated
        master.solve()
        master.rescale(fresh=True)
    return certify(master.problem, master.run, master.iterate, violated, sharpen=optimal)


def over_grids(
    problem: P, solver: Options, run: Run, solve: Callable[[P, Options, Guess, Run, bool], Outcome]
) -> Outcome:
    """Solve on each grid from the coarsest, and return the outcome on the finest."""
    grids = _grids(problem, solver)
    guess = starting_guess(grids, run)
    refined = bool(run.history or (run.start and run.start.is_near))
    while True:
        try:
            outcome = solve(grids.pop(), solver, guess, run, refined)
        except InputError:
            if not grids:
                raise
            # The reward may be at fault on this coarse grid alone, so go on to the next. If the
            # user's own grid has the fault, the error will then name one of its states.
            guess, refined = grids[-1].first_guess(), False
            continue
        del guess
        if not grids:
            return outcome
        coarse = _COARSENING[solver.master][0], outcome.master.value, outcome.master.policy.actions
        guess, refined = grids[-1].operator.coarsening.refine(*coarse, run.threads), True
        del outcome, coarse
        run.save(lambda: {"value": guess.value, "policy": guess.actions})  # noqa: B023


def certified(problem: Discounted, run: Run, outcome: Outcome) -> Result:
    """Return the result on the finest grid, with its bounds."""
    master, optimal, violated = outcome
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
    return run.concluded(problem, master.value, bounds, optimal)
