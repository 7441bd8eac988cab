"""Ten textbook models, against the NumPy loop that a user would write"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator

import numpy as np

import bellmanlp as bl
from benchmarks.measure import Row, check, fastest, in_new_process, slower, times
from benchmarks.textbook import economics, operations

#: The cases by name. `compare(name)` times one of them in this process.
CASES = economics.CASES | operations.CASES

# BLAS reads its number of threads when it is loaded, so each case gets a new process.
_ON_ONE_THREAD = """
import os
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
from benchmarks.textbook import compare
print(*compare({name!r}))
"""


def compare(name: str, repeats: int = 5) -> tuple[float, float, int]:
    """Return the least time of the `Model`, that of the loop, and the number of states.

    Both times include the set-up. The two take turns, and the first turn may compile.
    """
    case, ours, theirs = CASES[name], math.inf, math.inf
    for _ in range(repeats):
        seconds, solution = fastest(lambda: bl.solve(case.model(), threads=1), 1)
        ours = min(ours, seconds)
        seconds, (value, _) = fastest(case.loop, 1)
        theirs = min(theirs, seconds)
    check(solution.converged, f"{name} did not converge")
    check(solution.value.shape == value.shape, f"the shape of the value of {name}")
    check(np.abs(solution.value - value).max() < 1e-7 * np.abs(value).max(), f"the value of {name}")
    return ours, theirs, value.size


def rows() -> Iterator[Row]:
    ratios = {}
    for name, case in CASES.items():
        ours, theirs, states, _ = in_new_process(_ON_ONE_THREAD.format(name=name))
        ratios[case.title] = ours / theirs
        yield slower(f"{case.title}, {states:,.0f} states", ours, theirs)
    median, worst = statistics.median(ratios.values()), max(ratios, key=ratios.__getitem__)
    yield Row("The median of these ratios; one thread", "", f"{times(median)} the time")
    yield Row("The worst of them", worst, f"{times(ratios[worst])} the time")
