"""Starting, or connecting to, the cluster that a `ClusterSpec` describes."""

import ipaddress
import json
import logging
import os
import signal
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
import distributed

from pipeline.cluster import scripts
from pipeline.cluster.jobs import JobKeeper
from pipeline.cluster.ledger import Ledger
from pipeline.cluster.pool import Log, Pool, no_log
from pipeline.cluster.spec import Certificates, ClusterSpec
from tasks.errors import ClusterError, InputError
from tasks.threads import allowed_cpus

# Dashboards bind every interface unless told otherwise, even when they are turned off.
_LOOPBACK = "127.0.0.1:0"
_CONFIG = {
    # Any loss of a worker counts as a failure of the block that it was searching.
    "distributed.scheduler.allowed-failures": 8,
    "distributed.worker.profile.enabled": False,
    # Dask's default makes glibc return every freed array to the system, to be faulted in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**29,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


def _security(files: Certificates) -> Any:
    """Return Dask's TLS settings, with one certificate for every role."""
    for key, path in files:
        if not Path(path).is_file():
            raise InputError(f"tls.{key}: {path} does not exist; give the path of a PEM file")
    roles = ("client", "scheduler", "worker")
    return distributed.Security(
        require_encryption=True,
        tls_ca_file=files.ca,
        **{f"tls_{role}_cert": files.cert for role in roles},
        **{f"tls_{role}_key": files.key for role in roles},
    )


def _throwaway_certificates(folder: Path) -> Certificates:
    """Write a self-signed certificate and its key into `folder`, for one run."""
    security, cert, key = distributed.Security.temporary(), folder / "cert.pem", folder / "key.pem"
    cert.write_text(security.tls_ca_file)
    key.touch(mode=0o600)
    key.write_text(security.tls_worker_key)
    return Certificates(ca=str(cert), cert=str(cert), key=str(key))


def _start_resource_tracker() -> None:
    """Start multiprocessing's resource tracker now, since a later start would unblock SIGINT.

    Its warnings are turned off, or it would report the locks that it frees for killed workers.
    """
    before = os.environ.get("PYTHONWARNINGS", "")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        os.environ["PYTHONWARNINGS"] = before


def _start_scheduler(stack: ExitStack, **options: Any) -> Any:
    """Start a scheduler, with any local workers, and return a client of it."""
    # Workers inherit the mask, so Ctrl-C reaches only the coordinator, which then stops them.
    _start_resource_tracker()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        cluster = distributed.LocalCluster(
            scheduler_port=0,
            dashboard_address=_LOOPBACK,
            worker_dashboard_address=_LOOPBACK,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **options,
        )
        stack.callback(_close, cluster)
        client = distributed.Client(cluster, set_as_default=False, security=options.get("security"))
        stack.callback(client.close, 5)
    except (OSError, RuntimeError, ValueError) as error:
        raise ClusterError(
            f"the Dask scheduler did not start: {error.__cause__ or error}"
        ) from None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return client


def _close(cluster: Any) -> None:
    # A worker holds nothing worth waiting for, and one inside a kernel would not answer.
    for nanny in list(cluster.workers.values()):
        nanny.auto_restart = False
        nanny.status = distributed.core.Status.closing_gracefully
        with suppress(Exception):
            os.kill(nanny.pid, signal.SIGKILL)
    with suppress(Exception):
        cluster.close(10)


def _local_pool(spec: ClusterSpec, stack: ExitStack, max_workers: int, log: Log) -> Pool:
    """Start worker processes on this machine."""
    workers = spec.workers or max(1, allowed_cpus() // spec.cores)
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    client = _start_scheduler(
        stack,
        host="127.0.0.1",
        n_workers=min(workers, max_workers),
        threads_per_worker=spec.cores,
        processes=True,
        memory_limit=0,
        local_directory=scratch,
    )
    return Pool(client, spec.patience, "the system's log for processes killed for memory", log=log)


def _loopback_advice(spec: ClusterSpec) -> str:
    """Return a warning if other nodes could not reach the scheduler by this host's name."""
    if spec.interface or spec.host:
        return ""
    try:
        address = socket.gethostbyname(name := socket.gethostname())
    except OSError:
        raise InputError(
            "interface: this host's name has no address; name the network that joins the nodes, "
            "as in 'interface: ib0'"
        ) from None
    if not ipaddress.ip_address(address).is_loopback:
        return ""
    return (
        f"this host's name, {name}, stands for {address}, which no other node can reach; set "
        "interface in the cluster file to the network that joins the nodes, such as ib0 or eth0"
    )


def _queue_pool(spec: ClusterSpec, stack: ExitStack, log: Log, ledger: Ledger | None) -> Pool:
    """Start a scheduler here, whose workers run as jobs of a batch queue."""
    with scripts.writing_logs(spec) as logs:
        # Workers must reach this folder, and nobody else may: it holds the key.
        folder = tempfile.TemporaryDirectory(
            prefix=".private-", dir=logs, ignore_cleanup_errors=True
        )
    private, tls = Path(stack.enter_context(folder)), None
    if spec.tls is not False:
        tls = spec.tls if isinstance(spec.tls, Certificates) else _throwaway_certificates(private)
    if advice := _loopback_advice(spec):
        log(f"warning: {advice}")
        advice = f". Also, {advice}"
    network = {"interface": spec.interface, "host": None}
    if not spec.interface:
        network = {"host": spec.host or socket.gethostname()}
    client = _start_scheduler(
        stack,
        n_workers=0,
        protocol="tls://" if tls else "tcp://",
        security=_security(tls) if tls else None,
        **network,
    )
    keeper = JobKeeper(spec, client.scheduler.address, tls, private, log, ledger, advice)
    stack.callback(keeper.close)
    return Pool(client, spec.patience, f"the logs in {logs}{advice}", keeper, log)


def _existing_pool(spec: ClusterSpec, stack: ExitStack, log: Log) -> Pool:
    """Connect to a scheduler that is already running."""
    address = spec.address
    if spec.scheduler_file:
        try:  # Dask itself would wait for the file for ever
            address = json.loads(Path(spec.scheduler_file).read_text())["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"scheduler_file: cannot read an address from {spec.scheduler_file} ({error}); "
                "start the scheduler with --scheduler-file first"
            ) from None
    security = _security(spec.tls) if isinstance(spec.tls, Certificates) else None
    if security and "://" not in str(address):
        address = f"tls://{address}"
    try:
        timeout = min(max(spec.patience, 1.0), 30.0)
        client = distributed.Client(
            address, security=security, timeout=timeout, set_as_default=False
        )
    except Exception as error:
        raise ClusterError(
            f"cannot connect to the scheduler at {address} ({error}); check its log, and address "
            "and tls in cluster.yaml"
        ) from None
    stack.callback(client.close, 5)
    return Pool(client, spec.patience, log=log)


def _silence_dask_logs() -> None:
    """Stop Dask from logging a traceback for each connection that closes, even after shutdown.

    `Pool` reports the faults that matter, and a queue's workers keep logs of their own.
    """
    for handler in logging.getLogger("distributed").handlers:
        handler.setLevel(logging.CRITICAL)
    for name in ("asyncio", "tornado.application", "tornado.general"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


@contextmanager
def launch(
    spec: ClusterSpec, max_workers: int, log: Log = no_log, ledger: Ledger | None = None
) -> Iterator[Pool]:
    """Yield a pool, and shut down all that it started. `max_workers` limits a local one."""
    _silence_dask_logs()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        if spec.kind == "local":
            yield _local_pool(spec, stack, max_workers, log)
        elif spec.kind == "existing":
            yield _existing_pool(spec, stack, log)
        else:
            yield _queue_pool(spec, stack, log, ledger)
