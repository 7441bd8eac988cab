"""Checking an archive: against its checksums, against its models, and against a new solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.point import AUDITED, Point
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Record
from tasks.errors import BellmanError, InputError

# HiGHS stops within its tolerances, so another version can move an approximation this far.
_SPLINE_AGREEMENT = 1e-5


class Finding(NamedTuple):
    point: str
    passed: bool
    message: str


def _has_code(record: Record, *sections: str) -> bool:
    # A `Model` always has a reward, whatever other functions it has.
    values = [value for section in sections for value in record.get(section, {}).values()]
    return any(isinstance(value, dict) and "functions" in value for value in values)


def _verify_point(archive: Archive, record: Record) -> Finding:
    point = record["id"]
    if record["status"] == "failed":
        damaged = point in archive._damaged
        return Finding(point, False, record["error"] if damaged else f"failed: {record['error']}")
    solution = archive._solution(point)
    result, problem = solution._result, solution._problem
    faults = distribution_faults(problem, result, record["moments"])
    if not _has_code(record, "model") or archive._run_code:
        faults += bound_faults(problem, result)
    elif not faults:
        return Finding(point, True, "checksums ok; bounds NOT checked, as that needs --run-code")
    if faults and not record.get(AUDITED):
        faults.append("run its experiment again to repair it")
    note = "" if result.converged else f"; not converged, with a gap of {result.gap:.2g}"
    return Finding(point, not faults, "; ".join(faults) or f"checksums and bounds ok{note}")


def verify(archive: Archive) -> Iterator[Finding]:
    for fault in archive._reader.structure_faults():
        yield Finding("archive", False, f"{fault}; run an experiment into it again to repair it")
    for row in archive._rows:
        try:
            yield _verify_point(archive, archive._records[row["id"]])
        except BellmanError as error:
            yield Finding(row["id"], False, str(error))


def points_again(archive: Archive) -> tuple[dict[str, Point], list[Finding]]:
    """Return the points that can be solved again, by stored id, and why the others cannot."""
    records = [archive._records[row["id"]] for row in archive._rows]
    if not archive._run_code and any(_has_code(record, "model", "method") for record in records):
        raise InputError(
            f"{archive.path} holds stored code, which runs only on request; if you trust the "
            "archive, pass --run-code"
        )
    points, findings = {}, []
    for record in records:
        try:
            if record["status"] == "failed":
                raise InputError(record["error"])
            with storage_errors():
                case = archive._case(record)
            case.model._preflight()
            points[record["id"]] = case.point(record["id"][:8], record["experiment"])
        except BellmanError as error:
            findings.append(Finding(record["id"], False, f"cannot be reproduced: {error}"))
    return points, findings


def compare(point: str, old: Solution, new: Solution) -> Finding:
    moved = int((old.policy != new.policy).sum())
    if not moved and np.array_equal(old.value, new.value) and old.converged == new.converged:
        return Finding(point, True, "identical")
    apart, size = np.abs(old.value - new.value), np.maximum(np.abs(old.lower), np.abs(old.upper))
    agree = bool(((old.lower <= new.upper) & (new.lower <= old.upper)).all())
    if old.spline:
        agree &= bool((apart <= _SPLINE_AGREEMENT * size).all())
    agree &= old.converged == new.converged
    verdict = "agrees within its bounds" if agree else "DIFFERS"
    return Finding(
        point,
        agree,
        f"{verdict}: values differ by up to {(apart / (size + 1e-300)).max():.1e} (relative), the "
        f"policy in {moved} state(s); the gap was {old.gap:.1e} and is {new.gap:.1e}",
    )


def environment_changes(old: Record, new: Record) -> set[str]:
    before, after = (
        {**e["versions"], **e["machine"]} for e in (old["environment"], new["environment"])
    )
    return {
        f"{name}: {before.get(name)} then, {after.get(name)} now"
        for name in before.keys() | after.keys()
        if before.get(name) != after.get(name)
    }
