"""Checking a stored result against its problem again."""

from dataclasses import replace

import numpy as np

from pipeline.methods.tensor import passes
from pipeline.solve import bounds
from pipeline.solve.context import Run, Settings
from pipeline.solve.result import Result
from tasks.bellman import Problem
from tasks.chains.ergodic import classes, flaw, moments
from tasks.errors import InputError
from tasks.streams.stream import stream_of
from tasks.threads import allowed_cpus


def bound_faults(problem: Problem, result: Result, run: Run | None = None) -> list[str]:
    """`run` lends its workers and its observer."""
    settings = Settings(exhaustive=result.search == "exhaustive")
    run = replace(run, settings=settings) if run else Run(settings, allowed_cpus())
    try:
        if result.streamed and (stream := stream_of(problem, settings.exhaustive)):
            return passes.faults(replace(result.streamed, stream=stream), result.gap, run)
        faults = bounds.faults(problem, run, result.policy, result.lower, result.upper)
    except InputError as error:
        return [str(error)]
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
