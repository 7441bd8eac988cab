"""Splines past memory"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import bellmanlp as bl
from benchmarks.measure import PROGRAM, Row, check, clock, fastest, times
from examples import dams
from tasks.streams.stream import TrialBounds
from tasks.streams.survey import survey_block
from tasks.streams.violations import check_block


class _Job(NamedTuple):
    seconds: float
    #: The most resident memory of all its processes together.
    memory: int
    #: The processor time of its first process alone.
    own_seconds: float
    printed: str

    def __str__(self) -> str:
        return f"{clock(self.seconds)}; {self.memory / 1e9:.2f} GB"


def _watched(words: list[str], folder: Path) -> _Job:
    began, peak, own = time.perf_counter(), 0, 0.0
    with psutil.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                family = [job, *job.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                own = sum(job.cpu_times()[:2])
            time.sleep(0.1)
        check(job.returncode == 0, " ".join(words))
        return _Job(time.perf_counter() - began, peak, own, job.stdout.read().decode())


def run_spline(folder: Path, name: str, model: str, options: str, *flags: str) -> tuple[_Job, Any]:
    method = f"{{kind: spline, streamed: true, {options}}}"
    (folder / "e.yaml").write_text(f"name: {name}\nmodel: {model}\nmethod: {method}\n")
    job = _watched([PROGRAM, "run", "e.yaml", *flags], folder)
    solution = bl.open_archive(folder / f"{name}.zarr").select()
    check(solution.converged, name)
    return job, solution


def outcome(solution: Any) -> str:
    fit, count = solution.spline.coefficients.size, solution.history["full_searches"].max()
    return f"gap {solution.gap:.3g}; {fit:,} coefficients; {count:.0f} pass(es)"


def _three_dams(folder: Path) -> Iterator[Row]:
    (folder / "c.yaml").write_text("kind: local\nworkers: 2\n")
    flags, model = ("--cluster", "c.yaml"), f"{{kind: python, file: '{dams.__file__}', n: 401}}"
    base, by_lp = run_spline(folder, "highs", model, "target_gap: 0.02, master: highs", *flags)
    measure = f"Three dams at n = 401, {by_lp.value.size:,} states, by `run` on two workers: HiGHS"
    yield Row(f"{measure} to 2%", str(base), outcome(by_lp))
    for n, target in enumerate((0.02, 0.005)):
        job, solution = run_spline(folder, f"pivot{n}", model, f"target_gap: {target}", *flags)
        check(solution.lower[0, 0, 0, 0] <= by_lp.upper[0, 0, 0, 0], "the bounds")
        ratio = f"{times(job.seconds / base.seconds)} the time"
        yield Row(
            f"The same by pivots, to {100 * target:g}%", str(job), f"{ratio}; {outcome(solution)}"
        )
    shares = (f"{each.own_seconds / each.seconds:.0%}" for each in (job, base))
    measure = "The coordinator's processor time in that last run, as a share of its length"
    yield Row(measure, "", "{}, against {} under HiGHS".format(*shares))
    (folder / "seasons.py").write_text(
        f"{Path(dams.__file__).read_text()}\n\nseasons = model(257).replace(horizon=12)\n"
    )
    model = "{kind: python, file: seasons.py, function: seasons}"
    job, solution = run_spline(folder, "seasons", model, "target_gap: 0.01", *flags)
    measure = f"Three dams at n = 257 over 12 periods, {solution.value.size:,} states in all, to 1%"
    yield Row(measure, str(job), outcome(solution))


def _criss_cross(folder: Path) -> Iterator[Row]:
    """The small network is solved first, to compile the kernels."""
    jobs = []
    for buffer, method in product((30, 200), ("bl.Spline(target_gap=0.02, at=EMPTY)", "'auto'")):
        code = (
            f"import sys; sys.path.append('{Path(dams.__file__).parent}')\n"
            f"from criss_cross import *; s = bl.solve(network({buffer}), {method})\n"
            "print(s.gap, *(a[0, 0, 0] for a in (s.lower, s.value, s.upper)))"
        )
        jobs.append(_watched([sys.executable, "-c", code], folder))
    spline, exact = jobs[2:]
    (gap, lower, value, upper), truth = (
        map(float, spline.printed.split()),
        float(exact.printed.split()[2]),
    )
    check(lower <= truth <= upper and gap <= 0.02, "the spline's bounds")
    ratios = times(exact.seconds / spline.seconds), times(exact.memory / spline.memory)
    yield Row(
        "A criss-cross network with buffers of 200, 8,120,601 states, to 2% `at` empty, in a new "
        "process, against the exact method",
        f"{spline} against {exact}",
        "{} faster; {} less memory; ".format(*ratios)
        + f"gap {gap:.2%}; error {abs(value / truth - 1):.2%}; the policy loses at most "
        f"{lower / truth - 1:.2%}",
    )


def _one_state_of_a_pass() -> Row:
    method = bl.Spline(streamed=True, partitions=30)
    with warnings.catch_warnings(action="ignore"):
        splines = bl.solve(dams.model(101), method)._result.streamed.splines
    stream, trial = splines.stream, splines.trial(0)
    general = TrialBounds(trial.basis, splines.coefficients[:3], trial.continuation)
    ours, theirs = (
        fastest(partial(task, stream, functions, (0, stream.tiles)), 3)[0] / stream.states.count
        for task, functions in ((check_block, trial), (survey_block, general))
    )
    return Row(
        "One state of a pass over three dams, with 64 actions, on one thread: linear splines, "
        "against the search that serves any basis",
        f"{ours * 1e6:.2f} against {theirs * 1e6:.2f} microseconds",
        f"{times(theirs / ours)} faster",
    )


def rows() -> Iterator[Row]:
    yield _one_state_of_a_pass()
    with tempfile.TemporaryDirectory() as folder:
        yield from _three_dams(Path(folder))
        yield from _criss_cross(Path(folder))
