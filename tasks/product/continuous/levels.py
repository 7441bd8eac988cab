"""Actions in which some choices are continuous.

Such an action is a record. Its `index` numbers the other choices and, for each continuous one, the
option at or below its level. The levels follow, in the order of `ModelSpec.continuous`. For a
choice that enters the reward alone, only a label's index need follow the level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy import uint64 as at

from tasks.arrays import Actions, Floats, Ints, writable
from tasks.compile.jit import kernel
from tasks.product.choices import Choices


def _digit(index: Ints, stride: int, size: int) -> Ints:
    """Return index // stride % size. numpy divides by a scalar far faster than it takes `%`."""
    digit = index // stride
    digit -= digit // size * size
    return digit


@kernel
def _locate(options: Floats, levels: Floats, below: Ints) -> None:
    """Fill in the last option at or below each level. Each search starts where the last ended."""
    j, last = 0, len(options) - 1
    for t in range(len(levels)):
        j += j < last and options[at(j + 1)] <= levels[t]
        if not options[at(j)] <= levels[t] < options[at(min(j + 1, last))]:
            j, high = 0, last
            while j < high:
                middle = (j + high + 1) // 2
                j, high = (j, middle - 1) if levels[t] < options[at(middle)] else (middle, high)
        below[t] = j


@kernel
def _fill_positions(options: Floats, actions: Actions, below: Ints, shares: Floats) -> None:
    for t in range(len(actions)):
        below[t] = j = actions[t]["index"] % len(options)
        width = options[at(j + 1)] - options[at(j)] if j + 1 < len(options) else math.inf
        shares[t] = (actions[t]["level_0"] - options[at(j)]) / width


@dataclass(eq=False)
class Levels(Choices):
    is_continuous = True

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        count = len(self.spec.continuous)
        return np.dtype([("index", np.int64), *((f"level_{n}", np.float64) for n in range(count))])

    @cached_property
    def options(self) -> tuple[Floats, ...]:
        return tuple(np.array(self.spec.choices[name], np.float64) for name in self.spec.continuous)

    @cached_property
    def ends(self) -> Floats:
        """The lowest level of each continuous choice, and then the highest."""
        return np.array([(levels[0], levels[-1]) for levels in self.options]).T

    @cached_property
    def probes(self) -> Floats:
        """Levels that spread evenly over the choices' ranges, and crowd into each corner."""
        low, high = self.ends
        # Multiples of irrational numbers leave no long gap.
        spread = (0.5 + np.outer(np.arange(32), np.sqrt([5, 2, 3][: len(low)]) / 2)) % 1
        corners = np.array([*product([0.0, 1.0], repeat=len(low))])
        near = [corners + (1 - 2 * corners) * 8.0**-n for n in range(1, 13)]
        shares = np.vstack([spread[:1], corners, *near, spread[1:]])
        return np.clip(low + shares * (high - low), low, high)

    def packed(self, index: Ints, levels: Floats, out: Actions | None = None) -> Actions:
        """Return records, given levels whose last axis is over the continuous choices."""
        actions = np.empty(np.shape(index), self.dtype) if out is None else out
        actions["index"] = index
        for n in range(len(self.options)):
            actions[f"level_{n}"] = levels[..., n]
        return actions

    def levels(self, actions: Actions) -> Floats:
        return np.stack([actions[f"level_{n}"] for n in range(len(self.options))], axis=-1)

    def _strides(self, order: list[str]) -> list[int]:
        """Return how far apart the options of each continuous choice are in a numbering."""
        sizes = [self.spec.order[name] for name in order]
        return [int(np.prod(sizes[order.index(name) + 1 :])) for name in self.spec.continuous]

    def at_options(self, actions: Actions) -> Actions:
        """Return records as they are, and plain numbers as the options that they stand for."""
        if actions.dtype.names:
            return actions
        pairs = zip(self.options, self._strides([*self.spec.order]), strict=True)
        levels = [options[_digit(actions, stride, len(options))] for options, stride in pairs]
        return self.packed(actions, np.stack(levels, axis=-1))

    def located(self, index: Ints, levels: Floats, order: list[str], first: int = 0) -> Actions:
        """Return records whose index, in this order of the choices, follows their levels.

        It is known to do so already for the continuous choices before the `first`.
        """
        actions, is_known = self.packed(index, levels), index >= 0
        for n, (options, stride) in [
            *enumerate(zip(self.options, self._strides(order), strict=True))
        ][first:]:
            level = actions[f"level_{n}"] = np.clip(levels[..., n], options[0], options[-1])
            change = np.empty(actions.shape, np.int64)
            _locate(options, np.ravel(level), change.ravel())
            change -= _digit(index, stride, len(options))
            actions["index"] += change * stride * is_known
        return actions

    def to_labels(self, actions: Actions) -> Actions:
        if not actions.dtype.names:
            return super().to_labels(actions)
        index = super().to_labels(actions["index"])
        return self.located(
            index, self.levels(actions), [*self.spec.choices], bool(self.spec.moving)
        )

    def from_labels(self, labels: Actions) -> Actions:
        if not labels.dtype.names:
            return super().from_labels(labels)
        actions = labels.copy()
        actions["index"] = super().from_labels(labels["index"])
        return actions

    def as_arrays(self, labels: Actions) -> dict[str, np.ndarray]:
        """The levels' names have a hyphen, which no variable's name can."""
        index, names = labels["index"].astype(np.int32), enumerate(self.spec.continuous)
        levels = {
            f"policy-{x}": np.where(index < 0, np.nan, labels[f"level_{n}"]) for n, x in names
        }
        return {"policy": index} | levels

    def from_arrays(self, load: Callable[[str], np.ndarray]) -> Actions:
        index = super().from_arrays(load)
        levels = np.stack([load(f"policy-{name}") for name in self.spec.continuous], axis=-1)
        labels = self.located(index, np.nan_to_num(levels), [*self.spec.choices])
        labels["index"][(labels["index"] != index) | (self.levels(labels) != levels).any(-1)] = -1
        return labels

    def positions(self, actions: Actions) -> tuple[Ints, Floats]:
        """Return the first continuous choice's option at or below, and the next's probability."""
        below, shares = np.empty(actions.shape, np.int64), np.empty(actions.shape)
        _fill_positions(self.options[0], writable(actions.ravel()), below.ravel(), shares.ravel())
        return below, shares
