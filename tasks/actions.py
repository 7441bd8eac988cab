"""How actions are numbered, inside a Bellman operator and outside it.

An operator numbers its actions in the order that suits its kernels. Users, results and archives
see *labels* instead: the index of the next grid point, an MDP's action, or the flat index over a
model's choices. A label of -1 stands for an action that does not exist.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tasks.arrays import Actions, Floats, Ints, batches


def index_of(actions: Actions) -> Actions:
    """Return the actions' numbers. Those of records are a view of one field."""
    return actions["index"] if actions.dtype.names else actions


def or_first(actions: Actions) -> Actions:
    """Return a copy in which action 0 takes the place of any that does not exist."""
    (actions := actions.copy())[index_of(actions) < 0] = 0
    return actions


@dataclass(eq=False)
class ActionSpace:
    """Every state has the actions 0 to `count` - 1, each of which is its own label."""

    count: int
    #: At least the number of feasible state-action pairs.
    n_pairs: int
    #: Whether the actions form a continuum, and so are floats or records.
    is_continuous: ClassVar[bool] = False
    #: The number of options that each action mixes.
    n_options: ClassVar[int] = 1

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of actions and of labels."""
        return np.dtype(np.float64 if self.is_continuous else np.int32)

    def at_options(self, numbers: Ints) -> Actions:
        """Return the actions that have these whole numbers."""
        return numbers

    def to_labels(self, actions: Actions) -> Actions:
        return actions

    def from_labels(self, labels: Actions) -> Actions:
        return labels

    def in_states(self, states: Ints) -> tuple[Ints, Ints, Ints]:
        """Return some states' pairs, feasible or not: by place in `states`, action and label."""
        labels = np.arange(self.count, dtype=np.int32)
        actions, labels = np.tile([self.from_labels(labels), labels], len(states))
        return np.repeat(np.arange(len(states)), self.count), actions, labels

    def pairs(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the states and the actions of all pairs, feasible or not, a batch at a time."""
        for batch in batches(0, self.n_pairs):
            states, actions = np.divmod(np.arange(batch.start, batch.stop), self.count)
            yield states.astype(np.int32), actions.astype(np.int32)

    def options_of(self, labels: Actions) -> tuple[Actions, Floats]:
        """Return the plain labels that a policy mixes and their probabilities, in rows by state."""
        return labels.reshape(-1, 1), np.broadcast_to(1.0, (labels.size, 1))

    def as_arrays(self, labels: Actions) -> dict[str, np.ndarray]:
        """Return labels as the named arrays that solutions and archives hold."""
        return {"policy": labels}

    def from_arrays(self, load: Callable[[str], np.ndarray]) -> Actions:
        """Read labels back from those arrays, with -1 for any that is out of range."""
        labels = load("policy")
        return np.where((labels >= 0) & (labels < self.count), labels, -1).astype(np.int32)


class Positions(ActionSpace):
    """A choice anywhere along a grid: 3.25 leads to point 3 with probability 0.75, or else to 4."""

    is_continuous = True

    def as_arrays(self, labels: Actions) -> dict[str, np.ndarray]:
        index = labels.astype(np.int32 if self.count < 2**31 else np.int64)
        return {"policy": index, "policy_weight": labels % 1}

    def from_arrays(self, load: Callable[[str], np.ndarray]) -> Actions:
        index, weight = super().from_arrays(load), load("policy_weight")
        valid = (weight >= 0) & (weight < 1) & (index >= 0) & (index + weight <= self.count - 1)
        return np.where(valid, index + weight, -1.0)
