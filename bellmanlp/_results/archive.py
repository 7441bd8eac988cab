"""Reading an archive. Nothing stored in it runs unless the caller asks."""

from __future__ import annotations

import math
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp._results import tables
from pipeline.sweep.storage_errors import storage_errors
from storage.format import FAILURES, Record, StorageError
from storage.reader import Reader
from tasks.errors import InputError, SolverError, suggest

if TYPE_CHECKING:
    import pandas

    from bellmanlp._experiments.case import Case
    from bellmanlp._results.solution import Solution


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name}: got {value!r}; give a path")
    return Path(value).expanduser()


def _equal(stored: Any, wanted: Any) -> bool:
    if isinstance(stored, float) and isinstance(wanted, int | float | np.number):
        return math.isclose(stored, float(wanted), rel_tol=1e-15)
    return bool(np.array_equal(np.array(stored, object), np.array(wanted, object)))


def _fields(row: Record) -> Record:
    options = {name: value for name, value in row["method_options"].items() if name != "kind"}
    return {**options, **tables.inputs(row), "id": row["id"], "experiment": row["experiment"]}


def _matches(row: Record, name: str, wanted: Any) -> bool:
    if name == "id":
        return row["id"].startswith(str(wanted))
    if name != "method":
        return name in (own := _fields(row)) and _equal(own[name], wanted)
    if isinstance(wanted, str):
        return wanted in (row["method"], row["method_options"].get("kind"))
    from bellmanlp._methods.catalogue import as_method

    method = as_method(wanted)
    return row["method_options"] in [
        {"kind": method._kind, **own} for own in method._descriptions()
    ]


class Archive:
    """The points of an archive, as they stood when it was opened. See `open_archive`."""

    def __init__(self, path: str | os.PathLike[str], *, run_code: bool = False) -> None:
        self.path, self._run_code = as_path("path", path), run_code
        with storage_errors():
            self._reader = reader = Reader(self.path)
        #: Each point's attributes; for a damaged one, only its id, status and error.
        self._records: dict[str, Record] = {}
        self._damaged: set[str] = set()
        failed = {point: partial(reader.record, group=FAILURES) for point in reader.ids(FAILURES)}
        for point, read in (failed | dict.fromkeys(reader.expected(), reader.record)).items():
            try:
                self._records[point] = read(point)
            except StorageError as error:
                self._records[point] = {"id": point, "status": "failed", "error": str(error)}
                self._damaged.add(point)
        self._rows = tables.in_order([tables.row_of(record) for record in self._records.values()])

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Archive {self.path}: {len(self)} point(s)>"

    def table(self) -> pandas.DataFrame:
        """Return a row per point: its inputs, outcome, main class's moments and statistics."""
        import pandas

        return pandas.DataFrame([tables.flat(row) for row in self._rows])

    def select(self, **where: Any) -> Solution:
        """Read the one point that matches, checking it against its checksums.

        Keys are fields of the model, options of the method, settings, `method`, `experiment`,
        or `id` (or its first characters).
        """
        known = dict.fromkeys(name for row in self._rows for name in _fields(row))
        for name in where.keys() - known.keys() if self._rows and not self._damaged else ():
            raise InputError(f"{name}: no point has this field; {suggest(name, known)}")
        found = [row for row in self._rows if all(_matches(row, *item) for item in where.items())]
        if len(found) > 1:
            apart = ", ".join(tables.varying(found)) or "id"
            raise InputError(f"select: {len(found)} points match; tell them apart by {apart}")
        if not found and not self._damaged:
            listed = ", ".join(f"{name}={value!r}" for name, value in where.items())
            raise InputError(f"select: no point has {listed}; see table() for those that exist")
        return self._solution(found[0]["id"] if found else min(self._damaged))

    def _case(self, record: Record) -> Case:
        from bellmanlp._experiments.case import Case

        return Case.stored(record, partial(self._reader.array, record), self._run_code)

    def _solution(self, point: str) -> Solution:
        if self._records[point]["status"] == "failed" and point not in self._damaged:
            raise SolverError(f"point {point} failed: {self._records[point]['error']}")
        with storage_errors():
            record = self._reader.check(point)
            load = partial(self._reader.array, record)
            return self._case(record).solution(record, load, self._run_code)


def open_archive(path: str | os.PathLike[str], *, run_code: bool = False) -> Archive:
    """Open an archive, or a zip of one, for reading.

    A user's reward comes back as an object that refuses to run, unless `run_code` is set. Set it
    only for an archive that you trust.
    """
    return Archive(path, run_code=run_code)
