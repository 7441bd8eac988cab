"""Queues as rendered scripts and as stand-in commands, and existing schedulers."""

import json
import os
import shlex
import subprocess

import pytest

from pipeline.cluster.launch import _security, _throwaway_certificates
from tests.commands import call, rows, run
from tests.conftest import local_cluster

QUEUE = """
kind: {kind}
jobs: 2
cores: 4
memory: 8GiB
walltime: 12:00:00
queue: long
account: 0123
prologue: [module load python]
directives: [{directive}]
interface: ib0
coordinator: {{walltime: 2d}}
"""
HEADERS = {
    "slurm": (
        "#SBATCH",
        "--exclusive",
        ["-p long", "-A 0123", "--cpus-per-task=4", "--mem=8G", "-t 12:00:00", "-t 48:00:00"],
    ),
    "pbs": (
        "#PBS",
        "-m n",
        ["-q long", "-A 0123", "-l select=1:ncpus=4:mem=8192MB", "-l walltime=12:00:00"],
    ),
    "sge": ("#$", "-pe smp 4", ["-q long", "-P 0123", "-l h_rt=12:00:00", "-l mem_free=2048M"]),
    "torque": ("#PBS", "-m n", ["-l nodes=1:ppn=4", "-l mem=8192mb", "-l walltime=12:00:00"]),
    "lsf": (
        "#BSUB",
        "-x",
        ["-q long", '-P "0123"', "-n 4", "-W 12:00", "-W 48:00", '-R "rusage[mem=8192MB/host]"'],
    ),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "it's $(touch pwned); a folder").mkdir()
    (folder / "e.yaml").write_text("name: my `run`\nmodel: {kind: growth, n_k: 33}")
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize("kind", HEADERS)
def test_scripts_carry_the_resources_and_keep_paths_as_text(folder, kind):
    prefix, directive, expected = HEADERS[kind]
    (folder / "c.yaml").write_text(QUEUE.format(kind=kind, directive=directive))
    done = call("submit", "e.yaml", "--cluster", "c.yaml", "--dry-run")
    lines = done.stdout.splitlines()
    assert {f"{prefix} {option}" for option in [*expected, directive]} <= set(lines)
    assert lines.count("module load python") == 2
    assert subprocess.run(["bash", "-n"], input=done.stdout, text=True).returncode == 0
    (coordinator,) = (shlex.split(line) for line in lines if line.startswith("exec "))
    frozen = folder / "bellmanlp-logs" / "SUBMITTED"
    paths = frozen / "experiment.yaml", frozen / "cluster.yaml", folder / "my-run.zarr"
    assert coordinator[-5::2] == list(map(str, paths))
    assert lines.count(f"cd {shlex.quote(str(folder))} || exit 1") == 2
    (worker,) = (shlex.split(line) for line in lines if "dask_worker" in line)
    assert worker[worker.index("--tls-key") + 1].startswith(str(folder))
    assert worker[worker.index("--dashboard-address") + 1] == "127.0.0.1:0"
    assert worker[worker.index("--interface") + 1] == "ib0"
    assert sorted(os.listdir(folder)) == ["c.yaml", "e.yaml"]


@pytest.mark.parametrize(
    ("sbatch", "message", "cancelled"),
    [
        (
            "echo 'invalid partition' >&2; exit 1",
            "the queue rejected the job: invalid partition",
            False,
        ),
        ("echo 77", "no worker came within 2 s", True),
    ],
)
def test_a_queue_that_gives_no_workers_ends_in_a_message(
    folder, tmp_path, sbatch, message, cancelled
):
    for name, body in (("sbatch", sbatch), ("scancel", 'echo "$@" > cancelled')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (folder / "c.yaml").write_text(
        "{kind: slurm, memory: 1GB, walltime: 1h, host: 127.0.0.1, timeout: 2}"
    )
    done = run(
        "run",
        "e.yaml",
        "--cluster",
        "c.yaml",
        env={**os.environ, "PATH": f"{tmp_path}:/usr/bin:/bin"},
    )
    assert (
        done.returncode == 1
        and message in done.stderr
        and "bellmanlp-logs" in done.stderr.splitlines()[-1]
    )
    assert (folder / "cancelled").exists() == cancelled
    assert not os.listdir(folder / "bellmanlp-logs")  # no key is left behind


@pytest.mark.slow
def test_an_existing_scheduler_is_reached_over_tls_and_its_emptiness_is_reported(folder):
    tls = _throwaway_certificates(folder)
    with local_cluster(1, security=_security(tls), protocol="tls://") as cluster:
        (folder / "s.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        spec = {"kind": "existing", "scheduler_file": "s.json", "tls": dict(tls), "timeout": 2}
        (folder / "c.yaml").write_text(json.dumps(spec))
        assert run("run", "e.yaml", "--cluster", "c.yaml", "--out", "a").returncode == 0
        assert rows(folder / "a")[0]["status"] == "converged"
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        empty = run("run", "e.yaml", "--cluster", "c.yaml", "--out", "b")
    assert empty.returncode == 1 and "no worker came" in empty.stderr
