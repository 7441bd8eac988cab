"""The total reward of episodes that some policies never end (Bertsekas and Tsitsiklis 1991).

Policy iteration from a policy that ends keeps to such policies, unless going on for ever is no
loss. So wherever waiting is free the states are first merged, and what is left of that is an error.
The first policy is the best one under slight discounting, mended where it does not end. An
arbitrary one could take so long to end that its value could not be computed.
"""

from dataclasses import replace

from pipeline.methods.grid_generation import (
    Options,
    certified,
    over_grids,
    solve_grid,
    starting_guess,
)
from pipeline.solve.context import Run
from pipeline.solve.result import Result
from tasks.criteria.collapsed import Collapsed
from tasks.criteria.total import Total
from tasks.errors import SolverError
from tasks.policy import Guess

# The discount factor under which the first policy is found.
_NEARLY_ONE = 1 - 1e-5


def _first_guess(problem: Total, solver: Options, run: Run) -> Guess:
    """HiGHS gets no help from policy iteration, so that it stays an independent check."""
    if solver.master == "highs" or (run.start and run.start.is_near):
        return starting_guess([problem], run)
    discounted = problem.changed(lambda operator: operator.discounting.with_beta(_NEARLY_ONE))
    master = over_grids(discounted, solver, run, solve_grid).master
    return Guess(master.value, master.policy.actions, master.policy.rewards)


def _solve(problem: Total, solver: Options, run: Run) -> Result:
    guess = problem.made_proper(_first_guess(problem, solver, run), run.threads)
    try:
        return certified(problem, run, solve_grid(problem, solver, guess, run, False))
    except SolverError:
        if solver.master == "highs":  # its LP is infeasible if the total is unbounded
            pivots = replace(solver, master="pivot", every_row=False)  # type: ignore[type-var]
            _solve(problem, pivots, run.aside(to_the_end=True))  # which names a state
        raise


def solve_episodes(problem: Total, solver: Options, run: Run) -> Result:
    if not (collapsed := Collapsed.of(problem)):
        return _solve(problem, solver, run)
    run.start = None
    merged = _solve(collapsed.problem, solver, run)
    value, lower, upper = (x[collapsed.numbers] for x in (merged.value, merged.lower, merged.upper))
    labels = problem.operator.actions.to_labels(collapsed.actions(merged.policy))
    problem.audit(labels, upper, True, run.threads, run.only_guides)
    dead = problem.dead_states()
    return replace(merged, value=value, lower=lower, upper=upper, policy=labels, dead=dead)
