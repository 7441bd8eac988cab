"""The approximate LP (Trick and Zin 1997, equations 9 and 10), for any linear basis, in HiGHS.

With v = Phi c, the upper LP finds the least function with v >= T v:

    minimise weights . Phi c  subject to  (Phi c)(s) - beta E (Phi c)(s') >= r(s, a).

The lower LP reverses the objective and the inequality, for the actions of one policy only. It finds
the greatest function with v <= T_policy v. Rows may be required to hold with a margin, so that
those of the states that were never sampled are likely to hold too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.highs import Infeasible, LinearProgram, in_units
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.discounted import Discounted
from tasks.errors import BellmanError, SolverError
from tasks.streams.survey import WorstStates

# An LP with few rows is unbounded, so its variables are boxed, in units of each coefficient's size.
_FIRST_BOX, _WIDEST_BOX = 1e2, 1e12
# Rows per column. When there are more than the first, the slackest are dropped down to the second.
_MOST_ROWS, _ROWS_KEPT = 3.0, 2.0
# With more new rows than this, the interior-point solver beats a warm start.
_INTERIOR = 500


class ApproximateLP(NamedTuple):
    """The data that the upper and lower LPs on one basis share."""

    problem: Discounted
    #: Returns the rows of state-action pairs, over all shocks' coefficients, and their rewards.
    constraints: Callable[[Ints, Actions], tuple[sparse.csr_array, Floats]]
    #: The matrix M in coefficients = M y. A unit of each y moves the value by about its scale.
    variables: sparse.csr_array
    #: The objective, over the coefficients.
    weights: Floats
    #: Returns an estimate of the discounted absolute reward of states.
    scale: Callable[[Ints], Floats]
    #: What to raise if no function of the basis satisfies the rows.
    infeasible: BellmanError
    #: The relative gap that the margins may add to each bound.
    margin: float = 0.0
    #: Whether rows come from samples. They are then many, so slack ones are dropped.
    is_sampled: bool = False


class ApproximateMaster:
    """The upper or the lower LP, over the state-action pairs that have been added."""

    def __init__(
        self, lp: ApproximateLP, side: int, run: Run, snapshot: Callable[[], Snapshot]
    ) -> None:
        """`side` is 1 for the upper bound, and -1 for the lower."""
        self.lp, self.problem, self.side, self.snapshot = lp, lp.problem, side, snapshot
        cost = lp.weights @ lp.variables
        self.cost, self.columns = side * cost / (np.abs(cost).max() or 1.0), len(cost)
        self.most_rounds, self.box = 200 if lp.is_sampled else 1000, _FIRST_BOX
        options = {} if lp.is_sampled else {"dual_feasibility_tolerance": 1e-10}
        self.highs = LinearProgram(run.check_stop, **options)
        self.highs.add_columns(self.cost, -self.box, self.box)
        self.states: Ints = np.empty(0, np.int64)
        self.actions: Actions = np.empty(0, lp.problem.operator.actions.dtype)
        self._matrix, self._floors = sparse.csr_array((0, self.columns)), np.empty(0)
        self._slack, self._fixed = np.empty(0), 0

    @property
    def rows(self) -> int:
        return self.highs.rows

    def require(self, rows: sparse.csr_array) -> None:
        """Constrain `rows @ coefficients` to be non-negative. Call this before `add`."""
        rows = sparse.csr_array(rows @ self.lp.variables)
        largest = abs(rows).max(axis=1).toarray()
        nonzero = np.flatnonzero(
            largest > 1e-13 * largest.max(initial=0.0) * (not self.lp.is_sampled)
        )
        self.highs.add_rows(sparse.csr_array(rows[nonzero] / largest[nonzero, None]), 0)
        self._fixed = self.rows

    def is_new(self, states: Ints, actions: Actions) -> np.ndarray:
        """Return a mask of the state-action pairs that have no row yet."""
        known = set(zip(self.states.tolist(), self.actions.tolist(), strict=True))
        pairs = zip(states.tolist(), actions.tolist(), strict=True)
        return np.array([pair not in known for pair in pairs], bool)

    def new_among(self, cuts: WorstStates) -> WorstStates:
        return cuts.take(self.is_new(cuts.states, cuts.actions))

    def add(self, cuts: WorstStates) -> None:
        if self.lp.is_sampled and len(self._slack) > _MOST_ROWS * self.columns + 100:
            self._drop_slack_rows()
        self.add_pairs(cuts.states, cuts.actions)

    def add_pairs(self, states: Ints, actions: Actions) -> None:
        """Add a row for each feasible state-action pair."""
        if not len(states):
            return
        rows, rewards = self.lp.constraints(states, actions)
        feasible = np.flatnonzero(rewards > -np.inf)
        states, actions = states[feasible], actions[feasible]
        # In these units, a violation of x could move the value by x of its scale.
        unit = self.problem.residual_for(self.lp.scale(states))
        floors = self.side * rewards[feasible] + self.lp.margin * unit
        rows, floors = in_units((self.side * rows @ self.lp.variables)[feasible], floors, unit)
        rows.data[np.abs(rows.data) < 1e-11 * self.lp.is_sampled] = 0.0
        rows.eliminate_zeros()
        self.highs.add_rows(rows, floors)
        self._matrix = sparse.vstack([self._matrix, rows], format="csr")
        self._floors = np.append(self._floors, floors)
        self.states, self.actions = np.append(self.states, states), np.append(self.actions, actions)

    def _drop_slack_rows(self) -> None:
        drop = np.argsort(self._slack, kind="stable")[int(_ROWS_KEPT * self.columns) :]
        drop = np.sort(drop[self._slack[drop] > self.lp.margin + 1e-7])
        self.highs.delete_rows(drop + self._fixed)
        kept = np.delete(np.arange(len(self.states)), drop)
        self.states, self.actions = self.states[kept], self.actions[kept]
        self._matrix, self._floors = self._matrix[kept], self._floors[kept]
        self._slack = np.delete(self._slack, drop)

    def widen_box(self) -> bool:
        """Loosen the variables' bounds, and return whether they are still within the limit."""
        self.box *= 100
        self.highs.set_columns(self.cost, -self.box, self.box)
        return self.box <= _WIDEST_BOX

    def solve(self) -> None:
        many_new_rows = len(self.states) - len(self._slack) > max(_INTERIOR, self.columns / 3)
        options = {"solver": "ipm"} if many_new_rows and self.lp.is_sampled else {}
        while True:
            try:
                self.y = self.highs.solve(**options)
                break
            except Infeasible:
                if not self.widen_box():
                    raise self.lp.infeasible from None
        self._slack = self._matrix @ self.y - self._floors
        self.coefficients = (self.lp.variables @ self.y).reshape(self.problem.states.n_shocks, -1)

    def tightest(self, per_column: float) -> tuple[Ints, Actions]:
        """Return the `per_column * columns` pairs with least slack, and any not yet solved for."""
        order = np.argsort(self._slack, kind="stable")[: int(per_column * self.columns) + 1]
        order = np.append(order, np.arange(len(self._slack), len(self.states)))
        return self.states[order], self.actions[order]

    def violation(self, cuts: WorstStates) -> float:
        return float(cuts.measure.max(initial=0.0))

    def is_optimal(self, cuts: WorstStates) -> bool:
        """Whether no cuts are left and, unless rows are sampled, the box does not bind."""
        if cuts.size or self.lp.is_sampled or np.abs(self.y).max() < 0.99 * self.box:
            return not cuts.size
        if not self.widen_box():
            raise SolverError(
                "the approximate LP looks unbounded, as when values span dozens of magnitudes; "
                "raise k_min, use knots='geometric', or use an exact method"
            )
        return False
