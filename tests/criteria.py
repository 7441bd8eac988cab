"""Seeded tables, and answers under each criterion from SciPy's LP and from Newton's method."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import logsumexp


def random_tables(seed, successors=3, n=None, m=3):
    """Return R and Q. Action 0 leads round a cycle, so every state can reach every other."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(2, 25))
    R, Q = rng.normal(size=(n, m)) * 10.0 ** rng.integers(-2, 3), np.zeros((n, m, n))
    for s, a in np.ndindex(n, m):
        Q[s, a, rng.integers(n, size=successors)] = rng.random(successors) + 0.1
    Q[:, 0] = np.roll(np.eye(n), 1, axis=1)
    R[:, 1:][rng.random((n, m - 1)) < 0.15] = -np.inf
    return R, Q / Q.sum(axis=2, keepdims=True)


def _rows(R, W):
    states, actions = np.nonzero(-np.inf < R)
    return R[states, actions], np.eye(len(R))[states] - W[states, actions], (states, actions)


def total_by_lp(R, W):
    """Return the least v >= r + W v, where W holds any survival and discounting.

    A state from which one can go on for ever with no reward is worth at least nothing.
    """
    (rewards, rows, _), can_wait = _rows(R, W), np.ones(len(R), bool)
    for _ in R:
        can_wait = ((R == 0) & (np.abs(W @ can_wait - 1) < 1e-12)).any(axis=1)
    floors = [(0 if waits else None, None) for waits in can_wait]
    return linprog(np.ones(len(R)), -rows, -rewards, bounds=floors).x


def gain_by_lp(R, Q, costs=(), limits=()):
    """Return the best gain over long-run frequencies of the pairs, within any limits."""
    rewards, rows, pairs = _rows(R, Q)
    flows, totals = np.vstack([rows.T, np.ones(len(rewards))]), np.append(np.zeros(len(R)), 1)
    sides = ([cost[pairs] for cost in costs], limits) if len(costs) else (None, None)
    return -linprog(-rewards, *sides, flows, totals).fun


def by_newton(R, W, scale, option=None):
    """Return the value under taste shocks, and each option's probability.

    `option` numbers each action's option, which by default is the action itself.
    """
    option = np.arange(R.shape[1]) if option is None else option
    value, states = np.zeros(len(R)), np.arange(len(R))[:, None]
    for _ in range(60):
        totals = np.where(option == np.unique(option)[:, None, None], R + W @ value, -np.inf)
        best, actions = totals.max(axis=2).T, totals.argmax(axis=2).T
        smooth = scale * logsumexp(best / scale, axis=1)
        probs = np.exp((best - smooth[:, None]) / scale)
        slope = np.einsum("sj,sjn->sn", probs, W[states, actions])
        value = value + np.linalg.solve(np.eye(len(R)) - slope, smooth - value)
    return value, probs


def limiting_matrix(P):
    """Return the long-run share of time in each state from each, periodic or not."""
    limit = (np.eye(len(P)) + P) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def covers(solution, exact, slack=1e-9):
    """Whether a solution's bounds hold a reference, which has an error of its own."""
    exact, margin = np.ravel(exact), slack * np.abs(exact).max()
    lower, upper = solution.lower.ravel(), solution.upper.ravel()
    return bool((lower <= exact + margin).all() and (exact - margin <= upper).all())
