"""The observer of `sweep`, which hands each event to the parts that need it."""

from pathlib import Path

from bellmanlp._display.progress_line import ProgressLine
from bellmanlp._display.sweep_progress import SweepProgress
from bellmanlp._experiments.cancellation import Cancellation
from bellmanlp._experiments.warning_summary import WarningSummary
from pipeline.solve.result import Round
from pipeline.sweep.context import Observer
from pipeline.sweep.point import Point
from storage.format import Record


class SweepObserver(Observer):
    """Joins the summary of warnings, the progress line and the check for cancellation."""

    def __init__(self, archive: Path, line: ProgressLine) -> None:
        self._warnings, self._progress = WarningSummary(), SweepProgress(line)
        self._cancellation = Cancellation(archive)

    def warnings(self) -> list[str]:
        """Return the warnings to issue once the sweep has ended."""
        return self._warnings.lines()

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        self._cancellation.clear()
        self._progress.on_start(waiting, skipped, damaged, measured)

    def on_skipped(self, point: Point, record: Record) -> None:
        self._warnings.add(point, record)

    def on_point(self, point: Point, record: Record) -> None:
        self._warnings.add(point, record)
        self._progress.on_point(point, record)

    def on_progress(self, point: Point, message: str) -> None:
        self._progress.on_progress(point, message)
        self._cancellation.check()

    def on_round(self, point: Point, last: Round) -> None:
        self._progress.on_round(point, last)
        self._cancellation.check()

    def on_running(self, points: list[Point]) -> None:
        self._progress.on_running(points)
        self._cancellation.check()
