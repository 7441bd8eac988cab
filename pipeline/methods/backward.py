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
from tasks.chains.kernels import largest_ratio
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.cuts import EVERY_STATE
from tasks.errors import InputError


def solve_backward(problem: FiniteHorizon, run: Run) -> Result:
    if (run.settings.max_rounds or problem.periods) < problem.periods:
        raise InputError(
            f"max_rounds: backward induction takes a round for each of the {problem.periods} "
            "periods; raise it, or remove it"
        )
    value, scale, upper = np.empty((3, problem.states.count))
    labels = np.empty(len(value), np.int32)
    unsolved, count = problem.periods, problem.operator.states.count
    arrays: Snapshot = {"value": value, "scale": scale, "upper": upper, "labels": labels}
    if (saved := run.resume()) and "labels" in saved:
        unsolved -= len(saved["labels"]) // count
        for name, array in arrays.items():
            array[unsolved * count :] = saved[name]
    for t in reversed(range(unsolved)):
        now, next_value = problem.span(t), problem.next_value(t, value)
        next_scale = np.abs(problem.next_value(t, scale))
        with problem.period(t) as operator:
            _, actions, rewards, _ = run.search(operator, problem.next_value(t, upper), EVERY_STATE)
            chain = operator.chain(actions, run.threads)
            labels[now] = operator.actions.to_labels(actions)
            np.add(rewards, chain.expect(next_value), out=value[now])
            sign = np.sign(rewards[0])
            if np.array_equal(next_scale, sign * next_value) and (rewards * sign > 0).all():
                np.abs(value[now], out=scale[now])
            else:
                np.add(np.abs(rewards), chain.expect(next_scale), out=scale[now])
            if not scale[now].max() < 1e300:
                raise InputError("reward: its discounted sum overflows; rescale the rewards")
        upper[now] = value[now] + 2 * operator.precision.margin * (problem.periods - t) * scale[now]
        run.record(operator, count, count, 0.0)
        run.save(lambda: {name: array[now.start :] for name, array in arrays.items()})  # noqa: B023
    scanned = run.audit(problem, labels, upper)
    lower = value - (upper - value)
    gap = largest_ratio(upper - lower, scale)
    if gap > run.settings.tol:
        run.warn_of_round_off(gap)
    bounds = Bounds(lower, upper, labels, gap, scanned)
    return run.result(problem, value, bounds, gap <= run.settings.tol)
