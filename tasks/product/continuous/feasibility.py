"""Noticing a discrete option whose feasible levels are too narrow for the search ever to find.

An equality constraint on a continuous choice, such as k_next == 0.9 k, leaves a single level. No
probe falls on it, so that option looks infeasible, and the bounds would ignore it.
"""

from collections.abc import Iterable

import numpy as np

from tasks.arrays import Ints
from tasks.product.continuous.evaluator import ContinuousEvaluator
from tasks.product.continuous.operator import ContinuousForm
from tasks.product.spec import over_product

# The most pairs of a state and a row that are tried in one period; and the fewest states.
_MOST_PAIRS, _FEWEST_STATES = 512, 8
# Feasible levels are wide if they reach this share of each choice's range, one way or the other.
_WIDE = 1e-3


def _tried(evaluator: ContinuousEvaluator, states: Ints) -> tuple[np.ndarray, np.ndarray]:
    """Mark, by state and row, where the search finds feasible levels, and where those are wide."""
    rows = np.tile(np.arange(evaluator.n_rows), len(states))
    best = evaluator.most_rewarding(np.repeat(states, evaluator.n_rows), rows)
    is_wide = feasible = best.rewards > -np.inf
    levels, (low, high) = evaluator.actions.levels(best.actions), evaluator.actions.ends
    for step in np.diag(_WIDE * (high - low)):
        ends = np.clip(np.stack([levels - step, levels + step], axis=1), low, high)
        beside = evaluator.along(best.states, rows, ends, 2) > -np.inf
        is_wide = is_wide & (beside & (ends != levels[:, None]).any(axis=2)).any(axis=1)
    return feasible.reshape(len(states), 1, -1), is_wide.reshape(len(states), 1, -1)


def _found(operator: ContinuousForm, options: np.ndarray) -> np.ndarray:
    """Mark the rows of `options`, each a mask over the rows, that the search finds reliably."""
    evaluator, rng = operator.fused, np.random.default_rng(operator.spec.period)
    count = max(_MOST_PAIRS // (8 if evaluator.reason else 1) // evaluator.n_rows, _FEWEST_STATES)
    states = rng.integers(operator.states.count, size=count)
    # One state with wide levels settles an option, so the first few states usually settle all.
    for sample in (states[:_FEWEST_STATES], states):
        feasible, is_wide = _tried(evaluator, sample)
        if (has_width := (is_wide & options).any(axis=(0, 2))).all():
            break
    return has_width | ((feasible & options).any(axis=2).mean(axis=0) > 0.25)


def missed_options(operators: Iterable[ContinuousForm], first: ContinuousForm) -> list[str]:
    """Warn of any option of an action that is all but never found feasible, in any period."""
    spec = first.spec
    discrete = [name for name in spec.order if name not in spec.continuous]
    columns = over_product([{name: spec.choices[name]} for name in discrete])
    # Options at the end of a long list are often infeasible by design.
    named = [
        (n, x)
        for n in discrete
        if n in spec.actions and spec.order[n] <= 4
        for x in spec.actions[n].tolist()
    ]
    if not named or first.fused.n_rows > _MOST_PAIRS:
        return []
    options, missing = (
        np.array([columns[name] == x for name, x in named]),
        np.ones(len(named), bool),
    )
    for operator in operators:
        if not (missing := missing & ~_found(operator, options)).any():
            return []
    name, option = named[int(missing.argmax())]
    return [
        f"continuous: with {name} = {option:g}, the search finds feasible levels of "
        f"{' and '.join(spec.continuous)} almost nowhere. If the reward asks for one exact level "
        "there, it cannot be found, and the bounds leave that option out; let a motion set that "
        "level, or let the reward ignore the choice. If it is never allowed, remove it"
    ]
