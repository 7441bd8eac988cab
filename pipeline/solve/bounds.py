"""Bounds on the exact value of a discounted problem, checked against the original model.

A vector u with T u <= u is an upper bound, and a vector l with l <= T_policy l is a lower bound.
Each candidate is checked that way, with a margin for round-off, and is then shifted by the largest
Bellman residual that is left, over 1 - beta (MacQueen 1966; Porteus 1971). So a bound is valid
however badly the solvers did; they only decide how tight it is. Where no shift is finite, as for a
total reward, no residual may be left.
"""

from typing import Any

import numpy as np

from pipeline.solve.context import Run
from pipeline.solve.dead_ends import masked
from pipeline.solve.result import Bounds
from tasks.arrays import TINY, Floats, batches
from tasks.chains.evaluation import Chain, evaluate
from tasks.chains.kernels import largest_ratio
from tasks.criteria.discounted import Discounted
from tasks.cuts import Cuts
from tasks.errors import SolverError
from tasks.policy import Iterate, Policy


def _shift(problem: Discounted, residual: float) -> Any:
    """Return residual / (1 - beta), and a little more."""
    return 1.001 * problem.shift(max(residual, 0.0))


def _upper_violations(problem: Discounted, run: Run, upper: Floats) -> Cuts:
    """Return the constraints that `upper` does not satisfy with the margin to spare.

    The margin bounds the relative round-off of each side. So the search runs on a value that is
    raised by it, and a negative slack makes it keep the constraints that only just hold as well.
    """
    margin = problem.precision.margin
    inflated = upper + margin * np.abs(upper)
    cuts = run.search(problem.operator, inflated, -2 * margin)
    size = 2 * np.abs(inflated[cuts.states]) + np.abs(cuts.excess)
    return cuts._replace(excess=cuts.excess + margin * size)


def _lower_residuals(policy: Policy, lower: Floats, margin: float) -> Floats:
    """Return how far the policy's operator lowers `lower` in each state, margin included."""
    stepped = policy.step(lower - margin * np.abs(lower))
    stepped -= margin * np.abs(stepped)
    return np.subtract(lower, stepped, out=stepped)


def _accumulated(chain: Chain, residuals: Floats, accuracy: float = 0.05) -> Floats:
    """Return a little more than the expected discounted sum of `residuals`, overwriting them."""
    residuals *= 1.25  # covers the error of a solve this rough
    residuals += TINY
    total = chain.rough_sum(residuals)
    evaluate(chain, residuals, total, residuals, accuracy, accuracy)
    return np.abs(total, out=total)


def lower_bound(problem: Discounted, iterate: Iterate) -> Floats:
    """Lower the value, state by state, until it bounds the value of the policy."""
    (policy, lower, scale), margin = iterate, problem.precision.margin
    residuals = _lower_residuals(policy, lower, margin)
    for attempt in range(4):
        np.maximum(residuals, 0.0, out=residuals)
        residuals += margin / 4 * np.abs(scale)
        lower = lower - _accumulated(policy.chain, residuals, 0.05 / 10**attempt)
        residuals = _lower_residuals(policy, lower, margin)
        if residuals.max() <= 0:
            break
    lower -= _shift(problem, float(residuals.max()))
    return lower


def policy_bounds(problem: Discounted, iterate: Iterate) -> tuple[Floats, Floats]:
    """Return a lower and an upper bound on the value of the policy itself.

    The value is linear in the rewards, so negating them turns a lower bound into an upper one.
    """
    policy, value, scale = iterate
    negated = Iterate(policy._replace(rewards=-policy.rewards), -value, scale)
    return lower_bound(problem, iterate), -lower_bound(problem, negated)


def upper_bound(problem: Discounted, run: Run, iterate: Iterate, residuals: Floats) -> Floats:
    """Raise the value, state by state, until no constraint is violated.

    `residuals` is a guess at each state's violation, and the policy is a guess at its tightest
    constraint.
    """
    upper, actions = iterate.value, iterate.policy.actions.copy()
    chain = problem.operator.chain(actions, run.threads)
    # One or two usually do. After these a shift covers the rest, if there is a finite one.
    for _ in range(12 if problem.contracts else 200):
        residuals += problem.precision.margin / 4 * np.abs(iterate.scale)
        upper = upper + _accumulated(chain, residuals)
        if not (cuts := _upper_violations(problem, run, upper)).size:
            return upper
        residuals[:] = 0.0
        residuals[cuts.states], actions[cuts.states] = np.maximum(cuts.excess, 0.0), cuts.actions
        chain.policy_changed()
        problem.check_ends(actions, chain)
    return upper + _shift(problem, float(cuts.excess.max()))


def audited(
    problem: Discounted, run: Run, iterate: Iterate, lower: Floats, upper: Floats
) -> Bounds:
    """Audit the shortcuts that the search took, and return the bounds with their gap."""
    if not (problem.contracts or np.isfinite(upper - lower).all()):
        raise SolverError(
            "no finite bound was found, since the process takes too long to end for double "
            "precision, or max_rounds stopped the solve too soon; lower beta, or raise max_rounds"
        )
    if not np.isfinite(upper.max() - lower.min()):
        raise SolverError("the bounds overflowed or crossed; rescale the rewards")
    labels = problem.operator.actions.to_labels(iterate.policy.actions)
    scanned, parts = run.audit(problem, labels, upper), batches(0, len(upper))
    scale = masked(iterate.scale, problem.dead_states(), np.inf)  # a dead end has no gap
    gap = float(np.max([largest_ratio(upper[p] - lower[p], scale[p]) for p in parts]))
    if not (np.isfinite(gap) and (lower <= upper).all()):
        raise SolverError("the bounds overflowed or crossed; rescale the rewards")
    return Bounds(lower, upper, labels, gap, scanned)


def certify(
    problem: Discounted, run: Run, iterate: Iterate, violated: Cuts | None, sharpen: bool
) -> Bounds:
    """Return bounds on the exact value, on either side of an iterate's value.

    `violated`, if known, holds the constraints that this value violates beyond the threshold. The
    MacQueen-Porteus bounds, which shift every state alike, then need no further search. They are
    too loose where values span many magnitudes, and `sharpen` then shifts each state separately.
    """
    (policy, value, scale), margin = iterate, problem.precision.margin
    if violated is None:
        violated = run.search(problem.operator, value, problem.precision.threshold)
    size = max(-float(value.min()), float(value.max()))
    residuals = policy.step(value)
    residuals -= value
    above = max(float(violated.excess.max(initial=0.0)), problem.precision.threshold * size)
    below = max(-float(residuals.min()), 0.0)
    up, down = (
        _shift(problem, residual + margin * (2 * size + residual)) for residual in (above, below)
    )
    # A scale may be the value itself, of one sign throughout, and so negative.
    least_scale = max(float(scale.min()), -float(scale.max()))
    sharpen = sharpen or not problem.contracts
    if not sharpen or np.max(up + down) <= min(run.settings.tol, 1e-9) * least_scale:
        return audited(problem, run, iterate, np.subtract(value, down, out=residuals), value + up)
    np.maximum(residuals, 0.0, out=residuals)
    residuals[violated.states] = np.maximum(residuals[violated.states], violated.excess)
    residuals += 2 * margin * np.abs(scale)
    upper = upper_bound(problem, run, iterate, residuals)
    del residuals
    np.minimum(upper, value + up, out=upper)
    lower = lower_bound(problem, iterate)
    np.maximum(lower, value - down, out=lower)
    return audited(problem, run, iterate, lower, upper)
