"""Side constraints on expected discounted costs, by column generation (Dantzig and Wolfe).

In the dual LP the unknowns are discounted visits to state-action pairs, and a side constraint is
one more row. Each column here is one deterministic policy's visits. HiGHS mixes the columns, and
its shadow prices make the ordinary problem whose solution is the next column. That problem's
certified upper bound, plus the priced limits, bounds the constrained optimum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.highs import INFINITY, LinearProgram
from pipeline.methods.exact import ExactPlan
from pipeline.solve.context import Run
from tasks.arrays import Floats, Ints
from tasks.errors import InputError, Mistrust, SolverError
from tasks.side_costs import SideCosts

# A few constraints need some dozens, so this many can only be a cycle.
_MOST_COLUMNS = 2000
# How far a cost may exceed its limit, relative to the cost's size.
_FEASIBLE = 1e-9
# The master is magnified so that HiGHS's absolute tolerances fall well below ours.
_MAGNIFY = 1e3


class Column(NamedTuple):
    policy: Ints
    visits: Floats
    #: Expected discounted reward, then each cost; and the same of their absolute values.
    totals: Floats
    sizes: Floats


@dataclass
class Mixture:
    columns: list[Column]
    shares: Floats
    prices: Floats
    upper: float
    gap: float
    #: Optimal at these prices: what to do in states that are never reached.
    fallback: Ints

    @property
    def totals(self) -> Floats:
        return self.shares @ np.array([column.totals for column in self.columns])


@dataclass
class _Generator:
    costs: SideCosts
    limits: Floats
    initial: Floats
    run: Run

    def __post_init__(self) -> None:
        self.problem, self.columns = self.costs.problem, list[Column]()

    def price(self, weight: float, prices: Floats) -> tuple[float, Ints, bool]:
        """Add the best policy at these prices. Return a bound, it, and whether it is new."""
        priced = self.costs.priced(weight, prices) if prices.any() else self.problem
        result = ExactPlan().attempt(priced, run := Run(self.run.settings, self.run.threads))
        visits = self.problem.occupancy(result.policy, self.initial, run.threads)
        self.costs.audit(result.policy)
        flows = np.vstack(
            [self.problem.policy_rewards(result.policy), self.costs.of_policy(result.policy)]
        )
        column = Column(result.policy, visits, flows @ visits, np.abs(flows) @ visits)
        new = all(
            (np.abs(column.totals - old.totals) > 1e-13 * column.sizes).any()
            for old in self.columns
        )
        if new:
            self.columns.append(column)
        if len(self.columns) > _MOST_COLUMNS:
            raise SolverError(f"no optimum after {_MOST_COLUMNS} policies; use fewer constraints")
        return float(self.initial @ result.upper + prices @ self.limits), result.policy, new

    def sizes(self) -> Floats:
        sizes = np.max([column.sizes for column in self.columns], axis=0)
        return np.where(sizes > 0, sizes, np.append(1.0, np.abs(self.limits) + (self.limits == 0)))

    def mix(self, elastic: bool, allowance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return shares, prices and overruns. If `elastic`, minimise the overruns instead."""
        m, units = len(self.limits), self.sizes() / _MAGNIFY
        totals = np.array([column.totals for column in self.columns]).T
        over = (totals[1:] - (self.limits + allowance)[:, None]) / units[1:, None]
        lp = LinearProgram(self.run.check_stop)
        lp.add_rows(
            sparse.csr_array((m + 1, 0)),
            np.append(np.full(m, -INFINITY), 1.0),
            np.append(np.zeros(m), 1.0),
        )
        cost = np.zeros(len(self.columns)) if elastic else (totals[0].max() - totals[0]) / units[0]
        lp.add_columns(cost, 0.0, INFINITY, np.vstack([over, np.ones(len(self.columns))]))
        if elastic:
            lp.add_columns(np.ones(m), 0.0, INFINITY, -np.eye(m + 1, m))
        shares = np.maximum(lp.solve()[: len(self.columns)], 0.0)
        shares /= shares.sum()
        prices = np.maximum(-lp.row_duals()[:m], 0.0) / units[1:] * (1.0 if elastic else units[0])
        return shares, prices, np.maximum(totals[1:] @ shares - self.limits, 0.0)


def solve_constrained(costs: SideCosts, limits: Floats, initial: Floats, run: Run) -> Mixture:
    """Maximise expected discounted reward from `initial`, keeping each cost within its limit."""
    try:
        return _mixture(_Generator(costs, limits, initial, run), run.settings.tol)
    except Mistrust as doubt:
        costs, warning = costs.without_shortcut(doubt)
    run.restart(warning)
    return solve_constrained(costs, limits, initial, run)


def _mixture(generator: _Generator, tol: float) -> Mixture:
    limits, nothing = generator.limits, 0.0 * generator.limits
    upper, *_ = generator.price(1.0, nothing)
    while True:  # first find a mixture that meets the limits
        _, prices, overrun = generator.mix(True, nothing)
        if (overrun <= _FEASIBLE / 10 * generator.sizes()[1:]).all():
            break
        if not generator.price(0.0, prices)[2]:
            names = ", ".join(f"constraints[{n}]" for n in np.flatnonzero(prices > 0))
            least = ", ".join(f"{cost:.6g}" for cost in (limits + overrun)[prices > 0])
            raise InputError(
                f"{names}: no policy keeps within the limits; the nearest costs {least}, so "
                "raise a limit"
            )
    while True:
        shares, prices, excess = generator.mix(False, overrun)
        columns, sizes = list(generator.columns), generator.sizes()
        if (excess > _FEASIBLE * sizes[1:]).any():
            raise SolverError("HiGHS returned a mixture that breaks a limit; rescale the costs")
        bound, fallback, new = generator.price(1.0, prices)
        upper = min(upper, bound)
        value = float(shares @ [column.totals[0] for column in columns])
        size = float(shares @ [column.sizes[0] for column in columns]) or sizes[0]
        gap = max(upper - value, 0.0) / size
        if not new or (bound - value) / size <= tol / 100:
            used = np.flatnonzero(shares)
            kept = [columns[c] for c in used]
            return Mixture(kept, shares[used], prices, max(upper, value), gap, fallback)
