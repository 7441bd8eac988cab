"""Direct solves of (I - beta P) v = r on a grid, and a cost model for when they beat iteration.

States are ordered by grid point and then by shock, so P is nearly banded if the policy's moves are
short. `tasks.chains.elimination` then factorises it by the frontal method (Irons 1970).
"""

from functools import cached_property, lru_cache

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.chains.elimination import Elimination, FactoredChain
from tasks.grid.kernels.classes import list_moves

# What a Krylov step costs, in an elimination's multiplications: for each state, for each state and
# shock, and whatever the size.
_STEP = 70, 1.6, 2e5
# Building a coarse grid costs as much as this many Krylov steps.
_SETUP_STEPS = 3
# A solve's memory budget leaves no room for factors, so larger ones are only a last resort.
_MOST_STATES, _MOST_ENTRIES = 2e6, 2e7


@lru_cache(maxsize=16)
def _distinct_rows(data: bytes, n: int) -> tuple[Floats, Ints]:
    """Return the distinct rows of an n by n matrix, and which of them each of its rows is."""
    rows, row_of_shock = np.unique(np.frombuffer(data).reshape(n, n), axis=0, return_inverse=True)
    return rows, row_of_shock.reshape(-1)


def factored_grid_chain(
    policy: Actions, transition: Floats, labels: Ints | None = None
) -> FactoredChain:
    """Return the policy's chain in the form that `Elimination` takes, without transient states.

    Shocks with equal rows of `transition` share their nodes. If shocks are i.i.d., all do.
    Without `labels`, every state is included.
    """
    (n_z, n_k), most = policy.shape, policy.size * (1 + (policy.dtype.kind == "f"))
    mixing, row_of_shock = _distinct_rows(transition.tobytes(), n_z)
    indptr, targets, probs = np.zeros(policy.size + 1, int), np.empty(most, "i4"), np.empty(most)
    grid_labels = np.empty((0, n_k), np.int32) if labels is None else labels.reshape(policy.shape)
    list_moves(policy, row_of_shock, len(mixing), grid_labels, (indptr, targets, probs))
    states = np.add.outer(np.arange(n_k), np.arange(n_z) * n_k).reshape(-1)
    return FactoredChain((indptr, targets[: indptr[-1]], probs[: indptr[-1]]), mixing, states)


def likely_work(policy: Actions, transition: Floats, labels: Ints) -> float:
    """Return a low estimate of the multiplications that eliminating the recurrent states takes.

    It counts the moves up and down across their middle grid point, and needs a monotone policy.
    This takes a small part of the time that `factored_grid_chain` does.
    """
    inside = labels.reshape(policy.shape) >= 0
    points = np.flatnonzero(inside.any(axis=0))
    cut, crossing = int(points[len(points) // 2]), np.zeros(2)
    for row, mask in zip(policy, inside, strict=True):
        source = int(np.searchsorted(row, row.dtype.type(cut)))
        span = slice(*sorted((source, cut)))
        crossing[int(source < cut)] += np.count_nonzero(np.diff(row[span][mask[span]].astype(int)))
    shared = len(_distinct_rows(transition.tobytes(), len(policy))[0]) / len(policy)
    return float(np.count_nonzero(inside) * crossing.prod() * shared**3 / 4)


class Direct:
    """The factorisation of I - beta P, and its cost, for a policy that changes in place."""

    def __init__(self, policy: Actions, transition: Floats, beta: float) -> None:
        self.policy, self.transition, self.beta = policy, transition, beta
        self._step_work = policy.size * (_STEP[0] + _STEP[1] * len(policy)) + _STEP[2]
        self._last_work = 300.0 * policy.size  # about the least there can be

    def policy_changed(self) -> None:
        vars(self).pop("elimination", None)

    @cached_property
    def elimination(self) -> Elimination:
        elimination = Elimination(factored_grid_chain(self.policy, self.transition), self.beta)
        self._last_work = elimination.work if elimination.entries <= _MOST_ENTRIES else np.inf
        return elimination

    def beats(self, steps: int) -> bool:
        """Whether elimination costs less than this many Krylov steps."""
        budget = (steps + _SETUP_STEPS) * self._step_work
        # Counting the work takes time too, so the last policy's count can rule it out.
        if self._last_work > 1.5 * budget or self.policy.size > _MOST_STATES:
            return False
        return self.elimination.work <= budget and self.elimination.entries <= _MOST_ENTRIES
