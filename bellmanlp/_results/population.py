"""The solution of a model that can end and has no horizon, whose statistics are of a population."""

from functools import cached_property
from typing import Any, NoReturn

from bellmanlp._results.by_period import PILE
from bellmanlp._results.grid_error import marginal
from bellmanlp._results.solution import Solution
from bellmanlp._results.starts import Initial
from pipeline.solve.dead_ends import uniform
from storage.format import Record
from tasks.arrays import Floats, Ints
from tasks.errors import InputError
from tasks.parts import GridEnd


class PopulationSolution(Solution):
    """Its statistics describe the steady population in which entrants arrive from `initial`.

    One agent has no long run, so `ergodic` raises an error, and `population` takes its place.
    """

    _has_long_run = False

    @cached_property
    def _long_run(self) -> NoReturn:
        raise InputError("ergodic: a process that ends has no long run; use population(initial)")

    def _summarised(self) -> Record:
        return {"classes": 0, "moments": []}

    @cached_property
    def _latest(self) -> dict[bytes, Floats]:
        """The population from the last start that was asked for, which statistics often share."""
        return {}

    def _visits(self, start: Floats) -> Floats:
        if (key := start.tobytes()) not in self._latest:
            visits = self._problem.population(self._result.policy, start, self._threads)
            self._latest.clear()
            self._latest[key] = visits
        return self._latest[key]

    def _mass_from(self, start: Floats | None) -> Floats:
        start = uniform(self.value.size, self._result.dead) if start is None else start
        return (visits := self._visits(start)) / visits.sum()

    def _mass(self, initial: Any) -> Floats:
        return self.distribution(initial).reshape(-1)

    def population(self, initial: Initial = None) -> Floats:
        """Return the expected number of periods that one entrant spends in each state.

        Parameters
        ----------
        initial : array_like or dict, optional
            Where entrants arrive, as in `Solution.population`.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`. Its sum is the expected lifetime.
        """
        visits = self._visits(start := self._initial(initial))
        self._warn(self._grid_warnings(start) if self._checks_grid else [])
        return visits.reshape(self.value.shape).copy()

    def distribution(self, initial: Initial = None) -> Floats:
        """Return the share of the steady population that is in each state.

        Parameters
        ----------
        initial : array_like or dict, optional
            Where entrants arrive, as in `population`.

        Returns
        -------
        numpy.ndarray
            Shaped like `value`. It sums to one.
        """
        return (visits := self.population(initial)) / visits.sum()

    def _piles(self, ends: list[GridEnd], mass: Floats) -> list[tuple[GridEnd, float]]:
        """An even start leaves a point's share at the end, whatever the policy."""
        shares = [(end, marginal(self, mass, end.axis)[0]) for end in ends]
        return [(end, row[end.at]) for end, row in shares if row[end.at] > PILE + 1 / len(row)]

    def _default_starts(self, seed: int, count: int) -> Ints:
        return self._draw_starts(None, "initial", seed, count)
