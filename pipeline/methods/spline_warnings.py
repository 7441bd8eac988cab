"""The warnings that any spline gives when its bounds are too far apart.

A spline has converged once its LP is solved and any target is met, which need not make it accurate.
Also, `gap` is relative to the discounted sum of absolute rewards, which is far larger than the
value where gains and losses cancel. So the bounds are measured against the value itself as well.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pipeline.solve.result import Result
from tasks.arrays import TINY, Floats, Ints, batches
from tasks.streams.certified import CertifiedBounds

#: Without a target, bounds are wide if they are further apart than this.
WIDE = 0.02
# A gap's scale is an estimate, so a width is reported only if it exceeds the gap by this factor.
_LEEWAY = 1.1
# The LP's tolerance and its margins leave a gap of up to this, or this share of a target, around a
# value that the spline fits exactly.
_TOLERANCE, _MARGINS = 1e-6, 0.05
# The number of states in each seeded sample.
_SAMPLED = 2**15


class Width(NamedTuple):
    """The largest distance between the bounds relative to the value, and the bounds there."""

    relative: float
    lower: float
    upper: float


def _uniform_states(count: int) -> Ints:
    """Return every state, or a seeded uniform sample if they are many."""
    if count <= _SAMPLED:
        return np.arange(count)
    return np.random.default_rng(0).integers(count, size=_SAMPLED)


def _states_at_knots(certified: CertifiedBounds) -> Ints:
    """Draw states on the knots and midway between them, where the extremes of a spline lie."""
    rng, basis = np.random.default_rng(1), certified.splines.basis
    with_midpoints = [
        rng.choice(np.union1d(axis.marks, (axis.marks[1:] + axis.marks[:-1]) // 2), _SAMPLED)
        for axis in basis.axes
    ]
    on_knots = [rng.choice(axis.marks, _SAMPLED) for axis in basis.axes]
    shocks = rng.integers(certified.stream.states.n_shocks, size=_SAMPLED)
    return np.union1d(basis.join(shocks, with_midpoints), basis.join(shocks, on_knots))


def _watched(result: Result) -> Ints | None:
    return result.fit.tensor.watched_states if result.fit and result.fit.tensor else None


def _batched_bounds(result: Result) -> Iterator[tuple[Floats, Floats]]:
    """Yield the bounds in batches: of every state, or of samples if the result is streamed."""
    parts: list[Ints] | list[slice]
    if (watched := _watched(result)) is not None:
        parts = [watched]
    elif result.streamed:
        parts = [_uniform_states(len(result.lower)), _states_at_knots(result.streamed)]
    else:
        parts = list(batches(0, len(result.lower)))
    for part in parts:
        yield result.lower[part], result.upper[part]


def _least_size(result: Result) -> float:
    """Return the median absolute value if the value may reach zero, and otherwise zero.

    No approximation has a small relative error where the value passes through zero, so the states
    near there are measured against this.
    """
    ranges = np.array([(lower.min(), upper.max()) for lower, upper in _batched_bounds(result)])
    if ranges[:, 0].min() > 0 or ranges[:, 1].max() < 0:
        return 0.0
    states = _uniform_states(len(result.lower))
    samples = [(result.lower[states], result.upper[states])] * (_watched(result) is None)
    for lower, upper in chain(samples, _batched_bounds(result)):
        if (nonzero := (lower > 0) | (upper < 0)).any():
            return float(np.median(np.maximum(-lower, upper)[nonzero]))
    return 0.0


def _widest(result: Result, least_size: float) -> Width:
    """Return the largest width, relative to the larger absolute bound or to `least_size`."""
    widths = []
    for lower, upper in _batched_bounds(result):
        relative = (upper - lower) / np.maximum(np.maximum(-lower, upper), least_size + TINY)
        widest = relative.argmax()
        widths.append(Width(float(relative[widest]), float(lower[widest]), float(upper[widest])))
    return max(widths)


def _is_zero(result: Result, target_gap: float | None) -> bool:
    """Whether the value is zero in every state, as nearly as the LP can tell."""
    return result.gap <= max(_TOLERANCE, _MARGINS * (target_gap or 0.0)) and all(
        lower.max() <= 0 <= upper.min() for lower, upper in _batched_bounds(result)
    )


def _percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if 1 <= share < 1e4 else f"{100 * share:.3g}%"


def _how_to_narrow(result: Result) -> str:
    if result.fit and result.fit.tensor:
        return "set a target_gap, which adds knots"
    if result.fit and result.fit.gaps.shape[1] > 1:
        return "set a target_gap with adapt='relative', which adds knots"
    return "enlarge the basis"


def _example(width: Width) -> str:
    return f"in one state the value lies anywhere from {width.lower:.6g} to {width.upper:.6g}"


def _wide_without_target(result: Result, width: Width) -> str:
    how_wide = f"the gap is {_percent(result.gap)}"
    if width.relative > _LEEWAY * result.gap:
        how_wide += f", or up to {_percent(width.relative)} of the value"
    elif result.gap > _LEEWAY * width.relative:  # it is widest where the value is small
        width = _widest(result, 0.0)
    return (
        f"the bounds are wide: {how_wide}, and {_example(width)}; {_how_to_narrow(result)}, or use "
        "an exact method"
    )


def _wider_than_gap(result: Result, width: Width, target: float) -> str:
    scale = "a coarse estimate of " * bool(result.streamed) + "the discounted absolute reward"
    return (
        f"the bounds are wide relative to the value: up to {_percent(width.relative)} of it, and "
        f"{_example(width)}. The gap of {_percent(result.gap)} is relative to {scale}, which is "
        f"larger; for {_percent(target)} of the value, set target_gap to about "
        f"{target * result.gap / width.relative:.2g}, or use an exact method"
    )


def width_warnings(result: Result, target_gap: float | None) -> list[str]:
    """Return a warning if a spline's bounds are wider than its status and its `gap` suggest.

    This reads only the bounds, so it runs none of the model's functions, and takes a stored result
    as well as a fresh one. An exact method's result gets no warning.
    """
    if not result.fit or _is_zero(result, target_gap):
        return []
    width, target = _widest(result, _least_size(result)), target_gap or WIDE
    if result.converged and target_gap is None:
        is_wide = max(result.gap, width.relative) > WIDE
        return [_wide_without_target(result, width)] if is_wide else []
    # A solve that stopped early or missed its target has reported its gap already.
    is_wide = width.relative > _LEEWAY * max(result.gap, target)
    return [_wider_than_gap(result, width, target)] if is_wide else []


def missed_target(target_gap: float, gap: float, partitions: str, cause: str) -> str:
    return (
        f"target_gap = {target_gap:g} was not reached: the gap is {gap:.3g} with {partitions} "
        f"partitions; {cause}"
    )
