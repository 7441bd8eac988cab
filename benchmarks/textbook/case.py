"""What a case consists of, and the iteration that the NumPy loops share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import bellmanlp as bl

#: A value and a policy, with the axes of the `Model`'s solution.
Answer = tuple[np.ndarray, np.ndarray]
#: One step of a fixed policy: its reward plus the discounted expectation of a value.
Step = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    title: str
    model: Callable[[], bl.Model]
    loop: Callable[[], Answer]


def best(totals: np.ndarray) -> Answer:
    """Return the maximum over the last axis, and where it is."""
    policy = totals.argmax(axis=-1)
    return chosen(totals, policy), policy


def chosen(table: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """Return the policy's entries of a table whose last axis is the choice."""
    return np.take_along_axis(table, policy[..., None], axis=-1)[..., 0]


def iterate(
    bellman: Callable[[np.ndarray], Answer],
    shape: tuple[int, ...],
    beta: float,
    following: Callable[[np.ndarray], Step] | None = None,
) -> Answer:
    """Run value iteration, or modified policy iteration if `following` gives a policy's step.

    It stops when the bounds of MacQueen and Porteus are within 1e-8 of the largest value, and
    returns their midpoint. QuantEcon stops in the same way, and also takes 20 steps per policy.
    """
    value, weight = np.zeros(shape), beta / (1 - beta)
    while True:
        improved, policy = bellman(value)
        change, value = improved - value, improved
        low, high = weight * change.min(), weight * change.max()
        midpoint = value + (low + high) / 2
        if high - low <= 1e-8 * np.abs(midpoint).max():
            return midpoint, policy
        if following:
            step = following(policy)
            for _ in range(20):
                value = step(value)
