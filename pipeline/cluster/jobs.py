"""Keeping a number of worker jobs in a queue: replace those that end, cancel all at the end."""

import itertools
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from pipeline.cluster import scripts
from pipeline.cluster.spec import Certificates, ClusterSpec
from tasks.errors import ClusterError

# A worker that has been gone this long will not be back.
_LOST_SECONDS = 10.0
# A queue that has refused a job is not asked again at once.
_RETRY_SECONDS = 30.0


@dataclass
class _Job:
    id: str
    last_seen: float | None = None


class JobKeeper:
    def __init__(
        self, spec: ClusterSpec, scheduler: str, tls: Certificates | None, private: Path
    ) -> None:
        self.spec, self.scheduler, self.tls, self.private = spec, scheduler, tls, private
        self.jobs: dict[str, _Job] = {}
        self._numbers, self._stillborn, self._next_try = itertools.count(), 0, 0.0
        # Signals reach the main thread only, so a job that is queued is always recorded.
        self._submitter = ThreadPoolExecutor(1)

    def _submit(self) -> None:
        name = f"worker-{next(self._numbers)}"
        script = scripts.worker_script(
            self.spec, self.scheduler, name, self.tls, self.private / name
        )
        self.jobs[name] = _Job(scripts.submit(self.spec, script))

    def tend(self, connected: Collection[str]) -> None:
        """Bring the jobs back up to number, given the names of the connected workers."""
        now = time.monotonic()
        for name, job in list(self.jobs.items()):
            lost = job.last_seen is not None and now - job.last_seen > _LOST_SECONDS
            if name in connected:
                job.last_seen, self._stillborn = now, 0
            elif lost or (self.private / name).exists():
                self._stillborn += job.last_seen is None
                scripts.cancel(self.spec, [self.jobs.pop(name).id])
        if self._stillborn > self.spec.jobs:
            if not connected:
                raise ClusterError(
                    f"{self._stillborn} worker jobs ended before their workers connected; see the "
                    f"logs in {scripts.log_directory(self.spec)}"
                )
            self._stillborn, self._next_try = 0, now + _RETRY_SECONDS
        while len(self.jobs) < self.spec.jobs and now >= self._next_try:
            try:
                self._submitter.submit(self._submit).result()
            except ClusterError:
                if not self.jobs:
                    raise
                self._next_try = now + _RETRY_SECONDS  # perhaps a limit on jobs: go on with fewer

    def close(self) -> None:
        self._submitter.shutdown()
        scripts.cancel(self.spec, [job.id for job in self.jobs.values()])
