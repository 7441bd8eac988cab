"""Splines over several states, and past memory"""

from __future__ import annotations

import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import bellmanlp as bl
from benchmarks.measure import PROGRAM, Row, check, clock, faster, fastest, times, workers
from examples import dams
from pipeline.cluster.pool import Pool
from pipeline.methods.tensor import passes
from pipeline.solve.context import Run, Settings
from pipeline.solve.executors import OnWorkers
from tests.awkward import two_dams

_DAMS = Path(dams.__file__)
_EXACT_POINTS = 251


class _Job(NamedTuple):
    seconds: float
    #: The most resident memory of all its processes together.
    memory: int
    printed: str

    def __str__(self) -> str:
        return f"{clock(self.seconds)}; {self.memory / 1e9:.2f} GB"


def _watched(words: list[str], folder: Path) -> _Job:
    began, peak = time.perf_counter(), 0
    with psutil.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                family = [job, *job.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.25)
        check(job.returncode == 0, " ".join(words))
        return _Job(time.perf_counter() - began, peak, job.stdout.read().decode())


def _run(folder: Path, name: str, model: str, target: float, *flags: str) -> tuple[_Job, Any]:
    method = f"{{kind: spline, streamed: true, target_gap: {target}}}"
    (folder / "e.yaml").write_text(f"name: {name}\nmodel: {model}\nmethod: {method}\n")
    job = _watched([PROGRAM, "run", "e.yaml", *flags], folder)
    return job, bl.open_archive(folder / f"{name}.zarr").select()


def _outcome(solution: Any) -> str:
    fit, count = solution.spline.coefficients.size, solution.history["full_searches"].max()
    return f"gap {solution.gap:.3g}; {fit:,} coefficients; {count:.0f} pass(es)"


def _three_dams(folder: Path) -> Iterator[Row]:
    (folder / "c.yaml").write_text("kind: local\nworkers: 2\n")
    jobs = {}
    for n in (101, 401):
        model = f"{{kind: python, file: '{_DAMS}', n: {n}}}"
        jobs[n], solution = _run(folder, f"dams{n}", model, 0.02, "--cluster", "c.yaml")
        measure = f"Three dams to 2%, streamed by `run` on two workers; n = {n}"
        yield Row(f"{measure}, {solution.value.size:,} states", str(jobs[n]), _outcome(solution))
    yield Row("Its memory at n = 401 against 101", "", times(jobs[401].memory / jobs[101].memory))


def _against_exact(folder: Path) -> Iterator[Row]:
    jobs, saved = [], []
    for method in ("'auto'", "bl.Spline(streamed=True, target_gap=0.02)"):
        code = (
            f"import sys; sys.path.append('{_DAMS.parent}'); import dams, numpy, bellmanlp as bl\n"
            f"s = bl.solve(dams.model({_EXACT_POINTS}), {method}); print(s.gap)\n"
            "arrays = s.lower, s.value, s.upper\n"
            "numpy.save('v', [numpy.asarray(a[:, ::5, ::5, ::5]) for a in arrays])"
        )
        jobs.append(_watched([sys.executable, "-c", code], folder))
        saved.append(np.load(folder / "v.npy"))
    (exact, spline), (_, truth, _), (lower, value, upper) = jobs, *saved
    check(((lower <= truth) & (truth <= upper)).all(), "the spline's bounds")
    measure = f"The same in one process at n = {_EXACT_POINTS}, against the exact method"
    ratios = times(exact.seconds / spline.seconds), times(exact.memory / spline.memory)
    yield Row(measure, f"{spline} against {exact}", "{} faster; {} less memory".format(*ratios))
    error = f"{np.abs(value / truth - 1).max():.2%}, with a gap of {float(spline.printed):.2%}"
    yield Row("The largest true error in its value, at every fifth point", "", error)


def _one_pass() -> Iterator[Row]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the bounds are wide", bl.BellmanWarning)
        answer = bl.solve(dams.model(161), bl.Spline(streamed=True, partitions=5))._result.streamed
    assert answer
    seconds, stream = {}, answer.stream
    for count in (1, 2):
        with workers(count) as client:
            heard: list[str] = []
            run = Run(Settings(), 1, OnWorkers(Pool(client), None), on_progress=heard.append)
            (one_pass := partial(passes.full_pass, stream, answer.splines, run))()
            blocks, began = len(heard), time.process_time()
            seconds[count], found = fastest(one_pass, 2)
            cost = (time.process_time() - began) / 2
            check(np.array_equal(found.shifts, answer.shifts), "the pass on workers")
    yield faster("One pass over three dams at n = 161: two workers against one", *seconds.values())
    sent, back = (len(pickle.dumps(part, 5)) / 1e3 for part in (answer.splines, found.tally))
    yield Row(
        "The coordinator, per block of that pass",
        f"{clock(cost / blocks)} of CPU, against a worker's {clock(seconds[1] / blocks)}",
        f"{sent:.0f} kB out per pass; {back:.0f} kB back",
    )


def rows() -> Iterator[Row]:
    yield from _one_pass()
    with tempfile.TemporaryDirectory() as folder:
        yield from _three_dams(Path(folder))
        yield from _against_exact(Path(folder))
        hard = f"{{kind: growth, rho: -5, k_min: 5, k_max: 800, n_k: {2**29}}}"
        job, solution = _run(Path(folder), "hard", hard, 1e-4)
        yield Row(
            "The hard calibration to 1e-4, streamed; 2^30 states", str(job), _outcome(solution)
        )
    solution = bl.solve(two_dams(1001), bl.Spline(target_gap=0.003))
    check(solution.converged, "two dams")
    yield Row(
        "Two dams to 0.3%, with arrays; n = 1,001", clock(solution.seconds), _outcome(solution)
    )
