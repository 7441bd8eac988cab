"""An array from a .npy file, or from text as spreadsheets save it. What is ambiguous is refused."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._experiments.yaml_reader import LOOKALIKES, read_text
from tasks.errors import InputError, suggest

SUFFIXES = ".csv", ".tsv", ".txt", ".npy"
_MOST_BYTES = 50_000_000
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?) ?%?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(([.,' ])\d{3})(\2\d{3})*([.,]\d+)?")
_SLIP = re.compile(r"[-+]?[\d.,]+\S{0,3}|nan|NaN|NA|#\S+")
# A spreadsheet's errors, such as #N/A, are no comments.
_COMMENT = re.compile(r'[ "]*#(?![A-Z][A-Z/0]+[!?]?\b|#)')
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?%?", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def has_numbers(self) -> bool:
        """A label may come first."""
        own = [cell for cell in self.cells if cell]
        return bool(own) and all(map(_is_number, own[len(own) > 1 :]))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    if separator == " ":
        return [_Row(n, line.split()) for n, line in lines]
    try:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            for _, line in lines
        )
        rows = [
            _Row(n, [cell.strip() for cell in own])
            for (n, _), own in zip(lines, cells, strict=True)
        ]
    except csv.Error as error:
        raise InputError(f"is not a table ({error}); save it as CSV") from None
    return [row for row in rows if any(row.cells)]


def _rows(text: str, decimal: str | None) -> list[_Row]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    if lines and (said := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        return _split(lines[1:], said[1])
    # The end of a file holds numbers, whatever a title has in it.
    last = next((line for _, line in lines[::-1] if re.search(r"\d", line)), "")
    bare = re.sub(r'"[^"]*"', "x", last).strip(" ")
    for separator in "\t;|":
        if separator in bare:
            return _split(lines, separator)
    if re.search(r"\d +[-+.\d]", bare) and not re.search(", |,$", bare):
        return _split(lines, " ")
    rows = _split(lines, ",")
    data = [row.line for row in rows if row.has_numbers]
    texts = [dict(lines)[n].strip() for n in data[:1]] + [
        line.strip() for n, line in lines if data and n > data[0]
    ]
    if not all(map(_DECIMAL_COMMA.fullmatch, texts)) or not any("," in own for own in texts):
        return rows
    # Either one column with decimal commas, or two columns of whole numbers.
    titled = any(len(row.cells) == 2 and row.line < data[0] for row in rows[:20])
    if decimal == "," or (not decimal and not all("," in own for own in texts)):
        return _split(lines, ";")
    if decimal or (titled and not any(re.search(r",0\d", own) for own in texts)):
        return rows
    raise InputError(
        f"line {data[0]}: {texts[0]!r} could be one number with a decimal comma, or two numbers; "
        'add decimal: "," or decimal: "." beside file'
    )


def _decimal_mark(rows: list[_Row]) -> str:
    commas, points = ([(r.line, c) for r in rows for c in r.cells if mark in c] for mark in ",.")
    if commas and (points or all(_ONE_GROUP.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise InputError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands; add "
            'decimal: "," or decimal: "." beside file'
        )
    return "," if commas else "."


def _number(cell: str, decimal: str, line: int) -> float:
    text = cell.removesuffix("%").strip()
    if (grouped := _GROUPED.fullmatch(text)) and grouped[2] != decimal:
        text = text.replace(grouped[2], "")
    other = "," if decimal == "." else "."
    if other in text or not _NUMBER.fullmatch(text):
        fault = (
            f"{cell!r} is not a number with {decimal!r} for its point"
            if cell
            else "a cell is empty"
        )
        raise InputError(f"line {line}: {fault}; correct it")
    value = float(text.replace(",", "."))
    return float(f"{value / 100:.15g}") if cell.endswith("%") else value


def _check_titles(rows: list[_Row], data: _Row) -> None:
    """A row of numbers with a slip in it is no title."""
    for line, cells in rows:
        words = [cell for cell in cells if cell and not _is_number(cell)]
        numbers = sum(map(_is_number, cells))
        if len(cells) == len(data.cells) and (
            numbers >= len(words) or all(map(_SLIP.fullmatch, words))
        ):
            raise InputError(
                f"line {line}: {words[0]!r} is not a number; correct it, or add header: true"
            )


def _header(rows: list[_Row], header: bool | None) -> tuple[list[str], list[_Row]]:
    """Return the columns' names, and the rows below them."""
    first = next((n for n, row in enumerate(rows) if row.has_numbers), len(rows))
    if first == len(rows):
        return [], []
    above, (top, *rest) = rows[first - 1].cells if first else [], rows[first:]
    lead = next(n for n, cell in enumerate(top.cells) if cell)
    # Numbers head the columns if the rows below have labels, under an empty corner.
    labels, heads = ["".join(row.cells[:lead]) for row in rest], top.cells[lead:]
    counted = heads == [str(n) for n in range(len(heads))] and labels[:2] == ["0", "1"]
    corner = (
        labels and all(labels) and (counted or heads == labels or not any(map(_is_number, labels)))
    )
    if header is not False and (corner or (header and len(above) != len(top.cells))):
        return top.cells, rest
    counts = len(top.cells) > 2 and top.cells == [str(n) for n in range(len(top.cells))]
    if header is None and counts and any(re.search("[.,]", c) for row in rest for c in row.cells):
        raise InputError(
            f"line {top.line}: 0, 1, 2, ... could be a header or data; add header: true or header: "
            "false beside file"
        )
    if not header:
        _check_titles(rows[:first], top)
    return above, rows[first:]


