"""The grid of the endogenous state, described in a few bytes unless it is given point by point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tasks.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid:
    """Every `stride`-th of `count` points from `low` to `high`, and always the last.

    The points are evenly spaced, unless they are `given` or `curved`. Curved points are spaced as
    (1 + t)^8 - 1 for t evenly spaced in [0, 1], and so are densest near `low`.
    """

    low: float
    high: float
    count: int
    given: Floats | None = None
    stride: int = 1
    curved: bool = False

    @classmethod
    def of(cls, points: Floats) -> Grid:
        return cls(float(points[0]), float(points[-1]), len(points), points)

    def __len__(self) -> int:
        return -(-(self.count - 1) // self.stride) + 1

    @property
    def least_step(self) -> float:
        """A lower bound on the distance between neighbours, unless the points are `given`."""
        return (self.high - self.low) / self.count / (32 if self.curved else 1)

    def thinned(self, stride: int) -> Grid:
        return replace(self, stride=self.stride * stride)

    def points(self) -> Floats:
        if self.given is not None:
            return np.append(self.given[: -1 : self.stride], self.high)
        points = self._levels(np.arange(0, len(self) * self.stride, self.stride, dtype=np.float64))
        points[-1] = self.high
        return points

    def _levels(self, points: Floats) -> Floats:
        """Return the levels at these indices, which are floats and may be overwritten."""
        if self.curved:  # squaring gives the same bits on every machine, unlike exp
            points = np.square(np.square(np.square(1 + points / (self.count - 1)))) - 1
        points *= (self.high - self.low) / (255 if self.curved else max(self.count - 1, 1))
        points += self.low
        return points

    def at(self, indices: Ints) -> Floats:
        """Return some points of a grid that has not been thinned."""
        if self.given is not None:
            return self.given[indices]
        points = self._levels(indices.astype(np.float64))
        points[indices == self.count - 1] = self.high
        return points

    def nearest(self, levels: Floats) -> Ints:
        """Return the indices of its points that are nearest to some levels."""
        if self.given is not None:
            return np.interp(levels, self.given, np.arange(self.count)).round().astype(np.int64)
        shares = np.clip((levels - self.low) / (self.high - self.low), 0, 1)
        shares = (1 + 255 * shares) ** 0.125 - 1 if self.curved else shares
        return (shares * (self.count - 1)).round().astype(np.int64)
