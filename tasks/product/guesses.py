"""Cheap guesses at a policy: from a coarser grid, and by climbing. Nothing here is trusted."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.bellman import Cuts
from tasks.product.spec import Blueprint

# A grid is thinned only if this many of its steps are left: fewer say little of the fine one.
_FEWEST_STEPS = 8
# A climb that has not ended after this many moves is left to the next round.
_MOST_MOVES = 12


def _kept(count: int, stride: int) -> Ints:
    step = stride if count > _FEWEST_STEPS * stride else 1
    return np.append(np.arange(0, count - 1, step), count - 1)


def thinned(plan: Blueprint, stride: int) -> Blueprint:
    return replace(plan, states={n: g[_kept(len(g), stride)] for n, g in plan.states.items()})


def _numbered(plan: Blueprint, index: dict[str, np.ndarray]) -> Ints:
    """Return every state's choice, given its index along each choice, or else the first."""
    number = np.zeros(plan.axes.shape, np.int32)
    for name, size in plan.order.items():
        number *= size
        number += np.asarray(index.get(name, 0), np.int32)
    return number.reshape(-1)


def _along(plan: Blueprint, name: str, values: np.ndarray) -> np.ndarray:
    return values.reshape([-1 if axis == name else 1 for axis in plan.axes.sizes])


def staying(plan: Blueprint) -> Ints:
    own = {c: _along(plan, name, np.arange(plan.order[c])) for c, name in plan.chosen.items()}
    return _numbered(plan, own)


def refined(plan: Blueprint, stride: int, value: Floats, policy: Ints) -> tuple[Floats, Ints]:
    """Interpolate a solution of `thinned(plan, stride)`. The policy may be infeasible."""
    coarse = thinned(plan, stride)

    def spread(array: np.ndarray) -> Floats:
        array = array.reshape(coarse.axes.shape)
        for axis, (name, grid) in enumerate(plan.states.items(), len(plan.shocks)):
            if len(few := coarse.states[name]) < len(grid):
                left = np.minimum(np.searchsorted(few, grid, "right") - 1, len(few) - 2)
                share = _along(plan, name, (grid - few[left]) / (few[left + 1] - few[left]))
                array = array.take(left, axis) * (1 - share) + array.take(left + 1, axis) * share
        return array

    index = {}
    picks = np.unravel_index(policy, tuple(coarse.order.values())) if coarse.order else ()
    for name, pick in zip(coarse.order, picks, strict=True):
        own = _kept(plan.order[name], stride)[pick] if name in plan.chosen else pick
        index[name] = np.rint(spread(own))
    return spread(value).reshape(-1), _numbered(plan, index)


def climb(plan: Blueprint, policy: Ints, best_in: Callable[[Ints, Ints, Ints], Cuts]) -> Cuts:
    """Move each state's choice uphill. Return every state's, with its gain as the excess.

    The first move also tries staying put, and the choices of the states either side.
    """
    sizes, moving = list(plan.order.values()), np.arange(len(policy), dtype=np.int32)
    found = best_in(moving, policy, policy)
    start, last = found.excess.copy(), plan.n_choices - 1
    steps = [0, *(sign * math.prod(sizes[n:]) for n in range(1, len(sizes)) for sign in (-1, 1))]
    others = [np.roll(policy, 1), np.roll(policy, -1), staying(plan)]
    for move in range(_MOST_MOVES):
        centre, reach = found.actions[moving], 1 + 2 * move
        ranges = [(centre + step - reach, centre + step + reach) for step in steps]
        for low, high in ranges + [(other, other) for other in others] * (not move):
            tried = best_in(moving, np.clip(low, 0, last), np.clip(high, 0, last))
            better = tried.take(tried.excess > found.excess[moving])
            for mine, theirs in zip(found[1:], better[1:], strict=True):
                mine[better.states] = theirs
        if not len(moving := moving[found.actions[moving] != centre]):
            break
    return found._replace(excess=found.excess - start)
