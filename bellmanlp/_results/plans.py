"""What each experiment asks for, against what an archive holds: what is missing or old."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from bellmanlp._results import tables
from storage.format import Record, record_digest

_LISTED = 5


def title(name: str, plan: Record) -> str:
    return f"experiment {name!r}" if plan["named"] else f"the {name}"


def label(values: Record) -> str:
    return ", ".join(f"{name}={tables.brief(value)}" for name, value in values.items())


def missing(plan: Record, held: Collection[str]) -> list[tuple[str, Record]]:
    return list(
        {point: (point, own) for point, own in plan["points"] if point not in held}.values()
    )


def unfinished(plans: Mapping[str, Record], held: Collection[str]) -> Iterator[str]:
    """Say what each plan lacks. `held` are the points that were solved or failed."""
    for name, plan in plans.items():
        if lacking := missing(plan, held):
            listed = "; ".join(label(own) or point[:8] for point, own in lacking[:_LISTED])
            more = f"; and {len(lacking) - _LISTED:,} more" * (len(lacking) > _LISTED)
            yield (
                f"{title(name, plan)} is unfinished: {len(lacking):,} of "
                f"{len(dict(plan['points'])):,} points are missing ({listed}{more}); run it again"
            )


def _question(row: Record) -> str:
    """Identify a point's inputs, but for the code of its functions."""
    own = tables.inputs(row).items()
    return record_digest(
        {n: re.sub("#[0-9a-f]{8}$", "", v) if isinstance(v, str) else v for n, v in own}
    )


def mark_superseded(
    rows: list[Record], plans: Mapping[str, Record], origins: Mapping[str, Record]
) -> None:
    """Mark the points that no plan names, and whose own plan has moved on.

    It has if it names another with the same swept values, or if the point failed or comes from an
    older model file. One that was only dropped from a list is as good as ever. `origins` gives
    each point's plan and model file.
    """
    planned = {point for plan in plans.values() for point, _ in plan["points"]}
    if not (strays := [row for row in rows if row["id"] not in planned and row["params"]]):
        return
    asked: dict[str, dict[tuple[str, ...], set[str]]] = defaultdict(lambda: defaultdict(set))
    for name, plan in plans.items():
        for _, values in plan["points"]:
            asked[name][tuple(keys := sorted(values))].add(record_digest([values[k] for k in keys]))
    questions = {_question(row) for row in rows if row["id"] in planned}
    for row in strays:
        origin, own = origins[row["id"]], tables.inputs(row) | row["swept"]
        if origin["plan"] not in plans:
            continue
        if not (plan := plans[origin["plan"]])["named"]:
            replaced = _question(row) in questions
        else:
            file, digest = origin["file"]
            replaced = digest not in plan["files"].get(file, [digest]) or any(
                record_digest([own.get(key) for key in keys]) in digests
                for keys, digests in asked[origin["plan"]].items()
            )
        row["superseded"] = replaced or row["status"] == "failed"
