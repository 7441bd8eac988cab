"""A Dask client that never waits in silence: every wait watches the workers and can be stopped."""

import asyncio
import concurrent.futures
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Collection
from functools import cache
from importlib import metadata
from typing import Any

import distributed

from tasks.errors import ClusterError, InputError, SolverError

# How soon a wait notices Ctrl-C, and how often it asks the scheduler about its workers.
_POLL_SECONDS = 0.25
_WATCH_SECONDS = 1.0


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
        tend: Callable[[Collection[str]], None] | None = None,
        expected_threads: int = 0,
    ) -> None:
        """`tend` is told the names of the connected workers about once a second."""
        if not isinstance(client, distributed.Client):
            raise InputError(f"client: got {type(client).__name__}; pass a dask.distributed.Client")
        self.client, self.patience, self.logs, self.tend = client, patience, logs, tend
        #: The threads of all workers, when last counted.
        self.threads = 0
        #: Those that there will be once every job has started.
        self.expected_threads = expected_threads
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

    def watch(self) -> None:
        """Count and vet the workers; raise an error if there have been none for too long."""
        with self._watching:
            if self.threads and time.monotonic() - self._watched < _WATCH_SECONDS:
                return
            workers = self._ask(lambda: self.client.scheduler.identity(n_workers=-1))["workers"]
            if arrivals := sorted(set(workers) - self._known):
                self._check_versions(arrivals)
                self._known.update(arrivals)
            if self.tend:
                self.tend({str(worker["name"]) for worker in workers.values()})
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

    def submit(self, function: Callable[..., Any], *arguments: Any, priority: float = 0) -> Any:
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        try:
            return self.client.submit(
                _guarded, _installed(), function, *arguments, key=key, priority=priority
            )
        except distributed.client.ClosedClientError:
            raise ClusterError(f"lost the Dask scheduler; see {self.logs}") from None

    def share(self, value: Any) -> Any:
        """Send a value once, for use as an argument of many tasks.

        It is a task's result, not scattered data, so it outlives the worker that holds it.
        """
        return self.submit(pickle.loads, pickle.dumps(value, protocol=5), priority=1e12)

    def gather(self, futures: list[Any], check_stop: Callable[[], None]) -> list[Any]:
        def meanwhile() -> None:
            check_stop()
            self.watch()

        # A scheduler in this process would only copy the results on their way through.
        direct = self.client.cluster is not None or None

        async def fetch(future: Any) -> Any:
            # Taken as soon as it exists, a result is not lost with a worker that expires.
            result = await self.client.gather(future, direct=direct, asynchronous=True)
            future.release()
            return result

        try:
            return self._await(lambda: asyncio.gather(*map(fetch, futures)), meanwhile)
        finally:  # this ends the fetches; cancelling them would leave Dask to log a traceback
            for future in futures:
                future.release()
