"""A point as one row of a table, and tables as text and CSV."""

import csv
import io
import json
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TextIO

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
    "superseded",
    "warnings",
    "error",
)
SETTINGS = "method", "tol", "max_rounds", "search"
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


def _with_typed(params: Record, typed: Record) -> Record:
    """What the user typed keeps its name. A model's field that differs becomes `model.NAME`."""
    own = dict(params)
    for name, value in typed.items():
        if name in SETTINGS or (name in params and not isinstance(value, bool | int | float | str)):
            continue
        same = str(value).lower() == str(params.get(name)).lower() or value == params.get(name)
        if name not in params or not (same or "#" in str(value)):
            own |= {name: value} | ({f"model.{name}": params[name]} if name in params else {})
    return own


def row_of(record: Record, swept: Record | None = None) -> Record:
    """Return what `show --json` prints of a point. Its plan may know more of what was `swept`."""
    params, root = record.get("params", {}), record.get("root")
    implied, swept = _IMPLIED.get(params.get("kind"), {}), swept or record.get("swept", {})
    params = params | {name: value for name, value in implied.items() if name not in params}
    typed = record.get("origin", {}).get("arguments", {}) | record.get("swept", {}) | swept
    return {
        "id": record["id"],
        "experiment": record.get("experiment", ""),
        "params": params and _with_typed(params, typed),
        "swept": swept,
        "superseded": False,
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
        "totals": record.get("totals")
        and {n: v for n, v in record["totals"].items() if n != "shape"},
        "standard_errors": _standard_errors(record),
        "warnings": _warnings(record),
        "error": _error(record),
    }


def findings(row: Record) -> Record:
    """Return the results that only some points have, by column."""
    residuals = {f"residual_{name}": x for name, x in (row["residuals"] or {}).items()}
    chosen = {"chosen_n_k": row["chosen_n_k"]} if row["chosen_n_k"] else {}
    errors = {f"{name}_se": error for name, error in row["standard_errors"].items()}
    if totals := row["totals"]:
        each = {"cost": totals["costs"], "shadow_price": totals["shadow_prices"]}.items()
        return {"value": totals["value"]} | {
            f"{n}_{m}": x for n, own in each for m, x in enumerate(own)
        }
    return (row["unknowns"] or {}) | residuals | row["statistics"] | errors | chosen


def coarse_grids(rows: list[Record]) -> list[str]:
    """Say which points' means may be off, and what to do."""
    by_advice = defaultdict(list)
    for row in rows:
        for warning in row["warnings"] if row["grid_error"] and not row["superseded"] else ():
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
    results |= {"error": row["error"], "superseded": row["superseded"]}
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


def telling(rows: list[Record]) -> list[str]:
    """Return the swept keys that vary, and then any other inputs that tell more points apart."""
    swept, names = dict.fromkeys(key for row in rows for key in row["swept"]), varying(rows)
    table = [inputs(row) for row in rows if row["params"]]
    chosen, groups = list[str](), [0] * len(table)
    for name in [*(key for key in swept if key in names), *(n for n in names if n not in swept)]:
        seen: dict[Any, int] = {}
        finer = [
            seen.setdefault((n, cell(own.get(name))), len(seen))
            for n, own in zip(groups, table, strict=True)
        ]
        if name in swept or len(seen) > len(set(groups)):
            chosen, groups = [*chosen, name], finer
    return chosen


def fill_clashes(rows: list[Record]) -> None:
    """Give every row the model's own field, if any has had to keep it apart from a typed value."""
    for name in {name for row in rows for name in row["params"] if name.startswith("model.")}:
        for own in (row["params"] for row in rows if name[6:] in row["params"]):
            own.setdefault(name, own[name[6:]])


def in_order(rows: list[Record]) -> list[Record]:
    names = telling(rows)

    def key(row: Record) -> list[Any]:
        values = map(inputs(row).get, names)
        return [(0, v, "") if isinstance(v, int | float) else (1, 0, str(v)) for v in values]

    return sorted(rows, key=lambda row: (row["superseded"], key(row), row["id"]))


def printable(text: str) -> str:
    """Keep a user's text from moving a terminal's cursor."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def brief(value: Any, digits: str = ".10g") -> str:
    if value is None:
        return "-"
    text = format(value, digits) if isinstance(value, float) else str(cell(value))
    return text if len(text) <= 72 else text[:69] + "..."


def is_an_error(finding: str) -> bool:
    return finding.startswith("residual_") or finding.endswith("_se")


def summary(rows: list[Record]) -> tuple[list[list[str]], int]:
    """Return a header and a line per row; and how many columns lead, and say what was asked."""
    current = [row for row in rows if not row["superseded"]]
    swept = dict.fromkeys(key for row in current for key in row["swept"])
    names = list(dict.fromkeys([*swept, *telling(current)]))
    if not all("blocks" in row["swept"] for row in current):  # it changes no answer
        names = [name for name in names if name != "blocks"]
    formats = dict.fromkeys(["gap"], ".1e") | dict.fromkeys(MOMENTS[:2], ".4f")
    for name in (name for row in rows for name in findings(row)):
        formats[name] = ".1e" if is_an_error(name) else ".6g"
    formats |= {"grid_error": ".2%", "seconds": ".3f"} | dict.fromkeys(MOMENTS[2:], ".4f")
    table = [flat(row) for row in rows]
    formats = {n: f for n, f in formats.items() if any(own.get(n) is not None for own in table)}
    lines = [[*names, "status", *("std" if name == "second" else name for name in formats), "id"]]
    for row, numbers in zip(rows, table, strict=True):
        asked = (brief(inputs(row).get(name)) for name in names)
        found = (brief(numbers.get(name), digits) for name, digits in formats.items())
        status = "superseded" if row["superseded"] else row["status"]
        lines.append([*asked, status, *found, row["id"][:8]])
    return lines, len(names)


def _inert(value: Any) -> Any:
    """A spreadsheet takes text that starts with one of these for a formula."""
    risky = isinstance(value, str) and re.match(
        r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", value
    )
    return f"'{value}" if risky else value


def write_csv(file: TextIO, lines: Iterable[Iterable[Any]]) -> None:
    # Quoting all text keeps it whole where a spreadsheet splits on semicolons instead.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_inert(value) for value in line] for line in lines)


def as_csv(rows: list[Record]) -> str:
    table, out = [flat(row) for row in rows], io.StringIO()
    names = list(dict.fromkeys(name for row in table for name in row))
    write_csv(out, [names, *(map(row.get, names) for row in table)])
    return out.getvalue()
