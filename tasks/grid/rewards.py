"""Rewards on a grid, and the searches that each kind supports."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Floats, Ints, batches
from tasks.compile.argmax import DOUBT, TILE
from tasks.compile.jit import Kernel
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.grid.kernels import pivots, search
from tasks.grid.kernels.utility import Isoelastic, utility_terms
from tasks.grid.searches import BatchReward, GridReward, Names
from tasks.grid.windows import Best
from tasks.threads import Span


class Reward(ABC):
    """A reward r(k, z, k_next): small, picklable, and tied to no grid."""

    names: Names = Names()

    @property
    def cost(self) -> float:
        """The time of one evaluation, relative to the fastest kernel's."""
        return 20.0

    @abstractmethod
    def on(self, k: Floats, z: Floats) -> GridReward:
        """Return the reward on this grid and these levels of the shock."""

    def best_between(self, z: Floats, j: int, *window: Any) -> Best:
        """Under shock j, return the best action in each range. See `windows.Pick`."""
        raise NotImplementedError

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:  # noqa: B027
        """Raise `Miscompiled` if the searches' rewards differ from those that Python gives."""

    def in_plain_python(self) -> Reward:
        """Return the same reward, evaluated by Python alone."""
        return self

    def allows(self, k: float, z: float, k_next: float) -> bool:
        """Whether a choice, which may lie off the grid, is known to be feasible."""
        return True


class Kernels(NamedTuple):
    """The kernels that evaluate a reward."""

    rewards_at: Kernel = search.rewards_at
    scan: Kernel = search.scan
    tabulate: Kernel = search.tabulate
    bisect: Kernel = search.bisect
    best_between: Kernel = search.best_between
    climb: Kernel = search.climb
    rewards_around: Kernel = pivots.rewards_around
    sweep_with_pivots: Kernel = pivots.sweep_with_pivots


