"""Value iteration, the paper's baseline, as a master that takes one step instead of solving."""

import sys

import numpy as np

from pipeline.masters.pivot import PivotMaster
from pipeline.solve.context import Run
from tasks.bellman import EVERY_STATE, Basis, Cuts, Problem
from tasks.chains.evaluation import scale_of
from tasks.chains.kernels import largest_ratio

# A shift is wrong if rows do not sum to one. The bounds then fail, and steps must do the work.
_MOST_SHIFTS = 3


class ValueIterator(PivotMaster):
    def __init__(self, problem: Problem, basis: Basis, run: Run, early_stop: bool) -> None:
        """With `early_stop`, climb from the last action, until the value settles on that."""
        super().__init__(problem, basis, run)
        self.climbing, self.most_rounds = early_stop, sys.maxsize
        self.accuracy = run.settings.tol * (1 - problem.modulus) / 4
        self._next, self._violation, self._best, self._stalled = self.value, float("inf"), 1e300, 0
        self._shifts = 0

    def solve(self) -> None:
        self.value = self._next
        self.scale = scale_of(self.chain, self.earned, self.value, None, fresh=False)

    def search(self) -> Cuts:
        if self.climbing:
            cuts = self.problem.search_nearby(self.candidate, 0.0, self.run.threads)
        else:
            cuts = self.run.search(self.problem, self.value, EVERY_STATE)
            cuts = cuts.take(cuts.actions != self.policy)
        self.swap(cuts)
        self._next = self.earned + self.chain.expect(self.value)
        return cuts

    def violation(self, cuts: Cuts) -> float:
        self._violation = largest_ratio(self._next - self.value, self.scale)
        self._stalled = 0 if self._violation < self._best else self._stalled + 1
        self._best = min(self._best, self._violation)
        return self._violation

    @property
    def exhausted(self) -> bool:
        """Whether round-off allows no further progress."""
        stuck = self._stalled > 10 / (1 - self.problem.modulus)
        return self._violation <= self.problem.roundoff / 4 or stuck

    def _within_bounds(self) -> bool:
        """If every state changes alike, the rest of the way is a constant (MacQueen): go there."""
        change, beta = self._next - self.value, self.problem.beta
        low, high = float(change.min()), float(change.max())
        shift = (low + high) / 2 / (1 - beta)
        size = np.abs(self.value + shift).min()
        if high - low > self.accuracy * size or self._shifts > _MOST_SHIFTS:
            return False
        self.value, self._next = self.value + shift, self._next + beta * shift
        self._shifts += 1
        return True

    def is_optimal(self, cuts: Cuts) -> bool:
        if self._violation > self.accuracy and not (self.exhausted or self._within_bounds()):
            return False
        if not self.climbing:
            self.rescale(fresh=True)
            return True
        self.climbing, self._best, self._stalled = False, 1e300, 0
        return False

    def add(self, cuts: Cuts) -> None:
        pass
