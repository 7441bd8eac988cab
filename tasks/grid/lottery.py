"""The problem of choosing k_next anywhere on the grid's span, with a lottery over its neighbours.

The LP has the grid's variables and a continuum of constraints. An action is a position, a float:
see `kernels/positions.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tasks.arrays import Actions, Floats, Ints, indices
from tasks.bellman import Basis, Cuts, Problem
from tasks.cuts import keep_violated
from tasks.grid.kernels import between, sweeps
from tasks.grid.kernels.utility import utility_terms
from tasks.grid.operator import GridProblem
from tasks.grid.rewards import Consumption
from tasks.grid.windows import Best
from tasks.threads import over_spans


def _wanted(rho: float, k: Floats, w: Floats, out: Floats) -> None:
    """Find the consumption at which marginal utility equals the slope of w, on each segment."""
    between.flatness(k, w, out)
    with np.errstate(over="ignore", under="ignore"):
        if rho == 1:
            out[:] = np.where(out < 1, 0.0, np.inf)
        elif rho == -2:
            np.cbrt(out, out=out)
        elif rho:
            out **= 1 / (1 - rho)


@dataclass(eq=False)
class LotteryProblem(GridProblem):
    reward: Consumption

    climbs, continuous = False, True
    _HARMLESS_DRIFT = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.roundings += 4

    @property
    def pivots_in_sweeps(self) -> bool:  # type: ignore[override]
        return False

    @cached_property
    def _budgets(self) -> Floats:
        return self.reward.resources(self.k, self.z)

    @cached_property
    def _terms(self) -> Any:
        return utility_terms(self.reward.rho)

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        pairs = np.asarray(states, np.int32), np.asarray(actions, np.float64)
        out = np.empty(len(states))
        between.rewards_at(self._terms, self._budgets.reshape(-1), self.k, *pairs, out)
        return out

    def best_between(self, j: int, *window: Any) -> Best:
        k, k_next, w, low, high = window
        _wanted(self.reward.rho, k_next, w[None], wanted := np.empty((1, len(w) - 1)))
        row = between.Row(self.reward.resources(k, self.z[j : j + 1])[0], k_next, w, wanted[0])
        between.best_between(self._terms, row, low, high, best := tuple(np.empty((3, len(k)))))
        return Best(*best)

    def first_policy(self) -> Actions:
        return np.zeros(self.n_states)  # the model has checked that k_min is always in reach

    def first_guess(self) -> Actions:
        """Consume what staying put would leave; but no less than at k_min, which is feasible."""
        spare = self._budgets - self.k
        return self._placed(self._budgets - np.maximum(spare, spare[:, :1]))

    def search_work(self, exhaustive: bool) -> float:
        return self.n_states * (8.0 * self.n_k if exhaustive else 30.0)

    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        w, chosen = self._ahead(value, (start, stop), threads), np.empty(self.shape)
        rows = between.Row(self._budgets, self.k, w, np.empty((self.n_z, self.n_k - 1)))
        work = self.search_work(exhaustive) * (stop - start) / self.n_states

        def shocks(first: int, end: int) -> None:
            _wanted(self.reward.rho, self.k, w[first:end], rows.wanted[first:end])
            if not exhaustive:  # whole shocks, so that the result does not depend on the blocks
                spans = np.empty((2, self.n_k), np.int32)
                between.search(self._terms, rows, first, end, spans, chosen)

        over_spans(shocks, start // self.n_k, (stop - 1) // self.n_k + 1, work, threads)
        if exhaustive:
            scan = partial(between.scan, self._terms, rows)
            over_spans(lambda a, b: scan(a, b, chosen), start, stop, work, threads)
        states, actions = indices(slice(start, stop)), chosen.reshape(-1)[start:stop]
        cuts = Cuts(states, actions, self.rewards(states, actions), np.empty(stop - start))
        sweeps.totals(w, *cuts)
        return cuts.take(slice(keep_violated(value, slack, *cuts)))

    def _basis_from(self, other: GridProblem, value: Floats, policy: Actions) -> Basis:
        """Consumption is smoother than k_next, so that is what carries over."""
        assert isinstance(other.reward, Consumption)
        levels = np.interp(policy, np.arange(other.n_k), other.k).reshape(other.shape)
        spent = self._carried(other, other.reward.resources(other.k, other.z) - levels)
        guess = self._placed(self._budgets - spent)
        return self._mended(self._carried(other, value).reshape(-1), guess)

    def refine(self, stride: int, value: Floats, policy: Actions, threads: int = 1) -> Basis:
        return self._basis_from(replace(self, grid=self.grid.thinned(stride)), value, policy)

    def stepper(self, policy: Actions) -> Callable[[int, float], int]:
        return Problem.stepper(self, policy)

    def labels(self, policy: Actions) -> Ints:
        return policy.astype(np.int32)

    def policy_arrays(self, policy: Actions) -> dict[str, np.ndarray]:
        return {"policy": self.labels(policy), "policy_weight": policy % 1}

    def stored_policy(self, load: Callable[[str], np.ndarray]) -> Actions:
        index, weight = super().stored_policy(load), load("policy_weight")
        valid = (weight >= 0) & (weight < 1) & (index >= 0) & (index + weight <= self.n_k - 1)
        return np.where(valid, index + weight, -1.0)
