"""Reading the transition table of a Gymnasium environment, such as those of its toy-text family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from tasks.errors import InputError

_LAYOUT = "P[state][action] = [(probability, next_state, reward, terminated), ...]"


def _numbered(entries: Any) -> list[tuple[int, Any]]:
    return [*(entries.items() if isinstance(entries, Mapping) else enumerate(entries))]


def tables_of(given: Any) -> dict[str, Any]:
    """Return the arguments of an `MDP` in the product form, with a sparse Q and `survival`."""
    table = getattr(getattr(given, "unwrapped", given), "P", given)
    try:
        listed = [
            (state, action, *outcome)
            for state, actions in _numbered(table)
            for action, outcomes in _numbered(actions)
            for outcome in outcomes
        ]
        states, actions, probs, successors, rewards, ends = np.array(listed, np.float64).T
    except (TypeError, ValueError):
        raise InputError(
            f"env: got {checks.shown(given)}; pass an environment with a transition table, such "
            f"as FrozenLake, or the table itself: {_LAYOUT}"
        ) from None
    n, goes_on = len(table), ends == 0
    numbers = np.array([states, successors * goes_on, actions])
    is_bad = (numbers % 1 != 0).any(0) | (numbers.min(0) < 0) | (numbers[:2].max(0) >= n)
    for k in np.flatnonzero(is_bad | ~(probs >= 0))[:1]:
        raise InputError(
            f"env: P[{listed[k][0]}][{listed[k][1]}] has the outcome {listed[k][2:]}; give "
            f"probabilities, and number the states from 0 to {n - 1} and the actions from 0"
        )
    (states, successors, actions), m = numbers.astype(np.int64), int(actions.max()) + 1
    pairs = states * m + actions
    totals, survival, reward = (np.bincount(pairs, probs * x, n * m) for x in (1, goes_on, rewards))
    exists = np.bincount(pairs, minlength=n * m) > 0
    for pair in np.flatnonzero(exists & ~(np.abs(totals - 1) <= 1e-6))[:1]:
        raise InputError(
            f"env: the probabilities of P[{pair // m}][{pair % m}] sum to {totals[pair]:.9g}, not "
            "1; correct them"
        )
    shares = probs * goes_on / np.where(survival, survival, 1.0)[pairs]
    totals[~exists] = 1.0
    return {
        "R": np.where(exists, reward / totals, -np.inf).reshape(n, m),
        "Q": sparse.csr_array((shares, (pairs, successors)), shape=(n * m, n)),
        "survival": (survival / totals).reshape(n, m),
    }
