"""A Dask client that never waits in silence: every wait watches the workers and can be stopped."""

import asyncio
import concurrent.futures
import math
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from typing import Any

import distributed

from pipeline.cluster.headers import clock
from pipeline.cluster.jobs import JobKeeper
from pipeline.cluster.losses import Cause, Loss, Worker
from tasks.errors import ClusterError, InputError, SolverError
from tasks.fingerprint import ALL_SOURCE

# How soon a wait notices Ctrl-C, and how often it asks the scheduler about its workers.
_POLL_SECONDS = 0.25
_WATCH_SECONDS = 1.0


Log = Callable[[str], None]


def no_log(message: str) -> None:
    """Discard a message."""


@cache
def _installed_version() -> str:
    return f"{metadata.version('bellmanlp')} (source {ALL_SOURCE})"


def _version_error(on_worker: str, on_coordinator: str) -> ClusterError:
    return ClusterError(
        f"a worker has bellmanlp {on_worker}, and the coordinator has {on_coordinator}; install "
        "the same version on both"
    )


def _call_if_same_version(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task on a worker, unless its bellmanlp differs from the coordinator's."""
    if _installed_version() != version:
        raise _version_error(_installed_version(), version)
    return function(*arguments)


@dataclass(eq=False)
class Pool:
    """A Dask client, with the workers that it last saw and the keeper of any queued jobs."""

    client: Any
    #: How many seconds to wait while there is no worker.
    patience: float = 600.0
    #: Where error messages tell the user to look.
    logs: str = "the scheduler's and workers' logs"
    keeper: JobKeeper | None = None
    log: Log = no_log

    def __post_init__(self) -> None:
        if not isinstance(self.client, distributed.Client):
            given = type(self.client).__name__
            raise InputError(f"client: got {given}; pass a dask.distributed.Client")
        self.workers: dict[str, Worker] = {}
        #: The threads of all workers, when last counted.
        self.threads = 0
        #: The threads that there will be once every job has started.
        self.expected_threads = self.keeper.spec.jobs * self.keeper.spec.cores if self.keeper else 0
        self._vetted: set[str] = set()
        self._watched_at, self._staffed_at = -_WATCH_SECONDS, time.monotonic()
        self._watch_lock = threading.Lock()
        # Large values go through the scheduler on purpose: see `share`.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)

    def _await(self, call: Callable[[], Any], meanwhile: Callable[[], None]) -> Any:
        """Run `call` on the client's event loop, calling `meanwhile` at intervals until it ends."""

        async def awaited() -> Any:
            return await call()

        if self.client.status == "closed":
            raise ClusterError(f"the Dask client is closed, or lost its scheduler; see {self.logs}")
        handle = asyncio.run_coroutine_threadsafe(awaited(), self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([handle], _POLL_SECONDS).done:
                meanwhile()
            return handle.result()
        except distributed.KilledWorker as error:
            raise SolverError(
                f"{error.allowed_failures + 1} workers died while running one task, perhaps for "
                f"want of memory; see {self.logs}"
            ) from None
        except (OSError, concurrent.futures.CancelledError) as error:
            raise ClusterError(f"lost the Dask scheduler ({error!r}); see {self.logs}") from None

    def _ask(self, call: Callable[[], Any]) -> Any:
        """Return the result of a request to the cluster, or raise an error if it takes too long."""
        deadline = time.monotonic() + max(self.patience, 60.0)

        def in_time() -> None:
            if time.monotonic() > deadline or self.client.status == "closed":
                raise ClusterError(f"the Dask cluster does not answer; see {self.logs}")

        return self._await(call, in_time)

    def _check_versions(self, workers: list[str]) -> None:
        """Raise an error if any of these workers lacks bellmanlp, or has another version."""

        def answers(*call: Any) -> list[Any]:
            ask = partial(self.client.run, *call, workers=workers, on_error="return")
            return list(self._ask(ask).values())

        # A worker that lacks the package can run none of our functions, so that is asked first.
        for version in answers(metadata.version, "bellmanlp"):
            if isinstance(version, metadata.PackageNotFoundError):
                raise _version_error("missing", _installed_version())
        for version in answers(_installed_version):
            if isinstance(version, str) and version != _installed_version():
                raise _version_error(version, _installed_version())

    @property
    def lifetime(self) -> float:
        """The seconds for which a worker runs before it retires."""
        return self.keeper.spec.worker.lifetime if self.keeper else math.inf

    def _update_workers(self, listed: dict[str, Any]) -> None:
        """Record the workers that the scheduler lists, and log or replace any that are lost."""
        now, before = time.monotonic(), self.workers
        limit, retires = self.keeper and self.keeper.spec.worker.memory, now + self.lifetime

        def new_worker(address: str, info: dict[str, Any]) -> Worker:
            memory = limit or info.get("memory_limit") or math.inf
            return Worker(address, str(info["name"]), info["nthreads"], memory, now, retires)

        self.workers = {a: before.get(a) or new_worker(a, info) for a, info in listed.items()}
        if self.keeper:
            self.keeper.replenish({worker.name for worker in self.workers.values()})
            return
        for address in before.keys() - listed.keys():
            self.log(f"lost a worker: {self._unknown_loss(before[address]).reason}")
        for address in listed.keys() - before.keys() if len(self._vetted) > len(listed) else ():
            self.log(f"worker {self.workers[address].name} started")

    def _unknown_loss(self, worker: Worker) -> Loss:
        return Loss(Cause.UNKNOWN, f"worker {worker.name} died, as for want of memory")

    def loss(self, worker: Worker) -> Loss | None:
        """Return why a worker has gone, or None until that is known."""
        return self.keeper.losses.get(worker.name) if self.keeper else self._unknown_loss(worker)

    def _walltime_losses(self) -> int:
        """Return how many workers have reached their walltime."""
        losses = list(self.keeper.losses.values()) if self.keeper else []
        return sum(loss.cause is Cause.WALLTIME for loss in losses)

    def watch(self) -> None:
        """Count and vet the workers; raise an error if there have been none for too long."""
        with self._watch_lock:
            if self.threads and time.monotonic() - self._watched_at < _WATCH_SECONDS:
                return
            workers = self._ask(lambda: self.client.scheduler.identity(n_workers=-1))["workers"]
            if arrivals := sorted(set(workers) - self._vetted):
                self._check_versions(arrivals)
                self._vetted.update(arrivals)
            self._update_workers(workers)
            self.threads = sum(worker["nthreads"] for worker in workers.values())
            self._watched_at = time.monotonic()
            if workers:
                self._staffed_at = self._watched_at
            elif self._watched_at - self._staffed_at > self.patience:
                what = (
                    "all workers are gone, and none came back" if self._vetted else "no worker came"
                )
                raise ClusterError(
                    f"{what} within {self.patience:g} s; see {self.logs}, or raise timeout in "
                    "cluster.yaml"
                )

    def wait_for_a_worker(self) -> None:
        self.watch()
        while not self.threads:
            time.sleep(_POLL_SECONDS)
            self.watch()

    def submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        priority: float = 0,
        on: Worker | None = None,
    ) -> Any:
        """Submit a task, to the worker `on` if one is given, and return its future."""
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        try:
            return self.client.submit(
                _call_if_same_version,
                _installed_version(),
                function,
                *arguments,
                key=key,
                priority=priority,
                workers=on and [on.address],
            )
        except distributed.client.ClosedClientError:
            raise ClusterError(f"lost the Dask scheduler; see {self.logs}") from None

    def share(self, value: Any) -> Any:
        """Send a value once, for use as an argument of many tasks.

        It is a task's result, not scattered data, so it outlives the worker that holds it.
        """
        return self.submit(pickle.loads, pickle.dumps(value, protocol=5), priority=1e12)

    def gather(self, futures: list[Any], check_stop: Callable[[], None]) -> list[Any]:
        """Return the futures' results, watching the workers and calling `check_stop` meanwhile."""
        expired = self._walltime_losses()

        def meanwhile() -> None:
            check_stop()
            self.watch()
            # Dask would retry for ever a block that takes longer than a worker lives.
            if self.keeper and self._walltime_losses() - expired > 3 * self.keeper.spec.jobs:
                raise SolverError(
                    "walltime: one block of this point's search outlasts a worker; it needs a "
                    f"walltime of about {clock(4 * self.lifetime)} or more, or more `blocks`"
                )

        # A scheduler in this process would only copy the results on their way through.
        direct = self.client.cluster is not None or None

        async def fetch(future: Any) -> Any:
            nonlocal expired
            # Taken as soon as it exists, a result is not lost with a worker that expires.
            result = await self.client.gather(future, direct=direct, asynchronous=True)
            future.release()
            expired = self._walltime_losses()
            return result

        try:
            return self._await(lambda: asyncio.gather(*map(fetch, futures)), meanwhile)
        finally:  # this ends the fetches; cancelling them would leave Dask to log a traceback
            for future in futures:
                future.release()
