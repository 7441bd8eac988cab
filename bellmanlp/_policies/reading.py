"""Reading a user's policy, and matching its levels to the model's options."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._models.base import BaseModel
from bellmanlp._policies.rules import Rules
from bellmanlp._results.solution import Solution
from tasks.actions import Positions
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.base import Problem
from tasks.errors import InputError, suggest
from tasks.product.continuous.levels import Levels

# A level is an option, off by round-off, if it is within the first of these shares of the distance
# between options, or the second share of its own size.
_OF_STEP, _OF_SIZE = 1e-9, 1e-12


class GivenPolicy(NamedTuple):
    """A user's policy, as flat arrays over the states."""

    labels: Actions
    #: The levels of a `GridModel`'s static choice, if the user has fixed them.
    static_choice: Floats | None
    warnings: list[str]


def _nearest(options: np.ndarray, levels: Floats) -> tuple[Ints, np.ndarray]:
    """Return the index of the option nearest to each level, and whether it is that level."""
    distinct, first = np.unique(options, return_index=True)
    above = np.clip(np.searchsorted(distinct, levels), min(1, len(distinct) - 1), len(distinct) - 1)
    below = np.maximum(above - 1, 0)
    nearest = np.where(levels - distinct[below] <= distinct[above] - levels, below, above)
    allowed = _OF_STEP * (distinct[above] - distinct[below]) + _OF_SIZE * np.abs(levels)
    return first[nearest], np.abs(levels - distinct[nearest]) <= allowed


def _indices(
    field: str, options: np.ndarray, levels: Floats, place: Callable[[Any], str], advice: str
) -> Ints:
    """Return the index of each level among the options."""
    index, is_option = _nearest(options, levels)
    if not is_option.all():
        entry = is_option.argmin()
        level, nearest = levels.flat[entry], options[index.flat[entry]].item()
        is_between = options.min() < level < options.max()
        raise InputError(
            f"{field}: is {level:.15g} in {place(entry)}, which is not among its options; the "
            f"nearest is {nearest!r}. Give one of them in every state{advice * int(is_between)}"
        )
    return index


def _positions(field: str, grid: Floats, levels: Floats, place: Callable[[Any], str]) -> Floats:
    """Return each level's position on the grid, where 3.25 is a quarter of the way from 3 to 4."""
    index, is_point = _nearest(grid, levels)
    if (is_outside := ((levels < grid[0]) | (levels > grid[-1])) & ~is_point).any():
        entry = is_outside.argmax()
        raise InputError(
            f"{field}: is {levels.flat[entry]:.15g} in {place(entry)}, which is outside the grid; "
            f"the nearest level is {grid[index.flat[entry]].item()!r}. Keep it from {grid[0]:g} to "
            f"{grid[-1]:g}, or widen the grid"
        )
    # A lottery that round-off alone has made could join recurrent classes that are separate.
    is_point &= np.abs(levels - grid[index]) <= 4 * np.spacing(np.abs(levels))
    return np.where(is_point, index, np.interp(levels, grid, np.arange(len(grid))))


def _by_name(policy: Any, model: BaseModel, problem: Problem, choices: list[str]) -> dict[str, Any]:
    """Return a rule for each choice by its name, or say which name is unknown or missing."""
    if isinstance(policy, Solution):
        raise InputError("policy: got a Solution; pass its choices, as in solution.choices")
    if not isinstance(policy, Mapping):
        if not problem.states.has_levels:  # an MDP's actions have numbers, and no name
            return dict.fromkeys(choices, policy)
        example = ", ".join(f"{name!r}: ..." for name in choices)
        raise InputError(
            f"policy: got {checks.shown(policy)}; give a dict with a function, an array of levels "
            f"or a number for each choice, as in {{{example}}}"
        )
    allowed = choices + ["static_choice"] * (getattr(model, "static_grid", None) is not None)
    for name in policy:
        if name in model._consequences:
            raise InputError(f"policy: {name} follows from {choices[0]}; give that instead")
        if name not in allowed:
            hint = suggest(name, allowed) if allowed else "it has none"
            raise InputError(f"policy: {checks.shown(name)} is not a choice of the model; {hint}")
    for name in choices:
        if name not in policy:
            raise InputError(
                f"policy[{name!r}]: missing; give a function, an array of levels or a number for "
                f"each of {', '.join(choices)}"
            )
    return dict(policy)


def read_policy(policy: Any, model: BaseModel, problem: Problem) -> GivenPolicy:
    """Return the label of the action that a user's policy takes in each state."""
    actions, shape = problem.operator.taste_shocks.without.actions, problem.states.shape
    choices = model._choice_levels(actions.count)
    given = _by_name(policy, model, problem, list(choices))
    rules = Rules(model, problem, choices)

    continuous = actions.spec.continuous if isinstance(actions, Levels) else ()
    between: dict[str, Floats] = {}

    def matched(name: str, options: np.ndarray) -> np.ndarray:
        field = f"policy[{name!r}]" if isinstance(policy, Mapping) else "policy"
        levels = rules.levels(field, given[name], options[0])
        place = partial(rules.place, levels.shape)
        if name in continuous:
            below, share = np.divmod(_positions(field, options, levels, place), 1)
            between[name] = np.broadcast_to(
                np.where(share, levels, options[below.astype(int)]), shape
            )
            return below.astype(np.int64)
        if isinstance(actions, Positions):
            return _positions(field, options, levels, place)
        return _indices(field, options, levels, place, model._between_options_advice)

    labels: Any = np.zeros(shape, np.int64)
    for name, options in choices.items():
        labels = labels * len(options) + matched(name, options)
    if isinstance(actions, Levels):
        stacked = np.stack([between[name] for name in continuous], axis=-1)
        labels = actions.located(labels, stacked, list(choices))
    else:
        labels = model._within_budget(labels) if actions.is_continuous else labels.astype(np.int32)
    static = None
    if given.keys() - choices.keys():
        options = vars(model)["static_grid"]
        static = np.broadcast_to(options[matched("static_choice", options)], shape).flatten()
    return GivenPolicy(problem.for_certain(labels.flatten()), static, rules.warnings)
