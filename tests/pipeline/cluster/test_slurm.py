import re
import signal
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.commands import assert_same_points, call, run, start, wait_until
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
    assert call("verify", folder / "a").returncode == 0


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
