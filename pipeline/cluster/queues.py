"""A queue's own commands: submit a job, ask after jobs, and cancel them.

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
_PENDING = {"PENDING", "CONFIGURING", "REQUEUED", "Q", "H", "W", "T", "qw", "hqw", "PEND", "PSUSP"}
_OVER = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "PREEMPTED"}
_OVER |= {"BOOT_FAIL", "DEADLINE", "REVOKED", "C", "F", "X", "Eqw", "DONE", "EXIT", "gone"}


class State(NamedTuple):
    """In the queue's own words; or "gone", if it no longer lists the job."""

    word: str
    reason: str = ""

    @property
    def over(self) -> bool:
        return self.word in _OVER

    def __str__(self) -> str:
        return "pending" if self.word in _PENDING else self.word.lower() if self.over else "running"


def named(job: str) -> str:
    return job.replace(";", " on cluster ")


def _run(words: list[str], script: str = "") -> subprocess.CompletedProcess[str]:
    # In a session of its own, Ctrl-C cannot cut a command off between acting and replying.
    return subprocess.run(
        words,
        input=script,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=120,
        start_new_session=True,
    )


def submit(kind: str, script: str, logs: object) -> str:
    try:
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(script)
            file.flush()
            done = _run([_SUBMIT[kind]] + [file.name] * (kind != "lsf"), script)  # bsub reads stdin
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClusterError(
            f"could not run {_SUBMIT[kind]}: {error}; is this a {kind} cluster?"
        ) from None
    reply = "\n".join(line.strip() for line in done.stdout.splitlines())
    for pattern in _REPLIES.get(kind, _REPLIES["pbs"]) if not done.returncode else ():
        if found := re.findall(pattern, reply, re.MULTILINE):
            return ";".join(filter(None, found[-1]))
    what = "rejected the job" if done.returncode else "gave no job's id"
    raise ClusterError(
        f"the queue {what}: {(done.stderr or done.stdout).strip()}; check cluster.yaml against "
        f"`bellmanlp submit --dry-run`. Logs go to {logs}"
    )


def _by_cluster(jobs: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """Group jobs by the flags that reach their cluster, each under its bare id."""
    groups: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for job in jobs:
        number, _, cluster = job.partition(";")
        groups[("-M", cluster) if cluster else ()][number] = job
    return groups


def cancel(kind: str, jobs: Collection[str]) -> None:
    for flags, own in _by_cluster(jobs).items():
        with suppress(OSError, subprocess.TimeoutExpired):
            _run([_CANCEL[kind], *flags, *own])


def states(kind: str, jobs: Collection[str]) -> dict[str, State] | None:
    """Ask after all the jobs at once. Return None if the queue does not answer."""
    found = {}
    for flags, own in _by_cluster(jobs).items():
        words, column = {
            "slurm": (
                ["squeue", *flags, "-h", "-t", "all", "-u", getpass.getuser(), "-o", "%i %T %r"],
                1,
            ),
            "sge": (["qstat"], 4),
            "lsf": (["bjobs", "-a", "-noheader", "-o", "jobid stat"], 1),
        }.get(kind, (["qstat", *own], -2))
        try:
            done = _run(words)
        except (OSError, subprocess.TimeoutExpired):
            return None
        if done.returncode and not re.search(
            "Unknown Job|has finished|No .*job found", done.stderr
        ):
            return None
        rows = (line.split() for line in done.stdout.splitlines())
        listed = {row[0].partition(".")[0]: row for row in rows if len(row) > abs(column)}
        for number, job in own.items():
            row = listed.get(number.partition(".")[0])
            found[job] = State(row[column], row[-1]) if row else State("gone")
    return found
