"""The two-grid method, transposed: solve x = b + beta P' x for mass under a policy on a grid.

With beta below one, x is a discounted occupancy (`TransposedGrid`). With beta = 1 and b = 0, it is
a stationary distribution (`MassSweeps`). Both alternate ordered Gauss-Seidel sweeps with the
transposed Galerkin correction of `coarse_chain` (Briggs, Henson and McCormick 2000, A Multigrid
Tutorial). Throughout, `moved[j, a]` is the mass that chose point a under shock j.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tasks.arrays import TINY, Actions, Floats
from tasks.chains.evaluation import Chain, Operator, Transposed
from tasks.chains.kernels import dot, mix
from tasks.grid.coarse_chain import CoarseChain, shock_modes
from tasks.grid.direct import Direct
from tasks.grid.kernels import coarse, sweeps

# The coarse system is singular, so it is discounted by this much.
_SHIFT = 1e-11
# Sweeps alone do well if mass crosses the class within this many mean durations of a shock.
_FEW_SPELLS = 3.0


class _Sweep:
    """One ordered Gauss-Seidel sweep over all shocks, on mass = source + beta P' mass."""

    def __init__(self, policy: Actions, transition: Floats, beta: float) -> None:
        self.policy, self.modes = policy, shock_modes(transition)
        self.arriving = np.ascontiguousarray(beta * transition.T)
        stay = self.arriving.diagonal().copy()
        arrive = self.arriving - np.diag(stay)
        leak = arrive.sum(axis=0) + (1 - beta * transition.sum(axis=1) if beta < 1 else 0.0)
        spans = np.array([(j, *sweeps.directions(policy[j])) for j in self.modes.order])
        self._arrays = policy, spans, arrive, stay, leak

    def __call__(self, source: Floats, moved: Floats, mass: Floats) -> float:
        return sweeps.sweep_mass(*self._arrays, source, moved, mass, np.empty((1, mass.shape[1])))

    def residual(self, moved: Floats, mass: Floats) -> Floats:
        """Return beta P' mass - mass, given the mass after the policy has `moved` it."""
        mix(self.arriving, moved, 0, mass.shape[1], out := np.empty_like(mass))
        return np.subtract(out, mass, out=out)


class TransposedGrid(Transposed):
    """The transpose of a grid's chain, preconditioned by one two-grid cycle."""

    def __init__(self, chain: Chain, beta: float, policy: Actions, transition: Floats) -> None:
        super().__init__(chain, beta)
        self.sweep, self.discounted = _Sweep(policy, transition, beta), beta * transition
        self.direct = Direct(policy, transition, beta)

    def worth_factorising(self, steps: int) -> bool:
        return self.direct.beats(steps)

    def inverse(self) -> Operator:
        if self.direct.beats(self.steps):
            return self.direct.elimination.solve_transposed
        return super().inverse()

    @cached_property
    def coarse(self) -> CoarseChain:
        return CoarseChain(self.sweep.policy, self.discounted, self.sweep.modes)

    def preconditioner(self) -> Operator:
        def apply(residual: Floats) -> Floats:
            moved, x = np.zeros((2, *self.sweep.policy.shape))
            self.sweep(source := residual.reshape(x.shape), moved, x)
            self.coarse.correct(source + self.sweep.residual(moved, x), x, transposed=True)
            return x.reshape(-1)

        return apply


class MassSweeps:
    """A `Sweeper` for a monotone policy, on the stretch of grid that recurrent states span."""

    def __init__(
        self, policy: Actions, transition: Floats, recurrent: np.ndarray, one_class: bool
    ) -> None:
        visited = np.logical_or.reduce(recurrent)
        low, high = int(visited.argmax()), len(visited) - int(visited[::-1].argmax())
        self.window, self.shape, n = slice(low, high), policy.shape, high - low
        self.policy = np.clip(policy[:, self.window], low, high - 1)  # moves transient states only
        self.policy -= low
        self.sweep = _Sweep(self.policy, transition, 1.0)
        modes = self.sweep.modes
        move = modes.probs @ np.abs(self.policy[:, n // 2] - n // 2)
        self.coarse = None
        if one_class and _FEW_SPELLS * modes.duration * move * len(transition) / 2 < n:
            self.coarse = CoarseChain(self.policy, (1 - _SHIFT) * transition, modes)
            self.totals = self.coarse.restricted(np.ones(self.policy.shape)).reshape(-1)
            null = self.coarse.solved(self.totals.copy().reshape(len(policy), -1), True)
            self.null = null / (dot(self.totals, null.reshape(-1)) + TINY)

    def _correct(self, mass: Floats, moved: Floats) -> None:
        """Apply the coarse correction to `moved`, from which the next sweep computes the mass."""
        assert self.coarse
        step = self.sweep.residual(*map(self.coarse.restricted, (moved, mass)))
        self.coarse.solved(step, True)
        step -= dot(self.totals, step.reshape(-1)) * self.null  # round-off that the shift magnified
        coarse.prolong_and_move(step, self.coarse.nodes, self.policy, moved)

    def __call__(self, all_mass: Floats) -> Iterator[float]:
        window = all_mass.reshape(self.shape)[:, self.window]
        mass, moved = np.ascontiguousarray(window), np.empty(window.shape)
        sweeps.scatter(mass, self.policy, moved)
        while True:
            if self.coarse:
                self._correct(mass, moved)
            change = self.sweep(np.empty((0, 0)), moved, mass)
            if mass is not window:
                window[:] = mass
            yield change
