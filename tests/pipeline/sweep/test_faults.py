"""Real processes, really killed."""

import os
import random
import signal
import threading
import time
from contextlib import contextmanager, suppress

import highspy
import psutil
import pytest

import bellmanlp as bl
from pipeline.masters.highs import LinearProgram
from tests.commands import assert_same_points, holds_no_damage, rows, run, start, wait_until
from tests.oracles import TINY_GRIDS

SWEEP = """
model: {kind: growth, rho: -5, k_min: 5, k_max: 800}
sweep: {beta: [0.9, 0.93, 0.95, 0.96, 0.97, 0.98], n_k: [1025, 65537]}
points:
  - {n_k: 20001, search: exhaustive, blocks: 8}
  - {n_k: 2049, method: {kind: spline, partitions: 10, adapt: relative}}
"""
SEARCH = "model: {kind: growth, n_k: 50001}\nsearch: exhaustive\nblocks: 32"
ENDLESS = """
model: {kind: growth, n_k: 33}
points:
  - {n_k: 8193, method: {kind: grid-generation, master: highs}, blocks: 2}
  - {n_k: 1000001, search: exhaustive, blocks: 64}
  - {}
"""


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The undisturbed archive of an experiment."""
    archives = {}

    def archive_of(experiment):
        if experiment not in archives:
            (folder := tmp_path_factory.mktemp("expected")).joinpath("e.yaml").write_text(
                experiment
            )
            assert run("run", "e.yaml", "--out", "a", cwd=folder).returncode == 0
            archives[experiment] = folder / "a"
        return archives[experiment]

    return archive_of


WORDS = ("run", "e.yaml", "--out", "a", "--cluster", "c.yaml")


def alive(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@contextmanager
def running(folder, experiment):
    (folder / "e.yaml").write_text(experiment)
    (folder / "c.yaml").write_text("workers: 2\ncheckpoint_seconds: 0")
    with start(*WORDS, cwd=folder) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def workers(process):
    return [p for p in alive(family(process)) if "spawn_main" in " ".join(p.cmdline())]


def finished(folder):
    return sorted((folder / "a" / "points").glob("*/zarr.json"))


def checkpoints(folder):
    return list((folder / "a" / ".bellmanlp-work" / "checkpoints").glob("*.npz"))


@pytest.mark.parametrize(
    "experiment",
    [SWEEP, SEARCH],
    ids=["sweep", "block search"],
)
@pytest.mark.slow
def test_a_killed_worker_changes_nothing(tmp_path, expected, experiment):
    with running(tmp_path, experiment) as process:
        if experiment is SWEEP:
            wait_until(lambda: finished(tmp_path))
        else:  # the last grids are the ones that go to workers
            wait_until(lambda: len(workers(process)) == 2)
            wait_until(lambda: "numba" in str(workers(process)[0].memory_maps()))
            time.sleep(1.5)
        assert process.poll() is None
        workers(process)[0].kill()
        assert process.wait(120) == 0, process.stderr.read()
    assert_same_points(tmp_path / "a", expected(experiment))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_killed_coordinator_loses_nothing(tmp_path, expected, seed):
    rng, reference = random.Random(seed), expected(SWEEP)
    with running(tmp_path, SWEEP) as process:
        points = rng.randrange(-3, 13)  # the moment is set by progress, so any machine meets it
        wait_until(lambda: (tmp_path / "a").exists() and len(finished(tmp_path)) >= points)
        time.sleep(rng.random() * (0.05 if points > 0 else -points))
        orphans = family(process)
        process.kill()
        process.wait()
        wait_until(lambda: not alive(orphans), 30)
    kept = {path: path.stat().st_mtime_ns for path in finished(tmp_path)}
    if kept:
        assert holds_no_damage(tmp_path / "a")
    again = run(*WORDS, cwd=tmp_path)
    assert again.returncode == 0 and f"{len(kept)} finished already" in again.stderr
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert sorted(os.listdir(tmp_path / "a")) == ["points", "zarr.json"]
    assert_same_points(tmp_path / "a", reference)


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
@TINY_GRIDS
def test_a_signal_stops_everything_and_keeps_what_is_finished(tmp_path, number):
    bl.sweep(bl.Growth(n_k=33), {}, out=tmp_path / "a")
    with running(tmp_path, ENDLESS) as process:
        wait_until(lambda: len(checkpoints(tmp_path)) == 2)
        everyone = [psutil.Process(process.pid), *family(process)]
        listening = {
            c.laddr.ip for p in everyone for c in p.net_connections() if c.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"}
        second = run(*WORDS, cwd=tmp_path)
        assert second.returncode == 1 and "in use by another coordinator" in second.stderr
        # A terminal sends Ctrl-C to the whole group; a queue or a user sends TERM to one process.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert process.wait(20) == 130
        wait_until(lambda: not alive(everyone), 10)
        messages = process.stderr.read()
    assert "interrupted" in messages and "Traceback" not in messages
    assert [row["status"] for row in rows(tmp_path / "a")] == ["converged"]
    assert checkpoints(tmp_path)


def test_ctrl_c_does_not_wait_for_highs_to_set_up(monkeypatch):
    release, setting_up = threading.Event(), threading.Event()

    def interrupt():
        if setting_up.is_set():
            raise KeyboardInterrupt

    def deaf_run(_):
        setting_up.set()
        release.wait(30)
        setting_up.clear()

    monkeypatch.setattr(highspy.Highs, "run", deaf_run)
    with pytest.raises(KeyboardInterrupt):
        LinearProgram(interrupt).solve()
    assert setting_up.is_set()
    release.set()
