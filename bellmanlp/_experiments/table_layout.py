"""Finds the data in a text table, by inferring its separator, titles, header and row labels."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from bellmanlp._experiments.table_cells import (
    EMPTY,
    NUMBER,
    WORD,
    Cells,
    Passage,
    Sheet,
    is_number,
    passages,
)
from tasks.errors import InputError, suggest

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?%?", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
_QUOTED = re.compile(r'"[^"]*"')
# Replacing every quoted cell of a long line in one go would make a string of each gap between them.
_SOME_QUOTED = re.compile(r'"[^"]*"(?:[^"]*"[^"]*"){0,1000}')
# An error looks among this many headings for the one that was meant.
_MOST_HEADINGS = 10_000


class Data(NamedTuple):
    """The part of a sheet that holds the array."""

    sheet: Sheet
    #: Its first line, and whether each column belongs to it.
    start: int
    kept: np.ndarray

    def cells(self, stop: int | None = None) -> Iterator[Cells]:
        """Yield the cells of the array, up to the line `stop`, a piece at a time."""
        every = self.sheet.cells(self.start, stop)
        return filter(None, (part.where(self.kept[part.columns]) for part in every))


def first_true(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def last_true(flags: np.ndarray) -> int | None:
    return len(flags) - 1 - int(flags[::-1].argmax()) if flags.any() else None


def _lines_from(content: list[Passage], start: int) -> Iterator[str]:
    """Yield the lines from `start` on that are not blank, stripped. Repeats may be left out."""
    for line, text in content:
        distinct = dict.fromkeys(text.split("\n")[max(start - line, 0) :])
        yield from filter(None, map(str.strip, distinct))


def _split_by_commas(content: list[Passage], decimal: str | None) -> Sheet:
    """Split at commas, unless they are the decimal marks of a single column."""
    sheet = Sheet(content, ",")
    if sheet.widths.max() < 2 or not (first := first_true(sheet.rows_of_numbers(sheet.cells()))):
        return sheet
    has_comma = set()
    for line in _lines_from(content, first):
        if not _DECIMAL_COMMA.fullmatch(line):
            return sheet
        has_comma.add("," in line)
    if True not in has_comma:
        return sheet
    # Either one column with decimal commas, or two columns of whole numbers.
    if decimal == "," or (not decimal and False in has_comma):
        del sheet
        return Sheet(content, ";")
    above = sheet.widths[:first]
    titled = 2 in above[above > 0][:20]
    if decimal or (
        titled and not any(re.search(r",0\d", line) for line in _lines_from(content, first))
    ):
        return sheet
    raise InputError(
        f"line {first}: {next(_lines_from(content, first))!r} could be one number with a decimal "
        'comma, or two numbers; add decimal: "," or decimal: "." beside file'
    )


def split(text: str, decimal: str | None) -> Sheet:
    """Split text into cells, by the separator of a "sep=" line or of the last line of numbers."""
    content = [part for part in passages(text) if part.text.strip()]
    if content:
        lines = content[0].text.split("\n")
        place = next(n for n, line in enumerate(lines) if line.strip())
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[place]):
            rest = Passage(content[0].line + place + 1, "\n".join(lines[place + 1 :]))
            return Sheet([rest, *content[1:]], declared[1])
    # The end of a file holds numbers, whatever a title has in it.
    ending = next((part.text for part in reversed(content) if _DIGIT.search(part.text)), "")
    last = next(filter(_DIGIT.search, reversed(ending.split("\n"))), "")
    bare = _SOME_QUOTED.sub(lambda cells: _QUOTED.sub("x", cells[0]), last).strip(" ")
    for separator in "\t;|":
        if separator in bare:
            return Sheet(content, separator)
    if re.search(r"\d +[-+.\d]", bare) and not re.search(", |,$", bare):
        return Sheet(content, " ")
    return _split_by_commas(content, decimal)


def _same(texts: Iterable[str], others: Iterable[str]) -> bool:
    return all(text == other for text, other in zip_longest(texts, others))


def _counts_from_zero(texts: Iterable[str]) -> bool:
    return all(text == str(n) for n, text in enumerate(texts))


def _has_empty_corner(sheet: Sheet, top: int) -> bool:
    """Return whether the numbers on line `top` are column headings.

    They are if that line starts with empty cells, below which every row has a label.
    """
    lead = int(sheet.filled(top).argmax())
    if not lead or not sheet.widths[top + 1 :].any():
        return False

    def headings() -> Iterator[str]:
        return islice(sheet.row(top), lead, None)

    def labels() -> Iterator[str]:
        leading = filter(None, (c.where(c.columns < lead) for c in sheet.cells(top + 1)))
        placed = (zip(c.lines.tolist(), c.texts(), strict=True) for c in leading)
        for _, row in groupby(chain.from_iterable(placed), itemgetter(0)):
            yield "".join(map(itemgetter(1), row))

    counted = _counts_from_zero(headings()) and list(islice(labels(), 2)) == ["0", "1"]
    if counted or _same(headings(), labels()):
        return all(labels())
    return all(label and not is_number(label) for label in labels())


def _check_titles(sheet: Sheet, top: int) -> None:
    """Raise an error if a line above `top` looks like a row of data with a mistyped number."""
    numbers_less_words, has_word = np.zeros(top, np.int32), np.zeros(top, bool)
    for cells in sheet.cells(stop=top):
        np.add.at(numbers_less_words, cells.lines[cells.kinds == NUMBER], np.int32(1))
        np.add.at(numbers_less_words, cells.lines[cells.kinds > NUMBER], np.int32(-1))
        has_word[cells.lines[cells.kinds == WORD]] = True
    as_wide = sheet.widths[:top] == sheet.widths[top]
    if line := first_true(as_wide & ((numbers_less_words >= 0) | ~has_word)):
        word = next(cell for cell in sheet.row(line) if cell and not is_number(cell))
        raise InputError(f"line {line}: {word!r} is not a number; correct it, or add header: true")


def _header(sheet: Sheet, header: bool | None) -> int:
    """Return the line of the columns' names, or 0 if there is none. The data lie below it."""
    if not (top := first_true(sheet.rows_of_numbers(sheet.cells()))):
        return sheet.end
    above, width = last_true(sheet.widths[:top] > 0) or 0, sheet.widths[top]
    if header is not False and (
        _has_empty_corner(sheet, top) or (header and sheet.widths[above] != width)
    ):
        return top
    if header is None and width > 2 and _counts_from_zero(sheet.row(top)):
        below = ("".join(cells.texts()) for cells in sheet.cells(top + 1))
        if any("." in text or "," in text for text in below):
            raise InputError(
                f"line {top}: 0, 1, 2, ... could be a header or data; add header: true or header: "
                "false beside file"
            )
    if not header:
        _check_titles(sheet, top)
    return above


