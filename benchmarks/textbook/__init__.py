"""Small and middling models, against the loops that users would write"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator

import numpy as np

import bellmanlp as bl
from benchmarks import estimation
from benchmarks.measure import Row, check, fastest, in_new_process, slower, times
from benchmarks.textbook import classics, economics, operations

_TEN = economics.CASES | operations.CASES
#: The cases by name. `compare(name)` times one of them in this process.
CASES = _TEN | classics.CASES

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


def _timed(name: str) -> tuple[Row, float]:
    ours, theirs, states, _ = in_new_process(_ON_ONE_THREAD.format(name=name))
    return slower(f"{CASES[name].title}; {states:,.0f} states", ours, theirs), ours / theirs


def rows() -> Iterator[Row]:
    ratios = {}
    for name, case in _TEN.items():
        row, ratios[case.title] = _timed(name)
        yield row
    median, worst = statistics.median(ratios.values()), max(ratios, key=ratios.__getitem__)
    yield Row("The median of those ten; one thread", "", f"{times(median)} the time")
    yield Row("The worst of them", worst, f"{times(ratios[worst])} the time")
    yield from (_timed(name)[0] for name in classics.CASES)
    yield from estimation.rows()
