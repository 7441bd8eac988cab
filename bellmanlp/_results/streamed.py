"""A solution that holds coefficients, and works out its arrays only where they are read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from bellmanlp._models.base import BaseModel
from bellmanlp._results import starts
from bellmanlp._results.parts import estimate
from bellmanlp._results.solution import Solution
from bellmanlp._results.statistics import Sample, Variables, quantile_levels
from pipeline.solve.long_run import pile_warning
from pipeline.solve.result import Result
from storage.format import Record
from tasks.arrays import Floats, Ints, spaced
from tasks.bellman import Problem
from tasks.chains.ergodic import Stationary, moments
from tasks.errors import InputError
from tasks.streams.certified import Walk
from tasks.streams.lazy import LazyArray

_PATHS, _PERIODS = 256, 200
# A standard error is the spread of a statistic among this many groups of paths.
_GROUPS = 32
# Paths have not settled if their two halves are this many standard errors apart.
_DRIFT = 4.5


class StreamedSolution(Solution):
    """Its arrays are lazy: `np.asarray(solution.upper[0, 5:9])` computes just that part.

    Its statistics come from simulation, and have a `standard_error`.
    """

    def _lay_out(self) -> None:
        assert self._result.streamed
        self._answer = answer = self._result.streamed
        self._stream, self._axes = answer.stream, answer.stream.axes

        def decided(name: str, states: Ints) -> np.ndarray:
            return self._decide(answer.actions(states))[name]

        self._decided = {
            name: self._lazy(partial(decided, name), empty.dtype)
            for name, empty in self._decide(answer.actions(np.empty(0, np.int64))).items()
        }

    def _lazy(self, read: Callable[[Ints], Any], dtype: Any) -> Any:
        return LazyArray(self._axes.shape, read, dtype)

    def _decide(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        if self._problem.continuous:
            return {"policy": actions.astype(np.int64), "policy_weight": actions % 1}
        return {"policy": self._problem.labels(actions).astype(np.int64)}

    def _at(self, states: Ints) -> dict[str, Callable[[], np.ndarray]]:
        return self.model._variables_at(states, **self._decide(self._answer.actions(states)))

    def _variables(self) -> dict[str, Callable[[], np.ndarray]]:
        def lazily(name: str, empty: Callable[[], np.ndarray]) -> Any:
            return self._lazy(lambda states: self._at(states)[name](), empty().dtype)

        return {n: partial(lazily, n, own) for n, own in self._at(np.empty(0, np.int64)).items()}

    def _line(self) -> Floats:
        grid, *others = self._stream.grids.values()
        return super()._line() if others else np.array([grid.low, grid.high])

    def _needs_arrays(self, what: str, instead: str) -> NoReturn:
        raise InputError(
            f"{what}: needs an array over the states, and a streamed solution has none; {instead}"
        )

    @cached_property
    def _long_run(self) -> tuple[Stationary, Floats]:
        self._needs_arrays("ergodic", "use mean, std, quantile, gini or simulate")

    def _estimate(self) -> NoReturn:
        self._needs_arrays("grid_error", "ask it of an exact solve on fewer points")

    def occupancy(self, initial: Any = None) -> NoReturn:
        self._needs_arrays("occupancy", "use simulate")

    def _drawn(self, given: Any, field: str, seed: int, count: int) -> Ints:
        rng = np.random.default_rng([seed, 1])
        if not isinstance(given, Mapping):
            mass = self._initial(given, field)
            return rng.choice(len(mass), count, p=mass)
        return starts.drawn(field, given, self._stream, self.model._shock_transitions(), rng, count)

    def _usual_starts(self, count: int) -> Ints:
        return np.resize(self._answer.starts, count)

    def _follow(self, first: Ints, draws: Floats) -> tuple[Ints, Ints]:
        self._answer.remember(found := self._answer.walk(first, draws))
        return found.states.reshape(-1), found.actions.reshape(-1)

    def _paths(
        self, initial: Any = None, paths: int = _PATHS, periods: int = _PERIODS, seed: int = 0
    ) -> Ints:
        """Return the states of paths, after a start of half as many periods that is thrown away."""
        paths, seed = checks.whole("paths", paths, 2, 10**7), checks.whole("seed", seed, 0)
        periods, answer = checks.whole("periods", periods, 2, 10**8 // paths), self._answer
        usual = initial is None and (paths, periods, seed) == (_PATHS, _PERIODS, 0)
        if usual and answer.long_run:
            return answer.long_run.states
        if initial is None:
            first = self._usual_starts(paths)
        else:
            first = self._drawn(initial, "initial", seed, paths)
        draws = np.random.default_rng(seed).random((paths, periods // 2 + periods))
        found = Walk(
            *(own.reshape(draws.shape)[:, -periods:] for own in self._follow(first, draws))
        )
        answer.long_run = found if usual else answer.long_run
        return found.states

    @cached_property
    def _named(self) -> Variables:
        each = self._variables() | {"value": lambda: self.value}
        model, policy = self.model, self._result.policy
        return Variables(self._stream, policy, each, model._events(), model._constants())

    def _sample(self, of: Any, states: Ints) -> Sample:
        own, counts = np.unique(states, return_counts=True)
        return self._named.sample(self._named.checked(of), own, counts / states.size)

    def _samples(self, of: Any, initial: Any) -> Iterator[Sample]:
        yield self._sample(of, self._paths(initial))

    def _piles(self, states: Ints) -> list[str]:
        grids = self._stream.grids
        points = dict(zip(self.dims, np.unravel_index(states, self._axes.shape), strict=True))
        # An end and its neighbour say whether the model goes on beyond it.
        near = [
            np.union1d(spaced(len(g), 16), [min(1, len(g) - 1), max(len(g) - 2, 0)])
            for g in grids.values()
        ]
        found = []
        for end in self._stream.on_points(near).open_ends():
            share = (points[end.axis] == end.at % len(grids[end.axis])).mean()
            found += pile_warning(self._axes, end, share, self.model._has_floor)
        return found

    def _simulated(self, statistic: Callable[[Sample], Any], of: Any, how: dict[str, Any]) -> Any:
        checks.known_keys(how, ("initial", "paths", "periods", "seed"), "a simulated statistic")
        self._named.checked(of)
        states = self._paths(**how)
        groups, half = np.array_split(states, min(_GROUPS, len(states))), states.shape[1] // 2
        whole = self._sample(of, states)
        each = np.array([statistic(self._sample(of, group)) for group in groups])
        drift = np.array(
            [
                self._sample(of, g[:, half:]).mean() - self._sample(of, g[:, :half]).mean()
                for g in groups
            ]
        )
        noise = drift.std(ddof=1) / np.sqrt(len(drift))
        if len(drift) > 7 and abs(drift.mean()) > _DRIFT * noise + 1e-9 * abs(whole.mean()):
            message = (
                f"periods: the paths have not settled: the mean moves by {drift.mean():.3g} "
                f"between their halves, which the standard error leaves out; raise it from "
                f"{states.shape[1]}"
            )
            self._warn([message], 5)
        self._warn(self._piles(states) if self._checks_grid else [], 5)
        return estimate(statistic(whole), each.std(axis=0, ddof=1) / np.sqrt(len(each)))

    def mean(self, of: Any = None, **how: Any) -> Any:
        """Estimate a mean in the long run, over `paths` of `periods` each, drawn by `seed`.

        They start from `initial`, or else from the long run of a coarse grid.
        """
        return self._simulated(Sample.mean, of, how)

    def std(self, of: Any = None, **how: Any) -> Any:
        return self._simulated(Sample.std, of, how)

    def quantile(self, of: Any, q: Any, **how: Any) -> Any:
        return self._simulated(partial(Sample.quantile, levels=quantile_levels(q)), of, how)

    def gini(self, of: Any = None, **how: Any) -> Any:
        return self._simulated(Sample.gini, of, how)

    def _summarised(self) -> Record:
        from bellmanlp._display.views import View

        shown = View(self._axes, None, None, None, thin=True).states()
        self._answer.shown = Walk(shown, self._answer.actions(shown))
        self._heard, self._checks_grid = [], True
        mean, sample = self.mean(), self._sample(None, self._paths())
        self._result.warnings += self._heard
        one_class = Stationary(sample.weights, np.zeros(len(sample.weights), np.int32))
        table = moments(one_class, sample.values).tolist()
        return {"classes": None, "moments": table, "mean_se": mean.standard_error}


def solution_of(model: BaseModel, method: Method, problem: Problem, result: Result) -> Solution:
    return (StreamedSolution if result.streamed else Solution)(model, method, problem, result)
