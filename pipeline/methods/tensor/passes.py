"""A pass over every state and action, and the bounds that it certifies.

If T u <= u + c in every state, then u + c / (1 - beta) is an upper bound, and likewise from below
(MacQueen 1966; Porteus 1971). Each spline is shifted by its largest residual in this way, so the
bounds hold however the splines were fitted.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.executors import Task
from pipeline.solve.result import Result
from tasks.actions import index_of
from tasks.arrays import Actions, Floats
from tasks.criteria.base import Problem
from tasks.streams.certified import CertifiedBounds
from tasks.streams.stream import Maximizer, Stream, TrialBounds, stream_of
from tasks.streams.survey import Survey, survey_block
from tasks.threads import split

# A block takes a second or so; and a short pass still has a few for each thread.
_BLOCK_WORK, _BLOCKS_PER_THREAD = 1.5e9, 16


class Certificate(NamedTuple):
    """Trial splines, the shifts that make them bounds, and the gaps between those bounds."""

    splines: TrialBounds
    tally: Survey
    shifts: Floats
    #: The largest absolute and relative gap in each partition of each state.
    gaps: Floats
    gap: float


def certificate(stream: Stream, splines: TrialBounds, survey: Survey) -> Certificate:
    """Return the shifts and gaps that a survey of the splines' residuals implies."""
    shifts = stream.problem.shift(np.maximum(survey.violations, 0) + splines.roundoff)
    absolute, relative, inverse, above_floor = np.maximum(survey.gaps, 0.0)
    # A shift widens the gap, and can bring the bounds nearer to zero. That shrinks the scale, at
    # most to its floor.
    with np.errstate(over="ignore", divide="ignore"):
        shrunk = np.maximum(1 - shifts.max() * inverse, 1 / above_floor)
        relative = (relative + shifts.sum() * inverse) / shrunk
    gaps = np.array([absolute + shifts.sum(), relative])
    ends = np.cumsum([axis.partitions for axis in splines.basis.axes])[:-1]
    gap = min(float(along_axis.max()) for along_axis in np.split(gaps[1], ends))
    return Certificate(splines, survey, shifts, gaps, min(gap, 1e300))


def _with_progress(results: Iterable[Any], count: int, what: str, run: Run) -> Iterable[Any]:
    """Yield the results, and report after each how many of `count` are done."""
    began = time.monotonic()
    for done, result in enumerate(results, 1):
        left = timedelta(seconds=round((time.monotonic() - began) * (count - done) / done))
        run.on_progress(f"{what}: {done:,} of {count:,} blocks, about {left} left")
        yield result


def guided(stream: Maximizer, splines: TrialBounds, run: Run) -> TrialBounds:
    """Return the splines with the guide that the stream needs to maximise against them."""

    def each(function: Callable[..., Any], pieces: Sequence[Any]) -> Iterable[Any]:
        task = Task(function, stream, splines, stream.states.count * stream.state_work / 4)
        return _with_progress(run.each(task, pieces), len(pieces), "outlining the policy", run)

    return replace(splines, guide=stream.guide(splines, each))


def block_results(
    function: Callable[..., Any], stream: Maximizer, splines: TrialBounds, run: Run, first: int = 0
) -> Iterable[tuple[int, Any]]:
    """Yield the number of tiles done and the result, for each block from tile `first` on."""
    work = stream.states.count * stream.state_work
    least = min(_BLOCKS_PER_THREAD * run.executor.width(run.threads), int(work // 5e7) + 1)
    count = run.executor.blocks or max(int(work // _BLOCK_WORK), least)
    blocks = split(first, stream.tiles, count) if first < stream.tiles else []
    # Blocks that the user has asked for go to the workers, however small.
    task = Task(function, stream, splines, np.inf if run.executor.blocks else work)
    what = f"checking {stream.states.count:,} states"
    results = _with_progress(run.each(task, blocks), len(blocks), what, run)
    return zip((stop for _, stop in blocks), results, strict=True)


def full_pass(
    stream: Stream,
    splines: TrialBounds,
    run: Run,
    snapshot: Callable[[], Snapshot] = dict,
    saved: Snapshot | None = None,
) -> Certificate:
    """Check guided splines in every state. `saved` is the checkpoint of an interrupted pass."""
    done, total = 0, None
    if saved:
        done, total = int(saved["tiles"]), Survey.of([saved[f"tally_{n}"] for n in range(15)])

    def progress() -> Snapshot:
        assert total
        arrays = {f"tally_{n}": array for n, array in enumerate(total.arrays())}
        arrays |= {"tiles": np.array(done), "splines": splines.coefficients, "guide": splines.guide}
        return snapshot() | arrays

    for done, part in block_results(survey_block, stream, splines, run, done):  # noqa: B007, B020
        total = total.merged(part) if total else part
        run.save(progress)
    assert total
    stream.audit(splines)
    return certificate(stream, splines, total)


def guide_fits(stored: Actions, fresh: Actions, stream: Maximizer) -> bool:
    fits = stored.shape == fresh.shape
    return bool(fits and stored.min() >= 0 and stored.max() < stream.states.n_points)


def gap_faults(are_violated: np.ndarray, gap: float, stored: float) -> list[str]:
    """Describe each bound that is violated; or if neither is, a gap that is wider than stored."""
    messages = "the upper bound violates a constraint", "the lower bound is too high"
    if are_violated.any() or gap <= 1.01 * stored + 1e-9:
        return [*compress(messages, are_violated)]
    return [f"the gap is {gap:.3g}, and not {stored:.3g} as stored"]


def policy_faults(certified: CertifiedBounds) -> list[str]:
    """Compare a sample of the stored actions with those that the splines give."""
    known = certified.known.states
    if len(states := known[:: len(known) // 2000 + 1]):
        fresh, stored = index_of(certified.greedy(states)), index_of(certified.actions(states))
        if (np.abs(fresh - stored) > 1e-3).mean() > 0.01:
            return ["the stored actions are not the policy's"]
    return []


def faults(result: Result, run: Run, problem: Problem) -> list[str]:
    """Check a streamed result's splines against a model again, and describe what fails."""
    stream = stream_of(problem, run.settings.exhaustive)
    assert stream and result.streamed
    certified, stored = replace(result.streamed, stream=stream), result.streamed.splines
    if not (np.isfinite(stored.coefficients).all() and np.isfinite(certified.shifts).all()):
        return ["a bound is not finite"]
    fresh = guided(stream, stored, run)
    upper = lower = full_pass(stream, fresh, run)
    if not np.array_equal(fresh.guide, stored.guide):  # another machine broke a tie otherwise
        if not guide_fits(stored.guide, fresh.guide, stream):
            return ["the stored policy does not fit the grid"]
        lower = full_pass(stream, stored, run)
    # The shifts include an allowance for round-off, which this machine's arithmetic may use up.
    violations = np.array([upper.tally.violations[0], lower.tally.violations[1]])
    are_violated = violations > stream.problem.residual_for(certified.shifts)
    return gap_faults(are_violated, lower.gap, result.gap) or policy_faults(certified)
