"""Small arrays that are kept in a point's attributes, since a stored one costs three inodes."""

import numpy as np

from storage.format import Array, Record

_MOST_NUMBERS = 1200


def inlined(array: Array) -> Record | None:
    """Return the array's `values`, or its `runs` of equal ones; or None if both are long."""
    flat = array.data.reshape(-1)
    own = {"dtype": flat.dtype.str, "shape": list(array.data.shape), **(array.attributes or {})}
    if flat.dtype.kind == "i" and len(flat):
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        if 2 * len(starts) < min(_MOST_NUMBERS, len(flat)):
            runs = np.column_stack([flat[starts], np.diff(starts, append=len(flat))])
            return own | {"runs": runs.tolist()}
    short = len(flat) <= _MOST_NUMBERS and np.isfinite(flat).all()
    return own | {"values": flat.tolist()} if short else None


def is_inline(entry: Record) -> bool:
    return "files" not in entry


def restored(entry: Record) -> np.ndarray:
    if "values" in entry:
        return np.array(entry["values"], entry["dtype"]).reshape(entry["shape"])
    values, counts = np.array(entry["runs"]).T
    return np.repeat(values.astype(entry["dtype"]), counts).reshape(entry["shape"])
