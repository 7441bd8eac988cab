"""Checking an archive: against its checksums, against its models, and against a new solve."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._constrained import ConstrainedSolution
from bellmanlp._experiments.columns import Statistic, differ, measured
from bellmanlp._experiments.constrained_case import disagreement
from bellmanlp._functions.capture import is_complete
from bellmanlp._functions.purity import reaches_out
from bellmanlp._results import earlier_releases
from bellmanlp._results.archive import Archive
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from pipeline.solve.context import Run, Settings
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.point import Point
from pipeline.sweep.storage_errors import storage_errors
from storage.format import DEAD_STATES, Record, is_from_an_earlier_release
from tasks.arrays import Ints
from tasks.errors import BellmanError, InputError
from tasks.threads import allowed_cpus

# HiGHS stops within its tolerances, so another version can move an approximation this far.
_SPLINE_AGREEMENT = 1e-5
_COMPARED = 4096
_NEEDS_PERMISSION = "as that needs --run-code"
_NEEDS_SOURCE = (
    "as the archive holds only a hash of a function, or of an object that it reads; to check it, "
    "sweep it again from your own code"
)


class Finding(NamedTuple):
    """The outcome of one check. `point` is a point's id, or "archive"."""

    point: str
    passed: bool
    message: str


def _has_code(record: Record, *sections: str) -> bool:
    """Return whether these sections of a record, or its constraints, hold a user's function."""
    # A `Model` always has a reward, whatever other functions it has.
    values = [value for section in sections for value in record.get(section, {}).values()]
    values += record.get("constraints", {}).get("costs", [])
    return any(isinstance(value, dict) and "functions" in value for value in values)


def _lacks_source(record: Record) -> bool:
    """Return whether neither the archive nor a model file can rebuild a point's functions."""
    can_rebuild = "origin" in record or is_complete(record.get("equilibrium", record["model"]))
    return not (can_rebuild and is_complete(record.get("constraints")))


def _statistic_faults(name: str, stored: Record, solution: Solution, run_code: bool) -> list[str]:
    """Compute a stored statistic again, and return a message if it differs."""
    fresh = measured(Statistic.stored(stored["definition"], run_code), solution)
    if "error" in fresh or differ(stored["value"], fresh["value"]):
        return [f"{name} is {fresh.get('value', fresh.get('error'))}, and not {stored['value']}"]
    return []


def _further_checks(
    archive: Archive, record: Record, solution: Solution
) -> Iterator[tuple[str, bool, Callable[[], list[str]]]]:
    """Yield the checks beyond the bounds: a name, whether it runs stored code, and the check."""
    solution._deferred, solution._checks_grid = [], False
    if "root" in record:
        yield "conditions", True, partial(archive._case(record).condition_faults, record, solution)
    for name, statistic in record.get("statistics", {}).items():
        if "value" in statistic and is_complete(statistic["definition"]):
            check = partial(_statistic_faults, name, statistic, solution, archive._run_code)
            yield "statistics", "functions" in statistic["definition"], check


def _verify_point(archive: Archive, record: Record, run: Run | None) -> Finding:
    """Check one point as far as its stored code may run, and say what was not checked."""
    point = record["id"]
    if record["status"] == "failed":
        damaged = point in archive._damaged
        return Finding(point, False, record["error"] if damaged else f"failed: {record['error']}")
    lacks_source = _lacks_source(record)
    if lacks_source and not is_complete([record["model"], record.get("constraints")]):
        archive = copy.copy(archive)
        archive._run_code = False
    reason = _NEEDS_SOURCE if lacks_source else _NEEDS_PERMISSION
    unchecked = Finding(point, True, f"checksums ok; bounds NOT checked, {reason}")
    solution = archive._solution(point)
    if isinstance(solution, ConstrainedSolution):
        if _has_code(record, "model") and not archive._run_code:
            return unchecked
        run = Run(Settings(record["settings"]["tol"]), allowed_cpus())
        faults = archive._case(record).faults(record, archive._loader(record), run)
        return Finding(point, not faults, "; ".join(faults) or "checksums and bounds ok")
    result, problem = solution._result, solution._problem
    faults = distribution_faults(problem, result, record["moments"])
    count, listed = 0 if result.dead is None else result.dead.sum(), record.get(DEAD_STATES, 0)
    if count != listed:
        faults.append(f"its arrays have {count:,} dead end(s), and its record {listed:,}")
    faults += earlier_releases.evident_faults(record, solution.model)
    if not _has_code(record, "model") or archive._run_code:
        faults += bound_faults(problem, result, run)
        faults = faults or earlier_releases.typing_faults(record, solution.model)
    elif not faults:
        return unchecked
    checked, skipped = ["checksums", "bounds"], []
    for what, needs_code, check in _further_checks(archive, record, solution):
        if (needs_code and not archive._run_code) or (lacks_source and what == "conditions"):
            skipped.append(what)
        elif not faults:
            checked.append(what)
            faults += check()
    if faults and (is_from_an_earlier_release(record) or reaches_out(record["model"])):
        faults.append(earlier_releases.REPAIR_IT)
    note = "" if result.converged else f"; not converged, with a gap of {result.gap:.2g}"
    note += "".join(f"; {line}" for line in earlier_releases.missing_warnings(record, solution))
    if skipped:
        note += f"; {' and '.join(dict.fromkeys(skipped))} NOT checked, {reason}"
    *others, last = dict.fromkeys(what for what in checked if what not in skipped)
    passed = f"{', '.join(others)} and {last} ok{note}"
    return Finding(point, not faults, "; ".join(faults) or passed)


