"""`prune` and `merge`. Each moves whole points, so that a kill at any moment loses none."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bellmanlp._results import audit, plans, tables
from bellmanlp._results.archive import Archive
from pipeline.sweep.columns import mixed_columns
from pipeline.sweep.plans import plan_name, plan_of
from pipeline.sweep.point import Point
from pipeline.sweep.scheduler import adopt
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Record, record_digest, without_details
from storage.locks import check_free
from storage.reader import Reader
from storage.writer import Writer, check_destination
from tasks.errors import ArchiveError, InputError, warn


def _open_if_free(path: Path) -> Archive:
    """Open an archive for reading, or raise an error if it is being written."""
    check_free(path)
    return Archive(path)


def _source_digest(record: Record) -> str:
    """Return a hash of what the user wrote for a point: its model file, method and values."""
    parts = "origin", "method", "settings", "constraints", "swept"
    return record_digest(without_details([record.get(name) for name in parts]))


def _reuse_stored_ids(archive: Archive, name: str, points: list[Point]) -> None:
    """Give each missing point the id of a stored one from the same model file and values.

    A file can build its model a little differently on another machine, or in another process.
    """
    missing = [p for p in points if "origin" in p.record and p.id not in archive._records]
    planned = archive._reader.plans.get(name, {}).get("points", ()) if missing else ()
    ids = {_source_digest(archive._records[n]): n for n, _ in planned if n in archive._records}
    for point in missing:
        point.record["id"] = ids.get(_source_digest(point.record), point.id)


def _unwanted(archive: Archive, name: str, points: list[Point]) -> list[Record]:
    """Return the rows of the experiment `name` that are in neither `points` nor another plan."""
    adopt(archive._reader, points, pruning=True)
    _reuse_stored_ids(archive, name, points)
    others = (plan for other, plan in archive._reader.plans.items() if other != name)
    wanted = {point.id for point in points} | {p for plan in others for p, _ in plan["points"]}
    planned = {point for point, _ in archive._reader.plans.get(name, {}).get("points", ())}
    rows = [row for row in archive._rows if row["experiment"] == name or row["id"] in planned]
    if len(archive) and not rows and name not in archive._reader.plans:
        names = ", ".join(sorted({repr(row["experiment"]) for row in archive._rows}))
        raise InputError(
            f"name: no point comes from an experiment named {name!r}, only from {names}; give the "
            "file that name"
        )
    return [row for row in rows if row["id"] not in wanted]


def prune(path: Path, name: str, points: list[Point], remove: bool) -> list[Record]:
    """Return the rows of an experiment's points that neither it nor another names any more.

    `points` are those that it names now. With `remove`, they become its plan, and the rest go.
    """
    with storage_errors():
        Reader(path)
        if not remove:
            return _unwanted(_open_if_free(path), name, points)
        with Writer(path) as writer:
            rows = _unwanted(Archive(path), name, points)
            writer.plan(*plan_of(points))
            writer.remove([row["id"] for row in rows])
            return rows


def _answer(record: Record) -> list[object]:
    """Return the parts of a record that are equal if two solves gave identical results."""
    arrays = {n: a.get("sha256") for n, a in record["arrays"].items() if n != "history"}
    return [arrays, *map(record.get, ("status", "totals", "root"))]


def _check_agreement(point: str, one: Archive, other: Archive) -> None:
    """Raise an error unless two archives' answers for a point agree within their bounds."""
    if _answer(one._records[point]) != _answer(other._records[point]):
        check = audit.compare(point, one._solution(point), other._solution(point))
        if not check.passed:
            raise ArchiveError(
                f"point {point} has two answers, in {one.path} and {other.path} ({check.message}); "
                "nothing was merged. Run its experiment again into the one that is out of date"
            )


def _check_points(archives: list[Archive]) -> None:
    """Raise an error if a point is damaged, or if two archives disagree about one."""
    holders: dict[str, Archive] = {}
    for archive in archives:
        failed = {row["id"] for row in archive._rows if row["status"] == "failed"}
        for point in archive._records:
            if point in archive._damaged:
                raise ArchiveError(archive._records[point]["error"])
            if point not in failed:
                archive._reader.check(point)
                if (holder := holders.setdefault(point, archive)) is not archive:
                    _check_agreement(point, holder, archive)


