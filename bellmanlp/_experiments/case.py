"""One thing to solve, on its way to a problem and a plan, or to a point of an archive."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bellmanlp._experiments.model_files import from_origin
from bellmanlp._functions.capture import is_complete, restore
from bellmanlp._methods.base import Method, Options
from bellmanlp._methods.catalogue import as_method
from bellmanlp._methods.exact import Auto
from bellmanlp._models import model_record
from bellmanlp._models.base import BaseModel
from bellmanlp._models.grid_model import GridModel
from bellmanlp._models.library import LIBRARY
from bellmanlp._models.mdp import from_arrays
from bellmanlp._models.model import Model
from pipeline.methods.plan import Plan
from pipeline.sweep.point import Point
from storage.format import Array, Record, record_digest
from tasks.problem import Problem


@dataclass(frozen=True)
class Case:
    model: BaseModel
    method: Method = field(default_factory=Auto)
    options: Options = field(default_factory=Options)
    #: Describes the user's file that made the model, if one did.
    origin: Record | None = None

    @classmethod
    def stored(cls, record: Record, load: Callable[[str], np.ndarray], run_code: bool) -> Case:
        """Return what a stored point describes. `load` reads its arrays."""

        def restored(section: str) -> dict[str, Any]:
            fields = dict(record[section])
            for name, value in fields.items():
                if name != "params" and isinstance(value, dict):
                    fields[name] = (
                        load(value["array"]) if "array" in value else restore(value, run_code)
                    )
            return fields

        kind, origin = record["model"]["kind"], record.get("origin")
        if run_code and origin and not is_complete(record["model"]):
            model = from_origin(origin)
        elif kind == "model":
            own = {n: v for n, v in record["model"].items() if n != "kind"}
            model = Model(**{n: model_record.rebuild(v, load, run_code) for n, v in own.items()})
        else:
            del (fields := restored("model"))["kind"]
            on_grid = LIBRARY.get(kind, GridModel)
            model = from_arrays(fields) if kind == "mdp" else on_grid(**fields)
        return cls(model, as_method(restored("method")), Options(**record["settings"]), origin)

    def planned(self, memory: int | None = None) -> tuple[Problem, Plan]:
        """Check that the method suits the problem and fits in memory, before anything is built."""
        problem = self.model._problem()
        Auto()._plan(problem).check_size(problem, memory)
        plan = self.method._plan(copy.copy(problem))
        if problem.periods:  # whatever the master, a triangular LP is solved by substitution
            plan = Auto()._plan(problem)
        plan.check_size(problem, memory)
        return problem, plan

    def point(self, label: str = "", experiment: str = "", memory: int | None = None) -> Point:
        model, method, arrays = self.model, self.method, dict[str, Array]()
        fields, method_fields = model._describe(arrays), method._describe(arrays)
        answer = {
            "model": {"kind": model._kind, **fields},
            "method": {"kind": method._kind, **method_fields},
            "settings": {n: value for n, value in asdict(self.options).items() if n != "blocks"},
            **({"origin": self.origin} if self.origin else {}),
        }
        arguments = self.origin["arguments"] if self.origin else {}
        record: Record = {
            "id": record_digest(answer)[:20],
            **answer,
            "params": {"kind": model._kind, **arguments, **model._params(fields)},
            "method_label": method._label(method_fields),
            "experiment": experiment,
        }
        problem, plan = self.planned(memory)
        return Point(
            record=record,
            arrays=arrays,
            label=label or record["method_label"],
            problem=problem,
            plan=plan,
            settings=self.options.settings,
            blocks=self.options.blocks,
            floor=model._has_floor,
        )
