"""The long-run average reward per period, which is called the gain.

For any h, the best gain from every state is at most the largest of T h - h, and a policy's gain is
at least the least of its own r + P h - h (Odoni 1969). That needs no assumption about periods or
recurrent classes. The two meet if the best gain is the same from every state.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Actions, Floats, sums_by
from tasks.bellman import largest_expectations
from tasks.chains.ergodic import Stationary, stationary
from tasks.chains.evaluation import Chain, recurrent_classes
from tasks.chains.reach import steps_from, stopped
from tasks.chains.relative import RelativeValues
from tasks.chains.shares import class_shares
from tasks.criteria.infinite_horizon import InfiniteHorizon
from tasks.criteria.total import of_one_policy
from tasks.errors import InputError
from tasks.policy import Policy

# The scale of a gain is at least this share of the smallest reward that is not zero.
_LEAST_SCALE = 1e-3


def limit_by_classes(chain: Chain, ergodic: Stationary, amounts: Floats) -> Floats:
    """Return the long-run mean of some amounts from each state, given the recurrent classes."""
    mass, labels = ergodic
    means = sums_by(labels + 1, mass * amounts)
    if labels.max() == 0:
        return np.full(len(labels), means[1])
    # A transient state gets the mean of the class that absorbs it.
    problem = of_one_policy(stopped(chain.matrix(), labels >= 0), means[labels + 1])
    policy = problem.policy(np.zeros(len(labels), np.int32), 1)
    return problem.evaluate(policy, policy.rewards).value


class LongRun(RelativeValues):
    """Also finds long-run means. The policy's distribution is found only if stepping is slow."""

    ergodic: Stationary | None = None

    def policy_changed(self) -> None:
        super().policy_changed()
        self.ergodic = None

    def mean(self, amounts: Floats, tol: float) -> Floats:
        """Return the long-run mean of some amounts from each state, to within `tol`."""
        if not self.ergodic and (mean := self.quick_mean(amounts, tol)) is not None:
            return np.full(len(amounts), mean)
        chain = self.operator.chain(self.policy.actions, self.threads, stochastic=True)
        self.ergodic = self.ergodic or stationary(chain, self.threads)
        return limit_by_classes(chain, self.ergodic, amounts)

    def scale(self, gain: float) -> float:
        """Return about the least long-run mean of the absolute reward, given the gain."""
        rewards = self.policy.rewards
        if rewards.min() < 0 < rewards.max():
            gain = self.mean(sizes := np.abs(rewards), 1e-3 * np.median(sizes)).min()
        return max(abs(gain), least_scale(rewards))


def least_scale(rewards: Floats) -> float:
    """Return what stands in for the scale of a gain whose rewards are all zero in the long run."""
    least = np.abs(rewards).min(where=rewards != 0, initial=np.inf)
    return _LEAST_SCALE * float(least) if least < np.inf else 1.0


@dataclass(eq=False)
class Average(InfiniteHorizon):
    """Its operator has a beta of one."""

    @property
    def margin(self) -> float:
        """The allowance for round-off in a step, and for rows that sum to one only as nearly."""
        return self.precision.margin + 2e-15 * len(self.states.shape)

    def occupancy(self, labels: Actions, initial: Floats, threads: int) -> Floats:
        """Return the long-run share of time in each state, times the sum of the weights."""
        mass, classes = stationary(chain := self.markov_chain(labels, threads), threads)
        return initial.sum() * mass * class_shares(chain, classes, initial / initial.sum())[classes]

    def check_single_gain(self, policy: Policy, lower: Floats, upper: Floats, threads: int) -> None:
        """Raise an error if the best gain can be shown to depend on the start.

        `lower` and `upper` are a value's residuals under the policy and under the best actions,
        with round-off allowed for. Odoni's bounds hold within any set that cannot be left.
        """
        classes = recurrent_classes(matrix := policy.chain.matrix())
        np.minimum.at(least := np.full(classes.max() + 2, np.inf), classes, lower)
        gain = least[best := int(least[:-1].argmax())]
        can_leave = upper >= (upper.min() + gain) / 2
        while (
            upper.min() < gain and not (can_leave := steps_from(matrix.T, can_leave) < np.inf).all()
        ):
            leaving = largest_expectations(self.operator, 1.0 * can_leave, threads).excess > 1e-100
            if not (leaving & ~can_leave).any():
                state, name = int(can_leave.argmin()), self.states.name
                better, worse = name(int(np.argmax(classes == best))), upper[~can_leave].max()
                raise InputError(
                    f"criterion: the best gain depends on the start. It is {gain:.7g} or more from "
                    f"{better}, and {worse:.7g} or less from {name(state)}; solve each closed set "
                    "of states as a model of its own, or discount"
                )
            can_leave |= leaving
