"""Backward induction: the LP of a finite horizon, which is triangular.

The last period's constraints involve the terminal value alone, so one search solves them. That
leaves the period before in the same position. The search is of the upper bound, and each
period's bounds allow for the round-off of all that follow.
"""

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.result import Bounds, Result
from tasks.bellman import EVERY_STATE, Audit
from tasks.chains.kernels import largest_ratio
from tasks.criteria.finite_horizon import Horizon
from tasks.errors import InputError


def solve_backward(problem: Horizon, run: Run) -> Result:
    if (run.settings.max_rounds or problem.periods) < problem.periods:
        raise InputError(
            f"max_rounds: backward induction takes a round for each of the {problem.periods} "
            "periods; raise it, or remove it"
        )
    value, scale, upper = np.empty((3, problem.n_states))
    policy, todo = np.empty(problem.n_states, np.int32), problem.periods
    arrays: Snapshot = {"value": value, "scale": scale, "upper": upper, "policy": policy}
    if saved := run.resume():
        todo -= len(saved["policy"]) // problem.n
        for name, array in arrays.items():
            array[todo * problem.n :] = saved[name]
    for t in reversed(range(todo)):
        own, done, ahead = problem.own(t), slice(t * problem.n, None), problem.after(t, value)
        last = t == problem.periods - 1
        size = np.abs(ahead) if last else scale[problem.own(t + 1)]
        with problem.period(t) as stage:
            _, policy[own], earned, _ = run.search(
                stage, ahead if last else upper[problem.own(t + 1)], EVERY_STATE
            )
            chain = stage.chain(policy[own], run.threads)
            np.add(earned, chain.expect(ahead), out=value[own])
            if np.array_equal(size, np.sign(earned[0]) * ahead) and (earned * earned[0] > 0).all():
                np.abs(value[own], out=scale[own])
            else:
                np.add(np.abs(earned), chain.expect(size), out=scale[own])
            if not scale[own].max() < 1e300:
                raise InputError("reward: its discounted sum overflows; rescale the rewards")
        upper[own] = value[own] + 2 * stage.margin * (problem.periods - t) * scale[own]
        run.record(stage, stage.n_states, stage.n_states, 0.0)
        run.save(lambda: {name: array[done] for name, array in arrays.items()})  # noqa: B023
    scans = run.settings.scans(problem)
    scanned = problem.audit(Audit(policy, upper, upper, scans, run.threads))
    lower = value - (upper - value)
    gap = largest_ratio(upper - lower, scale)
    if gap > run.settings.tol:
        run.warn_of_round_off(gap)
    bounds = Bounds(lower, upper, gap, scanned)
    return run.result(problem, value, bounds, policy, gap <= run.settings.tol)
