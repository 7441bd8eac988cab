"""The periods of a `Model`'s horizon. If it has tables, many of them are worked on at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import BATCH, Actions, Floats, Ints, batches
from tasks.compile.trials import AUDITED_CALLS
from tasks.criteria.finite_horizon import Periods, naming_period
from tasks.product import table_kernels
from tasks.product.dead_ends import DeadEnds
from tasks.product.operator import ProductOperator
from tasks.product.tabulated import TabulatedEvaluator
from tasks.threads import WORTH_A_THREAD

# With continuous choices, setting up a period can cost as much as its search. So operators are kept
# if all periods have no more states and choices than this, counting so many for each operator.
_MOST_KEPT, _OPERATOR_SIZE = 2**19, 2**11


class ProductPeriods(Periods):
    """Makes each period's operator from the first's, when it is asked for."""

    first: ProductOperator

    def __init__(self, first: ProductOperator, terminal: Callable[[], Floats]) -> None:
        assert first.spec.calendar
        self.first, self.calendar, self.terminal = first, first.spec.calendar, terminal
        #: The first period whose dead ends are known.
        self._known = len(self)
        self._kept: dict[int, ProductOperator] = {}

    def __len__(self) -> int:
        return len(self.calendar.betas)

    def __getitem__(self, t: Any) -> Any:
        if (t := range(len(self))[t]) in self._kept:
            return self._kept[t]
        operator = self.first.in_period(t)
        if (dead := self._dead_from(t)) is not None and dead[t : t + 2].any():
            operator.given_dead_ends = DeadEnds(dead[t], dead[t + 1])
        size = len(self) * (operator.states.count + operator.actions.count + _OPERATOR_SIZE)
        if operator.spec.continuous and size <= _MOST_KEPT:
            self._kept[t] = operator
        return operator

    def all_viable(self) -> ProductPeriods:
        (twin := ProductPeriods(self.first, self.terminal))._dead = None
        return twin

    @cached_property
    def _dead(self) -> np.ndarray | None:
        """Marks on the dead ends of each period and of the end, if there can be any."""
        if not ((forbidden := self.terminal() == -np.inf).any() or self.first.spec.dead_ends):
            return None
        marks = np.zeros((len(self) + 1, len(forbidden)), bool)
        marks[-1] = forbidden
        return marks

    def _dead_from(self, first: int) -> np.ndarray | None:
        """Return those marks, after finding the dead ends back to a period."""
        if (dead := self._dead) is not None:
            for t in reversed(range(first, self._known)):
                with naming_period(t):
                    dead[t], self._known = self.first.in_period(t).dead_before(dead[t + 1]), t
        return dead

    def dead_states(self) -> np.ndarray | None:
        dead = self._dead_from(0)
        return dead[:-1].reshape(-1) if dead is not None and dead[:-1].any() else None

    def __copy__(self) -> ProductPeriods:
        return self.changed(copy.copy)

    def changed(self, change: Callable[[Any], Any]) -> ProductPeriods:
        return ProductPeriods(change(self.first), self.terminal)

    def _shocks(self, periods: range) -> tuple[Floats, Ints]:
        """Return each period's matrices side by side, and their sizes.

        There are two sets: with the first matrix discounted, and with a one for each possible move.
        """
        times, matrices = slice(periods.start, periods.stop), self.calendar.matrices
        rows = [
            (m[times] if m.ndim > 2 else m[None].repeat(len(periods), 0)).reshape(len(periods), -1)
            for m in matrices or [np.ones((1, 1))]
        ]
        both = (
            np.hstack([self.calendar.betas[times, None] * rows[0], *rows[1:]]),
            np.hstack(rows) > 0,
        )
        return np.array(both), np.array([matrix.shape[-1] for matrix in matrices] or [1])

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
        dead = self._dead_from(stop)
        marks = np.zeros(0, bool) if dead is None else dead.reshape(-1)
        out, scratch = (
            (arrays, labels, label_of, first.precision.margin, marks),
            np.empty((6, post.size)),
        )
        start = table_kernels.induct(data, post.steps, self._shocks(periods), span, scratch, out)
        self._known = min(self._known, start)
        return start

    def _runs(self) -> Iterator[range]:
        """Yield the runs of periods whose motions are tabulated together."""
        periods = range(0)
        while periods.stop < len(self):
            yield (periods := self.first.tables.periods_with(periods.stop))

    def to_check(self) -> Iterator[int]:
        tables = self.first.tables
        if not self.first.tries_tables or self._dead is not None:
            yield from range(len(self))
            return
        length = max(4 * BATCH // tables.reward.size, 1) if tables.reward.by_period else len(self)
        for part in batches(0, len(self), length):
            rewards = tables.rewards(periods := range(part.start, part.stop), 1)
            best = rewards.reshape(-1, tables.reward.n_choices).max(axis=1)
            yield from () if np.isfinite(best).all() else periods

    def to_audit(self, labels: Actions) -> Iterable[int]:
        """The functions that were tabulated are checked here, on pairs from the whole horizon."""
        if not self.first.tries_tables:
            return range(len(self))
        first, count = self.first, self.first.states.count
        states, choices = first.sample(AUDITED_CALLS, labels)
        first.tables.audit(*np.divmod(states, count), choices)
        untabulated = (
            t for run in self._runs() if first.tables.reporting(run) is None for t in run
        )
        return sorted({0, *untabulated, len(self) - 1})

    def to_remark_on(self, labels: Actions) -> Iterator[int]:
        """Only a period in which some motion reports anything can leave the grids."""
        by_period, tables = labels.reshape(len(self), -1), self.first.tables
        states = np.arange(by_period.shape[1])
        for periods in self._runs():
            if not self.first.tries_tables or (reports_any := tables.reporting(periods)) is None:
                yield from periods
            elif reports_any and (post := tables.post_decision(periods.start)):
                for part in batches(periods.start, periods.stop, max(BATCH // len(states), 1)):
                    times = np.arange(part.start, part.stop)
                    choices = self.first.actions.from_labels(by_period[part])
                    reported = post.reports(times[:, None], states, choices) > 0
                    if (dead := self._dead_from(part.start)) is not None:
                        reported &= ~dead[part]
                    yield from times[reported.any(axis=1)].tolist()
