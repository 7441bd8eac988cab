"""What this process may use: memory, and threads for kernels, which release the GIL.

Results never depend on how many threads there are.
"""

import os
import resource
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import psutil

T = TypeVar("T")
Span = tuple[int, int]

# Work is counted in reward evaluations, about a nanosecond each. Less than this is done
# before a second thread has woken up.
WORTH_A_THREAD = 400_000
# Pieces no longer than this let Ctrl-C through within a second or so.
LONGEST_PIECE = 5e8
_CGROUPS = "/sys/fs/cgroup"


def _cgroup_numbers(*names: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for this process's control groups and their parents."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # "max" stands for no limit
                    texts = (Path(_CGROUPS + name.format(level)).read_text() for name in names)
                    yield [int(word) for text in texts for word in text.split()]


@cache
def _cpu_quota() -> int:
    """Return the CPUs that this process's control groups allow, rounded up."""
    v1 = _cgroup_numbers("/cpu{}/cpu.cfs_quota_us", "/cpu{}/cpu.cfs_period_us")
    shares = (
        -(-quota // period) for quota, period in (*_cgroup_numbers("{}/cpu.max"), *v1) if quota > 0
    )
    return min(shares, default=2**31)


def allowed_cpus() -> int:
    """Count the CPUs that this process may use, which in a job or a container is not all."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _cpu_quota())


def split(start: int, stop: int, pieces: int) -> list[Span]:
    """Cut a range into at most `pieces` non-empty spans of about one length."""
    pieces = max(1, min(pieces, stop - start))
    return list(pairwise(start + (stop - start) * p // pieces for p in range(pieces + 1)))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits a pool but none of its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="bellmanlp")


def over_spans(
    function: Callable[[int, int], T], start: int, stop: int, work: float, threads: int
) -> Sequence[T]:
    """Call `function(start, stop)` on consecutive spans of a range; return results in order."""
    if work < 2 * WORTH_A_THREAD:
        return [function(start, stop)]
    threads = min(threads, int(work // WORTH_A_THREAD))
    spans = split(start, stop, threads * (1 + int(work / threads / LONGEST_PIECE)))
    waiting, results, errors = deque(range(len(spans))), dict[int, T](), dict[int, Exception]()

    def take_spans() -> None:
        with suppress(IndexError):
            while not errors:
                number = waiting.popleft()
                try:
                    results[number] = function(*spans[number])
                except Exception as error:
                    errors[number] = error

    # This thread works too, so a helper that wakes late, or is busy, holds nothing up.
    helpers = [_pool(threads - 1, os.getpid()).submit(take_spans) for _ in range(threads - 1)]
    try:
        take_spans()
    finally:
        waiting.clear()
    wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(spans))]


def in_order(function: Callable[[Any], T], pieces: Iterable[Any], threads: int) -> Iterator[T]:
    """Yield `function` of each piece, while threads work a few pieces ahead."""
    pending: deque[Future[T]] = deque()
    try:
        for piece in pieces:
            if threads == 1:
                yield function(piece)
                continue
            pending.append(_pool(threads, os.getpid()).submit(function, piece))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@cache
def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, its cgroup's or its ulimit."""
    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    for name in ("{}/memory.max", "/memory{}/memory.limit_in_bytes"):
        limits += [limit for numbers in _cgroup_numbers(name) for limit in numbers]
    return min(limit for limit in limits if limit > 0)
