"""The exact LP (Trick and Zin 1997, equations 3 and 4) in HiGHS, warm-started in each round.

    minimise sum(v)  subject to  v(s) - beta P(s, a) . v >= r(s, a)  for the pairs (s, a) so far.

HiGHS has an absolute tolerance of 1e-9, and values can span many magnitudes. So in each round it
solves for the *correction* to the current value, magnified until the largest violation is one.
Only right-hand sides change, which preserves the simplex basis. HiGHS chooses the binding
constraints, and the policy that they form is then evaluated to round-off.
"""

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from scipy import sparse

from pipeline.masters.highs import INFINITY, LinearProgram
from pipeline.masters.pivot import PivotMaster
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.discounted import Discounted
from tasks.cuts import Cuts
from tasks.policy import Guess

# HiGHS's code for Devex pricing, which unlike its default needs no set-up after each new row.
_DEVEX = 1
# A row that is slacker than this many times the largest violation is as good as absent.
_FARTHEST = 1e9
# A binding row and its two neighbours. Slacker ones only slow each pivot.
_ROWS_PER_STATE = 3


def constraint_rows(operator: BellmanOperator, states: Ints, actions: Actions) -> sparse.csr_array:
    """Return the left-hand sides of pairs' constraints, v[s] - beta P(s, a) . v."""
    entries = np.ones(len(states)), states, np.arange(len(states) + 1)
    identity = sparse.csr_array(entries, shape=(len(states), operator.states.count))
    return identity - operator.beta * operator.transitions(states, actions)


class HighsMaster(PivotMaster):
    """The simplex method on a pool of constraints. Slack ones are dropped unless `keep_rows`."""

    def __init__(
        self, problem: Discounted, guess: Guess, run: Run, seeds: Cuts, keep_rows: bool
    ) -> None:
        """The LP starts with the guess's rows and the `seeds`."""
        super().__init__(problem, guess, run, exact=True)
        self.accuracy, self.keep_rows = self.target, keep_rows
        self.lp = LinearProgram(
            run.check_stop, simplex_dual_edge_weight_strategy=_DEVEX, simplex_scale_strategy=0
        )
        self.lp.add_columns(np.ones(problem.states.count), -INFINITY, INFINITY)
        self.pool = Cuts.empty(0, problem.operator.actions.dtype)
        self.matrix = sparse.csr_array((0, problem.states.count))
        self.binding = np.zeros(0, bool)
        states = np.arange(problem.states.count, dtype=np.int32)
        self._append(Cuts(states, self.policy.actions, self.policy.rewards, np.zeros(len(states))))
        self.binding[:] = True
        self._append(seeds)
        self.lp.start_from(self.binding)
        super().solve()

    @property
    def rows(self) -> int:
        return self.pool.size

    def _append(self, cuts: Cuts) -> None:
        """Add a row for each cut that is not in the pool yet."""

        def keys(pairs: Cuts) -> np.ndarray:
            if not pairs.actions.dtype.names:
                return pairs.states + 1j * pairs.actions
            table = np.column_stack(
                [pairs.states, structured_to_unstructured(pairs.actions, float)]
            )
            return table.view(f"V{8 * table.shape[1]}").ravel()

        cuts = cuts.take(~np.isin(keys(cuts), keys(self.pool)))
        if cuts.size:
            rows = constraint_rows(self.problem.operator, cuts.states, cuts.actions)
            self.lp.add_rows(rows, 0.0)
            self.pool = Cuts.join([self.pool, cuts])
            self.matrix = sparse.vstack([self.matrix, rows], format="csr")
            self.binding = np.append(self.binding, np.zeros(cuts.size, bool))

    def _excess(self) -> Floats:
        """Return each row's violation, or zero if the row binds or the violation is round-off."""
        excess = self.pool.rewards - self.matrix @ self.value
        noise = excess <= self.threshold / 2 * np.abs(self.scale[self.pool.states])
        return np.where(self.binding, 0.0, np.where(noise, np.minimum(excess, 0.0), excess))

    def solve(self) -> None:
        excess = self._excess()
        if (largest := excess.max()) <= 0:
            return
        self.lp.set_row_floors(np.maximum(excess, -_FARTHEST * largest) / largest)
        self.value += largest * self.lp.solve()
        self.binding = self.lp.binding_rows()
        self.swap(self.pool.take(self.binding))
        super().solve()

    def _drop_slack_rows(self) -> None:
        surplus = self.rows - _ROWS_PER_STATE * self.problem.states.count
        if surplus > 0 and not self.keep_rows:
            slack = np.flatnonzero(~self.binding)
            scale = np.abs(self.scale[self.pool.states[slack]]) + 1e-300
            relative = self._excess()[slack] / scale
            dropped = np.sort(slack[np.argsort(relative, kind="stable")[:surplus]])
            self.lp.delete_rows(dropped)
            kept = np.delete(np.arange(self.rows), dropped)
            self.pool, self.matrix = self.pool.take(kept), self.matrix[kept]
            self.binding = self.binding[kept]

    def add(self, cuts: Cuts) -> None:
        self._drop_slack_rows()
        self._append(cuts)
        self._watch_for_ties()