def verify(archive: Archive, run: Run | None = None) -> Iterator[Finding]:
    """Yield a finding for each fault in the archive as a whole, and then one for each point."""
    for fault in archive._reader.structure_faults():
        yield Finding("archive", False, f"{fault}; run an experiment into it again to repair it")
    for line in archive._table_warnings():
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
    """Compare two equilibria, allowing for round-off to have led the searches different ways."""
    agree, changes = old.converged == new.converged, []
    for name, x in old.unknowns.items():
        brackets = sum(np.ptp(root.bracket[name]) for root in (old, new) if root.bracket)
        allowed = brackets + np.ptp(old.history[name]) * (1e-6 if old.bracket else 1e-3)
        agree &= bool(abs(x - new.unknowns[name]) <= allowed)
        changes.append(f"{name} was {x:.10g} and is {new.unknowns[name]:.10g}")
    return Finding(point, agree, f"{'agrees' if agree else 'DIFFERS'}: {', '.join(changes)}")


def compare(point: str, old: Any, new: Any) -> Finding:
    """Return whether two solutions of a point are identical, agree within bounds, or differ."""
    if isinstance(old, ConstrainedSolution):
        faults, same = disagreement(old, new), old.value == new.value
        verdict = "identical" if same else "agrees within its bounds"
        return Finding(point, not faults, f"DIFFERS: {faults[0]}" if faults else verdict)
    if old.value.shape != new.value.shape:
        return Finding(point, False, f"DIFFERS: its shape was {old.value.shape}")
    if old.equilibrium and new.equilibrium and old.equilibrium.unknowns != new.equilibrium.unknowns:
        return _compare_roots(point, old.equilibrium, new.equilibrium)
    same = old.converged == new.converged
    states: Ints | slice = slice(None)
    if old._result.streamed or new._result.streamed:  # lazy arrays are compared in a seeded sample
        states = np.unique(np.random.default_rng(0).integers(old.value.size, size=_COMPARED))
    elif not np.array_equal(old._result.dead, new._result.dead):
        return Finding(point, False, "DIFFERS: other states are dead ends")
    elif old._result.dead is not None:
        states = np.flatnonzero(~old._result.dead)
    before, after = (
        {name: getattr(solution, name).reshape(-1)[states] for name in ("value", "lower", "upper")}
        for solution in (old, new)
    )
    changed = 0
    if old._has_policy and new._has_policy:
        changed = int((old.policy.reshape(-1)[states] != new.policy.reshape(-1)[states]).sum())
    if not changed and np.array_equal(before["value"], after["value"]) and same:
        return Finding(point, True, "identical")
    distance = np.abs(before["value"] - after["value"])
    size = np.maximum(np.abs(before["lower"]), np.abs(before["upper"]))
    overlap = (before["lower"] <= after["upper"]) & (after["lower"] <= before["upper"])
    fits = old._result.fit, new._result.fit
    is_refitted = all(fits) and (
        any(f.tensor for f in fits) or not np.array_equal(*(f.knots["k"] for f in fits))
    )
    # A spline that places its knots otherwise may meet a target that it missed before.
    agree = (same or bool(is_refitted and new.converged)) and bool(overlap.all())
    if fits[0] and not is_refitted:
        agree &= bool((distance <= _SPLINE_AGREEMENT * size).all())
    verdict = "agrees within its bounds" if agree else "DIFFERS"
    largest = (distance / (size + 1e-300)).max()
    message = (
        f"{verdict}: values differ by up to {largest:.1e} (relative), the policy in {changed} "
        f"state(s); the gap was {old.gap:.1e} and is {new.gap:.1e}"
    )
    return Finding(point, agree, message)


def environment_changes(old: Record, new: Record) -> set[str]:
    """Describe each package version or property of the machine that differs between two records."""
    environments = old["environment"], new["environment"]
    before, after = (each["versions"] | each["machine"] for each in environments)
    return {
        f"{name}: {before.get(name)} then, {after.get(name)} now"
        for name in before.keys() | after.keys()
        if before.get(name) != after.get(name)
    }
