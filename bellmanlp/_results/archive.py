"""Reading an archive. Nothing stored in it runs unless the caller asks."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bellmanlp._results import plans, tables, versions
from bellmanlp._results.earlier_releases import REPAIR_IT, evident_faults
from pipeline.paths import as_path
from pipeline.sweep import columns
from pipeline.sweep.storage_errors import storage_errors
from storage.format import DEAD_STATES, FAILURES, POINTS, Record, StorageError
from storage.reader import Reader
from tasks.errors import InputError, SolverError, suggest, warn

if TYPE_CHECKING:
    import pandas
    import xarray

    from bellmanlp._results.solution import Solution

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


def _is_result(name: str) -> bool:
    return name in _RESULTS or name.startswith("policy-")


def _equal(stored: Any, wanted: Any) -> bool:
    if isinstance(stored, float) and isinstance(wanted, int | float | np.number):
        return math.isclose(stored, float(wanted), rel_tol=1e-15)
    return bool(np.array_equal(np.array(stored, object), np.array(wanted, object)))


def _fields(row: Record) -> Record:
    """Return everything by which `select` can match a point, by name."""
    options = {name: value for name, value in row["method_options"].items() if name != "kind"}
    return {**options, **tables.inputs(row), "id": row["id"], "experiment": row["experiment"]}


def _recorded_objects(where: Record, rows: list[Record]) -> Record:
    """Return each wanted object, such as a function, in the form that a sweep records."""
    swept = {name for row in rows for name in row["swept"]} - {"id", "method"}
    names = [name for name in where if name in swept and not np.isscalar(where[name])]
    if not names:
        return {}
    from bellmanlp._experiments.expansion import as_recorded

    return {name: as_recorded(where[name]) for name in names}


def _matches(row: Record, name: str, wanted: Any, recorded: Record) -> bool:
    """Return whether a point's field `name` has the wanted value, or its `recorded` form."""
    if name == "id":
        return row["id"].startswith(str(wanted))
    if name in recorded and name in row["swept"] and row["swept"][name] == recorded[name]:
        return True
    if name != "method":
        return name in (fields := _fields(row)) and _equal(fields[name], wanted)
    if isinstance(wanted, str):
        return wanted in (row["method"], row["method_options"].get("kind"))
    from bellmanlp._methods.catalogue import as_method

    method = as_method(wanted)
    descriptions = [{"kind": method._kind, **options} for options in method._descriptions()]
    return row["method_options"] in descriptions


