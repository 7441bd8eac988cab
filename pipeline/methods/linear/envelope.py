"""What the fits of a finite and an infinite horizon share: bounds on one set of knots."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pipeline.methods.linear import searches
from pipeline.methods.linear.searches import Pass
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import TINY, Actions, Floats
from tasks.streams.linear_bounds import LinearSplines
from tasks.streams.stream import Maximizer, TrialBounds
from tasks.streams.violations import SEARCHED

#: The floor of the scale is this share of the estimate of the discounted absolute reward.
FLOOR_SHARE = 0.9
#: The upper function is lifted up, and the lower down.
SIGNS = np.array([[1.0], [-1.0]])
# A state of a sample costs about this many rough searches in a run of states, and this much more.
_PER_DRAW, _DRAWING_WORK = 2, 600
# A state's weight among the widest gaps is this power of its own.
_NEARLY_THE_LARGEST = 8


class Envelope(ABC):
    """An upper and a lower function, which close in on the value from either side."""

    #: Whether constants cover the violations that a pass finds.
    shifts_by_constants = False
    #: A certified gap is about this many times that of a sketch.
    growth: float

    def __init__(self, splines: LinearSplines, run: Run, context: Callable[[], Snapshot]) -> None:
        """The estimate in `splines` is a first guess. `context` goes into every checkpoint."""
        self.splines, self.run, self._context = splines, run, context
        #: At each knot: how far both functions have been moved apart, to cover the states between.
        self.widths = np.zeros(splines.coefficients[0].size)
        #: The constants that are added to the upper function, and taken from the lower.
        self.shifts = np.zeros(2)
        #: The warning for a policy that leaves the grid.
        self.clipping: str | None = None
        self._samples = 0

    @property
    def gap(self) -> float:
        return self.splines.gap(self.shifts)

    @abstractmethod
    def sketch(self, accuracy: float) -> None:
        """Fit all functions on a small sample. The solves may leave this relative error."""

    @abstractmethod
    def polish(self, target: float) -> bool:
        """Prepare for a pass, and return whether one is now likely to meet the target.

        A target of zero stands for none, and then it returns whether a pass is worth making.
        """

    @abstractmethod
    def certify(self, policy: Actions | None, saved: Snapshot | None = None) -> None:
        """Make the functions true bounds by a pass over every state, and fill in any `policy`.

        `saved` is the checkpoint of an interrupted pass.
        """

    @abstractmethod
    def visits(self, weights: Floats) -> Floats:
        """Return the discounted visits to each knot, from these weights at the knots."""

    def weights(self, relative: bool) -> Floats:
        """Return how much each knot's own gap matters to the largest of those that count."""
        gap, scale = self.splines.gaps(np.zeros(2))
        watched, weights = self.splines.watched_knots(), np.zeros(len(self.widths))
        scale = scale[watched] if relative else np.ones(len(watched))
        sizes = np.log(np.maximum(gap[watched], TINY)) - np.log(scale)
        logs = _NEARLY_THE_LARGEST * sizes - np.log(scale)
        weights[watched] = np.exp(logs - logs.max())
        return weights / weights.sum()

    @staticmethod
    def snapshot(splines: LinearSplines, context: Callable[[], Snapshot]) -> Snapshot:
        marks = {f"knots_{n}": axis.marks for n, axis in enumerate(splines.basis.axes)}
        return context() | marks | {"functions": splines.coefficients, "guide": splines.guide}

    @staticmethod
    def sample_like_a_pass(stream: Maximizer) -> float:
        """Return the size of a sample that costs as much as a pass over every state."""
        work = SEARCHED * (_PER_DRAW * stream.rough_work + _DRAWING_WORK)
        return stream.states.count * stream.state_work / work

    def surveyed(
        self, stream: Maximizer, trial: TrialBounds, size: float, widths: Floats
    ) -> Floats:
        """Return the peaks of the violations in a sample, or in every state if that costs less."""
        if trial.knots.overlap == 1:  # every state is a knot
            return np.zeros((2, len(widths)))
        if size >= self.sample_like_a_pass(stream):
            trial = searches.guided(stream, trial, self.run)
            return Pass.over(trial).finish(stream, trial, self.run).heights
        self._samples += 1
        return searches.on_a_sample(stream, trial, size, widths, self._samples, self.run)
