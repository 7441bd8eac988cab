"""Continuous choices"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sequence_jacobian.hetblocks import hh_labor

import bellmanlp as bl
from benchmarks.measure import Row, check, faster, fastest, slower
from examples import hours, retirement

_GRIDS = [round(50 * 2 ** (n / 2)) for n in range(24)]
# A grid that takes this many seconds is timed once, and needs no second to confirm it.
_LONG = 10
_SHOCKS = bl.rouwenhorst(7, 0.9, 0.2)


def _least(error: Callable[[int], float], tol: float) -> tuple[int, float]:
    """Return the least of two grids in a row whose error is within `tol`, and its time."""
    before, _ = None, error(_GRIDS[0])
    for points in _GRIDS:
        seconds, found = fastest(partial(error, points), 1)
        if found <= tol and (before or seconds > _LONG):
            points, seconds = before or (points, seconds)
            return points, seconds if seconds > _LONG else fastest(partial(error, points), 9)[0]
        before = (points, seconds) if found <= tol else None
    raise SystemExit("wrong answer: the error never settles")


def _their_assets(points: int) -> float:
    e, transition = hours.skills
    inputs = {"a_grid": hours.grid(points), "we": e / 1.2, "T": (1 / 6 - 0.028) * e, "r": 0.005}
    inputs |= {"Pi": transition, "beta": 0.98224, "eis": 0.5, "frisch": 0.5, "vphi": 0.78643}
    return hh_labor.hh.steady_state(inputs)["A"]


def _our_assets(points: int) -> float:
    return bl.solve(hours.household(points), threads=1).mean("a")


def _hours() -> Iterator[Row]:
    def unchecked(points: int) -> float:
        (solution := bl.solve(hours.household(points), threads=1))._checks_grid = False
        return solution.mean("a")

    (m, theirs), (n, ours), (_, bare) = (
        _least(lambda points: abs(assets(points) / 5.5960 - 1), 1e-3)  # noqa: B023
        for assets in (_their_assets, _our_assets, unchecked)
    )
    measure = f"`examples/hours.py`, mean assets to 0.1%: {n:,} points against sequence-jacobian's"
    yield faster(f"{measure} {m:,}", theirs, ours)
    yield faster("The same, without the check of the grid that `mean` makes", theirs, bare)


def _saving(k: float, z: float, k_next: float) -> float:
    c = z + 1.03 * k - k_next
    return math.log(c) if c > 0 else -math.inf


def _household(points: int) -> Row:
    built_in = bl.Savings(
        shocks=_SHOCKS, r=0.03, k_max=60, n_k=points, choice="continuous", spacing="curved"
    )
    model = bl.Model(
        states={"k": built_in.k},
        shocks={"z": _SHOCKS},
        reward=_saving,
        beta=0.96,
        continuous="k_next",
    )
    (ours, own), (base, known) = (
        fastest(partial(bl.solve, m, threads=1), 9) for m in (model, built_in)
    )
    check((own.lower <= known.upper).all() and (known.lower <= own.upper).all(), "the household")
    return slower(
        f"The household as a `Model`, against `Savings`, at {points:,} points", ours, base
    )


def _retirement() -> Iterator[Row]:
    def error(model: Callable[[int], bl.Model], points: int) -> float:
        solution = bl.solve(model(points), threads=1)
        return np.abs(retirement.first_values(solution) - retirement.EXACT).max()

    def on_the_grid(points: int) -> bl.Model:
        return retirement.worker(points).replace(continuous=None, monotone="m")

    n, ours = _least(partial(error, retirement.worker), 1e-5)
    m, theirs = _least(partial(error, on_the_grid), 1e-5)
    measure = f"`examples/retirement.py` to 1e-5: {n:,} points, against `m_next` on a grid of {m:,}"
    yield faster(f"{measure} with `monotone`", theirs, ours)


def _ageing(t: int, a: float, y: float, a_next: float, hours: float) -> float:
    c = 1.03 * a + (y * hours * (1 + t / 40) if t < 45 else 0.4) - a_next
    return -1 / c - hours**3 / 3 if c > 0 else -math.inf


def _life_cycle() -> Row:
    def value(continuous: bool, points: int) -> Any:
        options = [0, 2] if continuous else np.linspace(0, 2, max(points // 4, 5))
        model = bl.Model(
            states={"a": 30 * np.linspace(0, 1, points) ** 2},
            shocks={"y": bl.rouwenhorst(3, 0.9, 0.15)},
            actions={"hours": options},
            reward=_ageing,
            beta=0.97,
            horizon=60,
            monotone="a",
            continuous=["a_next", "hours"] if continuous else None,
        )
        return bl.solve(model, threads=1).value[0, :, 0]

    exact = value(True, 5000)

    def error(continuous: bool, points: int) -> float:
        return np.abs(value(continuous, points) - exact).max() / np.abs(exact).max()

    (n, ours), (m, theirs) = (_least(partial(error, each), 1e-5) for each in (True, False))
    measure = f"A life cycle of 60 periods with hours, to 1e-5: {n:,} points, against {m:,} by "
    return faster(f"{measure}{m // 4} levels of hours with `monotone`", theirs, ours)


def rows() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=bl.BellmanWarning):
        yield from _hours()
        yield from map(_household, (1000, 10_000, 100_000))
        yield from _retirement()
        yield _life_cycle()
