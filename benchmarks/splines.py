"""Splines against exact and coarse solves"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import bellmanlp as bl
from benchmarks import spline_models
from benchmarks.measure import Row, check, clock, solved, times
from examples import criss_cross, dams
from tasks.arrays import spaced

_MODELS = {
    "A criss-cross network, with buffers of 50": lambda: criss_cross.network(50),
    "A daily battery": spline_models.daily_battery,
    "Joint ordering of two stocks": spline_models.joint_ordering,
    "A fishery of two species": spline_models.fishery,
    "Saving and training": spline_models.training,
    "A machine of three parts": spline_models.three_parts,
}


def _error(value: Any, exact: Any) -> str:
    return f"{np.abs(value / exact.value - 1).max():.2%}"


def _against_exact(name: str, model: Any, target: float, repeats: int) -> Iterator[Row]:
    bl.solve(model, bl.Spline(partitions=2))  # which compiles
    theirs, exact = solved(model, repeats=repeats, threads=1)
    ours, spline = solved(model, bl.Spline(target_gap=target), max(repeats, 2), threads=1)
    earned = bl.evaluate(model, spline.choices)
    check(
        (spline.lower <= earned.upper).all() and (exact.lower <= spline.upper).all(), "the bounds"
    )
    count, knots = exact.value.size, spline._result.fit.knots
    size = "every point" if (used := spline._result.fit.coefficients.size) == count else f"{used:,}"
    yield Row(
        f"{name}, {count:,} states, to {target:.0%}, against the exact method on one thread",
        f"{clock(ours)} against {clock(theirs)}; knots at {size}",
        f"{times(ours / theirs)} the time; gap {spline.gap:.2%}; "
        f"error {_error(spline.value, exact)}; the policy loses {_error(earned.value, exact)}",
    )
    grids = {name: np.asarray(grid) for name, grid in model.states.items()}
    most = {n: len(knots[n]) if used < count else len(grid) // 3 for n, grid in grids.items()}
    coarse = model.replace(
        states={n: grid[spaced(len(grid), most[n])] for n, grid in grids.items()}
    )
    seconds, rough = solved(coarse, repeats=3, threads=1)
    value = rough.evaluate(**dict(zip(grids, np.ix_(*grids.values()), strict=True)))
    yield Row(
        f"The same by an exact solve on {rough.value.size:,} evenly spaced states, interpolated",
        clock(seconds),
        f"no bound; error {_error(value.reshape(exact.value.shape), exact)}",
    )


def rows() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the bounds are wide", bl.BellmanWarning)
        for name, model in _MODELS.items():
            yield from _against_exact(name, model(), 0.02, 3)
        for n in (21, 31, 63):
            yield from _against_exact(f"Three dams at n = {n}", dams.model(n), 0.01, 1 + (n < 60))
