"""What the progress line says during a sweep."""

from bellmanlp._display.progress_line import ProgressLine, describe
from pipeline.solve.result import Round
from pipeline.sweep.context import Observer
from pipeline.sweep.point import Point
from storage.format import Record


class SweepProgress(Observer):
    """Shows how many points are done, and the latest news of those that are running."""

    def __init__(self, line: ProgressLine) -> None:
        self._line, self._done, self._total = line, 0, 0

    def _count(self, done: int) -> None:
        self._done, self._line.prefix = done, f"{done:,} of {self._total:,} points done, "

    def on_start(self, waiting: int, skipped: int, damaged: int, measured: int) -> None:
        self._total = waiting + measured
        self._count(0)

    def on_point(self, point: Point, record: Record) -> None:
        self._count(self._done + 1)

    def on_progress(self, point: Point, message: str) -> None:
        self._line.say(f"{point.label}: {message}")

    def on_round(self, point: Point, last: Round) -> None:
        self._line.message = f"{point.label}: {describe(last)}"

    def on_running(self, points: list[Point]) -> None:
        self._line.message = f"{len(points):,} running"
