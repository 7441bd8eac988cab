"""Tests of a user's claim that the best action rises with the state, short of a full scan.

Most compare a constraint with the upper bound, so that a failure proves the bound wrong. They
look where claims fail: at staying put, which a fixed cost favours, and where the policy jumps.
"""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Floats, Ints, batches, indices
from tasks.grid.searches import GridReward

# Reward evaluations per shock to spend on whole rows, and states at which to look closely.
_ROW_WORK, _CLOSE_LOOKS = 2**21, 2**13
# A difference of differences is exact to far less than this share of the terms in it.
_NOISE = 1e-11


def _some(states: Ints, most: int) -> Ints:
    return states[:: -(-len(states) // most)] if len(states) else states


@dataclass
class ClaimTest:
    """One shock's states. `w[a]` is the discounted expected value of choosing a."""

    reward: GridReward
    j: int
    w: Floats
    policy: Ints
    upper: Floats

    def _at(self, states: Ints, actions: Ints) -> Floats:
        return self.reward.at(self.j, states.astype(np.int32), actions.astype(np.int32))

    def _beating(self, states: Ints, actions: Ints) -> Ints:
        actions = np.clip(actions, 0, len(self.w) - 1)
        return states[self._at(states, actions) + self.w[actions] > self.upper[states]]

    def _crossing(self, i: Ints, low: Ints, high: Ints) -> Ints:
        """Return the states i whose gain from `low` to `high` exceeds that of state i + 1."""
        inside = (i >= 0) & (i + 1 < len(self.w)) & (low >= 0) & (high < len(self.w))
        i, low, high = i[inside], low[inside], high[inside]
        corners = np.array([self._at(s, a) for s in (i, i + 1) for a in (low, high)])
        apart, together = corners[1] + corners[2], corners[0] + corners[3]
        size = np.abs(np.where(np.isfinite(corners), corners, 0.0)).sum(axis=0)
        noise = _NOISE * (size + np.abs(self.upper[i]))
        # A penalty that stands for -inf is the same number in three corners.
        penalty = (corners == corners.min(axis=0)).sum(axis=0) > 2
        return i[(apart > together + noise) & ~penalty]

    def _staying(self) -> Ints:
        for own in batches(0, len(self.w)):
            states = indices(own)
            beaten = self.reward.at(self.j, states, states) + self.w[own] > self.upper[own]
            if beaten.any():
                return states[beaten]
        return states[:0]

    def failures(self) -> Ints:
        """Return states at which the claim is seen to fail."""
        n, g = len(self.w), self.policy
        steps = np.diff(g)
        falls = _some(np.flatnonzero(steps < 0), _CLOSE_LOOKS)
        jumps = _some(np.flatnonzero(steps > 2 + steps.max(initial=0) // 2), _CLOSE_LOOKS // 8)
        stays = _some(np.flatnonzero(g == np.arange(n, dtype=g.dtype)), _CLOSE_LOOKS // 8)
        spread = np.linspace(0, n - 1, min(n, _CLOSE_LOOKS)).astype(np.int64)
        close = np.unique(np.concatenate([spread, jumps, jumps + 1, stays]))
        a, before, after = g[close], g[np.maximum(close - 1, 0)], g[np.minimum(close + 1, n - 1)]
        count = min(n, max(4, _ROW_WORK // n))
        edges = np.arange(count + 1) * n // count
        rows = np.random.default_rng(self.j).integers(edges[:-1], edges[1:])
        rows = np.concatenate([rows, _some(jumps, count // 2), _some(jumps, count // 2) + 1])
        best = [self.reward.scan(self.j, self.w, i, i + 1) for i in rows.tolist()]
        return np.concatenate(
            [
                self._staying(),
                self._beating(rows, np.concatenate(best)),
                *(self._beating(close, b) for b in (a - 1, a + 1, before, after, 0 * a, 0 * a + n)),
                self._crossing(falls, g[falls + 1], g[falls]),
                *(self._crossing(close - s, a - t, a - t + 1) for s in (0, 1) for t in (0, 1)),
            ]
        )
