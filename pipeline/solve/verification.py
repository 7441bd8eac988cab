"""Checking a stored result against its problem again."""

import numpy as np

from pipeline.solve import bounds
from pipeline.solve.context import Run, Settings
from pipeline.solve.result import Result
from tasks.chains.ergodic import classes, flaw, moments
from tasks.errors import InputError
from tasks.problem import Problem
from tasks.threads import allowed_cpus


def bound_faults(problem: Problem, result: Result) -> list[str]:
    run = Run(Settings(exhaustive=result.search == "exhaustive"), allowed_cpus())
    try:
        faults = bounds.faults(problem, run, result.policy, result.lower, result.upper)
    except InputError as error:
        faults = [str(error)]
    if not ((result.lower <= result.value) & (result.value <= result.upper)).all():
        faults.append("the value lies outside its bounds")
    return faults


def distribution_faults(problem: Problem, result: Result, listed: list[list[float]]) -> list[str]:
    """Check the distributions and their `listed` moments, unless that needs barred code."""
    if result.ergodic is None or result.policy.min() < 0 or not problem.can_move:
        return []
    chain = problem.markov_chain(result.policy, allowed_cpus())
    if not np.array_equal(classes(chain), result.ergodic.labels):
        return ["the ergodic classes are not the policy's"]
    if fault := flaw(chain, result.ergodic):
        return [f"the ergodic distribution {fault}"]
    # Roots magnify round-off in a moment that is nearly zero.
    own, noise = moments(result.ergodic, problem.k)[: len(listed)], 1e-3 * np.abs(problem.k).max()
    if not np.allclose(own, listed, 1e-9, noise * np.array([1e-6, 1e-3, 0.1, 1.0])):
        return ["the moments are not those of the ergodic distribution"]
    return []
