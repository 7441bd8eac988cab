"""Each site's habits: its words, its replies, its file system and its limits."""

import errno
import fcntl
import os
import subprocess
import time

import pytest

import bellmanlp as bl
from bellmanlp._cli.commands import _cluster
from pipeline.cluster import launch, queues, scripts
from pipeline.cluster.losses import Cause, Loss, Worker
from pipeline.sweep.attempts import Attempts
from storage import locks
from storage.format import WORK, StorageError
from storage.writer import Writer
from tasks import threads
from tests.commands import call, start, wait_until
from tests.oracles import TINY_GRIDS

SLURM = "kind: slurm\n"


@pytest.fixture
def spec(tmp_path):
    def read(text):
        (tmp_path / "c.yaml").write_text(text)
        return _cluster(tmp_path / "c.yaml")

    return read


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Put a script in place of one of a queue's commands."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def write(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    return write


def directives(script):
    return {line.partition(" ")[2] for line in script.splitlines() if line.startswith("#S")}


def test_slurms_own_words_are_read_as_slurm_reads_them(spec):
    own = spec(
        f"{SLURM}time: 1-12\npartition: 1e5\nqos: low\ncpus-per-task: 4\nmem-per-cpu: 1900\n"
        "account: 2024.10\ndirectives: [--mail-type=END,FAIL, --exclusive]\n"
        "coordinator: {partition: long, time: 90}"
    )
    shared = {"-A 2024.10", "--qos=low", "--mail-type=END,FAIL", "--exclusive"}
    worker, leader = scripts.example_worker_script(own), scripts.coordinator_script(own, "e", [])
    assert directives(worker) > shared | {"-t 36:00:00", "-p 1e5", "--mem-per-cpu=1900M"}
    assert directives(leader) > shared | {"-t 01:30:00", "-p long", "--mem-per-cpu=7600M"}
    assert "--mem=" not in worker + leader and own.worker.memory == 7600 * 2**20


def test_memory_is_never_rounded_up_or_asked_for_twice(spec):
    assert "--mem=183105M" in scripts.example_worker_script(spec(f"{SLURM}time: 5\nmemory: 192GB"))
    own = spec(f"{SLURM}time: 5\nmemory: 2G\ndirectives: [--mem-per-cpu=2G]")
    assert "--mem=" not in scripts.example_worker_script(own)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("walltime: 1h", "walltime: time says that already"),
        ("mem-per-cpu: 1G", "mem-per-cpu: mem says that already"),
        ("partiton: a", "did you mean 'partition'"),
        ("directives: [--mail-type=END, FAIL]", "put each entry in quotes"),
        ("prologue: [export A=1,2]", "put each entry in quotes"),
        ("memory_resource: h_vmem", "applies to kind sge alone"),
        ("log_directory: $NOWHERE/logs", r"log_directory: \$NOWHERE .* is not set"),
    ],
)
def test_what_could_be_misread_is_refused(spec, line, message):
    with pytest.raises(bl.InputError, match=message):
        spec(f"{SLURM}time: 5\nmem: 1G\n{line}")


@pytest.mark.parametrize(
    ("kind", "command", "reply", "job"),
    [
        ("slurm", "sbatch", "Down on 24 May\n2025\nSubmitted batch job 77\n9 hours left", "77"),
        ("slurm", "sbatch", "Submitted batch job 77 on cluster west", "77;west"),
        ("slurm", "sbatch", "Quota at 80%\n77;west", "77;west"),
        ("pbs", "qsub", "Down on 24 May\n77.head-1.example", "77.head-1.example"),
        ("sge", "qsub", 'Node 3 is down\nYour job 77 ("x") has been submitted', "77"),
        ("lsf", "bsub", "Used 12 hours\nJob <77> is submitted to queue <a>.", "77"),
    ],
)
def test_a_jobs_id_is_found_among_a_sites_banners(stand_in, kind, command, reply, job):
    stand_in(command, f"cat <<'END'\n{reply}\nEND")
    assert queues.submit(kind, "", "logs") == job


@pytest.mark.parametrize("fault", ["rejected the job", "log_directory: cannot write"])
def test_a_failed_submission_leaves_what_was_there(stand_in, tmp_path, archive, fault):
    stand_in("sbatch", "exit 1")
    logs = tmp_path / ("logs" if "job" in fault else "sbatch/logs")
    (tmp_path / "c.yaml").write_text(
        f"{SLURM}memory: 1GB\nwalltime: 01:00:00\nlog_directory: {logs}"
    )
    (tmp_path / "e.yaml").write_text("model: {kind: growth, n_k: 9}")
    (empty := tmp_path / "empty").mkdir()
    for out in (tmp_path / "new", empty, archive):
        done = call("submit", tmp_path / "e.yaml", "--cluster", tmp_path / "c.yaml", "--out", out)
        assert fault in done.stderr
    assert not (tmp_path / "new").exists() and not os.listdir(empty)
    assert call("verify", archive).returncode == 0 and not list(tmp_path.glob("logs/*"))


def test_an_interrupt_while_the_queue_replies_leaves_the_job_its_files(stand_in, tmp_path):
    stand_in("sbatch", "kill -INT $PPID; exec sleep 5")
    (tmp_path / "c.yaml").write_text(f"{SLURM}memory: 1GB\ntime: 60\nlog_directory: logs")
    (tmp_path / "e.yaml").write_text("model: {kind: growth, n_k: 9}")
    assert start("submit", "e.yaml", "--cluster", "c.yaml", cwd=tmp_path).wait(60) == 130
    assert list(tmp_path.glob("logs/submitted-*/points"))