class _Records(Mapping[str, Record]):
    """Each point's record by id, read on demand. A damaged one has only an id, status and error."""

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
    """The points of an archive, as they stood when it was opened.

    A point is one model, method and settings, with its solution or its failure. `sweep` and
    `open_archive` return an archive, and `len` gives its number of points.

    Parameters
    ----------
    path : str or os.PathLike
        The archive's directory, or a zip of one.
    run_code : bool, default False
        Whether users' functions that are stored in the archive may run. If not, a reward comes
        back as an object that refuses to be called. Set it only for an archive that you trust.

    Attributes
    ----------
    path : pathlib.Path
        Where the archive is.

    Raises
    ------
    InputError
        If `path` does not exist, is not an archive, or has a newer format than this release reads.
    ArchiveError
        If its files cannot be read, for example for want of permission.
    """

    def __init__(self, path: str | os.PathLike[str], *, run_code: bool = False) -> None:
        self.path, self._run_code = as_path("path", path), run_code
        with storage_errors():
            self._reader = Reader(self.path)
        self._records = _Records(self._reader)
        #: For each point's id, the swept values under which plans ask for it. There may be several.
        self._names: dict[str, list[Record]] = {}
        for plan in self._reader.plans.values():
            for point, swept in plan["points"]:
                self._names.setdefault(point, []).append(swept)
        #: For each point's id, the definitions of its statistics. Reading `_rows` fills it.
        self._meanings: dict[str, dict[str, columns.Meaning]] = {}
        #: The points of the sweep that returned this archive, which hold its caller's functions.
        self._callers_points: dict[str, Any] = {}
        self._last_dataset: tuple[str, Any] = "", None

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Archive, run_code=self._run_code), (self.path.absolute(),)

    @cached_property
    def _rows(self) -> list[Record]:
        """A row for each point, as `tables.row_of` makes it, in the order of `table`."""
        rows = []
        for point, record in self._records.items():
            rows.append(tables.row_of(record, self._names.get(point, [None])[0]))
            if "statistics" in record:
                self._meanings[point] = columns.meanings(record)
        tables.fill_clashes(rows)
        plans.mark_superseded(rows, self._reader.plans, self._records)
        return tables.in_order(rows)

    @property
    def _damaged(self) -> set[str]:
        """The ids of the points whose records are damaged. Reading the rows finds them."""
        return self._records.damaged if self._rows else set()

    def _unfinished(self) -> list[str]:
        """Return a message for each experiment that has missing points."""
        return list(plans.unfinished(self._reader.plans, self._records))

    def _current_meanings(self) -> list[dict[str, columns.Meaning]]:
        """Return the definitions of each current point's statistics."""
        return [self._meanings.get(row["id"], {}) for row in tables.current(self._rows)]

    def _table_warnings(self) -> list[str]:
        """Return messages about unfinished experiments, and columns of mixed definitions."""
        return self._unfinished() + [
            f"the column {name!r} mixes statistics with different definitions; run an experiment "
            "that defines it, which blanks the others"
            for name in columns.mixed_columns(self._current_meanings())
        ]

    def _notes(self) -> list[str]:
        """Return the messages of `_table_warnings`, and one about any superseded points."""
        old = sum(row["superseded"] for row in self._rows)
        note = f"{old} point(s) are superseded by newer ones; `bellmanlp prune` removes them"
        return self._table_warnings() + [note] * bool(old)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        state = ", unfinished" * bool(self._unfinished())
        return f"<Archive {self.path}: {len(self)} point(s){state}>"

    def table(self) -> pandas.DataFrame:
        """Return a table of the points' inputs and results.

        Returns
        -------
        pandas.DataFrame
            A row for each point, sorted by the inputs that vary, with superseded points last. The
            columns are `id`, the inputs, `status`, `gap`, `seconds`, `classes`, the moments of the
            main recurrent class (`mean`, `second`, `third`, `fourth`), any statistics, unknowns and
            estimates of the grid's error, `experiment`, `warnings`, `error` and `superseded`. A
            point whose record is damaged has the status "failed".

        Warns
        -----
        BellmanWarning
            If an experiment is unfinished, or a column mixes statistics of different definitions.

        Examples
        --------
        >>> archive = bl.sweep(bl.Growth(n_k=257), {"beta": [0.9, 0.95]}, out="runs.zarr")
        >>> table = archive.table()
        >>> table["beta"].tolist(), table["status"].tolist()
        ([0.9, 0.95], ['converged', 'converged'])
        """
        from bellmanlp._results.frames import Table

        warn(self._table_warnings())
        return Table([tables.flat(row) for row in self._rows])

    def _matching(self, where: Record) -> list[Record]:
        """Return the current rows that match, or the superseded ones if no current one does."""
        recorded = _recorded_objects(where, self._rows)

        def matches(row: Record) -> bool:
            aliases = self._names.get(row["id"], [])[1:]
            versions = row, *(row | {"params": row["params"] | swept} for swept in aliases)
            return any(
                all(_matches(each, *item, recorded) for item in where.items()) for each in versions
            )

        known = dict.fromkeys(name for row in self._rows for name in _fields(row))
        known |= {name: None for each in self._names.values() for swept in each for name in swept}
        for name in where.keys() - known.keys() if self._rows and not self._damaged else ():
            raise InputError(f"{name}: no point has this field; {suggest(name, known)}")
        rows = list(filter(matches, self._rows))
        if not rows and not self._damaged:
            listed = ", ".join(f"{name}={value!r}" for name, value in where.items())
            fix = next(iter(self._unfinished()), "see table() for those that exist")
            raise InputError(f"select: no point has {listed}; {fix}")
        return tables.current(rows) or rows

    def select(self, **where: Any) -> Solution | Any:
        """Read the one point that matches, and check it against its checksums.

        A current point is preferred to a superseded one.

        Parameters
        ----------
        **where
            The values to match. Keys are swept keys, fields of the model, options of the method,
            settings, `method`, `experiment`, or `id` (or its first characters). None is needed if
            the archive has one point.

        Returns
        -------
        Solution or ConstrainedSolution
            The latter if the point has constraints. Arrays have the shapes that `solve` gave them.

        Raises
        ------
        InputError
            If no point has one of the keys, or if no point or several points match.
        SolverError
            If the point's solve failed.
        ArchiveError
            If the point is damaged.

        Warns
        -----
        BellmanWarning
            If only a superseded point matches, or an earlier release stored a wrong answer.

        Examples
        --------
        >>> archive = bl.sweep(bl.Growth(n_k=257), {"beta": [0.9, 0.95]}, out="runs.zarr")
        >>> solution = archive.select(beta=0.9)
        >>> solution.model.beta, solution.value.shape
        (0.9, (2, 257))
        """
        if len(rows := self._matching(where)) > 1:
            keys = ", ".join(tables.distinguishing_inputs(rows)) or "id"
            raise InputError(f"select: {len(rows)} points match; tell them apart by {keys}")
        if rows and rows[0]["superseded"] and "id" not in where:
            warn([f"select: point {rows[0]['id'][:8]} is superseded, and no current one matches"])
        solution = self._solution(point := rows[0]["id"] if rows else min(self._damaged))
        faults = evident_faults(self._records[point], getattr(solution, "model", None))
        warn(f"select: point {point[:8]} is wrong: {fault}; {REPAIR_IT}" for fault in faults)
        return solution

    def to_xarray(self, **where: Any) -> xarray.Dataset:
        """Return the current points as one lazy dataset, with a dimension for each swept key.

        Parameters
        ----------
        **where
            Values that the points must match, as in `select`. By default, all are kept.

        Returns
        -------
        xarray.Dataset
            Numbers such as `gap` have the shape of the swept keys. Arrays such as `value` have
            that shape followed by the states'. A combination with no solved point is NaN. If an
            axis such as k differs between points, its dimension is `k_index`, `k` is a coordinate
            that varies with the keys, and shorter grids are padded with NaN. Points that fill few
            of their combinations lie along one dimension, `point`.

        Raises
        ------
        InputError
            If no point has one of the keys, if none matches, or if the points' axes differ.
        ArchiveError
            If a point is damaged.

        Warns
        -----
        BellmanWarning
            If an experiment is unfinished, or a column mixes statistics of different definitions.
        """
        from bellmanlp._results.dataset import Layout, stacked

        rows, layouts = self._matching(where) if self._rows else [], {}
        for point in self._damaged:
            self._checked(point)
        mixed = versions.mixed_versions(rows, self._records, self._reader.plans)
        warn(self._table_warnings() + mixed)
        known: dict[Any, Layout] = {}
        for row in rows:
            if row["status"] != "failed" and not row["totals"]:
                record = self._records[row["id"]]
                if "value" in record["arrays"]:
                    with storage_errors():
                        sizes = self._reader.sizes(record, "value")
                else:
                    sizes = self._solution(row["id"])._axes.sizes
                sums = {n: a["sha256"] for n, a in record["arrays"].items() if not _is_result(n)}
                layout = Layout(sizes, sums, DEAD_STATES in record)
                layouts[row["id"]] = known.setdefault(str(layout), layout)
        cells = [(r, swept) for r in rows for swept in self._names.get(r["id"], [r["swept"]])]
        return stacked(cells, layouts, self._dataset, self._variable)

    def _dataset(self, point: str) -> Any:
        """Return one point's dataset, or None if it has constraints. The last one is cached."""
        if (last := self._last_dataset)[0] != point:
            solution = self._solution(point)
            dataset = solution.to_xarray() if hasattr(solution, "dims") else None
            self._last_dataset = last = point, dataset
        return last[1]

    def _variable(self, point: str, name: str) -> np.ndarray | None:
        """Return one variable of one point, or None. A stored array is read on its own."""
        record = self._records[point]
        if name in record.get("arrays", ()) and name != "ergodic":
            with storage_errors():
                return self._reader.array(record, name)
        data = self._dataset(point)
        return data[name].values if name in data.variables else None

    def _loader(self, record: Record) -> Callable[[str], np.ndarray]:
        """Return a function that reads a point's stored arrays by name."""
        return partial(self._reader.array, record)

    def _case(self, record: Record) -> Any:
        """Rebuild the case that a point solved: its model, method and settings."""
        from bellmanlp._experiments.constrained_case import stored_case

        return stored_case(record, self._loader(record), self._run_code)

    def _checked(self, point: str) -> Record:
        """Return a point's record, after checking all of its files against their checksums."""
        with storage_errors():
            return self._reader.check(point)

    def _solution(self, point: str) -> Any:
        """Return a point's solution. Raise an error if it failed or is damaged."""
        record = self._records[point]
        if record["status"] == "failed" and point not in self._records.damaged:
            raise SolverError(f"point {point} failed: {record['error']}")
        record = self._checked(point)
        with storage_errors():
            if (own := self._callers_points.get(point)) and own.is_described_by(record):
                return own.job.solution(record, self._loader(record), own_functions=True)
            return self._case(record).solution(record, self._loader(record), self._run_code)


def open_archive(path: str | os.PathLike[str], *, run_code: bool = False) -> Archive:
    """Open an archive, or a zip of one, for reading.

    Parameters
    ----------
    path : str or os.PathLike
        The archive's directory, or a zip of one.
    run_code : bool, default False
        Whether users' functions that are stored in the archive may run. If not, a reward comes
        back as an object that refuses to be called. Set it only for an archive that you trust.

    Returns
    -------
    Archive
        The points as they stand now. No array is read until it is asked for.

    Raises
    ------
    InputError
        If `path` does not exist, is not an archive, or has a newer format than this release reads.
    ArchiveError
        If its files cannot be read, for example for want of permission.

    Examples
    --------
    >>> _ = bl.sweep(bl.Growth(n_k=257), {"beta": [0.9, 0.95]}, out="runs.zarr")
    >>> archive = bl.open_archive("runs.zarr")
    >>> len(archive)
    2
    """
    return Archive(path, run_code=run_code)


def superseded_points(path: Path) -> list[str]:
    """Return the ids of an archive's solved points that later runs have replaced."""
    rows = Archive(path)._rows
    return [row["id"] for row in rows if row["superseded"] and row["status"] != "failed"]
