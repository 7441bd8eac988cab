import os
import random
import re
import signal
import tempfile
import time
from functools import partial
from pathlib import Path

import psutil
import pytest

from tests.commands import assert_same_points, holds_no_damage, rows, run, start, wait_until
from tests.slurm import slurm_in

pytestmark = pytest.mark.slurm

EXPERIMENT = """
name: on slurm; really
model: {kind: growth}
sweep: {beta: [0.9, 0.95, 0.98], n_k: [1025, 65537]}
points: [{n_k: 131073, search: exhaustive, blocks: 32}]
"""
CLUSTER = "kind: slurm\njobs: 2\nmemory: 2GB\nwalltime: 00:10:00\nhost: 127.0.0.1\ntimeout: 120\n"
WORDS = ("e.yaml", "--cluster", "c.yaml", "--out", "a")


@pytest.fixture(scope="module")
def slurm():
    with tempfile.TemporaryDirectory() as scratch, slurm_in(Path(scratch)) as started:
        yield started


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("local")).joinpath("e.yaml").write_text(EXPERIMENT)
    assert run("run", "e.yaml", "--out", "a", cwd=folder).returncode == 0
    return folder / "a"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "it's 100% $HOME; a folder").mkdir()
    (folder / "e.yaml").write_text(EXPERIMENT)
    (folder / "c.yaml").write_text(CLUSTER)
    yield folder
    wait_until(lambda: not workers_of(folder), 20)


def workers_of(folder):
    commands = (" ".join(p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"]))
    return [command for command in commands if "dask_worker" in command and str(folder) in command]


def worker_logs(folder):
    return [path.read_text() for path in folder.glob("bellmanlp-logs/bellmanlp-worker-*.log")]


def connected(folder):
    return sum("Registered to" in log for log in worker_logs(folder))


@pytest.mark.parametrize("command", ["submit", "run"])
def test_a_cancelled_worker_is_replaced_and_the_results_equal_a_local_run(
    slurm, local, folder, command
):
    if command == "submit":
        printed = run("submit", *WORDS, cwd=folder, env=slurm.env).stdout
        assert re.search(r"job: (\d+)", printed)[1] in slurm.jobs()
        assert f"logs: {folder / 'bellmanlp-logs'}" in printed
    else:
        process = start("run", *WORDS, cwd=folder, env=slurm.env)
    wait_until(lambda: connected(folder) == 2 and list(folder.glob("a/points/*/zarr.json")))
    slurm("scancel", slurm.jobs("-n", "bellmanlp-worker")[0])
    wait_until(lambda: connected(folder) == 3)
    if command == "run":
        assert process.wait(200) == 0, process.stderr.read()
    wait_until(lambda: not slurm.jobs(), 200)
    assert all(re.search(r"Registered to: +tls://127.0.0.1", log) for log in worker_logs(folder))
    assert not list(folder.rglob("*.pem"))
    assert_same_points(folder / "a", local)


def test_workers_that_expire_are_replaced_until_the_work_is_done(slurm, local, folder):
    (folder / "c.yaml").write_text(CLUSTER.replace("00:10:00", "9s"))
    assert run("run", *WORDS, cwd=folder, env=slurm.env).returncode == 0
    assert connected(folder) > 2
    assert_same_points(folder / "a", local)


def test_an_interrupt_leaves_no_job_in_the_queue(slurm, folder):
    (folder / "c.yaml").write_text(CLUSTER.replace("jobs: 2", "jobs: 6"))
    process = start("run", *WORDS, cwd=folder, env=slurm.env)
    wait_until(lambda: list(folder.glob("a/points/*/zarr.json")))
    assert slurm.jobs("-t", "PENDING")
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130
    wait_until(lambda: not slurm.jobs(), 45)
    assert holds_no_damage(folder / "a")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("queue: nowhere", "rejected the job"),
        ("prologue: [exit 3]", "ended before their workers connected"),
    ],
)
def test_jobs_that_cannot_run_end_in_a_message(slurm, folder, line, message):
    (folder / "c.yaml").write_text(CLUSTER + line)
    done = run("run", *WORDS, cwd=folder, env=slurm.env)
    assert done.returncode == 1 and message in done.stderr
    wait_until(lambda: not slurm.jobs(), 45)


