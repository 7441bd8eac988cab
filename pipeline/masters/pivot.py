"""The master that pivots on every state at once.

One binding constraint per state is a basis of the LP. Swapping in each state's best constraint
and solving that one linear system is a block pivot, and it is Howard's policy iteration.
"""

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.bellman import EVERY_STATE, Basis, Candidate, Cuts, Problem
from tasks.chains.evaluation import evaluate, scale_of
from tasks.cuts import largest_excess, pivot

# A basis that is about to change is solved only to this share of the last violation.
_LOOSENESS = 0.03
# A residual adds up over the periods, so past a horizon of this many it must be smaller still.
_PERIODS = 20
# Rounds in which only errors of evaluation are chased, before the threshold starts to rise.
_PATIENCE = 12
# A coarse grid is solved to this residual over n_k squared.
_ROUGH = 0.1
# After this many, a search of every state does more good than further local pivots.
_MOST_RESTARTS = 12
# Among continuous actions, a coarse grid is done when this share of its states is still violated.
_STRAGGLERS = 0.02


class PivotMaster:
    # The relative residual of the first solve.
    _FIRST = 1e-4
    # Once no more than this share of states changes action, the next basis is probably the last.
    _NEARLY_DONE = 0.003

    def __init__(self, problem: Problem, basis: Basis, run: Run, rough: bool = False) -> None:
        """A coarse grid is off by the square of its spacing anyway, so it is solved `rough`."""
        self.problem, self.run = problem, run
        self.value, self.policy, self.earned = basis.value, basis.policy, basis.earned
        self.chain = problem.chain(self.policy, run.threads)
        self.scale = self.value
        #: Relative residuals: that of the final solve, and that of the next one.
        self.target = max(rough * _ROUGH / problem.resolution**2, problem.roundoff / 2)
        self.accuracy = max(self._FIRST, self.target)
        #: The relative violation that counts as one.
        self.threshold = 10 * self.target if rough else problem.threshold
        self.most_rounds = problem.n_states + 1000
        self._pivots = self._noisy_rounds = 0

    @property
    def rows(self) -> int:
        return self.problem.n_states

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.value, self.policy, self.earned, self.scale, self.chain)

    @property
    def tight(self) -> bool:
        """Whether the basis is solved as well as it will be."""
        return self.accuracy <= self.target

    def rescale(self, fresh: bool) -> None:
        self.scale = scale_of(self.chain, self.earned, self.value, self.scale, fresh)

    def solve(self) -> None:
        self.rescale(fresh=(aimed := self.tight) and not self.problem.is_coarse)
        residual = evaluate(
            self.chain, self.earned, self.value, self.scale, self.accuracy, self.problem.roundoff
        )
        self.accuracy = min(self.accuracy, residual)
        if self.tight and not aimed and self.scale is not self.value:
            PivotMaster.solve(self)  # by the right scale, which may be smaller

    def new_among(self, cuts: Cuts) -> Cuts:
        """Drop the cuts that are in the basis already, or violated by round-off alone."""
        real = cuts.excess > self.threshold * np.abs(self.scale[cuts.states])
        return cuts.take(real & (cuts.actions != self.policy[cuts.states]))

    def violation(self, cuts: Cuts) -> float:
        self._violation = largest_excess(cuts.states, cuts.excess, self.scale)
        return self._violation

    def is_optimal(self, cuts: Cuts) -> bool:
        return self.tight and not cuts.size

    def add(self, cuts: Cuts) -> None:
        self.swap(cuts)
        self._pivots += 1
        # Shrinking the share makes sure that loose solves cannot cycle.
        share = _LOOSENESS * 0.9 ** max(self._pivots - 8, 0)
        share *= min(_PERIODS * (1 - self.problem.modulus), 1.0)
        self.accuracy = max(share * min(self._violation, 1.0), self.target)
        if cuts.size <= self._NEARLY_DONE * self.problem.n_states:
            self.accuracy = self.target  # which spares a search that finds nothing
        self._watch_for_ties()

    def swap(self, cuts: Cuts) -> None:
        if cuts.size:
            pivot(cuts.states, cuts.actions, cuts.rewards, self.policy, self.earned)
            self.chain.policy_changed()

    def _watch_for_ties(self) -> None:
        """Tied actions can take turns for ever, on errors that 1 / (1 - beta) has magnified."""
        if self._violation * (1 - self.problem.modulus) < self.problem.roundoff and self.tight:
            self._noisy_rounds += 1
            if self._noisy_rounds > _PATIENCE:
                self.threshold *= 1.5

    def snapshot(self) -> Snapshot:
        return Basis(self.value, self.policy, self.earned).snapshot()


