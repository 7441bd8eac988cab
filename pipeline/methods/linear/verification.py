"""Checking stored linear splines against their model again."""

from dataclasses import replace

import numpy as np

from pipeline.methods.linear import searches
from pipeline.methods.linear.searches import Pass
from pipeline.methods.tensor.passes import gap_faults, guide_fits, policy_faults
from pipeline.solve.context import Run
from pipeline.solve.result import Result
from tasks.criteria.base import Problem
from tasks.streams.horizon import HorizonStream, streams_of
from tasks.streams.linear_bounds import LinearBounds


def faults(result: Result, run: Run, problem: Problem) -> list[str]:
    """Make a pass over every state of every period, and describe what fails."""
    stored, streams = result.streamed, streams_of(problem, run.settings.exhaustive)
    assert isinstance(stored, LinearBounds) and streams
    splines, violations = replace(stored.splines, stream=streams), np.full(2, -np.inf)
    if not (np.isfinite(splines.coefficients).all() and np.isfinite(stored.shifts).all()):
        return ["a bound is not finite"]
    has_horizon = isinstance(streams, HorizonStream)
    for t in range(splines.periods + has_horizon):
        stream, trial = splines.maximizer(t), splines.trial(t)
        fresh = searches.guided(stream, replace(trial, guide=np.empty((0, 0))), run)
        if stream.needs_a_guide:  # the stored policy is the one that must earn the lower bound
            if not guide_fits(trial.guide, fresh.guide, stream):
                return ["the stored policy does not fit the grid"]
            (upper, _), (_, lower) = np.split(fresh.guide, 2), np.split(trial.guide, 2)
            fresh = replace(fresh, guide=np.concatenate([upper, lower]))
        heights = Pass.over(fresh).finish(stream, fresh, run).heights
        violations = np.maximum(violations, heights.max(axis=1))
        stream.audit_totals(fresh, 1 / splines.periods)
    # The bounds include an allowance for round-off, which this machine's arithmetic may use up.
    allowed = (
        np.zeros(2) if has_horizon else streams.in_period(0).problem.residual_for(stored.shifts)
    )
    # A horizon's functions are bounds as they stand, so a negative shift would cut into them.
    is_violated = (violations > allowed) | (has_horizon and stored.shifts.min() < 0)
    bounds = replace(stored, stream=streams, splines=splines, _last=(-1, None))
    return gap_faults(is_violated, splines.gap(stored.shifts), result.gap) or policy_faults(bounds)
