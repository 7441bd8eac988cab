"""The wait for a first answer, and for the next after an edit"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numba
import numpy as np

import bellmanlp as bl
from benchmarks.measure import Row, check, fastest, slower

ASSETS, (INCOMES, TRANSITION) = np.linspace(0, 40, 400), bl.rouwenhorst(5, 0.9, 0.2)
# Each edit is a new constant in the reward, which no cache can have seen.
_EDITS = (0.2 + 1e-12 * (time.time() % 1e6 + n) for n in count())


def _household(benefit: float, works: bool, monotone: bool) -> Any:
    def reward(a: float, y: float, a_next: float, work: int = 1) -> float:
        c = 1.03 * a + y * work + benefit - a_next
        return np.log(c) - 0.7 * work if c > 0 else -np.inf

    fields: dict[str, Any] = {"states": {"a": ASSETS}, "shocks": {"y": (INCOMES, TRANSITION)}}
    fields |= {"actions": {"work": [0, 1]}} if works else {"monotone": monotone}
    return bl.solve(bl.Model(**fields, reward=reward, beta=0.96), threads=1).value


def _own_value_iteration(benefit: float) -> Callable[..., Any]:
    """Compile the household's value iteration as a user of numba would, and run none of it."""

    @numba.njit
    def iterate(assets: Any, incomes: Any, transition: Any, rounds: int) -> Any:
        value = np.zeros((len(incomes), len(assets)))
        for _ in range(rounds):
            ahead = 0.96 * transition @ value
            for j in range(len(incomes)):
                for i in range(len(assets)):
                    value[j, i] = -np.inf
                    for work in range(2):
                        for n in range(len(assets)):
                            c = 1.03 * assets[i] + incomes[j] * work + benefit - assets[n]
                            if c > 0:
                                value[j, i] = max(value[j, i], np.log(c) - 0.7 * work + ahead[j, n])
        return value

    iterate(ASSETS, np.array(INCOMES), np.array(TRANSITION), 0)
    return iterate


def _edits() -> Iterator[Row]:
    theirs, iterate = fastest(lambda: _own_value_iteration(next(_EDITS)), 4)
    value = iterate(ASSETS, np.array(INCOMES), np.array(TRANSITION), 500)
    kinds = {
        "A household that may work, on a grid": (True, False),
        "With no choice of work": (False, False),
    }
    for name, kind in (kinds | {"With `monotone` too": (False, True)}).items():
        ours, found = fastest(lambda: _household(next(_EDITS), *kind), 4)  # noqa: B023
        check(not kind[0] or np.abs(found - value).max() < 1e-4, "the household's value")
        measure = f"{name}: the answer after an edit, against numba's compiling of a user's loop"
        yield slower(measure, ours, theirs)


def readme_example() -> tuple[float, float]:
    """Time the README's first example with no compiled code on disk, and then again."""
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "example.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.S)[0])
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}

        def run() -> None:
            command = [sys.executable, Path(folder, "example.py")]
            work = tempfile.mkdtemp(dir=folder)
            subprocess.run(command, cwd=work, env=environment, check=True, capture_output=True)

        return fastest(run, 1)[0], fastest(run, 1)[0]


def rows() -> Iterator[Row]:
    yield from _edits()
    first, second = np.min([readme_example() for _ in range(3)], axis=0)
    yield slower(
        "The README's first example on a new machine, against its second run", first, second
    )
