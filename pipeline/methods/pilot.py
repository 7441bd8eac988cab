"""A rough exact solution, from which the approximate LP takes scales, weights and first rows."""

from contextlib import suppress

import numpy as np

from pipeline.methods.exact import ExactPlan
from pipeline.solve.context import Run, Settings
from tasks.arrays import Floats, Ints
from tasks.bellman import Cuts, Problem
from tasks.chains.ergodic import stationary
from tasks.chains.evaluation import scale_of
from tasks.errors import InputError

# Fine enough for scales and weights, and solved in a millisecond.
_POINTS = 1025
# States that the ergodic distribution never visits keep this share, so the LP stays bounded.
_UNVISITED = 1e-3


class Pilot:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.coarse, self.stride = problem, problem, 1
        stride = -(-(len(problem.k) - 1) // (_POINTS - 1))
        if stride > 1 and (coarse := problem.coarser(stride, 2)):
            with suppress(InputError):  # the coarse grid leaves some state no action
                coarse.first_policy()
                self.coarse, self.stride = coarse, stride
        settings = Settings(tol=1.0, exhaustive=run.settings.exhaustive)
        result = ExactPlan().attempt(self.coarse, Run(settings, run.threads, stop=run.stop))
        chain = self.coarse.chain(result.policy, run.threads)
        scale = scale_of(chain, self.coarse.policy_rewards(result.policy), result.value)
        self.coarse_policy = result.policy
        self.scale, self.policy = self._spread(np.abs(scale))

    def _spread(self, values: Floats) -> tuple[Floats, Ints]:
        if self.stride == 1:
            return values, self.coarse_policy
        basis = self.problem.refine(self.stride, values, self.coarse_policy)
        return basis.value, basis.policy

    def ergodic_weights(self) -> Floats:
        mass = self._spread(stationary(self.coarse.markov_chain(self.coarse_policy, 1), 1).mass)[0]
        return mass / mass.sum() + _UNVISITED / len(mass)

    def cuts(self, cells: Ints) -> Cuts:
        """Return the guessed best constraint at the edges of each cell."""
        states = np.unique(np.clip([cells[:-1], cells[1:] - 1], 0, None)).astype(np.int32)
        rewards = self.problem.rewards(states, self.policy[states])
        return Cuts(states, self.policy[states], rewards, np.zeros(len(states)))
