"""A spline in one state, past memory"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row
from benchmarks.streams import outcome, run_spline


def rows() -> Iterator[Row]:
    hard = f"{{kind: growth, rho: -5, k_min: 5, k_max: 800, n_k: {2**29}}}"
    with tempfile.TemporaryDirectory() as folder:
        job, solution = run_spline(Path(folder), "hard", hard, "target_gap: 1.0e-4")
        yield Row(
            "The hard calibration to 1e-4, streamed; 2^30 states", str(job), outcome(solution)
        )
