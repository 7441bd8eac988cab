"""The warnings that `sweep` gives its caller: each kind once, with the points that raised it."""

import re
import threading
import time
from collections import defaultdict
from pathlib import Path

from bellmanlp._display.progress_line import ProgressLine, describe
from bellmanlp._results import tables
from pipeline.cluster.ledger import CANCELLED, Ledger
from pipeline.solve.result import Round
from pipeline.sweep.context import Observer
from pipeline.sweep.point import SOLVED_AGAIN, Point
from storage.format import Record

_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")
# A field's name, if there is one, and then the first clause.
_OPENING = re.compile(r"(\S+: )*[^:;]*")
_CANCEL_SECONDS = 0.5


class SweepWarnings(Observer):
    """Gathers the warnings of points that are solved now, and of those solved before.

    It also reports progress, and stops the sweep if `bellmanlp cancel` has been run.
    """

    def __init__(self, archive: Path, line: ProgressLine) -> None:
        #: For each kind of warning: its first message, and the labels of the points that raised it.
        self._first: dict[str, str] = {}
        self._labels: dict[str, dict[str, None]] = defaultdict(dict)
        self._line, self._ledger, self._done, self._total = line, Ledger(archive), 0, 0
        self._caller, self._last_poll = threading.current_thread(), time.monotonic()

    def _note(self, point: Point, message: str, status: str | None = None) -> None:
        """Record a point's message. Messages are of one kind if they open alike but for numbers."""
        opening = _OPENING.match(_NUMBER.sub("#", message))
        assert opening
        if status is not None:
            message = f"point {point.label}: {status}{message}"
        elif point.record["swept"]:
            message = f"{message} (at {point.label})"
        self._first.setdefault(kind := f"{status}{opening[0]}", message)
        self._labels[kind][point.label] = None

    def summary(self) -> list[str]:
        """Return the first message of each kind, with the other points that raised it."""
        lines = []
        for kind, message in self._first.items():
            _, *others = self._labels[kind]
            listed = tables.first_few(others, "; ")
            lines.append(message + f". Likewise at {len(others)} more: {listed}" * bool(others))
        return lines

    def _gather(self, point: Point, record: Record) -> None:
        warnings = [line for line in tables.solve_warnings(record) if line != SOLVED_AGAIN]
        if record["status"] != "converged":
            self._note(point, record.get("error") or warnings.pop(0), f"{record['status']}: ")
        elif error := tables.error_of(record):
            self._note(point, error, "")
        for message in warnings:
            self._note(point, message)

    def _count(self, done: int) -> None:
        self._done, self._line.prefix = done, f"{done:,} of {self._total:,} points done, "

    def on_skipped(self, point: Point, record: Record) -> None:
        self._gather(point, record)

    def on_point(self, point: Point, record: Record) -> None:
        self._gather(point, record)
        self._count(self._done + 1)

    def on_progress(self, point: Point, message: str) -> None:
        self._line.say(f"{point.label}: {message}")
        self._stop_if_cancelled()

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        self._ledger.erase(CANCELLED)
        self._total = waiting + measured
        self._count(0)

    def on_round(self, point: Point, last: Round) -> None:
        self._line.message = f"{point.label}: {describe(last)}"
        self._stop_if_cancelled()

    def on_running(self, points: list[Point]) -> None:
        self._line.message = f"{len(points):,} running"
        self._stop_if_cancelled()

    def _stop_if_cancelled(self) -> None:
        """Raise KeyboardInterrupt in the caller's thread if the sweep has been cancelled.

        This polls, as the signal from `cancel` reaches neither a background script nor a thread.
        """
        is_due = time.monotonic() - self._last_poll > _CANCEL_SECONDS
        if is_due and threading.current_thread() is self._caller:
            self._last_poll = time.monotonic()
            if self._ledger.read(CANCELLED):
                raise KeyboardInterrupt
