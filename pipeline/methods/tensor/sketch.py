"""An exact solution on a few points of each grid, which gives the LPs their scales and weights.

It only guides them: the bounds do not rest on it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from pipeline.methods.exact import ExactPlan
from pipeline.solve.context import Run, Settings
from pipeline.solve.long_run import mixed, settle
from tasks.arrays import Floats, Ints, spaced
from tasks.bellman import Problem
from tasks.chains.evaluation import scale_of
from tasks.errors import InputError, Mistrust, SolverError
from tasks.streams.stream import Splines, Stream
from tasks.streams.survey import Sample
from tasks.streams.tensor import Axis, Tensor

# It takes no more states, points on one grid, or reward evaluations in a search, than these.
_STATES, _POINTS, _WORK = 20_000, 2049, 3e8
_STARTS = 256


def _small(stream: Stream) -> tuple[list[Ints], Problem] | None:
    most = _POINTS
    while most > 1:
        marks = [spaced(len(grid), most) for grid in stream.grids.values()]
        if stream.n_shocks * math.prod(map(len, marks)) <= _STATES:
            problem = stream.on_points(marks)
            if problem.search_work(False) <= _WORK:
                return marks, problem
        most = int(most / 1.2)
    return None


class Sketch:
    def __init__(self, stream: Stream, basis: Tensor, run: Run) -> None:
        self.stream, self.solved = stream, None
        if small := _small(stream):
            marks, problem = small
            try:
                own = Run(Settings(tol=1.0), run.threads, stop=run.stop)
                self.solved = problem, ExactPlan().attempt(problem, own)
            except Mistrust:
                raise
            except InputError:  # a few points can leave a state no action that the grid has
                pass
        if self.solved:
            problem, result = self.solved
            chain = problem.chain(result.policy, run.threads)
            sizes = np.abs(scale_of(chain, problem.policy_rewards(result.policy), result.value))
        else:
            marks = [np.zeros(1, np.int64)] * len(stream.grids)
            sizes = np.full(stream.n_shocks, self._typical(basis))
        pairs = zip(stream.grids.values(), marks, strict=True)
        self.basis = Tensor(tuple(Axis.pointwise(*pair) for pair in pairs))
        self.sizes = sizes.reshape(stream.n_shocks, -1)

    def _typical(self, basis: Tensor) -> float:
        stream, nothing = self.stream, np.zeros((3, self.stream.n_shocks, basis.size))
        states = Sample((0,), 2000, np.empty(0, np.int64)).states(basis, stream.n_shocks)
        rewards = np.abs(stream.glance(Splines(basis, nothing, nothing[:2]), states).rise)
        size = np.quantile(rewards[rewards > 0], 0.25) if rewards.any() else 1.0
        return float(size / (1 - stream.problem.modulus))

    def scale(self, states: Ints) -> Floats:
        """Guess the discounted absolute reward."""
        return np.exp(self.basis.values(np.log(self.sizes), states))

    def _per_coefficient(self, basis: Tensor, along: Callable[..., Floats]) -> Floats:
        table = np.log(self.sizes).reshape(-1, *(axis.size for axis in self.basis.axes))
        for n, (own, theirs) in enumerate(zip(self.basis.axes, basis.axes, strict=True), 1):
            table = np.moveaxis(along(np.moveaxis(table, n, -1), own, theirs), -1, n)
        return np.exp(table.reshape(len(table), -1))

    def floor(self, basis: Tensor) -> Floats:
        """Return the coefficients of a function that lies a little below the scale."""

        def least(table: Floats, own: Axis, theirs: Axis) -> Floats:
            t, order = theirs.sequence, theirs.degree + 1
            starts = np.maximum(np.searchsorted(own.knots, t[:-order], "right") - 1, 0)
            stops = np.searchsorted(own.knots, t[order:]) + 1
            return np.stack(
                [table[..., a:b].min(-1) for a, b in zip(starts, stops, strict=True)], -1
            )

        if len(basis.terms) == 1:
            return 0.9 * self._per_coefficient(basis, least)
        first = np.arange(basis.size) < math.prod(basis.sizes(basis.terms[0]))
        return 0.9 * self.sizes.min(axis=1, keepdims=True) * first

    def variables(self, basis: Tensor) -> sparse.csr_array:
        """Return T, for coefficients = T y, such that each y moves the value by about its scale."""

        def central(table: Floats, own: Axis, theirs: Axis) -> Floats:
            first, weights = own.weights(theirs.centres)
            return sum(table[..., first + m] * row for m, row in enumerate(weights.T))  # type: ignore[return-value]

        if len(basis.terms) == 1:
            sizes = np.minimum(self._per_coefficient(basis, central), 1e3 * self.floor(basis))
        else:
            sizes = np.median(self.sizes, axis=1, keepdims=True) * np.ones(basis.size)
        needed = np.flatnonzero(np.tile(basis.needed, len(sizes)))
        return sparse.diags_array(sizes.ravel(), format="csr")[:, needed]

    @cached_property
    def mass(self) -> Floats:
        """Guess the long run, on its own points."""
        if self.solved:
            with suppress(SolverError):
                return mixed(*settle(*self.solved, 1)).reshape(self.sizes.shape)
        return np.full(self.sizes.shape, 1 / self.sizes.size)

    def density(self, states: Ints) -> Floats:
        """Return weights that follow the long run, but leave no state out."""
        return self.basis.values(self.mass * self.mass.size + 1e-3, states)

    def starts(self) -> Ints:
        """Draw states from the guess at the long run."""
        rng, axes = np.random.default_rng(0), self.basis.axes
        if not self.solved:
            return rng.integers(self.stream.n_states, size=_STARTS)
        drawn = rng.choice(self.mass.size, _STARTS, p=self.mass.ravel() / self.mass.sum())
        shocks, *places = np.unravel_index(drawn, (len(self.mass), *(a.size for a in axes)))
        return self.basis.join(shocks, [a.marks[own] for a, own in zip(axes, places, strict=True)])