TROUBLE = """
import bellmanlp as bl
from habits import Habit

def model(gigabytes=0.0, seconds=0.0, beta=0.9):
    habit = Habit(gigabytes, seconds)

    def conditions(solution, x):
        habit.indulge()
        return (x - 0.3) ** 3

    growth = lambda x: bl.Growth(n_k=33, beta=beta)
    return bl.Equilibrium(model=growth, unknowns={"x": (0, 1)}, conditions=conditions, xtol=0.01)
"""
HABITS = """
import time
import numpy as np

class Habit:
    def __init__(self, gigabytes, seconds):
        self.gigabytes, self.seconds = gigabytes, seconds

    def indulge(self):
        held = np.ones(int(self.gigabytes * 1e9 / 8))
        time.sleep(self.seconds)
        return held
"""


def trouble(folder, points, cluster):
    """Each point's trials take the memory and the time that it names."""
    (folder / "trouble.py").write_text(TROUBLE)
    (folder / "habits.py").write_text(HABITS)
    (folder / "e.yaml").write_text(f"model: {{kind: python, file: trouble.py}}\n{points}")
    (folder / "c.yaml").write_text(f"{{kind: slurm, host: 127.0.0.1, timeout: 200, {cluster}}}")


def test_a_long_point_carries_on_and_one_that_cannot_names_its_walltime(slurm, folder):
    trouble(folder, "sweep: {seconds: [2, 1000]}", "cores: 2, mem-per-cpu: 1000, time: '0:18'")
    done = run("run", *WORDS, cwd=folder, env=slurm.env)
    long, endless = rows(folder / "a")
    assert long["status"] == "converged" and "will run again from its checkpoint" in done.stderr
    assert done.returncode == 1 and "it needs a walltime of about 00:01:00" in endless["error"]
    assert re.search(r"job (\d+) reached its walltime\n.* submitted to replace job \1", done.stderr)


def test_a_submission_is_frozen_single_and_can_be_seen_and_cancelled(slurm, folder):
    trouble(folder, "points: [{seconds: 0}, {seconds: 1000}]", "jobs: 2, mem: 2G, time: 10")
    (folder / "c.yaml").write_text((folder / "c.yaml").read_text()[:-1] + ", directives: [-H]}")
    command = partial(run, cwd=folder, env=slurm.env)
    job = re.search(r"job: (\d+)", command("submit", *WORDS).stdout)[1]
    assert f"has job {job} already, which is pending" in command("submit", *WORDS).stderr
    assert f"coordinator job {job}: pending" in command("status", "a").stdout
    for name in ("e.yaml", "c.yaml", "trouble.py", "habits.py"):
        (folder / name).unlink()

    def released():
        slurm("scontrol", "release", ",".join(slurm.jobs()))
        time.sleep(1)
        return list(folder.glob("a/points/*/zarr.json"))

    wait_until(released, 120)
    wait_until(lambda: "1 done, 0 failed, 1 running" in command("status", "a").stdout)
    assert f"stopped job {job}" in command("cancel", "a").stdout
    wait_until(lambda: not slurm.jobs(), 45)
    assert "nothing is running" in command("status", "a").stdout


def test_chaos_ends_by_itself_with_one_point_failed_and_explained(slurm, folder):
    points = "sweep: {beta: {from: 0.5, to: 0.9, count: 9}, seconds: [1]}\n"
    points += "points: [{gigabytes: 2.5, seconds: 8}]"
    sizes = "jobs: 2, cores: 2, mem: 1500, time: '1:40', coordinator: {time: 1}"
    trouble(folder, points, sizes)  # the node has four cores, so one worker's job always waits
    assert run("submit", *WORDS, cwd=folder, env=slurm.env).returncode == 0
    rng, workers = random.Random(0), ("-n", "bellmanlp-worker", "-t")
    for state in ("PENDING", "RUNNING", "PENDING", "RUNNING"):
        wait_until(partial(slurm.jobs, *workers, state), 120)
        time.sleep(rng.uniform(2, 14))
        slurm("scancel", rng.choice(wait_until(partial(slurm.jobs, *workers, state), 120)))
    wait_until(lambda: not slurm.jobs(), 700)
    (failed,) = (row for row in rows(folder / "a") if row["status"] != "converged")
    assert failed["params"]["gigabytes"] == 2.5 and "ran out of memory" in failed["error"]
    assert "9 of 10 passed" in run("verify", "a", cwd=folder).stdout
    log = "".join(path.read_text() for path in folder.glob("bellmanlp-logs/bellmanlp-e-*.log"))
    assert "carries on" in log and "was cancelled" in log and "Traceback" not in log
    assert sorted(os.listdir(folder / "a")) == ["failures", "points", "zarr.json"]
