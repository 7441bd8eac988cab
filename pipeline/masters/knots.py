"""Policy iteration on the knots of linear splines, each of which may have an extra reward.

    f(k) = extra(k) + max over a of  r(k, a) + beta E[f(s') | k, a]    at each knot k

Every action of the model counts, and f is interpolated wherever it leads. That is an ordinary
discounted problem whose states are the knots, so block pivots solve it, as in `pivot.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.solve.checkpoints import Snapshot
from tasks.arrays import Actions, Floats
from tasks.chains.evaluation import evaluate
from tasks.chains.kernels import largest_ratio
from tasks.criteria.discounted import Discounted
from tasks.streams.knot_chain import KnotChain

# A policy that may change is evaluated only to this share of the last residual.
_FORCING = 0.03
# Newton's method takes a dozen rounds. This many can only be a cycle among rough searches.
_MOST_ROUNDS = 200


class Unsolved(NamedTuple):
    """How many knots' residuals exceed the tolerance, and the largest relative one."""

    size: int
    largest: float


class KnotMaster:
    """Solves for one function or several side by side, each with a policy of its own."""

    most_rounds = _MOST_ROUNDS

    def __init__(
        self,
        problem: Discounted,
        functions: Floats,
        chain_for: Callable[[Actions], KnotChain],
        search: Callable[[], tuple[Actions, Floats]],
        snapshot: Callable[[], Snapshot],
    ) -> None:
        """`functions` has a row for each, and is improved in place. `search` maximises on it."""
        self.problem, self.functions, self.rows = problem, functions, functions.shape[1]
        self._chain_for, self._search, self.snapshot = chain_for, search, snapshot
        self.chains: list[KnotChain] = []
        self.extra, self.residuals = np.zeros_like(functions), np.zeros_like(functions)
        #: The rewards of the first function's policy.
        self.rewards = np.zeros(self.rows)
        #: Residuals may be `tolerance` times `scale`. With no scale, the functions' own size
        #: serves.
        self.tolerance, self.scale = 0.0, np.empty(0)
        self._accuracy = 0.0

    def _sizes(self) -> Floats:
        if len(self.scale):
            return self.scale
        sizes = np.abs(self.functions[0]) + np.abs(self.rewards)
        return np.maximum(sizes, 1e-3 * np.median(sizes) or sizes.max() or 1.0)

    def follow(self, actions: Actions) -> None:
        """Switch each function to a policy."""
        self.chains = self.chains or [self._chain_for(policy.copy()) for policy in actions]
        for chain, policy in zip(self.chains, actions, strict=True):
            chain.policy[:] = policy
            chain.policy_changed()

    def reward(self, more: Floats) -> None:
        """Add to the extra rewards."""
        self.extra += more
        self.residuals += more
        self._accuracy = 0.0

    def solve(self) -> None:
        """Add to each function its residual's value under its policy, which is Newton's step."""
        sizes, accuracy = self._sizes(), max(self._accuracy, self.tolerance / 3)
        for chain, function, residual in zip(
            self.chains, self.functions, self.residuals, strict=False
        ):
            evaluate(chain, residual, change := np.zeros(self.rows), sizes, accuracy, accuracy)
            function += change
            residual[:] = 0.0

    def search(self) -> Unsolved:
        actions, totals = self._search()
        self.follow(actions)
        if len(self.functions) == 1:
            self.rewards = totals[0] - self.chains[0].expect(self.functions[0])
            noise = 16 * self.problem.precision.roundoff * np.abs(totals[0])
            self.rewards[np.abs(self.rewards) <= noise] = 0.0
        self.residuals, sizes = totals + self.extra - self.functions, self._sizes()
        noise = self.problem.precision.threshold * np.abs(self.functions).max()
        count = np.count_nonzero(np.abs(self.residuals) > self.tolerance * sizes + noise)
        return Unsolved(int(count), max(largest_ratio(row, sizes) for row in self.residuals))

    def violation(self, cuts: Unsolved) -> float:
        return cuts.largest

    def is_optimal(self, cuts: Unsolved) -> bool:
        return not cuts.size

    def add(self, cuts: Unsolved) -> None:
        self._accuracy = _FORCING * min(cuts.largest, self.problem.residual_for(10.0))
