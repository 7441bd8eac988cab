"""An exact solution on a few points of each grid, which gives the LPs their scales and weights.

It only guides them: the bounds do not rest on it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from pipeline.methods.pilot import rough_solution
from pipeline.solve.context import Run
from pipeline.solve.long_run import distributions_and_shares, mixture
from tasks.arrays import Floats, Ints, spaced
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError, ShortcutFailed, SolverError
from tasks.streams.stream import Stream, TrialBounds
from tasks.streams.survey import StateSample
from tasks.streams.tensor import Axis, Tensor

# It takes no more states, points on one grid, or reward evaluations in a search, than these.
_STATES, _POINTS, _WORK = 20_000, 2049, 3e8
_STARTS = 256


def _small_problem(stream: Stream) -> tuple[list[Ints], Discounted] | None:
    """Return evenly spaced points of each grid and the problem on them, or None if too costly."""
    most = _POINTS
    while most > 1:
        marks = [spaced(len(grid), most) for grid in stream.states.grids.values()]
        if stream.states.n_shocks * math.prod(map(len, marks)) <= _STATES:
            operator = stream.on_points(marks)
            if operator.cost.search <= _WORK:
                return marks, Discounted(operator)
        most = int(most / 1.2)
    return None


class Sketch:
    """A coarse solution, which is interpolated to estimate scales and the long run."""

    def __init__(self, stream: Stream, basis: Tensor, run: Run) -> None:
        self.stream, self.solved = stream, None
        if small := _small_problem(stream):
            marks, problem = small
            try:
                result, sizes = rough_solution(problem, run)
                self.solved = problem, result
            except ShortcutFailed:
                raise
            except InputError:  # a few points can leave a state no action that the grid has
                pass
        if not self.solved:
            marks = [np.zeros(1, np.int64)] * len(stream.states.grids)
            sizes = np.full(stream.states.n_shocks, self._typical_scale(basis))
        pairs = zip(stream.states.grids.values(), marks, strict=True)
        self.basis = Tensor(tuple(Axis.pointwise(*pair) for pair in pairs))
        self.sizes = sizes.reshape(stream.states.n_shocks, -1)

    def _typical_scale(self, basis: Tensor) -> float:
        """Return one scale for all states, from the rewards in a sample of them."""
        stream, shocks = self.stream, self.stream.states.n_shocks
        zeros = np.zeros((3, shocks, basis.size))
        states = StateSample((0,), 2000, np.empty(0, np.int64)).states(basis, shocks)
        trial = TrialBounds(basis, zeros, zeros[:2])
        rewards = np.abs(stream.maximize_roughly(trial, states).above)
        size = np.quantile(rewards[rewards > 0], 0.25) if rewards.any() else 1.0
        return float(stream.problem.shift(size))

    def scale(self, states: Ints) -> Floats:
        """Return an estimate of the discounted absolute reward of states."""
        return np.exp(self.basis.values(np.log(self.sizes), states))

    def _per_coefficient(self, basis: Tensor, along: Callable[..., Floats]) -> Floats:
        """Map the log scale to the coefficients of `basis`, applying `along` to each axis."""
        table = np.log(self.sizes).reshape(-1, *(axis.size for axis in self.basis.axes))
        for n, (source, target) in enumerate(zip(self.basis.axes, basis.axes, strict=True), 1):
            table = np.moveaxis(along(np.moveaxis(table, n, -1), source, target), -1, n)
        return np.exp(table.reshape(len(table), -1))

    def floor(self, basis: Tensor) -> Floats:
        """Return the coefficients of a function that lies a little below the scale."""

        def least(table: Floats, source: Axis, target: Axis) -> Floats:
            t, order = target.sequence, target.degree + 1
            starts = np.maximum(np.searchsorted(source.knots, t[:-order], "right") - 1, 0)
            stops = np.searchsorted(source.knots, t[order:]) + 1
            supports = zip(starts, stops, strict=True)
            return np.stack([table[..., a:b].min(-1) for a, b in supports], -1)

        if len(basis.terms) == 1:
            return 0.9 * self._per_coefficient(basis, least)
        first = np.arange(basis.size) < math.prod(basis.sizes(basis.terms[0]))
        return 0.9 * self.sizes.min(axis=1, keepdims=True) * first

    def variables(self, basis: Tensor) -> sparse.csr_array:
        """Return M in coefficients = M y, where a unit of y moves the value by about its scale."""

        def central(table: Floats, source: Axis, target: Axis) -> Floats:
            first, weights = source.weights(target.centres)
            return sum(table[..., first + m] * row for m, row in enumerate(weights.T))  # type: ignore[return-value]

        if len(basis.terms) == 1:
            sizes = np.minimum(self._per_coefficient(basis, central), 1e3 * self.floor(basis))
        else:
            sizes = np.median(self.sizes, axis=1, keepdims=True) * np.ones(basis.size)
        needed = np.flatnonzero(np.tile(basis.needed, len(sizes)))
        return sparse.diags_array(sizes.ravel(), format="csr")[:, needed]

    @cached_property
    def mass(self) -> Floats:
        """The long-run distribution on the sketch's points, or a uniform one if it is unknown."""
        if self.solved:
            with suppress(SolverError):
                return mixture(*distributions_and_shares(*self.solved, 1)).reshape(self.sizes.shape)
        return np.full(self.sizes.shape, 1 / self.sizes.size)

    def density(self, states: Ints) -> Floats:
        """Return weights that follow the long-run distribution, but are positive everywhere."""
        return self.basis.values(self.mass * self.mass.size + 1e-3, states)

    def starts(self) -> Ints:
        """Draw states from the estimate of the long-run distribution."""
        rng, axes = np.random.default_rng(0), self.basis.axes
        if not self.solved:
            return rng.integers(self.stream.states.count, size=_STARTS)
        drawn = rng.choice(self.mass.size, _STARTS, p=self.mass.ravel() / self.mass.sum())
        shocks, *places = np.unravel_index(drawn, (len(self.mass), *(a.size for a in axes)))
        return self.basis.join(shocks, [a.marks[at] for a, at in zip(axes, places, strict=True)])
