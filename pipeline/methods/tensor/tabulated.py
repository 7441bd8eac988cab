"""A pass that keeps arrays over the states, so the greedy policy's value is the lower bound."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pipeline.methods.tensor.passes import Certificate, block_results, certificate, guided
from pipeline.solve import bounds
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats, batches
from tasks.streams.stream import Residuals, Stream, TrialBounds
from tasks.streams.survey import Survey, tabulate_block, tally


class Arrays(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats
    #: The label of each state's action.
    policy: Actions
    #: The gap in each state, relative to its scale.
    relative: Floats


def tabulated_pass(
    stream: Stream, splines: TrialBounds, run: Run, guess: Floats | None
) -> tuple[Certificate, Arrays]:
    """Certify the upper spline, and evaluate its greedy policy starting from `guess`."""
    problem, splines = stream.problem, guided(stream, splines, run)
    actions, count = stream.operator.actions, stream.states.count
    policy: Actions = np.empty(count, actions.dtype)
    value, residuals = np.empty((2, count))
    for _, tiles in block_results(tabulate_block, stream, splines, run):
        for first, *columns in tiles:
            span = slice(first, first + len(columns[0]))
            policy[span], value[span], residuals[span] = columns
    stream.audit(splines)
    guess = value if guess is None else guess
    evaluated = problem.evaluate(problem.policy(policy, run.threads), guess)
    lower, scale = bounds.lower_bound(problem, evaluated), np.abs(evaluated.scale)

    def survey(span: slice) -> Survey:
        states, zeros = np.arange(span.start, span.stop), np.zeros(span.stop - span.start)
        columns = (array[span] for array in (policy, value, lower, scale, residuals))
        return tally(splines, Residuals(states, *columns, zeros, zeros), len(states) // 8 + 2)  # type: ignore[call-arg]

    cert = certificate(stream, splines, reduce(Survey.merged, map(survey, batches(0, count))))
    upper = value + cert.shifts[0]
    relative = (upper - lower) / scale
    arrays = Arrays(np.maximum(value, lower), lower, upper, actions.to_labels(policy), relative)
    return cert._replace(gap=float(relative.max())), arrays
