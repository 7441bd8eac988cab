"""Checking a stored result against its problem again."""

from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.methods.linear import verification as linear
from pipeline.methods.tensor import passes
from pipeline.solve import gain_bounds
from pipeline.solve.bounds import policy_bounds
from pipeline.solve.context import Run, Settings
from pipeline.solve.dead_ends import masked, uniform
from pipeline.solve.recovery import with_safe_shortcuts
from pipeline.solve.result import Result
from tasks.actions import index_of, or_first
from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import classes, moments, stationarity_fault
from tasks.chains.evaluation import Chain
from tasks.chains.shares import class_shares, shares_are_right
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.collapsed import Collapsed
from tasks.criteria.infinite_horizon import InfiniteHorizon
from tasks.criteria.total import Total
from tasks.cuts import EVERY_STATE
from tasks.errors import InputError, SolverError
from tasks.streams.linear_bounds import LinearBounds
from tasks.threads import allowed_cpus


def _dead_end_fault(problem: Problem, result: Result) -> str | None:
    """Describe a state on which the stored dead ends and the model's differ, if there is one."""
    stored, actual = (
        np.False_ if dead is None else dead for dead in (result.dead, problem.dead_states())
    )
    if len(states := np.flatnonzero(stored & ~actual)):
        return f"{problem.states.name(states[0])} is stored as a dead end, but has a feasible plan"
    if len(states := np.flatnonzero(actual & ~stored)):
        return f"{problem.states.name(states[0])} has no feasible plan, but is not stored so"
    return None


def audit_again(problem: Problem, result: Result, run: Run) -> bool:
    """Test what a result's search assumed, and return whether every constraint was tried."""
    if not isinstance(problem, Average):
        return run.audit(problem, result.policy, result.upper)
    ceiling = gain_bounds.largest_residual(problem, run, result.value)
    noise = gain_bounds.allowance(problem, result.upper, float(np.abs(result.value).max()))
    return run.audit(problem, result.policy, result.value, ceiling + noise)


def _gain_faults(problem: Average, result: Result, rewards: Floats, run: Run) -> list[str]:
    """Describe how the residuals of a relative value contradict the bounds on the gain."""
    value, actions = result.value, problem.actions_in(0, result.policy)
    own = problem.policy(actions, run.threads, rewards).step(value) - value
    best = run.search(problem.operator, value, EVERY_STATE).excess
    # The bounds may come from a value that differs from this one by its round-off.
    noise = 8 * gain_bounds.allowance(problem, best, float(np.abs(value).max()))
    checks = (
        (
            "the upper bound on the gain violates a constraint",
            ~(best <= result.upper.min() + noise),
        ),
        ("the lower bound on the gain is too high", ~(own >= result.lower.max() - noise)),
    )
    return [
        f"{what} in {problem.states.name(fails.argmax())}" for what, fails in checks if fails.any()
    ]


def _violated_states(problem: Problem, upper: Floats, run: Run) -> Ints:
    """Where waiting is free, an upper bound must be level, and hold for the merged state."""
    if not (isinstance(problem, Total) and (collapsed := Collapsed.of(problem))):
        return problem.violated_states(run.search, upper)
    level = upper[collapsed.firsts]
    violated = collapsed.firsts[collapsed.problem.violated_states(run.search, level)]
    return np.append(violated, np.flatnonzero(upper < level[collapsed.numbers]))


def _ceilings(problem: Problem, result: Result, rewards: Floats, threads: int) -> Floats:
    """Return what a lower bound on the value of the policy must not exceed."""
    if not isinstance(problem, Total) or problem.contracts:
        return rewards + problem.continuation(result.policy, result.lower, threads)
    # One step proves nothing of a policy that waits, so it is evaluated.
    alone = problem.alone(result.policy, rewards, threads)
    policy = alone.policy(np.zeros(len(rewards), np.int32), threads)
    return policy_bounds(alone, alone.evaluate(policy, result.lower))[1]


