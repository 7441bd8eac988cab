"""A streamed solution's policy, and the variables that follow from it, as lazy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bellmanlp._models.base import BaseModel, Variables
from tasks.actions import index_of
from tasks.arrays import Ints
from tasks.streams.certified import CertifiedBounds
from tasks.streams.lazy import LazyArray

_NO_STATES = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class LazyPolicy:
    """Makes the lazy arrays. They call its methods, not closures, so that they can be pickled."""

    model: BaseModel
    bounds: CertifiedBounds

    def indices(self) -> Any:
        """Return the lazy array that is the solution's `policy`."""
        return self._lazy(self._index)

    def variables(self) -> Variables:
        """Return a function for each of the model's variables, which makes its lazy array."""
        names = self.model._variables(self.bounds.labels(_NO_STATES), _NO_STATES)
        return {name: partial(self._lazy, partial(self._variable, name)) for name in names}

    def _lazy(self, read: Callable[[Ints], np.ndarray]) -> Any:
        return LazyArray(self.bounds.stream.states.shape, read, read(_NO_STATES).dtype)

    def _index(self, states: Ints) -> Ints:
        return index_of(self.bounds.labels(states)).astype(np.int64)

    def _variable(self, name: str, states: Ints) -> np.ndarray:
        return self.model._variables(self.bounds.labels(states), states)[name]()
