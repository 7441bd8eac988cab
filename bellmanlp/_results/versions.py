"""Whether an archive's current points were solved with several versions of a user's function."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from bellmanlp._results import plans, tables
from storage.format import Record, record_digest, without_details

_LISTED = 3


def _functions(description: Any) -> Iterator[list[Record]]:
    """Yield the record of each function in a description, followed by those of its helpers."""
    if isinstance(description, dict) and "functions" in description:
        yield from filter(None, [description["functions"]])
    elif isinstance(description, dict | list):
        for part in description.values() if isinstance(description, dict) else description:
            yield from _functions(part)


def _selectors(row: Record, record: Record) -> Record:
    """Return the swept values that may have chosen or built a point's functions.

    That is all of them except the solver's settings and the model's numeric fields.
    """
    return {
        name: value
        for name, value in row["swept"].items()
        if name not in tables.SETTINGS and "." not in name
        if name not in record["params"] or isinstance(record["params"][name], str)
    }


def _versions(row: Record, record: Record) -> Iterator[tuple[tuple[str, str], str]]:
    """Yield a key for the points that should share a function, and this point's version of it.

    A swept number may change a function's constants, but not its source. So points with equal swept
    values should agree in both, and points that differ only in numbers should agree in source.
    """
    selectors = _selectors(row, record)
    words = {name: value for name, value in selectors.items() if not isinstance(value, int | float)}
    descriptions = [record.get("equilibrium") or record["model"], record.get("constraints")]
    used = list(_functions(without_details(descriptions)))
    names = ", ".join(dict.fromkeys(functions[0]["name"] for functions in used))
    sources = [[function["source"] for function in functions] for functions in used]
    for kind, values, version in (("all", selectors, used), ("source", words, sources)):
        context = record_digest([kind, row["experiment"], len(used), values])
        yield (names, context), record_digest(version)


def mixed_versions(
    rows: list[Record], records: Mapping[str, Record], planned: Mapping[str, Record]
) -> list[str]:
    """Return warnings about points whose functions share names but differ in code or constants.

    Versions that one run asked for together are intended. Points from a model file are left out,
    since a newer version of the file supersedes them.
    """
    current = {
        row["id"]: row for row in rows if row["status"] != "failed" and not row["superseded"]
    }
    runs = [{point for point, _ in plan["points"]} for plan in planned.values()]
    if any(current.keys() <= run for run in runs):
        return []
    groups: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for point, row in current.items():
        if "origin" not in (record := records[point]):
            for key, version in _versions(row, record):
                groups[key][point] = version
    warnings = {}
    for (names, _), versions in groups.items():
        is_intended = any(len({versions[p] for p in run & versions.keys()}) > 1 for run in runs)
        labels = defaultdict(list)
        for point, version in versions.items():
            labels[version].append(plans.label(current[point]["swept"]) or point[:8])
        if len(labels) > 1 and not is_intended:
            listed = " against ".join(
                f"({'; '.join(each[:_LISTED])}{'; ...' * (len(each) > _LISTED)})"
                for each in labels.values()
            )
            warnings[names] = (
                f"the archive mixes versions of {names}, which differ in code or constants: "
                f"{listed}; sweep the older points again, or give each version an archive"
            )
    return list(warnings.values())
