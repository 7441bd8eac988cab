"""A tiny table, built and solved as in an estimation loop."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from quantecon.markov import DiscreteDP

import bellmanlp as bl
from benchmarks.measure import Row, check, fastest, slower


def bus_engines(n: int = 90) -> tuple[np.ndarray, np.ndarray, float]:
    """Return R, Q and beta for Rust's (1987) bus engines, without taste shocks."""
    mileage = np.arange(n)
    reward = np.column_stack([-0.001 * 2.293 * mileage, np.full(n, -10.075)])
    moves = np.zeros((n, 2, n))
    for rise, chance in enumerate(np.array([1682, 2555, 55]) / 4292):
        moves[mileage, 0, np.minimum(mileage + rise, n - 1)] += chance
        moves[:, 1, rise] = chance
    return reward, moves, 0.9999


def rows() -> Iterator[Row]:
    tables, ours, theirs = bus_engines(), math.inf, math.inf
    for _ in range(20):
        seconds, solution = fastest(lambda: bl.solve(bl.MDP(*tables)), 10)
        ours = min(ours, seconds)
        seconds, result = fastest(lambda: DiscreteDP(*tables).solve("policy_iteration"), 10)
        theirs = min(theirs, seconds)
    check(solution.converged, "the bus engines did not converge")
    check(np.allclose(solution.value, result.v, 1e-9, 0), "the bus engines' value")
    check(np.array_equal(solution.policy, result.sigma), "the bus engines' policy")
    measure = "Rust's bus engines, 90 states, against QuantEcon's policy iteration, with set-up"
    yield slower(measure, ours, theirs)
