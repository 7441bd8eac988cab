"""A `Model`'s fields as the JSON and arrays of an archive's point, and back."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bellmanlp._functions.capture import Captured, restore
from bellmanlp._models.base import stored
from storage.format import Array, Record

# A stored array costs several files, so one with up to this many entries is written out instead.
_MOST_INLINE = 400


def describe(name: str, value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, Captured):
        return value.record
    if isinstance(value, Mapping):  # as a list, since the order counts and a key may be a tuple
        return [
            {"name": list(key) if isinstance(key, tuple) else key}
            | {"value": describe(f"{name}_{n}", item, arrays)}
            for n, (key, item) in enumerate(value.items())
        ]
    if isinstance(value, tuple):
        return {"pair": [describe(f"{name}_{n}", item, arrays) for n, item in enumerate(value)]}
    if not isinstance(value, np.ndarray):
        return value
    if value.size <= _MOST_INLINE and np.isfinite(value).all():
        return value.tolist()
    return stored(arrays, f"model_{name}", value)


def rebuild(record: Any, load: Callable[[str], np.ndarray], run_code: bool) -> Any:
    match record:
        case {"functions": _}:
            return restore(record, run_code)
        case {"array": name}:
            return load(name)
        case {"pair": items}:
            return tuple(rebuild(item, load, run_code) for item in items)
        case [{"name": _}, *_]:
            keys = (tuple(e["name"]) if isinstance(e["name"], list) else e["name"] for e in record)
            values = (rebuild(entry["value"], load, run_code) for entry in record)
            return dict(zip(keys, values, strict=True))
    return record


def by_name(entries: list[Record]) -> Record:
    return {entry["name"]: entry["value"] for entry in entries}
