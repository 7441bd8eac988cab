"""A `Model`'s fields as the JSON and arrays of an archive's point, and back."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bellmanlp._functions.capture import Captured, restore
from bellmanlp._functions.parameter_values import as_passed, copy_of
from bellmanlp._functions.parameters import in_json
from bellmanlp._models import variables
from bellmanlp._models.base import stored
from storage.format import DETAILS, Array, Record
from tasks.compile.plain import Entries

# A stored array costs several files, so one with up to this many entries is written out instead.
_MOST_INLINE = 400


def describe(name: str, value: Any, arrays: dict[str, Array]) -> Any:
    """Return a field as JSON. Large arrays go in `arrays`, under names that start from `name`."""
    if isinstance(value, Captured):
        return value.record
    if isinstance(value, Entries):
        return {"object": describe(name, vars(value), arrays)}
    if isinstance(value, Mapping):  # as a list, since the order counts and a key may be a tuple
        return [
            {"name": list(key) if isinstance(key, tuple) else key}
            | {"value": describe(f"{name}_{n}", item, arrays)}
            for n, (key, item) in enumerate(value.items())
        ]
    if isinstance(value, tuple):
        return {"pair": [describe(f"{name}_{n}", item, arrays) for n, item in enumerate(value)]}
    if not isinstance(value, np.ndarray):
        return in_json(value)
    if value.size <= _MOST_INLINE and np.isfinite(value).all():
        return value.tolist()
    return stored(arrays, f"model_{name}", value)


def rebuild(record: Any, load: Callable[[str], np.ndarray], run_code: bool) -> Any:
    """Return the field that `describe` recorded. `load` reads a stored array by its name."""
    match record:
        case {"functions": _}:
            return restore(record, run_code)
        case {"array": name}:
            return load(name)
        case {"object": entries}:
            return Entries(**rebuild(entries, load, run_code) or {})
        case {"pair": items}:
            return tuple(rebuild(item, load, run_code) for item in items)
        case [{"name": _}, *_]:
            keys = (tuple(e["name"]) if isinstance(e["name"], list) else e["name"] for e in record)
            values = (rebuild(entry["value"], load, run_code) for entry in record)
            return dict(zip(keys, values, strict=True))
    return record


def fields_of(record: Record, load: Callable[[str], np.ndarray], run_code: bool) -> Record:
    """Return the arguments that build a stored `Model`, with its levels typed as they were."""
    floats = record.get(DETAILS, {}).get("floats", ())
    fields = {n: rebuild(value, load, run_code) for n, value in record.items() if n != DETAILS}
    if "continuous" in fields:
        fields["continuous"] = fields["continuous"].split()
    for name, value in fields.get("params", {}).items():  # a record's lists stand for arrays
        fields["params"][name] = as_passed(name, copy_of(name, value), ())
    for field in fields.keys() & set(variables.FIELDS):
        is_drawn = field in variables.DRAWN
        for key, entry in fields[field].items():
            typed = variables.typed_again(key, entry[0] if is_drawn else entry, floats)
            fields[field][key] = (typed, entry[1]) if is_drawn else typed
    return fields


def by_name(entries: list[Record]) -> Record:
    """Return a described mapping as a dict, with its values left as JSON."""

    def plain(value: Any) -> Any:
        match value:
            case {"object": inner} | ([{"name": _}, *_] as inner):
                return by_name(inner)
        return value

    return {entry["name"]: plain(entry["value"]) for entry in entries}
