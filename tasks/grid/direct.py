"""Eliminating a policy's chain on a grid, point by point, and when that beats iterating."""

from functools import cached_property, lru_cache

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.chains.elimination import Elimination, Moves
from tasks.grid.kernels.classes import list_moves

# What a Krylov step costs, in an elimination's multiplications: for each state, for each state and
# shock, and whatever the size.
_STEP = 70, 1.6, 2e5
# The steps that building a coarse grid is worth.
_SETTING_UP = 3
# A general sparse LU costs at least this for each state and shock, up to a few shocks.
_GENERAL, _FEW_SHOCKS = 1000, 5
# Plans leave no memory for factors, so larger ones than these are only a last resort.
_MOST_STATES, _MOST_ENTRIES = 2e6, 2e7


@lru_cache(maxsize=16)
def _distinct_rows(data: bytes, n: int) -> tuple[Floats, Ints]:
    rows, kinds = np.unique(np.frombuffer(data).reshape(n, n), axis=0, return_inverse=True)
    return rows, kinds.reshape(-1)


def grid_moves(policy: Actions, transition: Floats, labels: Ints | None = None) -> Moves:
    """Shocks with the same odds of the next one share their nodes: if it is i.i.d., all do."""
    (n_z, n_k), most = policy.shape, policy.size * (1 + (policy.dtype.kind == "f"))
    mixing, kinds = _distinct_rows(transition.tobytes(), n_z)
    indptr, targets, chances = np.zeros(policy.size + 1, int), np.empty(most, "i4"), np.empty(most)
    own = np.empty((0, n_k), np.int32) if labels is None else labels.reshape(policy.shape)
    list_moves(policy, kinds, len(mixing), own, (indptr, targets, chances))
    states = np.add.outer(np.arange(n_k), np.arange(n_z) * n_k).reshape(-1)
    return Moves((indptr, targets[: indptr[-1]], chances[: indptr[-1]]), mixing, states)


def likely_work(policy: Actions, transition: Floats, labels: Ints) -> float:
    """Guess low at what eliminating the labelled states takes, from the moves past their middle.

    The policy must rise. This takes a small part of the time that `grid_moves` does.
    """
    inside = labels.reshape(policy.shape) >= 0
    points = np.flatnonzero(inside.any(axis=0))
    cut, crossing = int(points[len(points) // 2]), np.zeros(2)
    for row, own in zip(policy, inside, strict=True):
        turn = int(np.searchsorted(row, row.dtype.type(cut)))
        span = slice(*sorted((turn, cut)))
        crossing[int(turn < cut)] += np.count_nonzero(np.diff(row[span][own[span]].astype(int)))
    shared = len(_distinct_rows(transition.tobytes(), len(policy))[0]) / len(policy)
    return float(np.count_nonzero(inside) * crossing.prod() * shared**3 / 4)


class Direct:
    """The discounted elimination of a policy that changes in place."""

    def __init__(self, policy: Actions, transition: Floats, beta: float) -> None:
        self.policy, self.transition, self.beta = policy, transition, beta
        self._step = policy.size * (_STEP[0] + _STEP[1] * len(policy)) + _STEP[2]
        self._last_work = 300.0 * policy.size  # about the least there can be

    def policy_changed(self) -> None:
        vars(self).pop("elimination", None)

    @cached_property
    def elimination(self) -> Elimination:
        found = Elimination(grid_moves(self.policy, self.transition), self.beta)
        self._last_work = found.work if found.entries <= _MOST_ENTRIES else np.inf
        return found

    def beats(self, steps: int) -> bool:
        """Whether it costs less than that many Krylov steps."""
        budget = (steps + _SETTING_UP) * self._step
        # Counting the work takes time too, so the last policy's count can rule it out.
        if self._last_work > 1.5 * budget or self.policy.size > _MOST_STATES:
            return False
        return self.elimination.work <= budget and self.elimination.entries <= _MOST_ENTRIES

    def beats_a_general_lu(self, steps: int) -> bool:
        general = _GENERAL * min(len(self.policy), _FEW_SHOCKS) * self.policy.size
        return self.elimination.work <= general or self.beats(steps)
