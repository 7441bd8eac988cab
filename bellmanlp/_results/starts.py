"""Initial distributions and initial states, read from the forms in which users give them."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints, kron, stochastic
from tasks.chains.ergodic import unique_stationary
from tasks.chains.evaluation import recurrent_classes
from tasks.errors import InputError
from tasks.states import Axes
from tasks.streams.lazy import LazyArray
from tasks.streams.stream import Stream

#: A probability for each state; or by name, a level or a weight for each grid point.
Initial: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


def at_level(field: str, levels: np.ndarray, wanted: Any, between: bool) -> np.ndarray:
    """Return a weight for each of `levels`, which is one where it is the wanted level.

    With `between`, a level between two points is split between them so as to keep its mean.
    """
    level = checks.number(field, wanted)
    mass = 1.0 * np.isclose(levels, level, rtol=1e-12, atol=0)
    if not mass.any() and between and levels[0] < level < levels[-1]:
        i = int(np.searchsorted(levels, level))
        mass[i] = (level - levels[i - 1]) / (levels[i] - levels[i - 1])
        mass[i - 1] = 1 - mass[i]
    if not mass.any():
        nearest = levels[np.abs(levels - level).argmin()].item()
        raise InputError(f"{field}: {level:g} is not among its values; the nearest is {nearest!r}")
    return mass


def _stationary_mass(field: str, transition: Floats, allowed: np.ndarray) -> Floats:
    """Return a shock's stationary probabilities, set to zero outside the `allowed` outcomes.

    It is an error unless the recurrent ones among those outcomes lie in a single class.
    """
    labels = recurrent_classes(sparse.csr_array(transition))
    if not (recurrent := allowed & (labels >= 0)).any():
        raise InputError(
            f"{field}: the long run never has this level, so it says nothing of the rest of the "
            "joint shock; give each part a level"
        )
    members, mass = np.isin(labels, labels[recurrent]), np.zeros(len(labels))
    if (stationary := unique_stationary(stochastic(transition[np.ix_(members, members)]))) is None:
        raise InputError(f"{field}: it has no single long-run distribution; give its chances")
    mass[members] = stationary
    return mass * allowed


def _marginals(
    field: str, given: Mapping[str, Any], axes: Axes, shocks: dict[str, Floats]
) -> list[Floats]:
    """Return the distribution along each axis that a dict of levels or weights describes."""
    shock_axes = axes.exogenous
    if not axes.levels:  # an MDP's states have only numbers, and nothing lies between them
        axes = Axes(axes.sizes, axes.variables, tuple(axes.sizes))
    checks.known_keys(given, axes.levels, "the model's states and shocks")
    marginals = []
    for axis, size in axes.sizes.items():
        mass, named = np.ones(size), [name for name in given if axes.levels[name][0] == axis]
        for name in named:
            if np.ndim(given[name]):
                mass *= checks.weights(f"{field}[{name!r}]", given[name], (size,))
            else:
                levels, between = axes.levels[name][1], axis not in axes.exogenous
                mass *= at_level(f"{field}[{name!r}]", levels, given[name], between)
        has_weights = any(np.ndim(given[name]) for name in named)
        if axis in shocks and not has_weights and np.count_nonzero(mass) > 1:
            mass = _stationary_mass(f"{field}[{(named or [axis])[0]!r}]", shocks[axis], mass > 0)
        elif not (named or size == 1) and axis in shock_axes:
            raise InputError(
                f"{field}: says nothing of {axis}, which has no long run since its matrix differs "
                "by period; give it a level, or chances"
            )
        elif not (named or size == 1) or not mass.any():
            raise InputError(f"{field}: says nothing possible of {axis}; give a level, or chances")
        marginals.append(mass / mass.sum())
    return marginals


def doubts(field: str, given: Any) -> list[str]:
    """Return a warning for each array of weights that does not sum to one, and may be a sample."""
    entries = given.items() if isinstance(given, Mapping) else ()
    totals = {name: np.asarray(entry, float).sum() for name, entry in entries if np.ndim(entry)}
    return [
        f"{field}[{name!r}]: sums to {total:.6g}, not 1, and is read as a weight for each grid "
        "point; divide it by its sum, or if it is a sample of levels, count it onto the grid first"
        for name, total in totals.items()
        if abs(total - 1) > 1e-6
    ]


def distribution(field: str, given: Any, axes: Axes, shocks: dict[str, Floats]) -> Floats:
    """Return a flat probability for each state, from an array of them or a dict by name.

    A dict gives each state a level, or a weight for each grid point. A shock that it leaves out has
    its stationary distribution. If it names part of a joint shock, the rest has its stationary
    distribution conditional on that part. `shocks` holds the transition matrices, by axis.
    """
    if isinstance(given, Mapping):
        return kron(_marginals(field, given, axes, shocks))
    mass = checks.weights(field, given, axes.shape)
    if abs(mass.sum() - 1) > 1e-6:
        raise InputError(f"{field}: sums to {mass.sum():.9g} over all states; make it sum to 1")
    return mass / mass.sum()


def one_state(given: Any, shape: tuple[int, ...]) -> int:
    """Return the flat index of a state that is given as an index along each axis."""
    if np.size(given) != len(shape):
        raise InputError(f"start: got {checks.shown(given)}; give an index into shape {shape}")
    pairs = zip(np.ravel(given), shape, strict=True)
    return int(np.ravel_multi_index([checks.whole("start", i, 0, n - 1) for i, n in pairs], shape))


def in_first_period(mass: Floats, shape: tuple[int, ...]) -> Floats:
    """Pad the first period's flat mass with zeros for the states of all later periods."""
    return np.append(mass, np.zeros(math.prod(shape) - len(mass)))


def drawn(
    field: str,
    given: Mapping[str, Any],
    stream: Stream,
    shocks: dict[str, Floats],
    rng: np.random.Generator,
    count: int,
) -> Ints:
    """Draw states from a dict by name, one axis at a time, with no array over all the states."""
    (sizes, levels, exogenous), offsets = stream.states.axes(lazy=True), dict[str, int]()
    for name, grid in stream.states.grids.items():
        if isinstance(levels[name][1], LazyArray):  # only the points around the level matter
            level = checks.number(f"{field}[{name!r}]", given.get(name))
            offsets[name] = int(np.clip(grid.nearest(np.array([level]))[0] - 1, 0, len(grid) - 3))
            neighbours = grid.at(offsets[name] + np.arange(3))
            sizes, levels = sizes | {name: 3}, levels | {name: (name, neighbours)}
    marginals = _marginals(field, given, Axes(sizes, levels, exogenous), shocks)
    pairs = zip(sizes, marginals, strict=True)
    index = [offsets.get(axis, 0) + rng.choice(len(p), count, p=p) for axis, p in pairs]
    return np.asarray(np.ravel_multi_index(index, stream.states.axes(lazy=True).shape))
