"""The Markov chain of a policy on a grid, evaluated without forming its matrix.

With a policy g and a matrix Pi of the shocks' transition probabilities, the value solves

    v[j, i] = r[j, i] + beta * sum over m of Pi[j, m] * v[m, g[j, i]].

Ordered Gauss-Seidel sweeps remove rough errors quickly and smooth ones slowly, the more so as beta
nears one or shocks lose persistence. A coarse grid represents smooth errors well, so where sweeps
are slow each is followed by a correction from the same chain on fewer nodes. This is a two-grid
method (Briggs, Henson and McCormick 2000, A Multigrid Tutorial).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import Actions, Flags, Floats, Ints
from tasks.chains.elimination import FactoredChain
from tasks.chains.evaluation import SWEEP_PACE, Chain, Operator, Pace, Sweeper
from tasks.chains.kernels import mix
from tasks.grid.coarse_chain import CoarseChain, ShockModes, shock_modes
from tasks.grid.direct import Direct, factored_grid_chain, likely_work
from tasks.grid.kernels import sweeps
from tasks.grid.kernels.classes import closed_classes, mark_ancestors, mark_descendants
from tasks.grid.mass import MassSweeps, TransposedGrid
from tasks.threads import over_spans

# Sweeps that shrink errors by this factor need no coarse correction.
_FAST_RATE = 0.5
# Past these limits, a search of the graph finds the classes sooner than more sweeps would.
_SEED_STEPS, _MOST_MARKING_SWEEPS = 20_000, 60


def grid_transitions(transition: Floats, n_k: int, shocks: Ints, actions: Actions) -> csr_array:
    """Return the rows of the pairs with these shocks and actions, with no stored zeros."""
    if actions.dtype.kind == "f":
        points, upper_prob = actions.astype(np.int32), (actions % 1)[:, None]
        low, high = (
            grid_transitions(transition, n_k, shocks, points + (upper_prob[:, 0] > 0) * n)
            for n in (0, 1)
        )
        return csr_array(low * (1 - upper_prob) + high * upper_prob)  # a sum drops its zeros
    rows = csr_array(transition)[shocks]
    index = np.int32 if rows.nnz < 2**31 else np.int64
    columns = rows.indices.astype(index, copy=False) * index(n_k)
    columns += np.repeat(actions, np.diff(rows.indptr))
    return csr_array((rows.data, columns, rows.indptr), shape=(len(shocks), len(transition) * n_k))


@lru_cache(maxsize=16)
def _sweep_rate_and_lag(discounted: bytes, order: tuple[int, ...]) -> tuple[float, float]:
    """Return the rate of convergence of sweeps, and the residual they leave per unit of change.

    The rate is the factor by which a sweep shrinks its slowest error, one that is constant in k.
    The residual comes from the shocks that are updated later. `discounted` is beta Pi, as bytes.
    """
    matrix = np.frombuffer(discounted).reshape(len(order), -1)[np.ix_(order, order)]
    step = np.linalg.solve(np.eye(len(order)) - np.tril(matrix), later := np.triu(matrix, 1))
    return float(np.abs(np.linalg.eigvals(step)).max()), max(float(later.sum(axis=1).max()), 0.1)


class GridChain(Chain):
    """The chain of an (n_z, n_k) policy, where `transition` is the shocks' matrix Pi."""

    def __init__(self, policy: Actions, transition: Floats, beta: float, threads: int) -> None:
        self.policy, self.transition, self.beta, self.threads = policy, transition, beta, threads
        self.n_states, self.shape = policy.size, policy.shape
        self.discounted = beta * transition
        self.direct = Direct(policy, transition, beta)
        self._coarse: CoarseChain | None = None

    def policy_changed(self) -> None:
        super().policy_changed()
        self.direct.policy_changed()

    @cached_property
    def modes(self) -> ShockModes:
        return shock_modes(self.transition)

    @cached_property
    def order(self) -> sweeps.Order:
        stay, scratch = self.discounted.diagonal().copy(), np.empty((2, self.shape[1]))
        leave = self.discounted - np.diag(stay)
        return sweeps.Order(np.array(self.modes.order), stay, leave, scratch)

    @cached_property
    def _rate_and_lag(self) -> tuple[float, float]:
        return _sweep_rate_and_lag(self.discounted.tobytes(), tuple(self.modes.order))

    def coarse(self) -> CoarseChain:
        """Return the coarse system, rebuilding it if the policy has changed much."""
        if not (self._coarse and self._coarse.suits(self.policy)):
            self._coarse = None  # frees its band first
            self._coarse = CoarseChain(self.policy, self.discounted, self.modes)
        return self._coarse

    def expect(self, value: Floats) -> Floats:
        (n_z, n_k), w, out = self.shape, np.empty(self.shape), np.empty(self.shape)
        rows, work = value.reshape(self.shape), self.n_states * (1 + n_z / 8)

        def gather(start: int, stop: int) -> None:
            sweeps.gather(w[start:stop], self.policy[start:stop], out[start:stop])

        over_spans(lambda a, b: mix(self.discounted, rows, a, b, w), 0, n_k, work, self.threads)
        over_spans(gather, 0, n_z, self.n_states, self.threads)
        return out.reshape(-1)

    def push(self, mass: Floats) -> Floats:
        moved, out = np.empty(self.shape), np.empty(self.shape)
        sweeps.scatter(mass.reshape(self.shape), self.policy, moved)
        mix(np.ascontiguousarray(self.transition.T), moved, 0, self.shape[1], out)
        return out.reshape(-1)

    def iterate(
        self, sweep: Callable[[], float], reward: Floats, value: Floats, tol: float
    ) -> float:
        """Run two-grid cycles while they converge fast; return a bound on the relative residual."""
        pace, (rate, lag) = Pace(*SWEEP_PACE), self._rate_and_lag
        while (change := lag * sweep()) > tol and not self.slow and pace.keeps_up(change):
            if rate > _FAST_RATE:
                residual = self.expect(value)
                residual += reward
                residual -= value
                self.coarse().correct(residual, value)
        return change

    def relax(self, reward: Floats, value: Floats, scale: Floats, tol: float) -> float:
        rows = (array.reshape(self.shape) for array in (reward, value, scale))
        return self.iterate(
            partial(sweeps.sweep, self.order, self.policy, *rows), reward, value, tol
        )

    def preconditioner(self) -> Operator:
        coarse = self.coarse()

        def apply(residual: Floats) -> Floats:
            coarse.correct(residual, x := np.zeros(self.shape))
            sweeps.sweep(self.order, self.policy, residual.reshape(self.shape), x, x[:0])
            return x.reshape(-1)

        return apply

    def worth_factorising(self, steps: int) -> bool:
        return self.direct.beats(steps)

    def inverse(self) -> Operator:
        return self.direct.elimination.solve if self.direct.beats(self.steps) else super().inverse()

    def build_matrix(self) -> csr_array:
        shocks = np.repeat(np.arange(self.shape[0], dtype=np.int32), self.shape[1])
        return grid_transitions(self.transition, self.shape[1], shocks, self.policy.reshape(-1))

    def _only_class(self) -> Ints | None:
        """Return the labels if sweeps show that the chain is unichain, and otherwise None.

        If every state can reach one state, then what that state reaches is the only class. Sweeps
        are tried first because, unlike a graph search, they read memory in order.
        """
        support, seed = (self.transition > 0).astype(np.uint8), self.shape[1] - 1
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

        ancestors = closure(mark_ancestors, support)
        if ancestors is None or not ancestors.all():
            return None
        reached = closure(mark_descendants, np.ascontiguousarray(support.T), chosen)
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

    @property
    def _is_monotone(self) -> bool:
        return not (self.policy[:, 1:] < self.policy[:, :-1]).any()

    def orderings(self, labels: Ints, budget: float) -> Iterator[FactoredChain]:
        arrays, monotone = (self.policy, self.transition, labels), self._is_monotone
        if not monotone or likely_work(*arrays) <= budget:
            yield factored_grid_chain(*arrays)
        if not monotone:  # another order of the states may shorten its jumps
            yield from super().orderings(labels, budget)

    def transposed(self, beta: float) -> Chain:
        return TransposedGrid(self, beta, self.policy, self.transition)

    def mass_sweeper(self, recurrent: np.ndarray, one_class: bool) -> Sweeper:
        leaves = (self.transition - np.diag(self.transition.diagonal())).any(axis=1)
        if not leaves.all() or not self._is_monotone:
            return super().mass_sweeper(recurrent, one_class)
        return MassSweeps(self.policy, self.transition, recurrent.reshape(self.shape), one_class)
