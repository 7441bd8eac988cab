"""A pass that keeps its arrays. The greedy policy's own value is then the lower bound."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pipeline.methods.tensor.passes import Certificate, blocks_of, certificate, guided
from pipeline.solve import bounds
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats, batches
from tasks.bellman import Candidate
from tasks.chains.evaluation import policy_value
from tasks.streams.stream import Seen, Splines, Stream
from tasks.streams.survey import Tally, tabulate_block, tally


class Arrays(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats
    policy: Actions
    #: The gap in each state, relative to its scale.
    relative: Floats


def tabulated(
    stream: Stream, splines: Splines, run: Run, guess: Floats | None
) -> tuple[Certificate, Arrays]:
    problem, splines = stream.problem, guided(stream, splines, run)
    policy: Actions = np.empty(stream.n_states, np.float64 if problem.continuous else np.int32)
    value, rise = np.empty((2, stream.n_states))
    for _, parts in blocks_of(tabulate_block, stream, splines, run):
        for first, *found in parts:
            own = slice(first, first + len(found[0]))
            policy[own], value[own], rise[own] = found
    stream.audit(splines)
    chain, earned = problem.chain(policy, run.threads), problem.policy_rewards(policy)
    worth, scale = policy_value(chain, earned, problem.roundoff, value if guess is None else guess)
    lower = bounds.lower_bound(problem, Candidate(worth, policy, earned, scale, chain))
    scale = np.abs(scale)

    def part(own: slice) -> Tally:
        states, none = np.arange(own.start, own.stop), np.zeros(own.stop - own.start)
        arrays = (array[own] for array in (policy, value, lower, scale, rise))
        return tally(splines, Seen(states, *arrays, none, none), len(states) // 8 + 2)  # type: ignore[call-arg]

    found = certificate(stream, splines, reduce(Tally.merged, map(part, batches(0, len(value)))))
    upper = value + found.shifts[0]
    relative = (upper - lower) / scale
    arrays = Arrays(np.maximum(value, lower), lower, upper, policy, relative)
    return found._replace(gap=float(relative.max())), arrays
