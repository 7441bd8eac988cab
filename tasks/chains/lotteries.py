"""The Markov chain of a policy: its lotteries over grid points, and then the shocks.

Only the policy's own rows are kept, a batch of states at a time. Those that do not fit in
memory are worked out again whenever they are needed.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from numpy import uint64 as at
from scipy import sparse

from tasks.arrays import Floats, Ints, indices, kron, sums_by
from tasks.chains import kernels
from tasks.chains.elimination import FactoredChain
from tasks.chains.evaluation import Chain, Operator, Sweeper, dense_inverse
from tasks.chains.kernels import Rows, stacked
from tasks.compile.jit import kernel
from tasks.errors import SolverError
from tasks.threads import memory_limit, over_spans

# States per batch: enough to hide a call's overhead, and few enough to share out among threads.
_BATCH = 2**13
# Past this many entries, working on the whole matrix costs more than doing without it.
_WORTH_A_MATRIX = 2e7
# Steps in which a search for the only recurrent class must end, or give way to the matrix.
_MOST_STEPS = 300
# The most states whose matrix is factorised for speed, and the most shocks that a sweep mixes.
_MOST_FACTORISED, _MOST_MIXED = 1500, 64
# After this many Krylov steps, a larger chain is factorised too, if it is narrow.
_MANY_STEPS = 100
# With this few states, a dense factorisation costs less than building one of SciPy's matrices.
_TINY = 160


@kernel
def _sweep(rows: Rows, mixing: Floats, points: Ints, source: Floats, w: Floats, x: Floats) -> None:
    """Solve x = source + rows @ w at each grid point in turn, and then mix its shocks into w."""
    (indptr, columns, data), n_x = rows, len(points)
    for point in points:
        for j in range(len(mixing)):
            s = j * n_x + point
            x[at(s)] = source[at(s)] + kernels.row_dot(indptr, columns, data, s, w)
        for j in range(len(mixing)):
            total = 0.0
            for m in range(len(mixing)):
                total += mixing[j, m] * x[at(m * n_x + point)]
            w[at(j * n_x + point)] = total


def spare_bytes(n_states: int) -> float:
    """Return what one chain's rows may take. The bounds can need two chains at once."""
    return (memory_limit() - 200 * n_states) / 4


def through_shocks(matrices: list[Floats], value: Floats, threads: int) -> Floats:
    """Apply each shock's matrix along its own axis."""
    if len(matrices) == matrices[0].size == 1:  # there is no shock
        return matrices[0].item() * value
    before = 1
    for matrix in matrices:
        rows = value.reshape(before, len(matrix), -1)
        out = np.empty_like(rows)

        def columns(start: int, stop: int) -> None:
            for by_shock, mixed in zip(rows, out, strict=True):  # noqa: B023
                kernels.mix(matrix, by_shock, start, stop, mixed)  # noqa: B023

        over_spans(columns, 0, rows.shape[2], rows.size * (1 + len(matrix) / 8), threads)
        value, before = out, before * len(matrix)
    return value.reshape(-1)


