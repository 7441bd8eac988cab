"""Where a point may run, and what becomes of it when its worker is lost."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.cluster.headers import clock
from pipeline.cluster.losses import Cause, Loss, Worker
from pipeline.sweep.point import Point

# The memory that a worker takes before it solves anything.
_OVERHEAD_BYTES = 3e8
# A point fails after this many strikes, which are lost workers that it may be to blame for, or
# after this many lost workers of any kind with no progress between them.
_MAX_STRIKES, _MAX_LOSSES = 2, 12
# An attempt had a fair chance if it began with this share of its worker's lifetime left.
_FAIR_SHARE = 0.7


def modified_at(path: Path) -> int:
    """Return a file's modification time in nanoseconds, or 0 if it is absent."""
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return 0


@dataclass
class Attempts:
    """One point's history in this run."""

    point: Point
    #: Whether it must have a worker to itself.
    alone: bool = False
    #: The time that a worker must have left to be given it.
    seconds_needed: float = 0.0
    strikes: int = 0
    losses: int = 0
    retried: bool = False
    # The rest describe the current attempt.
    worker: Worker | None = None
    future: Any = None
    began: float = 0.0
    #: The checkpoint's modification time when the attempt began.
    checkpoint_time: int = 0
    #: Whether another point shared its memory.
    had_company: bool = False
    #: Whether it had to wait there for a thread, and so may never have run.
    queued: bool = False
    #: When its worker was first seen to be gone.
    orphaned: float | None = None

    def fits(self, worker: Worker, others: Collection["Attempts"], now: float) -> bool:
        """Return whether the worker has the time and the memory for this point beside `others`."""
        lifetime = worker.retires - worker.started
        if worker.retires - now < min(self.seconds_needed, _FAIR_SHARE * lifetime):
            return False
        memory = sum(other.point.memory for other in others) + self.point.memory + _OVERHEAD_BYTES
        exclusive = self.alone or any(other.alone for other in others)
        return not others or (not exclusive and memory <= worker.memory)

    def lost(self, loss: Loss, progressed: bool) -> str | None:
        """Record the loss of this point's worker. Return why the point fails, or None to retry it.

        `progressed` says whether the attempt saved a new checkpoint.
        """
        assert self.worker and self.orphaned
        lifetime, elapsed = self.worker.retires - self.worker.started, self.orphaned - self.began
        self.losses, self.retried = 0 if progressed else self.losses + 1, True
        if loss.cause is Cause.WALLTIME:
            self.seconds_needed = 0.0 if progressed or self.queued else 1.5 * elapsed
            fair = elapsed >= 0.9 * _FAIR_SHARE * lifetime or self.began - self.worker.started < 5
            self.strikes = 0 if progressed else self.strikes + (fair and not self.queued)
            if self.strikes >= _MAX_STRIKES:
                walltime = 60 * math.ceil(max(3 * elapsed, 6e-9 * self.point.work) / 60)
                return (
                    f"walltime: {loss.reason}, and in {clock(elapsed)} this point had reached no "
                    f"new checkpoint, for the second time; it needs a walltime of about "
                    f"{clock(walltime)} or more, or `blocks` to split its search"
                )
        elif loss.cause is not Cause.OUTSIDE:
            self.alone = True
            self.strikes += 0 if self.had_company else 1 + (loss.cause is Cause.MEMORY)
            if self.strikes >= _MAX_STRIKES:
                size = f" of {self.worker.memory / 1e9:.1f} GB" * (self.worker.memory < math.inf)
                return (
                    f"memory: {loss.reason} while this point had its worker{size} to itself; it "
                    f"was expected to take {self.point.memory / 1e9:.1f} GB. Raise memory in the "
                    "cluster file, or make the point smaller"
                )
        if self.losses >= _MAX_LOSSES:
            return f"it lost {self.losses} workers in a row; the last time, {loss.reason}"
        return None
