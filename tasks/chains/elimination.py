"""Direct solves of a chain whose moves are short, for its values or its stationary distributions.

Pivots are sums of outflows (Grassmann, Taksar and Heyman). So nothing is subtracted, and every
entry is accurate however nearly reducible the chain is.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from tasks.arrays import Floats, Ints
from tasks.chains import front, kernels
from tasks.chains.kernels import Rows, csr_rows

# Entries of the factors, at 12 bytes each.
_MOST_ENTRIES = 2.7e8
# Smaller chances are left out of a discounted solve. Their products would be denormal, and slow.
_NEGLIGIBLE = 1e-60


class Moves(NamedTuple):
    """A chain whose step has two halves, through `nodes`. States and nodes come in blocks.

    On a grid a block is a point, and a node is a choice of that point before the shock is drawn.
    """

    #: From states to nodes.
    rows: Rows
    #: From a block's nodes to its own states.
    mixing: Floats
    #: The chain's own number for each state.
    states: Ints

    @classmethod
    def of(cls, matrix: csr_array, labels: Ints) -> "Moves":
        """Order the labelled states of any chain, class by class, so that moves are short."""
        states = np.flatnonzero(labels >= 0)
        closed = matrix[states][:, states]
        order = csgraph.reverse_cuthill_mckee(closed)
        order = order[np.argsort(labels[states[order]], kind="stable")]
        return cls(csr_rows(closed[order][:, order]), np.ones((1, 1)), states[order])


def _room(turns: int, entries: float) -> Rows:
    return np.zeros(turns + 1, np.int64), np.empty(int(entries), np.int32), np.empty(int(entries))


def _mixed(weights: Floats, by_block: Floats) -> Floats:
    """Apply a matrix to each block."""
    rows = np.ascontiguousarray(by_block.reshape(-1, weights.shape[1]).T)
    out = np.empty((len(weights), rows.shape[1]))
    kernels.mix(np.ascontiguousarray(weights), rows, 0, rows.shape[1], out)
    return out.T.ravel()


class Elimination:
    """With a beta below one it serves `solve`, and otherwise `stationary`.

    Making one only counts the work.
    """

    def __init__(self, moves: Moves, beta: float = 1.0) -> None:
        (r, n), self.moves, self.beta = moves.mixing.shape, moves, beta
        blocks = len(moves.states) // n
        self._spans = np.full((blocks * r, 2), -1, np.int32)
        work, *self._sizes = front.survey(
            moves.rows, n, r, self._spans, np.zeros((blocks, 4), np.int32)
        )
        _, inward, onward, height, width = self._sizes
        self.entries: float = inward + onward * (beta < 1) + height * width
        #: About how many multiplications it takes; infinite if the factors would be too large.
        self.work: float = work if self.entries <= _MOST_ENTRIES else np.inf

    @cached_property
    def _factors(self) -> front.Factors:
        (turns, inward, onward, height, width), discounted = map(int, self._sizes), self.beta < 1
        mixing = self.beta * self.moves.mixing
        leaks = (1 - mixing.sum(axis=1)) * discounted
        lines, row_nodes = np.arange(height, dtype=np.int32), np.zeros(height, np.int32)
        places = row_nodes, np.zeros(width, np.int32), np.zeros_like(self._spans)
        room = front.Front(np.zeros((height, width)), np.zeros(width), lines, *places)
        rows = _room(turns, inward), _room(turns, onward * discounted)
        found = front.Factors(np.empty(turns, np.int32), np.empty(turns), *rows)
        least = _NEGLIGIBLE * discounted
        front.factorise(self.moves.rows, mixing, leaks, least, self._spans, room, found)
        return found

    def _to_states(self, mass: Floats, size: int) -> Floats:
        (out := np.zeros(size))[self.moves.states] = _mixed(self.moves.mixing.T, mass)
        return out

    def stationary(self, labels: Ints) -> Floats:
        """Return each state's mass, unnormalised. Only labelled states may have moves."""
        (indptr, targets, _), count = self.moves.rows, len(self._spans)
        own, exponent = np.zeros(count, np.int32), np.zeros(count, np.int64)
        if classes := labels.max():
            own[targets] = np.repeat(labels[self.moves.states], np.diff(indptr))
        mantissa, tops = np.zeros(count), np.full(classes + 1, -1)
        front.weigh(self._factors, own, mantissa, exponent, tops)
        mass = np.ldexp(mantissa, np.clip(exponent - tops[own], -2000, 0).astype(np.int32))
        return self._to_states(mass, len(labels))

    def solve(self, source: Floats) -> Floats:
        """Return the x that is source + beta P x. Every state must have moves."""
        (rows, mixing, states), found = self.moves, self._factors
        front.substitute(*found, ahead := _mixed(mixing, source[states]))
        moved, out = np.empty((2, len(states)))
        kernels.expect(rows, np.arange(len(out)), self.beta, ahead, 0, len(out), moved)
        out[states] = moved
        return out + source

    def solve_transposed(self, source: Floats) -> Floats:
        order, outflows, inward, onward = self._factors
        kernels.push(self.moves.rows, source[self.moves.states], mass := np.zeros(len(self._spans)))
        front.substitute(order, outflows, onward, inward, mass)
        return source + self.beta * self._to_states(mass, len(source))
