"""Running a batch queue's commands to submit, query and cancel jobs.

A job's id is the queue's. On a federated Slurm it is followed by `;` and the cluster's name.
"""

import getpass
import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from tasks.errors import ClusterError

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "torque": "qsub", "sge": "qsub", "lsf": "bsub"}
_CANCEL = {"slurm": "scancel", "pbs": "qdel", "torque": "qdel", "sge": "qdel", "lsf": "bkill"}
# A site's banner may hold numbers too, so the queue's own sentence comes first, then a bare line.
_REPLIES = {
    "slurm": (r"Submitted batch job (\d+)(?: on cluster ([\w.-]+))?", r"^(\d+)(?:;([\w.-]+))?$"),
    "pbs": (r"^(\d+\.[A-Za-z][\w.-]*)()$", r"^(\d+(?:\.[\w.-]+)?)()$"),
    "sge": (r"Your job (\d+)()", r"^(\d+)()$"),
    "lsf": (r"Job <(\d+)>()",),
}
# Some queues exit with an error merely because a job is no longer listed.
_NO_SUCH_JOB = re.compile("Unknown Job|has finished|No .*job found")
_PENDING = {"PENDING", "CONFIGURING", "REQUEUED", "Q", "H", "W", "T", "qw", "hqw", "PEND", "PSUSP"}
_OVER = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "PREEMPTED"}
_OVER |= {"BOOT_FAIL", "DEADLINE", "REVOKED", "C", "F", "X", "Eqw", "DONE", "EXIT", "gone"}


class State(NamedTuple):
    """A job's state as the queue spells it, or "gone" if the queue no longer lists the job."""

    word: str
    reason: str = ""

    @property
    def over(self) -> bool:
        return self.word in _OVER

    def __str__(self) -> str:
        return "pending" if self.word in _PENDING else self.word.lower() if self.over else "running"


def label(job: str) -> str:
    """Return a job's id as it is shown to the user."""
    return job.replace(";", " on cluster ")


def _run(command: list[str], script: str = "") -> subprocess.CompletedProcess[str]:
    # In a session of its own, Ctrl-C cannot cut a command off between acting and replying.
    return subprocess.run(
        command,
        input=script,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=120,
        start_new_session=True,
    )


def submit(kind: str, script: str, logs: object) -> str:
    """Submit a batch script, and return the job's id. `logs` is only named in errors."""
    try:
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            # bsub reads the script from stdin.
            process = _run([_SUBMIT[kind]] + [file.name] * (kind != "lsf"), script)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(
            f"could not run {_SUBMIT[kind]}: {error}; is this a {kind} cluster?"
        ) from None
    reply = "\n".join(line.strip() for line in process.stdout.splitlines())
    for pattern in _REPLIES.get(kind, _REPLIES["pbs"]) if not process.returncode else ():
        if matches := re.findall(pattern, reply, re.MULTILINE):
            return ";".join(filter(None, matches[-1]))
    what = "rejected the job" if process.returncode else "gave no job's id"
    raise ClusterError(
        f"the queue {what}: {(process.stderr or process.stdout).strip()}; check cluster.yaml "
        f"against `bellmanlp submit --dry-run`. Logs go to {logs}"
    )


def _by_cluster(jobs: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """Group jobs by the flags that reach their cluster, each under its bare id."""
    groups: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for job in jobs:
        number, _, cluster = job.partition(";")
        groups[("-M", cluster) if cluster else ()][number] = job
    return groups


def cancel(kind: str, jobs: Collection[str]) -> None:
    for flags, numbers in _by_cluster(jobs).items():
        with suppress(OSError, subprocess.TimeoutExpired):
            _run([_CANCEL[kind], *flags, *numbers])


def states(kind: str, jobs: Collection[str]) -> dict[str, State] | None:
    """Return each job's state, by one query per cluster, or None if the queue does not answer."""
    by_job = {}
    for flags, numbers in _by_cluster(jobs).items():
        user = getpass.getuser()
        command, column = {
            "slurm": (["squeue", *flags, "-h", "-t", "all", "-u", user, "-o", "%i %T %r"], 1),
            "sge": (["qstat"], 4),
            "lsf": (["bjobs", "-a", "-noheader", "-o", "jobid stat"], 1),
        }.get(kind, (["qstat", *numbers], -2))
        try:
            process = _run(command)
        except (OSError, subprocess.TimeoutExpired):
            return None
        if process.returncode and not _NO_SUCH_JOB.search(process.stderr):
            return None
        rows = (line.split() for line in process.stdout.splitlines())
        listed = {row[0].partition(".")[0]: row for row in rows if len(row) > abs(column)}
        for number, job in numbers.items():
            row = listed.get(number.partition(".")[0])
            by_job[job] = State(row[column], row[-1]) if row else State("gone")
    return by_job
