"""Policy iteration (Howard 1960), as a master that pivots on every state at once.

A basis of the LP has one binding constraint for each state, and so is a policy. Its basic solution
is the value of that policy,

    v = r + beta P v.

Swapping in each state's most violated constraint is a block pivot, and is the policy improvement
step. Early policies are evaluated only roughly, as in modified policy iteration (Puterman 1994,
sections 6.4 and 6.5).
"""

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import as_bytes
from tasks.chains.evaluation import evaluate, scale_of
from tasks.criteria.discounted import Discounted
from tasks.cuts import EVERY_STATE, Cuts, largest_excess
from tasks.policy import Guess, Iterate

# A policy that is about to change is evaluated only to this share of the last violation.
_FORCING = 0.03
# After this many rounds whose violations are only errors of evaluation, the threshold rises.
_NOISY_ROUNDS = 12
# A coarse grid is solved to this residual over n_k squared.
_COARSE_RESIDUAL = 0.1
# After this many restarts of the sweeps, a full search does more good than further local pivots.
_MOST_RESTARTS = 12
# Among continuous actions, a coarse grid is done when this share of its states is still violated.
_STRAGGLERS = 0.1
# The most rounds of local steps in continuous choices that may come between two full searches.
_MOST_STEPS = 12
# They end once the largest violation is within this many times the threshold.
_NEARLY_SOLVED = 30


class PivotMaster:
    """Modified policy iteration, whose evaluations tighten as the violations shrink."""

    # The relative residual of the first solve.
    _FIRST_ACCURACY = 1e-4
    # Once no more than this share of states changes action, the next policy is probably the last.
    _NEARLY_DONE = 0.003

    def __init__(self, problem: Discounted, guess: Guess, run: Run, exact: bool = False) -> None:
        """Unless `exact`, a coarse grid is solved only to the order of its spacing squared."""
        self.problem, self.run, self.value = problem, run, guess.value
        self.policy = problem.policy(guess.actions, run.threads, guess.rewards)
        rough = problem.states.is_coarse and not exact
        grid_residual = rough * _COARSE_RESIDUAL / problem.states.resolution**2
        self.scale = self.value
        #: The relative residual of the final evaluation. `accuracy` is that of the next one.
        self.target = max(grid_residual, problem.precision.roundoff / 2)
        self.accuracy = max(self._FIRST_ACCURACY * problem.contracts, self.target)
        #: The least relative violation that is acted on.
        self.threshold = 10 * self.target if rough else problem.precision.threshold
        self.most_rounds = problem.states.count + 1000
        self._pivots = self._noisy_rounds = 0

    @property
    def rows(self) -> int:
        return self.problem.states.count

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.policy, self.value, self.scale)

    @property
    def is_accurate(self) -> bool:
        """Whether the accuracy of policy evaluation has reached its target."""
        return self.accuracy <= self.target

    def rescale(self, fresh: bool) -> None:
        """Update the scale of errors, which is the policy's discounted absolute reward."""
        self.scale = scale_of(self.policy.chain, self.policy.rewards, self.value, self.scale, fresh)

    def solve(self) -> None:
        """Evaluate the policy to the current accuracy."""
        self.problem.check_ends(self.policy.actions, self.policy.chain)
        self.rescale(fresh=(was_accurate := self.is_accurate) and not self.problem.states.is_coarse)
        (_, rewards, chain), roundoff = self.policy, self.problem.precision.roundoff
        residual = evaluate(chain, rewards, self.value, self.scale, self.accuracy, roundoff)
        self.accuracy = min(self.accuracy, residual)
        if self.is_accurate and not was_accurate and self.scale is not self.value:
            PivotMaster.solve(self)  # again with a fresh scale, which may be smaller

    def new_among(self, cuts: Cuts) -> Cuts:
        """Drop the cuts that the policy has already, or that only round-off violates."""
        significant = cuts.excess > self.threshold * np.abs(self.scale.take(cuts.states))
        return cuts.take(significant & (cuts.actions != self.policy.actions.take(cuts.states)))

    def violation(self, cuts: Cuts) -> float:
        self._violation = largest_excess(cuts.states, cuts.excess, self.scale)
        return self._violation

    def is_optimal(self, cuts: Cuts) -> bool:
        return self.is_accurate and not cuts.size

    def add(self, cuts: Cuts) -> None:
        """Improve the policy, and choose the accuracy of its evaluation."""
        self.swap(cuts)
        self._pivots += 1
        # Shrinking the share makes sure that loose solves cannot cycle.
        share = _FORCING * 0.9 ** max(self._pivots - 8, 0)
        self.accuracy = max(share * min(self._violation, 1.0), self.target)
        if cuts.size <= self._NEARLY_DONE * self.problem.states.count:
            self.accuracy = self.target  # which spares a search that finds nothing
        self._watch_for_ties()
        # A rough solve would cost as much; or it could lead to a policy that never ends.
        if self.policy.chain.solves_directly or not self.problem.contracts:
            self.accuracy = self.target

    def swap(self, cuts: Cuts) -> None:
        self.policy.improve(cuts)

    def _watch_for_ties(self) -> None:
        """Raise the threshold if the violations stay as small as the errors of evaluation.

        Those errors are magnified by 1 / (1 - beta), and can make tied actions alternate for ever.
        """
        is_noise = self.problem.residual_for(self._violation) < self.problem.precision.roundoff
        if is_noise and self.is_accurate:
            self._noisy_rounds += 1
            if self._noisy_rounds > _NOISY_ROUNDS:
                self.threshold *= 1.5

    def snapshot(self) -> Snapshot:
        return {"value": self.value, "policy": self.policy.actions}


