"""A table of points for a terminal."""

import textwrap

from bellmanlp._results import tables
from storage.format import Record

_WIDEST_CELL = 22


def _block(columns: list[list[str]]) -> list[str]:
    """Return columns of text as aligned lines."""
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*columns, strict=True)]


def _width(columns: list[list[str]]) -> int:
    return sum(max(map(len, column)) + 2 for column in columns) - 2


def as_text(rows: list[Record], notes: list[str], width: int = 80) -> str:
    """Return the rows as a table for a terminal, followed by their errors and the `notes`.

    Columns that do not fit in `width` go into a further table, which begins with the same keys.
    """
    lines, keys = tables.summary(rows)
    columns = [
        [cell if len(cell) <= _WIDEST_CELL else f"{cell[:11]}...{cell[-8:]}" for cell in column]
        for column in zip(*lines, strict=True)
        if column[0] not in tables.MOMENTS[2:]
    ]
    if not 0 < _width(columns[:keys]) <= width / 2 and _width(columns) > width:
        columns.insert(keys, columns.pop())  # the id then leads further tables
        lead = columns[keys : keys + 1]
    else:
        lead = columns[:keys]
    blocks: list[list[list[str]]] = [[]]
    for column in columns:
        if _width([*blocks[-1], column]) > width:
            blocks.append(list(lead))
        if not any(column is other for other in blocks[-1]):
            blocks[-1].append(column)
    errors = [f"{row['id'][:8]}: {row['error']}" for row in tables.current(rows) if row["error"]]
    multichain = [
        f"{row['id'][:8]}: the moments are of class {row['main_class'] + 1} of {row['classes']}"
        for row in rows
        if (row["classes"] or 0) > 1
    ]
    footer = (
        line
        for note in [*errors, *multichain, *tables.coarse_grids(rows), *notes]
        for line in textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
    )
    return tables.printable("\n".join(["\n\n".join("\n".join(_block(b)) for b in blocks), *footer]))
