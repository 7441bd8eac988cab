"""Bounds on the gain, checked against the original model.

    min of (r + P h - h)  <=  the policy's gain  <=  the best gain  <=  max of (T h - h)

Those hold for any h (Odoni 1969), so they are valid however badly the solvers did. Round-off in a
residual grows with h, which can be vast in states that are hardly ever visited. Moving h by the
relative value of that round-off leaves only its long-run mean in the bounds.
"""

import numpy as np

from pipeline.solve.context import Run
from tasks.arrays import Floats
from tasks.chains.relative import RelativeValues
from tasks.criteria.average import Average
from tasks.cuts import EVERY_STATE
from tasks.policy import Policy


def allowance(problem: Average, residuals: Floats, magnitude: float) -> float:
    """Return the round-off of any residual, given the largest absolute value."""
    return problem.margin * (4 * magnitude + float(np.abs(residuals).max()))


def least_residual(problem: Average, policy: Policy, value: Floats) -> float:
    """Return a lower bound on a policy's gain, with each state's own round-off allowed for."""
    noise = problem.margin * np.abs(value)
    totals = policy.step(value - noise)
    return float((totals - problem.margin * np.abs(totals) - value - noise).min())


def largest_residual(problem: Average, run: Run, value: Floats) -> float:
    """Return an upper bound on the best gain, likewise."""
    noise = problem.margin * np.abs(value)
    residuals = run.search(problem.operator, value + noise, EVERY_STATE).excess
    return float((residuals + problem.margin * np.abs(residuals) + 3 * noise).max())


def cushion(
    problem: Average, policy: Policy, value: Floats, errors: Floats, threads: int
) -> Floats:
    """Return the change in a value that evens out its round-off, and these errors in residuals."""
    sizes = np.abs(value) + policy.chain.expect(np.abs(value)) + np.abs(policy.rewards)
    errors = 2 * errors + 4 * problem.margin * sizes
    RelativeValues(problem.operator, policy, threads).evaluate(
        errors, change := 0 * value, errors.min() / 8
    )
    return change - change[np.abs(value).argmin()]


def policy_gain_bounds(
    problem: Average, policy: Policy, value: Floats, threads: int
) -> tuple[float, float]:
    """Return bounds on the gain of a policy itself. Negated rewards give the upper one."""
    residuals, negated = policy.step(value) - value, policy._replace(rewards=-policy.rewards)
    errors = np.abs(residuals - residuals[np.abs(value).argmin()])
    changes = 0.0, cushion(problem, policy, value, errors, threads)
    lower = max(least_residual(problem, policy, value - change) for change in changes)
    return lower, -max(least_residual(problem, negated, -value - change) for change in changes)
