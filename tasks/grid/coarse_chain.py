"""The coarse half of the two-grid method that solves for a policy's value or distribution.

The error that sweeps leave is smooth in k, on the scale of the policy's moves, and lies in the few
eigenvectors (modes) of the shocks' chain that decay slowest. Let the columns of B be products of
those modes with hat functions on some grid points, the nodes, and let W restrict to them. The
Galerkin correction for a residual d is

    B (W (I - beta P) B)^-1 W d

(Briggs, Henson and McCormick 2000, A Multigrid Tutorial). The coarse matrix is banded, and is
factorised directly. Where the policy moves by a point or less, every point is a node.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats
from tasks.chains.kernels import mix
from tasks.grid.kernels import coarse

# A mode of the shocks is slow if more than this share of it survives a sweep.
_SLOW_MODE, _MOST_MODES = 0.4, 6
# Modes are cut off this many standard deviations out, lest they swamp rare shocks' values.
_MODE_CLIP = 4.0
# Nodes lie this many typical moves apart, and farther where shocks are persistent.
_SPACING = 1.2
# Shocks rarer than this, relative to the likeliest, do not widen the band.
_RARE = 1e-3
# The band may have this many entries for each state of the fine grid, and some more.
_ENTRIES_PER_STATE, _FREE_ENTRIES = 2, 2e7
# A move across more cells than this is cut short, unless there are few nodes.
_REACH = 6


class ShockModes(NamedTuple):
    """The slowest eigenvectors of the shocks' chain, after it is made reversible."""

    #: Roughly the stationary probability of each shock, and never zero.
    probs: Floats
    #: The shocks, likeliest first: a sweep carries changes from those to the rare ones.
    order: list[int]
    #: The modes as columns, (n_z, modes); and its left inverse.
    basis: Floats
    weights: Floats
    #: The mean number of periods that a shock lasts.
    duration: float


def _stationary(matrix: Floats) -> Floats:
    """Return the stationary distribution of a small positive matrix, which is overwritten.

    This repeats `elimination` in NumPy, so that a plain solve need not compile those kernels.
    """
    mass = np.ones(n := len(matrix))
    for s in range(n - 1, 0, -1):
        matrix[:s, s] /= matrix[s, :s].sum()
        matrix[:s, :s] += np.outer(matrix[:s, s], matrix[s, :s])
    for s in range(1, n):
        mass[s] = (mass[:s] * matrix[:s, s]).sum()
    return mass / mass.sum()


@lru_cache(maxsize=16)
def _modes(data: bytes, n: int) -> ShockModes:
    matrix = np.frombuffer(data).reshape(n, n)
    matrix = matrix / matrix.sum(axis=1, keepdims=True) + 1e-20  # which leaves one class
    probs = _stationary(matrix.copy())
    order = np.argsort(-probs.round(12), kind="stable").tolist()
    flows = probs[:, None] * matrix
    flows = (flows + flows.T) / 2
    leaving = flows.sum(axis=1) - flows.diagonal()
    duration = 1 / max(float(leaving.sum()), 1e-9)
    root = np.sqrt(probs)
    rates, vectors = np.linalg.eigh((np.diag(flows.sum(axis=1)) - flows) / root / root[:, None])
    count = min(int((rates * duration < 1 - _SLOW_MODE).sum()) + 1, _MOST_MODES)
    if n <= max(count + 1, 4):
        return ShockModes(probs, order, np.eye(n), np.eye(n), duration)
    basis = np.clip(vectors[:, :count] / root[:, None], -_MODE_CLIP, _MODE_CLIP, order="C")
    basis[:, 0] = 1.0
    weights = np.linalg.solve(basis.T * probs @ basis, basis.T * probs)
    return ShockModes(probs, order, basis, weights, duration)


def shock_modes(transition: Floats) -> ShockModes:
    return _modes(transition.tobytes(), len(transition))


class CoarseChain:
    """A policy's coarse system, factorised. `discounted` is beta times the shocks' matrix."""

    def __init__(self, policy: Actions, discounted: Floats, modes: ShockModes) -> None:
        (self.n_z, n_k), self.modes, r = policy.shape, modes, len(modes.weights)
        most_nodes = (_ENTRIES_PER_STATE * policy.size + _FREE_ENTRIES) / (r * r * (2 * _REACH + 4))
        gap = int(n_k / most_nodes) + 1
        nodes = np.empty(n_k // gap + 2, np.int64)
        spacing = _SPACING * modes.duration**0.5
        self.nodes = nodes[: coarse.choose_nodes(policy, modes.probs, spacing, gap, nodes)].copy()
        count, self.targets = len(self.nodes), policy.take(self.nodes, axis=1)
        self.decay = 1 - discounted[0].sum()
        cells = np.repeat(np.arange(count, dtype=np.int32), np.diff(self.nodes, append=n_k))
        likely = np.flatnonzero(modes.probs >= _RARE * modes.probs.max())
        reach = 1 + max(coarse.longest_move(policy[j], self.nodes, cells) for j in likely)
        reach = min(reach, max(_REACH, 2000 // count))
        blocks = np.empty((self.n_z + 1, r, r))
        blocks[:-1] = modes.weights.T[:, :, None] * (discounted @ modes.basis)[:, None, :]
        blocks[-1] = np.eye(r)
        self.band = np.zeros((count * r, 2 * (reach + 2) * r - 1))
        self.ends = np.repeat(np.arange(count * r), 2).reshape(-1, 2)
        flows = np.zeros((2, 2 * reach + 2))
        coarse.assemble(policy, self.nodes, cells, blocks, flows, self.band, self.ends)
        coarse.factorise(self.band, self.ends)

    def suits(self, policy: Actions) -> bool:
        """Whether `policy` is close enough to the one that this was built for to reuse it."""
        return coarse.is_close(policy, self.targets, self.nodes, self.modes.probs, self.decay)

    def restricted(self, fine: Floats) -> Floats:
        """Return a fine-grid array summed onto the nodes, with a row for each shock."""
        by_shock = np.empty((self.n_z, len(self.nodes)))
        coarse.restrict(fine.reshape(self.n_z, -1), self.nodes, by_shock)
        return by_shock

    def solved(self, by_shock: Floats, transposed: bool) -> Floats:
        """Turn a restricted residual, in place, into the correction at the nodes."""
        to_modes, to_shocks, count = self.modes.weights, self.modes.basis, len(self.nodes)
        if transposed:
            to_modes, to_shocks = to_shocks.T.copy(), to_modes.T.copy()
        mix(to_modes, by_shock, 0, count, by_mode := np.empty((len(to_modes), count)))
        unknowns = by_mode.T.flatten()
        (coarse.solve_transposed if transposed else coarse.solve)(self.band, self.ends, unknowns)
        mix(to_shocks, unknowns.reshape(count, -1).T.copy(), 0, count, by_shock)
        return by_shock

    def correct(self, residual: Floats, x: Floats, transposed: bool = False) -> None:
        """Add to x the smooth part of the inverse of I - beta P, times the residual."""
        step = self.solved(self.restricted(residual), transposed)
        coarse.prolong(step, self.nodes, x.reshape(self.n_z, -1))
