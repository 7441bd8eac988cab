"""Keeping a number of worker jobs in a queue: replace those that end, cancel all at the end."""

import itertools
import re
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pipeline.cluster import queues, scripts
from pipeline.cluster.ledger import Ledger
from pipeline.cluster.losses import Cause, Loss
from pipeline.cluster.spec import Certificates, ClusterSpec
from tasks.errors import ClusterError

# How long the queue is given to say why a job has ended.
_DIAGNOSIS_SECONDS = 12.0
# The seconds between polls of the queue: the least while a job has ended, and otherwise a tenth of
# the walltime, within these limits.
_MIN_POLL, _MAX_POLL = 4.0, 60.0
# A queue that has refused a job is not asked again at once.
_RETRY_SECONDS = 30.0
_OUT_OF_MEMORY = re.compile(
    r"oom[-_ ]kill|out.of.memory|exceeded.*memory|mem.*exceeded|MEMLIMIT", re.I
)


@dataclass
class _Job:
    """A worker's job. Its times are by the monotonic clock."""

    id: str
    submitted: float
    connected: float | None = None
    #: When it was first seen to have ended, or lost its worker.
    ended: float | None = None
    state: queues.State | None = None


@dataclass(eq=False)
class JobKeeper:
    """Keeps `spec.jobs` worker jobs in the queue, and records why each one ended."""

    spec: ClusterSpec
    #: The scheduler's address.
    scheduler: str
    tls: Certificates | None
    #: The folder in which each worker's script leaves its exit status.
    private: Path
    log: Callable[[str], None]
    ledger: Ledger | None
    #: Added to the error that is raised if workers never connect.
    advice: str

    def __post_init__(self) -> None:
        self.jobs: dict[str, _Job] = {}
        #: By the name of its worker, how each job ended.
        self.losses: dict[str, Loss] = {}
        self._to_replace: list[str] = []
        self._numbers, self._failed_starts, self._next_try = itertools.count(), 0, 0.0
        self._polled_at = time.monotonic()
        # Signals reach the main thread only, so a job that is queued is always recorded.
        self._submitter = ThreadPoolExecutor(1)
        if self.ledger and (left := self.ledger.cancel("workers")):
            self.log(f"cancelled {len(left)} worker job(s) that an earlier coordinator left behind")

    def _submit(self) -> None:
        name = f"worker-{next(self._numbers)}"
        status_file = self.private / name
        script = scripts.worker_script(self.spec, self.scheduler, name, self.tls, status_file)
        self.jobs[name] = job = _Job(scripts.submit(self.spec, script), time.monotonic())
        if self.ledger:
            self.ledger.note_jobs("workers", self.spec.kind, [j.id for j in self.jobs.values()])
        replacing = f" to replace job {self._to_replace.pop(0)}" if self._to_replace else ""
        self.log(f"job {queues.label(job.id)} submitted{replacing}")

    def _poll(self, now: float) -> None:
        """Update the jobs' states from the queue, if it is time to ask again."""
        any_ended = any(job.ended for job in self.jobs.values())
        interval = min(_MAX_POLL, max(self.spec.worker.walltime / 10, _MIN_POLL))
        if now - self._polled_at < (_MIN_POLL if any_ended else interval):
            return
        jobs = [job for job in self.jobs.values() if job.ended or now - job.submitted > _MIN_POLL]
        states = queues.states(self.spec.kind, [job.id for job in jobs]) or {}
        self._polled_at = now
        for job in jobs:
            job.state = states.get(job.id)

    def _status_and_log(self, name: str, job: _Job) -> tuple[str, str]:
        """Return the worker's exit status, and the end of the job's log."""
        status = tail = ""
        with suppress(OSError):
            status = (self.private / name).read_text().strip()
        number = re.split("[.;]", job.id)[0]
        for path in scripts.log_directory(self.spec).glob(f"*{number}*"):
            with suppress(OSError), open(path, "rb") as file:
                if re.search(rf"(?<!\d){number}(?!\d)", path.name):
                    file.seek(max(path.stat().st_size - 4000, 0))
                    tail += file.read().decode(errors="replace")
        return status, tail

    def _diagnose(self, name: str, job: _Job, now: float) -> Loss | None:
        """Return why a job ended, or None while the queue may yet give the reason."""
        assert job.ended
        who, lifetime = f"job {queues.label(job.id)}", self.spec.worker.lifetime
        if job.connected and job.ended - job.connected >= lifetime - min(5.0, lifetime / 3):
            return Loss(Cause.WALLTIME, f"{who} reached its walltime")
        if not (job.state and job.state.over) and now - job.ended < _DIAGNOSIS_SECONDS:
            return None
        word, (status, tail) = job.state.word if job.state else "", self._status_and_log(name, job)
        if word == "OUT_OF_MEMORY" or _OUT_OF_MEMORY.search(tail):
            return Loss(Cause.MEMORY, f"{who} ran out of memory")
        if word == "TIMEOUT":
            return Loss(Cause.WALLTIME, f"{who} reached its walltime")
        if word in ("CANCELLED", "PREEMPTED", "NODE_FAIL"):
            what = "lost its node" if word == "NODE_FAIL" else f"was {word.lower()}"
            return Loss(Cause.OUTSIDE, f"{who} {what}")
        if not (status or job.connected):
            return Loss(Cause.OUTSIDE, f"{who} left the queue before it started")
        how = "was killed, as for want of memory" if status == "137" else "ended"
        return Loss(Cause.UNKNOWN, f"{who} {how} (exit status {status or 'unknown'})")

    def replenish(self, connected: Collection[str]) -> None:
        """Replace the jobs that have ended, given the names of the connected workers."""
        self._poll(now := time.monotonic())
        for name, job in list(self.jobs.items()):
            if name in connected:
                if not job.connected:
                    self.log(f"job {queues.label(job.id)} started its worker")
                job.connected, job.ended, self._failed_starts = job.connected or now, None, 0
            elif job.connected or (job.state and job.state.over) or (self.private / name).exists():
                job.ended = job.ended or now
                if loss := self._diagnose(name, job, now):
                    self.log(f"lost a worker: {loss.reason}")
                    self.losses[name] = loss
                    self._to_replace.append(queues.label(self.jobs.pop(name).id))
                    self._failed_starts += not job.connected and loss.cause is not Cause.OUTSIDE
                    queues.cancel(self.spec.kind, [job.id])
        if self._failed_starts > self.spec.jobs:
            if not connected:
                raise ClusterError(
                    f"{self._failed_starts} worker jobs ended before their workers connected; see "
                    f"the logs in {scripts.log_directory(self.spec)}{self.advice}"
                )
            self._failed_starts, self._next_try = 0, now + _RETRY_SECONDS
        while len(self.jobs) < self.spec.jobs and now >= self._next_try:
            try:
                self._submitter.submit(self._submit).result()
            except ClusterError as error:
                if not self.jobs and not self.losses:
                    raise
                # It may be only a limit on the number of jobs.
                self.log(f"{error}. Trying again in {_RETRY_SECONDS:g} s")
                self._next_try = now + _RETRY_SECONDS

    def close(self) -> None:
        """Cancel every job."""
        self._submitter.shutdown()
        queues.cancel(self.spec.kind, [job.id for job in self.jobs.values()])
        if self.ledger:
            self.ledger.erase("workers")
