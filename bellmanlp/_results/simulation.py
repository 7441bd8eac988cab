"""Seeded paths of a policy's chain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from bellmanlp._models.base import Absent
from tasks.arrays import Floats, Ints
from tasks.errors import suggest


@dataclass(frozen=True)
class Simulation:
    """Arrays of shape (periods,), or (paths, periods). `state` indexes the flattened value.

    Each state, shock, choice and event is there by name, in levels: `path["a"]`, or `path.a`.
    """

    state: Ints
    action: Ints
    #: In levels, where the model has them.
    k: Floats | None = None
    z: Floats | None = None
    consumption: Floats | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, state: Ints, action: Ints, levels: dict[str, np.ndarray]) -> "Simulation":
        return cls(
            state, action, levels.get("k"), levels.get("z"), levels.get("consumption"), levels
        )

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in (variables := vars(self).get("variables", {})):
            raise Absent(f"{name}: the paths have no such variable; {suggest(name, variables)}")
        return variables[name]

    __getattr__ = __getitem__


def draw_states(step: Callable[[int, float], int], starts: Ints, draws: Floats) -> Ints:
    """Return a path from each start, given a row of uniform draws for each."""
    states = np.empty(draws.shape, np.int64)
    for path, start, row in zip(states, starts.tolist(), draws, strict=True):
        path[:] = np.fromiter(accumulate(row[:-1].tolist(), step, initial=start), np.int64)
    return states