def _check_columns(archives: list[Archive]) -> None:
    """Raise an error if the archives define one statistic in different ways."""
    meanings = (point for archive in archives for point in archive._current_meanings())
    for name in mixed_columns(meanings):
        raise ArchiveError(
            f"statistics.{name}: the points define it in different ways, so one column would mix "
            "them; nothing was merged. Run each experiment again with one definition, or rename one"
        )


def _superseded(archives: list[Archive]) -> tuple[set[str], set[tuple[Any, Any]]]:
    """Return the ids of solved points, and the model files, that any archive has superseded.

    A model file is a pair of its name and its hash.
    """
    points, files = set(), set()
    for archive in archives:
        for row in archive._rows:
            if row["superseded"] and row["status"] != "failed":
                points.add(row["id"])
                record = archive._records[row["id"]]
                if plans.has_an_older_file(record, archive._reader.plans[plan_name(record)]):
                    files.add(plans.model_file(record))
    for archive in archives if files else ():
        points |= {n for n, record in archive._records.items() if plans.model_file(record) in files}
    return points, files


def _joined_plans(archives: list[Archive]) -> dict[str, Record]:
    """Return the union of the plans of each name, less what any archive has superseded."""
    (old_points, old_files), joined = _superseded(archives), dict[str, Record]()
    for archive in archives:
        for name, plan in archive._reader.plans.items():
            so_far = joined.setdefault(name, plan | {"points": [], "files": {}})
            known = {point for point, _ in so_far["points"]} | old_points
            so_far["points"] += [pair for pair in plan["points"] if pair[0] not in known]
            if replaced := {*so_far.get("superseded", ()), *plan.get("superseded", ())}:
                so_far["superseded"] = sorted(replaced)
            for file, digests in plan["files"].items():
                current = {digest for digest in digests if (file, digest) not in old_files}
                if current := current | {*so_far["files"].get(file, ())}:
                    so_far["files"][file] = sorted(current)
    return joined


def _rivals(archive: Archive) -> set[str]:
    return plans.rivals(archive._rows, archive._records)


def _warn_of_rivals(merged: Archive, known: set[str]) -> None:
    """Warn of points that have several current versions, unless they were `known` to before."""
    if rivals := sorted(_rivals(merged) - known):
        listed = tables.first_few([point[:8] for point in rivals])
        message = (
            f"{len(rivals)} points ({listed}) are different versions of the same swept values, and "
            "nothing says which is the later, so all are current; run the experiment that you want "
            f"into {merged.path}, which supersedes the others"
        )
        warn([message])


def _copy(source: Archive, writer: Writer) -> int:
    """Copy the points and statistics that the destination lacks. Return how many solved points."""
    reader, copied = source._reader, 0
    rows = {row["id"]: row for row in source._rows}
    for point in source._records:
        if rows[point]["status"] == "failed":
            if point not in writer.index:
                writer.record_failure(source._records[point])
        elif point not in writer.index:
            writer.commit(point, writer.stage(reader.point_files(point)))
            copied += 1
        elif not rows[point]["superseded"]:
            stored = writer.reader.record(point)
            computed = {n: s for n, s in stored.get("statistics", {}).items() if "value" in s}
            incoming = source._records[point].get("statistics", {})
            if incoming.keys() - computed.keys():
                statistics = stored.get("statistics", {}) | incoming | computed
                writer.amend(stored | {"statistics": statistics})
    return copied


def merge(paths: list[Path], out: Path) -> tuple[int, int]:
    """Merge archives into `out`. Return how many points were copied, and how many it now holds.

    Everything is checked before anything is written.
    """
    with storage_errors(), ExitStack() as stack:
        distinct = dict.fromkeys(path.resolve() for path in paths)
        paths = [path for path in distinct if path != out.resolve() or not path.exists()]
        if inside := [path for path in paths if out.resolve().is_relative_to(path)]:
            Reader(inside[0])
            raise InputError(f"--out: {out} lies inside {inside[0]}; choose another path")
        sources = [_open_if_free(path) for path in paths]
        check_destination(out)
        writer = stack.enter_context(Writer(out)) if out.exists() else None
        parts = [Archive(out), *sources] if writer else sources
        _check_points(parts)
        _check_columns(parts)
        joined, rivals = _joined_plans(parts), set[str]().union(*map(_rivals, parts))
        writer = writer or stack.enter_context(Writer(out))
        for name, plan in joined.items():  # first, so that a merge cut short says what it lacks
            writer.plan(name, plan)
        copied = sum(_copy(source, writer) for source in sources)
        _warn_of_rivals(Archive(out), rivals)
        return copied, len(writer.index)
