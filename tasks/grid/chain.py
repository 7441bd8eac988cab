"""The Markov chain of a policy on a grid, evaluated without forming its matrix.

Ordered sweeps remove rough errors quickly and smooth ones slowly, the more so as beta nears one
or shocks lose persistence. Smooth errors are what a coarse grid sees, so where sweeps are slow each
is followed by a correction from the same chain on fewer nodes: a two-grid method.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import Actions, Flags, Floats, Ints
from tasks.chains.elimination import Moves
from tasks.chains.evaluation import Chain, Operator, Pace, Sweeper
from tasks.chains.kernels import mix
from tasks.grid.coarse_chain import CoarseChain, ShockModes, shock_modes
from tasks.grid.direct import Direct, grid_moves, likely_work
from tasks.grid.kernels import sweeps
from tasks.grid.kernels.classes import closed_classes, mark_ancestors, mark_descendants
from tasks.grid.mass import MassSweeps, ReversedGrid
from tasks.threads import over_spans

# Sweeps that shrink errors by this factor need no help.
_FAST_RATE = 0.5
# The slowest rate worth going on with, the sweeps it is judged over, and the growth that ends it.
_PACE = 0.7, 4, 10.0
# Up to this many states, a factorisation beats a Krylov method with no good coarse grid.
_FACTORISED = 4000
# Past these, a search of the graph finds the classes sooner than more sweeps would.
_SEED_STEPS, _MOST_MARKING_SWEEPS = 20_000, 60


def grid_transitions(transition: Floats, n_k: int, shocks: Ints, actions: Actions) -> csr_array:
    """Return the rows of the pairs with these shocks and actions, with no stored zeros."""
    if actions.dtype.kind == "f":
        points, up = actions.astype(np.int32), (actions % 1)[:, None]
        low, high = (
            grid_transitions(transition, n_k, shocks, points + (up[:, 0] > 0) * n) for n in (0, 1)
        )
        return csr_array(low * (1 - up) + high * up)  # a sum drops its zeros
    rows = csr_array(transition)[shocks]
    index = np.int32 if rows.nnz < 2**31 else np.int64
    columns = rows.indices.astype(index, copy=False) * index(n_k)
    columns += np.repeat(actions, np.diff(rows.indptr))
    return csr_array((rows.data, columns, rows.indptr), shape=(len(shocks), len(transition) * n_k))


@lru_cache(maxsize=16)
def _sweep_rate(discounted: bytes, order: tuple[int, ...]) -> tuple[float, float]:
    """Return the factor by which a sweep shrinks its slowest error, one that is flat in k; and
    the residual that it leaves per unit of change, which comes from the shocks updated later."""
    matrix = np.frombuffer(discounted).reshape(len(order), -1)[np.ix_(order, order)]
    step = np.linalg.solve(np.eye(len(order)) - np.tril(matrix), later := np.triu(matrix, 1))
    return float(np.abs(np.linalg.eigvals(step)).max()), max(float(later.sum(axis=1).max()), 0.1)


class GridChain(Chain):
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
        return _sweep_rate(self.discounted.tobytes(), tuple(self.modes.order))

    def coarse(self) -> CoarseChain:
        if not (self._coarse and self._coarse.suits(self.policy)):
            self._coarse = None  # frees its band first
            self._coarse = CoarseChain(self.policy, self.discounted, self.modes)
        return self._coarse

    def expect(self, value: Floats) -> Floats:
        (n_z, n_k), w, out = self.shape, np.empty(self.shape), np.empty(self.shape)
        rows, work = value.reshape(self.shape), self.n_states * (1 + n_z / 8)

        def shocks(start: int, stop: int) -> None:
            sweeps.gather(w[start:stop], self.policy[start:stop], out[start:stop])

        over_spans(lambda a, b: mix(self.discounted, rows, a, b, w), 0, n_k, work, self.threads)
        over_spans(shocks, 0, n_z, self.n_states, self.threads)
        return out.reshape(-1)

    def push(self, mass: Floats) -> Floats:
        moved, out = np.empty(self.shape), np.empty(self.shape)
        sweeps.scatter(mass.reshape(self.shape), self.policy, moved)
        mix(np.ascontiguousarray(self.transition.T), moved, 0, self.shape[1], out)
        return out.reshape(-1)

    def iterate(
        self, sweep: Callable[[], float], reward: Floats, value: Floats, tol: float
    ) -> float:
        """Sweep while that pays, and return a bound on the last relative residual."""
        pace, (rate, lag) = Pace(*_PACE), self._rate_and_lag
        while (change := lag * sweep()) > tol and not self.slow and pace.keeps_up(change):
            if rate > _FAST_RATE:
                residual = self.expect(value)
                residual += reward
                residual -= value
                self.coarse().correct(residual, value)
        return change

    def relax(self, reward: Floats, value: Floats, scale: Floats, tol: float) -> float:
        if self._rate_and_lag[0] > _FAST_RATE and self.factorises_cheaply():
            return np.inf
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

    def factorises_cheaply(self) -> bool:
        """The errors of a policy that jumps about are not smooth, so a coarse grid helps less."""
        return self.shape[0] == 1 or (self.n_states <= _FACTORISED and not self._rises)

    def worth_factorising(self, steps: int) -> bool:
        return super().worth_factorising(steps) or self.direct.beats(steps)

    def inverse(self) -> Operator:
        if self.direct.beats_a_general_lu(self.steps):
            return self.direct.elimination.solve
        return super().inverse()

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

    @property
    def _rises(self) -> bool:
        return not (self.policy[:, 1:] < self.policy[:, :-1]).any()

    def moves(self, labels: Ints, budget: float) -> Iterator[Moves]:
        arrays, rises = (self.policy, self.transition, labels), self._rises
        if not rises or self.n_states <= _FACTORISED or likely_work(*arrays) <= budget:
            yield grid_moves(*arrays)
        if not rises:  # another order of the states may shorten its jumps
            yield from super().moves(labels, budget)

    def lumps(self) -> Ints:
        """Where only rare shocks move the policy, a grid point's states are nearly closed."""
        return np.tile(np.arange(self.shape[1]), self.shape[0])

    def flows(self, mass: Floats, groups: Ints, lumped: bool) -> csr_array:
        if not lumped:
            return super().flows(mass, groups, lumped)
        rows, own = groups.reshape(self.shape), np.flatnonzero(mass)
        successors = self.transition.argmax(axis=1)[:, None]  # any one tells the group
        up, total = (
            mass[own] * (self.policy.reshape(-1)[own] % 1),
            csr_array((groups.max() + 1,) * 2),
        )
        for rounded, amounts in ((np.floor, mass[own] - up), (np.ceil, up)):
            targets = rows[successors, rounded(self.policy).astype(np.int32)].reshape(-1)[own]
            total += csr_array((amounts, (groups[own], targets)), shape=total.shape)
        return total

    def reversed(self, beta: float) -> Chain:
        return ReversedGrid(self, beta, self.policy, self.transition)

    def mass_sweeper(self, recurrent: np.ndarray, one_class: bool) -> Sweeper:
        leaves = (self.transition - np.diag(self.transition.diagonal())).any(axis=1)
        if not leaves.all() or not self._rises:
            return super().mass_sweeper(recurrent, one_class)
        return MassSweeps(self.policy, self.transition, recurrent.reshape(self.shape), one_class)
