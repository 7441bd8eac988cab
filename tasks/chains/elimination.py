"""Direct solves of (I - beta P) x = b, its transpose, and pi P = pi, for a nearly banded P.

The method is Gaussian elimination in the form of Grassmann, Taksar and Heyman (1985): each pivot
1 - P[s, s] is computed as the sum of the row's other probabilities. Nothing is subtracted, so
every entry is accurate however nearly reducible the chain is.

P is given as a product A M, where A leads from states to nodes (post-decision states) and M from
nodes back to states. What is eliminated is the chain M A on the nodes, of which there may be far
fewer than states. The kernels are in `front`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from tasks.arrays import Floats, Ints
from tasks.chains import front, kernels
from tasks.chains.kernels import Rows, csr_rows

# The most entries that the factors may have, at 12 bytes each.
_MOST_ENTRIES = 2.7e8
# A discounted solve drops smaller probabilities, whose products would be denormal, and slow.
_NEGLIGIBLE = 1e-60


class FactoredChain(NamedTuple):
    """A transition matrix as the product A M. States and nodes come in blocks.

    On a grid a block is a grid point, and a node is a choice of that point before the next shock is
    drawn.
    """

    #: A: the probabilities from states to nodes.
    rows: Rows
    #: One block of M: the probabilities from a block's nodes to its states.
    mixing: Floats
    #: Each state's index in the original chain.
    states: Ints

    @classmethod
    def of(cls, matrix: csr_array, labels: Ints) -> "FactoredChain":
        """Order the recurrent states of any chain class by class, so that its band is narrow."""
        states = np.flatnonzero(labels >= 0)
        closed = matrix[states][:, states]
        order = csgraph.reverse_cuthill_mckee(closed)
        order = order[np.argsort(labels[states[order]], kind="stable")]
        return cls(csr_rows(closed[order][:, order]), np.ones((1, 1)), states[order])


def _empty_rows(steps: int, entries: float) -> Rows:
    return np.zeros(steps + 1, np.int64), np.empty(int(entries), np.int32), np.empty(int(entries))


def _mix_blocks(weights: Floats, by_block: Floats) -> Floats:
    """Multiply each block of a vector by the matrix `weights`."""
    rows = np.ascontiguousarray(by_block.reshape(-1, weights.shape[1]).T)
    out = np.empty((len(weights), rows.shape[1]))
    kernels.mix(np.ascontiguousarray(weights), rows, 0, rows.shape[1], out)
    return out.T.ravel()


class Elimination:
    """The LU factors of a chain: for `solve` if beta is below one, and otherwise for `stationary`.

    Constructing one only counts the work. The factors are computed when they are first used.
    """

    def __init__(self, moves: FactoredChain, beta: float = 1.0) -> None:
        (r, n), self.moves, self.beta = moves.mixing.shape, moves, beta
        blocks = len(moves.states) // n
        self._spans = np.full((blocks * r, 2), -1, np.int32)
        work, *self._sizes = front.analyse(
            moves.rows, n, r, self._spans, np.zeros((blocks, 4), np.int32)
        )
        _, lower, upper, height, width = self._sizes
        self.entries: float = lower + upper * (beta < 1) + height * width
        #: About how many multiplications it takes; infinite if the factors would be too large.
        self.work: float = work if self.entries <= _MOST_ENTRIES else np.inf

    @cached_property
    def _factors(self) -> front.Factors:
        (steps, lower, upper, height, width), discounted = map(int, self._sizes), self.beta < 1
        mixing = self.beta * self.moves.mixing
        leaks = (1 - mixing.sum(axis=1)) * discounted
        slots, row_nodes = np.arange(height, dtype=np.int32), np.zeros(height, np.int32)
        indices = row_nodes, np.zeros(width, np.int32), np.zeros(self._spans.shape, np.int32)
        workspace = front.Front(np.zeros((height, width)), np.zeros(width), slots, *indices)
        rows = _empty_rows(steps, lower), _empty_rows(steps, upper * discounted)
        factors = front.Factors(np.empty(steps, np.int32), np.empty(steps), *rows)
        drop = _NEGLIGIBLE * discounted
        front.factorise(self.moves.rows, mixing, leaks, drop, self._spans, workspace, factors)
        return factors

    def _to_states(self, mass: Floats, size: int) -> Floats:
        """Carry mass from the nodes to the states, in the chain's original numbering."""
        (out := np.zeros(size))[self.moves.states] = _mix_blocks(self.moves.mixing.T, mass)
        return out

    def stationary(self, labels: Ints) -> Floats:
        """Return the stationary mass, unnormalised. Only states with labels >= 0 may have rows."""
        (indptr, targets, _), n_nodes = self.moves.rows, len(self._spans)
        node_class, exponent = np.zeros(n_nodes, np.int32), np.zeros(n_nodes, np.int64)
        if classes := labels.max():
            node_class[targets] = np.repeat(labels[self.moves.states], np.diff(indptr))
        mantissa, peaks = np.zeros(n_nodes), np.full(classes + 1, -1)
        front.stationary_mass(self._factors, node_class, mantissa, exponent, peaks)
        mass = np.ldexp(mantissa, np.clip(exponent - peaks[node_class], -2000, 0).astype(np.int32))
        return self._to_states(mass, len(labels))

    def solve(self, source: Floats) -> Floats:
        """Solve x = source + beta P x. Every state must have a row."""
        out, node_values = np.empty(len(source)), np.zeros(len(self._spans))
        front.solve(*self.moves, self.beta, *self._factors, source, node_values, out)
        return out

    def solve_transposed(self, source: Floats) -> Floats:
        """Solve x = source + beta P' x."""
        order, outflows, lower, upper = self._factors
        kernels.push(self.moves.rows, source[self.moves.states], mass := np.zeros(len(self._spans)))
        front.substitute(order, outflows, upper, lower, mass)
        return source + self.beta * self._to_states(mass, len(source))
