"""Whole commands"""

from __future__ import annotations

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import PROGRAM, Row, check, clock, timed_command


def _thousand_points(folder: Path) -> Iterator[Row]:
    betas = np.linspace(0.9, 0.99, 1000).round(6).tolist()
    (folder / "many.yaml").write_text(
        f"model: {{kind: growth, n_k: 257}}\nsweep: {{beta: {betas}}}"
    )
    began, memory = time.perf_counter(), {}
    with subprocess.Popen(
        [PROGRAM, "run", "many.yaml"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        for line in process.stderr or ():
            if line.startswith(("[100/", "[990/")):
                memory[line[1:4]] = psutil.Process(process.pid).memory_info().rss / 1e6
    check(process.returncode == 0, "the sweep of 1,000 points")
    measured = f"{memory['100']:.0f} MB after 100 points, {memory['990']:.0f} MB after 990"
    yield Row(
        "`run` of 1,000 points of n_k = 257, and the coordinator's memory",
        f"{clock(time.perf_counter() - began)}; {measured}",
    )
    for name, *words in (
        ("`run` again", "run", "many.yaml"),
        ("`show`", "show", "many.zarr"),
        ("`report`", "report", "many.zarr"),
    ):
        yield Row(f"{name} on those 1,000 points", clock(timed_command(folder, *words)))


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, cache = Path(scratch), {"NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        seconds = timed_command(folder, "--help", repeats=5)
        yield Row("`bellmanlp --help`", clock(seconds))
        (folder / "one.yaml").write_text("model: {kind: growth, n_k: 1025}")
        cold, *warm = (
            timed_command(folder, "run", "one.yaml", "--out", f"{n}.zarr", **cache)
            for n in range(4)
        )
        yield Row("`run` of one small point, with kernels cached", clock(min(warm)))
        yield Row("The same the first time, which compiles them", clock(cold))
        timed_command(folder, "init")
        seconds = timed_command(
            folder, "run", "experiment.yaml", NUMBA_CACHE_DIR=f"{scratch}/other"
        )
        yield Row("The experiment of `make run`, compiling included", clock(seconds))
        seconds = timed_command(folder, "paper", "--quick", NUMBA_CACHE_DIR=f"{scratch}/third")
        yield Row("`paper --quick`, compiling included", clock(seconds))
        yield from _thousand_points(folder)
