"""Turns points' records into rows, and rows into tables of text and CSV.

A record is what an archive stores about a point. A row, which `row_of` makes from it, is a nested
dict with the same keys for every point, and `gain` if it has one.
`flat` turns a row into one scalar for each column.
"""

import csv
import io
import json
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TextIO

from bellmanlp._functions.parameters import from_json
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
_ABOUT_THE_GRID = "the grid is coarse", "is piled up", "leaves the grid"
# Points that were stored before these fields existed have their defaults.
_IMPLIED = {kind: {"choice": "grid", "spacing": "even"} for kind in ("growth", "savings")}


def coarse_grid_warning(
    error: float | None, advice: str, mean: str = "the ergodic mean", classes: int = 0
) -> str:
    """Return the warning for a mean's relative `error`, if known, and any spurious `classes`."""
    size = "far off" if error is None or error >= 1 else f"off by {error:.1%}"
    split = f"it is why the policy has {classes:,} recurrent classes, and " * bool(classes)
    return f"the grid is coarse: {split}{mean} may be {size}, whatever the gap; {advice}"


def solve_warnings(record: Record) -> list[str]:
    """Return the warnings that solving the point alone, with its statistics, would give."""
    warnings = list(record.get("warnings", []))
    if (classes := record.get("classes") or 0) > 1:
        warnings.append(
            f"the policy has {classes} recurrent classes, so the long run depends on the start; "
            "the table's moments are of the class that most states lead to"
        )
    for entry in record.get("statistics", {}).values():
        warnings += [warning for warning in entry.get("warnings", ()) if warning not in warnings]
    return warnings


def _warnings(record: Record) -> list[str]:
    """Return a row's warnings. Its threshold for a coarse grid is lower than a solve's."""
    warnings = solve_warnings(record)
    is_explained = any(words in line for line in warnings for words in _ABOUT_THE_GRID)
    if (error := record.get("grid_error", {}).get("mean", 0)) > _COARSE and not is_explained:
        warnings.append(coarse_grid_warning(error, record["grid_advice"]))
    return warnings


def error_of(record: Record) -> str | None:
    """Return the error of a point's solve, or else those of its statistics, or None."""
    statistics = record.get("statistics", {})
    failed = (f"statistics.{n}: {s['error']}" for n, s in statistics.items() if "error" in s)
    return record.get("error") or "; ".join(failed) or None


def _standard_errors(record: Record) -> Record:
    errors = {name: s.get("standard_error") for name, s in record.get("statistics", {}).items()}
    errors["mean"] = record.get("mean_se")
    return {name: error for name, error in errors.items() if error is not None}


def _with_typed(params: Record, typed: Record) -> Record:
    """Return the model's fields, together with the values that the user typed.

    A typed value keeps its name. If the model's field of that name differs, it is `model.NAME`.
    """
    merged = dict(params)
    for name, value in typed.items():
        if name in SETTINGS or (name in params and not isinstance(value, bool | int | float | str)):
            continue
        same = str(value).lower() == str(params.get(name)).lower() or value == params.get(name)
        if name not in params or not (same or "#" in str(value)):
            merged |= {name: value} | ({f"model.{name}": params[name]} if name in params else {})
    return merged


def row_of(record: Record, swept: Record | None = None) -> Record:
    """Return a point's row, which is what `show --json` prints.

    `swept` are the swept values from its plan, which may be more complete than the record's.
    """
    params, root = record.get("params", {}), record.get("root")
    statistics, totals = record.get("statistics", {}), record.get("totals")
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
        "statistics": {name: entry.get("value") for name, entry in statistics.items()},
        **({"gain": record["gain"]} if "gain" in record else {}),
        "totals": totals and {n: v for n, v in totals.items() if n != "shape"},
        "standard_errors": _standard_errors(record),
        "warnings": _warnings(record),
        "error": error_of(record),
    }


def current(rows: list[Record]) -> list[Record]:
    """Return the rows that are not superseded."""
    return [row for row in rows if not row["superseded"]]


