"""The warning of a coarse grid"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import bellmanlp as bl
from benchmarks.draws import refinable
from benchmarks.measure import Row
from benchmarks.own_draws import household


def _mean_and_doubts(model: Any, **start: Any) -> tuple[Any, str]:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        mean = bl.solve(model).mean(**start)
    return mean, " ".join(str(warning.message) for warning in heard)


def _outcomes(seed: int) -> Iterator[tuple[bool, bool, bool, bool]]:
    """On each grid: whether the mean is far off, or close; and which warnings are given."""
    model = refinable(seed)
    limit = _mean_and_doubts(model.replace(choice="continuous", spacing="curved", n_k=8193))[0]
    for mean, doubts in (_mean_and_doubts(model.replace(n_k=n)) for n in (100, 300, 1000, 3000)):
        off = abs(mean - limit) / max(abs(limit), 1e-300)
        yield off >= 0.2, off <= 0.01, "is coarse" in doubts, "piled up" in doubts


def _own_outcomes(seed: int) -> Iterator[tuple[bool, bool, bool]]:
    """On each grid: whether the mean is far off, or close; and whether any grid is doubted.

    Under a horizon the worst period counts, against at least a quarter of the largest mean.
    """
    model, start = household(seed)
    limit = _mean_and_doubts(model(3000 if seed % 4 == 3 else 6000), **start)[0]
    for mean, doubts in (_mean_and_doubts(model(n), **start) for n in (30, 100, 300, 1000)):
        off = np.max(np.abs(mean - limit) / np.maximum(limit, np.max(limit) / 4 + 1e-300))
        yield off >= 0.2, off <= 0.01, "is coarse" in doubts or "piled up" in doubts


def rows() -> Iterator[Row]:
    for first, which in (
        (0, "The 100 calibrations that its limits come from"),
        (100, "100 others"),
    ):
        found = [own for seed in range(first, first + 100) for own in _outcomes(seed)]
        wrong, right, coarse, piled = np.array(found).T
        yield Row(
            f"{which}, at 100 to 3,000 points, against a continuous choice on 8,193",
            f"it fires on {coarse[wrong].sum()} of {wrong.sum()} means that are off by 20% or "
            f"more, and on {coarse[right].sum()} of {right.sum()} within 1%",
            f"{(wrong & ~coarse & ~piled).sum()} of the first get neither it nor the warning of "
            "mass piled at the grid's end",
        )
    wrong, right, warned = np.array([own for seed in range(100) for own in _own_outcomes(seed)]).T
    yield Row(
        "100 `Model`s with an action, a horizon or two states, at 30 to 1,000 points, against "
        "3,000 or 6,000",
        f"a warning comes with {warned[wrong].sum()} of {wrong.sum()} means that are off by 20% or "
        f"more, and with {warned[right].sum()} of {right.sum()} within 1%",
    )
