"""A rough exact solution, from which the approximate LP takes scales, weights and first rows."""

from contextlib import suppress

import numpy as np

from pipeline.methods.exact import ExactSolver
from pipeline.solve.context import Run, Settings
from pipeline.solve.result import Result
from tasks.arrays import Actions, Floats, Ints
from tasks.chains.ergodic import stationary
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError

# A grid of this size is fine enough for scales and weights, and is solved in a millisecond.
_POINTS = 1025
# States that the ergodic distribution never visits keep this share, so the LP stays bounded.
_UNVISITED = 1e-3


def rough_solution(
    problem: Discounted, run: Run, exhaustive: bool = False
) -> tuple[Result, Floats]:
    """Solve a small problem to guide a run. Return its result and its scale in each state."""
    settings = Settings(tol=1.0, exhaustive=exhaustive)
    subrun = Run(settings, run.threads, stop=run.stop, only_guides=True)
    result = ExactSolver().attempt(problem, subrun)
    return result, problem.scale(result.policy, result.value, run.threads)


class Pilot:
    """A rough solution, interpolated to every state of a problem."""

    def __init__(self, problem: Discounted, run: Run) -> None:
        self.problem, self.coarse, self.stride = problem, problem, 1
        stride = -(-(problem.states.n_points - 1) // (_POINTS - 1))
        if stride > 1 and (coarse := problem.coarser(stride, 2)):
            with suppress(InputError):  # the coarse grid leaves some state no action
                coarse.check_feasible()
                self.coarse, self.stride = coarse, stride
        self.result, scale = rough_solution(self.coarse, run, run.settings.exhaustive)
        self.scale, self.actions = self._interpolated(scale)

    def _interpolated(self, values: Floats) -> tuple[Floats, Actions]:
        """Return coarse `values`, and the coarse policy, interpolated to every state."""
        actions = self.coarse.actions_in(0, self.result.policy)
        if self.stride == 1:
            return values, actions
        guess = self.problem.operator.coarsening.refine(self.stride, values, actions)
        return guess.value, guess.actions

    def ergodic_weights(self) -> Floats:
        """Return weights that follow the ergodic distribution, but are positive in every state."""
        chain = self.coarse.markov_chain(self.result.policy, 1)
        mass = self._interpolated(stationary(chain, 1).mass)[0]
        return mass / mass.sum() + _UNVISITED / len(mass)

    def pairs(self, cells: Ints) -> tuple[Ints, Actions]:
        """Return the states at the edges of each cell, and their guessed best actions."""
        states = np.unique(np.clip([cells[:-1], cells[1:] - 1], 0, None)).astype(np.int32)
        return states, self.actions[states]
