"""The gain g and the relative value h of a policy: g + h = r + P h (Puterman 1994, section 8.2).

Relative value iteration finds them if the chain mixes well. If it is slow or periodic, each
correction to h is instead the *discounted* value of the residuals, at a discount factor of nearly
one. That system is never singular, whatever the recurrent classes, and the discounted solvers serve
it. A correction leaves a residual of about the mixing time times 1 - beta.

If the classes' gains differ, no h solves the equation. The corrections then give each state a large
multiple of its gain, so that a greedy policy first seeks a better class, as in multichain policy
iteration (Puterman 1994, section 9.2).
"""

from collections.abc import Callable

import numpy as np

from tasks.arrays import Floats
from tasks.chains.evaluation import Chain, Pace, evaluate
from tasks.policy import Policy

#: The values of 1 - beta that are tried in turn. Each sees further ahead, and is less accurate.
DISCOUNT_RATES = 1e-6, 1e-9, 1e-12
#: The `Pace` of undiscounted steps. Any slower, and solving a system is quicker.
STEP_PACE = 0.93, 12
# Corrections that halve the residuals no more often than this have met round-off.
_MOST_CORRECTIONS = 40


class RelativeValues:
    """Evaluates a policy, again and again as it changes."""

    def __init__(self, policy: Policy, discounted: Callable[[float], Chain], noise: float) -> None:
        """`discounted(beta)` is the policy's chain, and `noise` is a step's relative round-off."""
        self.policy, self._discounted, self._noise = policy, discounted, noise
        self._rates, self._chain = list(DISCOUNT_RATES), list[Chain]()
        #: Whether the last evaluation found a single gain, as nearly as it was asked to or could.
        self.is_settled = False

    def policy_changed(self) -> None:
        for chain in self._chain:
            chain.policy_changed()

    def look_further_ahead(self) -> bool:
        """Discount less from now on, and return whether that was possible."""
        if len(self._rates) == 1:
            return False
        self._rates, self._chain = self._rates[1:], []
        return True

    def _meets(self, residuals: Floats, value: Floats, tol: float) -> bool:
        """Whether the residuals are within `tol` of one another, or within round-off."""
        size = max(value.max(), -value.min()) + max(residuals.max(), -residuals.min())
        self.is_settled = bool(np.ptp(residuals) <= max(tol, self._noise * size))
        return self.is_settled

    def _correct(self, rewards: Floats, value: Floats, residuals: Floats, tol: float) -> Floats:
        rate, span = self._rates[0], np.ptp(residuals)
        chain = (self._chain or [self._discounted(1 - rate)])[0]
        self._chain, accuracy = [chain], min(max(0.1 * tol / span, 1e-14 / rate), 0.03)
        change, source = np.zeros(len(value)), residuals - np.median(residuals)
        evaluate(chain, source, change, np.full(len(value), span), accuracy, accuracy)
        value += chain.beta * (change - change.max())
        value -= value.max()
        return rewards + self.policy.chain.expect(value) - value

    def evaluate(self, rewards: Floats, value: Floats, tol: float) -> Floats:
        """Improve `value` in place, and return its residuals r + P h - h, which bound the gain."""
        chain, pace = self.policy.chain, Pace(*STEP_PACE)
        while True:
            residuals = chain.expect(value)
            residuals += rewards
            residuals -= value
            low, high = residuals.min(), residuals.max()
            if chain.slow or high - low <= tol or not pace.keeps_up(high - low):
                break
            value += residuals
            value -= (low + high) / 2
        if self._meets(residuals, value, tol):
            return residuals
        chain.slow = True
        for count in range(_MOST_CORRECTIONS):
            before, residuals = np.ptp(residuals), self._correct(rewards, value, residuals, tol)
            if self._meets(residuals, value, tol):
                return residuals
            if count and not np.ptp(residuals) < before / 2:
                break
        # The gains differ. What earlier policies left in the value must not outweigh that.
        value[:] = 0.0
        residuals = self._correct(rewards, value, rewards, 0.0) if np.ptp(rewards) else rewards
        self._meets(residuals, value, tol)
        return residuals
