"""Builds the model of each point of an experiment file. Points share arrays where they can."""

import hashlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._experiments import yaml_reader
from bellmanlp._experiments.expansion import SETTINGS
from bellmanlp._experiments.footprint import (
    Allowance,
    as_lists,
    bytes_as_floats,
    bytes_as_lists,
    bytes_of_shocks,
    is_list_of_numbers,
)
from bellmanlp._experiments.model_files import PythonFile, load_mdp
from bellmanlp._models.base import without_rivals
from bellmanlp._models.equilibrium import Subject
from bellmanlp._models.library import LIBRARY
from bellmanlp._models.mdp import MDP, from_arrays
from bellmanlp._models.shocks import with_shock_changes
from pipeline.paths import as_path
from storage.format import Record
from tasks.errors import InputError, nearest, suggest

Result = TypeVar("Result")

_KINDS = (*LIBRARY, "mdp", "python")
# With null for one of these, a point has none, whatever the model has.
_MAY_BE_NULL = "horizon", "terminal", "survival", "criterion", "taste_shocks"
# A point's record holds these fields in full, and also every argument of a model file.
_RECORDED = "z", "transition"
# A record is copied about this many times more while it is written and read back.
_TRANSIENT_COPIES = 2
# Any beta below this is accepted for a table whose rows sum to one.
_SAFE_BETA = 1 - 1e-9


def _fingerprint(value: Any) -> str:
    """Return short text that differs between different values.

    An array is identified by its `id`, which is enough because each file is read only once.
    """
    if isinstance(value, list):
        text = repr(value if is_list_of_numbers(value) else list(map(_fingerprint, value)))
        return f"[{hashlib.sha256(text.encode()).hexdigest()}]"
    return f"<array {id(value)}>" if isinstance(value, np.ndarray) else repr(value)


def _tables_serve_any_beta(fields: dict[str, Any]) -> bool:
    """Return whether an MDP with these fields can share its tables with one of another beta."""
    beta, rule = fields.get("beta"), fields.get("row_sums")
    is_safe = isinstance(beta, int | float) and beta < _SAFE_BETA
    return is_safe and "horizon" not in fields and rule in (None, "normalize")


