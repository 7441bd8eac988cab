"""The approximate LP (Trick and Zin 1997, equations 9 and 10) for any linear basis, in HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.highs import Infeasible, LinearProgram, in_units
from pipeline.masters.simplex import constraint_rows
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import Floats, Ints, batches, indices
from tasks.bases import Approximation, CubicSpline, FeatureMatrix, FunctionBasis
from tasks.bellman import Cuts, Problem
from tasks.errors import InputError, SolverError

# Rows are scaled so that a violation of x could move the value by x of its scale.
_TOLERANCE = 1e-8
# The first masters are unbounded without a box, which is widened until it does not bind.
_FIRST_BOX, _WIDEST_BOX = 1e3, 1e13
# One piece cannot follow values over more magnitudes than this, so its variables need not.
_WIDEST_RANGE = 1e3


def _design(problem: Problem, basis: FunctionBasis, states: Ints) -> sparse.csr_array:
    """Return the rows that give these states' values from all shocks' coefficients."""
    shocks, points = np.divmod(states, problem.shape[-1])
    rows = basis.design(problem.k, points)
    columns = rows.indices + np.repeat(shocks * basis.size, np.diff(rows.indptr))
    width = problem.n_states // problem.shape[-1] * basis.size
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(states), width))


def _variables(problem: Problem, basis: FunctionBasis, scale: Floats) -> sparse.csr_array:
    """Return T, for coefficients = T y, such that each y moves the value by about its scale."""
    k, blocks = problem.k, []
    for row in scale.reshape(-1, len(k)):
        if isinstance(basis, CubicSpline):
            centres = np.convolve(basis.sequence[1:-1], np.ones(3) / 3, "valid")
            starts = np.searchsorted(k, basis.sequence[:-4], "right")
            stops = np.searchsorted(k, basis.sequence[4:], "left")
            least = [row[a:b].min(initial=np.inf) for a, b in zip(starts, stops, strict=True)]
            sizes = np.minimum(np.interp(centres, k, row), _WIDEST_RANGE * np.array(least))
            blocks.append(sparse.diags_array(sizes))
            continue
        # Global features can be dependent, or nearly so: make them orthogonal.
        triangle: Any = np.empty((0, basis.size))
        for points in map(indices, batches(0, len(k))):
            weighted = basis.design(k, points).toarray() / row[points, None]
            triangle = np.linalg.qr(np.vstack([triangle, weighted]), mode="r")
        lengths = np.linalg.norm(triangle, axis=0)
        lengths[lengths == 0] = 1.0
        _, sizes, directions = np.linalg.svd(triangle / lengths, full_matrices=False)
        kept = sizes > 1e-10 * sizes[0]
        blocks.append(directions[kept].T / lengths[:, None] * (len(k) ** 0.5 / sizes[kept]))
    return sparse.csr_array(sparse.block_diag([sparse.csr_array(block) for block in blocks]))


class Objective(NamedTuple):
    """What the LP asks of any basis."""

    scale: Floats
    weights: Floats
    #: Orders for `shape_rows`.
    shape: tuple[int, ...]


class SplineMaster:
    most_rounds = 1000

    def __init__(
        self, problem: Problem, basis: FunctionBasis, run: Run, goal: Objective, context: Snapshot
    ) -> None:
        """`context` is saved with each snapshot."""
        scale, weights, shape = goal
        self.problem, self.basis, self.run = problem, basis, run
        self.scale, self.context, self.box = scale, context, _FIRST_BOX
        n_k = problem.shape[-1]
        self.n_z = problem.n_states // n_k
        self.cells = np.unique(basis.cells(problem.k) + n_k * np.arange(self.n_z)[:, None])
        self.variables = _variables(problem, basis, scale)
        cost = np.zeros(self.variables.shape[0])
        for states in map(indices, batches(0, problem.n_states)):
            cost += weights[states] @ _design(problem, basis, states)
        self.cost = cost @ self.variables
        self.cost /= np.abs(self.cost).max() or 1.0
        self.lp = LinearProgram(run.check_stop, dual_feasibility_tolerance=1e-10)
        self.lp.add_columns(self.cost, -self.box, self.box)
        for order in shape:
            rows = sparse.block_diag([basis.shape_rows(problem.k, order)] * self.n_z, format="csr")
            rows = sparse.csr_array(rows @ self.variables)
            largest = abs(rows).max(axis=1).toarray()
            real = np.flatnonzero(largest > 1e-13 * largest.max(initial=0.0))
            self.lp.add_rows(
                sparse.csr_array(sparse.diags_array(1 / largest[real]) @ rows[real]), 0
            )
        self.pool, self._known = Cuts.empty(), set[tuple[int, int]]()

    @property
    def rows(self) -> int:
        return self.lp.rows

    def _row_scale(self, cuts: Cuts) -> Floats:
        return (1 - self.problem.beta) * self.scale[cuts.states]

    def _unknown(self, cuts: Cuts) -> Cuts:
        pairs = zip(cuts.states.tolist(), cuts.actions.tolist(), strict=True)
        return cuts.take(np.array([pair not in self._known for pair in pairs], bool))

    def add(self, cuts: Cuts) -> None:
        if not (cuts := self._unknown(cuts)).size:
            return
        full = constraint_rows(self.problem, cuts)
        touched, columns = np.unique(full.indices, return_inverse=True)
        narrow = sparse.csr_array((full.data, columns, full.indptr), (cuts.size, len(touched)))
        rows = narrow @ _design(self.problem, self.basis, touched) @ self.variables
        self.lp.add_rows(*in_units(rows, cuts.rewards, self._row_scale(cuts)))
        self.pool = Cuts.join([self.pool, cuts])
        self._known.update(zip(cuts.states.tolist(), cuts.actions.tolist(), strict=True))

    def _widen_box(self) -> bool:
        self.box *= 100
        self.lp.set_columns(self.cost, -self.box, self.box)
        return self.box <= _WIDEST_BOX

    def solve(self) -> None:
        while True:
            try:
                self.y = self.lp.solve()
                break
            except Infeasible:
                if not self._widen_box():
                    raise InputError(
                        "basis: no combination of these features satisfies the constraints; add "
                        "a constant feature"
                    ) from None
        self.coefficients = (self.variables @ self.y).reshape(self.n_z, -1)

    def values(self) -> Floats:
        return self.basis.evaluate(self.coefficients, self.problem.k).reshape(-1)

    def search(self) -> Cuts:
        if isinstance(self.basis, FeatureMatrix):
            trial = Approximation(None, self.values(), self.cells)
        else:
            trial = Approximation(self.basis, self.coefficients, self.cells)
        cuts = self.run.search(self.problem, trial, self.problem.roundoff)
        return self._unknown(cuts.take(cuts.excess > _TOLERANCE * self._row_scale(cuts)))

    def violation(self, cuts: Cuts) -> float:
        return float((cuts.excess / self.scale[cuts.states]).max(initial=0.0))

    def is_optimal(self, cuts: Cuts) -> bool:
        if cuts.size:
            return False
        if np.abs(self.y).max() < 0.99 * self.box:
            return True
        if not self._widen_box():
            raise SolverError(
                "the approximate LP looks unbounded, as when values span dozens of magnitudes; "
                "raise k_min, use knots='geometric', or use an exact method"
            )
        return False

    def tight_cuts(self, value: Floats) -> Cuts:
        """Return the rows that are nearest to binding, to seed the next basis."""
        excess = self.pool.rewards - constraint_rows(self.problem, self.pool) @ value
        order = np.argsort(-excess / self._row_scale(self.pool), kind="stable")
        return self.pool.take(order[: 3 * self.lp.columns])

    def snapshot(self) -> Snapshot:
        return {**self.context, "knots": self.basis.knots, **self.pool._asdict()}
