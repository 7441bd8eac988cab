"""Progress on stderr: a live bar on a terminal, and plain lines in a job's log."""

from __future__ import annotations

import time

from rich import progress
from rich.console import Console

from bellmanlp._display.progress_line import describe
from bellmanlp._results.tables import printable, row_of
from pipeline.cluster.ledger import Ledger
from pipeline.solve.result import Round
from pipeline.sweep.context import Observer
from pipeline.sweep.point import Point
from storage.format import Record

# With no terminal, a line of progress is printed after this much silence.
_ROUND_SECONDS = 10.0


class Progress(Observer):
    """A context manager that reports a sweep."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._running, self._noted_at = ledger, list[str](), 0.0
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(20),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("starting", total=None)
        self._done = self._total = self.unchecked = 0
        self._printed_at = time.monotonic()

    def __enter__(self) -> Progress:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._running:
            self._ledger.erase("running")
        if self._console.is_terminal:
            self._bar.stop()

    def _say(self, message: str) -> None:
        self._console.print(printable(message))
        self._printed_at = time.monotonic()

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        self._done, self._total = 0, waiting + measured
        self._bar.update(self._task, total=self._total, completed=0, description="solving")
        repairs = f" ({damaged} of them damaged or wrong in the archive)" if damaged else ""
        self._say(f"{waiting} point(s) to solve{repairs}; {skipped} finished already, and skipped")
        if measured:
            self._say(f"checking or adding statistics to {measured} of those")

    def on_blanked(self, count: int) -> None:
        self._say(f"{count} point(s) hold a statistic by another definition, which is now blank")

    def log(self, message: str) -> None:
        """Report what happens to workers."""
        self._say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}")

    def on_running(self, points: list[Point]) -> None:
        """Note the running points in the ledger for `status`, at most once a second."""
        ids = [point.id for point in points]
        if ids and ids != self._running and time.monotonic() - self._noted_at > 1:
            self._running, self._noted_at = ids, time.monotonic()
            self._ledger.write("running", ids)

    def on_round(self, point: Point, last: Round) -> None:
        self.on_progress(point, describe(last))

    def on_progress(self, point: Point, message: str) -> None:
        line = f"{point.label}: {message}"
        self._bar.update(self._task, description=printable(line))
        if not self._console.is_terminal and time.monotonic() - self._printed_at > _ROUND_SECONDS:
            self._say(line)

    def on_point(self, point: Point, record: Record) -> None:
        self._done += 1
        self._bar.update(self._task, completed=self._done, description="solving")
        detail = record.get("error") or f"gap {record['gap']:.1e} in {record['seconds']:.2f} s"
        detail = "kept" if point.finished and "error" not in record else detail
        self.unchecked += record["status"] == "unchecked"
        self._say(f"[{self._done}/{self._total}] {point.label}: {record['status']}, {detail}")
        for warning in row_of(record)["warnings"]:
            self._say(f"  warning: {warning}")
