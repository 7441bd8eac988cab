"""The solution of a finite horizon, whose statistics are by period."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._results import starts
from bellmanlp._results.grid_error import marginal
from bellmanlp._results.solution import Solution
from bellmanlp._results.starts import Initial
from bellmanlp._results.statistics import Measure, WeightedValues
from pipeline.solve.dead_ends import uniform
from storage.format import Record
from tasks.arrays import Floats, Ints
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import InputError, SolverError
from tasks.parts import GridEnd

# The share of one period's mass that counts as a pile at the end of a grid.
_PILE = 0.01


class HorizonSolution(Solution):
    """The solution of a finite horizon. Its arrays and statistics have the period as first axis.

    It has no long run, so `ergodic` raises an error, and `distribution` takes its place.
    """

    _problem: FiniteHorizon  # type: ignore[assignment]
    _has_long_run = False

    @cached_property
    def _long_run(self) -> NoReturn:
        raise InputError("ergodic: a finite horizon has no long run; use distribution(initial)")

    def _summarised(self) -> Record:
        return {"classes": 0, "moments": []}

    def _mass(self, initial: Any) -> Floats:
        return self.distribution(initial).reshape(-1)

    def _statistic(self, measure: Measure, samples: Iterable[WeightedValues]) -> Any:
        return np.array([measure(sample) for sample in samples])

    def _state_weights(self, initial: Any) -> Floats:
        if np.shape(initial) != (shape := self.value.shape)[1:]:
            return super()._state_weights(initial)
        return starts.in_first_period(checks.weights("initial", initial, shape[1:]), shape)

    def distribution(self, initial: Initial = None) -> Floats:
        """Return the distribution over states in each period, starting from `initial`.

        Parameters
        ----------
        initial : array_like or dict, optional
            A probability for each state of the first period. Or it is a dict that gives each state
            a level, or a weight for each grid point. A shock that the dict leaves out starts in its
            stationary distribution. By default, every state is equally likely, apart from any dead
            ends.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`. Each period's entries sum to one.

        Raises
        ------
        InputError
            If `initial` is not a distribution over the states that have a feasible plan.
        SolverError
            If a period's probabilities do not sum to one.

        Warns
        -----
        BellmanWarning
            If `initial` is not given, weights in a dict do not sum to one, or a grid seems too
            short or too coarse.
        """
        mass = self._mass_from(start := self._initial(initial))
        self._warn(self._grid_warnings(start, mass) if self._checks_grid else [])
        return mass.reshape(self.value.shape)

    def _mass_from(self, start: Floats | None) -> Floats:
        if start is None:
            start = uniform(self._problem.operator.states.count, self._result.dead)
        mass = starts.in_first_period(start, self.value.shape)
        mass = self._problem.distribution(self._result.policy, mass, self._threads)
        totals = mass.reshape(len(self.value), -1).sum(axis=1)
        if not (mass.min() >= 0 and np.abs(totals - 1).max() <= 1e-9):
            raise SolverError("the distribution does not sum to one; check the model's chances")
        return mass

    def _piles(self, ends: list[GridEnd], mass: Floats) -> list[tuple[GridEnd, float]]:
        """What is at an end counts in every period after the first, and after the last too."""
        if not ends:
            return []
        problem, last, found = self._problem, len(self.value) - 1, []
        with problem.period(last) as operator:
            chain = operator.chain(
                problem.actions_in(last, self._result.policy), 1, stochastic=True
            )
            later = np.append(mass[problem.span(0).stop :], chain.push(mass[problem.span(last)]))
        for end in ends:
            first, rest = (marginal(self, each, end.axis) for each in (mass, later))
            # An even start leaves a point's share at the end, whatever the policy.
            if (share := rest[:, end.at].max()) > _PILE + min(first[0, end.at], 1 / first.shape[1]):
                found.append((end, share))
        return found

    def _default_starts(self, seed: int, count: int) -> Ints:
        return self._draw_starts(None, "initial", seed, count)

    def _path_length(self, periods: Any) -> int:
        horizon = len(self.value)
        return checks.whole("periods", horizon if periods is None else periods, 1, horizon)