@dataclass
class CompiledReward(GridReward):
    """A reward that the search kernels evaluate themselves."""

    kernels: Kernels
    terms: tuple[Any, ...]
    #: The formula's argument for each state, k or a budget: a row per shock, or one row for all.
    x: Floats
    z: Floats
    k: Floats
    #: Whether x is a budget, so that only k_next <= x need be tried.
    budgeted: bool = False

    @property
    def _all(self) -> tuple[Any, ...]:
        return self.terms, self.x, self.z, self.k

    def _row(self, j: int) -> tuple[Any, ...]:
        return self.terms, self.x[min(j, len(self.x) - 1)], self.z[j], self.k

    def at(self, states: Ints, actions: Ints) -> Floats:
        self.kernels.rewards_at(*self._all, states, actions, out := np.empty(len(states)))
        return out

    @property
    def _carefully(self) -> BatchReward:
        """The same searches in numpy, for states in which a kernel meets NaN or +inf."""
        return BatchReward(self.at, len(self.k))

    def scan(self, w: Floats, states: Ints) -> Ints:
        action, keys = np.empty(len(states), np.int32), np.empty(TILE, np.int64)
        self.kernels.scan(*self._all, w, self.budgeted, states, keys, action)
        if len(doubts := np.flatnonzero(action == DOUBT)):
            action[doubts] = self._carefully.scan(w, states[doubts])
        return action

    def tabulate(self, states: Ints, table: Floats) -> None:
        self.kernels.tabulate(*self._all, states, table, doubted := np.empty(len(states), "u1"))
        super().tabulate(states[doubted > 0], table)

    def bisect(self, w: Floats, start: int, stop: int) -> Ints:
        n, keys = len(self.k), np.empty(TILE, np.int64)
        action = np.empty(((stop - 1) // n + 1 - start // n, n), np.int32)
        if self.kernels.bisect(*self._all, w, (start, stop), keys, action):
            return action.reshape(-1)[start % n :][: stop - start]
        return self._carefully.bisect(w, start, stop)

    def best_between(self, w: Floats, low: Ints, high: Ints) -> Best:
        """Return the best action in low..high for each state in the single row of `x`.

        That row need not be as long as `k`. Where the kernel gives up, the total is NaN.
        """
        best = Best(np.empty(len(low), np.int64), *np.empty((2, len(low))))
        keys = np.empty(TILE, np.int64)
        self.kernels.best_between(*self._row(0), w, (low, high), keys, tuple(best))
        return best

    def climb(self, j: int, w: Floats, points: Span, policy: list[Any], slack: float) -> Cuts:
        """Under shock j, hill-climb from a policy, and return the constraints that improve on it.

        `policy` holds the (n_z, n_k) tables of actions, rewards and scales.
        """
        cuts, start = Cuts.empty(points[1] - points[0]), (table[j] for table in policy)
        count = self.kernels.climb(*self._row(j), w[j], *points, *start, slack, *cuts)
        cuts.states[:count] += j * len(self.k)
        return cuts.take(slice(count))

    def rewards_around(self, j: int, *arrays: Any) -> None:
        self.kernels.rewards_around(*self._row(j), *arrays)

    def sweep_with_pivots(self, *rest: Any) -> float:
        return self.kernels.sweep_with_pivots(*self._all, *rest)


@dataclass(frozen=True)
class Consumption(Reward):
    """u(resources - k_next), with u(c) = c^rho / rho, and log c at rho = 0.

    Resources are `wage * z * k**alpha + carry * k`. They rise with k and u is concave, so the
    best action rises with k for any trial value function. Zero consumption is feasible where
    its utility is finite: for rho > 0.
    """

    rho: float
    alpha: float
    carry: float
    wage: float = 1.0

    def resources_at(self, k: Floats, z: Floats, out: Floats | None = None) -> Floats:
        out = np.multiply(self.wage * z, k**self.alpha, out=out)
        out += self.carry * k
        return out

    def resources(self, k: Floats, z: Floats) -> Floats:
        """Return the (n_z, n_k) budget."""
        resources = np.empty((len(z), len(k)))
        for batch in batches(0, len(k)):
            self.resources_at(k[batch], z[:, None], resources[:, batch])
        return resources

    @property
    def cost(self) -> float:
        return 8.0 if isinstance(utility_terms(self.rho), Isoelastic) else 1.0

    def on(self, k: Floats, z: Floats) -> GridReward:
        terms = utility_terms(self.rho)
        return CompiledReward(Kernels(), terms, self.resources(k, z), z, k, budgeted=True)

    def best_between(self, z: Floats, j: int, *window: Any) -> Best:
        k, k_next, *rest = window
        x, terms = self.resources(k, z[j : j + 1]), utility_terms(self.rho)
        return CompiledReward(Kernels(), terms, x, z[j:], k_next).best_between(*rest)


@dataclass(frozen=True, eq=False)
class PricedReward(Reward):
    """`weight * reward - prices . costs`, where the reward alone decides what is feasible."""

    reward: Reward
    costs: tuple[Reward, ...]
    weight: float
    prices: Floats

    def on(self, k: Floats, z: Floats) -> GridReward:
        reward, costs = self.reward.on(k, z), [cost.on(k, z) for cost in self.costs]

        def evaluate(states: Ints, actions: Ints) -> Floats:
            total = reward.at(states, actions)
            feasible = np.flatnonzero(total > -np.inf)
            states, actions = states[feasible], actions[feasible]
            total[feasible] *= self.weight
            for number, (price, cost) in enumerate(zip(self.prices, costs, strict=True)):
                amounts = cost.at(states, actions)
                if not (finite := np.isfinite(amounts)).all():
                    place = self.names.pair(k, z, states[t := np.argmin(finite)], actions[t])
                    raise InputError(
                        f"constraints[{number}].cost: got {amounts[t]} in {place}; a cost must be "
                        "finite wherever the reward is"
                    )
                total[feasible] -= price * amounts
            return total

        return BatchReward(evaluate, len(k))

    def audit(self, k: Floats, z: Floats, policy: Ints, share: float = 1.0) -> None:
        for function in (self.reward, *self.costs):
            function.audit(k, z, policy, share)