def test_a_federated_job_is_asked_after_and_cancelled_on_its_cluster(stand_in, tmp_path):
    stand_in("scancel", f'echo "$@" >> {tmp_path}/said')
    stand_in("squeue", '[ "$2" = west ] && printf "CLUSTER: west\\n77 PENDING Priority\\n"; true')
    queues.cancel("slurm", ["77;west", "5"])
    assert (tmp_path / "said").read_text() == "-M west 77\n5\n"
    found = queues.states("slurm", ["77;west", "77"])
    assert {job: str(state) for job, state in found.items()} == {"77;west": "pending", "77": "gone"}
    stand_in("squeue", "exit 1")
    assert queues.states("slurm", ["77"]) is None


@pytest.mark.parametrize(
    ("kind", "command", "listing"),
    [
        ("pbs", "qstat", "Job id Name User Time S Queue\n77.head x me 0 Q long"),
        ("sge", "qstat", "job-ID prior name user state\n77 0.5 x me qw 01/02/2026 10:00:00 1"),
        ("lsf", "bjobs", "77 PEND\n78 EXIT"),
    ],
)
def test_other_queues_listings_are_read(stand_in, kind, command, listing):
    stand_in(command, f"cat <<'END'\n{listing}\nEND")
    waiting, ended = queues.states(kind, ["77", "78"]).values()
    assert str(waiting) == "pending" and ended.over


def test_a_host_name_that_stands_for_loopback_is_pointed_out(spec, monkeypatch):
    own = spec(f"{SLURM}time: 5\nmem: 1G")
    monkeypatch.setattr("socket.gethostbyname", lambda name: "127.0.1.1")
    assert "set interface" in launch._loopback_advice(own)
    monkeypatch.setattr("socket.gethostbyname", lambda name: "192.0.2.7")
    assert not launch._loopback_advice(own)


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK])
@TINY_GRIDS
def test_a_file_system_without_locks_still_has_one_writer(archive, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with Writer(archive) as first:
        with pytest.raises(bl.ArchiveError, match="in use"):
            bl.sweep(bl.Growth(n_k=9), {}, out=archive)
        assert locks.holder(archive).startswith(f"process {os.getpid()}")
        (lease := archive / WORK / "lease.1").joinpath("holder").write_text("process 1 on far")
        os.utime(lease, (0, time.time() - 600))
        with Writer(archive), pytest.raises(StorageError, match="lost its hold"):
            first.plan("late", {})
    with subprocess.Popen(["true"]) as dead:
        lease.mkdir(parents=True)
    (lease / "holder").write_text(f"process {dead.pid} on {os.uname().nodename}")
    assert len(bl.sweep(bl.Growth(n_k=9), {}, out=archive)) == 3
    assert not (archive / WORK).exists()


@pytest.mark.parametrize(
    "files",
    [
        {"cpu.max": "50000 100000"},
        {"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"},
    ],
)
def test_a_containers_quota_limits_the_cpus(tmp_path, monkeypatch, files):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUPS", str(tmp_path))
    monkeypatch.setattr(threads, "_cpu_quota", threads._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert threads.allowed_cpus() == 1


def test_points_share_a_worker_only_while_they_fit_and_none_is_suspect():
    from bellmanlp._experiments.case import Case

    worker = Worker("a", "a", 4, memory=2e9)
    large, other, small = (Attempts(Case(bl.Growth(n_k=n)).point()) for n in (2**22, 2**22, 9))
    assert large.fits(worker, [small], 0) and not large.fits(worker, [other], 0)
    small.worker, small.orphaned, small.had_company = worker, 1.0, True
    assert small.lost(loss := Loss(Cause.MEMORY, "job 7 ran out of memory"), False) is None
    assert not small.fits(worker, [large], 0) and not large.fits(worker, [small], 0)
    small.had_company = False
    assert "job 7 ran out of memory while this point had its worker" in small.lost(loss, False)


@pytest.mark.slow
def test_a_local_run_fails_a_deadly_point_alone_and_can_be_cancelled(tmp_path):
    (tmp_path / "beside.py").write_text(
        "import os, time\nclass Fate:\n    def meet(self, fate, pid):\n"
        "        if fate == 'dies' and os.getpid() != pid: os.kill(os.getpid(), 9)\n"
        "        time.sleep(999 * (fate == 'hangs'))\n"
    )
    (tmp_path / "m.py").write_text(
        "import os, bellmanlp as bl\nfrom beside import Fate\ndef model(fate):\n"
        "    pid = os.getpid()\n    return bl.Equilibrium(model=lambda x: bl.Growth(n_k=9), "
        "unknowns={'x': (-1, 2)}, conditions=lambda x: Fate().meet(fate, pid) or x)\n"
    )
    for fates, status in (("[lives, dies]", 1), ("[hangs]", 130)):
        text = f"model: {{kind: python, file: m.py}}\nsweep: {{fate: {fates}}}"
        (tmp_path / "e.yaml").write_text(text)
        with start("run", "e.yaml", cwd=tmp_path) as process:
            if status == 130:
                wait_until(lambda: "1 running" in call("status", tmp_path / "e.zarr").stdout)
                assert "stopped process" in call("cancel", tmp_path / "e.zarr").stdout
            assert process.wait(120) == status
            assert status == 130 or "lost a worker" in process.stderr.read()
    with pytest.warns(bl.BellmanWarning, match="unfinished"):
        table = bl.open_archive(tmp_path / "e.zarr").table().set_index("fate")
    assert table.status["lives"] == "converged" and "to itself" in table.error["dies"]