def _array_faults(result: Result, run: Run, problem: Problem) -> list[str]:
    """Describe how stored arrays fail to be bounds.

    The bounds were made with a margin for round-off, so this check needs none of its own.
    """
    labels, lower, upper, name = result.policy, result.lower, result.upper, problem.states.name
    if fault := _dead_end_fault(problem, result):
        # Compiled code found the model's dead ends, so it must be right before they count.
        problem.audit(or_first(labels), np.ones(len(labels)), True, run.threads, False)
        return [fault]
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        return ["a bound is not finite"]
    if (infeasible := (rewards := problem.rewards(labels)) == -np.inf).any():
        return [f"the policy is infeasible in {name(int(np.argmax(infeasible)))}"]
    audit_again(problem, result, run)
    if isinstance(problem, Average):
        return _gain_faults(problem, result, rewards, run)
    faults = []
    states = _violated_states(problem, upper, run)
    if len(states := states if result.dead is None else states[~result.dead[states]]):
        faults.append(f"the upper bound violates a constraint in {name(states[0])}")
    totals = _ceilings(problem, result, rewards, run.threads)
    if (too_high := lower > masked(totals, result.dead, np.inf)).any():
        faults.append(f"the lower bound is too high in {name(int(np.argmax(too_high)))}")
    if not ((lower <= result.value) & (result.value <= upper)).all():
        faults.append("the value lies outside its bounds")
    return faults


def bound_faults(problem: Problem, result: Result, run: Run | None = None) -> list[str]:
    """Describe what fails when the bounds are checked, with any workers and callbacks of `run`."""
    settings = Settings(exhaustive=result.search == "exhaustive")
    run = replace(run, settings=settings) if run else Run(settings, allowed_cpus())
    check = passes.faults if result.streamed else _array_faults
    check = linear.faults if isinstance(result.streamed, LinearBounds) else check
    try:
        return with_safe_shortcuts(problem, partial(check, result, run))
    except InputError as error:
        return [str(error)]


def _are_right(shares: Floats, chain: Chain, labels: Ints, dead: np.ndarray | None) -> bool:
    """Return whether these are the classes' shares of the states that have a plan."""
    if dead is None:
        return shares_are_right(chain, labels, shares)
    exact = class_shares(chain, labels, uniform(len(dead), dead))
    return shares.shape == exact.shape and bool(np.abs(shares - exact).sum() <= 1e-6)


def distribution_faults(problem: Problem, result: Result, listed: list[list[float]]) -> list[str]:
    """Describe what is wrong with the distributions, their shares and the `listed` moments.

    Nothing is checked if that would need code that may not be run, or if the policy has no chain,
    which `bound_faults` reports.
    """
    if result.ergodic is None or not isinstance(problem, InfiniteHorizon):
        return []
    if index_of(result.policy).min() < 0 or not problem.operator.simulator.can_run:
        return []
    if _dead_end_fault(problem, result):
        return []
    chain = problem.markov_chain(result.policy, allowed_cpus())
    if not np.array_equal(classes(chain), result.ergodic.labels):
        return ["the ergodic classes are not the policy's"]
    if fault := stationarity_fault(chain, result.ergodic):
        return [f"the ergodic distribution {fault}"]
    # Roots magnify round-off in a moment that is nearly zero.
    noise = 1e-3 * np.abs(problem.states.k).max()
    computed = moments(result.ergodic, problem.states.k)[: len(listed)]
    if not np.allclose(computed, listed, 1e-9, noise * np.array([1e-6, 1e-3, 0.1, 1.0])):
        return ["the moments are not those of the ergodic distribution"]
    shares = result.shares
    try:
        if shares is not None and not _are_right(shares, chain, result.ergodic.labels, result.dead):
            return ["class_shares are not the shares of states that lead to each ergodic class"]
    except SolverError as error:
        return [f"class_shares could not be checked, since {error}"]
    return []
