"""Batch scripts for workers and for the coordinator."""

import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pipeline.cluster import queues
from pipeline.cluster.headers import header
from pipeline.cluster.spec import Certificates, ClusterSpec, Request
from tasks.errors import InputError

#: The variable that tells a coordinator when its job began.
STARTED = "BELLMANLP_JOB_STARTED"


def _script(spec: ClusterSpec, name: str, job: Request, before: Sequence[str], command: str) -> str:
    """Return a batch script: the header, `before`, the user's prologue, and `command`."""
    head, here = header(spec, job, name, log_directory(spec)), shlex.quote(str(Path.cwd()))
    lines = [*head, "", *before, f"cd {here} || exit 1", *spec.prologue, command]
    return "\n".join(["#!/bin/bash", *lines, ""])


def _python(spec: ClusterSpec) -> list[str]:
    # -P keeps the working directory, and any tasks.py in it, off the import path.
    return [spec.python or sys.executable, "-P", "-m"]


def log_directory(spec: ClusterSpec) -> Path:
    return Path(spec.log_directory).absolute()


def worker_script(
    spec: ClusterSpec, scheduler: str, name: str, tls: Certificates | None, status: Path
) -> str:
    """Return a worker's script. Short of SIGKILL, it writes its exit status to `status`."""
    command = [*_python(spec), "distributed.cli.dask_worker", scheduler, "--name", name]
    command += ["--nthreads", str(spec.cores), "--no-nanny", "--memory-limit", "0"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--death-timeout", "60"]
    command += ["--lifetime", f"{spec.worker.lifetime}s"]
    if spec.interface:
        command += ["--interface", spec.interface]
    elif spec.host in ("127.0.0.1", "localhost"):
        command += ["--host", spec.host]
    if tls:
        command += ["--protocol", "tls", "--tls-ca-file", tls.ca]
        command += ["--tls-cert", tls.cert, "--tls-key", tls.key]
    # A Dask worker can hang on SIGTERM, and would then outlive its job.
    cleanup = (
        f'{{ echo $? > {shlex.quote(str(status))}; kill -KILL "$bellmanlp_worker"; }} 2>/dev/null'
    )
    before = [
        f"trap {shlex.quote(cleanup)} EXIT",
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
    ]
    lines = [f"{shlex.join(command)} &", "bellmanlp_worker=$!", "wait $!", "bellmanlp_status=$?"]
    lines += ["unset bellmanlp_worker", "exit $bellmanlp_status"]
    return _script(spec, "bellmanlp-worker", spec.worker, before, "\n".join(lines))


def example_worker_script(spec: ClusterSpec) -> str:
    """Return a worker's script, with stand-ins for what is known only at run time."""
    private, tls = log_directory(spec) / "PRIVATE", spec.tls
    if tls is not False and not isinstance(tls, Certificates):
        cert = str(private / "cert.pem")
        tls = Certificates(ca=cert, cert=cert, key=str(private / "key.pem"))
    scheduler = f"{'tls' if tls else 'tcp'}://SCHEDULER:PORT"
    return worker_script(spec, scheduler, "worker-0", tls or None, private / "worker-0")


def coordinator_script(spec: ClusterSpec, name: str, arguments: Sequence[str]) -> str:
    """Return the script of a job that runs the command line with these arguments."""
    name = "bellmanlp-" + re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:40]
    command = "exec " + shlex.join([*_python(spec), "bellmanlp", *arguments])
    return _script(spec, name, spec.coordinator_job, [f"export {STARTED}=$(date +%s)"], command)


@contextmanager
def writing_logs(spec: ClusterSpec) -> Iterator[Path]:
    """Create and yield the log directory, and report an `OSError` as a fault of that key."""
    try:
        (logs := log_directory(spec)).mkdir(parents=True, exist_ok=True)
        yield logs
    except OSError as error:
        raise InputError(f"log_directory: cannot write to {logs} ({error.strerror})") from None


def submit(spec: ClusterSpec, script: str) -> str:
    """Hand a script to the queue, and return the job's id."""
    with writing_logs(spec) as logs:
        return queues.submit(spec.kind, script, logs)
