"""A point as one row of a table, and tables as text and CSV."""

import csv
import io
import json
import re
from typing import Any

from storage.format import Record

MOMENTS = ("mean", "second", "third", "fourth")
_RESULTS = ("status", "gap", "seconds")


def row_of(record: Record) -> Record:
    """Return what `show --json` prints of a point."""
    return {
        "id": record["id"],
        "experiment": record.get("experiment", ""),
        "params": record.get("params", {}),
        "method": record.get("method_label", ""),
        "method_options": record.get("method", {}),
        "settings": record.get("settings", {}),
        **{name: record.get(name) for name in (*_RESULTS, "certified_by", "classes")},
        "moments": record.get("moments", []),
        "main_class": record.get("main_class", 0),
        "main_moments": record.get("main_moments", next(iter(record.get("moments", ())), None)),
        "warnings": record.get("warnings", []),
        "error": record.get("error"),
    }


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
    """Return a header and a line per row: what varies, the outcome, and the moments."""
    names = [name for name in varying(rows) if name != "method"]
    lines = [["id", *names, "method", *_RESULTS, *MOMENTS]]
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
    return printable("\n".join(table + errors))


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
