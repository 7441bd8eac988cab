"""Value iteration, v <- T v, as a master that takes one step in each round.

It is the baseline of Trick and Zin (1997). It stops once the Bellman residual T v - v is small. It
also stops if the residual is nearly the same in every state, since the fixed point is then nearly
v + residual / (1 - beta) (MacQueen 1966).
"""

import sys

import numpy as np

from pipeline.masters.pivot import PivotMaster
from pipeline.solve.context import Run
from tasks.chains.discounting import discounted_sum
from tasks.chains.evaluation import scale_of
from tasks.chains.kernels import largest_ratio
from tasks.criteria.discounted import Discounted
from tasks.cuts import EVERY_STATE, Cuts
from tasks.policy import Guess

# A shift is wrong if transition rows do not sum to one. After this many, plain steps do the rest.
_MOST_SHIFTS = 3


class ValueIterator(PivotMaster):
    def __init__(self, problem: Discounted, guess: Guess, run: Run, early_stop: bool) -> None:
        """With `early_stop`, hill climbing replaces the full search until the value converges."""
        super().__init__(problem, guess, run, exact=True)
        self.climbing, self.most_rounds = early_stop, sys.maxsize
        self.accuracy = problem.residual_for(run.settings.tol) / 4
        self._next, self._violation = self.value, float("inf")
        self._least_relative = self._least_absolute = np.inf
        self._stalled = self._shifts = 0

    def solve(self) -> None:
        self.value = self._next
        self.scale = scale_of(self.policy.chain, self.policy.rewards, self.value, None, fresh=False)

    def search(self) -> Cuts:
        """Improve the policy, compute the next value, and return the changes of action."""
        if self.climbing:
            cuts = self.problem.operator.local_search.climb(self.iterate, 0.0, self.run.threads)
        else:
            cuts = self.run.search(self.problem.operator, self.value, EVERY_STATE)
            cuts = cuts.take(cuts.actions != self.policy.actions)
        self.swap(cuts)
        self._next = self.policy.step(self.value)
        return cuts

    def violation(self, cuts: Cuts) -> float:
        self._violation = largest_ratio(change := self._next - self.value, self.scale)
        self._stalled += 1
        if self._violation < self._least_relative:
            self._least_relative, self._stalled = self._violation, 0
        # A value that tends to zero keeps its relative residual, so the absolute one counts too.
        elif (absolute := np.abs(change).max()) < self._least_absolute:
            self._least_absolute, self._stalled = absolute, 0
        return self._violation

    @property
    def at_roundoff(self) -> bool:
        """Whether round-off allows no further progress."""
        stuck = self._stalled > 10 * self.problem.effective_horizon
        return self._violation <= self.problem.precision.roundoff / 4 or stuck

    def _extrapolate(self) -> bool:
        """If the residual is nearly constant, shift by residual / (1 - beta) and return True."""
        if self.policy.chain.is_weighted:
            return False
        change, beta = self._next - self.value, self.problem.operator.beta
        low, high = float(change.min()), float(change.max())
        shift = discounted_sum((low + high) / 2, beta)
        size = np.abs(self.value + shift).min()
        if high - low > self.accuracy * size or self._shifts > _MOST_SHIFTS:
            return False
        self.value, self._next = self.value + shift, self._next + beta * shift
        self._shifts += 1
        return True

    def is_optimal(self, cuts: Cuts) -> bool:
        if self._violation > self.accuracy and not (self.at_roundoff or self._extrapolate()):
            return False
        if not self.climbing:
            self.rescale(fresh=True)
            return True
        self.climbing, self._stalled = False, 0
        self._least_relative = self._least_absolute = np.inf
        return False

    def add(self, cuts: Cuts) -> None:
        pass
