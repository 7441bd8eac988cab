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
from functools import cache
from importlib import metadata
from typing import Any

import distributed

from pipeline.cluster.headers import clock
from pipeline.cluster.jobs import JobKeeper
from pipeline.cluster.losses import Cause, Loss, Worker
from tasks.errors import ClusterError, InputError, SolverError

# How soon a wait notices Ctrl-C, and how often it asks the scheduler about its workers.
_POLL_SECONDS = 0.25
_WATCH_SECONDS = 1.0


Log = Callable[[str], None]


def unheard(message: str) -> None:
    pass


@cache
def _installed() -> str:
    return metadata.version("bellmanlp")


def _refusal(theirs: str, ours: str) -> ClusterError:
    return ClusterError(
        f"a worker has bellmanlp {theirs}, and the coordinator has {ours}; install the same "
        "version on both"
    )


def _guarded(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if _installed() != version:
        raise _refusal(_installed(), version)
    return function(*arguments)


class Pool:
    def __init__(
        self,
        client: Any,
        patience: float = 600.0,
        logs: str = "the scheduler's and workers' logs",
        keeper: JobKeeper | None = None,
        log: Log = unheard,
    ) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError(f"client: got {type(client).__name__}; pass a dask.distributed.Client")
        self.client, self.patience, self.logs, self.keeper = client, patience, logs, keeper
        self.log, self.workers = log, dict[str, Worker]()
        #: The threads of all workers, when last counted.
        self.threads = 0
        #: Those that there will be once every job has started.
        self.expected_threads = keeper.spec.jobs * keeper.spec.cores if keeper else 0
        self._known: set[str] = set()
        self._watched, self._staffed = -_WATCH_SECONDS, time.monotonic()
        self._watching = threading.Lock()
        # Large values go through the scheduler on purpose: see `share`.
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)

    def _await(self, call: Callable[[], Any], meanwhile: Callable[[], None]) -> Any:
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
        deadline = time.monotonic() + max(self.patience, 60.0)

        def in_time() -> None:
            if time.monotonic() > deadline or self.client.status == "closed":
                raise ClusterError(f"the Dask cluster does not answer; see {self.logs}")

        return self._await(call, in_time)

    def _check_versions(self, workers: list[str]) -> None:
        versions = self._ask(
            lambda: self.client.run(
                metadata.version, "bellmanlp", workers=workers, on_error="return"
            )
        )
        for version in versions.values():
            if isinstance(version, metadata.PackageNotFoundError):
                raise _refusal("missing", _installed())
            if isinstance(version, str) and version != _installed():
                raise _refusal(version, _installed())

    @property
    def lifetime(self) -> float:
        return self.keeper.spec.worker.lifetime if self.keeper else math.inf

    def _note(self, listed: dict[str, Any]) -> None:
        now, before = time.monotonic(), self.workers
        limit = self.keeper and self.keeper.spec.worker.memory

        def new(address: str, own: dict[str, Any]) -> Worker:
            memory = limit or own.get("memory_limit") or math.inf
            return Worker(
                address, str(own["name"]), own["nthreads"], memory, now, now + self.lifetime
            )

        self.workers = {a: before.get(a) or new(a, own) for a, own in listed.items()}
        if self.keeper:
            self.keeper.tend({worker.name for worker in self.workers.values()})
            return
        for address in before.keys() - listed.keys():
            self.log(f"lost a worker: {self._unexplained(before[address]).reason}")
        for address in listed.keys() - before.keys() if len(self._known) > len(listed) else ():
            self.log(f"worker {self.workers[address].name} started")

    def _unexplained(self, worker: Worker) -> Loss:
        return Loss(Cause.UNKNOWN, f"worker {worker.name} died, as for want of memory")

    def loss(self, worker: Worker) -> Loss | None:
        """Say why a worker has gone, once that is known."""
        return self.keeper.losses.get(worker.name) if self.keeper else self._unexplained(worker)

    def _expiries(self) -> int:
        losses = list(self.keeper.losses.values()) if self.keeper else []
        return sum(loss.cause is Cause.WALLTIME for loss in losses)

    def watch(self) -> None:
        """Count and vet the workers; raise an error if there have been none for too long."""
        with self._watching:
            if self.threads and time.monotonic() - self._watched < _WATCH_SECONDS:
                return
            workers = self._ask(lambda: self.client.scheduler.identity(n_workers=-1))["workers"]
            if arrivals := sorted(set(workers) - self._known):
                self._check_versions(arrivals)
                self._known.update(arrivals)
            self._note(workers)
            self.threads = sum(worker["nthreads"] for worker in workers.values())
            self._watched = time.monotonic()
            if workers:
                self._staffed = self._watched
            elif self._watched - self._staffed > self.patience:
                what = (
                    "all workers are gone, and none came back" if self._known else "no worker came"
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
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        try:
            return self.client.submit(
                _guarded,
                _installed(),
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
        expired = self._expiries()

        def meanwhile() -> None:
            check_stop()
            self.watch()
            # Dask would send a block that outlasts its workers round for ever.
            if self.keeper and self._expiries() - expired > 3 * self.keeper.spec.jobs:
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
            expired = self._expiries()
            return result

        try:
            return self._await(lambda: asyncio.gather(*map(fetch, futures)), meanwhile)
        finally:  # this ends the fetches; cancelling them would leave Dask to log a traceback
            for future in futures:
                future.release()
