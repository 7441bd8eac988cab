"""The spot check of a user's claim that the best action rises with the state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tasks.arrays import Floats
from tasks.errors import InputError
from tasks.kernels.grid_sweeps import mix
from tasks.problem import EVERY_STATE
from tasks.threads import over_spans

if TYPE_CHECKING:
    from tasks.grid_problem import GridProblem

_COARSE_POINTS = 257
# What may be spent on full rows of the fine grid, in reward evaluations per shock.
_WORK = 2**21


def false_claim(problem: GridProblem, state: int) -> InputError:
    return InputError(
        f"monotone: the claim is false. In {problem.name_state(state)}, the best k_next lies "
        "outside the range that its neighbours leave it; set monotone=False"
    )


def _check_coarse_grid(problem: GridProblem, rows: Floats) -> None:
    stride = max(1, -(-(problem.n_k - 1) // (_COARSE_POINTS - 1)))
    coarse = problem.thinned(stride)
    trial = np.column_stack([rows[:, :-1:stride], rows[:, -1]]).reshape(-1)
    try:
        exact = coarse.search(trial, 0, coarse.n_states, EVERY_STATE, True, 1)
    except InputError:  # the coarse grid leaves a state no action
        return
    quick = coarse.search(trial, 0, coarse.n_states, EVERY_STATE, False, 1)
    size = np.abs(exact.rewards) + np.abs(trial)
    if (missed := exact.excess - quick.excess > 4 * problem.margin * size).any():
        raise false_claim(coarse, int(np.argmax(missed)))


def spot_check(problem: GridProblem, value: Floats, upper: Floats, threads: int) -> None:
    """Try every action in all states of a coarse grid, and in a seeded sample of the real one."""
    n_k, rows = problem.n_k, value.reshape(problem.shape)
    _check_coarse_grid(problem, rows)
    count = min(n_k, max(4, _WORK // n_k))
    edges = np.arange(count + 1) * n_k // count
    sample = np.random.default_rng(0).integers(edges[:-1], edges[1:], (problem.n_z, count))

    def check_shocks(first: int, stop: int) -> None:
        w = np.empty((1, n_k))
        for j in range(first, stop):
            mix(problem.discounted[j : j + 1], rows, 0, n_k, w)
            best = [problem.grid_reward.scan(j, w[0], i, i + 1) for i in sample[j].tolist()]
            states, actions = sample[j] + j * n_k, np.concatenate(best)
            if (missed := problem.rewards(states, actions) + w[0, actions] > upper[states]).any():
                raise false_claim(problem, states[np.argmax(missed)])

    over_spans(check_shocks, 0, problem.n_z, sample.size * n_k, threads)
