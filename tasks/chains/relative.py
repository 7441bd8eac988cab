"""The gain g and the relative value h of a policy: g + h = r + P h (Puterman 1994, section 8.2).

Relative value iteration finds them if the chain mixes well. If it is slow or periodic, each
correction to h is instead the *discounted* value of the residuals, at a discount factor of nearly
one. That system is never singular, whatever the recurrent classes, and the discounted solvers serve
it. A correction leaves a residual of about the mixing time times 1 - beta.

If the classes' gains differ, no h solves the equation. The corrections then give each state a large
multiple of its gain, so that a greedy policy first seeks a better class, as in multichain policy
iteration (Puterman 1994, section 9.2).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tasks.arrays import Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.chains.evaluation import Chain, Operator, Pace, evaluate
from tasks.policy import Policy

#: The values of 1 - beta that are tried in turn. Each sees further ahead, and is less accurate.
DISCOUNT_RATES = 1e-6, 1e-9, 1e-12
# The `Pace` of undiscounted steps. Any slower, and solving a system is quicker.
_STEP_PACE = 0.93, 12
# A core is looked for in a chain of this many states, if residuals must shrink by this factor.
_WORTH_A_CORE, _LONG_WAY = 5000, 1e-3
# Corrections that halve the residuals no more often than this have met round-off.
_MOST_CORRECTIONS = 40


class Core(NamedTuple):
    """A closed set that the chain enters within a few steps from anywhere, and its own matrix.

    An inventory's is small, since most combinations of stock and orders are never chosen.
    """

    states: Ints
    matrix: sparse.csr_array


def _steps(expect: Operator, rewards: Floats, value: Floats, tol: float) -> Floats:
    """Iterate on `value` in place while that converges fast, and return its residuals."""
    pace = Pace(*_STEP_PACE)
    while True:
        residuals = expect(value)
        residuals += rewards
        residuals -= value
        low, high = residuals.min(), residuals.max()
        if high - low <= tol or not pace.keeps_up(high - low):
            return residuals
        value += residuals
        value -= (low + high) / 2


class RelativeValues:
    """Evaluates a policy, again and again as it changes. The operator has a beta of one."""

    def __init__(self, operator: BellmanOperator, policy: Policy, threads: int) -> None:
        self.operator, self.policy, self.threads = operator, policy, threads
        self._rates, self._chain = list(DISCOUNT_RATES), list[Chain]()
        #: Whether the last evaluation found a single gain, as nearly as it was asked to or could.
        self.is_settled = False

    def policy_changed(self) -> None:
        vars(self).pop("_core", None)
        for chain in self._chain:
            chain.policy_changed()

    @cached_property
    def _core(self) -> Core | None:
        chain = self.policy.chain
        if (count := chain.n_states) < _WORTH_A_CORE:
            return None
        reached = chain.push(np.ones(count)) > 0
        while np.count_nonzero(reached) < 0.6 * count:
            count, reached = int(np.count_nonzero(reached)), chain.push(reached.astype(float)) > 0
        if len(states := np.flatnonzero(reached)) > chain.n_states / 4:
            return None
        rows = self.operator.transitions(states, self.policy.actions[states])
        return Core(states, rows[:, states])

    def quick_mean(self, amounts: Floats, tol: float) -> float | None:
        """Return the long-run mean of some amounts, if a few steps show it to be one number."""
        chain, pace = self.policy.chain, Pace(*_STEP_PACE)
        expect = chain.expect
        if np.ptp(amounts) > tol and not chain.slow and (core := self._core):
            amounts, expect = amounts[core.states], core.matrix.dot
        while (span := np.ptp(amounts)) > tol:
            if chain.slow or not pace.keeps_up(span):
                return None
            amounts = expect(amounts)
        return float(amounts.mean())

    def look_further_ahead(self) -> bool:
        """Discount less from now on, and return whether that was possible."""
        if len(self._rates) == 1:
            return False
        self._rates, self._chain = self._rates[1:], []
        return True

    def _meets(self, residuals: Floats, value: Floats, tol: float) -> bool:
        """Whether the residuals are within `tol` of one another, or within round-off."""
        size = max(value.max(), -value.min()) + max(residuals.max(), -residuals.min())
        self.is_settled = bool(
            np.ptp(residuals) <= max(tol, 2 * self.operator.precision.roundoff * size)
        )
        return self.is_settled

    def _correct(self, rewards: Floats, value: Floats, residuals: Floats, tol: float) -> Floats:
        rate, span = self._rates[0], np.ptp(residuals)
        if not self._chain:
            discounted = self.operator.discounting.with_beta(1 - rate)
            self._chain = [discounted.chain(self.policy.actions, self.threads)]
        chain, accuracy = self._chain[0], min(max(0.1 * tol / span, 1e-14 / rate), 0.03)
        change, source = np.zeros(len(value)), residuals - np.median(residuals)
        evaluate(chain, source, change, np.full(len(value), span), accuracy, accuracy)
        value += chain.beta * (change - change.max())
        value -= value.max()
        return rewards + self.policy.chain.expect(value) - value

    def evaluate(self, rewards: Floats, value: Floats, tol: float) -> Floats:
        """Improve `value` in place, and return its residuals r + P h - h, which bound the gain."""
        residuals = _steps((chain := self.policy.chain).expect, rewards, value, np.inf)
        if not chain.slow and (span := np.ptp(residuals)) > tol:
            value += residuals - residuals.mean()
            if tol < _LONG_WAY * span and (core := self._core):
                _steps(core.matrix.dot, rewards[core.states], within := value[core.states], tol / 2)
                value[core.states] = within
            residuals = _steps(chain.expect, rewards, value, tol)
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
