"""Side constraints on expected discounted costs: what the LP view adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._api import thread_count, warn
from bellmanlp._experiments.case import Options, as_model, plan_for
from bellmanlp._functions.capture import capture
from bellmanlp._methods.exact import Auto
from bellmanlp._models.base import Model
from bellmanlp._models.grid_model import bind
from bellmanlp._models.mdp import MDP
from pipeline.methods import constrained
from pipeline.sweep.point import new_run
from tasks.arrays import Floats, Ints
from tasks.errors import InputError
from tasks.grid.costs import GridCosts, SideCosts, TableCosts
from tasks.grid.problem import GridProblem
from tasks.grid.rewards import Reward
from tasks.grid.user_reward import UserReward
from tasks.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(checks.Specification):
    """The expected discounted sum of `cost` may not exceed `limit`.

    For an `MDP`, `cost` is an array laid out as R was given. On a grid it is a function
    `cost(k, z, k_next)`.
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


def _costs(model: Model, problem: Problem, constraints: Sequence[Constraint]) -> SideCosts:
    named = {f"constraints[{n}].cost": c.cost for n, c in enumerate(constraints)}
    if isinstance(model, MDP):
        return TableCosts(
            model._problem(), np.array([model._per_pair(*item) for item in named.items()])
        )
    assert isinstance(problem, GridProblem)
    rewards: list[Reward] = []
    for name, cost in named.items():
        function = capture(name, cost)
        params = bind(name, function, 3, {})
        rewards.append(UserReward(function.digest, function.payload, params, name=name))
    return GridCosts(problem, rewards)


def _by_pair(problem: Problem, width: int, parts: list[tuple[Ints, Floats]]) -> sparse.csr_array:
    states = np.tile(np.arange(problem.n_states), len(parts))
    actions = np.concatenate([problem.labels(policy) for policy, _ in parts])
    weights = np.concatenate([weight for _, weight in parts])
    matrix = sparse.csr_array((weights, (states, actions)), shape=(problem.n_states, width))
    matrix.eliminate_zeros()
    return matrix


def solve_constrained(
    model: Model, constraints: Sequence[Constraint], *, initial: Any, tol: float = 1e-9,
    threads: int | None = None,
) -> ConstrainedSolution:  # fmt: skip
    """Maximise expected discounted reward from `initial`, subject to every constraint.

    `initial` is a probability per state, shaped like a value function.
    """
    problem, options = as_model(model)._problem(), Options(tol=tol)
    listed = isinstance(constraints, Sequence) and len(constraints) > 0
    if not (listed and all(isinstance(constraint, Constraint) for constraint in constraints)):
        raise InputError("constraints: give a list of one or more Constraint(cost, limit)")
    start = checks.weights("initial", initial, problem.shape)
    if abs(start.sum() - 1) > 1e-6:
        raise InputError(f"initial: sums to {start.sum():.9g} over all states; make it sum to 1")
    plan_for(problem, Auto())
    warn(model._preflight())
    count, limits = thread_count(threads), np.array([c.limit for c in constraints])
    mixture, notes = constrained.solve_constrained(
        problem, _costs(model, problem, constraints), limits, start / start.sum(), options.tol,
        lambda: new_run(problem, options.settings, count, None, None),
    )  # fmt: skip
    warn(notes)
    if mixture.gap > options.tol:
        warn([f"round-off limits the gap to {mixture.gap:.3g}, above tol; the bound is valid"])
    width = int(model.a_indices.max()) + 1 if isinstance(model, MDP) else problem.shape[-1]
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
        policy=_by_pair(problem, width, [*odds, (mixture.fallback, 1.0 * (total == 0))]),
        occupancy=_by_pair(problem, width, visits),
        costs=mixture.totals[1:],
        shadow_prices=mixture.prices,
    )
