"""Policy evaluation with bounds: the value of a given policy (Puterman 1994, sections 4.2 and 6.1).

    v = r + beta P v,    or under a horizon    v_t = r_t + beta P_t v_{t+1}

Here r and P are the policy's reward and transition matrix. No action is searched for, so the bounds
are on this policy's value, and the upper one says nothing of the optimum.
"""

from typing import NamedTuple

import numpy as np

from pipeline.methods.backward import evaluate_period, round_off
from pipeline.solve.bounds import policy_bounds
from pipeline.solve.context import Run
from pipeline.solve.dead_ends import masked
from pipeline.solve.gain_bounds import policy_gain_bounds
from pipeline.solve.recovery import with_safe_shortcuts
from pipeline.solve.result import Result
from tasks.arrays import Actions, Floats
from tasks.chains.kernels import largest_ratio
from tasks.criteria.average import Average, LongRun
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.criteria.total import Total
from tasks.errors import SolverError

#: Peak bytes for each state, the ergodic distribution included.
BYTES_PER_STATE = 110


class AuditedRewards(NamedTuple):
    """A policy's reward in each state, which is -inf where it is infeasible."""

    rewards: Floats
    #: The problem that gave them. It runs in Python if compiled code failed the audit.
    problem: Problem
    warnings: list[str]


class _Evaluation(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats
    #: The discounted sum of absolute rewards, against which the gap is measured.
    scale: Floats


def audited_rewards(problem: Problem, labels: Actions, threads: int) -> AuditedRewards:
    """Return a policy's rewards, after comparing the model's compiled functions with Python."""
    warnings: list[str] = []

    def attempt(problem: Problem) -> AuditedRewards:
        rewards = problem.rewards(labels)
        # An audit of compiled code reads only the size of the bound that it is given. Nothing is
        # maximised here, so the search counts as a scan, and no monotone claim is tested.
        size = np.abs(rewards[rewards > -np.inf] / len(rewards)).sum() or 1.0
        bound = np.full(len(rewards), size)
        problem.audit(labels, bound, scanned=True, threads=threads, only_guides=False)
        return AuditedRewards(rewards, problem, warnings)

    return with_safe_shortcuts(problem, attempt, warnings.append)


def _discounted(problem: Discounted, labels: Actions, rewards: Floats, threads: int) -> _Evaluation:
    if isinstance(problem, Total) and not problem.contracts:
        problem, labels = problem.alone(labels, rewards, threads), np.zeros(len(rewards), np.int32)
    policy = problem.policy(problem.actions_in(0, labels), threads, rewards)
    with np.errstate(over="ignore"):
        guess = problem.rough_value(rewards)
    iterate = problem.evaluate(policy, guess)
    return _Evaluation(iterate.value, *policy_bounds(problem, iterate), iterate.scale)


def _average(problem: Average, labels: Actions, rewards: Floats, threads: int) -> _Evaluation:
    """If the gain differs between classes, each state's is first taken out of its reward."""
    policy, value = problem.policy(problem.actions_in(0, labels), threads, rewards), 0 * rewards
    long_run = LongRun(problem.operator, policy, threads)
    gains, size = 0 * rewards, float(np.abs(rewards).max())
    long_run.evaluate(rewards, value, 0.0)
    if not long_run.is_settled:
        gains, value[:] = long_run.mean(rewards, 0.0), 0.0
        long_run.evaluate(rewards - gains, value, 1e-14 * size)
        while not long_run.is_settled and long_run.look_further_ahead():
            long_run.evaluate(rewards - gains, value, 1e-14 * size)
    value -= long_run.mean(value, 1e-12 * np.ptp(value))
    low, high = policy_gain_bounds(
        problem, policy._replace(rewards=rewards - gains), value, threads
    )
    # The gain from a transient state is a mean of the classes', found as accurately as their
    # shares.
    error = (
        0.0 if long_run.ergodic is None else 1e-12 * np.ptp(gains) * (long_run.ergodic.labels < 0)
    )
    lower, upper = gains + low - error, gains + high + error
    scale = np.maximum(
        np.abs(lower), max(long_run.scale(float(np.abs(lower).min())), np.ptp(gains))
    )
    return _Evaluation(value, lower, upper, scale)


def _backward(
    problem: FiniteHorizon, labels: Actions, rewards: Floats, threads: int
) -> _Evaluation:
    value, scale = both = np.empty((2, len(rewards)))
    error = np.empty(len(rewards))
    for t in reversed(range(problem.periods)):
        now = problem.span(t)
        with problem.period(t) as operator, np.errstate(over="ignore"):
            chain = operator.chain(problem.actions_in(t, labels), threads)
            following = problem.next_value(t, value), np.abs(problem.next_value(t, scale))
            evaluate_period(chain, rewards[now], *following, out=both[:, now])
        error[now] = round_off(operator, problem.periods - t, scale[now])
    return _Evaluation(value, value - error, value + error, scale)


def evaluate_policy(problem: Problem, labels: Actions, rewards: Floats, run: Run) -> Result:
    """Return the value of a feasible policy, with bounds on it, given its audited rewards."""
    if isinstance(problem, FiniteHorizon):
        value, lower, upper, scale = _backward(problem, labels, rewards, run.threads)
    elif isinstance(problem, Average):
        value, lower, upper, scale = _average(problem, labels, rewards, run.threads)
    else:
        assert isinstance(problem, Discounted)
        value, lower, upper, scale = _discounted(problem, labels, rewards, run.threads)
    dead = problem.dead_states()
    if not np.isfinite(gap := largest_ratio(upper - lower, masked(scale, dead, np.inf))):
        raise SolverError("the bounds overflowed; rescale the rewards")
    if gap > run.settings.tol:
        run.warn_of_round_off(gap)
    return Result(
        value=value,
        lower=lower,
        upper=upper,
        policy=labels,
        gap=gap,
        converged=gap <= run.settings.tol,
        search="none",
        history=run.history_table(),
        seconds=run.seconds,
        warnings=run.warnings + problem.remarks(labels, run.threads),
        dead=dead,
    )
