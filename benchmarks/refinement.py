"""Automatic grids"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator

import bellmanlp as bl
from benchmarks.draws import refinable
from benchmarks.measure import Row

# This keeps every grid within a few million points.
_TOL = 5e-3


def _is_within(seed: int) -> bool:
    solution = bl.solve(model := refinable(seed).replace(grid_tol=_TOL))
    print(f"calibration {seed}: n_k = {solution.model.n_k:,}", file=sys.stderr)
    limit = bl.solve(model.replace(n_k=2**17 + 1, choice="continuous")).mean("k")
    return bool(abs(solution.mean("k") - limit) <= _TOL * max(abs(limit), 1e-300))


def rows() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=bl.BellmanWarning):
        within = sum(map(_is_within, range(100, 200)))
    measure = f'`n_k="auto"` with `grid_tol={_TOL}`, over 100 calibrations'
    yield Row(measure, f"{within} within that of a continuous choice on 131,073 points")
