"""Batch scripts for workers and for the coordinator, and the queue's own commands.

dask-jobqueue writes each queue's header. It quotes nothing, so paths and commands are added here.
"""

import math
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pipeline.cluster.spec import Certificates, ClusterSpec
from pipeline.paths import as_path
from tasks.errors import ClusterError, InputError


@cache
def _job_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue import lsf, pbs, sge, slurm
    finally:  # importing it makes Ctrl-C exit with status 0
        signal.signal(signal.SIGINT, handler)
    return {"slurm": slurm.SLURMJob, "pbs": pbs.PBSJob, "sge": sge.SGEJob, "lsf": lsf.LSFJob}[kind]


def _log_directives(kind: str, logs: Path, name: str) -> list[str]:
    if re.search(r"[\x00-\x1f\\]", str(logs)):
        raise InputError(f"log_directory: a queue cannot write to {str(logs)!r}; choose another")
    if kind == "slurm":
        return [f"-o {shlex.quote(str(logs).replace('%', '%%') + f'/{name}-%j.log')}"]
    if kind == "lsf":
        return [f"-o {shlex.quote(f'{logs}/{name}-%J.log')}"]
    return [f"-o {shlex.quote(f'{logs}/')}", "-S /bin/bash", *["-j oe"] * (kind == "pbs")]


def _script(
    spec: ClusterSpec,
    name: str,
    cores: int,
    memory: int | None,
    walltime: int | None,
    before: Sequence[str],
    command: str,
) -> str:
    assert memory and walltime
    minutes = math.ceil(walltime / 60)
    clock = f"{walltime // 3600:02}:{walltime // 60 % 60:02}:{walltime % 60:02}"
    options: dict[str, Any] = {
        "account" if spec.kind in ("slurm", "pbs") else "project": spec.account
    }
    if spec.kind == "lsf":
        clock, options["use_stdin"] = f"{minutes // 60:02}:{minutes % 60:02}", True
    if spec.kind == "sge":
        options["resource_spec"] = f"m_mem_free={math.ceil(memory / cores / 2**20)}M"
    extra = [re.sub(r"^#(SBATCH|PBS|BSUB|\$) +", "", line) for line in spec.directives]
    job = _job_class(spec.kind)(
        name=name,
        job_name=name,
        cores=cores,
        processes=1,
        memory=memory,
        walltime=clock,
        queue=spec.queue,
        **options,
        job_extra_directives=[*_log_directives(spec.kind, log_directory(spec), name), *extra],
    )
    return "\n".join(["#!/bin/bash", job.job_header, "", *before, *spec.prologue, command, ""])


def _python(spec: ClusterSpec) -> list[str]:
    # -P keeps the working directory, and any tasks.py in it, off the import path.
    return [spec.python or sys.executable, "-P", "-m"]


def log_directory(spec: ClusterSpec) -> Path:
    return as_path("log_directory", spec.log_directory).absolute()


def worker_script(
    spec: ClusterSpec, scheduler: str, name: str, tls: Certificates | None, ended: Path
) -> str:
    """Return a worker's script. However it ends, short of SIGKILL, it creates the file `ended`."""
    assert spec.walltime
    words = [*_python(spec), "distributed.cli.dask_worker", scheduler, "--name", name]
    words += ["--nthreads", str(spec.cores), "--no-nanny", "--memory-limit", "0"]
    words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--death-timeout", "60"]
    # Retire in good order before the queue kills the job.
    words += ["--lifetime", f"{spec.walltime - min(120, spec.walltime // 5)}s"]
    if spec.interface:
        words += ["--interface", spec.interface]
    elif spec.host in ("127.0.0.1", "localhost"):
        words += ["--host", spec.host]
    if tls:
        words += ["--protocol", "tls", "--tls-ca-file", tls.ca]
        words += ["--tls-cert", tls.cert, "--tls-key", tls.key]
    # A Dask worker can hang on SIGTERM, and would then outlive its job.
    cleanup = f'{{ kill -KILL "$bellmanlp_worker"; touch {shlex.quote(str(ended))}; }} 2>/dev/null'
    before = [
        f"trap {shlex.quote(cleanup)} EXIT",
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
    ]
    size = spec.cores, spec.memory, spec.walltime
    lines = [f"{shlex.join(words)} &", "bellmanlp_worker=$!", "wait $!", "unset bellmanlp_worker"]
    return _script(spec, "bellmanlp-worker", *size, before, "\n".join(lines))


def example_worker_script(spec: ClusterSpec) -> str:
    """Return a worker's script, with stand-ins for what is known only at run time."""
    private, tls = log_directory(spec) / "PRIVATE", spec.tls
    if tls is not False and not isinstance(tls, Certificates):
        cert = str(private / "cert.pem")
        tls = Certificates(ca=cert, cert=cert, key=str(private / "key.pem"))
    scheduler = f"{'tls' if tls else 'tcp'}://SCHEDULER:PORT"
    return worker_script(spec, scheduler, "worker-0", tls or None, private / "worker-0")


def coordinator_script(spec: ClusterSpec, name: str, arguments: Sequence[str]) -> str:
    own = spec.coordinator
    size = own.cores, own.memory or spec.memory, own.walltime or spec.walltime
    name = "bellmanlp-" + re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:40]
    command = "exec " + shlex.join([*_python(spec), "bellmanlp", *arguments])
    return _script(spec, name, *size, [f"cd {shlex.quote(str(Path.cwd()))} || exit 1"], command)


def submit(spec: ClusterSpec, script: str) -> str:
    """Hand a script to the queue, and return the job's id."""
    job, logs = _job_class(spec.kind), log_directory(spec)
    try:
        logs.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            words = [job.submit_command] + [file.name] * (spec.kind != "lsf")  # bsub reads stdin
            # In a session of its own, Ctrl-C cannot cut it off between queueing and replying.
            done = subprocess.run(
                words,
                input=script,
                capture_output=True,
                text=True,
                timeout=120,
                start_new_session=True,
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(
            f"could not run {job.submit_command}: {error}; is this a {spec.kind} cluster?"
        ) from None
    found = re.search(job.job_id_regexp, done.stdout)
    if done.returncode or not found:
        raise ClusterError(
            f"the queue rejected the job: {(done.stderr or done.stdout).strip()}; check "
            f"cluster.yaml against `bellmanlp submit --dry-run`. Logs go to {logs}"
        )
    return found["job_id"]


def cancel(spec: ClusterSpec, jobs: Sequence[str]) -> None:
    if jobs:
        with suppress(OSError, subprocess.TimeoutExpired):
            words = [_job_class(spec.kind).cancel_command, *jobs]
            subprocess.run(words, capture_output=True, timeout=60, start_new_session=True)
