"""Searches, masters and splines"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

import bellmanlp as bl
from benchmarks.measure import HARD, Row, check, clock, faster, fastest, slower, solved
from tasks.bellman import search
from tasks.cuts import EVERY_STATE


@numba.njit(error_model="numpy")
def _scalar_scan(resources: Any, k: Any, w: Any) -> Any:
    policy = np.zeros(resources.shape, np.int32)
    for j in range(len(w)):
        for i in range(len(k)):
            best = -math.inf
            for a in range(len(k)):
                c = resources[j, i] - k[a]
                if c <= 0:
                    break
                total = 2.0 * math.sqrt(c) + w[j, a]
                if total > best:
                    best, policy[j, i] = total, a
    return policy


def _exhaustive() -> Iterator[Row]:
    model = bl.Growth(n_k=16385)
    operator, value = model._operator(), bl.solve(model).value
    arrays = (
        model._reward().resources(model.k, model.z),
        model.k,
        model.beta * model.transition @ value,
    )
    plain, policy = fastest(lambda: _scalar_scan(*arrays), 3)
    ours, cuts = fastest(
        lambda: search(operator, value.ravel(), (0, value.size), EVERY_STATE, True, 1), 3
    )
    check((cuts.actions == policy.ravel()).all(), "the exhaustive search")
    yield faster(
        "One exhaustive search against a compiled scalar loop; one core, n_k = 16,385", plain, ours
    )
    models = model, model.replace(**HARD)
    scans = [
        int(solved(m, search="exhaustive", repeats=1)[1].history["full_searches"][-1])
        for m in models
    ]
    yield Row("Full scans of that grid, bounds included", f"{scans[0]} (base), {scans[1]} (hard)")


def _masters() -> Iterator[Row]:
    for n_k in (513, 2049):
        model = bl.Growth(n_k=n_k)
        grid, expected = solved(model, bl.GridGeneration(master="highs"), 2)
        rivals = {"constraint generation": bl.ConstraintGeneration(master="highs")}
        for name, method in (
            rivals | {"the full LP": bl.FullLP()} if n_k == 513 else rivals
        ).items():
            seconds, solution = solved(model, method, 1)
            check((solution.policy == expected.policy).all(), name)
            yield faster(f"HiGHS: grid generation against {name}; n_k = {n_k:,}", seconds, grid)


def _splines() -> Iterator[Row]:
    model, seconds = bl.Growth(n_k=4097, **HARD), {}
    for n_k in (4097, 65537, 2**20 + 1):
        method = bl.Spline(partitions=40, knots="geometric", weights="relative")
        seconds[n_k], solution = solved(model.replace(n_k=n_k), method, 2)
        rounds = solution.history["rows"]
        yield Row(
            f"Spline, 40 geometric partitions, relative weights; hard, n_k = {n_k:,}",
            f"{clock(seconds[n_k])}; {len(rounds)} rounds, {rounds[-1]:,.0f} rows",
            f"gap {solution.gap:.1e}",
        )
    yield slower(
        "That spline on 16 times the states: 2^20 + 1 against 65,537",
        seconds[2**20 + 1],
        seconds[65537],
    )
    method = bl.Spline(partitions=10, adapt="relative", target_gap=1e-4, max_partitions=160)
    elapsed, solution = solved(model.replace(n_k=65537), method, 1)
    yield Row(
        "Relative adaptation from 10 partitions; hard, n_k = 65,537",
        f"{clock(elapsed)}; {len(solution.spline.knots) - 1} partitions",
        f"gap {solution.gap:.1e}",
    )
    gap = solved(
        model, bl.Spline(partitions=8, smoothness=0, adapt="relative", max_partitions=20), 1
    )[1].gap
    yield Row(
        "Relative adaptation from 8 partitions to 20, smoothness 0; hard, n_k = 4,097",
        "",
        f"gap {gap:.2%}",
    )
    for shape in (None, ("monotone", "concave")):
        solution = solved(model, bl.Spline(partitions=10, shape=shape), 1)[1]
        name = "monotone and concave" if shape else "unrestricted"
        mean = solution.ergodic().moments[0, 0]
        yield Row(
            f"10 equal partitions, {name}; hard, n_k = 4,097",
            f"ergodic mean {mean:.1f}",
            f"gap {solution.gap:.2f}",
        )


def rows() -> Iterator[Row]:
    yield from _exhaustive()
    yield from _masters()
    with warnings.catch_warnings(action="ignore", category=bl.BellmanWarning):
        yield from _splines()
