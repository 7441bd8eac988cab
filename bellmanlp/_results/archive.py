"""Reading an archive. Nothing stored in it runs unless the caller asks."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp._results import plans, tables
from pipeline.paths import as_path
from pipeline.sweep.plans import plan_name
from pipeline.sweep.storage_errors import storage_errors
from storage.format import FAILURES, POINTS, Record, StorageError
from storage.reader import Reader
from tasks.errors import InputError, SolverError, suggest, warn

if TYPE_CHECKING:
    import pandas
    import xarray

# Stored arrays that are never a coordinate.
_RESULTS = {
    "value",
    "lower",
    "upper",
    "policy",
    "policy_weight",
    "ergodic",
    "ergodic_class",
    "history",
}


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


class _Records(Mapping[str, Record]):
    """Each point's attributes, read when asked for. A damaged one has an id, status and error."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self.damaged = reader, set[str]()
        self._groups = dict.fromkeys(reader.ids(FAILURES), FAILURES)
        self._groups |= dict.fromkeys(reader.expected(), POINTS)

    def __getitem__(self, point: str) -> Record:
        try:
            return self._reader.record(point, self._groups[point])
        except StorageError as error:
            self.damaged.add(point)
            return {"id": point, "status": "failed", "error": str(error)}

    def __contains__(self, point: object) -> bool:
        return point in self._groups

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)


