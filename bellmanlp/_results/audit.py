"""Checking an archive: against its checksums, against its models, and against a new solve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._constrained import ConstrainedSolution
from bellmanlp._experiments.columns import Statistic, differ, measured
from bellmanlp._experiments.constrained_case import disagreement
from bellmanlp._functions.capture import is_complete
from bellmanlp._results.archive import Archive
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from pipeline.solve.context import Run, Settings
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.point import AUDITED, Point
from pipeline.sweep.storage_errors import storage_errors
from storage.format import Record
from tasks.errors import BellmanError, InputError
from tasks.threads import allowed_cpus

# HiGHS stops within its tolerances, so another version can move an approximation this far.
_SPLINE_AGREEMENT = 1e-5
_COMPARED = 4096
_UNCHECKED = "checksums ok; bounds NOT checked, as that needs --run-code"


class Finding(NamedTuple):
    point: str
    passed: bool
    message: str


def _has_code(record: Record, *sections: str) -> bool:
    # A `Model` always has a reward, whatever other functions it has.
    values = [value for section in sections for value in record.get(section, {}).values()]
    values += record.get("constraints", {}).get("costs", [])
    return any(isinstance(value, dict) and "functions" in value for value in values)


def _statistic_faults(name: str, stored: Record, solution: Solution, run_code: bool) -> list[str]:
    again = measured(Statistic.stored(stored["definition"], run_code), solution)
    if "error" in again or differ(stored["value"], again["value"]):
        return [f"{name} is {again.get('value', again.get('error'))}, and not {stored['value']}"]
    return []


def _further_checks(
    archive: Archive, record: Record, solution: Solution
) -> Iterator[tuple[str, bool, Callable[[], list[str]]]]:
    """Yield what each is of, whether it runs stored code, and the check."""
    solution._heard, solution._checks_grid = [], False
    if "root" in record:
        yield "conditions", True, partial(archive._case(record).condition_faults, record, solution)
    for name, own in record.get("statistics", {}).items():
        if "value" in own and is_complete(own["definition"]):
            check = partial(_statistic_faults, name, own, solution, archive._run_code)
            yield "statistics", "functions" in own["definition"], check


def _verify_point(archive: Archive, record: Record, run: Run | None) -> Finding:
    point = record["id"]
    if record["status"] == "failed":
        damaged = point in archive._damaged
        return Finding(point, False, record["error"] if damaged else f"failed: {record['error']}")
    solution = archive._solution(point)
    if isinstance(solution, ConstrainedSolution):
        if _has_code(record, "model") and not archive._run_code:
            return Finding(point, True, _UNCHECKED)
        load, run = (
            archive._loader(record),
            Run(Settings(record["settings"]["tol"]), allowed_cpus()),
        )
        faults = archive._case(record).faults(record, load, run)
        return Finding(point, not faults, "; ".join(faults) or "checksums and bounds ok")
    result, problem = solution._result, solution._problem
    faults = distribution_faults(problem, result, record["moments"])
    if not _has_code(record, "model") or archive._run_code:
        faults += bound_faults(problem, result, run)
    elif not faults:
        return Finding(point, True, _UNCHECKED)
    checked, barred = ["checksums", "bounds"], []
    for what, needs_code, check in _further_checks(archive, record, solution):
        if needs_code and not archive._run_code:
            barred.append(what)
        elif not faults:
            checked.append(what)
            faults += check()
    if faults and not record.get(AUDITED):
        faults.append("run its experiment again to repair it")
    note = "" if result.converged else f"; not converged, with a gap of {result.gap:.2g}"
    if barred:
        note += f"; {' and '.join(dict.fromkeys(barred))} NOT checked, as that needs --run-code"
    *others, last = dict.fromkeys(what for what in checked if what not in barred)
    return Finding(
        point, not faults, "; ".join(faults) or f"{', '.join(others)} and {last} ok{note}"
    )


def verify(archive: Archive, run: Run | None = None) -> Iterator[Finding]:
    for fault in archive._reader.structure_faults():
        yield Finding("archive", False, f"{fault}; run an experiment into it again to repair it")
    for line in archive._unfinished():
        yield Finding("archive", False, line)
    for row in archive._rows:
        try:
            if row["superseded"]:  # what it called or read may be gone
                if row["status"] != "failed":
                    archive._checked(row["id"])
                yield Finding(row["id"], True, "superseded; checksums ok")
            else:
                yield _verify_point(archive, archive._records[row["id"]], run)
        except BellmanError as error:
            yield Finding(row["id"], False, str(error))


def points_again(archive: Archive) -> tuple[dict[str, Point], list[Finding]]:
    """Return the points that can be solved again, by stored id, and why the others cannot."""
    records = [archive._records[row["id"]] for row in archive._rows if not row["superseded"]]
    sections = "model", "method", "equilibrium"
    if not archive._run_code and any(_has_code(record, *sections) for record in records):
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
            case.preflight()
            points[record["id"]] = case.point(record["id"][:8], record["experiment"])
        except BellmanError as error:
            findings.append(Finding(record["id"], False, f"cannot be reproduced: {error}"))
    return points, findings


def _compare_roots(point: str, old: EquilibriumResult, new: EquilibriumResult) -> Finding:
    """Another machine's round-off can lead a search down another path."""
    agree, apart = old.converged == new.converged, []
    for name, x in old.unknowns.items():
        brackets = sum(np.ptp(own.bracket[name]) for own in (old, new) if own.bracket)
        allowed = brackets + np.ptp(old.history[name]) * (1e-6 if old.bracket else 1e-3)
        agree &= bool(abs(x - new.unknowns[name]) <= allowed)
        apart.append(f"{name} was {x:.10g} and is {new.unknowns[name]:.10g}")
    return Finding(point, agree, f"{'agrees' if agree else 'DIFFERS'}: {', '.join(apart)}")


def compare(point: str, old: Any, new: Any) -> Finding:
    if isinstance(old, ConstrainedSolution):
        faults, same = disagreement(old, new), old.value == new.value
        verdict = "identical" if same else "agrees within its bounds"
        return Finding(point, not faults, f"DIFFERS: {faults[0]}" if faults else verdict)
    if old.value.shape != new.value.shape:
        return Finding(point, False, f"DIFFERS: its shape was {old.value.shape}")
    if old.equilibrium and new.equilibrium and old.equilibrium.unknowns != new.equilibrium.unknowns:
        return _compare_roots(point, old.equilibrium, new.equilibrium)
    same = old.converged == new.converged
    # Lazy arrays are compared in seeded states.
    lazy, count = old._result.streamed or new._result.streamed, old.value.size
    own = (
        np.unique(np.random.default_rng(0).integers(count, size=_COMPARED)) if lazy else slice(None)
    )
    before, after = (
        {
            name: getattr(one, name).reshape(-1)[own]
            for name in ("value", "lower", "upper", "policy")
        }
        for one in (old, new)
    )
    moved = int((before["policy"] != after["policy"]).sum())
    if not moved and np.array_equal(before["value"], after["value"]) and same:
        return Finding(point, True, "identical")
    apart = np.abs(before["value"] - after["value"])
    size = np.maximum(np.abs(before["lower"]), np.abs(before["upper"]))
    overlap = (before["lower"] <= after["upper"]) & (after["lower"] <= before["upper"])
    agree = same and bool(overlap.all())
    if old._result.fit:
        agree &= bool((apart <= _SPLINE_AGREEMENT * size).all())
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
