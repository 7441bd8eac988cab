"""The Bellman operator of choosing k_next anywhere between the ends of the grid.

A choice between two points leads to a lottery over them, so the continuation value is linear on
each segment, and the best consumption there solves u'(c) = its slope. The LP has the grid's
variables and a continuum of constraints. An action is a position: see `kernels/positions.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tasks.actions import Positions
from tasks.arrays import Actions, Floats, Ints, indices
from tasks.bellman import Keep
from tasks.cuts import Cuts
from tasks.grid.form import GridForm
from tasks.grid.guesses import GridCoarsening
from tasks.grid.kernels import between, sweeps
from tasks.grid.kernels.utility import utility_terms
from tasks.grid.operator import GridOperator
from tasks.grid.rewards import Consumption
from tasks.grid.windows import Best
from tasks.parts import LocalSearch, Simulator, part
from tasks.policy import Guess
from tasks.threads import Span, over_spans


def _best_consumption(rho: float, k: Floats, w: Floats, out: Floats) -> None:
    """Find the consumption at which marginal utility equals the slope of w, on each segment."""
    between.flatness(k, w, out)
    with np.errstate(over="ignore", under="ignore"):
        if rho == 1:
            out[:] = np.where(out < 1, 0.0, np.inf)
        elif rho == -2:
            np.cbrt(out, out=out)
        elif rho:
            out **= 1 / (1 - rho)


class _LotteryCoarsening(GridCoarsening):
    operator: LotteryOperator

    def first_actions(self) -> Actions:
        """Consume what staying put allows, but no less than at k_min, so as to be feasible."""
        spare = self.operator.budgets - self.operator.k
        return self._positions(self.operator.budgets - np.maximum(spare, spare[:, :1]))

    def _from(self, other: GridOperator, value: Floats, actions: Actions) -> Guess:
        """Interpolate another grid's solution by its consumption, which is smoother than k_next."""
        assert isinstance(other.reward, Consumption)
        k_next = np.interp(actions, np.arange(other.n_k), other.k).reshape(other.shape)
        consumption = self._interpolated(other, other.reward.resources(other.k, other.z) - k_next)
        actions = self._positions(self.operator.budgets - consumption)
        return self.made_feasible(self._interpolated(other, value).reshape(-1), actions)

    def refine(self, stride: int, value: Floats, actions: Actions, threads: int = 1) -> Guess:
        coarse = replace(self.operator, grid=self.operator.grid.thinned(stride))
        return self._from(coarse, value, actions)


@dataclass(eq=False)
class LotteryOperator(GridForm):
    """The operator of a consumption model whose actions are positions between grid points."""

    reward: Consumption

    coarsening = part(_LotteryCoarsening)
    local_search = part(LocalSearch)
    simulator = part(Simulator)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.actions, self.precision = Positions(self.n_k, self.actions.n_pairs), self._precision(4)
        count = self.states.count
        self.cost = self.cost._replace(search=30.0 * count, scan=8.0 * self.n_k * count)

    @cached_property
    def budgets(self) -> Floats:
        return self.reward.resources(self.k, self.z)

    @cached_property
    def _terms(self) -> Any:
        return utility_terms(self.reward.rho)

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        pairs = np.asarray(states, np.int32), np.asarray(actions, np.float64)
        rewards = np.empty(len(states))
        between.rewards_at(self._terms, self.budgets.reshape(-1), self.k, *pairs, rewards)
        return rewards

    def best_between(self, j: int, *window: Any) -> Best:
        k, k_next, w, low, high = window
        _best_consumption(self.reward.rho, k_next, w[None], c := np.empty((1, len(w) - 1)))
        row = between.Row(self.reward.resources(k, self.z[j : j + 1])[0], k_next, w, c[0])
        between.best_between(self._terms, row, low, high, best := tuple(np.empty((3, len(k)))))
        return Best(*best)

    def feasible_actions(self) -> Actions:
        return np.zeros(self.states.count)  # the model has checked that k_min is always in reach

    def maximize(self, w: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep) -> Cuts:
        (start, stop), best = block, np.empty(self.shape)
        rows = between.Row(self.budgets, self.k, w, np.empty((self.n_z, self.n_k - 1)))
        work = self.cost.work(exhaustive) * (stop - start) / self.states.count

        def shocks(first: int, end: int) -> None:
            span = slice(first, end)
            _best_consumption(self.reward.rho, self.k, w[span], rows.best_consumption[span])
            if not exhaustive:  # whole shocks, so that the result does not depend on the blocks
                spans = np.empty((2, self.n_k), np.int32)
                between.search(self._terms, rows, first, end, spans, best)

        over_spans(shocks, start // self.n_k, (stop - 1) // self.n_k + 1, work, threads)
        if exhaustive:
            scan = partial(between.scan, self._terms, rows)
            over_spans(lambda a, b: scan(a, b, best), start, stop, work, threads)
        states, actions = indices(slice(start, stop)), best.reshape(-1)[start:stop]
        cuts = Cuts(states, actions, self.rewards(states, actions), np.empty(stop - start))
        sweeps.totals(w, *cuts)
        return keep(cuts)
