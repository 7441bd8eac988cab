"""The LP of the average reward in HiGHS (Manne 1960), as a check on policy iteration.

    minimise g  subject to  g + h(s) - P(s, a) . h >= r(s, a)  for the pairs (s, a) so far

Its optimum is the best gain. It fixes h and the actions only in states that the best policy keeps
returning to, so policy iteration then completes them.
"""

import numpy as np
from scipy import sparse

from pipeline.masters.highs import INFINITY, LinearProgram
from pipeline.masters.simplex import constraint_rows
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.criteria.average import Average
from tasks.cuts import EVERY_STATE, Cuts
from tasks.policy import Guess

#: A violation below this share of the rewards and values is within HiGHS's tolerance.
TOLERANCE = 1e-8


class GainProgram:
    def __init__(self, problem: Average, guess: Guess, run: Run, seeds: Cuts) -> None:
        """The LP starts with the guess's rows and the `seeds`."""
        count = problem.states.count
        self.problem, self.run, self.most_rounds = problem, run, 10 * count + 1000
        #: The LP is in units of the largest reward of the guess.
        self.unit = float(np.abs(guess.rewards).max()) or 1.0
        self.lp = LinearProgram(run.check_stop)
        self.lp.add_columns(np.append(np.zeros(count), 1.0), -INFINITY, INFINITY)
        self.greedy = Cuts(
            np.arange(count, dtype=np.int32), guess.actions, guess.rewards, guess.value
        )
        self.value, self.gain = guess.value, -np.inf
        self.add(self.greedy)
        self.add(seeds)

    @property
    def rows(self) -> int:
        return self.lp.rows

    @property
    def size(self) -> float:
        return self.unit + float(np.abs(self.value).max())

    def solve(self) -> None:
        solution = self.unit * self.lp.solve()
        self.value, self.gain = solution[:-1], float(solution[-1])

    def search(self) -> Cuts:
        self.greedy = self.run.search(self.problem.operator, self.value, EVERY_STATE)
        cuts = self.greedy._replace(excess=self.greedy.excess - self.gain)
        return cuts.take(np.flatnonzero(cuts.excess > TOLERANCE * self.size))

    def violation(self, cuts: Cuts) -> float:
        return float(cuts.excess.max(initial=0.0)) / self.size

    def is_optimal(self, cuts: Cuts) -> bool:
        return not cuts.size

    def add(self, cuts: Cuts) -> None:
        if cuts.size:
            rows = constraint_rows(self.problem.operator, cuts.states, cuts.actions)
            rows = sparse.hstack([rows, sparse.csr_array(np.ones((cuts.size, 1)))], format="csr")
            self.lp.add_rows(sparse.csr_array(rows), cuts.rewards / self.unit)

    def snapshot(self) -> Snapshot:
        return {"value": self.value, "policy": self.greedy.actions}
