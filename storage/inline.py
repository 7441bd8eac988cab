"""Small arrays that are kept in a point's attributes, since a stored one costs three inodes."""

import numpy as np

from storage.format import Array, Record

_MAX_NUMBERS = 1200


def to_inline(array: Array) -> Record | None:
    """Return an entry with the array's values or run-length code, or None if both are long."""
    flat = array.data.reshape(-1)
    entry = {"dtype": flat.dtype.str, "shape": list(array.data.shape), **(array.attributes or {})}
    if flat.dtype.kind == "i" and len(flat):
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        if 2 * len(starts) < min(_MAX_NUMBERS, len(flat)):
            runs = np.column_stack([flat[starts], np.diff(starts, append=len(flat))])
            return entry | {"runs": runs.tolist()}
    short = len(flat) <= _MAX_NUMBERS and np.isfinite(flat).all()
    return entry | {"values": flat.tolist()} if short else None


def is_inline(entry: Record) -> bool:
    """Return whether an array's entry holds its data, rather than referring to files."""
    return "files" not in entry


def from_inline(entry: Record) -> np.ndarray:
    if "values" in entry:
        return np.array(entry["values"], entry["dtype"]).reshape(entry["shape"])
    values, counts = np.array(entry["runs"]).T
    return np.repeat(values.astype(entry["dtype"]), counts).reshape(entry["shape"])
