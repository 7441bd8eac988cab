"""experiment.yaml: a model, a method, and what to vary. See docs/experiments.md."""

import itertools
import json
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import BeforeValidator, ConfigDict

from bellmanlp import _checks as checks
from bellmanlp._constrained import Constraint, Sides, read_sides
from bellmanlp._experiments import yaml_reader
from bellmanlp._experiments.columns import Statistic, read_statistics
from bellmanlp._experiments.expansion import SETTINGS, Experiment, Variation, product
from bellmanlp._experiments.model_files import PythonFile, load_mdp
from bellmanlp._experiments.typed_values import resolved
from bellmanlp._models.base import without_rivals
from bellmanlp._models.equilibrium import Subject
from bellmanlp._models.library import LIBRARY
from bellmanlp._models.mdp import MDP, from_arrays
from bellmanlp._models.shocks import with_shock_changes
from pipeline.paths import as_path
from storage.format import Record
from tasks.errors import InputError, nearest, suggest

_KINDS = (*LIBRARY, "mdp", "python")
# Keys that hold no numbers to work out.
_WORDS = "name", "statistics"


class _File(pydantic.BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: Annotated[str, BeforeValidator(str)] = ""
    model: Annotated[
        dict[str, Any], BeforeValidator(lambda v: {"kind": v} if isinstance(v, str) else v)
    ]
    method: Any = "auto"
    tol: Any = 1e-9
    max_rounds: Any = None
    search: Any = "auto"
    blocks: Any = None
    statistics: Any = None
    constraints: Any = None
    initial: Any = None
    sweep: dict[str, Any] = {}
    points: list[dict[str, Any]] = []


def _statistics(given: Any, file: PythonFile | None) -> dict[str, Statistic]:
    if file is None:
        return read_statistics(given)
    return read_statistics(file.statistics, file.functions) | read_statistics(given, file.functions)


def _sides(given: Any, initial: Any, file: PythonFile | None) -> Sides | None:
    """A cost is an array, or the name of a function in the model file."""
    if given is None:
        return read_sides(None, initial)
    constraints, functions = [], file.functions if file else {}
    for n, entry in enumerate(given if isinstance(given, list) else [given]):
        if not isinstance(entry, dict) or "cost" not in entry:
            raise InputError(f"constraints[{n}]: write {{cost: a_function, limit: 1.5}}")
        if isinstance(cost := entry["cost"], str) and cost not in functions:
            fix = suggest(cost, functions) if functions else "define it in a model file"
            raise InputError(f"constraints[{n}].cost: there is no function {cost!r}; {fix}")
        constraints.append(
            Constraint(**entry | {"cost": functions[cost] if isinstance(cost, str) else cost})
        )
    return read_sides(constraints, initial)


class _Models:
    """Builds each point's model, reading each file once."""

    def __init__(self, base: dict[str, Any], folder: Path, statistics: Any) -> None:
        self.base, self.folder = base, folder
        self.statistics = cache(partial(_statistics, statistics))
        self._python: dict[tuple[Path, str], PythonFile] = {}
        self._mdps: dict[tuple[Path, str], MDP] = {}

    def _fields(self, changes: dict[str, Any]) -> dict[str, Any]:
        if isinstance(nested := changes.get("model"), dict):
            changes = {**nested, **{name: v for name, v in changes.items() if name != "model"}}
        changes = {name.removeprefix("model."): value for name, value in changes.items()}
        fields = without_rivals(self.base, changes) | changes
        fields = with_shock_changes(fields)
        for name in (name for name, value in fields.items() if value is None):
            raise InputError(f"{name}: has no value; give it one, or remove it")
        return fields

    def _mdp(self, path: Path, fields: dict[str, Any]) -> MDP:
        key = path, str({**fields, "beta": "beta" in fields})
        if key not in self._mdps:
            self._mdps[key] = load_mdp(path, fields)
        return self._mdps[key].replace(beta=fields.get("beta", self._mdps[key].beta))

    def __call__(self, changes: dict[str, Any]) -> tuple[Subject, Record | None, PythonFile | None]:
        fields = self._fields(changes)
        if "kind" not in fields:
            near = [name for name in fields if nearest(name, ["kind"])]
            raise InputError(
                f"{near[0]}: unknown key; did you mean 'kind'?"
                if near
                else f"model.kind: missing; {suggest('', _KINDS)}"
            )
        kind = checks.choice("model.kind", fields.pop("kind"), _KINDS)
        if kind in LIBRARY:
            inner = {name: fields.pop(name) for name in list(fields) if name.startswith("shocks.")}
            model = LIBRARY[kind](**fields)
            return model.replace(**inner) if inner else model, None, None
        if kind == "mdp" and "file" not in fields and fields.keys() & {"R", "Q", "P"}:
            return from_arrays(fields), None, None
        if not isinstance(name := fields.pop("file", None), str):
            raise InputError(
                f"model.file: kind {kind} needs it; give a path from the experiment file"
            )
        path = as_path("model.file", name, self.folder)
        if kind == "mdp":
            return self._mdp(path, fields), None, None
        try:
            json.dumps(fields, allow_nan=False)
        except (ValueError, TypeError):
            raise InputError(
                f"model: {checks.shown(fields)} holds a NaN or inf; give finite numbers"
            ) from None
        if (key := (path, str(fields.pop("function", "model")))) not in self._python:
            self._python[key] = PythonFile(path, yaml_reader.read_text(path), key[1])
        return *self._python[key].build(fields), self._python[key]


def load_experiment(path: Path, memory: int | None = None) -> Experiment:
    """Read and check every point. `memory` is what a worker has, if that is known."""
    file = yaml_reader.load(path, _File)
    experiment, folder = Experiment(file.name or path.stem, memory), path.absolute().parent
    try:
        own = {name: resolved(name, value, folder) for name, value in file if name not in _WORDS}
        settings = {name: own[name] for name in SETTINGS}
        models = _Models(own["model"], folder, file.statistics)
        swept = product(own["sweep"]) if file.sweep or not file.points else ()
        for values in itertools.chain(swept, own["points"]):
            with (variation := Variation(values, settings)).blamed():
                limits = variation.limits() if own["constraints"] else {}
                model, origin, source = models(variation.changes)
                statistics = models.statistics(source)
                sides = _sides(own["constraints"], own["initial"], source)
                point = experiment.add(
                    variation, model, origin, statistics, sides and sides.at(limits)
                )
                point.adopts = bool(
                    source and (source.statistics or any(s.function for s in statistics.values()))
                )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return experiment
