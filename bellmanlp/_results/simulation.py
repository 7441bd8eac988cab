"""Seeded paths of a policy's chain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, takewhile
from typing import Any

import numpy as np

from bellmanlp._models.base import Absent
from tasks.arrays import Floats, Ints
from tasks.errors import suggest
from tasks.parts import ENDED

_NAMED = {"state", "action", "k", "z", "consumption"}


@dataclass(frozen=True)
class Simulation:
    """Simulated paths, as `Solution.simulate` returns them.

    Every array has the shape (periods,), or (paths, periods). Each state, shock, choice and event
    is there by name, in levels, as `path["a"]` or `path.a`. A name that the model lacks raises an
    `InputError`. If the model has a variable named `state`, `action` or `reward`, that attribute
    holds the variable, and not what is described below.

    If the model can end, the variable `alive` marks the periods before a path does. After that
    `state` and `action` are -1, the other variables are NaN, and the reward is zero.

    Attributes
    ----------
    state : numpy.ndarray of int
        The state, as an index into the flattened `Solution.value`. Under a horizon it thus counts
        the states of earlier periods too.
    action : numpy.ndarray of int
        The entry of `Solution.policy` in that state; or under taste shocks, the action taken.
    k, z, consumption : numpy.ndarray or None
        These variables in levels, if the model has them.
    reward : numpy.ndarray
        Each period's reward under the events that were drawn, with no discounting and no terminal
        value. It is computed when first read, which needs a model whose code may run.
    variables : dict of str to numpy.ndarray
        Every variable of the model in levels, by name. The reward is not among them.
    """

    # The function that gives the reward is in a slot, so that `vars` and `asdict` hold only data.
    __slots__ = ("__dict__", "__weakref__", "_reward")

    state: Ints
    action: Ints
    k: Floats | None = None
    z: Floats | None = None
    consumption: Floats | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in (variables := vars(self).get("variables", {})):
            return variables[name]
        if name != "reward":
            hint = suggest(name, dict.fromkeys([*variables, "reward"]))
            raise Absent(f"{name}: the paths have no such variable; {hint}")
        return object.__getattribute__(self, "_reward")()

    __getattr__ = __getitem__

    def __setstate__(self, state: Any) -> None:
        # The default would assign the slot, which a frozen dataclass forbids.
        fields, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in (fields | slots).items():
            object.__setattr__(self, name, value)


def simulation_of(
    state: Ints, action: Ints, levels: dict[str, np.ndarray], reward: Callable[[], Floats]
) -> Simulation:
    """Return a `Simulation`, in which a variable fills any field that has its name."""
    fields: dict[str, Any] = {"state": state, "action": action}
    fields |= {name: levels[name] for name in levels.keys() & _NAMED}
    simulation = Simulation(**fields, variables=levels)
    object.__setattr__(simulation, "_reward", reward)
    return simulation


def draw_states(step: Callable[[int, float], int], starts: Ints, draws: Floats) -> Ints:
    """Return a path from each start, given a row of uniform draws for each."""
    states = np.full(draws.shape, ENDED, np.int64)
    for path, start, row in zip(states, starts.tolist(), draws, strict=True):
        visited = takewhile(
            lambda state: state != ENDED, accumulate(row[:-1].tolist(), step, initial=start)
        )
        alive = np.fromiter(visited, np.int64)
        path[: len(alive)] = alive
    return states
