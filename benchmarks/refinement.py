"""Automatic grids, and the warning of a coarse one"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import bellmanlp as bl
from benchmarks.draws import refinable
from benchmarks.measure import Row


def _mean_and_doubt(model: Any) -> tuple[float, str]:
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        mean = bl.solve(model).mean("k")
    return mean, " ".join(str(warning.message) for warning in heard)


def _refinement() -> Iterator[Row]:
    """A tolerance of 0.5% keeps the grid that is 16 times finer within minutes."""
    tol, within, errors, warned = 5e-3, 0, [], []
    for seed in range(100):
        solution = bl.solve(model := refinable(seed).replace(grid_tol=tol))
        limit, _ = _mean_and_doubt(model.replace(n_k=16 * (solution.model.n_k - 1) + 1))
        size = max(abs(limit), 1e-300)
        within += abs(solution.mean("k") - limit) <= 3 * tol * size
        for mean, doubt in (_mean_and_doubt(model.replace(n_k=n)) for n in (100, 300, 1000, 3000)):
            errors.append(abs(mean - limit) / size)
            warned.append(("is coarse" in doubt, "is coarse" in doubt or "piled up" in doubt))
    measure = '`n_k="auto"` with `grid_tol=0.005`, over 100 calibrations'
    yield Row(measure, f"{within} within three times that of a grid 16 times finer")
    off, (coarse, either) = np.array(errors), np.array(warned).T
    measure = "The same at 100 to 3,000 points: means that are"
    wrong, right = off >= 0.2, off <= 0.01
    warned_of = f"{coarse[wrong].sum()} of {wrong.sum()} warn of a coarse grid"
    yield Row(
        f"{measure} off by 20% or more", warned_of, f"{(~either[wrong]).sum()} with no warning"
    )
    yield Row(
        f"{measure} within 1%", f"{coarse[right].sum()} of {right.sum()} warn of a coarse grid"
    )


def rows() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=bl.BellmanWarning):
        yield from _refinement()
