"""The warnings that `sweep` gives its caller: each kind once, with the points that raised it."""

import re
from collections import defaultdict

from bellmanlp._results import tables
from pipeline.sweep.point import SOLVED_AGAIN, Point
from storage.format import Record

_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")
# A field's name, if there is one, and then the first clause.
_OPENING = re.compile(r"(\S+: )*[^:;]*")


class WarningSummary:
    """Gathers the warnings of points that are solved now, and of those solved before."""

    def __init__(self) -> None:
        #: For each kind of warning: its first message, and the labels of the points that raised it.
        self._first: dict[str, str] = {}
        self._labels: dict[str, dict[str, None]] = defaultdict(dict)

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

    def lines(self) -> list[str]:
        """Return the first message of each kind, with the other points that raised it."""
        lines = []
        for kind, message in self._first.items():
            _, *others = self._labels[kind]
            listed = tables.first_few(others, "; ")
            lines.append(message + f". Likewise at {len(others)} more: {listed}" * bool(others))
        return lines

    def add(self, point: Point, record: Record) -> None:
        """Record the warnings and any error in a point's record."""
        warnings = [line for line in tables.solve_warnings(record) if line != SOLVED_AGAIN]
        if record["status"] != "converged":
            self._note(point, record.get("error") or warnings.pop(0), f"{record['status']}: ")
        elif error := tables.error_of(record):
            self._note(point, error, "")
        for message in warnings:
            self._note(point, message)