def _named_column(sheet: Sheet, names_line: int, width: int, column: Any) -> np.ndarray:
    """Return a mask over the columns that selects the one headed `column`."""
    padded = islice(chain(sheet.row(names_line), [""]), width)
    if (place := next((n for n, name in enumerate(padded) if name == str(column)), None)) is None:
        known = list(islice(filter(None, islice(sheet.row(names_line), width)), _MOST_HEADINGS))
        fix = suggest(column, known) if known else "the file has no header"
        raise InputError(f"column: no column is headed {column!r}; {fix}")
    kept = np.zeros(width, bool)
    kept[place] = True
    return kept


def _data_columns(sheet: Sheet, names_line: int, width: int) -> np.ndarray:
    """Return whether each column holds data, and is neither empty nor the rows' labels."""
    named, has_number = np.zeros(width, bool), np.zeros(width, bool)
    filled = sheet.filled(names_line)[:width]
    named[: len(filled)] = filled
    kept = named & (np.count_nonzero(named) > 1)  # a single word may be a title
    for cells in sheet.cells(names_line + 1):
        kept[cells.columns[cells.kinds != EMPTY]] = True
        has_number[cells.columns[cells.kinds == NUMBER]] = True
    if np.count_nonzero(kept) > 1:
        # The rows' labels are words, or have no heading beside others that do.
        first = int(kept.argmax())
        unnamed = not named[first] and named[kept][1:].all()
        kept[first] = has_number[first] and not unnamed
    return kept


def find_data(sheet: Sheet, column: Any, header: bool | None) -> Data:
    """Return the part of a sheet that holds the array. See `read_array` for the arguments."""
    heading = None if column is None else sheet.find(str(column))
    names_line = heading[0] if heading else _header(sheet, header)
    if not (width := int(sheet.widths[names_line + 1 :].max(initial=0))):
        raise InputError("holds no row of numbers alone; check it, or add column: NAME beside file")
    if column is None:
        return Data(sheet, names_line + 1, _data_columns(sheet, names_line, width))
    return Data(sheet, names_line + 1, _named_column(sheet, names_line, width, column))
