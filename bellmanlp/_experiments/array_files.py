"""Reads an array from a .npy file, or from text as spreadsheets save it. Ambiguity is refused."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._experiments import table_cells
from bellmanlp._experiments.table_cells import GROUPED, NUMERAL, Cells
from bellmanlp._experiments.table_layout import Data, find_data, first_true, last_true, split
from bellmanlp._experiments.yaml_reader import read_text, without_lookalikes
from tasks.errors import InputError

SUFFIXES = ".csv", ".tsv", ".txt", ".npy"
_MOST_BYTES = 50_000_000
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# For each decimal mark, the characters of cells that `float` can parse with no further checks.
_PLAIN = {mark: re.compile(rf"[0-9eE+\-\n{mark}]*") for mark in ".,"}


def _decimal_mark(data: Data) -> str:
    """Infer whether the decimal mark is "." or ",". Raise an error if it could be either."""
    if not any("," in cells.source for cells in data.cells()):
        return "."
    is_numeric = data.sheet.rows_of_numbers(data.cells())
    first_comma, has_point, could_be_thousands = None, False, True
    for cells in filter(None, (cells.where(is_numeric[cells.lines]) for cells in data.cells())):
        texts = cells.texts()
        has_point = has_point or "." in "".join(texts)
        if could_be_thousands and (commas := [text for text in texts if "," in text]):
            first_comma = first_comma or (cells.lines[texts.index(commas[0])], commas[0])
            could_be_thousands = all(map(_ONE_GROUP.fullmatch, commas))
    if first_comma and (has_point or could_be_thousands):
        line, cell = first_comma
        raise InputError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands; add "
            'decimal: "," or decimal: "." beside file'
        )
    return "," if first_comma else "."


def _number(cell: str, decimal: str) -> float:
    """Return a cell's number, which may have a percent sign or separators of thousands.

    Raise a ValueError unless the cell is a number with this decimal mark.
    """
    text = cell.removesuffix("%").strip()
    if (grouped := GROUPED.fullmatch(text)) and grouped[2] != decimal:
        text = text.replace(grouped[2], "")
    if ("," if decimal == "." else ".") in text or not NUMERAL.fullmatch(text):
        raise ValueError(cell)
    value = float(text.replace(",", "."))
    return float(f"{value / 100:.15g}") if cell.endswith("%") else value


def _numbers(cells: Cells, decimal: str) -> np.ndarray:
    """Return the cells as a vector of floats. An error names the first bad cell's line."""
    texts = cells.texts()
    if _PLAIN[decimal].fullmatch(joined := "\n".join(texts)):
        with suppress(ValueError):  # the search below names the cell at fault
            numerals = texts if decimal == "." else joined.replace(",", ".").split("\n")
            return np.fromiter(map(float, numerals), float, len(texts))
    values = {}
    for cell in dict.fromkeys(texts):
        try:
            values[cell] = _number(cell, decimal)
        except ValueError:
            fault = f"{cell!r} is not a number with {decimal!r} for its point"
            raise InputError(
                f"line {cells.lines[texts.index(cell)]}: {fault if cell else 'a cell is empty'}; "
                "correct it"
            ) from None
    return np.fromiter(map(values.get, texts), float, len(texts))


def _table(data: Data, decimal: str | None) -> np.ndarray:
    """Return the data as a matrix of floats, or as a vector if they are one row or column."""
    mark, widths = decimal or _decimal_mark(data), data.sheet.widths[data.start :]
    # A row that is too short is an error, but any bad cell up to its end is reported first.
    if (short := first_true((widths > 0) & (widths <= last_true(data.kept)))) is not None:
        for cells in data.cells(stop=data.start + short + 1):
            _numbers(cells, mark)
        raise InputError(f"line {data.start + short}: a cell is empty; correct it")
    table, done = np.empty((np.count_nonzero(widths), np.count_nonzero(data.kept))), 0
    for cells in data.cells():
        table.reshape(-1)[done : done + len(cells)] = _numbers(cells, mark)
        done += len(cells)
    return table.ravel() if 1 in table.shape else table


def _as_integers_if_whole(table: np.ndarray) -> np.ndarray:
    """Return the table as integers if all of its entries are whole, and otherwise as it is.

    It is converted in place and in parts, because a copy would double the peak memory.
    """
    flat, size = table.reshape(-1), table_cells.PIECE_SIZE
    parts = [flat[start : start + size] for start in range(0, len(flat), size)]
    if not all((np.abs(part) < 2**53).all() and not (part % 1).any() for part in parts):
        return table
    for part in parts:
        part.view(np.int64)[:] = part.astype(np.int64)
    return table.view(np.int64)


def read_array(
    path: Path, column: Any = None, decimal: Any = None, header: Any = None
) -> np.ndarray:
    """Return the array in a file. A text table of one row or one column gives a vector.

    For text, `column` picks a column by its heading, `decimal` is the decimal mark, and `header`
    says whether a row of headings comes first. The last two are inferred if they are None.
    """
    if not path.name.lower().endswith(SUFFIXES):
        raise InputError(f"file: {path.name} is not a .csv or a .npy; save it as one")
    if path.suffix.lower() == ".npy":
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError, OverflowError) as error:
            cause = getattr(error, "strerror", None) or "it is not a .npy of plain numbers"
            raise InputError(f"{path}: cannot be read ({cause}); check it") from None
        if getattr(array, "nbytes", np.inf) > _MOST_BYTES or array.dtype.kind not in "biuf":
            raise InputError(f"{path}: must hold one array of real numbers, of at most 50 MB")
        return np.array(array)
    decimal = decimal and checks.choice("decimal", decimal, (".", ","))
    header = None if header is None else checks.flag("header", header)
    # Only the numbers matter, and every old encoding writes those alike.
    text = without_lookalikes(read_text(path, _MOST_BYTES, fallback="latin-1"))
    typed_as_floats = re.search(r"\d[.,]\d*0\b", text) is not None
    try:
        sheet = split(text, decimal)
        del text
        table = _table(find_data(sheet, column, header), decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table if typed_as_floats else _as_integers_if_whole(table)
