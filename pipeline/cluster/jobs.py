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

# How long the queue is given to say why a job has ended; and the least time between questions.
_VERDICT_SECONDS, _SOON = 12.0, 4.0
# While nothing is amiss it is asked this seldom, or ten times in a short walltime.
_POLL_SECONDS = 60.0
# A queue that has refused a job is not asked again at once.
_RETRY_SECONDS = 30.0
_OUT_OF_MEMORY = re.compile(
    r"oom[-_ ]kill|out.of.memory|exceeded.*memory|mem.*exceeded|MEMLIMIT", re.I
)


@dataclass
class _Job:
    id: str
    submitted: float
    connected: float | None = None
    #: When it was first seen to have ended, or lost its worker.
    ended: float | None = None
    state: queues.State | None = None


class JobKeeper:
    def __init__(
        self,
        spec: ClusterSpec,
        scheduler: str,
        tls: Certificates | None,
        private: Path,
        log: Callable[[str], None],
        ledger: Ledger | None,
    ) -> None:
        self.spec, self.scheduler, self.tls, self.private = spec, scheduler, tls, private
        self.log, self.ledger, self.advice = log, ledger, ""
        self.jobs: dict[str, _Job] = {}
        #: By the name of its worker, how each job ended.
        self.losses: dict[str, Loss] = {}
        self._replaced: list[str] = []
        self._numbers, self._stillborn, self._next_try = itertools.count(), 0, 0.0
        self._asked = time.monotonic()
        # Signals reach the main thread only, so a job that is queued is always recorded.
        self._submitter = ThreadPoolExecutor(1)
        if ledger and (left := ledger.cancel("workers")):
            log(f"cancelled {len(left)} worker job(s) that an earlier coordinator left behind")

    def _submit(self) -> None:
        name = f"worker-{next(self._numbers)}"
        script = scripts.worker_script(
            self.spec, self.scheduler, name, self.tls, self.private / name
        )
        self.jobs[name] = job = _Job(scripts.submit(self.spec, script), time.monotonic())
        if self.ledger:
            self.ledger.note_jobs("workers", self.spec.kind, [own.id for own in self.jobs.values()])
        instead = f" to replace job {self._replaced.pop(0)}" if self._replaced else ""
        self.log(f"job {queues.named(job.id)} submitted{instead}")

    def _ask(self, now: float) -> None:
        amiss = any(job.ended for job in self.jobs.values())
        usual = min(_POLL_SECONDS, max(self.spec.worker.walltime / 10, _SOON))
        if now - self._asked >= (_SOON if amiss else usual):
            asked = [job for job in self.jobs.values() if job.ended or now - job.submitted > _SOON]
            found, self._asked = queues.states(self.spec.kind, [j.id for j in asked]) or {}, now
            for job in asked:
                job.state = found.get(job.id)

    def _evidence(self, name: str, job: _Job) -> tuple[str, str]:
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

    def _verdict(self, name: str, job: _Job, now: float) -> Loss | None:
        assert job.ended
        who, life = f"job {queues.named(job.id)}", self.spec.worker.lifetime
        if job.connected and job.ended - job.connected >= life - min(5.0, life / 3):
            return Loss(Cause.WALLTIME, f"{who} reached its walltime")
        if not (job.state and job.state.over) and now - job.ended < _VERDICT_SECONDS:
            return None
        word, (status, tail) = job.state.word if job.state else "", self._evidence(name, job)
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

    def tend(self, connected: Collection[str]) -> None:
        """Bring the jobs back up to number, given the names of the connected workers."""
        self._ask(now := time.monotonic())
        for name, job in list(self.jobs.items()):
            if name in connected:
                if not job.connected:
                    self.log(f"job {queues.named(job.id)} started its worker")
                job.connected, job.ended, self._stillborn = job.connected or now, None, 0
            elif job.connected or (job.state and job.state.over) or (self.private / name).exists():
                job.ended = job.ended or now
                if loss := self._verdict(name, job, now):
                    self.log(f"lost a worker: {loss.reason}")
                    self.losses[name] = loss
                    self._replaced.append(queues.named(self.jobs.pop(name).id))
                    self._stillborn += not job.connected and loss.cause is not Cause.OUTSIDE
                    queues.cancel(self.spec.kind, [job.id])
        if self._stillborn > self.spec.jobs:
            if not connected:
                raise ClusterError(
                    f"{self._stillborn} worker jobs ended before their workers connected; see the "
                    f"logs in {scripts.log_directory(self.spec)}{self.advice}"
                )
            self._stillborn, self._next_try = 0, now + _RETRY_SECONDS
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
        self._submitter.shutdown()
        queues.cancel(self.spec.kind, [job.id for job in self.jobs.values()])
        if self.ledger:
            self.ledger.erase("workers")
