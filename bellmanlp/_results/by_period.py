"""The solution of a finite horizon, whose statistics are by period."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._results import starts
from bellmanlp._results.grid_error import marginal
from bellmanlp._results.parts import Pool
from bellmanlp._results.solution import Solution
from bellmanlp._results.starts import Initial
from bellmanlp._results.statistics import Measure, WeightedValues, is_pooled
from pipeline.solve.dead_ends import uniform
from storage.format import Record
from tasks.arrays import Floats, Ints
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import InputError, SolverError
from tasks.parts import GridEnd

#: The share of one period's mass that counts as a pile at the end of a grid.
PILE = 0.01


def _among_survivors(mass: Floats) -> Floats:
    """Scale each period's mass to sum to one, if it has any and does not to round-off."""
    totals = mass.sum(axis=tuple(range(1, mass.ndim)), keepdims=True)
    return mass / np.where((totals > 0) & (totals < 1 - 1e-12), totals, 1.0)


def pooled_shares(pool: Pool, alive: Floats) -> Floats:
    """Return the weight of each period, given the share that survives until then."""
    if not np.ndim(pool):
        return alive
    shares = checks.floats("pool", pool, 1)
    if len(shares) != len(alive) or shares.min() < 0 or not shares.any():
        raise InputError(
            f"pool: got {checks.shown(pool)}; give True, or a weight that is not negative "
            f"for each of the {len(alive)} periods"
        )
    for t in np.flatnonzero((shares > 0) & (alive == 0))[:1]:
        raise InputError(f"pool: nobody survives to period t = {t}; give it no weight")
    return shares


class HorizonSolution(Solution):
    """The solution of a finite horizon. Its arrays and statistics have the period as first axis.

    It has no long run, so `ergodic` raises an error, and `distribution` takes its place.
    """

    _problem: FiniteHorizon  # type: ignore[assignment]
    _has_long_run, _has_horizon = False, True

    @cached_property
    def _long_run(self) -> NoReturn:
        raise InputError("ergodic: a finite horizon has no long run; use distribution(initial)")

    def _summarised(self) -> Record:
        return {"classes": 0, "moments": []}

    def _mass(self, initial: Any) -> Floats:
        return _among_survivors(self.population(initial)).reshape(-1)

    def _grouped(self, of: Any, initial: Any, pool: Pool) -> Iterator[WeightedValues]:
        if not is_pooled(pool):
            return self._samples(of, initial)
        mass = self.population(initial)
        shares = pooled_shares(pool, mass.reshape(len(mass), -1).sum(axis=1))
        mass[shares == 0] = 0.0
        samples = self._namespace().samples(of, _among_survivors(mass).reshape(-1))
        return iter([WeightedValues.pooled([*samples], shares)])

    def _statistic(self, measure: Measure, samples: Iterable[WeightedValues], pool: Pool) -> Any:
        if is_pooled(pool):
            return super()._statistic(measure, samples, pool)
        values = [measure(sample) if len(sample.values) else np.nan for sample in samples]
        return np.array(np.broadcast_arrays(*values) if np.ndim(values[0]) else values)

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
            Shaped like `value`. Each period's entries sum to one. With `survival` they are shares
            of the survivors, and zero in a period that nobody reaches.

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
        return _among_survivors(self.population(initial))

    def population(self, initial: Initial = None) -> Floats:
        """Return the probability of being alive and in each state, in each period.

        It raises and warns as `distribution` does.

        Parameters
        ----------
        initial : array_like or dict, optional
            The distribution in the first period, as in `distribution`.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`. Each period's entries sum to the share that survives until then.
        """
        mass = self._survivors(start := self._initial(initial))
        if self._checks_grid:
            self._warn(self._grid_warnings(start, _among_survivors(mass).reshape(-1)))
        return mass

    def _survivors(self, start: Floats) -> Floats:
        mass = starts.in_first_period(start, self.value.shape)
        mass = self._problem.population(self._result.policy, mass, self._threads)
        totals = mass.reshape(len(self.value), -1).sum(axis=1)
        errors = np.diff(totals, prepend=1.0) if self._problem.can_end else np.abs(totals - 1)
        if not (mass.min() >= 0 and errors.max() <= 1e-9):
            raise SolverError("the distribution does not sum to one; check the model's chances")
        return mass.reshape(self.value.shape)

    def _mass_from(self, start: Floats | None) -> Floats:
        if start is None:
            start = uniform(self._problem.operator.states.count, self._result.dead)
        return _among_survivors(self._survivors(start)).reshape(-1)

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
            if (share := rest[:, end.at].max()) > PILE + min(first[0, end.at], 1 / first.shape[1]):
                found.append((end, share))
        return found

    def _default_starts(self, seed: int, count: int) -> Ints:
        return self._draw_starts(None, "initial", seed, count)
