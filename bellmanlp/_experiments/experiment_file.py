"""experiment.yaml: a model, a method, and what to vary. See docs/experiments.md."""

from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import BeforeValidator, ConfigDict

from bellmanlp._constrained import Constraint, Sides, read_sides
from bellmanlp._experiments import yaml_reader
from bellmanlp._experiments.columns import Statistic, read_statistics
from bellmanlp._experiments.expansion import SETTINGS, Experiment, Variation, product
from bellmanlp._experiments.footprint import Allowance
from bellmanlp._experiments.model_files import PythonFile
from bellmanlp._experiments.point_models import PointModels
from bellmanlp._experiments.typed_values import Resolver
from tasks.errors import InputError, suggest

# The values of these keys are not searched for arithmetic, ranges or files.
_TEXT_KEYS = "name", "statistics"


class _File(pydantic.BaseModel):
    """The schema of an experiment file. Most values are checked later, where they are used."""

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
    """Return the statistics of the model file, overridden by those of the experiment file."""
    if file is None:
        return read_statistics(given)
    return read_statistics(file.statistics, file.functions) | read_statistics(given, file.functions)


def _sides(given: Any, initial: Any, file: PythonFile | None) -> Sides | None:
    """Return the side constraints. A cost is an array, or names a function in the model file."""
    if given is None:
        return read_sides(None, initial)
    constraints, functions = [], file.functions if file else {}
    for n, entry in enumerate(given if isinstance(given, list) else [given]):
        if not isinstance(entry, dict) or "cost" not in entry:
            raise InputError(f"constraints[{n}]: write {{cost: a_function, limit: 1.5}}")
        if isinstance(cost := entry["cost"], str) and cost not in functions:
            fix = suggest(cost, functions) if functions else "define it in a model file"
            raise InputError(f"constraints[{n}].cost: there is no function {cost!r}; {fix}")
        cost = functions[cost] if isinstance(cost, str) else cost
        constraints.append(Constraint(**entry | {"cost": cost}))
    return read_sides(constraints, initial)


def load_experiment(path: Path, memory: int | None = None, to_solve: bool = True) -> Experiment:
    """Read an experiment file, and check every point. See `Experiment` for the arguments."""
    file = yaml_reader.load(path, _File)
    experiment = Experiment(file.name or path.stem, memory, to_solve=to_solve)
    folder = path.absolute().parent
    try:
        typed = {name: value for name, value in file if name not in _TEXT_KEYS}
        allowance = Allowance()
        resolver = Resolver(typed, folder, allowance)
        fields = {name: resolver.resolved(name, value) for name, value in typed.items()}
        settings = {name: fields[name] for name in SETTINGS}
        models = PointModels(fields["model"], folder, allowance)
        statistics_of = cache(partial(_statistics, file.statistics))
        swept = product(fields["sweep"]) if file.sweep or not file.points else ()
        combinations = [*swept, *fields["points"]]
        extras = {name: fields[name] for name in ("method", "constraints", "initial")}
        models.reserve_memory(combinations, extras)
        for values in combinations:
            with (variation := Variation(values, settings)).labelling_errors():
                limits = variation.limits() if fields["constraints"] else {}
                model, origin, source = models(variation.changes)
                statistics = statistics_of(source)
                sides = _sides(fields["constraints"], fields["initial"], source)
                sides = sides and sides.at(limits)
                point = experiment.add(variation, model, origin, statistics, sides)
                point.adopts = bool(
                    source and (source.statistics or any(s.function for s in statistics.values()))
                )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return experiment