def _table(text: str, column: Any, decimal: str | None, header: bool | None) -> np.ndarray:
    rows = _rows(text, decimal)
    headed = [n for n, row in enumerate(rows) if column is not None and str(column) in row.cells]
    names, rows = (
        (rows[headed[0]].cells, rows[headed[0] + 1 :]) if headed else _header(rows, header)
    )
    if not rows:
        raise InputError("holds no row of numbers alone; check it, or add column: NAME beside file")
    width = max(len(row.cells) for row in rows)
    rows = [_Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    names = (names + [""] * width)[:width]
    headings = sum(map(bool, names)) > 1  # a single word may be a title
    kept = [n for n in range(width) if (names[n] and headings) or any(row.cells[n] for row in rows)]
    if column is not None:
        if str(column) not in names:
            known = [name for name in names if name]
            fix = suggest(column, known) if known else "the file has no header"
            raise InputError(f"column: no column is headed {column!r}; {fix}")
        kept = [names.index(str(column))]
    elif len(kept) > 1:  # the rows' labels are words, or have no heading beside others that do
        unnamed = not names[kept[0]] and all(names[n] for n in kept[1:])
        kept = kept[unnamed or not any(_is_number(row.cells[kept[0]]) for row in rows) :]
    rows = [_Row(line, [cells[n] for n in kept]) for line, cells in rows]
    mark = decimal or _decimal_mark([row for row in rows if row.has_numbers])
    table = np.array([[_number(cell, mark, line) for cell in cells] for line, cells in rows])
    return table.ravel() if 1 in table.shape else table


def read_array(
    path: Path, column: Any = None, decimal: Any = None, header: Any = None
) -> np.ndarray:
    """One row or one column makes a list."""
    if not path.name.lower().endswith(SUFFIXES):
        raise InputError(f"file: {path.name} is not a .csv or a .npy; save it as one")
    if path.suffix.lower() == ".npy":
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            cause = getattr(error, "strerror", None) or "it is not a .npy of plain numbers"
            raise InputError(f"{path}: cannot be read ({cause}); check it") from None
        if getattr(array, "nbytes", np.inf) > _MOST_BYTES or array.dtype.kind not in "biuf":
            raise InputError(f"{path}: must hold one array of real numbers, of at most 50 MB")
        return np.array(array)
    decimal = decimal and checks.choice("decimal", decimal, (".", ","))
    header = None if header is None else checks.flag("header", header)
    # Only the numbers matter, and every old encoding writes those alike.
    text = read_text(path, _MOST_BYTES, otherwise="latin-1").translate(LOOKALIKES)
    try:
        table = _table(text, column, decimal, header)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    whole = (
        not re.search(r"\d[.,]\d*0\b", text)
        and (np.abs(table) < 2**53).all()
        and not (table % 1).any()
    )
    return table.astype(np.int64) if whole else table
