"""The periods of a `Model`'s horizon. If it has tables, many of them are worked on at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tasks.arrays import BATCH, Actions, Floats, Ints, batches
from tasks.compile.trials import AUDITED_CALLS
from tasks.criteria.finite_horizon import Periods
from tasks.product import table_kernels
from tasks.product.operator import ProductOperator
from tasks.product.tabulated import TabulatedEvaluator
from tasks.threads import WORTH_A_THREAD


class ProductPeriods(Periods):
    """Makes each period's operator from the first's, when it is asked for."""

    first: ProductOperator

    def __init__(self, first: ProductOperator) -> None:
        assert first.spec.calendar
        self.first, self.calendar = first, first.spec.calendar

    def __len__(self) -> int:
        return len(self.calendar.betas)

    def __getitem__(self, t: Any) -> Any:
        return self.first.in_period(range(len(self))[t])

    def __copy__(self) -> ProductPeriods:
        return self.changed(copy.copy)

    def changed(self, change: Callable[[Any], Any]) -> ProductPeriods:
        return ProductPeriods(change(self.first))

    def _shocks(self, periods: range) -> tuple[Floats, Ints]:
        """Return each period's matrices side by side, the first discounted; and their sizes."""
        times, matrices = slice(periods.start, periods.stop), self.calendar.matrices
        rows = [
            (m[times] if m.ndim > 2 else m[None].repeat(len(periods), 0)).reshape(len(periods), -1)
            for m in matrices or [np.ones((1, 1))]
        ]
        rows[0] = self.calendar.betas[times, None] * rows[0]
        return np.hstack(rows), np.array([matrix.shape[-1] for matrix in matrices] or [1])

    def induct(self, stop: int, arrays: Floats, labels: Ints, threads: int) -> int:
        first, tables = self.first, self.first.tables
        # A long period is better shared among threads, and its overheads do not matter.
        is_long = threads > 1 and first.actions.n_pairs > 4 * WORTH_A_THREAD
        if is_long or not (first.tries_tables and (post := tables.post_decision(stop - 1))):
            return stop
        size = first.actions.n_pairs + sum(matrix.size for matrix in first.shocks)
        periods = range(max(stop - max(4 * BATCH // size, 1), post.periods.start), stop)
        data = TabulatedEvaluator(first.spec, tables, post).data(periods, threads)
        span = periods.start, stop, post.periods.start, tables.reward.size * tables.reward.by_period
        label_of = first.actions.to_labels(np.arange(first.actions.count, dtype=np.int32))
        out, scratch = (arrays, labels, label_of, first.precision.margin), np.empty((4, post.size))
        return table_kernels.induct(data, post.steps, self._shocks(periods), span, scratch, out)

    def _runs(self) -> Iterator[tuple[range, Any]]:
        """Yield runs of periods, with their post-decision states if they have tables."""
        first, periods = self.first, range(0)
        while periods.stop < len(self):
            periods = first.tables.periods_with(periods.stop)
            yield periods, first.tables.post_decision(periods.start) if first.tries_tables else None

    def to_audit(self, labels: Actions) -> Iterable[int]:
        """The functions that were tabulated are checked here, on pairs from the whole horizon."""
        if not self.first.tries_tables:
            return range(len(self))
        first, count = self.first, self.first.states.count
        states, choices = first.sample(AUDITED_CALLS, labels)
        first.tables.audit(*np.divmod(states, count), choices)
        untabulated = (t for periods, post in self._runs() if not post for t in periods)
        return sorted({0, *untabulated, len(self) - 1})

    def to_remark_on(self, labels: Actions) -> Iterator[int]:
        """Only a period in which some motion reports anything can leave the grids."""
        by_period = labels.reshape(len(self), -1)
        states = np.arange(by_period.shape[1])
        for periods, post in self._runs():
            if not post:
                yield from periods
            elif post.may_report:
                for part in batches(periods.start, periods.stop, max(BATCH // len(states), 1)):
                    times = np.arange(part.start, part.stop)
                    choices = self.first.actions.from_labels(by_period[part])
                    reports = post.reports(times[:, None], states, choices)
                    yield from times[reports.any(axis=1)].tolist()
