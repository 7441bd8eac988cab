"""The coarse half of the two-grid method that evaluates a policy on a grid."""

import numpy as np
from scipy.linalg import lapack

from tasks.arrays import Floats, Ints
from tasks.grid.kernels import coarse

# Enough nodes to see any error that sweeps leave.
_MOST_CELLS = 256
# The factorisation may cost this many operations per state of the fine grid, and a few more.
_WORK_PER_STATE, _FREE_WORK = 100, 1e5
# Factorise again when the policy has changed by this share of how far it moves.
_STALE = 0.1


class CoarseChain:
    """Follows the policy array that it is given, as that changes."""

    def __init__(self, policy: Ints, discounted: Floats, exact: bool = False) -> None:
        """If `exact`, every grid point is a node, whatever that costs."""
        self.policy, self.discounted, self.exact = policy, discounted, exact
        self._factorise()

    def _factorise(self) -> None:
        (n_z, n_k), cells = self.policy.shape, self.policy.shape[1] if self.exact else _MOST_CELLS
        while True:
            self.width = max(1, -(-(n_k - 1) // cells))
            count = max(1, -(-(n_k - 1) // self.width)) + 1
            self.target = np.zeros((n_z, count))
            longest, _ = coarse.read_targets(self.policy, self.width, self.target, self.target)
            self.band = min(int(longest) + 2, count) * n_z - 1
            work = count * n_z * self.band**2
            if self.exact or cells == 1 or work <= _WORK_PER_STATE * self.policy.size + _FREE_WORK:
                break
            cells //= 2
        system = np.zeros((count * n_z, 3 * self.band + 1))
        coarse.fill_system(self.target, self.discounted, self.band, system)
        self.factors, self.pivots, _ = lapack.dgbtrf(system.T, self.band, self.band, overwrite_ab=1)
        self.change, self.spare = np.zeros((2, n_z, count))

    def solve(self, residual: Floats) -> Floats:
        """Apply the inverse of I - beta P to a vector over the nodes, in order of state."""
        by_node = residual.reshape(len(self.policy), -1).T.ravel()
        error, _ = lapack.dgbtrs(self.factors, self.band, self.band, by_node, self.pivots)
        return error.reshape(-1, len(self.policy)).T.ravel()

    def observe(self, j: int, change: Floats) -> None:
        """Take note of how a sweep changed shock j's values."""
        coarse.restrict(change, self.width, self.change[j])

    def correct(self, value: Floats) -> None:
        """Remove from `value` the smooth error that the last sweep revealed."""
        if coarse.read_targets(self.policy, self.width, self.target, self.spare)[1] > _STALE:
            change = self.change
            self._factorise()
            if self.change.shape != change.shape:
                return
            self.change = change
        residual = self.spare.reshape(-1)
        coarse.residual_after_sweep(self.target, self.discounted, self.change, residual)
        error, _ = lapack.dgbtrs(self.factors, self.band, self.band, residual, self.pivots)
        coarse.prolong(error, self.width, value)
