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
from tasks.bellman import Problem
from tasks.errors import InputError, warn
from tasks.side_costs import SideCosts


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


@dataclass(frozen=True)
class Sides:
    """Constraints, and where their sums start."""

    constraints: Sequence[Constraint]
    initial: Any

    def __post_init__(self) -> None:
        listed = isinstance(self.constraints, Sequence) and len(self.constraints) > 0
        if not (listed and all(isinstance(own, Constraint) for own in self.constraints)):
            raise InputError("constraints: give a list of one or more Constraint(cost, limit)")

    @property
    def costs(self) -> dict[str, Any]:
        return {f"constraints[{n}].cost": own.cost for n, own in enumerate(self.constraints)}

    def at(self, limits: dict[str, Any]) -> "Sides":
        """Return them with other limits: `limit_0` and so on, or `limit` if there is only one."""
        own = list(self.constraints)
        names = {f"limit_{n}": n for n in range(len(own))} | ({"limit": 0} if len(own) == 1 else {})
        checks.known_keys(limits, names, "the constraints")
        for name, limit in limits.items():
            own[names[name]] = Constraint(own[names[name]].cost, limit)
        return Sides(own, self.initial)

    def checked(self, model: BaseModel) -> tuple[SideCosts, Floats]:
        """Return the costs, and the first distribution."""
        problem = Case(model).planned()[0]
        if model._grid_tol:
            raise InputError("n_k: side constraints need a fixed grid; give a number")
        axes = getattr(problem, "first", problem).axes
        start = starts.distribution("initial", self.initial, axes, model._shock_transitions())
        return model._side_costs(self.costs), starts.in_first_period(start, problem.shape)

    def solve(self, model: BaseModel, run: Run) -> ConstrainedSolution:
        (costs, start), tol = self.checked(model), run.settings.tol
        limits = np.array([own.limit for own in self.constraints])
        mixture = constrained.solve_constrained(costs, limits, start, run)
        if mixture.gap > tol:
            run.warnings.append(
                f"round-off limits the gap to {mixture.gap:.3g}, above tol; the bound is valid"
            )
        pairs = zip(mixture.columns, mixture.shares, strict=True)
        visits = [(column.policy, share * column.visits) for column, share in pairs]
        total = np.sum([weight for _, weight in visits], axis=0)
        odds = [(policy, weight / np.where(total > 0, total, 1.0)) for policy, weight in visits]
        problem = costs.problem  # which may number the actions in its own way
        return ConstrainedSolution(
            value=float(mixture.totals[0]),
            upper=mixture.upper,
            gap=mixture.gap,
            converged=mixture.gap <= tol,
            policy=_by_pair(problem, [*odds, (mixture.fallback, 1.0 * (total == 0))]),
            occupancy=_by_pair(problem, visits),
            costs=mixture.totals[1:],
            shadow_prices=mixture.prices,
        )


def read_sides(constraints: Any, initial: Any) -> Sides | None:
    if (constraints is None) != (initial is None):
        raise InputError("initial: goes with constraints, whose sums start there; give both")
    return None if constraints is None else Sides(constraints, initial)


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
    run = Run(Options(tol=tol).settings, thread_count(threads))
    (sides := Sides(constraints, initial)).checked(as_model(model))
    warn(model._preflight())
    solution = sides.solve(model, run)
    warn(run.warnings)
    return solution
