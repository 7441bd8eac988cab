"""Searches against linear splines, in blocks: at the knots, on a sample, and in every state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pipeline.methods.tensor import passes
from pipeline.solve.context import Run
from pipeline.solve.executors import Task
from tasks.arrays import Actions, Floats, Ints, batches
from tasks.streams import violations
from tasks.streams.stream import Maximizer, TrialBounds
from tasks.streams.violations import CellSample
from tasks.threads import split

# One task searches at most this many states, and does at most this much work.
_PIECE, _PIECE_WORK = 2**15, 4e8
# This share of a sample is spread evenly over the cells, and the rest by their violations.
_EVEN = 0.4


def _piece(stream: Maximizer) -> int:
    return max(int(min(_PIECE, _PIECE_WORK / stream.rough_work)), 2)


def at_knots(stream: Maximizer, trial: TrialBounds, run: Run) -> tuple[Actions, Floats]:
    """Return each function's best actions and their totals at every knot."""
    count = trial.coefficients[0].size
    task = Task(violations.search_knots, stream, trial, count * stream.rough_work)
    found = run.each(task, split(0, count, -(-count // _piece(stream))))
    actions, totals = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
    return actions, totals


def residuals(stream: Maximizer, trial: TrialBounds, states: Ints, run: Run) -> Floats:
    """Return a single function's Bellman residuals in any states."""
    distinct, inverse = np.unique(states, return_inverse=True)
    task = Task(violations.search_states, stream, trial, len(distinct) * stream.rough_work)
    pieces = [distinct[part] for part in batches(0, len(distinct), _piece(stream))]
    return np.concatenate([*run.each(task, pieces)])[inverse].reshape(states.shape)


def on_a_sample(
    stream: Maximizer, trial: TrialBounds, size: float, widths: Floats, seed: int, run: Run
) -> Floats:
    """Return the peaks of the violations among about `size` states.

    More of them lie beyond the knots whose violations have had greater `widths` so far.
    """
    shares = np.full(len(widths), 1 / len(widths))
    if widths.any():
        shares = _EVEN * shares + (1 - _EVEN) * widths / widths.sum()
    ends = (np.cumsum(shares) * size + np.random.default_rng(seed).random()).astype(np.int64)
    counts = np.diff(ends, prepend=0).astype(np.int32)
    firsts = np.unique(np.searchsorted(ends, range(0, ends[-1], _piece(stream)), "right"))
    spans = zip(firsts.tolist(), [*firsts[1:], len(ends)], strict=True)
    pieces = [CellSample((seed, first), first, counts[first:stop]) for first, stop in spans]
    work, heights = violations.SEARCHED * size * stream.rough_work, np.full((2, len(ends)), -np.inf)
    for peaks in run.each(Task(violations.survey_cells, stream, trial, work), pieces):
        peaks.raise_into(heights)
    return heights


def guided(stream: Maximizer, trial: TrialBounds, run: Run) -> TrialBounds:
    """Return the trial with the guide of each of its functions, if the stream needs any."""
    if not stream.needs_a_guide:
        return trial
    guides = [passes.guided(stream, alone, run).guide for alone in trial.apart]
    return replace(trial, guide=np.concatenate(guides))


@dataclass
class Pass:
    """What a pass over every state has found so far."""

    #: For both functions at each knot: the largest violation among the states that touch it.
    heights: Floats
    tiles: int = 0
    clipped: tuple[int, int, int] = 0, 0, 0

    @classmethod
    def over(cls, trial: TrialBounds) -> "Pass":
        return cls(np.full((2, trial.coefficients[0].size), -np.inf))

    def finish(
        self,
        stream: Maximizer,
        trial: TrialBounds,
        run: Run,
        policy: Actions | None = None,
        after_each: Callable[[], None] = lambda: None,
    ) -> "Pass":
        """Search the tiles that are left, against a guided trial.

        Fill in the `policy`; or if there is none, call `after_each` block, to save a checkpoint.
        """
        task = violations.check_block if policy is None else violations.tabulate_block
        for self.tiles, peaks in passes.block_results(task, stream, trial, run, self.tiles):  # noqa: B020
            if policy is not None:
                peaks, tiles = peaks
                for first, actions in tiles:
                    policy[first : first + len(actions)] = actions
            peaks.raise_into(self.heights)
            self.clipped = violations.clipping([self.clipped, peaks.clipped])
            if policy is None:
                after_each()
        return self
