"""Side constraints on expected discounted costs, by column generation (Dantzig and Wolfe).

The unknowns of the dual LP are the discounted visits x(s, a) to state-action pairs, and each side
constraint is one more row:

    maximise r . x  subject to  cost_i . x <= limit_i,  and the balance of flows in each state.

A column holds the visits of one deterministic policy. HiGHS finds the best mixture of the columns.
Its shadow prices p define an ordinary problem with the reward r - p . cost, whose optimal policy is
the next column. That problem's certified upper bound, plus p . limits, bounds the optimum.

Under the average criterion the unknowns are long-run shares of time, and all else is the same.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pipeline.masters.highs import INFINITY, LinearProgram
from pipeline.methods.exact import ExactSolver
from pipeline.solve.context import Run
from pipeline.solve.dead_ends import check_start, masked
from pipeline.solve.recovery import with_safe_shortcuts
from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import stationary
from tasks.chains.reach import steps_from
from tasks.chains.shares import class_shares
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.ending import Pairs, routes
from tasks.criteria.total import as_chain
from tasks.errors import InputError, SolverError

# A few constraints need some dozens of columns, so this many can only be a cycle.
_MOST_COLUMNS = 2000
# How far a cost may exceed its limit, relative to the cost's size.
_FEASIBLE = 1e-9
# The master is magnified so that HiGHS's absolute tolerances fall well below ours.
_MAGNIFY = 1e3


class Column(NamedTuple):
    """A deterministic policy, with its discounted visits and what they add up to."""

    #: The labels of its actions.
    policy: Ints
    visits: Floats
    #: Expected discounted reward, then each cost; and the same of their absolute values.
    totals: Floats
    sizes: Floats


@dataclass
class Mixture:
    """The optimal mixture of policies, with its shadow prices and an upper bound on its value."""

    columns: list[Column]
    shares: Floats
    prices: Floats
    upper: float
    gap: float
    #: A policy that is optimal at these prices, for the states that are never reached. It is -1
    #: at dead ends.
    fallback: Ints

    @property
    def totals(self) -> Floats:
        return self.shares @ np.array([column.totals for column in self.columns])


@dataclass
class _ColumnGenerator:
    problem: Problem
    limits: Floats
    initial: Floats
    run: Run
    columns: list[Column] = field(default_factory=list)

    def price(self, weight: float, prices: Floats) -> tuple[float, Ints, bool]:
        """Add the optimal policy at these prices as a column, unless it is one already.

        Return the Lagrangian upper bound, the policy with -1 at dead ends, and whether it is new.
        """
        priced = self.problem.priced(weight, prices) if prices.any() else self.problem
        result = ExactSolver().attempt(priced, run := Run(self.run.settings, self.run.threads))
        check_start("initial", self.initial, result.dead, self.problem.states)
        visits = self.problem.occupancy(result.policy, self.initial, run.threads)
        visits = masked(visits, result.dead, 0.0)
        costs = (self.problem.priced(0.0, -unit) for unit in np.eye(len(self.limits)))
        payoffs = np.array([problem.payoffs(result.policy) for problem in (self.problem, *costs)])
        column = Column(result.policy, visits, payoffs @ visits, np.abs(payoffs) @ visits)
        noise = 1e-13 * column.sizes
        is_new = all((np.abs(column.totals - old.totals) > noise).any() for old in self.columns)
        if is_new:
            self.columns.append(column)
        if len(self.columns) > _MOST_COLUMNS:
            raise SolverError(f"no optimum after {_MOST_COLUMNS} policies; use fewer constraints")
        bound = float(self.initial @ result.upper + prices @ self.limits)
        return bound, masked(result.policy, result.dead, -1), is_new

    def sizes(self) -> Floats:
        """Return the positive magnitudes by which the reward and each cost are scaled."""
        sizes = np.max([column.sizes for column in self.columns], axis=0)
        return np.where(sizes > 0, sizes, np.append(1.0, np.abs(self.limits) + (self.limits == 0)))

    def mix(self, elastic: bool, allowance: Floats) -> tuple[Floats, Floats, Floats]:
        """Solve the master LP, and return the columns' shares, the prices and the costs' overruns.

        It maximises the reward; or, if `elastic`, minimises the overruns.
        """
        m, units = len(self.limits), self.sizes() / _MAGNIFY
        totals = np.array([column.totals for column in self.columns]).T
        excess = (totals[1:] - (self.limits + allowance)[:, None]) / units[1:, None]
        lp = LinearProgram(self.run.check_stop)
        floors, ceilings = np.append(np.full(m, -INFINITY), 1.0), np.append(np.zeros(m), 1.0)
        lp.add_rows(sparse.csr_array((m + 1, 0)), floors, ceilings)
        cost = np.zeros(len(self.columns)) if elastic else (totals[0].max() - totals[0]) / units[0]
        lp.add_columns(cost, 0.0, INFINITY, np.vstack([excess, np.ones(len(self.columns))]))
        if elastic:
            lp.add_columns(np.ones(m), 0.0, INFINITY, -np.eye(m + 1, m))
        shares = np.maximum(lp.solve()[: len(self.columns)], 0.0)
        shares /= shares.sum()
        prices = np.maximum(-lp.row_duals()[:m], 0.0) / units[1:] * (1.0 if elastic else units[0])
        return shares, prices, np.maximum(totals[1:] @ shares - self.limits, 0.0)


def solve_constrained(problem: Problem, limits: Floats, initial: Floats, run: Run) -> Mixture:
    """Maximise expected discounted reward from `initial`, keeping each cost within its limit."""

    def attempt(problem: Problem) -> Mixture:
        return _optimal_mixture(_ColumnGenerator(problem, limits, initial, run), run.settings.tol)

    return with_safe_shortcuts(problem, attempt, run.restart)


def _optimal_mixture(generator: _ColumnGenerator, tol: float) -> Mixture:
    limits, zeros = generator.limits, 0.0 * generator.limits
    upper, *_ = generator.price(1.0, zeros)
    while True:  # first find a mixture that meets the limits
        _, prices, overrun = generator.mix(True, zeros)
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
        bound, fallback, is_new = generator.price(1.0, prices)
        upper = min(upper, bound)
        value = float(shares @ [column.totals[0] for column in columns])
        size = float(shares @ [column.sizes[0] for column in columns]) or sizes[0]
        gap = max(upper - value, 0.0) / size
        if not is_new or (bound - value) / size <= tol / 100:
            used = np.flatnonzero(shares)
            kept = [columns[c] for c in used]
            return Mixture(kept, shares[used], prices, max(upper, value), gap, fallback)


def leading_to(problem: Average, mixture: Mixture, initial: Floats, threads: int) -> Ints:
    """Return labels for the states that a mixture never visits in the long run, which lead to it.

    One policy must earn the whole mixture from `initial`. That fails if the mixture keeps to
    several closed sets of states, in shares that no stationary policy would enter them in.
    """
    operator, pairs = problem.operator, zip(mixture.columns, mixture.shares, strict=True)
    visits = [
        (problem.actions_in(0, column.policy), share * column.visits) for column, share in pairs
    ]
    total, states = sum(weights for _, weights in visits), np.arange(problem.states.count)
    actions, visited = problem.actions_in(0, np.maximum(mixture.fallback, 0)), np.greater(total, 0)
    astray = steps_from(operator.transitions(states, actions).T, visited) == np.inf
    ways_in = routes(Pairs.of(operator, np.flatnonzero(astray)), ~astray)
    actions[ways_in.states] = ways_in.actions
    parts = [
        (actions, 1.0 * ~visited),
        *((a, x / np.where(visited, total, 1.0)) for a, x in visits),
    ]
    matrix = sum(sparse.diags_array(probs) @ operator.transitions(states, a) for a, probs in parts)
    mass, classes = stationary(chain := as_chain(sparse.csr_array(matrix)), threads)
    if np.abs(mass * class_shares(chain, classes, initial)[classes] - total).sum() > 1e-6:
        raise InputError(
            "constraints: the best long run divides its time between separate sets of states, one "
            f"of them with {problem.states.name(int(np.argmax(total)))}, and no stationary policy "
            "does that from initial; discount instead, or add a small chance of moving between them"
        )
    return operator.actions.to_labels(actions)
