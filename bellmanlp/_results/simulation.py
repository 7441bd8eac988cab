"""Seeded paths of a policy's chain."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from tasks.arrays import Floats, Ints


@dataclass(frozen=True)
class Simulation:
    """Arrays of shape (periods,). On a grid, `state` is z_index * n_k + k_index."""

    state: Ints
    action: Ints
    #: In levels, where the model has them.
    k: Floats | None = None
    z: Floats | None = None
    consumption: Floats | None = None


def draw_states(step: Callable[[int, float], int], start: int, periods: int, seed: int) -> Ints:
    draws = np.random.default_rng(seed).random(periods)[:-1].tolist()
    return np.fromiter(accumulate(draws, step, initial=start), np.int64, periods)
