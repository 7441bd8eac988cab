"""The LP for one bound, over a tensor spline: the least function that no action raises, or the
greatest that one policy does not lower.

Each row is met with a margin, so that the states that no sample held are likely to be met too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.highs import Infeasible, LinearProgram, in_units
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats, Ints
from tasks.errors import SolverError
from tasks.streams.stream import Stream
from tasks.streams.survey import Worst
from tasks.streams.tensor import Tensor

# The first masters are unbounded without a box, in units of each coefficient's size.
_FIRST_BOX, _WIDEST_BOX = 1e2, 1e12
# In rows per column: past the first, the slackest rows are dropped down to the second.
_MOST_ROWS, _ROWS_KEPT = 3.0, 2.0
# With more new rows than this, the interior-point solver beats a warm start.
_INTERIOR = 500


class Frame(NamedTuple):
    """What the two LPs on one basis share."""

    stream: Stream
    basis: Tensor
    #: T, for coefficients = T y, such that each y moves the value by about its scale.
    variables: sparse.csr_array
    cost: Floats
    scale: Callable[[Ints], Floats]
    #: The relative gap that the margins may add to each bound.
    margin: float


class TensorMaster:
    most_rounds = 200

    def __init__(self, frame: Frame, side: int, run: Run, snapshot: Callable[[], Snapshot]) -> None:
        """`side` is 1 for the upper bound, and -1 for the lower."""
        self.frame, self.side, self.snapshot, self.box = frame, side, snapshot, _FIRST_BOX
        self.problem, self.columns = frame.stream.problem, len(frame.cost)
        discounted = sparse.csr_array(self.problem.beta * frame.stream.transition)
        self._ahead = sparse.kron(discounted, sparse.eye_array(frame.basis.size), format="csr")
        self.lp = LinearProgram(run.check_stop)
        self.lp.add_columns(side * frame.cost, -self.box, self.box)
        self.states: Ints = np.empty(0, np.int64)
        self.actions: Actions = np.empty(0, np.int64)
        self._matrix, self._floors = sparse.csr_array((0, self.columns)), np.empty(0)
        self._slack, self._fixed = np.empty(0), 0

    @property
    def rows(self) -> int:
        return self.lp.rows

    def require(self, rows: sparse.csr_array) -> None:
        """Keep some combinations of the coefficients non-negative. Call it before `add`."""
        rows = sparse.csr_array(rows @ self.frame.variables)
        self.lp.add_rows(sparse.csr_array(rows / abs(rows).max(axis=1).toarray()[:, None]), 0)
        self._fixed = self.rows

    def unknown(self, cuts: Worst) -> Worst:
        known = set(zip(self.states.tolist(), self.actions.tolist(), strict=True))
        pairs = zip(cuts.states.tolist(), cuts.actions.tolist(), strict=True)
        return cuts.take(np.array([pair not in known for pair in pairs], bool))

    def add(self, cuts: Worst) -> None:
        self._drop_slack_rows()
        self.add_pairs(cuts.states, cuts.actions)

    def add_pairs(self, states: Ints, actions: Actions) -> None:
        if not len(states):
            return
        stream, basis, variables, _, scale, margin = self.frame
        rewards, pairs, targets, chances = stream.moves(states, actions)
        targets, places = np.unique(targets, return_inverse=True)
        odds = sparse.csr_array((chances, (pairs, places)), shape=(len(states), len(targets)))
        ahead = odds @ basis.design(targets, stream.n_shocks) @ self._ahead
        real = np.flatnonzero(rewards > -np.inf)
        rows = (self.side * (basis.design(states, stream.n_shocks) - ahead) @ variables)[real]
        unit = (1 - self.problem.modulus) * scale(states[real])
        floors = self.side * rewards[real] + margin * unit
        rows, floors = in_units(rows, floors, unit)
        rows.data[np.abs(rows.data) < 1e-11] = 0.0
        rows.eliminate_zeros()
        self.lp.add_rows(rows, floors)
        self._matrix = sparse.vstack([self._matrix, rows], format="csr")
        self._floors = np.append(self._floors, floors)
        self.states = np.append(self.states, states[real])
        self.actions = np.append(self.actions, actions[real])

    def _drop_slack_rows(self) -> None:
        if len(self._slack) <= _MOST_ROWS * self.columns + 100:
            return
        drop = np.argsort(self._slack, kind="stable")[int(_ROWS_KEPT * self.columns) :]
        drop = np.sort(drop[self._slack[drop] > self.frame.margin + 1e-7])
        self.lp.delete_rows(drop + self._fixed)
        kept = np.delete(np.arange(len(self.states)), drop)
        self.states, self.actions = self.states[kept], self.actions[kept]
        self._matrix, self._floors = self._matrix[kept], self._floors[kept]
        self._slack = np.delete(self._slack, drop)

    def _widen_box(self) -> None:
        self.box *= 100
        if self.box > _WIDEST_BOX:
            raise SolverError(
                "no spline on these knots bounds the value, as when values span dozens of "
                "magnitudes; use knots='geometric', or move the grid's end away from zero"
            )
        self.lp.set_columns(self.side * self.frame.cost, -self.box, self.box)

    def solve(self) -> None:
        new = len(self.states) - len(self._slack)
        first = {"solver": "ipm"} if new > max(_INTERIOR, self.columns / 3) else {}
        while True:
            try:
                self.y = self.lp.solve(**first)
                break
            except Infeasible:
                self._widen_box()
        self._slack = self._matrix @ self.y - self._floors
        self.coefficients = (self.frame.variables @ self.y).reshape(-1, self.frame.basis.size)

    def tightest(self, per_column: float) -> tuple[Ints, Actions]:
        """Return the pairs that were nearest to binding, and any that have come since."""
        order = np.argsort(self._slack, kind="stable")[: int(per_column * self.columns) + 1]
        order = np.append(order, np.arange(len(self._slack), len(self.states)))
        return self.states[order], self.actions[order]

    def violation(self, cuts: Worst) -> float:
        return float(cuts.measure.max(initial=0.0))

    def is_optimal(self, cuts: Worst) -> bool:
        return not cuts.size
