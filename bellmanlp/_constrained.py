"""Side constraints on expected discounted costs.

    maximise E sum_t beta^t r(s_t, a_t)  subject to  E sum_t beta^t c_i(s_t, a_t) <= limit_i

Each is one more row of the dual LP. `pipeline/methods/constrained.py` solves that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._experiments.case import Case
from bellmanlp._methods.base import Options, thread_count
from bellmanlp._models.base import BaseModel, as_model
from bellmanlp._models.fields import UNSET, DistributionLike, Function
from bellmanlp._results import starts
from pipeline.methods import constrained
from pipeline.solve.context import Run
from pipeline.solve.dead_ends import uniform
from tasks.arrays import Floats, Ints
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.errors import InputError, warn

_NEEDS_BOTH = "initial: goes with constraints, whose sums start there; give both"


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(checks.Specification):
    """A limit on the expected discounted sum of a cost, for `solve_constrained` and `sweep`.

    Parameters
    ----------
    cost : array_like or callable
        For an `MDP`, an array that is laid out as R was given. For `Growth`, `Savings` and
        `GridModel`, a function ``cost(k, z, k_next)``. For a `Model`, a function that takes its
        arguments by name, as the reward does.
    limit : float
        The most that the expected discounted sum may be; or under ``criterion="average"``, the
        long-run average per period.

    Raises
    ------
    InputError
        If `limit` is not a finite number. The cost is checked later, against the model.
    """

    cost: ArrayLike | Function = UNSET
    limit: float = UNSET

    def __post_init__(self) -> None:
        self._set(limit=checks.number("limit", self.limit))


@dataclass(frozen=True)
class ConstrainedSolution:
    """The best policy within the limits, which may randomise. `solve_constrained` returns it.

    On a grid, the number of a state is ``z_index * n_k + k_index``.

    Attributes
    ----------
    value : float
        The policy's expected discounted reward from the initial distribution.
    upper : float
        A bound on the value of any policy that keeps within the limits.
    gap : float
        The relative gap between `value` and `upper`.
    converged : bool
        Whether `gap` is at most `tol`.
    policy : scipy.sparse.csr_array, shape (states, actions)
        The probability of each action in each state. Under a horizon, each period has its own rows.
        The row of a dead end is empty.
    occupancy : scipy.sparse.csr_array, shape (states, actions)
        The expected discounted number of visits to each state-action pair.
    costs : ndarray, shape (constraints,)
        The policy's expected discounted sum of each cost.
    shadow_prices : ndarray, shape (constraints,)
        The gain in value per unit of each limit.
    """

    value: float
    upper: float
    gap: float
    converged: bool
    policy: sparse.csr_array
    occupancy: sparse.csr_array
    costs: Floats
    shadow_prices: Floats


def _by_pair(problem: Problem, parts: list[tuple[Ints, Floats]]) -> sparse.csr_array:
    """Sum parts, each an action and a weight per state, into a (states, actions) matrix."""
    states = np.tile(np.arange(problem.states.count), len(parts))
    actions = np.concatenate([labels for labels, _ in parts])
    weights = np.concatenate([weight for _, weight in parts])
    shape = problem.states.count, problem.operator.actions.count
    matrix = sparse.csr_array((weights, (states, actions)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Sides:
    """Side constraints, with the initial distribution from which their costs are summed."""

    constraints: Sequence[Constraint]
    initial: Any

    def __post_init__(self) -> None:
        listed = isinstance(self.constraints, Sequence) and len(self.constraints) > 0
        if not (listed and all(isinstance(each, Constraint) for each in self.constraints)):
            raise InputError("constraints: give a list of one or more Constraint(cost, limit)")

    @property
    def costs(self) -> dict[str, Any]:
        """Each cost, under the name that error messages give it."""
        return {f"constraints[{n}].cost": each.cost for n, each in enumerate(self.constraints)}

    def at(self, limits: dict[str, Any]) -> Sides:
        """Return a copy with new limits, keyed `limit_0` and so on, or `limit` for a single one."""
        changed = list(self.constraints)
        positions = {f"limit_{n}": n for n in range(len(changed))}
        positions |= {"limit": 0} if len(changed) == 1 else {}
        checks.known_keys(limits, positions, "the constraints")
        for name, limit in limits.items():
            changed[positions[name]] = Constraint(changed[positions[name]].cost, limit)
        return Sides(changed, self.initial)

    def checked(self, model: BaseModel) -> tuple[Problem, Floats]:
        """Check the model, and return its problem with these costs and the initial distribution."""
        problem = Case(model).prepared()[0]
        if model._grid_tol:
            raise InputError("n_k: side constraints need a fixed grid; give a number")
        axes = problem.operator.states.axes()
        if self.initial is not None:
            start = starts.distribution("initial", self.initial, axes, model._shock_transitions())
        elif isinstance(problem, Average):
            start = uniform(problem.states.count, problem.dead_states())
        else:
            raise InputError(_NEEDS_BOTH)
        return model._problem_with(self.costs), starts.in_first_period(start, problem.states.shape)

    def solve(self, model: BaseModel, run: Run) -> ConstrainedSolution:
        return self.solve_checked(*self.checked(model), run)

    def solve_checked(self, problem: Problem, start: Floats, run: Run) -> ConstrainedSolution:
        """Solve what `checked` returned, and merge the mixture into one randomised policy."""
        run.warnings += starts.doubts("initial", self.initial)
        limits = np.array([each.limit for each in self.constraints])
        mixture = constrained.solve_constrained(problem, limits, start, run)
        if mixture.gap > (tol := run.settings.tol):
            run.warnings.append(
                f"round-off limits the gap to {mixture.gap:.3g}, above tol; the bound is valid"
            )
        pairs = zip(mixture.columns, mixture.shares, strict=True)
        visits = [(column.policy, share * column.visits) for column, share in pairs]
        total = np.sum([weight for _, weight in visits], axis=0)
        probs = [(policy, weight / np.where(total > 0, total, 1.0)) for policy, weight in visits]
        fallback = mixture.fallback
        if isinstance(problem, Average):
            fallback = constrained.leading_to(problem, mixture, start, run.threads)
        unvisited = np.maximum(fallback, 0), 1.0 * (total == 0) * (mixture.fallback >= 0)
        return ConstrainedSolution(
            value=float(mixture.totals[0]),
            upper=mixture.upper,
            gap=mixture.gap,
            converged=mixture.gap <= tol,
            policy=_by_pair(problem, [*probs, unvisited]),
            occupancy=_by_pair(problem, visits),
            costs=mixture.totals[1:],
            shadow_prices=mixture.prices,
        )


def read_sides(constraints: Any, initial: Any) -> Sides | None:
    """Return the side constraints, or None if neither argument is given."""
    if constraints is None and initial is not None:
        raise InputError(_NEEDS_BOTH)
    return None if constraints is None else Sides(constraints, initial)


def solve_constrained(
    model: BaseModel,
    constraints: Sequence[Constraint],
    *,
    initial: DistributionLike | None = None,
    tol: float = 1e-9,
    threads: int | None = None,
) -> ConstrainedSolution:
    """Maximise the expected discounted reward from `initial`, subject to side constraints.

    Under ``criterion="average"`` the reward and the costs are long-run averages per period instead.

    HiGHS mixes deterministic policies, and its shadow prices generate the next one (Dantzig-Wolfe
    decomposition). Each takes an exhaustive search, so keep a grid to a few thousand points.

    Parameters
    ----------
    model : Model, Growth, Savings, GridModel or MDP
        The problem. It may not have ``n_k="auto"``, a continuous choice or taste shocks.
    constraints : list of Constraint
        One or more limits on expected discounted costs. Each holds to 1e-9 of its cost's size.
    initial : array_like or dict
        A probability for each state, shaped like one period's value. Or a dict that gives each
        state, by name, a level or a probability per grid point. A shock that the dict leaves out
        starts in its stationary distribution. It is required, except under the average criterion.
    tol : float, default 1e-9
        The solve is `converged` if the relative gap to its upper bound is at most this.
    threads : int, optional
        The number of threads for the kernels. By default, one per CPU that this process may use.

    Returns
    -------
    ConstrainedSolution
        The best randomised policy, with its value, costs and shadow prices.

    Raises
    ------
    InputError
        If an argument is invalid, `initial` has mass on a dead end, or no policy keeps within the
        limits.
    SolverError
        If the computation fails.

    Warns
    -----
    BellmanWarning
        If round-off keeps the gap above `tol`, or an input may not mean what was intended.

    Examples
    --------
    In a single state, the second action pays 1, but its discounted use is limited to 4.

    >>> model = bl.MDP([[0, 1]], [[[1], [1]]], beta=0.9)
    >>> budget = bl.Constraint(cost=[[0, 1]], limit=4)
    >>> best = bl.solve_constrained(model, [budget], initial=[1])
    >>> round(best.value, 6)
    4.0
    >>> best.policy.toarray().round(6).tolist()
    [[0.6, 0.4]]
    """
    run = Run(Options(tol=tol).settings, thread_count(threads))
    sides = Sides(constraints, initial)
    problem, start = sides.checked(as_model(model))
    warn(model._preflight())
    solution = sides.solve_checked(problem, start, run)
    warn(run.warnings)
    return solution
