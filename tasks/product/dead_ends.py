"""Dead ends: the states from which every plan is infeasible, whose value is -inf.

A state is a dead end if each of its choices is infeasible, or can lead to a dead end. Once they are
known, the choices that can lead to one are infeasible too, and the other states make an ordinary
problem. So that the solvers meet only finite numbers, a dead end stands in that problem as a state
that pays nothing and moves to a safe point, or ends if the process can. No feasible choice leads
there, so that changes no other state's value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats, Ints
from tasks.chains.kernels import Rows
from tasks.chains.lotteries import through_shocks
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.product.evaluator import Evaluator, KernelEvaluator


class DeadEnds(NamedTuple):
    """Marks on the dead ends of one period, and on those of the next."""

    now: np.ndarray
    following: np.ndarray


def no_plan() -> InputError:
    return InputError(
        "reward: no state has a feasible plan: each one meets a reward or a terminal value of -inf "
        "sooner or later, whatever is chosen; allow more choices, or widen the grids"
    )


def doomed_points(shocks: list[Floats], following: np.ndarray) -> np.ndarray:
    """Mark each grid point, under each shock, from which the next shocks can make a dead end."""
    return through_shocks([np.sign(matrix) for matrix in shocks], 1.0 * following, 1) > 0


def dead_before(
    evaluator: Evaluator, shocks: list[Floats], following: np.ndarray, find: Callable[..., None]
) -> np.ndarray:
    """Mark a period's dead ends, given the next period's. `find` is a search of the evaluator's."""
    w = evaluator.continuation(np.where(doomed_points(shocks, following), -np.inf, 0.0), 1)
    best = Cuts.empty(len(following), evaluator.dtype)
    best.states[:] = np.arange(len(following))
    find(w, best)
    if (dead := best.excess == -np.inf).all():
        raise no_plan()
    return dead


class ViableEvaluator(Evaluator):
    """Wraps an evaluator, so as to avoid the dead ends and to stand in for them."""

    def __init__(self, inner: KernelEvaluator, shocks: list[Floats], dead_ends: DeadEnds) -> None:
        self.inner, self.spec, self.python = inner, inner.spec, inner.python
        self.reason, self.pair_work, self.dtype = inner.reason, inner.pair_work, inner.dtype
        self.dead, self.doomed = dead_ends.now, doomed_points(shocks, dead_ends.following)
        self.safe_point, self.ends = int(self.doomed.argmin()), inner.spec.has_weight("survival")

    def continuation(self, after_shocks: Floats, threads: int) -> Floats:
        return self.inner.continuation(np.where(self.doomed, -np.inf, after_shocks), threads)

    def prepare(self, threads: int) -> None:
        self.inner.prepare(threads)

    def _stand_in(self, w: Floats, low: Ints | int, cuts: Cuts) -> None:
        dead = self.dead[cuts.states]
        cuts.rewards[cuts.excess == -np.inf] = -np.inf
        np.copyto(cuts.actions, low, "unsafe", where=dead)
        cuts.rewards[dead], cuts.excess[dead] = 0.0, 0.0 if self.ends else w[self.safe_point]

    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        w = w if len(w) else self.continuation(np.zeros(len(self.dead)), 1)
        self.inner.best(w, low, high, cuts)
        self._stand_in(w, low, cuts)

    def at(self, w: Floats, actions: Actions, cuts: Cuts) -> None:
        w = w if len(w) else self.continuation(np.zeros(len(self.dead)), 1)
        self.inner.at(w, actions[alive := ~self.dead[cuts.states]], pairs := cuts.take(alive))
        for column, values in zip(cuts, pairs, strict=True):
            column[alive] = values
        self._stand_in(w, actions, cuts)

    def scan(self, w: Floats, cuts: Cuts, among: range | None = None) -> None:
        self.inner.scan(w, cuts, among)
        self._stand_in(w, among[0] if among else 0, cuts)

    def bisect(self, w: Floats, cuts: Cuts, among: range | None = None) -> None:
        self.inner.bisect(w, cuts, among, self.dead[cuts.states])
        self._stand_in(w, among[0] if among else 0, cuts)

    def rows(self, states: Ints, choices: Ints) -> tuple[Rows, np.ndarray]:
        alive = ~self.dead[states]
        (indptr, columns, data), clipped = self.inner.rows(states[alive], choices[alive])
        lengths, all_clipped = np.full(len(states), 1 - self.ends), np.zeros(len(states), bool)
        lengths[alive], all_clipped[alive] = np.diff(indptr), clipped
        places = indptr[np.cumsum(alive)[~alive & (not self.ends)]]
        entries = np.insert(columns, places, self.safe_point), np.insert(data, places, 1.0)
        return (np.append(0, np.cumsum(lengths)), *entries), all_clipped

    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        self.inner.audit(states, choices, probe)
