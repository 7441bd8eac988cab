"""The exact LP in HiGHS, warm-started from round to round.

HiGHS works to 1e-9 in absolute terms, and values can span many magnitudes. So each round it
solves for the *correction* to the current value, magnified until the largest violation is one.
Only right-hand sides change, which keeps the basis. HiGHS chooses the binding constraints, and
their linear system is then solved to round-off.
"""

import numpy as np
from scipy import sparse

from pipeline.masters.highs import INFINITY, LinearProgram
from pipeline.masters.pivot import PivotMaster
from pipeline.solve.context import Run
from tasks.arrays import Floats
from tasks.bellman import Basis, Cuts, Problem

# HiGHS's code for Devex pricing, which unlike its default needs no set-up after each new row.
_DEVEX = 1
# A row that is slacker than this many times the largest violation is as good as absent.
_FARTHEST = 1e9
# A binding row and its two neighbours. Slacker ones only slow each pivot.
_ROWS_PER_STATE = 3


def constraint_rows(problem: Problem, cuts: Cuts) -> sparse.csr_array:
    """Return the left-hand sides, v[s] - beta P(s, a) . v."""
    own = sparse.csr_array(
        (np.ones(cuts.size), cuts.states, np.arange(cuts.size + 1)),
        shape=(cuts.size, problem.n_states),
    )
    return own - problem.beta * problem.transitions(cuts.states, cuts.actions)


class HighsMaster(PivotMaster):
    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        run: Run,
        *,
        seeds: Cuts | None = None,
        keep_rows: bool = False,
    ) -> None:
        """The LP starts with the basis's rows and the `seeds`."""
        super().__init__(problem, basis, run)
        self.accuracy, self.keep_rows = self.target, keep_rows
        self.lp = LinearProgram(
            run.check_stop, simplex_dual_edge_weight_strategy=_DEVEX, simplex_scale_strategy=0
        )
        self.lp.add_columns(np.ones(problem.n_states), -INFINITY, INFINITY)
        self.pool, self.matrix = Cuts.empty(), sparse.csr_array((0, problem.n_states))
        self.binding = np.zeros(0, bool)
        states = np.arange(problem.n_states, dtype=np.int32)
        self._append(Cuts(states, self.policy, self.earned, np.zeros(len(states))))
        self.binding[:] = True
        if seeds is not None:
            self._append(seeds)
        self.lp.start_from(self.binding)
        super().solve()

    @property
    def rows(self) -> int:
        return self.pool.size

    def _append(self, cuts: Cuts) -> None:
        def keys(some: Cuts) -> np.ndarray:
            return some.states + 1j * some.actions

        cuts = cuts.take(~np.isin(keys(cuts), keys(self.pool)))
        if cuts.size:
            rows = constraint_rows(self.problem, cuts)
            self.lp.add_rows(rows, 0.0)
            self.pool = Cuts.join([self.pool, cuts])
            self.matrix = sparse.vstack([self.matrix, rows], format="csr")
            self.binding = np.append(self.binding, np.zeros(cuts.size, bool))

    def _excess(self) -> Floats:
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
        surplus = self.rows - _ROWS_PER_STATE * self.problem.n_states
        if surplus > 0 and not self.keep_rows:
            slack = np.flatnonzero(~self.binding)
            relative = self._excess()[slack] / (
                np.abs(self.scale[self.pool.states[slack]]) + 1e-300
            )
            dropped = np.sort(slack[np.argsort(relative, kind="stable")[:surplus]])
            self.lp.delete_rows(dropped)
            kept = np.delete(np.arange(self.rows), dropped)
            self.pool, self.matrix = self.pool.take(kept), self.matrix[kept]
            self.binding = self.binding[kept]

    def add(self, cuts: Cuts) -> None:
        self._drop_slack_rows()
        self._append(cuts)
        self._watch_for_ties()
