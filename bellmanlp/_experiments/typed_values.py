"""What may stand for a number or a list: arithmetic, a range, or a file."""

import math
import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from bellmanlp import _checks as checks
from bellmanlp._arithmetic import evaluated
from bellmanlp._experiments.array_files import SUFFIXES, read_array
from bellmanlp._experiments.yaml_reader import MOST_NODES, Unquoted
from pipeline.paths import as_path
from tasks.errors import InputError

# A season such as 2020-21 is a label.
_LABEL = re.compile(r"\d+(-\d+)+")
_NAMES = "file", "function", "kind"


def is_range(value: Any) -> bool:
    own = set(value) if isinstance(value, Mapping) else set()
    return "from" in own and bool(own & {"to", "step", "count"})


def _decimal(name: str, given: Mapping[str, Any], key: str) -> Fraction:
    return Fraction(repr(checks.number(f"{name}.{key}", given.get(key))))


def listed(name: str, given: Mapping[str, Any]) -> list[Any]:
    """Write a range out. It is worked in decimals, so that no value has stray last digits."""
    checks.known_keys(given, ("from", "to", "step", "count"), f"the range in {name}")
    if ("step" in given) == ("count" in given):
        raise InputError(f"{name}: give a range either step or count")
    first, last = (_decimal(name, given, key) for key in ("from", "to"))
    if "count" in given:
        count = checks.whole(f"{name}.count", given["count"], 1 + (first != last), MOST_NODES)
        step = (last - first) / max(count - 1, 1)
    else:
        step = _decimal(name, given, "step")
        if not step or (last - first) / step < 0:
            raise InputError(
                f"{name}.step: {float(step):g} never leads from {float(first):g} to "
                f"{float(last):g}; change its {'sign' if step else 'size'}"
            )
        steps = (last - first) / step
        if (count := math.floor(steps + Fraction(1, 10**9)) + 1) > MOST_NODES:
            raise InputError(f"{name}: the range has over {MOST_NODES:,} values; raise its step")
        if count > 1 and abs(steps - count + 1) < 1e-9:  # a step such as 1/3 was rounded
            step = (last - first) / (count - 1)
    typed_whole = not any(isinstance(given.get(key), float) for key in ("from", "to", "step"))
    unit = math.lcm(first.denominator, step.denominator)
    start, stride = int(first * unit), int(step * unit)
    whole = (start + n * stride for n in range(count))
    return list(whole) if typed_whole and unit == 1 else [own / unit for own in whole]


def _is_array_file(value: Mapping[str, Any]) -> bool:
    name = value.get("file")
    alone = set(value) == {"file"} and not str(name).lower().endswith((".py", ".npz"))
    return "kind" not in value and (alone or str(name).lower().endswith(SUFFIXES))


def resolved(name: str, value: Any, folder: Path) -> Any:
    """Return a file's value with all of those worked out, at any depth."""
    if isinstance(value, Unquoted):
        plain = name.rpartition(".")[2] in _NAMES or _LABEL.fullmatch(value)
        return str(value) if plain else evaluated(name, str(value))
    if isinstance(value, list):
        return [resolved(name, entry, folder) for entry in value]
    if not isinstance(value, dict):
        return value
    own = {
        str(key) if isinstance(key, str) else key: resolved(f"{name}.{key}", entry, folder)
        for key, entry in value.items()
    }
    if is_range(own):
        return listed(name, own)
    if not _is_array_file(own) or name in ("model", "sweep", "points"):
        return own
    checks.known_keys(own, ("file", "column", "decimal", "header"), f"the file in {name}")
    try:
        return read_array(as_path("file", own.pop("file"), folder), **own).tolist()
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
