"""Backward induction (Puterman 1994, section 4.5), which solves the LP of a finite horizon.

    v_t(s) = max over a of  r_t(s, a) + beta E[v_{t+1}(s') | s, a]

The LP is triangular. The last period's constraints involve only the terminal value, so one search
solves them, and the same then holds for the period before. Each search maximises against the next
period's upper bound, and each period's bounds allow for the round-off of all later periods.
"""

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.result import Bounds, Result
from tasks.arrays import BATCH, Floats, Ints, batches
from tasks.bellman import BellmanOperator
from tasks.chains.evaluation import Chain
from tasks.chains.kernels import largest_ratio
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.cuts import EVERY_STATE
from tasks.errors import InputError


def evaluate_period(
    chain: Chain, rewards: Floats, next_value: Floats, next_scale: Floats, out: Floats
) -> None:
    """Fill in the two rows of `out`: a policy's value in one period, and its scale.

    The scale is the discounted sum of absolute rewards.
    """
    value, scale = out
    np.add(rewards, chain.expect(next_value), out=value)
    sign = np.sign(rewards[0])
    if np.array_equal(next_scale, sign * next_value) and (rewards * sign > 0).all():
        np.abs(value, out=scale)
    else:
        np.add(np.abs(rewards), chain.expect(next_scale), out=scale)
    if not scale.max() < 1e300:
        raise InputError("reward: its discounted sum overflows; rescale the rewards")


def round_off(operator: BellmanOperator, periods_left: int, scale: Floats) -> Floats:
    """Return the allowance for round-off in a period's value, and in those of all later periods."""
    return 2 * operator.precision.margin * periods_left * scale


def _solve_period(problem: FiniteHorizon, t: int, arrays: Floats, labels: Ints, run: Run) -> None:
    """Fill in one period's labels, and its part of `arrays`: the value, scale and upper bound."""
    value, scale, upper = now = arrays[:, problem.span(t)]
    next_value, next_scale, next_upper = arrays[:, problem.span(t + 1)]
    with problem.period(t) as operator:
        _, actions, rewards, _ = run.search(operator, next_upper, EVERY_STATE)
        chain = operator.chain(actions, run.threads)
        labels[problem.span(t)] = operator.actions.to_labels(actions)
        evaluate_period(chain, rewards, next_value, next_scale, out=now[:2])
    upper[:] = value + round_off(operator, problem.periods - t, scale)


def _lower_bound(value: Floats, scale: Floats, upper: Floats) -> tuple[Floats, float]:
    """Return the lower bound, which takes the place of `scale`, and the gap."""
    gap = 0.0
    for part in batches(0, len(value), BATCH // 4):
        lower = value[part] - (upper[part] - value[part])
        gap, scale[part] = max(gap, largest_ratio(upper[part] - lower, scale[part])), lower
    return scale, gap


def solve_backward(problem: FiniteHorizon, run: Run) -> Result:
    if (run.settings.max_rounds or problem.periods) < problem.periods:
        raise InputError(
            f"max_rounds: backward induction takes a round for each of the {problem.periods} "
            "periods; raise it, or remove it"
        )
    unsolved, count, size = problem.periods, problem.operator.states.count, problem.states.count
    arrays, labels = np.empty((3, size + count)), np.empty(size, problem.operator.actions.dtype)
    value, scale, upper = arrays[:, :size]
    terminal = problem.next_value(unsolved - 1, value)
    arrays[:, size:] = terminal, np.abs(terminal), terminal
    named: Snapshot = {"value": value, "scale": scale, "upper": upper, "labels": labels}
    if (saved := run.resume()) and "labels" in saved:
        unsolved -= len(saved["labels"]) // count
        for name, array in named.items():
            array[unsolved * count :] = saved[name]
    for t in reversed(range(unsolved)):
        if t < unsolved and not run.executor.has_workers:
            unsolved = problem.operators.induct(t + 1, arrays, labels, run.threads)
        if t < unsolved:
            _solve_period(problem, t, arrays, labels, run)
        run.record(problem.operator, count, count, 0.0, 1)
        run.save(lambda: {name: array[t * count :] for name, array in named.items()})  # noqa: B023
    scanned = run.audit(problem, labels, upper)
    lower, gap = _lower_bound(value, scale, upper)
    return run.concluded(problem, value, Bounds(lower, upper, labels, gap, scanned), optimal=True)