class NewtonMaster(PivotMaster):
    """Policy iteration for continuous actions, which is Newton's method on Bellman's equation.

    Every state's best action moves in each round, so all are swapped in. The iteration never
    ends exactly, so it stops on `tol`.
    """

    def __init__(self, problem: Discounted, guess: Guess, run: Run) -> None:
        super().__init__(problem, guess, run)
        tolerance = problem.residual_for(min(run.settings.tol, 1e-9)) / 8
        self.threshold = max(self.threshold, tolerance)
        self.target, self._steps_left = max(self.target, tolerance / 10), _MOST_STEPS
        # A grid between two others starts near its solution, and only guides the next.
        is_between = problem.states.is_coarse and bool(run.history)
        self._steps_suffice = is_between and problem.operator.local_search.steps_move_every_choice

    def _switch_to(self, greedy: Cuts) -> Cuts:
        """Take every state's new action, and return the constraints that are violated."""
        self.greedy = greedy
        as_bytes(self.policy.actions)[:] = as_bytes(greedy.actions)
        self.policy.rewards[:] = greedy.rewards
        self.policy.chain.policy_changed()
        return greedy.take(np.flatnonzero(greedy.excess > self.threshold * np.abs(self.scale)))

    def search(self) -> Cuts:
        """Switch to a better policy, and return the constraints that are violated.

        Local steps take the place of a search for as long as they leave too much to stop.
        """
        if self._steps_left and (local_search := self.problem.operator.local_search).takes_steps:
            self._steps_left -= 1
            cuts = self._switch_to(local_search.step(self.iterate, self.run.threads))
            if self._steps_suffice:
                return cuts
            if not self.is_optimal(cuts):
                # Convergence is quadratic, so the step after a small violation would find none.
                self._steps_left *= self.violation(cuts) > _NEARLY_SOLVED * self.threshold
                return cuts
        self._steps_left = _MOST_STEPS
        return self._switch_to(self.run.search(self.problem.operator, self.value, EVERY_STATE))

    def is_optimal(self, cuts: Cuts) -> bool:
        if self.problem.states.is_coarse:
            return cuts.size <= _STRAGGLERS * self.problem.states.count
        return super().is_optimal(cuts)

    def swap(self, cuts: Cuts) -> None:
        self.value += self.greedy.excess  # a step of value iteration comes free

    def add(self, cuts: Cuts) -> None:
        super().add(cuts)
        if not self._steps_left:  # a full search comes next, and may be the last
            self.accuracy = self.target


class GaussSeidelMaster(PivotMaster):
    """Policy iteration that turns to Gauss-Seidel sweeps where successive approximation is slow.

    If values must propagate along a long chain of states, most policies on the way are not worth
    evaluating. So the policy is improved inside the sweeps, and evaluated after them.
    """

    # A table's later searches skip most pairs, so they cost less than an accurate evaluation.
    _FIRST_ACCURACY, _NEARLY_DONE = 1e-2, 0.0

    def solve(self) -> None:
        chain, local_search = self.policy.chain, self.problem.operator.local_search
        if not chain.slow:
            self.rescale(fresh=False)
            before = self.value.copy()
            change = chain.relax(self.policy.rewards, self.value, self.scale, self.accuracy)
            if change > max(self.accuracy, self.problem.precision.roundoff):
                chain.slow, self.value[:] = True, before  # sweeps do best from below
            elif not self.is_accurate:
                return
        if chain.slow:
            self.rescale(fresh=False)
            if local_search.sweep(self.iterate, np.empty(0), self.target) <= self.target:
                self.accuracy = self.target
        super().solve()


class SweepingMaster(PivotMaster):
    """Policy iteration on a grid, which also holds the constraints of each action's two neighbours.

    Trick and Zin (1997) seed each new grid with just these. Here they follow the changing policy,
    and are pivoted on inside the Gauss-Seidel sweeps that evaluate it.
    """

    def __init__(self, problem: Discounted, guess: Guess, run: Run, cold: bool) -> None:
        super().__init__(problem, guess, run)
        if cold:
            super().solve()
        self._neighbours, guess.neighbours = guess.neighbours, None

    @property
    def rows(self) -> int:
        return 3 * self.problem.states.count

    def solve(self) -> None:
        # Few grids take a second round, so the neighbours' rewards are freed before the search.
        neighbours, self._neighbours = self._neighbours, None
        if neighbours is None:
            neighbours = np.full((2, self.problem.states.count), np.nan)
        operator = self.problem.operator
        for _ in range(_MOST_RESTARTS if operator.monotone else 2):
            self.accuracy = self.target
            self.rescale(fresh=False)
            change = operator.local_search.sweep(self.iterate, neighbours, self.accuracy)
            if change <= max(self.accuracy, self.threshold):
                self.rescale(fresh=not self.problem.states.is_coarse)
                return
            # The sweeps are slow here: evaluate the policy that they reached, and try again.
            self.accuracy = max(_FORCING * min(change, 1.0), self.target)
            super().solve()
            self.run.check_stop()