class Archive:
    """The points of an archive, as they stood when it was opened. See `open_archive`."""

    def __init__(self, path: str | os.PathLike[str], *, run_code: bool = False) -> None:
        self.path, self._run_code = as_path("path", path), run_code
        with storage_errors():
            self._reader = Reader(self.path)
        self._records = _Records(self._reader)
        #: By id, each set of swept values that names a point.
        self._names: dict[str, list[Record]] = {}
        for plan in self._reader.plans.values():
            for point, swept in plan["points"]:
                self._names.setdefault(point, []).append(swept)
        self._last: tuple[str, Any] = "", None

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Archive, run_code=self._run_code), (self.path.absolute(),)

    @cached_property
    def _rows(self) -> list[Record]:
        rows, origins = [], {}
        for point, record in self._records.items():
            rows.append(tables.row_of(record, self._names.get(point, [None])[0]))
            origin = record.get("origin", {})
            origins[point] = {
                "plan": plan_name(record),
                "file": (origin.get("file"), origin.get("sha256")),
            }
        tables.fill_clashes(rows)
        plans.mark_superseded(rows, self._reader.plans, origins)
        return tables.in_order(rows)

    @property
    def _damaged(self) -> set[str]:
        return self._records.damaged if self._rows else set()

    def _unfinished(self) -> list[str]:
        return list(plans.unfinished(self._reader.plans, self._records))

    def _notes(self) -> list[str]:
        """Say what is missing, and what is superseded."""
        old = sum(row["superseded"] for row in self._rows)
        note = f"{old} point(s) are superseded by newer ones; `bellmanlp prune` removes them"
        return self._unfinished() + [note] * bool(old)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        state = ", unfinished" * bool(self._unfinished())
        return f"<Archive {self.path}: {len(self)} point(s){state}>"

    def table(self) -> pandas.DataFrame:
        """Return a row per point: its inputs, outcome, main class's moments and statistics."""
        from bellmanlp._results.frames import Table

        return Table([tables.flat(row) for row in self._rows])

    def _matching(self, where: Record) -> list[Record]:
        """Return the current rows that match; failing any, the superseded ones."""

        def matches(row: Record) -> bool:
            names = (
                row | {"params": row["params"] | own} for own in self._names.get(row["id"], [])[1:]
            )
            return any(all(_matches(own, *item) for item in where.items()) for own in (row, *names))

        known = dict.fromkeys(name for row in self._rows for name in _fields(row))
        known |= {name: None for each in self._names.values() for own in each for name in own}
        for name in where.keys() - known.keys() if self._rows and not self._damaged else ():
            raise InputError(f"{name}: no point has this field; {suggest(name, known)}")
        found = list(filter(matches, self._rows))
        if not found and not self._damaged:
            listed = ", ".join(f"{name}={value!r}" for name, value in where.items())
            fix = next(iter(self._unfinished()), "see table() for those that exist")
            raise InputError(f"select: no point has {listed}; {fix}")
        return [row for row in found if not row["superseded"]] or found

    def select(self, **where: Any) -> Any:
        """Read the one point that matches, as a `Solution`, checking it against its checksums.

        Keys are swept keys, fields of the model, options of the method, settings, `method`,
        `experiment`, or `id` (or its first characters). A current point is preferred to a
        superseded one. A point with constraints comes back as a `ConstrainedSolution`.
        """
        if len(found := self._matching(where)) > 1:
            apart = ", ".join(tables.telling(found)) or "id"
            raise InputError(f"select: {len(found)} points match; tell them apart by {apart}")
        if found and found[0]["superseded"] and "id" not in where:
            warn([f"select: point {found[0]['id'][:8]} is superseded, and no current one matches"])
        return self._solution(found[0]["id"] if found else min(self._damaged))

    def to_xarray(self, **where: Any) -> xarray.Dataset:
        """Return the current points as one lazy dataset, with a dimension for each swept key.

        `where` keeps those that match, as in `select`. A combination with no solved point is NaN.
        If an axis such as k differs between points, its dimension is `k_index`, `k` is a coordinate
        that varies with the keys, and shorter grids are padded with NaN.
        """
        from bellmanlp._results.dataset import Layout, stacked

        rows, layouts = self._matching(where) if self._rows else [], {}
        for point in self._damaged:
            self._checked(point)
        warn(self._unfinished())
        known: dict[Any, Layout] = {}
        for row in rows:
            if row["status"] != "failed" and not row["totals"]:
                own = self._records[row["id"]]
                if "value" in own["arrays"]:
                    with storage_errors():
                        sizes = self._reader.sizes(own, "value")
                else:
                    sizes = self._solution(row["id"])._axes.sizes
                sums = {n: a["sha256"] for n, a in own["arrays"].items() if n not in _RESULTS}
                layouts[row["id"]] = known.setdefault(str((sizes, sums)), Layout(sizes, sums))
        cells = [(row, own) for row in rows for own in self._names.get(row["id"], [row["swept"]])]
        return stacked(cells, layouts, self._dataset, self._variable)

    def _dataset(self, point: str) -> Any:
        """Return a point's own dataset, if it has one."""
        if (last := self._last)[0] != point:
            solution = self._solution(point)
            self._last = last = point, solution.to_xarray() if hasattr(solution, "dims") else None
        return last[1]

    def _variable(self, point: str, name: str) -> np.ndarray | None:
        record = self._records[point]
        if name in record.get("arrays", ()) and name != "ergodic":
            with storage_errors():
                return self._reader.array(record, name)
        data = self._dataset(point)
        return data[name].values if name in data.variables else None

    def _loader(self, record: Record) -> Callable[[str], np.ndarray]:
        return partial(self._reader.array, record)

    def _case(self, record: Record) -> Any:
        from bellmanlp._experiments.constrained_case import stored_case

        return stored_case(record, self._loader(record), self._run_code)

    def _checked(self, point: str) -> Record:
        with storage_errors():
            return self._reader.check(point)

    def _solution(self, point: str) -> Any:
        if (record := self._records[point])[
            "status"
        ] == "failed" and point not in self._records.damaged:
            raise SolverError(f"point {point} failed: {record['error']}")
        record = self._checked(point)
        with storage_errors():
            return self._case(record).solution(record, self._loader(record), self._run_code)


def open_archive(path: str | os.PathLike[str], *, run_code: bool = False) -> Archive:
    """Open an archive, or a zip of one, for reading.

    A user's reward comes back as an object that refuses to run, unless `run_code` is set. Set it
    only for an archive that you trust.
    """
    return Archive(path, run_code=run_code)
