"""The statistics that a sweep keeps of each solution, as users write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions import portable
from bellmanlp._functions.purity import reaches_out
from bellmanlp._models.base import BaseModel
from bellmanlp._results import tables
from bellmanlp._results.solution import Solution
from bellmanlp._results.statistics import variables_of
from storage.format import Record, record_digest
from tasks.bellman import Problem
from tasks.errors import BellmanError, InputError, suggest
from tasks.streams.stream import Stream

_KINDS = "mean", "std", "quantile", "gini"
_CALL = re.compile(r"\s*(\w+)\s*\(\s*['\"]?(\w+)['\"]?\s*(?:,\s*(?:q\s*=\s*)?([^\s)]+)\s*)?\)\s*")
_FORMS = 'write gini(k), "quantile(k, 0.9)" in quotes, or a function of a solution'


@dataclass(frozen=True)
class Statistic:
    #: A function's record; or a `kind`, the variable that it is `of`, and any `q`, `t`, `initial`.
    definition: Record
    function: portable.Portable | None = None

    @classmethod
    def stored(cls, definition: Record, run_code: bool) -> Statistic:
        own = portable.thaw(definition, run_code) if "functions" in definition else None
        return cls(definition, own)

    def check(self, name: str, model: BaseModel, problem: Problem | Stream) -> None:
        if self.function:
            return
        try:
            variables_of(model, problem, None, {"policy": None}, None).check(self.definition["of"])
            if "t" in self.definition and not problem.periods:
                raise InputError("t: the model has no horizon; remove it")
            checks.whole("t", self.definition.get("t", 0), 0, max(problem.periods - 1, 0))
        except InputError as error:
            raise InputError(f"statistics.{name}: {str(error).removeprefix('of: ')}") from None

    def __call__(self, solution: Solution) -> Record:
        if self.function:
            found = self.function(solution)
        else:
            own = dict(self.definition)
            kind, t = own.pop("kind"), own.pop("t", None)
            found = getattr(solution, kind)(**own)
            found = found if t is None else found[t]
        array = checks.floats("its result", found, finite=False)
        if array.ndim > 1 or array.size > 10_000 or not np.isfinite(array).any():
            raise InputError(f"got {checks.shown(found)}; return a finite number, or a short list")
        own = {"value": np.where(np.isfinite(array), array, None).tolist()}  # type: ignore[call-overload]
        if (error := getattr(found, "standard_error", None)) is not None:
            own["standard_error"] = np.array(error).tolist()
        return own


def _named(field: str, given: Mapping[str, Any]) -> Statistic:
    checks.known_keys(given, (*_KINDS, "q", "t", "initial"), field)
    if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
        raise InputError(f"{field}: name one of {', '.join(_KINDS)}, as in {{gini: k}}")
    if not isinstance(given[kinds[0]], str) or ("q" in given) != (kinds == ["quantile"]):
        raise InputError(f"{field}: name a variable, and give q to a quantile alone; {_FORMS}")
    own: Record = {"kind": kinds[0], "of": given[kinds[0]]}
    if "q" in given:
        own["q"] = checks.number(f"{field}.q", given["q"], "[0, 1]")
    if "t" in given:
        own["t"] = checks.whole(f"{field}.t", given["t"], 0)
    if "initial" in given:
        start = given["initial"]
        listed = start.items() if isinstance(start, Mapping) else [(None, start)]
        levels = {n: checks.floats(f"{field}.initial", level).tolist() for n, level in listed}
        own["initial"] = levels.get(None, levels)
    return Statistic(own)


def _read(field: str, given: Any, functions: Mapping[str, Callable[..., Any]]) -> Statistic:
    if isinstance(given, str) and (call := _CALL.fullmatch(given)):
        kind = checks.choice(field, call[1], _KINDS)
        return _named(field, {kind: call[2]} | ({"q": call[3]} if call[3] else {}))
    if isinstance(given, Mapping):
        return _named(field, given)
    if isinstance(given, str) and given.isidentifier() and functions:
        if given not in functions:
            raise InputError(
                f"{field}: the model file has no {given!r}; {suggest(given, functions)}"
            )
        given = functions[given]
    if not callable(given):
        raise InputError(f"{field}: got {checks.shown(given)}; {_FORMS}")
    frozen = portable.freeze(field, given)
    return Statistic(frozen.record, frozen)


def read_statistics(
    given: Any, functions: Mapping[str, Callable[..., Any]] | None = None
) -> dict[str, Statistic]:
    """A name alone refers to one of a model file's `functions`. A list is named for its entries."""
    if isinstance(given, str | list | tuple):
        listed = [given] if isinstance(given, str) else given
        names = (re.sub(r"[^\w.]+", "_", getattr(s, "__name__", str(s))).strip("_") for s in listed)
        given = dict(zip(names, listed, strict=True))
    if not isinstance(given, Mapping | None):
        raise InputError(f"statistics: got {checks.shown(given)}; give each by a name: {_FORMS}")
    found = {}
    for name, entry in (given or {}).items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"statistics: {checks.shown(name)} is no column's name; use a word")
        found[name] = _read(f"statistics.{name}", entry, functions or {})
    return found


def check_names(field: str, names: Collection[str], taken: Collection[str]) -> None:
    for name in names:
        if name in taken or name in tables.COLUMNS:
            raise InputError(f"{field}: tables have a column {name!r} already; rename it")


def wanting(statistics: Mapping[str, Statistic], record: Record) -> list[str]:
    """Return the statistics that a record lacks, or holds by another definition, or failed in;
    and those that may have changed with a package or a file.
    """
    held = record.get("statistics", {})
    return [
        name
        for name, statistic in statistics.items()
        if "value" not in held.get(name, ())
        or record_digest(held[name]["definition"]) != record_digest(statistic.definition)
        or reaches_out(statistic.definition)
    ]


def measured(statistic: Statistic, solution: Solution) -> Record:
    """Return what a record keeps of a statistic. Its fault must not cost the solve."""
    solution._heard, solution._checks_grid = [], False  # the record speaks of the grid already
    try:
        found = statistic(solution)
    except BellmanError as error:
        found = {"error": str(error)}
    except Exception as error:
        found = {"error": f"raised {type(error).__name__} ({error})"}
    return {**found, "warnings": solution._heard, "definition": statistic.definition}


def differ(stored: Any, again: Any, size: float = 0.0) -> bool:
    old, new = np.array(stored, float), np.array(again, float)
    return old.shape != new.shape or not np.allclose(old, new, 1e-7, 1e-9 * size + 1e-12, True)
