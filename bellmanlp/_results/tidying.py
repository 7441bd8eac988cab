"""`prune` and `merge`. Each moves whole points, so that a kill at any moment loses none."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from bellmanlp._results import audit
from bellmanlp._results.archive import Archive
from pipeline.sweep.plans import plan_of
from pipeline.sweep.point import Point
from pipeline.sweep.scheduler import adopt
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Record
from storage.locks import reading
from storage.reader import Reader
from storage.writer import Writer, check_destination
from tasks.errors import ArchiveError, InputError


def _unnamed(archive: Archive, name: str, points: list[Point]) -> list[Record]:
    adopt(archive._reader, points)
    others = (plan for other, plan in archive._reader.plans.items() if other != name)
    wanted = {point.id for point in points} | {p for plan in others for p, _ in plan["points"]}
    own = {point for point, _ in archive._reader.plans.get(name, {}).get("points", ())}
    mine = [row for row in archive._rows if row["experiment"] == name or row["id"] in own]
    if len(archive) and not mine and name not in archive._reader.plans:
        names = ", ".join(sorted({repr(row["experiment"]) for row in archive._rows}))
        raise InputError(
            f"name: no point comes from an experiment named {name!r}, only from {names}; give the "
            "file that name"
        )
    return [row for row in mine if row["id"] not in wanted]


def prune(path: Path, name: str, points: list[Point], remove: bool) -> list[Record]:
    """Return the rows of an experiment's points that neither it nor another names any more."""
    with storage_errors():
        Reader(path)
        if not remove:
            with reading(path):
                return _unnamed(Archive(path), name, points)
        with Writer(path) as writer:
            rows = _unnamed(Archive(path), name, points)
            writer.plan(*plan_of(points))
            writer.remove([row["id"] for row in rows])
            return rows


def _solved(archive: Archive) -> Iterator[Record]:
    for point in archive._records:
        if point in archive._damaged:
            raise ArchiveError(archive._records[point]["error"])
        if archive._records[point]["status"] != "failed":
            yield archive._reader.check(point)


def _answer(record: Record) -> list[object]:
    arrays = {n: own.get("sha256") for n, own in record["arrays"].items() if n != "history"}
    return [arrays, *map(record.get, ("status", "totals", "root"))]


def _check_agreement(point: str, one: Archive, other: Archive) -> None:
    if _answer(one._records[point]) != _answer(other._records[point]):
        found = audit.compare(point, one._solution(point), other._solution(point))
        if not found.passed:
            raise ArchiveError(
                f"point {point} has two answers, in {one.path} and {other.path} ({found.message}); "
                "nothing was merged. Run its experiment again into the one that is out of date"
            )


def _joined(plan: Record | None, other: Record) -> Record:
    if plan is None:
        return other
    known, files = {point for point, _ in plan["points"]}, dict(plan["files"])
    for name, digests in other["files"].items():
        files[name] = sorted({*files.get(name, ()), *digests})
    points = [*plan["points"], *(pair for pair in other["points"] if pair[0] not in known)]
    return plan | {"points": points, "files": files}


def _copy(source: Archive, writer: Writer) -> int:
    reader, copied = source._reader, 0
    for point, record in source._records.items():
        if record["status"] == "failed":
            if point not in writer.index:
                writer.record_failure({n: v for n, v in record.items() if n != "checksum"})
        elif point not in writer.index:
            writer.commit(point, writer.stage(reader.files_of(point)))
            copied += 1
        else:
            held = writer.reader.record(point)
            own = {n: s for n, s in held.get("statistics", {}).items() if "value" in s}
            if (theirs := record.get("statistics", {})).keys() - own.keys():
                writer.amend(held | {"statistics": held.get("statistics", {}) | theirs | own})
    return copied


def merge(paths: list[Path], out: Path) -> tuple[int, int]:
    """Return how many points were copied, and how many `out` now holds. All is checked first."""
    with storage_errors(), ExitStack() as stack:
        paths = [
            path
            for path in dict.fromkeys(p.resolve() for p in paths)
            if path != out.resolve() or not path.exists()
        ]
        if inside := [path for path in paths if out.resolve().is_relative_to(path)]:
            Reader(inside[0])
            raise InputError(f"--out: {out} lies inside {inside[0]}; choose another path")
        sources = [stack.enter_context(reading(path)) or Archive(path) for path in paths]
        check_destination(out)
        writer = stack.enter_context(Writer(out)) if out.exists() else None
        holders: dict[str, Archive] = {}
        for archive in [*([Archive(out)] if writer else []), *sources]:
            for record in _solved(archive):
                if (holder := holders.setdefault(record["id"], archive)) is not archive:
                    _check_agreement(record["id"], holder, archive)
        writer = writer or stack.enter_context(Writer(out))
        for source in sources:  # first, so that a merge that is cut short says what it lacks
            for name, plan in source._reader.plans.items():
                writer.plan(name, _joined(writer.plans.get(name), plan))
        return sum(_copy(source, writer) for source in sources), len(writer.index)
