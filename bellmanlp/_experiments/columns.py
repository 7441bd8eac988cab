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
from bellmanlp._results.parts import estimate
from bellmanlp._results.solution import Solution
from bellmanlp._results.statistics import Namespace, is_pooled
from storage.format import Record, record_digest
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.errors import BellmanError, InputError, suggest

_KINDS = "mean", "std", "quantile", "gini"
_CALL = re.compile(r"\s*(\w+)\s*\(\s*['\"]?(\w+)['\"]?\s*(?:,\s*(?:q\s*=\s*)?([^\s)]+)\s*)?\)\s*")
_FORMS = 'write gini(k), "quantile(k, 0.9)" in quotes, or a function of a solution'


@dataclass(frozen=True)
class Statistic:
    """A column of a sweep's table: a named statistic of a variable, or a user's function."""

    #: A function's record; or a `kind`, the variable that it is `of`, and any other arguments.
    definition: Record
    function: portable.Portable | None = None

    @classmethod
    def stored(cls, definition: Record, run_code: bool) -> Statistic:
        function = portable.thaw(definition, run_code) if "functions" in definition else None
        return cls(definition, function)

    def check(self, name: str, model: BaseModel, problem: Problem) -> None:
        """Raise an error, before any solve, if the model lacks its variable or its period."""
        if self.function:
            return
        try:
            Namespace.before_solving(model, problem).check(self.definition["of"])
            if "t" in self.definition and not isinstance(problem, FiniteHorizon):
                raise InputError("t: the model has no horizon; remove it")
            if "pool" in self.definition and not (
                isinstance(problem, FiniteHorizon) or problem.can_end
            ):
                raise InputError("pool: the model has no horizon; remove it")
            checks.whole("t", self.definition.get("t", 0), 0, len(problem.operators) - 1)
        except InputError as error:
            raise InputError(f"statistics.{name}: {str(error).removeprefix('of: ')}") from None

    def __call__(self, solution: Solution) -> Record:
        """Return its value for a solution, and any standard error, as JSON."""
        if self.function:
            value = self.function(solution)
        else:
            arguments = dict(self.definition)
            kind, t = arguments.pop("kind"), arguments.pop("t", None)
            value = getattr(solution, kind)(**arguments)
            if t is not None:
                errors, value = getattr(value, "standard_error", None), value[t]
                value = value if errors is None else estimate(value, errors[t])
        array = checks.floats("its result", value, finite=False)
        if array.ndim > 1 or array.size > 10_000 or not np.isfinite(array).any():
            raise InputError(f"got {checks.shown(value)}; return a finite number, or a short list")
        entry = {"value": _listed(array)}
        if (error := getattr(value, "standard_error", None)) is not None:
            entry["standard_error"] = _listed(error)
        return entry


def _listed(numbers: Any) -> Any:
    """Return a number or an array as JSON, with null for whatever is not finite."""
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _named(field: str, given: Mapping[str, Any]) -> Statistic:
    """Read a statistic that is given as a mapping, such as `{quantile: k, q: 0.9}`."""
    checks.known_keys(given, (*_KINDS, "q", "t", "initial", "pool"), field)
    if len(kinds := [kind for kind in _KINDS if kind in given]) != 1:
        raise InputError(f"{field}: name one of {', '.join(_KINDS)}, as in {{gini: k}}")
    if not isinstance(given[kinds[0]], str) or ("q" in given) != (kinds == ["quantile"]):
        raise InputError(f"{field}: name a variable, and give q to a quantile alone; {_FORMS}")
    definition: Record = {"kind": kinds[0], "of": given[kinds[0]]}
    if "q" in given:
        definition["q"] = checks.number(f"{field}.q", given["q"], "[0, 1]")
    if "t" in given:
        definition["t"] = checks.whole(f"{field}.t", given["t"], 0)
    if is_pooled(pool := given.get("pool", False)):
        if "t" in given:
            raise InputError(f"{field}: pool makes one number of all periods; remove it, or t")
        definition["pool"] = (
            checks.floats(f"{field}.pool", pool).tolist() if np.ndim(pool) else True
        )
    if "initial" in given:
        start = given["initial"]
        listed = start.items() if isinstance(start, Mapping) else [(None, start)]
        levels = {n: checks.floats(f"{field}.initial", level).tolist() for n, level in listed}
        definition["initial"] = levels.get(None, levels)
    return Statistic(definition)


