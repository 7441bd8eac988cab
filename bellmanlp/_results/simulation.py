"""Seeded paths of a policy's chain."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass
from functools import cache

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.grid.problem import GridProblem
from tasks.problem import Problem


@dataclass(frozen=True)
class Simulation:
    """Arrays of shape (periods,). On a grid, `state` is z_index * n_k + k_index."""

    state: Ints
    action: Ints
    #: In levels, where the model has them.
    k: Floats | None = None
    z: Floats | None = None
    consumption: Floats | None = None


def draw_states(problem: Problem, policy: Ints, start: int, periods: int, seed: int) -> Ints:
    # On a grid, all states of one shock share their odds, and differ by where the action leads.
    n_k = problem.n_k if isinstance(problem, GridProblem) else 0

    @cache
    def lottery(state: int) -> tuple[list[float], list[int]]:
        row = problem.transitions(np.array([state]), np.array([0 if n_k else policy[state]]))
        return (np.cumsum(row.data)[:-1] / row.data.sum()).tolist(), row.indices.tolist()

    path, state = np.empty(periods, np.int64), start
    for t, draw in enumerate(np.random.default_rng(seed).random(periods).tolist()):
        path[t] = state
        edges, targets = lottery(state - state % n_k if n_k else state)
        state = targets[bisect_right(edges, draw)] + (int(policy[state]) if n_k else 0)
    return path