def with_shocks(rows: Rows, matrices: list[Floats], n_x: int) -> sparse.csr_array:
    """Turn rows over `w` into rows over the next states."""
    shocks = sparse.csr_array(reduce(sparse.kron, map(sparse.csr_array, matrices)))
    size = shocks.shape[0] * n_x
    moves = sparse.csr_array(rows[::-1], shape=(len(rows[0]) - 1, size))
    used, columns = np.unique(moves.indices, return_inverse=True)
    onward = shocks[used // n_x]
    targets = onward.indices.astype(np.int64) * n_x + np.repeat(used % n_x, np.diff(onward.indptr))
    onward = sparse.csr_array((onward.data, targets, onward.indptr), shape=(len(used), size))
    narrow = sparse.csr_array((moves.data, columns, moves.indptr), (moves.shape[0], len(used)))
    matrix = narrow @ onward
    matrix.eliminate_zeros()
    return matrix


class LotteryChain(Chain):
    #: The stride and the size of any state that is a clock, such as a season or an age.
    clock: tuple[int, int] | None = None

    def __init__(self, policy: Ints, shocks: list[Floats], beta: float, threads: int) -> None:
        self.policy, self.shocks = policy, shocks
        self.beta, self.threads, self.n_states = beta, threads, len(policy)
        #: The number of combinations of grid points.
        self.n_x = len(policy) // math.prod(map(len, shocks))
        self.discounted = [beta * shocks[0], *shocks[1:]]
        self.batches = [
            slice(first, min(first + _BATCH, len(policy)))
            for first in range(0, len(policy), _BATCH)
        ]
        self.share = spare_bytes(self.n_states) / len(self.batches)
        #: By batch: the policy that the rows are for, and the rows.
        self.kept: dict[int, tuple[Ints, Rows]] = {}
        #: By batch: the entries of its rows, or -1 until they have been made.
        self.entries = np.full(len(self.batches), -1.0)
        self.order = np.arange(min(_BATCH, self.n_states))

    def policy_changed(self) -> None:
        super().policy_changed()
        self.kept = {
            number: (policy, rows)
            for number, (policy, rows) in self.kept.items()
            if np.array_equal(policy, self.policy[self.batches[number]])
        }

    @abstractmethod
    def rows_of(self, states: Ints, actions: Ints) -> Rows:
        """Return some pairs' lotteries, as rows over the states before the shocks change."""

    def _rows(self, number: int) -> Rows:
        if number in self.kept:
            return self.kept[number][1]
        batch = self.batches[number]
        rows = self.rows_of(indices(batch), self.policy[batch])
        self.entries[number] = len(rows[2])
        if sum(array.nbytes for array in rows) <= self.share:
            self.kept[number] = self.policy[batch].copy(), rows
        return rows

    def expect(self, value: Floats) -> Floats:
        w, out = through_shocks(self.discounted, value, self.threads), np.empty(self.n_states)

        def span(first: int, stop: int) -> None:
            for number in range(first, stop):
                part = out[self.batches[number]]
                kernels.expect(self._rows(number), self.order, 1.0, w, 0, len(part), part)

        missing = (len(self.batches) - len(self.kept)) * _BATCH * 50
        over_spans(span, 0, len(self.batches), self.entries.sum() + missing, self.threads)
        return out

    def push(self, mass: Floats) -> Floats:
        transposed = [matrix.T.copy() for matrix in self.shocks]
        return through_shocks(transposed, self._moved(mass), self.threads)

    def _moved(self, mass: Floats) -> Floats:
        """Return where mass is after the motions, and before the shocks change."""
        moved = np.zeros(self.n_states)
        for number, batch in enumerate(self.batches):
            kernels.push(self._rows(number), np.require(mass[batch], None, "W"), moved)
        return moved

    def _row_entries(self) -> float:
        if self.entries.min() < 0:
            self.expect(np.zeros(self.n_states))
        return self.entries.sum()

    @property
    def _size(self) -> float:
        """About how many entries the matrix has."""
        return self._row_entries() * math.prod(np.count_nonzero(m) / len(m) for m in self.shocks)

    def build_matrix(self) -> sparse.csr_array:
        if 40 * self._size > memory_limit():  # the factor covers a copy, and its transpose
            raise SolverError(
                f"this needs the policy's whole transition matrix, whose {self._size:.2g} entries "
                "do not fit in memory; use fewer grid points"
            )
        parts = [
            with_shocks(self._rows(n), self.shocks, self.n_x) for n in range(len(self.batches))
        ]
        return sparse.csr_array(sparse.vstack(parts, format="csr"))

    def _against_the_clock(self, stride: int, size: int) -> Operator:
        """Return a Gauss-Seidel sweep against the clock: backward induction over one cycle."""
        rows = stacked([*map(self._rows, range(len(self.batches)))])
        ticks = np.arange(self.n_x) // stride % size
        firsts = np.append(rows[1], 0)[rows[0][: self.n_x]]  # a row may be empty
        ahead = firsts // stride % size
        points = np.argsort(-ticks if np.median(ahead - ticks) > 0 else ticks, kind="stable")
        mixing = np.atleast_2d(kron(self.discounted))

        def apply(residual: Floats) -> Floats:
            w, x = np.zeros(self.n_states), np.empty(self.n_states)
            _sweep(rows, mixing, points, residual, w, x)
            return x

        return apply

    def preconditioner(self) -> Operator:
        if self.clock and self._small and self.n_states <= _MOST_MIXED * self.n_x:
            return self._against_the_clock(*self.clock)
        # Sweeps of the matrix take one thread, and cost more than the steps that they save.
        return super().preconditioner() if self.beta > 0.995 and self._small else lambda x: x

    @property
    def _small(self) -> bool:
        return self._size <= _WORTH_A_MATRIX

    def worth_factorising(self, steps: int) -> bool:
        """The costs are in nanoseconds, and those of a small chain are mostly Python's."""
        if self.n_states <= _TINY:
            self._cheap = True
        if not self._cheap and (count := self.n_states) <= _MOST_FACTORISED:
            dense = (size := self._size) > 0.03 * count**2
            self._cheap = steps * (6e4 + size) >= 1e6 + 50 * size + dense * count**3 / 60
        # With next to no discounting, a chain that mixes slowly has no limit on its steps.
        is_stalling = (
            steps >= _MANY_STEPS and self.beta > 0.999 and self.n_states > _MOST_FACTORISED
        )
        if self._cheap is None and is_stalling:
            self._cheap = self._small and self.factorises_cheaply()
        return bool(self._cheap)

    def factorise(self) -> Operator:
        if (count := self.n_states) > _TINY:
            return super().factorise()
        (indptr, columns, data), mixing = self._rows(0), np.atleast_2d(kron(self.shocks))
        places = np.repeat(self.order * count, indptr[1:] - indptr[:-1]) + columns
        moves = sums_by(places, data, count**2).reshape(count, len(mixing), -1)
        matrix = moves * mixing if len(mixing) == 1 else np.einsum("sjx,jl->slx", moves, mixing)
        return dense_inverse(matrix.reshape(count, count), self.beta)

    @property
    def may_factorise(self) -> bool:
        return self._small

    def _closure(self, step: Callable[[Floats], Floats], seed: int) -> np.ndarray | None:
        marks = np.zeros(self.n_states, bool)
        marks[seed] = True
        for _ in range(_MOST_STEPS):
            if not (new := (step(1.0 * marks) > 0) & ~marks).any():
                return marks
            marks |= new
        return None

    def recurrent_classes(self) -> Ints:
        """If every state can reach one state, then what that state reaches is the only class."""
        if not self._small and self.beta:
            mass = reduce(lambda mass, _: self.push(mass), range(20), np.ones(self.n_states))
            ancestors = self._closure(self.expect, seed := int(mass.argmax()))
            everyone = ancestors is not None and ancestors.all()
            if everyone and (reached := self._closure(self.push, seed)) is not None:
                return np.subtract(reached, 1, dtype=np.int32)
        return super().recurrent_classes()

    def orderings(self, labels: Ints, budget: float) -> Iterator[FactoredChain]:
        if self._small:
            yield from super().orderings(labels, budget)

    def mass_sweeper(self, recurrent: np.ndarray, one_class: bool) -> Sweeper:
        if self._small:
            return super().mass_sweeper(recurrent, one_class)

        def steps(mass: Floats) -> Iterator[float]:
            while True:  # leaving a tenth in place makes a periodic chain settle too
                moved = 0.9 * self.push(mass) + 0.1 * mass
                change, mass[:] = kernels.distance(moved, mass), moved
                yield change

        return steps
