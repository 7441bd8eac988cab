"""Side constraints on expected discounted costs: what the LP view adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._experiments.case import Case
from bellmanlp._methods.base import Options, thread_count
from bellmanlp._models.base import BaseModel, as_model
from bellmanlp._results import starts
from pipeline.methods import constrained
from pipeline.solve.context import Run
from tasks.arrays import Floats, Ints
from tasks.errors import InputError, warn
from tasks.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(checks.Specification):
    """The expected discounted sum of `cost` may not exceed `limit`.

    For an `MDP`, `cost` is an array laid out as R was given. On a grid it is a function
    `cost(k, z, k_next)`, and for a `Model` a function wired by name, like the reward.
    """

    cost: Any = None
    limit: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._set(limit=checks.number("limit", self.limit))


@dataclass(frozen=True)
class ConstrainedSolution:
    """The best randomised policy. Matrices are sparse, with a row per state and a column per
    action; on a grid, the state is z_index * n_k + k_index."""

    #: The policy's expected discounted reward from the initial distribution.
    value: float
    #: No policy within the limits earns more than this.
    upper: float
    gap: float
    converged: bool
    #: The probability of each action in each state.
    policy: sparse.csr_array
    #: Expected discounted visits to each pair.
    occupancy: sparse.csr_array
    #: Per constraint: its expected discounted cost, and the gain in value per unit of its limit.
    costs: Floats
    shadow_prices: Floats


def _by_pair(problem: Problem, parts: list[tuple[Ints, Floats]]) -> sparse.csr_array:
    states = np.tile(np.arange(problem.n_states), len(parts))
    actions = np.concatenate([problem.labels(policy) for policy, _ in parts])
    weights = np.concatenate([weight for _, weight in parts])
    matrix = sparse.csr_array(
        (weights, (states, actions)), shape=(problem.n_states, problem.n_actions)
    )
    matrix.eliminate_zeros()
    return matrix


def solve_constrained(
    model: BaseModel,
    constraints: Sequence[Constraint],
    *,
    initial: Any,
    tol: float = 1e-9,
    threads: int | None = None,
) -> ConstrainedSolution:
    """Maximise expected discounted reward from `initial`, subject to every constraint.

    `initial` is a probability per state, shaped like one period's value; or a dict by name.
    """
    problem, options = Case(as_model(model)).planned()[0], Options(tol=tol)
    if model._grid_tol:
        raise InputError("n_k: side constraints need a fixed grid; give a number")
    listed = isinstance(constraints, Sequence) and len(constraints) > 0
    if not (listed and all(isinstance(constraint, Constraint) for constraint in constraints)):
        raise InputError("constraints: give a list of one or more Constraint(cost, limit)")
    start = starts.distribution(
        "initial", initial, getattr(problem, "first", problem).axes, model._shock_transitions()
    )
    start = starts.in_first_period(start, problem.shape)
    warn(model._preflight())
    run, limits = Run(options.settings, thread_count(threads)), [c.limit for c in constraints]
    costs = model._side_costs({f"constraints[{n}].cost": c.cost for n, c in enumerate(constraints)})
    mixture = constrained.solve_constrained(costs, np.array(limits), start, run)
    warn(run.warnings)
    problem = costs.problem  # which may number the actions in its own way
    if mixture.gap > options.tol:
        warn([f"round-off limits the gap to {mixture.gap:.3g}, above tol; the bound is valid"])
    visits = [
        (c.policy, share * c.visits)
        for c, share in zip(mixture.columns, mixture.shares, strict=True)
    ]
    total = np.sum([weight for _, weight in visits], axis=0)
    odds = [(policy, weight / np.where(total > 0, total, 1.0)) for policy, weight in visits]
    return ConstrainedSolution(
        value=float(mixture.totals[0]),
        upper=mixture.upper,
        gap=mixture.gap,
        converged=mixture.gap <= options.tol,
        policy=_by_pair(problem, [*odds, (mixture.fallback, 1.0 * (total == 0))]),
        occupancy=_by_pair(problem, visits),
        costs=mixture.totals[1:],
        shadow_prices=mixture.prices,
    )