def solved(rows: list[Record]) -> list[Record]:
    """Return the rows that are neither superseded nor failed."""
    return [row for row in current(rows) if row["status"] != "failed"]


def findings(row: Record) -> Record:
    """Return the results that only some points have, such as statistics, by column."""
    residuals = {f"residual_{name}": x for name, x in (row["residuals"] or {}).items()}
    chosen = {"chosen_n_k": row["chosen_n_k"]} if row["chosen_n_k"] else {}
    errors = {f"{name}_se": error for name, error in row["standard_errors"].items()}
    if totals := row["totals"]:
        costs = {f"cost_{m}": x for m, x in enumerate(totals["costs"])}
        prices = {f"shadow_price_{m}": x for m, x in enumerate(totals["shadow_prices"])}
        return {"value": totals["value"]} | costs | prices
    gain = {"gain": row["gain"]} if "gain" in row else {}
    return gain | (row["unknowns"] or {}) | residuals | row["statistics"] | errors | chosen


def _is_short(row: Record) -> bool:
    said, error = "".join(row["warnings"]), (row["grid_error"] or {}).get("mean", 0)
    return "is piled up" in said or ("leaves the grid" in said and error > _COARSE)


def coarse_grids(rows: list[Record]) -> list[str]:
    """Return messages that list the points whose grids are short or coarse, by remedy."""
    by_advice = defaultdict(list)
    for row in current(rows):
        for warning in (line for line in row["warnings"] if line.startswith("the grid is coarse")):
            by_advice[warning.partition("gap; ")[2]].append(row["id"][:8])
    short = [row["id"][:8] for row in current(rows) if _is_short(row)]
    piled = f"{len(short)} point(s) have mass piled up at the end of a grid ({first_few(short)})"
    return [f"{piled}: extend it."] * bool(short) + [
        f"The mean of {len(ids)} point(s) may be off by over 1% because the grid is coarse "
        f"({first_few(ids)}): {advice}."
        for advice, ids in by_advice.items()
    ]


def inputs(row: Record) -> Record:
    """Return a point's model fields, method and settings in one dict."""
    params = {name: from_json(value) for name, value in row["params"].items()}
    return {**params, "method": row["method"], **row["settings"]}


def cell(value: Any) -> Any:
    """Return a value that fits one cell: a nested one becomes text, and an array its hash."""
    if isinstance(value, dict) and "sha256" in value:
        return f"array#{value['sha256'][:8]}"
    return json.dumps(value) if isinstance(value, list | dict) else value


def flat(row: Record) -> Record:
    """Return a row with one scalar per column. The moments are the main class's."""
    moments = dict(zip(MOMENTS, row["main_moments"] or [None] * 4, strict=True))
    results = {name: row[name] for name in (*_RESULTS, "classes")} | moments
    results |= {name: cell(value) for name, value in findings(row).items()}
    if error := row["grid_error"]:
        results |= {"grid_error": error["mean"], "grid_error_value": error["value"]}
    results |= {"experiment": row["experiment"], "warnings": " | ".join(row["warnings"])}
    results |= {"error": row["error"], "superseded": row["superseded"]}
    taken = {"id", *results}
    given = {f"param_{n}" if n in taken else n: cell(value) for n, value in inputs(row).items()}
    return {"id": row["id"], **given, **results}


def _varying(table: list[Record]) -> list[str]:
    """Return the inputs that differ between lines, less those that follow from the others."""

    def count_distinct(names: list[str]) -> int:
        return len({tuple(map(line.get, names)) for line in table})

    every = dict.fromkeys(name for line in table for name in line)
    names = [name for name in every if len({line.get(name) for line in table}) > 1]
    for derived in ("k_max", "k_min", "transition"):
        others = [name for name in names if name != derived]
        if count_distinct(others) == count_distinct(names):
            names = others
    return names


