"""Policy iteration for the average reward (Howard 1960; Puterman 1994, sections 8.6 and 9.2).

    minimise g  subject to  g + h(s) >= r(s, a) + E[h(s') | s, a]  for each feasible (s, a)

As in `pivot.py`, a basis is a policy, and early ones are evaluated only roughly. The iteration
stops once the bounds on the gain meet, and the relative value has a long-run mean of zero.
"""

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.criteria.average import Average, LongRun, least_scale
from tasks.cuts import EVERY_STATE, Cuts
from tasks.policy import Guess

# A policy that is about to change is evaluated only to this share of the last violation.
_FORCING = 0.3
# The relative distance between the bounds at which a coarse grid is done.
_COARSE_GAP = 1e-4
# The error in the relative value's long-run mean, as a share of that value's range.
_CENTRED = 1e-10


class GainMaster:
    def __init__(self, problem: Average, guess: Guess, run: Run) -> None:
        self.problem, self.run, self.value = problem, run, guess.value
        self.policy = problem.policy(guess.actions, run.threads, guess.rewards)
        self.evaluation = LongRun(problem.operator, self.policy, run.threads)
        self.rows, self.most_rounds = problem.states.count, problem.states.count + 1000
        self._gap = _COARSE_GAP if problem.states.is_coarse else min(run.settings.tol, 1e-9) / 4
        #: The span of residuals that is wanted in the end, and that of the next evaluation.
        self._target, self._accuracy = 0.0, _FORCING * float(np.ptp(guess.rewards))
        self._pivots, self._is_centred = 0, False

    def solve(self) -> None:
        #: The policy's r + P h - h.
        self.residuals = self.evaluation.evaluate(self.policy.rewards, self.value, self._accuracy)

    def search(self) -> Cuts:
        """Return the constraints of the actions that gain over the policy's, by that gain."""
        greedy = self.run.search(self.problem.operator, self.value, EVERY_STATE)
        #: The size of the value that the residuals are computed from.
        self.magnitude = float(np.abs(self.value).max())
        #: T h - h.
        self.best_residuals, gains = greedy.excess, greedy.excess - self.residuals
        # The gain is at least this far from zero, and so is its scale.
        size = max(self.residuals.min(), -greedy.excess.max(), least_scale(self.policy.rewards))
        self._target, self._size = self._gap * size, max(size, abs(greedy.excess.max()))
        noise = self.problem.precision.threshold * (np.abs(self.value) + np.abs(greedy.rewards))
        cuts = greedy._replace(excess=gains)
        cuts = cuts.take(np.flatnonzero(gains > noise + self._target / 4))
        if self.problem.operator.actions.is_continuous:  # every level moves a little
            self._switch_to(greedy)
            self.residuals = greedy.excess
        return cuts

    def _switch_to(self, cuts: Cuts) -> None:
        if cuts.size:
            self.policy.improve(cuts)
            self.evaluation.policy_changed()

    def violation(self, cuts: Cuts) -> float:
        self._largest_gain = float(cuts.excess.max(initial=0.0))
        return self._largest_gain / self._size

    def is_optimal(self, cuts: Cuts) -> bool:
        if cuts.size or (self._accuracy > self._target < np.ptp(self.residuals)):
            return False
        if self.problem.states.is_coarse:
            return True
        if not self.evaluation.is_settled:
            noise = 4 * self.problem.margin * self.magnitude
            bounds = self.residuals - noise, self.best_residuals + noise
            self.problem.check_single_gain(self.policy, *bounds, self.run.threads)
            return not self.evaluation.look_further_ahead()
        return self._centre()

    def _centre(self) -> bool:
        """Give the value a long-run mean of zero. Return whether its residuals still stand.

        With several recurrent classes, each is shifted by its own amount.
        """
        means = self.evaluation.mean(self.value, tol := _CENTRED * np.ptp(self.value))
        self.value -= means
        was_centred, self._is_centred = self._is_centred, True
        return bool(np.ptp(means) <= (tol if was_centred else 0.0))

    def add(self, cuts: Cuts) -> None:
        if not self.problem.operator.actions.is_continuous:
            self._switch_to(cuts)
        self._pivots += 1
        share = _FORCING * 0.9 ** max(self._pivots - 8, 0)
        self._accuracy = max(share * min(self._largest_gain, self._size), self._target / 2)

    def snapshot(self) -> Snapshot:
        return {"value": self.value, "policy": self.policy.actions}
