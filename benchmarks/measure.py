"""Timing, checking answers, and the rows of the table."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import bellmanlp as bl
from pipeline.cluster.launch import launch
from pipeline.cluster.spec import ClusterSpec

HARD = {"rho": -5, "k_min": 5, "k_max": 800}
PROGRAM = str(Path(sys.executable).with_name("bellmanlp"))


class Row(NamedTuple):
    measure: str
    measured: str
    result: str = ""


def check(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"wrong answer: {what}")


def clock(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{float(f'{seconds:.3g}'):,g} s"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.2f}x"


def faster(measure: str, slow: float, fast: float) -> Row:
    return Row(measure, f"{clock(fast)} against {clock(slow)}", f"{times(slow / fast)} faster")


def slower(measure: str, new: float, base: float) -> Row:
    return Row(measure, f"{clock(new)} against {clock(base)}", f"{times(new / base)} the time")


def fastest(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the least time of several calls, and the last result."""
    least, result = float("inf"), None
    for _ in range(repeats):
        result, began = None, time.perf_counter()
        result = function()
        least = min(least, time.perf_counter() - began)
    return least, result


def solved(model: Any, method: Any = "auto", repeats: int = 4, **options: Any) -> tuple[float, Any]:
    """Time `solve`, which includes building the grid and checking the bounds."""
    seconds, solution = fastest(lambda: bl.solve(model, method, **options), repeats)
    check(solution.converged, f"{model} did not converge")
    return seconds, solution


def timed_command(folder: Path, *words: str, repeats: int = 1, **environment: str) -> float:
    def once() -> None:
        env = {**os.environ, **environment}
        subprocess.run([PROGRAM, *words], cwd=folder, env=env, check=True, capture_output=True)

    return fastest(once, repeats)[0]


def in_new_process(code: str) -> list[float]:
    """Run code that prints numbers, and return them with its peak memory in bytes."""
    peak = "\nprint(1024 * int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))"
    return [
        float(word) for word in subprocess.check_output([sys.executable, "-c", code + peak]).split()
    ]


@contextmanager
def workers(count: int) -> Iterator[Any]:
    """Yield a client of the single-threaded workers that `bellmanlp run` would start."""
    with launch(ClusterSpec(workers=count), count) as pool:
        yield pool.client
