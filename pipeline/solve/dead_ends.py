"""Keeping a result's stand-ins for dead ends out of what users see, and mass out of those states.

A dead end is a state with no feasible plan. The solvers hold finite stand-ins there. Here `dead`
is a flat array that marks such states, or None if there are none.
"""

import numpy as np

from tasks.arrays import Floats
from tasks.errors import InputError
from tasks.states import StateSpace


def masked(array: np.ndarray, dead: np.ndarray | None, fill: float) -> np.ndarray:
    """Return an array over the states, of any shape, with `fill` at the dead ends."""
    if dead is None:
        return array
    filling = np.array(fill).astype(array.dtype) if array.dtype.names else fill
    return np.where(dead.reshape(array.shape), filling, array)


def uniform(count: int, dead: np.ndarray | None) -> Floats:
    """Return equal probabilities for those of the first `count` states that have a plan."""
    weights = np.ones(count) if dead is None else 1.0 * ~dead[:count]
    return weights / weights.sum()


def check_start(field: str, mass: Floats, dead: np.ndarray | None, states: StateSpace) -> None:
    """Raise an error if a dead end has any of the mass, which is flat and over the first states."""
    if dead is None or not len(stuck := np.flatnonzero(dead[: len(mass)] & (mass > 0))):
        return
    others = f", or from {len(stuck) - 1:,} other state(s) that it starts in" * (len(stuck) > 1)
    raise InputError(
        f"{field}: no plan is feasible from {states.name(stuck[0])}{others}; start only in states "
        "whose value is above -inf, or allow more choices"
    )
