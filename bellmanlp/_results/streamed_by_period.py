"""The streamed solution of a finite horizon, whose statistics are simulated period by period."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._results.by_period import PILE, pooled_shares
from bellmanlp._results.parts import Pool, estimate
from bellmanlp._results.starts import Initial
from bellmanlp._results.statistics import Measure, WeightedValues, is_pooled
from bellmanlp._results.streamed import GROUPS, LeastError, StreamedSolution, error_of
from pipeline.solve.long_run import pile_warning
from storage.format import Record
from tasks.arrays import Ints
from tasks.errors import InputError
from tasks.parts import GridEnd

_PATHS = 2048


class StreamedHorizonSolution(StreamedSolution):
    """A streamed solution whose arrays and statistics have the period as their first axis."""

    _has_horizon = True

    def _lay_out(self) -> None:
        super()._lay_out()
        self._problem = self._bounds.stream.problem  # type: ignore[assignment]

    @cached_property
    def _long_run(self) -> NoReturn:
        raise InputError("ergodic: a finite horizon has no long run; use mean, or simulate")

    def population(self, initial: Initial = None) -> NoReturn:
        """Raise an `InputError`, since a distribution is an array over all the states.

        Parameters
        ----------
        initial : array_like or dict, optional
            Not used.
        """
        self._needs_arrays(
            "distribution or population", "use mean, std, quantile, gini or simulate"
        )

    distribution = population

    def _default_starts(self, seed: int, count: int) -> Ints:
        self._warn([f"initial: {self._default_start}"])
        return np.random.default_rng([seed, 1]).integers(self._stream.states.count, size=count)

    def _paths(self, initial: Any = None, paths: int = _PATHS, seed: int = 0) -> Ints:  # type: ignore[override]
        """Return the states of paths through the whole horizon, shape (paths, periods)."""
        paths = checks.whole("paths", paths, 2, 10**8 // len(self.value))
        first = self._starts(None, initial, seed := checks.whole("seed", seed, 0), paths)
        return self._walk(
            first, np.random.default_rng(seed).random((paths, len(self.value)))
        ).states

    def _by_period(self, of: Any, states: Ints, pool: Pool) -> list[WeightedValues]:
        samples = [self._sample(of, column) for column in states.T]
        if not is_pooled(pool):
            return samples
        return [WeightedValues.pooled(samples, pooled_shares(pool, np.ones(len(samples))))]

    def _grouped(self, of: Any, initial: Any, pool: Pool) -> Iterator[WeightedValues]:
        return iter(self._by_period(of, self._paths(initial), pool))

    def _pile_warnings(self, end: GridEnd, is_there: np.ndarray) -> list[str]:
        """An even start leaves a point's share at the end, whatever the policy."""
        first, *later = is_there.mean(axis=0)
        share, even = max(later, default=0.0), 1 / self._axes.sizes[end.axis]
        is_pile = share > PILE + min(first, even)
        return [pile_warning(self._axes, end, share, "one period's mass")] if is_pile else []

    def _simulated(
        self,
        name: str,
        statistic: Measure,
        of: Any,
        options: dict[str, Any],
        least_error: LeastError = None,
    ) -> Any:
        checks.known_keys(options, ("initial", "paths", "seed", "pool"), "a simulated statistic")
        self._cached_namespace.checked(of)
        pool = options.pop("pool", False)
        wholes = self._by_period(of, states := self._paths(**options), pool)
        groups = np.array_split(states, min(GROUPS, len(states)))
        by_period = zip(*(self._by_period(of, group, pool) for group in groups), strict=True)
        values, errors = list[Any](), list[Any]()
        for t, (whole, parts) in enumerate(zip(wholes, by_period, strict=True)):
            if name == "gini" and not whole.has_total and any(x.has_total for x in wholes):
                self._warn([f"of: its mean is not positive in period {t}, so its Gini is NaN"])
                values, errors = [*values, np.nan], [*errors, np.nan]
                continue
            values.append(statistic(whole))
            usable = [part for part in parts if name != "gini" or part.has_total]
            errors.append(error_of(statistic, whole, usable, least_error) if usable[1:] else np.nan)
        self._warn(self._boundary_warnings(states) if self._checks_grid else [])
        return estimate(*(x[0] if is_pooled(pool) else np.array(x) for x in (values, errors)))

    def _summarised(self) -> Record:
        self._keep_shown()
        return {"classes": 0, "moments": []}
