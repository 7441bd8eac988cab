"""Turning a `Spline`'s options into the solver that fits linear splines by pivots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bellmanlp._methods.tensor import MANY_STATES, BasisBuilder, option_for
from pipeline.methods.linear.solver import LinearSolver, bytes_for
from tasks.arrays import Ints, spaced
from tasks.errors import InputError, suggest
from tasks.grid.spacing import Grid
from tasks.states import StateSpace
from tasks.streams.horizon import HorizonStream
from tasks.streams.stream import Stream
from tasks.streams.tensor import Tensor
from tasks.threads import memory_limit

_DEFAULT_TARGET = 0.01
# Each state doubles the corners of a cell, and the time to compile their sum.
_MOST_STATES = 12
# With many states, partitions that would give more coefficients than this were meant for a sum.
_LARGEST_PRODUCT = 10**6
# Where none are given, the most partitions of a state and the most coefficients for each shock: to
# start adapting from, and to stay with.
_FIRST, _FIXED = (20, 600), (20, 100_000)
# A clock with no more points than this has a knot at each, since between knots it would run at
# random.
_LONGEST_CLOCK = 400


def takes_the_default(given: Mapping[str, Any]) -> bool:
    """Whether these options leave the knots to the default target."""
    return not given.keys() & {"target_gap", "partitions", "knots", "adapt"}


def is_too_large_for_pivots(given: Mapping[str, Any], grids: Mapping[str, Grid]) -> bool:
    """Whether a full product over these states would be so large that HiGHS is the default."""
    size = 1
    for name, grid in grids.items():
        knots, partitions = (option_for(given, option, name) for option in ("knots", "partitions"))
        size *= min(len(knots) if np.ndim(knots) else (partitions or 1) + 1, len(grid))
    is_large = len(grids) >= MANY_STATES and size > _LARGEST_PRODUCT and "terms" not in given
    return is_large or len(grids) > _MOST_STATES


def _index_of(name: str, level: float, space: StateSpace) -> tuple[str, np.ndarray]:
    """Return the axis along which a variable lies, and the indices at which it has a level."""
    if grid := space.grids.get(name):
        axis, places = name, grid.nearest(np.array([level]))
        levels, span = grid.at(places), grid.high - grid.low
    else:
        axis, levels = space.shocks.levels[name]
        places, span = np.arange(len(levels)), np.ptp(levels)
    distances = np.abs(levels - level)
    if not (matches := distances <= 1e-12 * max(span, abs(level))).any():
        nearest = levels[distances.argmin()].item()
        raise InputError(f"at[{name!r}]: {level:g} is not on its grid; the nearest is {nearest!r}")
    return axis, places[matches]


def _watched(at: Mapping[str, float], streams: Stream | HorizonStream) -> Ints:
    """Return for each axis the index that `at` gives, or -1."""
    space, kept = streams.states, dict[str, np.ndarray]()
    known = [*space.shocks.levels, *space.grids]
    first_period = {"t": 0} if at and isinstance(streams, HorizonStream) else {}
    for name, level in {**first_period, **at}.items():
        if name not in known:
            raise InputError(f"at: {name!r} is not a state or a shock; {suggest(name, known)}")
        axis, places = _index_of(name, level, space)
        kept[axis] = np.intersect1d(kept.get(axis, places), places)
    for axis, places in kept.items():
        if len(places) != 1:
            raise InputError(
                f"at: {len(places)} outcomes of the shock {axis} have these levels; give the "
                "levels of one, or leave the shock out"
            )
    return np.array([kept[axis].item() if axis in kept else -1 for axis in space.sizes], np.int64)


def _first_basis(builder: BasisBuilder, stream: Stream, most: tuple[int, int]) -> Tensor:
    """Return the finest basis within `most` that has whatever partitions were given."""
    for count in range(most[0], 0, -1):
        basis = builder.basis(count)
        marks = [axis.marks for axis in basis.axes]
        for n, (name, grid) in enumerate(stream.states.grids.items()):
            if builder.option("partitions", name) or np.ndim(builder.option("knots", name)):
                continue
            if name in stream.clocks and len(grid) <= _LONGEST_CLOCK:
                marks[n] = np.arange(len(grid))
            if limit := builder.option("max_partitions", name):
                marks[n] = marks[n][spaced(len(marks[n]), limit + 1)]
        if (basis := basis.with_marks(marks)).size <= most[1]:
            break
    return basis


def linear_solver(
    given: Mapping[str, Any], streams: Stream | HorizonStream, memory: int | None
) -> LinearSolver:
    """Return the solver for the options that the user gave a `Spline`."""
    stream, target = streams.in_period(0), given.get("target_gap")
    if (count := len(stream.states.grids)) > _MOST_STATES:
        raise InputError(
            f"method: pivots fit a spline in up to {_MOST_STATES} states, and this model has "
            f"{count}; use method 'auto', or with no horizon and no at, master='highs'"
        )
    if takes_the_default(given):
        target = _DEFAULT_TARGET
    builder = BasisBuilder({**given, "degree": 1, "terms": "full"}, stream)
    adapt = given.get("adapt", "relative" if target else None)
    basis = _first_basis(builder, stream, _FIRST if adapt else _FIXED)
    watched = _watched(given.get("at", {}), streams)
    ends = zip(basis.axes, watched[-len(basis.axes) :], strict=True)
    basis = basis.with_marks([np.union1d(axis.marks, [max(at, 0)]) for axis, at in ends])
    size, room = stream.states.n_shocks * basis.size, (memory or memory_limit()) / 2
    if (needed := bytes_for(size, len(streams.problem.operators))) > max(room, 2**29):
        raise InputError(
            f"partitions: this basis has {size:,} coefficients, which need about "
            f"{2 * needed / 1e9:,.1f} GB of memory, and {2 * room / 1e9:.1f} GB is available; use "
            "fewer partitions, or terms='pairs'"
        )
    limits = builder.max_partitions(basis, target)
    return LinearSolver(basis, bool(given.get("streamed")), watched, room, adapt, limits, target)