def distinguishing_inputs(rows: list[Record]) -> list[str]:
    """Return the swept keys that vary, and then any other inputs that tell more points apart."""
    table = [{n: cell(v) for n, v in inputs(row).items()} for row in rows if row["params"]]
    swept, names = dict.fromkeys(key for row in rows for key in row["swept"]), _varying(table)
    chosen, groups = list[str](), [0] * len(table)
    for name in [*(key for key in swept if key in names), *(n for n in names if n not in swept)]:
        numbering: dict[Any, int] = {}
        pairs = zip(groups, (line.get(name) for line in table), strict=True)
        finer = [numbering.setdefault(pair, len(numbering)) for pair in pairs]
        if name in swept or len(numbering) > len(set(groups)):
            chosen, groups = [*chosen, name], finer
    return chosen


def fill_clashes(rows: list[Record]) -> None:
    """Give every row a field `model.NAME` if `_with_typed` has given one to any row."""
    for name in {name for row in rows for name in row["params"] if name.startswith("model.")}:
        for params in (row["params"] for row in rows if name[6:] in row["params"]):
            params.setdefault(name, params[name[6:]])


def in_order(rows: list[Record]) -> list[Record]:
    """Return the rows sorted by the inputs that tell them apart, with superseded ones last."""
    names = distinguishing_inputs(rows)

    def key(row: Record) -> list[Any]:
        values = map(inputs(row).get, names)
        return [(0, v, "") if isinstance(v, int | float) else (1, 0, str(v)) for v in values]

    return sorted(rows, key=lambda row: (row["superseded"], key(row), row["id"]))


def printable(text: str) -> str:
    """Replace control characters, so that a user's text cannot move a terminal's cursor."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def brief(value: Any, digits: str = ".10g") -> str:
    """Return a value as text of at most 72 characters. `digits` is the format of a float."""
    if value is None:
        return "-"
    text = format(value, digits) if isinstance(value, float) else str(cell(value))
    return text if len(text) <= 72 else text[:69] + "..."


def first_few(items: list[str], separator: str = ", ") -> str:
    """Join the first four items, with an ellipsis if there are more."""
    return separator.join(items[:4] + ["..."] * (len(items) > 4))


def is_error_column(finding: str) -> bool:
    """Return whether a column of `findings` is a residual or a standard error."""
    return finding.startswith("residual_") or finding.endswith("_se")


def summary(rows: list[Record]) -> tuple[list[list[str]], int]:
    """Return a table of text, header first, and the number of leading columns that are inputs."""
    swept = [key for row in current(rows) for key in row["swept"]]
    names = list(dict.fromkeys([*swept, *distinguishing_inputs(current(rows))]))
    if not all("blocks" in row["swept"] for row in current(rows)):  # it changes no answer
        names = [name for name in names if name != "blocks"]
    formats = dict.fromkeys(["gap"], ".1e") | dict.fromkeys(MOMENTS[:2], ".4f")
    for name in (name for row in rows for name in findings(row)):
        formats[name] = ".1e" if is_error_column(name) else ".6g"
    formats |= {"grid_error": ".2%", "seconds": ".3f"} | dict.fromkeys(MOMENTS[2:], ".4f")
    table = [flat(row) for row in rows]
    formats = {n: f for n, f in formats.items() if any(r.get(n) is not None for r in table)}
    lines = [[*names, "status", *("std" if name == "second" else name for name in formats), "id"]]
    for row, numbers in zip(rows, table, strict=True):
        keys = (brief(inputs(row).get(name)) for name in names)
        results = (brief(numbers.get(name), digits) for name, digits in formats.items())
        status = "superseded" if row["superseded"] else row["status"]
        lines.append([*keys, status, *results, row["id"][:8]])
    return lines, len(names)


def _without_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(value, str) and re.match(
        r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", value
    )
    return f"'{value}" if risky else value


def write_csv(file: TextIO, lines: Iterable[Iterable[Any]]) -> None:
    # Quoting all text keeps it whole where a spreadsheet splits on semicolons instead.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_without_formula(value) for value in line] for line in lines)


def as_csv(rows: list[Record]) -> str:
    table, out = [flat(row) for row in rows], io.StringIO()
    names = list(dict.fromkeys(name for row in table for name in row))
    write_csv(out, [names, *(map(row.get, names) for row in table)])
    return out.getvalue()
