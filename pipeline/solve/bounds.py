"""Bounds on the exact value, checked against the original model.

A vector that satisfies every constraint is an upper bound, and one that a policy's operator does
not lower is a lower bound. Each candidate is checked that way, with a margin for round-off, and
whatever violation is left is paid for by a constant, violation / (1 - beta). So a bound is valid
however badly the solvers did; they only decide how tight it is.
"""

import numpy as np

from pipeline.solve.context import Run
from pipeline.solve.result import Bounds
from tasks.arrays import TINY, Floats, Ints, batches
from tasks.bellman import Audit, Candidate, Cuts, Problem
from tasks.chains.evaluation import Chain, evaluate
from tasks.chains.kernels import largest_ratio
from tasks.errors import Mistrust, SolverError


def _constant(problem: Problem, violation: float) -> float:
    return 1.001 * max(violation, 0.0) / (1 - problem.modulus)


def upper_violations(problem: Problem, run: Run, upper: Floats) -> Cuts:
    """Return the constraints that `upper` does not satisfy with the margin to spare."""
    inflated = upper + problem.margin * np.abs(upper)
    cuts = run.search(problem, inflated, -2 * problem.margin)
    size = 2 * np.abs(inflated[cuts.states]) + np.abs(cuts.excess)
    return cuts._replace(excess=cuts.excess + problem.margin * size)


def lower_violations(problem: Problem, chain: Chain, earned: Floats, lower: Floats) -> Floats:
    """Return how far the policy's operator lowers `lower` in each state, margin included."""
    step = chain.expect(lower - problem.margin * np.abs(lower))
    step += earned
    step -= problem.margin * np.abs(step)
    return np.subtract(lower, step, out=step)


def _spread(chain: Chain, need: Floats, accuracy: float = 0.05) -> Floats:
    """Return the discounted sum of `need` under the policy, and a little more."""
    need *= 1.25  # covers the error of a solve this rough
    need += TINY
    total = need / (1 - chain.beta)
    evaluate(chain, need, total, need, accuracy, accuracy)
    return np.abs(total, out=total)


def lower_bound(problem: Problem, near: Candidate) -> Floats:
    """Lower the value, state by state, until it bounds the value of the policy."""
    value, _, earned, scale, chain = near
    lower, need = value, lower_violations(problem, chain, earned, value)
    for attempt in range(4):
        np.maximum(need, 0.0, out=need)
        need += problem.margin / 4 * np.abs(scale)
        lower = lower - _spread(chain, need, 0.05 / 10**attempt)
        need = lower_violations(problem, chain, earned, lower)
        if need.max() <= 0:
            break
    lower -= _constant(problem, float(need.max()))
    return lower


def upper_bound(problem: Problem, run: Run, near: Candidate, need: Floats) -> Floats:
    """Lift the value, state by state, until no constraint is violated.

    `need` is a guess at each state's violation, and the policy at its tightest constraint.
    """
    upper, policy, scale = near.value, near.policy.copy(), near.scale
    chain = problem.chain(policy, run.threads)
    for _ in range(12):  # one or two usually do; after these, a constant pays for the rest
        need += problem.margin / 4 * np.abs(scale)
        upper = upper + _spread(chain, need)
        cuts = upper_violations(problem, run, upper)
        if not cuts.size:
            return upper
        need[:] = 0.0
        need[cuts.states], policy[cuts.states] = np.maximum(cuts.excess, 0.0), cuts.actions
        chain.policy_changed()
    return upper + _constant(problem, float(cuts.excess.max()))


def checked(problem: Problem, run: Run, near: Candidate, lower: Floats, upper: Floats) -> Bounds:
    """Run the problem's own audit, and measure the gap."""
    scans, scale = run.settings.scans(problem), near.scale
    scanned = problem.audit(Audit(near.policy, upper, upper, scans, run.threads))
    parts = batches(0, len(upper))
    gap = float(np.max([largest_ratio(upper[part] - lower[part], scale[part]) for part in parts]))
    if not (np.isfinite(gap) and (lower <= upper).all()):
        raise SolverError("the bounds overflowed or crossed; rescale the rewards")
    return Bounds(lower, upper, gap, scanned)


def certify(
    problem: Problem, run: Run, near: Candidate, violated: Cuts | None, sharpen: bool
) -> Bounds:
    """Bound the exact value around `value`.

    `violated`, if known, is what a search of `value` found beyond the threshold. The plain bounds,
    a constant either side, then cost no further search. Where values span many magnitudes they
    are too loose, and with `sharpen` each state gets its own.
    """
    value, _, earned, scale, chain = near
    if violated is None:
        violated = run.search(problem, value, problem.threshold)
    size = max(-float(value.min()), float(value.max()))
    residual = chain.expect(value)
    residual += earned
    residual -= value
    over = max(float(violated.excess.max(initial=0.0)), problem.threshold * size)
    under = max(-float(residual.min()), 0.0)
    rise, fall = (_constant(problem, v + problem.margin * (2 * size + v)) for v in (over, under))
    smallest = max(float(scale.min()), -float(scale.max()))
    if not sharpen or rise + fall <= min(run.settings.tol, 1e-9) * smallest:
        return checked(problem, run, near, np.subtract(value, fall, out=residual), value + rise)
    need = np.maximum(residual, 0.0, out=residual)
    need[violated.states] = np.maximum(need[violated.states], violated.excess)
    need += 2 * problem.margin * np.abs(scale)
    upper = upper_bound(problem, run, near, need)
    del need, residual
    np.minimum(upper, value + rise, out=upper)
    lower = lower_bound(problem, near)
    np.maximum(lower, value - fall, out=lower)
    return checked(problem, run, near, lower, upper)


def faults(problem: Problem, run: Run, policy: Ints, lower: Floats, upper: Floats) -> list[str]:
    """Check stored bounds against a model again, and describe what fails.

    The margin for round-off was spent when they were made, so another machine may use it up.
    """
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        return ["a bound is not finite"]
    earned = problem.policy_rewards(np.maximum(policy, 0))
    if (infeasible := (policy < 0) | (earned == -np.inf)).any():
        return [f"the policy is infeasible in {problem.name_state(int(np.argmax(infeasible)))}"]
    try:
        problem.audit(Audit(policy, upper, upper, run.settings.scans(problem), run.threads))
    except Mistrust as doubt:
        return faults(problem.without_shortcut(doubt)[0], run, policy, lower, upper)
    found = []
    if (cuts := run.search(problem, upper, 0.0)).size:
        found.append(
            f"the upper bound violates a constraint in {problem.name_state(cuts.states[0])}"
        )
    if (above := lower > problem.step(policy, earned, lower, run.threads)).any():
        found.append(f"the lower bound is too high in {problem.name_state(int(np.argmax(above)))}")
    return found
