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

# What a worker takes before it solves anything.
_OVERHEAD = 3e8
# A point fails at this many losses that it may have caused, or of any kind, with no progress.
_MOST_STRIKES, _MOST_LOSSES = 2, 12
# An attempt had its chance if it began with this share of its worker's life ahead.
_FAIR_SHARE = 0.7


def saved_at(checkpoint: Path) -> int:
    with suppress(OSError):
        return checkpoint.stat().st_mtime_ns
    return 0


@dataclass
class Attempts:
    """One point's history in this run."""

    point: Point
    #: Whether it must have a worker to itself; and the seconds that one must have left.
    alone: bool = False
    needs: float = 0.0
    strikes: int = 0
    losses: int = 0
    retried: bool = False
    # Of the attempt that is under way:
    worker: Worker | None = None
    future: Any = None
    began: float = 0.0
    saved: int = 0
    had_company: bool = False
    #: Whether it had to wait there for a thread, and so may never have run.
    queued: bool = False
    #: When its worker was missed.
    orphaned: float | None = None

    def fits(self, worker: Worker, beside: Collection["Attempts"], now: float) -> bool:
        if worker.until - now < min(self.needs, _FAIR_SHARE * (worker.until - worker.since)):
            return False
        taken = sum(other.point.memory for other in beside) + self.point.memory + _OVERHEAD
        lonely = self.alone or any(other.alone for other in beside)
        return not beside or (not lonely and taken <= worker.memory)

    def lost(self, loss: Loss, progressed: bool) -> str | None:
        """Prepare another attempt; or return why there should be none."""
        assert self.worker and self.orphaned
        life, ran = self.worker.until - self.worker.since, self.orphaned - self.began
        self.losses, self.retried = 0 if progressed else self.losses + 1, True
        if loss.cause is Cause.WALLTIME:
            self.needs = 0.0 if progressed or self.queued else 1.5 * ran
            fair = ran >= 0.9 * _FAIR_SHARE * life or self.began - self.worker.since < 5
            self.strikes = 0 if progressed else self.strikes + (fair and not self.queued)
            if self.strikes >= _MOST_STRIKES:
                wanted = 60 * math.ceil(max(3 * ran, 6e-9 * self.point.work) / 60)
                return (
                    f"walltime: {loss.reason}, and in {clock(ran)} this point had reached no new "
                    f"checkpoint, for the second time; it needs a walltime of about "
                    f"{clock(wanted)} or more, or `blocks` to split its search"
                )
        elif loss.cause is not Cause.OUTSIDE:
            self.alone = True
            self.strikes += 0 if self.had_company else 1 + (loss.cause is Cause.MEMORY)
            if self.strikes >= _MOST_STRIKES:
                had = f" of {self.worker.memory / 1e9:.1f} GB" * (self.worker.memory < math.inf)
                return (
                    f"memory: {loss.reason} while this point had its worker{had} to itself; it "
                    f"was expected to take {self.point.memory / 1e9:.1f} GB. Raise memory in the "
                    "cluster file, or make the point smaller"
                )
        if self.losses >= _MOST_LOSSES:
            return f"it lost {self.losses} workers in a row; the last time, {loss.reason}"
        return None
