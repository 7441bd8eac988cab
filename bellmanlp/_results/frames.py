"""Tables as pandas frames that Stata takes."""

import re
from itertools import chain, count
from typing import Any

import pandas

# Stata refuses these as names.
_RESERVED = """
    aggregate array boolean break byte case catch class colvector complex const continue default
    delegate delete do double else eltypedef end enum explicit export external float for friend
    function global goto if in inline int local long NULL pragma protected quad rowvector short
    typedef typename using virtual with _all _N _skip _b _pi strL _pred _coef _rc _cons _se _n
"""


def stata_names(columns: Any) -> list[str]:
    """Return a distinct name that Stata allows for each column."""
    names: list[str] = []
    for column in columns:
        stem = re.sub(r"\W", "_", str(column))[:29] or "_"
        stem = f"_{stem}" if stem[0].isdigit() or stem in _RESERVED.split() else stem
        numbered = (f"{stem[: 31 - len(str(n))]}_{n}" for n in count(1))
        names.append(next(name for name in chain([stem], numbered) if name not in names))
    return names


class Table(pandas.DataFrame):
    """A frame whose `to_stata` takes long text, any alphabet, and names such as `shocks.sigma`.

    Users' pickles of `Archive.table()` refer to this class by its module and name.
    """

    @property
    def _constructor(self) -> type:
        return Table

    def to_stata(self, path: Any, **options: Any) -> None:
        frame, names = pandas.DataFrame(self).copy(), stata_names(self.columns)
        labels = {name: str(column)[:80] for name, column in zip(names, self.columns, strict=True)}
        frame.columns = names
        for name in frame.columns[frame.dtypes == object]:  # noqa: E721
            values = frame[name].dropna()
            if values.map(lambda value: isinstance(value, int | float)).all():
                frame[name] = frame[name].astype(float)
            else:
                frame[name] = frame[name].map(str, na_action="ignore").fillna("")
        frame.to_stata(path, **{"version": 118, "variable_labels": labels} | options)
