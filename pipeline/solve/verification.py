"""Checking a stored result against its problem again."""

from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.methods.tensor import passes
from pipeline.solve.context import Run, Settings
from pipeline.solve.recovery import with_safe_shortcuts
from pipeline.solve.result import Result
from tasks.chains.ergodic import classes, moments, stationarity_fault
from tasks.chains.shares import shares_are_right
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError, SolverError
from tasks.threads import allowed_cpus


def _array_faults(result: Result, run: Run, problem: Problem) -> list[str]:
    """Describe how stored arrays fail to be bounds.

    The bounds were made with a margin for round-off, so this check needs none of its own.
    """
    labels, lower, upper, name = result.policy, result.lower, result.upper, problem.states.name
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        return ["a bound is not finite"]
    if (infeasible := (rewards := problem.rewards(labels)) == -np.inf).any():
        return [f"the policy is infeasible in {name(int(np.argmax(infeasible)))}"]
    run.audit(problem, labels, upper)
    faults = []
    if len(states := problem.violated_states(run.search, upper)):
        faults.append(f"the upper bound violates a constraint in {name(states[0])}")
    if (too_high := lower > rewards + problem.continuation(labels, lower, run.threads)).any():
        faults.append(f"the lower bound is too high in {name(int(np.argmax(too_high)))}")
    if not ((lower <= result.value) & (result.value <= upper)).all():
        faults.append("the value lies outside its bounds")
    return faults


def bound_faults(problem: Problem, result: Result, run: Run | None = None) -> list[str]:
    """Describe what fails when the bounds are checked, with any workers and callbacks of `run`."""
    settings = Settings(exhaustive=result.search == "exhaustive")
    run = replace(run, settings=settings) if run else Run(settings, allowed_cpus())
    check = passes.faults if result.streamed else _array_faults
    try:
        return with_safe_shortcuts(problem, partial(check, result, run))
    except InputError as error:
        return [str(error)]


def distribution_faults(problem: Problem, result: Result, listed: list[list[float]]) -> list[str]:
    """Describe what is wrong with the distributions, their shares and the `listed` moments.

    Nothing is checked if that would need code that may not be run.
    """
    if result.ergodic is None or not isinstance(problem, Discounted):
        return []
    if problem.actions_in(0, result.policy).min() < 0 or not problem.operator.simulator.can_run:
        return []
    chain = problem.markov_chain(result.policy, allowed_cpus())
    if not np.array_equal(classes(chain), result.ergodic.labels):
        return ["the ergodic classes are not the policy's"]
    if fault := stationarity_fault(chain, result.ergodic):
        return [f"the ergodic distribution {fault}"]
    # Roots magnify round-off in a moment that is nearly zero.
    noise = 1e-3 * np.abs(problem.states.k).max()
    computed = moments(result.ergodic, problem.states.k)[: len(listed)]
    if not np.allclose(computed, listed, 1e-9, noise * np.array([1e-6, 1e-3, 0.1, 1.0])):
        return ["the moments are not those of the ergodic distribution"]
    shares = result.shares
    try:
        if shares is not None and not shares_are_right(chain, result.ergodic.labels, shares):
            return ["class_shares are not the shares of states that lead to each ergodic class"]
    except SolverError as error:
        return [f"class_shares could not be checked, since {error}"]
    return []