class PointModels:
    """Builds each point's model, reading each file once."""

    def __init__(self, base: dict[str, Any], folder: Path, allowance: Allowance) -> None:
        self._base, self._folder, self._allowance = base, folder, allowance
        self._python: dict[tuple[Path, str], PythonFile] = {}
        self._mdps: dict[tuple[Path | None, str], MDP] = {}
        self._arguments: dict[str, Any] = {}
        self._results: dict[tuple[Callable[..., Any], int], tuple[Any, Any]] = {}

    def _memoised(self, work: Callable[[Any], Result], value: Any) -> Result:
        """Return `work(value)`, computed once for each list, dict or array that points share."""
        if not isinstance(value, list | dict | np.ndarray):
            return work(value)
        if (key := (work, id(value))) not in self._results:
            self._results[key] = work(value), value  # keeping it stops its id being reused
        return self._results[key][0]

    def _fields(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the base model's fields with one point's changes applied."""
        if isinstance(nested := changes.get("model"), dict):
            changes = {**nested, **{name: v for name, v in changes.items() if name != "model"}}
        changes = {str(name).removeprefix("model."): value for name, value in changes.items()}
        base = without_rivals(self._base, changes)
        if str(base.get("kind")).strip().lower() == "mdp":  # these two take one another's place
            if changes.get("criterion") == "average":
                base.pop("beta", None)
            if "beta" in changes:
                base.pop("criterion", None)
        return with_shock_changes(base | changes)

    def _tables_key(self, fields: dict[str, Any], any_beta: bool) -> str:
        """Return a key that is equal for fields that give an MDP the same tables."""
        parts = {name: self._memoised(_fingerprint, value) for name, value in fields.items()}
        return str(parts | {"beta": "any"} if any_beta and "beta" in parts else parts)

    def reserve_memory(self, combinations: list[dict[str, Any]], extras: dict[str, Any]) -> None:
        """Reserve memory for every point's copies of the arrays, or refuse the sweep.

        `extras` holds what each point has besides its model: `method`, `constraints` and `initial`.
        """
        sizes, transient, tables = Counter[str](), Counter[str](), set[str]()
        for values in combinations:
            fields = self._fields({n: v for n, v in values.items() if n not in SETTINGS})
            kind = str(fields.get("kind")).strip().lower()
            if kind == "mdp" and not extras["constraints"]:  # side constraints copy the tables
                key = self._tables_key(fields, _tables_serve_any_beta(fields))
                fields = {} if key in tables else fields
                tables.add(key)
            for name, value in fields.items():
                field, is_recorded = f"model.{name}", kind == "python" or name in _RECORDED
                size = self._memoised(bytes_as_lists if is_recorded else bytes_as_floats, value)
                sizes[field] += size
                transient[field] = max(transient[field], is_recorded * _TRANSIENT_COPIES * size)
            if kind in LIBRARY:
                sizes["model.shocks"] += bytes_of_shocks(fields.get("shocks"))
            for name, value in extras.items():
                sizes[name] += self._memoised(bytes_as_floats, values.get(name, value))
        what = f"a copy for each of {len(combinations):,} points"
        fix = "split the sweep, or give fewer values"
        if len(combinations) == 1:
            what, fix = "the point's copies of it", "give fewer values"
        if self._base.get("kind") == "python":
            fix += ", or pass a file's name and read it in the model file"
        for field, size in (sizes + transient).most_common():
            self._allowance.take(field, size, what, fix)

    def _mdp_of_fields(self, fields: dict[str, Any]) -> MDP:
        """Return the MDP whose arrays are given as fields, reusing tables if it can."""
        any_beta = _tables_serve_any_beta(fields)
        if (key := (None, self._tables_key(fields, any_beta))) not in self._mdps:
            self._mdps[key] = from_arrays(fields)
        return self._mdps[key].replace(beta=fields["beta"]) if any_beta else self._mdps[key]

    def _mdp_of_file(self, path: Path, fields: dict[str, Any]) -> MDP:
        """Return the MDP of a .npz file, reusing tables if it can."""
        if is_new := (key := (path, self._tables_key(fields, any_beta=True))) not in self._mdps:
            self._mdps[key] = load_mdp(path, fields)
        model = self._mdps[key].replace(beta=fields.get("beta", self._mdps[key].beta))
        if copies := is_new + (model.Q is not self._mdps[key].Q):
            size = copies * 8 * (model.R.size + model.Q.size)
            what = f"this point's copy of {path.name}"
            self._allowance.take("model.file", size, what, "split the sweep, or make Q sparse")
        return model

    def _argument(self, name: str, value: Any) -> Any:
        """Return a field as a model file gets it: arrays become lists, shared by all points."""
        if value is not self._base.get(name):  # a swept value has lists already
            return value
        if name not in self._arguments:
            self._arguments[name] = as_lists(f"model.{name}", value, self._allowance)
        return self._arguments[name]

    def __call__(self, changes: dict[str, Any]) -> tuple[Subject, Record | None, PythonFile | None]:
        """Return a point's model and, if a Python file made it, its origin and that file."""
        fields = self._fields(changes)
        may_be_null = (*_MAY_BE_NULL, *["beta"] * (fields.get("criterion") == "average"))
        for name in (n for n, value in fields.items() if value is None and n not in may_be_null):
            raise InputError(f"{name}: has no value; give it one, or remove it")
        if "kind" not in fields:
            if misspelt := [name for name in fields if nearest(name, ["kind"])]:
                raise InputError(f"{misspelt[0]}: unknown key; did you mean 'kind'?")
            raise InputError(f"model.kind: missing; {suggest('', _KINDS)}")
        kind = checks.choice("model.kind", fields.pop("kind"), _KINDS)
        if kind in LIBRARY:
            inner = {name: fields.pop(name) for name in list(fields) if name.startswith("shocks.")}
            model = LIBRARY[kind](**fields)
            return model.replace(**inner) if inner else model, None, None
        if kind == "mdp" and "file" not in fields and fields.keys() & {"R", "Q", "P"}:
            return self._mdp_of_fields(fields), None, None
        if not isinstance(name := fields.pop("file", None), str):
            raise InputError(
                f"model.file: kind {kind} needs it; give a path from the experiment file"
            )
        path = as_path("model.file", name, self._folder)
        if kind == "mdp":
            return self._mdp_of_file(path, fields), None, None
        fields = {name: self._argument(name, value) for name, value in fields.items()}
        if (key := (path, str(fields.pop("function", "model")))) not in self._python:
            self._python[key] = PythonFile(path, yaml_reader.read_text(path), key[1])
        return *self._python[key].build(fields), self._python[key]
