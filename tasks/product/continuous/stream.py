"""Maximising against a spline where some choices are continuous.

Each state's search starts afresh, so its action is the same whichever states are read with it.
"""

from typing import Any

import numpy as np

from tasks.arrays import Floats, Ints, writable
from tasks.product.continuous import concavity
from tasks.product.continuous.evaluator import ContinuousEvaluator, search_error
from tasks.product.continuous.links import Continuation
from tasks.product.stream import ProductStream, axis_table
from tasks.streams.stream import Residuals, Stream, TrialBounds
from tasks.streams.survey import StateSample


class ContinuousStream(ProductStream):
    @property
    def _evaluator(self) -> ContinuousEvaluator:
        evaluator: Any = self.operator.fused
        return evaluator

    @property
    def state_work(self) -> float:
        return 100 + 3 * self.operator.cost.scan / self.states.count

    def _continuation(self, trial: TrialBounds, coefficients: Floats) -> Continuation:
        cached_basis, link, tables = self._cached
        if cached_basis is not (basis := trial.basis):
            widths = tuple(axis.degree + 1 for axis in basis.axes)
            link = self._evaluator.spline_link(widths, basis.terms)
            tables = tuple(map(axis_table, basis.axes))
            self._cached = basis, link, tables

        def in_python(states: list[int]) -> Floats:
            return basis.values(coefficients, np.array(states, np.int64))

        return Continuation(link and (*link, (tables, writable(coefficients))), in_python)

    def maximize(self, trial: TrialBounds, states: Ints) -> Residuals:
        evaluator, states = self._evaluator, np.require(states, np.int64, ["C", "W"])
        w_upper, w_lower = (self._continuation(trial, w) for w in trial.continuation)
        best = evaluator.search(w_upper, states, (0, evaluator.n_rows - 1))
        for t in np.flatnonzero(best.rewards == -np.inf)[:1].tolist():
            raise self.no_feasible_choice(states[t])
        following, clipped = evaluator.totals(w_lower, states, best.actions)
        upper, lower, floor = (trial.basis.values(f, states) for f in trial.coefficients)
        shortfall = search_error(self.spec) * (2 * np.abs(best.rewards) + np.abs(best.excess))
        residuals = best.excess + shortfall - upper, lower - following.excess
        return Residuals(states, best.actions, upper, lower, floor, *residuals, clipped)

    totals, audit_totals, roundoff = Stream.totals, Stream.audit_totals, Stream.roundoff

    def audit(self, trial: TrialBounds, share: float = 1.0) -> None:
        super().audit(trial, share)
        count = 64 if self._evaluator.reason else max(int(2048 * share), 64)
        sample = StateSample((1,), count, np.empty(0, np.int64))
        states = sample.states(trial.basis, self.states.n_shocks)
        concavity.audit(self._evaluator, states, self.maximize(trial, states).actions, 8)

    def clipping(self, state: int, action: int) -> str:
        python = self._python
        messages = (python.lottery(python.values(state, action + side))[1] for side in (0, 1))
        return next(filter(None, messages))
