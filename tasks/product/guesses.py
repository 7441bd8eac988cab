"""Cheap guesses at a policy: from a coarser grid, and by hill climbing.

Starting from a coarser grid's solution follows Trick and Zin (1997, section 3). A bad guess costs
time only, because the bounds rest on a full search.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tasks import regridding, searches
from tasks.arrays import Floats, Ints
from tasks.bellman import search
from tasks.cuts import EVERY_STATE, Cuts
from tasks.parts import Coarsening, LocalSearch
from tasks.policy import Guess, Iterate
from tasks.product.operator import ProductOperator
from tasks.product.spec import ModelSpec

# A grid is thinned only if this many of its steps are left: fewer say little of the fine one.
_FEWEST_STEPS = 8
# With fewer choices than this, trying them all costs little more than climbing.
_WORTH_CLIMBING = 100


def _kept_points(count: int, stride: int) -> Ints:
    """Return every `stride`-th index and the last; or all, if too few steps would be left."""
    step = stride if count > _FEWEST_STEPS * stride else 1
    return np.append(np.arange(0, count - 1, step), count - 1)


def thinned(spec: ModelSpec, stride: int) -> ModelSpec:
    """A clock keeps its points, since between them it would run at random."""
    states = {name: grid[_kept_points(len(grid), stride)] for name, grid in spec.states.items()}
    states |= {name: spec.states[name] for name in spec.clocks}
    return replace(spec, states=states)


def interpolated(source: ModelSpec, target: ModelSpec, array: np.ndarray) -> Floats:
    """Interpolate an array over one spec's states to another's, which has the same shocks."""
    array = array.reshape(source.axes.shape)
    for axis, (name, grid) in enumerate(target.states.items(), len(target.shocks)):
        if not np.array_equal(nodes := source.states[name], grid):
            array = regridding.interpolated(array, axis, nodes, grid)
    return array


def _refined(spec: ModelSpec, stride: int, value: Floats, actions: Ints) -> tuple[Floats, Ints]:
    """Interpolate a solution on the thinned grids. The actions may be infeasible."""
    coarse = thinned(spec, stride)
    on_fine = partial(interpolated, coarse, spec)
    picks = np.unravel_index(actions, tuple(coarse.order.values())) if coarse.order else ()
    index = {}
    for name, pick in zip(coarse.order, picks, strict=True):
        points = _kept_points(spec.order[name], stride)[pick] if name in spec.chosen else pick
        index[name] = np.rint(on_fine(points))
    return on_fine(value).reshape(-1), spec.actions_from(index)


def _climbed(operator: ProductOperator, value: Floats, actions: Ints, threads: int) -> Cuts:
    """Hill-climb from `actions`. Return every state's new action, with its gain as the excess."""
    w, spec = operator.expect(value, (0, len(value)), threads), operator.spec
    best_between = partial(operator.best_between, w, threads=threads)
    return searches.climb(best_between, actions, [*spec.order.values()], spec.staying())


class ProductCoarsening(Coarsening):
    operator: ProductOperator

    def coarser(self, stride: int, fewest: int) -> ProductOperator | None:
        fine = self.operator
        # On a coarser grid, lotteries would lead to dead ends from states that can avoid them.
        if (spec := thinned(fine.spec, stride)).n_x == fine.spec.n_x or fine.dead_ends:
            return None
        coarse = replace(
            fine,
            spec=replace(spec, dead_ends=False),
            is_coarse=True,
            may_tabulate=fine.is_tabulated,
        )
        return coarse if coarse.is_tabulated == fine.is_tabulated else None

    def refine(self, stride: int, value: Floats, actions: Ints, threads: int = 1) -> Guess:
        operator = self.operator
        value, actions = _refined(operator.spec, stride, value, actions)
        if operator.local_search.climbs and not operator.monotone:
            best = _climbed(operator, value, self.made_feasible(value, actions).actions, threads)
        else:
            best = search(operator, value, (0, len(value)), EVERY_STATE, False, threads)
        return Guess(value, best.actions, best.rewards)


class ProductLocalSearch(LocalSearch):
    operator: ProductOperator

    @property
    def climbs(self) -> bool:
        return self.operator.actions.count >= _WORTH_CLIMBING and not self.operator.is_tabulated

    def climb(self, iterate: Iterate, slack: float, threads: int) -> Cuts:
        best = _climbed(self.operator, iterate.value, iterate.policy.actions, threads)
        return best.take(best.excess > slack * np.abs(iterate.scale))
