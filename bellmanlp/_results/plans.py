"""Compares plans with an archive's points, to find those that are missing or superseded.

A plan is the list of points that an experiment last asked for, each with its swept values.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from typing import Any

from bellmanlp._results import tables
from bellmanlp._results.earlier_releases import may_be_another_model
from pipeline.sweep.plans import plan_name
from storage.format import Record, record_digest

_LISTED = 5


def title(name: str, plan: Record) -> str:
    """Return how messages refer to a plan."""
    return f"experiment {name!r}" if plan["named"] else f"the {name}"


def label(values: Record) -> str:
    """Return swept values as text, such as "beta=0.9, n_k=257"."""
    return ", ".join(f"{name}={tables.brief(value)}" for name, value in values.items())


def unfinished(plans: Mapping[str, Record], stored: Collection[str]) -> Iterator[str]:
    """Yield a message for each plan with points that are not `stored`, as solved or failed."""
    for name, plan in plans.items():
        planned = dict(plan["points"])
        if missing := [point for point in planned if point not in stored]:
            listed = "; ".join(label(planned[point]) or point[:8] for point in missing[:_LISTED])
            more = f"; and {len(missing) - _LISTED:,} more" * (len(missing) > _LISTED)
            yield (
                f"{title(name, plan)} is unfinished: {len(missing):,} of {len(planned):,} points "
                f"are missing ({listed}{more}); run it again"
            )


def _without_functions(description: Any) -> Any:
    """Return a description with None in place of each part that holds functions."""
    if isinstance(description, dict) and "functions" not in description:
        return {name: _without_functions(part) for name, part in description.items()}
    if isinstance(description, list):
        return list(map(_without_functions, description))
    return None if isinstance(description, dict) else description


def _names_code(name: str, value: Any) -> bool:
    """Return whether a hash at the end of this input, if it has one, may be that of a function."""
    is_data = name in ("states", "shocks", "actions") or str(value).startswith("array#")
    return isinstance(value, str) and not is_data


def _inputs_digest(row: Record, record: Record) -> str:
    """Return a hash of a point's inputs, less its functions' code and the constants they read."""
    inputs = {
        name: re.sub("#[0-9a-f]{8}$", "", value) if _names_code(name, value) else value
        for name, value in tables.inputs(row).items()
    }
    events = None if "equilibrium" in record else record["model"].get("events")
    data = _without_functions([events, record["method"], record.get("constraints")])
    return record_digest([inputs, data])


def model_file(record: Record) -> tuple[str | None, str | None]:
    """Return the name and the hash of the file that made a point's model."""
    origin = record.get("origin", {})
    return origin.get("file"), origin.get("sha256")


def has_an_older_file(record: Record, plan: Record) -> bool:
    """Return whether a point's model file is among a plan's, but only in other versions."""
    file, digest = model_file(record)
    return digest not in plan["files"].get(file, [digest])


def mark_superseded(
    rows: list[Record], plans: Mapping[str, Record], records: Mapping[str, Record]
) -> None:
    """Set `superseded` in the rows of the points that later runs have replaced.

    Only a point that no plan names can be superseded. It is if its plan now names another point
    with the same swept values, or an earlier plan did; or if it failed, or comes from an older
    model file. A point that was only dropped from a list stays current. A plan with no name stands
    for any sweep of its keys, so there the other point must also have the same data.
    """
    planned = {point for plan in plans.values() for point, _ in plan["points"]}
    if not (unplanned := [row for row in rows if row["id"] not in planned and row["params"]]):
        return
    requested: dict[str, dict[tuple[str, ...], set[str]]] = defaultdict(lambda: defaultdict(set))
    for name, plan in plans.items():
        for _, values in plan["points"]:
            keys = tuple(sorted(values))
            requested[name][keys].add(record_digest([values[key] for key in keys]))

    earlier = {name: set(plan.get("superseded", ())) for name, plan in plans.items()}

    @cache
    def planned_inputs() -> set[str]:
        current = (row for row in rows if row["id"] in planned and row["params"])
        return {_inputs_digest(row, records[row["id"]]) for row in current}

    for row in unplanned:
        record, inputs = records[row["id"]], tables.inputs(row) | row["swept"]
        if (name := plan_name(record)) not in plans:
            continue
        if plans[name]["named"] or may_be_another_model(record):
            replaced = has_an_older_file(record, plans[name]) or any(
                record_digest([inputs.get(key) for key in keys]) in digests
                for keys, digests in requested[name].items()
            )
        else:
            replaced = _inputs_digest(row, record) in planned_inputs()
        row["superseded"] = replaced or row["id"] in earlier[name] or row["status"] == "failed"


def rivals(rows: list[Record], records: Mapping[str, Record]) -> set[str]:
    """Return the ids of current points that are different versions of the same swept values.

    One would supersede the other if it were known which is the later.
    """
    groups = defaultdict(set)
    for row in tables.solved(rows):
        record = records[row["id"]]
        key = record_digest(row["swept"]) if row["experiment"] else _inputs_digest(row, record)
        groups[plan_name(record), key].add(row["id"])
    return {point for group in groups.values() if len(group) > 1 for point in group}
