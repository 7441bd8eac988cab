"""Resolves what a file may give in place of a number or a list: arithmetic, a range, or a file."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._arithmetic import evaluated
from bellmanlp._experiments.array_files import SUFFIXES, read_array
from bellmanlp._experiments.footprint import Allowance, as_lists
from bellmanlp._experiments.yaml_reader import MOST_NODES, Unquoted
from pipeline.paths import as_path
from tasks.errors import InputError

# A season such as 2020-21 is a label.
_LABEL = re.compile(r"\d+(-\d+)+")
# The values of these keys are names, and never arithmetic.
_NAME_KEYS = "file", "function", "kind"
#: How many values may come from naming array files more than once.
MOST_REPEATED = 50_000_000
# This many typed values are left out of the count, so that the longest range fits beside them.
_UNCOUNTED = 10_000
# These fields accept an array in place of lists, which take several times the memory. A short array
# still becomes lists, so that an error quotes it as it would quote typed values.
_TAKE_ARRAYS = {
    *(f"model.{name}" for name in ("R", "Q", "P", "s_indices", "a_indices", "terminal")),
    *("model.k_grid", "model.z", "model.transition", "constraints.cost", "initial"),
}
_MOST_LISTED = 1000


def is_range(value: Any) -> bool:
    """Return whether a value is a range, such as {from: 0, to: 1, step: 0.1}."""
    keys = set(value) if isinstance(value, Mapping) else set()
    return "from" in keys and bool(keys & {"to", "step", "count"})


def _decimal(name: str, given: Mapping[str, Any], key: str) -> Fraction:
    """Return a range's entry as the exact decimal that was typed."""
    return Fraction(repr(checks.number(f"{name}.{key}", given.get(key))))


def _lazy_range(name: str, given: Mapping[str, Any]) -> tuple[int, Iterable[Any]]:
    """Return a range's length, and a generator of its values.

    The arithmetic is in exact fractions, so that no value has stray last digits.
    """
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
    scaled = (start + n * stride for n in range(count))
    return count, scaled if typed_whole and unit == 1 else (n / unit for n in scaled)


def listed(name: str, given: Mapping[str, Any]) -> list[Any]:
    """Return the values of a range as a list."""
    return list(_lazy_range(name, given)[1])


def _is_array_file(value: Mapping[str, Any]) -> bool:
    """Return whether a mapping names a file that holds an array, and not a model."""
    name = value.get("file")
    alone = set(value) == {"file"} and not str(name).lower().endswith((".py", ".npz"))
    return "kind" not in value and (alone or str(name).lower().endswith(SUFFIXES))


def _count(value: Any) -> int:
    """Return the number of scalars in nested lists and dicts."""
    if isinstance(value, list | dict):
        return sum(map(_count, value.values() if isinstance(value, dict) else value))
    return 1


class Resolver:
    """Resolves the values of one experiment file, and enforces the limits on their number."""

    def __init__(self, content: dict[str, Any], folder: Path, allowance: Allowance) -> None:
        self._folder, self._allowance = folder, allowance
        self._n_values = max(_count(content) - _UNCOUNTED, 0)
        self._n_repeated = 0
        self._arrays: dict[str, dict[str, np.ndarray]] = {}
        self._numbers: dict[str, Any] = {}

    def _range(self, name: str, given: dict[str, Any]) -> list[Any]:
        count, values = _lazy_range(name, given)
        self._n_values += count
        if self._n_values > MOST_NODES:
            raise InputError(
                f"{name}: this range takes the file over {MOST_NODES:,} values in all, counting "
                "each use of an alias; use fewer or shorter ranges, or keep the values in a .npy"
            )
        return list(values)

    def _array(self, given: dict[str, Any]) -> np.ndarray:
        """Return a file's array. It is read once, however many times and paths name it."""
        options = {key: value for key, value in given.items() if key != "file"}
        path = as_path("file", given["file"], self._folder)
        cached = self._arrays.setdefault(os.path.realpath(path), {})
        is_repeat = bool(cached)
        if (key := repr((path.suffix, sorted(options.items())))) not in cached:
            cached[key] = read_array(path, **options)
        self._n_repeated += is_repeat * cached[key].size
        if self._n_repeated > MOST_REPEATED:
            raise InputError(
                f"{path.name} is named again, and such repeats add over {MOST_REPEATED:,} values, "
                "counting each use of an alias; name it once, under model"
            )
        return cached[key]

    def resolved(self, name: str, value: Any) -> Any:
        """Return a value with its arithmetic, ranges and files worked out, at any depth."""
        if isinstance(value, Unquoted):
            if name.rpartition(".")[2] in _NAME_KEYS or _LABEL.fullmatch(value):
                return str(value)
            if value not in self._numbers:
                self._numbers[value] = evaluated(name, str(value))
            return self._numbers[value]
        if isinstance(value, list):
            return [self.resolved(name, entry) for entry in value]
        if not isinstance(value, dict):
            return value
        mapping = {
            str(key) if isinstance(key, str) else key: self.resolved(f"{name}.{key}", entry)
            for key, entry in value.items()
        }
        if is_range(mapping):
            return self._range(name, mapping)
        if not _is_array_file(mapping) or name in ("model", "sweep", "points"):
            return mapping
        checks.known_keys(mapping, ("file", "column", "decimal", "header"), f"the file in {name}")
        try:
            array = self._array(mapping)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        stays = name in _TAKE_ARRAYS and array.size > _MOST_LISTED
        return array if stays else as_lists(name, array, self._allowance)
