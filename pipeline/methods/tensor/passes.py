"""A pass over every state and action, and the bounds that it certifies.

Whatever violation it finds is paid for by a constant, so the bounds hold however the splines
were fitted.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.executors import Task
from tasks.arrays import Floats
from tasks.errors import Mistrust
from tasks.streams.certified import Answer
from tasks.streams.stream import Splines, Stream, stream_of
from tasks.streams.survey import Tally, survey_block
from tasks.threads import split

# A block takes a second or so; and a short pass still has a few for each thread.
_BLOCK_WORK, _BLOCKS_PER_THREAD = 1.5e9, 16


class Certificate(NamedTuple):
    splines: Splines
    tally: Tally
    shifts: Floats
    #: The largest absolute and relative gap in each partition of each state.
    gaps: Floats
    gap: float


def certificate(stream: Stream, splines: Splines, tally: Tally) -> Certificate:
    shifts = (np.maximum(tally.violations, 0) + splines.roundoff) / (1 - stream.problem.modulus)
    absolute, relative, inverse, above_floor = np.maximum(tally.gaps, 0.0)
    # A shift widens the gap, and can bring the bounds nearer to zero. That shrinks the scale, at
    # most to its floor.
    with np.errstate(over="ignore", divide="ignore"):
        shrunk = np.maximum(1 - shifts.max() * inverse, 1 / above_floor)
        relative = (relative + shifts.sum() * inverse) / shrunk
    gaps = np.array([absolute + shifts.sum(), relative])
    ends = np.cumsum([axis.partitions for axis in splines.basis.axes])[:-1]
    gap = min(float(own.max()) for own in np.split(gaps[1], ends))
    return Certificate(splines, tally, shifts, gaps, min(gap, 1e300))


def _reported(results: Iterable[Any], count: int, what: str, run: Run) -> Iterable[Any]:
    began = time.monotonic()
    for done, result in enumerate(results, 1):
        left = timedelta(seconds=round((time.monotonic() - began) * (count - done) / done))
        run.on_progress(f"{what}: {done:,} of {count:,} blocks, about {left} left")
        yield result


def guided(stream: Stream, splines: Splines, run: Run) -> Splines:
    def each(function: Callable[..., Any], pieces: Sequence[Any]) -> Iterable[Any]:
        task = Task(function, stream, splines, stream.n_states * stream.state_work / 4)
        return _reported(run.each(task, pieces), len(pieces), "outlining the policy", run)

    return replace(splines, guide=stream.guide(splines, each))


def blocks_of(
    function: Callable[..., Any], stream: Stream, splines: Splines, run: Run, first: int = 0
) -> Iterable[tuple[int, Any]]:
    """Yield a task's result on each block of tiles from `first` on, with the number now done."""
    work = stream.n_states * stream.state_work
    least = min(_BLOCKS_PER_THREAD * run.executor.width(run.threads), int(work // 5e7) + 1)
    count = run.executor.blocks or max(int(work // _BLOCK_WORK), least)
    blocks = split(first, stream.tiles, count) if first < stream.tiles else []
    # Blocks that the user has asked for go to the workers, however small.
    task = Task(function, stream, splines, np.inf if run.executor.blocks else work)
    what = f"checking {stream.n_states:,} states"
    results = _reported(run.each(task, blocks), len(blocks), what, run)
    return zip((stop for _, stop in blocks), results, strict=True)


def full_pass(
    stream: Stream,
    splines: Splines,
    run: Run,
    snapshot: Callable[[], Snapshot] = dict,
    saved: Snapshot | None = None,
) -> Certificate:
    """Check guided splines in every state. `saved` is what such a pass had saved when it ended."""
    done, total = 0, None
    if saved:
        done, total = int(saved["tiles"]), Tally.of([saved[f"tally_{n}"] for n in range(15)])

    def progress() -> Snapshot:
        assert total
        own = {f"tally_{n}": array for n, array in enumerate(total.arrays())}
        own |= {"tiles": np.array(done), "splines": splines.own, "guide": splines.guide}
        return snapshot() | own

    for done, part in blocks_of(survey_block, stream, splines, run, done):  # noqa: B007, B020
        total = total.merged(part) if total else part
        run.save(progress)
    assert total
    stream.audit(splines)
    return certificate(stream, splines, total)


def faults(answer: Answer, gap: float, run: Run) -> list[str]:
    """Check stored splines against a model again, and describe what fails."""
    stream, stored = answer.stream, answer.splines
    if not (np.isfinite(stored.own).all() and np.isfinite(answer.shifts).all()):
        return ["a bound is not finite"]
    try:
        fresh = guided(stream, stored, run)
        upper = lower = full_pass(stream, fresh, run)
        if not np.array_equal(fresh.guide, stored.guide):  # another machine broke a tie otherwise
            same = fresh.guide.shape == stored.guide.shape
            if not (same and stored.guide.min() >= 0 and stored.guide.max() < stream.n_x):
                return ["the stored policy does not fit the grid"]
            lower = full_pass(stream, stored, run)
    except Mistrust as doubt:
        safer = stream_of(stream.problem.without_shortcut(doubt)[0], stream.exhaustive)
        assert safer
        return faults(replace(answer, stream=safer), gap, run)
    # The allowance for round-off was spent when the bounds were made: this machine may use it up.
    paid, found = answer.shifts * (1 - stream.problem.modulus), []
    if upper.tally.violations[0] > paid[0]:
        found.append("the upper bound violates a constraint")
    if lower.tally.violations[1] > paid[1]:
        found.append("the lower bound is too high")
    if not found and lower.gap > 1.01 * gap + 1e-9:
        found.append(f"the gap is {lower.gap:.3g}, and not {gap:.3g} as stored")
    if not found and len(states := answer.known.states[:: len(answer.known.states) // 2000 + 1]):
        seen = stream.look(stored, states)
        if (np.abs(seen.actions - answer.actions(states)) > 1e-3).mean() > 0.01:
            found.append("the stored actions are not the policy's")
    return found