class NewtonMaster(PivotMaster):
    """Among continuous actions, every state's best one moves each round, so all are swapped in.

    That is Newton's method on Bellman's equation. It never ends exactly, so it stops on `tol`.
    """

    def __init__(self, problem: Problem, basis: Basis, run: Run, rough: bool) -> None:
        super().__init__(problem, basis, run, rough)
        enough = min(run.settings.tol, 1e-9) * (1 - problem.modulus) / 8
        self.threshold = max(self.threshold, enough)
        self.target = max(self.target, enough / 10)

    def search(self) -> Cuts:
        self.greedy = self.run.search(self.problem, self.value, EVERY_STATE)
        self.policy[:], self.earned[:] = self.greedy.actions, self.greedy.rewards
        self.chain.policy_changed()
        return self.greedy.take(
            np.flatnonzero(self.greedy.excess > self.threshold * np.abs(self.scale))
        )

    def is_optimal(self, cuts: Cuts) -> bool:
        if self.problem.is_coarse:
            return cuts.size <= _STRAGGLERS * self.problem.n_states
        return super().is_optimal(cuts)

    def swap(self, cuts: Cuts) -> None:
        self.value += self.greedy.excess  # a step of value iteration comes free


class ImpatientMaster(PivotMaster):
    """Where plain steps are slow, it pivots inside Gauss-Seidel sweeps before it solves in earnest.

    If news must cross a long chain of states, most bases on the way are not worth solving.
    """

    # A table's later searches pass over most pairs, and cost less than solving a basis too well.
    _FIRST, _NEARLY_DONE = 1e-2, 0.0

    def solve(self) -> None:
        if not self.chain.slow:
            self.rescale(fresh=False)
            before = self.value.copy()
            change = self.chain.relax(self.earned, self.value, self.scale, self.accuracy)
            if change > max(self.accuracy, self.problem.roundoff):
                self.chain.slow, self.value[:] = True, before  # sweeps do best from below
            elif not self.tight:
                return
        if self.chain.slow:
            self.rescale(fresh=False)
            change = self.problem.sweep_with_pivots(self.candidate, np.empty(0), self.target)
            if change <= self.target:
                self.accuracy = self.target
        super().solve()


class SweepingMaster(PivotMaster):
    """On a grid, the master also holds the two constraints next to each binding one.

    The paper seeds each new grid with just these. Here they follow the basis as it moves, and
    are pivoted on inside the sweeps that solve the linear system.
    """

    def __init__(
        self, problem: Problem, basis: Basis, run: Run, *, rough: bool, cold: bool
    ) -> None:
        super().__init__(problem, basis, run, rough)
        if cold:
            super().solve()
        self._neighbours, basis.neighbours = basis.neighbours, None

    @property
    def rows(self) -> int:
        return 3 * self.problem.n_states

    def solve(self) -> None:
        # Few grids take a second round, so these make room for the search instead of being kept.
        neighbours, self._neighbours = self._neighbours, None
        if neighbours is None:
            neighbours = np.full((2, self.problem.n_states), np.nan)
        for _ in range(_MOST_RESTARTS if self.problem.monotone else 2):
            self.accuracy = self.target
            self.rescale(fresh=False)
            change = self.problem.sweep_with_pivots(self.candidate, neighbours, self.accuracy)
            if change <= max(self.accuracy, self.threshold):
                self.rescale(fresh=not self.problem.is_coarse)
                return
            # The sweeps are slow here: solve for the policy that they reached, and try again.
            self.accuracy = max(_LOOSENESS * min(change, 1.0), self.target)
            super().solve()
            self.run.check_stop()
