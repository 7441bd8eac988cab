"""The numbering of a product problem's choices."""

from dataclasses import dataclass

import numpy as np

from tasks.actions import ActionSpace
from tasks.arrays import Ints
from tasks.product.spec import ModelSpec


@dataclass(eq=False)
class Choices(ActionSpace):
    """Converts between the kernels' order of the choices and the user's, which labels follow."""

    spec: ModelSpec

    def _renumbered(self, numbers: Ints, old: list[str], new: list[str]) -> Ints:
        if old == new:
            return numbers
        sizes, known = self.spec.order, np.maximum(numbers, 0)
        index = dict(zip(old, np.unravel_index(known, [sizes[n] for n in old]), strict=True))
        renumbered = np.ravel_multi_index([index[n] for n in new], [sizes[n] for n in new])
        return np.where(numbers < 0, -1, renumbered).astype(np.int32)

    def to_labels(self, actions: Ints) -> Ints:
        return self._renumbered(actions, [*self.spec.order], [*self.spec.choices])

    def from_labels(self, labels: Ints) -> Ints:
        return self._renumbered(labels, [*self.spec.choices], [*self.spec.order])
