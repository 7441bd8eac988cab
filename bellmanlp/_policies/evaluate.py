"""The entry point `evaluate`, which values a user's own policy."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp._methods.base import Options, thread_count
from bellmanlp._models.base import BaseModel, as_model
from bellmanlp._models.equilibrium import Equilibrium
from bellmanlp._policies.reading import GivenPolicy, read_policy
from bellmanlp._policies.solution import (
    EvaluatedHorizonPolicy,
    EvaluatedPolicy,
    EvaluatedPopulationPolicy,
)
from bellmanlp._results.solution import Solution
from pipeline.methods.policy_evaluation import (
    BYTES_PER_STATE,
    AuditedRewards,
    audited_rewards,
    evaluate_policy,
)
from pipeline.methods.solver import shortage
from pipeline.solve.context import Run
from tasks.actions import index_of
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import InputError, warn

#: One choice in every state: a function of the state, an array of levels, or a constant.
Rule: TypeAlias = Callable[..., Any] | ArrayLike


def _checked_problem(model: Any) -> Problem:
    """Return a model's problem, or raise an error unless it is one problem that fits in memory."""
    if isinstance(model, Equilibrium):
        raise InputError(
            "model: got an Equilibrium, whose unknowns depend on the policy; pass a model at given "
            "values of them, such as solve(equilibrium).model"
        )
    if as_model(model)._grid_tol:
        raise InputError(
            'n_k: with "auto" a solve chooses the grid; give a number, or pass solution.model'
        )
    problem = model._problem()
    if reason := shortage(problem, BYTES_PER_STATE * problem.states.count, None):
        field, fix = problem.states.size_advice()
        raise InputError(
            f"{field}: {problem.states.count:,} states {reason}; {fix} or ask for more memory"
        )
    return problem


def _rewards(
    model: BaseModel, problem: Problem, given: GivenPolicy, threads: int
) -> AuditedRewards:
    """Return the policy's rewards, at the static choice that it gives, if it gives one."""
    audited = audited_rewards(problem, given.labels, threads)
    if given.static_choice is not None:
        for level in np.unique(given.static_choice):
            fixed = model.replace(static_grid=[level])._problem()
            rewards, _, warnings = audited_rewards(fixed, given.labels, threads)
            np.copyto(audited.rewards, rewards, where=given.static_choice == level)
            audited.warnings.extend(() if audited.warnings else warnings)
    return audited


def _has_dead_ends(problem: Problem) -> bool:
    """Return whether any state, in a period or after the last, has the value -inf."""
    ends = isinstance(problem, FiniteHorizon) and problem.terminal().min() == -np.inf
    return bool(ends) or problem.dead_states() is not None


def _check_feasible(
    model: BaseModel, problem: Problem, given: GivenPolicy, rewards: Floats
) -> None:
    """Raise an error that names the first state in which the policy is infeasible, if any."""
    if not len(states := np.flatnonzero(rewards == -np.inf)):
        return
    problem.check_feasible()  # the fault is the model's if no policy would do
    first = states[:1]
    variables = model._variables(given.labels[first], first)
    chosen = model._choices(variables, index_of(given.labels[first]))
    if given.static_choice is not None:
        chosen["static_choice"] = given.static_choice[first]
    listed = " and ".join(f"{name} = {level[0]:g}" for name, level in chosen.items())
    also = ", and one that cannot lead to a dead end" * _has_dead_ends(problem)
    raise InputError(
        f"policy: it is infeasible in {problem.states.name(int(first[0]))}, with {listed}, and in "
        f"{len(states) - 1:,} other state(s); make a feasible choice in every state, even in those "
        f"that the policy never reaches{also}"
    )


def evaluate(
    model: BaseModel,
    policy: Mapping[str, Rule] | Rule,
    *,
    tol: float = 1e-9,
    threads: int | None = None,
) -> Solution:
    """Find the value of following a given policy, with lower and upper bounds in every state.

    Parameters
    ----------
    model : Model, Growth, Savings, GridModel or MDP
        The problem, with or without a horizon.
    policy : dict, or for an MDP array_like
        Maps the name of each choice, as in `Solution.choices`, to a function, an array of levels
        that broadcasts to the shape of the value, or a number. A function takes scalars by name:
        any state, shock or parameter, and `beta`; with a horizon, also `t` and `horizon`. Each
        level must be one of the choice's options, or with ``choice="continuous"`` within the grid.
        A `GridModel`'s "static_choice" may be left out, and is then the best one. An `MDP` takes
        the number of each state's action, with no dict. At a dead end no function is called, and
        an array may hold anything. The policy ignores any taste shocks, and so gains nothing by
        them.
    tol : float, default 1e-9
        The result is `converged` if the relative gap between its bounds is at most this.
    threads : int, optional
        The number of threads for the kernels. By default, one per CPU that this process may use.

    Returns
    -------
    Solution
        Its `lower` and `upper` bound the value of this policy, and not the optimal value. Its
        statistics, simulations and plots are of this policy. It has no `grid_error`, its `history`
        is empty, and its `search` is "none". Under the average criterion the bounds are on its
        gain.

    Raises
    ------
    InputError
        If a choice is missing or unknown, a function raises, an array has the wrong shape, a level
        is not among the options, or the policy is infeasible or can lead to a dead end in any state
        that has a feasible plan. With a beta of one, if it never ends and does not wait for free.
        Also if the model is an `Equilibrium`, has ``n_k="auto"``, or would not fit in memory.
    SolverError
        If the computation fails.

    Warns
    -----
    BellmanWarning
        If the policy takes a state beyond its grid, compiled code disagrees with Python, or
        round-off keeps the gap above `tol`.

    Examples
    --------
    Eating one slice of a cake in each period is worth 1 + 0.9 + 0.81 when there are three.

    >>> def reward(cake, cake_next):
    ...     return (cake - cake_next) ** 0.5 if cake_next <= cake else -np.inf
    >>> model = bl.Model(states={"cake": [0, 1, 2, 3, 4]}, reward=reward, beta=0.9)
    >>> mine = bl.evaluate(model, {"cake_next": lambda cake: max(cake - 1, 0)})
    >>> mine.value[1:].round(6).tolist()
    [1.0, 1.9, 2.71, 3.439]
    >>> mine.simulate(4, start={"cake": 3}).reward.tolist()
    [1.0, 1.0, 1.0, 0.0]
    """
    run = Run(Options(tol=tol).settings, thread_count(threads))
    problem = _checked_problem(model)
    warn(model._preflight(states=False))
    given = read_policy(policy, model, problem)
    had_dead_ends = problem.dead_states() is not None
    rewards, problem, warnings = _rewards(model, problem, given, run.threads)
    if warnings and had_dead_ends:  # faulty compiled code found them, so they may be wrong
        given = read_policy(policy, model, problem)
        rewards = _rewards(model, problem, given, run.threads).rewards
    warn(given.warnings + warnings)
    _check_feasible(model, problem, given, rewards)
    result = evaluate_policy(problem, given.labels, rewards, run)
    warn(result.warnings)
    kind = EvaluatedPopulationPolicy if problem.can_end else EvaluatedPolicy
    kind = EvaluatedHorizonPolicy if isinstance(problem, FiniteHorizon) else kind
    return kind(model, problem, result, rewards, given.static_choice)
