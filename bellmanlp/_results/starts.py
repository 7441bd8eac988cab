"""Where a distribution or a simulation starts, as users say it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints, kron
from tasks.bellman import Axes
from tasks.errors import InputError
from tasks.streams.lazy import LazyArray
from tasks.streams.stream import Stream


def _at_level(field: str, levels: np.ndarray, wanted: Any, between: bool) -> np.ndarray:
    """Return where a variable has a level; a state's may lie between two points."""
    level = checks.number(field, wanted)
    mass = 1.0 * np.isclose(levels, level, rtol=1e-12, atol=0)
    if not mass.any() and between and levels[0] < level < levels[-1]:
        i = int(np.searchsorted(levels, level))
        mass[i] = (level - levels[i - 1]) / (levels[i] - levels[i - 1])
        mass[i - 1] = 1 - mass[i]
    if not mass.any():
        near = levels[np.abs(levels - level).argmin()]
        raise InputError(
            f"{field}: {level:g} is not among its values; the nearest is {near.item()!r}"
        )
    return mass


def _long_run(field: str, transition: Floats) -> Floats:
    rows = transition / transition.sum(axis=1, keepdims=True)
    system = np.vstack([rows.T - np.eye(len(rows)), np.ones(len(rows))])
    mass, _, rank, _ = np.linalg.lstsq(system, np.append(np.zeros(len(rows)), 1.0))
    if rank < len(rows):
        raise InputError(f"{field}: it has no single long-run distribution; give its chances")
    return np.maximum(mass, 0.0)


def _margins(
    field: str, given: Mapping[str, Any], axes: Axes, shocks: dict[str, Floats]
) -> list[Floats]:
    checks.known_keys(given, axes.levels, "the model's states and shocks")
    margins = []
    for axis, size in axes.sizes.items():
        mass, named = np.ones(size), [name for name in given if axes.levels[name][0] == axis]
        for name in named:
            if np.ndim(given[name]):
                mass *= checks.weights(f"{field}[{name!r}]", given[name], (size,))
            else:
                own = axes.levels[name][1], given[name], axis not in axes.exogenous
                mass *= _at_level(f"{field}[{name!r}]", *own)
        if not named and axis in shocks:
            mass = _long_run(f"{field}[{axis!r}]", shocks[axis])
        elif not (named or size == 1) or not mass.any():
            raise InputError(f"{field}: says nothing possible of {axis}; give a level, or chances")
        margins.append(mass / mass.sum())
    return margins


def distribution(field: str, given: Any, axes: Axes, shocks: dict[str, Floats]) -> Floats:
    """Return a flat probability per state, from an array of them or a dict by name.

    A dict gives each state a level, or a weight per grid point. A shock that it leaves out has
    its long-run distribution.
    """
    if isinstance(given, Mapping):
        return kron(_margins(field, given, axes, shocks))
    mass = checks.weights(field, given, axes.shape)
    if abs(mass.sum() - 1) > 1e-6:
        raise InputError(f"{field}: sums to {mass.sum():.9g} over all states; make it sum to 1")
    return mass / mass.sum()


def one_state(given: Any, shape: tuple[int, ...]) -> int:
    if np.size(given) != len(shape):
        raise InputError(f"start: got {checks.shown(given)}; give an index into shape {shape}")
    pairs = zip(np.ravel(given), shape, strict=True)
    return int(np.ravel_multi_index([checks.whole("start", i, 0, n - 1) for i, n in pairs], shape))


def in_first_period(mass: Floats, shape: tuple[int, ...]) -> Floats:
    """Return mass over all periods' states, with none arriving later."""
    return np.append(mass, np.zeros(math.prod(shape) - len(mass)))


def drawn(
    field: str,
    given: Mapping[str, Any],
    stream: Stream,
    shocks: dict[str, Floats],
    rng: np.random.Generator,
    count: int,
) -> Ints:
    """Draw states from a dict by name, an axis at a time."""
    (sizes, levels, exogenous), offsets = stream.axes, dict[str, int]()
    for name, grid in stream.grids.items():
        if isinstance(levels[name][1], LazyArray):  # only the points around the level matter
            level = checks.number(f"{field}[{name!r}]", given.get(name))
            offsets[name] = int(np.clip(grid.nearest(np.array([level]))[0] - 1, 0, len(grid) - 3))
            near = grid.at(offsets[name] + np.arange(3))
            sizes, levels = sizes | {name: 3}, levels | {name: (name, near)}
    margins = zip(
        sizes, _margins(field, given, Axes(sizes, levels, exogenous), shocks), strict=True
    )
    index = [offsets.get(axis, 0) + rng.choice(len(p), count, p=p) for axis, p in margins]
    return np.asarray(np.ravel_multi_index(index, stream.axes.shape))
