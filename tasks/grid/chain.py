"""The Markov chain of a policy on a grid, evaluated without forming its matrix.

Ordered sweeps remove rough errors quickly and smooth ones slowly, the more so as beta nears one
or shocks lose persistence. Smooth errors are what a coarse grid sees, so each sweep is followed
by a correction from the same chain on a few dozen nodes: a two-grid method.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import Flags, Floats, Ints
from tasks.chains.evaluation import Chain, Operator, Pace, Sweeper
from tasks.chains.kernels import largest_ratio, mix
from tasks.grid.coarse_chain import CoarseChain
from tasks.grid.kernels import sweeps
from tasks.grid.kernels.classes import closed_classes, mark_ancestors, mark_descendants
from tasks.threads import over_spans

# Sweeps that shrink errors by this factor need no help.
_FAST_RATE = 0.5
# The slowest rate worth going on with, the sweeps it is judged over, and the growth that ends it.
_PACE = 0.9, 10, 30.0
# A banded factorisation beats sweeps below this work, and a Krylov method within these sizes.
_TRIVIAL_WORK, _WIDEST_BAND, _MOST_IN_BAND = 1e6, 200, 3e7
# Past these, a search of the graph finds the classes sooner than more sweeps would.
_SEED_STEPS, _MOST_MARKING_SWEEPS = 20_000, 60

# solve(j, weight, others, stay, value, change) updates shock j's row of values.
ShockSolver = Callable[..., None]


def grid_transitions(transition: Floats, n_k: int, shocks: Ints, actions: Ints) -> csr_array:
    """Return the rows of the pairs with these shocks and actions, with no stored zeros."""
    rows = csr_array(transition)[shocks]
    index = np.int32 if rows.nnz < 2**31 else np.int64
    columns = rows.indices.astype(index, copy=False) * index(n_k)
    columns += np.repeat(actions, np.diff(rows.indptr))
    return csr_array((rows.data, columns, rows.indptr), shape=(len(shocks), len(transition) * n_k))


@lru_cache(maxsize=16)
def _sweep_rate(discounted: bytes, n_z: int) -> float:
    """Return the factor by which a sweep shrinks its slowest error, one that is flat in k."""
    matrix = np.frombuffer(discounted).reshape(n_z, n_z)
    step = np.linalg.solve(np.eye(n_z) - np.tril(matrix), np.triu(matrix, 1))
    return float(np.abs(np.linalg.eigvals(step)).max())


class GridChain(Chain):
    def __init__(self, policy: Ints, transition: Floats, beta: float, threads: int) -> None:
        self.policy, self.transition, self.beta, self.threads = policy, transition, beta, threads
        self.n_states, self.shape = policy.size, policy.shape
        self.discounted = beta * transition
        self.stay = self.discounted.diagonal().copy()
        self.leave = self.discounted - np.diag(self.stay)
        # A sweep leaves a residual only through the shocks that it updates later.
        self.lag = max(float(np.triu(self.leave).sum(axis=1).max()), 0.1)
        self.scratch = np.empty((2, self.shape[1]))
        self.coarse: CoarseChain | None = None

    @cached_property
    def rate(self) -> float:
        return _sweep_rate(self.discounted.tobytes(), len(self.transition))

    def expect(self, value: Floats) -> Floats:
        rows, out = value.reshape(self.shape), np.empty(self.shape)

        def shocks(start: int, stop: int) -> None:
            w = np.empty((1, self.shape[1]))
            for j in range(start, stop):
                mix(self.discounted[j : j + 1], rows, 0, self.shape[1], w)
                sweeps.gather(w[0], self.policy[j], out[j])

        over_spans(shocks, 0, self.shape[0], 2 * self.n_states, self.threads)
        return out.reshape(-1)

    def push(self, mass: Floats) -> Floats:
        moved, out = np.zeros(self.shape), np.empty(self.shape)
        sweeps.scatter(mass.reshape(self.shape), self.policy, 0, self.shape[1], moved)
        mix(np.ascontiguousarray(self.transition.T), moved, 0, self.shape[1], out)
        return out.reshape(-1)

    def _sweep(self, solve: ShockSolver, value: Floats, scale: Floats, corrected: bool) -> float:
        """Take one Gauss-Seidel step over the shocks, and bound the relative residual left."""
        (n_z, n_k), largest, change = self.shape, 0.0, self.scratch[1]
        for j in range(n_z):
            if n_z == 2:
                weight, others = self.leave[j, 1 - j], value[1 - j]
            else:
                mix(self.leave[j : j + 1], value, 0, n_k, self.scratch)
                weight, others = 1.0, self.scratch[0]
            solve(j, weight, others, self.stay[j], value[j], change)
            ratio = largest_ratio(change, scale[j])
            largest = largest if ratio <= largest else ratio
            if corrected and self.coarse:
                self.coarse.observe(j, change)
        return largest * self.lag

    def iterate(self, solve: ShockSolver, value: Floats, scale: Floats, tol: float) -> float:
        """Sweep with `solve` while that pays, and return the last relative residual."""
        value, scale = value.reshape(self.shape), scale.reshape(self.shape)
        if self.rate > _FAST_RATE and self.coarse is None and not self.slow:
            small = self.n_states < _TRIVIAL_WORK / 16
            if small and self.n_states * self._band() ** 2 <= _TRIVIAL_WORK:
                self.slow = True
            else:
                self.coarse = CoarseChain(self.policy, self.discounted)
        pace = Pace(*_PACE)
        while (change := self._sweep(solve, value, scale, True)) > tol:
            if (self.slow and self.rate > _FAST_RATE) or not pace.keeps_up(change):
                self.slow, self.coarse = self.slow or self.coarse is not None, None
                break
            if self.coarse:
                self.coarse.correct(value)
        return change

    def _band(self) -> int:
        """Return the half-width of the whole system, which is narrow if the policy moves little."""
        n_z, n_k = self.shape
        return (max(int(np.abs(row - np.arange(n_k)).max()) for row in self.policy) + 2) * n_z

    def _banded(self) -> bool:
        return (band := self._band()) <= _WIDEST_BAND and band * self.n_states <= _MOST_IN_BAND

    def inverse(self) -> Operator:
        if not self._banded() or self.shape[1] == 1:
            return super().inverse()
        return CoarseChain(self.policy, self.discounted, exact=True).solve

    def _following(self, reward: Floats) -> ShockSolver:
        rows = reward.reshape(self.shape)
        return lambda j, *rest: sweeps.solve_shock(self.policy[j], rows[j], *rest)

    def relax(self, reward: Floats, value: Floats, scale: Floats, tol: float) -> float:
        return self.iterate(self._following(reward), value, scale, tol)

    def preconditioner(self) -> Operator:
        def apply(residual: Floats) -> Floats:
            x = np.zeros(self.shape)
            self._sweep(self._following(residual), x, x, False)
            return x.reshape(-1)

        return apply

    def factorises_cheaply(self) -> bool:
        return self.n_states <= 3000 or self.shape[0] == 1 or self._banded()

    def build_matrix(self) -> csr_array:
        shocks = np.repeat(np.arange(self.shape[0], dtype=np.int32), self.shape[1])
        return grid_transitions(self.transition, self.shape[1], shocks, self.policy.reshape(-1))

    def _only_class(self) -> Ints | None:
        """Try the usual case by sweeps, which unlike a graph search read memory in order.

        If every state can reach one state, then what that state reaches is the only class.
        """
        follows, seed = (self.transition > 0).astype(np.uint8), self.shape[1] - 1
        for _ in range(_SEED_STEPS):
            if (successor := int(self.policy[0, seed])) == seed:
                break
            seed = successor
        scratch, chosen = np.empty(self.shape[1], np.uint8), np.zeros(self.shape, np.uint8)

        def closure(sweep: Callable[..., None], *arrays: Flags) -> Flags | None:
            marks, count = np.zeros(self.shape, np.uint8), 0
            marks[0, seed] = 1
            for _ in range(_MOST_MARKING_SWEEPS):
                sweep(self.policy, *arrays, marks, scratch)
                before, count = count, int(np.count_nonzero(marks))
                if count in (before, self.n_states):
                    return marks
            return None

        ancestors = closure(mark_ancestors, follows)
        if ancestors is None or not ancestors.all():
            return None
        reached = closure(mark_descendants, np.ascontiguousarray(follows.T), chosen)
        return None if reached is None else np.subtract(reached, 1, dtype=np.int32).reshape(-1)

    def recurrent_classes(self) -> Ints:
        if (labels := self._only_class()) is not None:
            return labels
        # The matrix would take n_z numbers per state, so the search walks the policy instead.
        support = csr_array(self.transition)
        labels = np.zeros(self.n_states, np.int32)
        stacks = np.empty((3, self.n_states), np.int32)
        closed_classes(self.policy, support.indptr, support.indices, stacks, labels)
        return labels

    def mass_sweeper(self, recurrent: np.ndarray) -> Sweeper:
        stay = self.transition.diagonal().copy()
        arrive = np.ascontiguousarray((self.transition - np.diag(stay)).T)
        leak = arrive.sum(axis=0)
        if (leak == 0).any() or (self.policy[:, 1:] < self.policy[:, :-1]).any():
            return super().mass_sweeper(recurrent)
        visited = np.logical_or.reduce(recurrent.reshape(self.shape))
        low, high = int(visited.argmax()), len(visited) - int(visited[::-1].argmax())
        spans = np.array([(low, *sweeps.directions(g, low, high), high) for g in self.policy])

        def passes(mass: Floats) -> Iterator[float]:
            rows, moved = mass.reshape(self.shape), np.zeros(self.shape)
            scratch = np.empty((1, self.shape[1]))
            sweeps.scatter(rows, self.policy, low, high, moved)
            while True:
                yield sweeps.sweep_mass(
                    self.policy, spans, arrive, stay, leak, moved, rows, scratch
                )

        return passes
