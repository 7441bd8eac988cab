"""The cells of a text table, split a piece at a time and kept in a few bytes each.

A Python string for every cell would take dozens of times the size of the file. So only one piece
of the table is strings at any moment, and questions about the whole are answered with arrays.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, filterfalse, repeat
from typing import NamedTuple

import numpy as np

from tasks.errors import InputError

#: About how many characters are split into cells at once.
PIECE_SIZE = 2**16
#: The kinds of cell. A malformed one looks like a number gone wrong, such as 0.5x or #N/A.
EMPTY, NUMBER, MALFORMED, WORD = range(4)

NUMERAL = re.compile(
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?) ?%?", re.IGNORECASE
)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(([.,' ])\d{3})(\2\d{3})*([.,]\d+)?")
_MALFORMED = re.compile(r"[-+]?[\d.,]+\S{0,3}|nan|NaN|NA|#\S+")
# A comment starts with #, but a spreadsheet's error such as #N/A is not one.
_COMMENT = re.compile(r'^[ "]*#(?![A-Z][A-Z/0]+[!?]?\b|#).*', re.MULTILINE)
_SPACE = re.compile(r"\s")
_csv_reader = partial(csv.reader, skipinitialspace=True)


def is_number(cell: str) -> bool:
    return bool(NUMERAL.fullmatch(cell) or GROUPED.fullmatch(cell))


class Passage(NamedTuple):
    """Whole lines of a file, the first of which has the number `line`."""

    line: int
    text: str


def passages(text: str) -> list[Passage]:
    """Cut text into short runs of lines, with comments blanked. A long line is its own run."""
    parts, start, line = [], 0, 1
    while start < len(text):
        end = text.rfind("\n", start, start + PIECE_SIZE)
        if end < 0 and (end := text.find("\n", start)) < 0:
            end = len(text)
        part = text[start:end]
        parts.append(Passage(line, _COMMENT.sub("", part) if "#" in part else part))
        start, line = end + 1, line + part.count("\n") + 1
    return parts


class _Piece(NamedTuple):
    """The cells of a few lines, or of a part of one long line."""

    #: The line and the column of its first cell.
    line: int
    column: int
    #: The number of cells on each line.
    widths: np.ndarray
    kinds: np.ndarray
    #: The cells, joined by line breaks.
    text: str


def _kind(cell: str) -> int:
    """Classify a cell that is not a plain numeral."""
    if not cell:
        return EMPTY
    return NUMBER if GROUPED.fullmatch(cell) else MALFORMED if _MALFORMED.fullmatch(cell) else WORD


def _kinds(cells: list[str]) -> np.ndarray:
    """Return the kind of each cell, classifying each distinct text once."""
    if others := {cell: _kind(cell) for cell in filterfalse(NUMERAL.fullmatch, set(cells))}:
        return np.fromiter(map(others.get, cells, repeat(NUMBER)), np.uint8, len(cells))
    return np.full(len(cells), NUMBER, np.uint8)


def _split_lines(text: str, separator: str) -> tuple[list[str], list[int]]:
    """Return the cells of a short passage, and how many of them each line has."""
    lines = text.split("\n")
    if separator == " ":
        return text.split(), list(map(len, map(str.split, lines)))
    if '"' not in text and separator not in text:
        return list(map(str.strip, lines)), [1] * len(lines)
    if '"' not in text:
        cells = text.replace(separator, "\n").split("\n")
        return list(map(str.strip, cells)), [line.count(separator) + 1 for line in lines]
    rows = list(_csv_reader(lines, delimiter=separator))
    if len(rows) < len(lines):  # a quote that is left open must not swallow the next line
        rows = [next(_csv_reader([line], delimiter=separator)) for line in lines]
    return list(map(str.strip, chain.from_iterable(rows))), list(map(len, rows))


def _split_at_spaces(line: str) -> Iterator[list[str]]:
    """Yield the cells of one long line that whitespace separates, some at a time."""
    start = 0
    while start < len(line):
        end = space.end() if (space := _SPACE.search(line, start + PIECE_SIZE)) else len(line)
        yield line[start:end].split()
        start = end


def _split_long_line(line: str, separator: str) -> Iterator[list[str]]:
    """Yield the cells of one long line, some at a time."""
    start = 0

    def parts() -> Iterator[str]:
        # Each ends with a separator. The reader asks for another only if that was inside quotes.
        nonlocal start
        reach = len(line) if separator == '"' else PIECE_SIZE
        while start < len(line):
            end = line.find(separator, start + reach) + 1 or len(line)
            part, start, reach = line[start:end], end, 0
            yield part

    while start < len(line):
        cells = next(_csv_reader(parts(), delimiter=separator))
        if start < len(line):
            cells.pop()  # the cell after the last separator belongs to the next part
        yield list(map(str.strip, cells))


def _pieces(passage: Passage, separator: str) -> list[_Piece]:
    """Split a passage into cells, and leave out the lines whose cells are all empty."""
    if not passage.text.strip():
        return []
    if len(passage.text) < PIECE_SIZE:
        cells, counts = _split_lines(passage.text, separator)
        kinds, widths = _kinds(cells), np.array(counts)
        if not kinds.all():
            lines = np.repeat(np.arange(len(widths)), widths)
            filled = np.bincount(lines[kinds != EMPTY], minlength=len(widths)) > 0
            cells = list(compress(cells, filled[lines].tolist()))
            kinds, widths = kinds[filled[lines]], widths * filled
        widths = widths.astype(np.min_scalar_type(widths.max()))
        return [_Piece(passage.line, 0, widths, kinds, "\n".join(cells))] if cells else []
    line, pieces, column = passage.text, [], 0
    parts = _split_at_spaces(line) if separator == " " else _split_long_line(line, separator)
    for cells in filter(None, parts):
        widths = np.array([len(cells)])
        pieces.append(_Piece(passage.line, column, widths, _kinds(cells), "\n".join(cells)))
        column += len(cells)
    return pieces if any(piece.kinds.any() for piece in pieces) else []


@dataclass(frozen=True)
class Cells:
    """Some of the cells of one piece, in reading order, with an entry for each in every array."""

    lines: np.ndarray
    columns: np.ndarray
    kinds: np.ndarray
    #: The text of the whole piece, and the indices of these cells among its cells.
    source: str
    places: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def where(self, chosen: np.ndarray) -> Cells:
        """Return the cells that a boolean mask selects."""
        if chosen.all():
            return self
        lines, columns, kinds = self.lines[chosen], self.columns[chosen], self.kinds[chosen]
        return Cells(lines, columns, kinds, self.source, self.places[chosen])

    def texts(self) -> list[str]:
        every = self.source.split("\n")
        return every if len(every) == len(self) else [every[n] for n in self.places.tolist()]


class Sheet:
    """A table's cells. A row is a line with a nonempty cell, and is indexed by its line number."""

    def __init__(self, content: list[Passage], separator: str) -> None:
        try:
            self._pieces = [piece for part in content for piece in _pieces(part, separator)]
        except csv.Error as error:
            raise InputError(f"is not a table ({error}); save it as CSV") from None
        #: The line after the last.
        self.end = max((piece.line + len(piece.widths) for piece in self._pieces), default=1)
        widest = max((piece.column + int(piece.widths.max()) for piece in self._pieces), default=0)
        #: The number of cells on each line, which is zero unless the line is a row.
        self.widths = np.zeros(self.end, np.min_scalar_type(widest))
        for line, column, widths, _, _ in self._pieces:
            self.widths[line : line + len(widths)] = column + widths

    def cells(self, start: int = 0, stop: int | None = None) -> Iterator[Cells]:
        """Yield the cells from line `start` up to line `stop`, a piece at a time."""
        stop = self.end if stop is None else stop
        for line, column, counts, kinds, text in self._pieces:
            if line < stop and line + len(counts) > start:
                widths, places = counts.astype(np.intp), np.arange(len(kinds))
                lines = np.repeat(np.arange(line, line + len(widths)), widths)
                columns = column + places - np.repeat(np.cumsum(widths) - widths, widths)
                every = Cells(lines, columns, kinds, text, places)
                if cells := every.where((lines >= start) & (lines < stop)):
                    yield cells

    def row(self, line: int) -> Iterator[str]:
        """Return an iterator over the text of each cell on a line."""
        return chain.from_iterable(cells.texts() for cells in self.cells(line, line + 1))

    def filled(self, line: int) -> np.ndarray:
        """Return whether each cell of a row has anything in it."""
        kinds = [cells.kinds != EMPTY for cells in self.cells(line, line + 1)]
        return np.concatenate(kinds) if kinds else np.zeros(0, bool)

    def find(self, text: str) -> tuple[int, int] | None:
        """Return the line and the column of the first cell that holds just this text."""
        for cells in self.cells():
            if text in cells.source and text in (texts := cells.texts()):
                place = texts.index(text)
                return int(cells.lines[place]), int(cells.columns[place])
        return None

    def rows_of_numbers(self, cells: Iterable[Cells]) -> np.ndarray:
        """Return whether each line is a row of numbers, judging by these cells alone.

        It is if it has a number, and all of its nonempty cells after the first are numbers.
        """
        numeric, has_text, last_line = np.zeros(self.end, bool), np.zeros(self.end, bool), 0
        for part in filter(None, (part.where(part.kinds != EMPTY) for part in cells)):
            comes_later = part.lines == np.append(last_line, part.lines[:-1])
            numeric[part.lines[part.kinds == NUMBER]] = True
            has_text[part.lines[comes_later & (part.kinds != NUMBER)]] = True
            last_line = part.lines[-1]
        numeric[has_text] = False
        return numeric