def _read(field: str, given: Any, functions: Mapping[str, Callable[..., Any]]) -> Statistic:
    """Read a statistic in any form: text like "gini(k)", a mapping, a function or its name."""
    if isinstance(given, str) and (call := _CALL.fullmatch(given)):
        kind = checks.choice(field, call[1], _KINDS)
        return _named(field, {kind: call[2]} | ({"q": call[3]} if call[3] else {}))
    if isinstance(given, Mapping):
        return _named(field, given)
    if isinstance(given, str) and given.isidentifier() and functions:
        if given not in functions:
            hint = suggest(given, functions)
            raise InputError(f"{field}: the model file has no {given!r}; {hint}")
        given = functions[given]
    if not callable(given):
        raise InputError(f"{field}: got {checks.shown(given)}; {_FORMS}")
    frozen = portable.freeze(field, given)
    return Statistic(frozen.record, frozen)


def read_statistics(
    given: Any, functions: Mapping[str, Callable[..., Any]] | None = None
) -> dict[str, Statistic]:
    """Return the statistics that a user asked for, by the names of their columns.

    A bare name refers to one of a model file's `functions`. If `given` is a list, each column is
    named after its entry.
    """
    if isinstance(given, str | list | tuple):
        listed = [given] if isinstance(given, str) else given
        names = (re.sub(r"[^\w.]+", "_", getattr(s, "__name__", str(s))).strip("_") for s in listed)
        given = dict(zip(names, listed, strict=True))
    if not isinstance(given, Mapping | None):
        raise InputError(f"statistics: got {checks.shown(given)}; give each by a name: {_FORMS}")
    statistics = {}
    for name, entry in (given or {}).items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"statistics: {checks.shown(name)} is no column's name; use a word")
        statistics[name] = _read(f"statistics.{name}", entry, functions or {})
    return statistics


def check_names(field: str, names: Collection[str], taken: Collection[str]) -> None:
    """Raise an error if any of `names` is already the name of a column."""
    for name in names:
        if name in taken or name in tables.COLUMNS:
            raise InputError(f"{field}: tables have a column {name!r} already; rename it")


def wanting(statistics: Mapping[str, Statistic], record: Record) -> list[str]:
    """Return the names of the statistics that must be computed for a record.

    Those are the ones that it lacks, that failed, that it holds under another definition, or that
    may have changed with a package or a file.
    """
    stored = record.get("statistics", {})
    return [
        name
        for name, statistic in statistics.items()
        if "value" not in stored.get(name, ())
        or record_digest(stored[name]["definition"]) != record_digest(statistic.definition)
        or reaches_out(statistic.definition)
    ]


def measured(statistic: Statistic, solution: Solution) -> Record:
    """Return a statistic's entry in a record. An error is recorded, so the solve is not lost."""
    # The record has the grid's warnings, unless they depend on a start, as under a horizon.
    solution._deferred, solution._checks_grid = (
        [],
        solution._has_horizon or solution._problem.can_end,
    )
    try:
        entry = statistic(solution)
    except BellmanError as error:
        entry = {"error": str(error)}
    except Exception as error:
        entry = {"error": f"raised {type(error).__name__} ({error})"}
    return {**entry, "warnings": solution._deferred, "definition": statistic.definition}


def differ(stored: Any, fresh: Any, size: float = 0.0) -> bool:
    """Return whether two results differ by more than round-off. `size` is their typical scale."""
    old, new = np.array(stored, float), np.array(fresh, float)
    return old.shape != new.shape or not np.allclose(old, new, 1e-7, 1e-9 * size + 1e-12, True)
