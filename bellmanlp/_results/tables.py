"""A point as one row of a table, and tables as text and CSV."""

import csv
import io
import json
import re
from collections import defaultdict
from typing import Any

from storage.format import Record

MOMENTS = ("mean", "second", "third", "fourth")
_RESULTS = ("status", "gap", "seconds")
_GRID = ("chosen_n_k", "grid_error", "grid_error_value")
#: The columns whose names are fixed.
COLUMNS = (
    "id",
    "method",
    *_RESULTS,
    "classes",
    *MOMENTS,
    *_GRID,
    "experiment",
    "warnings",
    "error",
)
# A recorded estimate of the mean's error above this is pointed out.
_COARSE = 0.01
# Points that were stored before these fields existed have their defaults.
_IMPLIED = {kind: {"choice": "grid", "spacing": "even"} for kind in ("growth", "savings")}


def coarse_grid_warning(error: float | None, advice: str) -> str:
    size = "far off" if error is None or error >= 1 else f"off by {error:.1%}"
    return f"the grid is coarse: the ergodic mean may be {size}, whatever the gap; {advice}"


def _warnings(record: Record) -> list[str]:
    warnings = list(record.get("warnings", []))
    if (error := record.get("grid_error", {}).get("mean", 0)) > _COARSE:
        warnings = [warning for warning in warnings if "the grid is coarse" not in warning]
        warnings.append(coarse_grid_warning(error, record["grid_advice"]))
    for own in record.get("statistics", {}).values():
        warnings += [warning for warning in own.get("warnings", ()) if warning not in warnings]
    return warnings


def _error(record: Record) -> str | None:
    failed = (
        f"statistics.{n}: {s['error']}"
        for n, s in record.get("statistics", {}).items()
        if "error" in s
    )
    return record.get("error") or "; ".join(failed) or None


def _standard_errors(record: Record) -> Record:
    each = {name: own.get("standard_error") for name, own in record.get("statistics", {}).items()}
    each["mean"] = record.get("mean_se")
    return {name: error for name, error in each.items() if error is not None}


def row_of(record: Record) -> Record:
    """Return what `show --json` prints of a point."""
    params, root = record.get("params", {}), record.get("root")
    implied = _IMPLIED.get(params.get("kind"), {})
    return {
        "id": record["id"],
        "experiment": record.get("experiment", ""),
        "params": params | {name: v for name, v in implied.items() if name not in params},
        "method": record.get("method_label", ""),
        "method_options": record.get("method", {}),
        "settings": record.get("settings", {}),
        **{name: record.get(name) for name in (*_RESULTS, "certified_by", "classes")},
        "moments": record.get("moments", []),
        "main_class": record.get("main_class", 0),
        "main_moments": record.get("main_moments", next(iter(record.get("moments", ())), None)),
        "grid_error": record.get("grid_error"),
        "chosen_n_k": record.get("auto_grid", {}).get("n_k"),
        **{
            key: root and dict(zip(root["names"], root[key], strict=True))
            for key in ("unknowns", "residuals")
        },
        "statistics": {
            name: own.get("value") for name, own in record.get("statistics", {}).items()
        },
        "standard_errors": _standard_errors(record),
        "warnings": _warnings(record),
        "error": _error(record),
    }


def findings(row: Record) -> Record:
    """Return the results that only some points have, by column."""
    residuals = {f"residual_{name}": x for name, x in (row["residuals"] or {}).items()}
    chosen = {"chosen_n_k": row["chosen_n_k"]} if row["chosen_n_k"] else {}
    errors = {f"{name}_se": error for name, error in row["standard_errors"].items()}
    return (row["unknowns"] or {}) | residuals | row["statistics"] | errors | chosen


def coarse_grids(rows: list[Record]) -> list[str]:
    """Say which points' means may be off, and what to do."""
    by_advice = defaultdict(list)
    for row in rows:
        for warning in row["warnings"] if row["grid_error"] else ():
            if row["grid_error"]["mean"] > _COARSE and warning.startswith("the grid is coarse"):
                by_advice[warning.partition("gap; ")[2]].append(row["id"][:8])
    return [
        f"The mean of {len(ids)} point(s) may be off by over 1% because the grid is coarse "
        f"({', '.join(ids[:4])}{', ...' * (len(ids) > 4)}): {advice}."
        for advice, ids in by_advice.items()
    ]


