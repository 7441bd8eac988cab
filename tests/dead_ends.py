"""`Model`s that have dead ends, and their values by plain NumPy."""

import math

import numpy as np

import bellmanlp as bl
from tests.random_models import table

X = np.array([0.0, 0.5, 1.5, 2.0])


def _looked_up(y, x, a, u, a_next, e, rewards):
    return rewards[y, int(2 * x), a, u, a_next] + 0.1 * e


def _landing(x, u, e, landings):
    return landings[int(2 * x), u, e]


def random_fields(seed, beta=0.9, horizon=None):
    """The shock and the event have zero probabilities, and x may land between its grid points."""
    rng = np.random.default_rng(seed)
    rewards = rng.normal(size=(3, 5, 2, 2, 2))
    rewards[rng.random(rewards.shape) < 0.3] = -np.inf
    rewards[rng.random(rewards.shape[:3]) < 0.04] = -np.inf
    fields = {
        "states": {"x": X, "a": [0, 1]},
        "shocks": {"y": ([0, 1, 2], np.array([[0.7, 0.3, 0], [0, 0.4, 0.6], [0, 0, 1]]))},
        "actions": {"u": [0, 1]},
        "events": {"e": ([0, 1, 2], [0.25, 0.75, 0.0])},
        "motion": {"x": _landing},
        "reward": _looked_up,
        "params": {"rewards": rewards, "landings": rng.choice([*X, *X, 0.2, 1.75], (5, 2, 3))},
        "beta": beta,
        "dead_ends": True,
    }
    if horizon:
        terminal = np.where(rng.random((3, 4, 2)) < 0.15, -np.inf, rng.normal(size=(3, 4, 2)))
        fields |= {"horizon": horizon, "terminal": terminal}
    return fields


def totals(R, Q, beta, following):
    """Return each pair's total, which is -inf if it can lead to a value of -inf."""
    dead = following == -np.inf
    return np.where(Q @ dead > 0, -np.inf, R + beta * Q @ np.where(dead, 0.0, following))


def exact_totals(fields):
    """Return the optimal totals, with a row for each state of each period."""
    if "horizon" not in fields:
        R, Q = table(fields)
        value = np.zeros(len(R))
        for _ in range(400):
            value = totals(R, Q, fields["beta"], value).max(axis=1)
        return totals(R, Q, fields["beta"], value)
    periods, value = [], np.ravel(fields["terminal"])
    for t in reversed(range(fields["horizon"])):
        periods.insert(0, totals(*table(fields, t), fields["beta"], value))
        value = periods[0].max(axis=1)
    return np.concatenate(periods)


def assert_exact(solution, expected):
    """Compare a solution with the totals of `exact_totals`."""
    value, policy = expected.max(axis=1), solution.policy.ravel()
    dead, slack = value == -np.inf, 1e-12
    assert solution.converged and solution.gap <= 1e-9
    for array in (solution.value, solution.lower, solution.upper):
        np.testing.assert_allclose(array.ravel(), value, 0, 1e-7)
    assert (solution.lower.ravel() <= value + slack).all()
    assert (solution.upper.ravel() >= value - slack).all()
    np.testing.assert_array_equal(policy == -1, dead)
    np.testing.assert_allclose(expected[np.arange(len(value)), policy], value, 0, 1e-7)
    for levels in solution.choices.values():
        np.testing.assert_array_equal(np.isnan(levels).ravel(), dead)


def _living(a, y, a_next, r=0.25):
    c = (1 + r) * a + y - a_next
    return math.log(c) if c > 0 else -math.inf


def borrower(**more):
    """A household whose grid goes beyond the debt that it can be sure to service."""
    shocks = {"y": ([1.1, 2.1], np.array([[0.6, 0.4], [0.3, 0.7]]))}
    fields = {"states": {"a": np.arange(-8, 5)}, "shocks": shocks, "reward": _living}
    return fields | {"beta": 0.75, "dead_ends": True} | more


def _stay_or_fall(x, move):
    return -math.inf if x == 0 or (move and x != 2) else x + 10.0 * move


def islands():
    """State 0 is a dead end, 2 moves to 3, and 1 and 3 are recurrent classes."""
    return bl.Model(
        states={"x": range(4)},
        actions={"move": [0, 1]},
        motion={"x": lambda x, move: min(x + move, 3)},
        reward=_stay_or_fall,
        beta=0.5,
        dead_ends=True,
    )