def inputs(row: Record) -> Record:
    """Return what went into a point, by one flat name each."""
    return {**row["params"], "method": row["method"], **row["settings"]}


def cell(value: Any) -> Any:
    """Turn a nested value into text, so that it fits one cell."""
    if isinstance(value, dict) and "sha256" in value:
        return f"array#{value['sha256'][:8]}"
    return json.dumps(value) if isinstance(value, list | dict) else value


def flat(row: Record) -> Record:
    """Return a row with one scalar per column. The moments are the main class's."""
    first = dict(zip(MOMENTS, row["main_moments"] or [None] * 4, strict=True))
    results = {name: row[name] for name in (*_RESULTS, "classes")} | first
    results |= {name: cell(value) for name, value in findings(row).items()}
    if error := row["grid_error"]:
        results |= {"grid_error": error["mean"], "grid_error_value": error["value"]}
    results |= {"experiment": row["experiment"], "warnings": " | ".join(row["warnings"])}
    results |= {"error": row["error"]}
    taken = {"id", *results}
    own = {f"param_{n}" if n in taken else n: cell(value) for n, value in inputs(row).items()}
    return {"id": row["id"], **own, **results}


def varying(rows: list[Record]) -> list[str]:
    """Return the inputs that differ between rows, less those that follow from the others."""
    table = [
        {name: cell(value) for name, value in inputs(row).items()} for row in rows if row["params"]
    ]
    names = [
        n
        for n in dict.fromkeys(n for row in table for n in row)
        if len({row.get(n) for row in table}) > 1
    ]
    for derived in ("k_max", "k_min", "transition"):
        others = [name for name in names if name != derived]
        if len({tuple(map(r.get, others)) for r in table}) == len(
            {tuple(map(r.get, names)) for r in table}
        ):
            names = others
    return names


def in_order(rows: list[Record]) -> list[Record]:
    names = varying(rows)

    def key(row: Record) -> list[Any]:
        values = map(inputs(row).get, names)
        return [(0, v, "") if isinstance(v, int | float) else (1, 0, str(v)) for v in values]

    return sorted(rows, key=lambda row: (key(row), row["id"]))


def printable(text: str) -> str:
    """Keep a user's text from moving a terminal's cursor."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def brief(value: Any, digits: str = ".10g") -> str:
    if value is None:
        return "-"
    text = format(value, digits) if isinstance(value, float) else str(cell(value))
    return text if len(text) <= 72 else text[:69] + "..."


def summary(rows: list[Record]) -> list[list[str]]:
    """Return a header and a line per row: what varies, what was found, and the moments."""
    names = [name for name in varying(rows) if name != "method"]
    found = list(dict.fromkeys(name for row in rows for name in findings(row)))
    errors = ["grid_error"] * any(row["grid_error"] for row in rows)
    lines = [["id", *names, "method", *_RESULTS, *found, *errors, *MOMENTS]]
    for row in rows:
        own, numbers = inputs(row), flat(row)
        lines.append(
            [
                row["id"][:8],
                *(brief(own.get(name)) for name in names),
                brief(row["method"]),
                row["status"],
                brief(row["gap"], ".1e"),
                brief(row["seconds"], ".3f"),
                *(
                    brief(findings(row).get(n), ".1e" if re.search("^residual_|_se$", n) else ".6g")
                    for n in found
                ),
                *(brief(numbers.get(name), ".2%") for name in errors),
                *(brief(numbers[name], ".4f") for name in MOMENTS),
            ]
        )
        if (row["classes"] or 0) > 1:
            lines[-1][-1] += f" (class {row['main_class'] + 1} of {row['classes']})"
    return lines


def as_text(rows: list[Record]) -> str:
    lines = summary(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    errors = [f"{row['id'][:8]}: {row['error']}" for row in rows if row["error"]]
    return printable("\n".join(table + errors + coarse_grids(rows)))


def _inert(value: Any) -> Any:
    """A spreadsheet takes text that starts with one of these for a formula."""
    risky = isinstance(value, str) and re.match(
        r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", value
    )
    return f"'{value}" if risky else value


def as_csv(rows: list[Record]) -> str:
    table, out = [flat(row) for row in rows], io.StringIO()
    names = list(dict.fromkeys(name for row in table for name in row))
    # Quoting all text keeps it whole where a spreadsheet splits on semicolons instead.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(
        [_inert(value) for value in line] for line in [names, *(map(r.get, names) for r in table)]
    )
    return out.getvalue()
