"""One thing to solve, on its way to a solution, or to a point of an archive and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bellmanlp._experiments import columns
from bellmanlp._experiments.finding import Answer, Finder, on_grid, planned
from bellmanlp._experiments.model_files import from_origin
from bellmanlp._functions.capture import is_complete, restore
from bellmanlp._functions.purity import reaches_out
from bellmanlp._methods.base import Method, Options
from bellmanlp._methods.catalogue import as_method
from bellmanlp._methods.exact import Auto
from bellmanlp._models import model_record
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Equilibrium, Subject
from bellmanlp._models.grid_model import GridModel
from bellmanlp._models.library import LIBRARY
from bellmanlp._models.mdp import from_arrays
from bellmanlp._models.model import Model
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from bellmanlp._results.streamed import solution_of
from pipeline.methods.grid_error import GridError
from pipeline.methods.solver import Plan
from pipeline.solve.context import Run
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.point import Found, Load, Point, question_of
from pipeline.sweep.stored_arrays import result_arrays, result_record, stored_result
from storage.format import Array, Record, record_digest
from tasks.bellman import Problem
from tasks.errors import SolverError
from tasks.streams.stream import stream_of


def _restored(fields: Record, load: Load, run_code: bool) -> dict[str, Any]:
    def one(name: str, value: Any) -> Any:
        if name == "params" or not isinstance(value, dict):
            return value
        if "by_state" in value:
            return value["by_state"]
        return load(value["array"]) if "array" in value else restore(value, run_code)

    return {name: one(name, value) for name, value in fields.items()}


def _described_model(fields: Record, load: Load, run_code: bool) -> BaseModel:
    kind, own = fields["kind"], {name: v for name, v in fields.items() if name != "kind"}
    if kind == "model":
        return Model(**{n: model_record.rebuild(v, load, run_code) for n, v in own.items()})
    own = _restored(own, load, run_code)
    return from_arrays(own) if kind == "mdp" else LIBRARY.get(kind, GridModel)(**own)


def described(model: BaseModel, arrays: dict[str, Array]) -> Record:
    return {"kind": model._kind, **model._describe(arrays)}


@dataclass(frozen=True)
class Case:
    subject: Subject
    method: Method = field(default_factory=Auto)
    options: Options = field(default_factory=Options)
    #: Describes the user's file that made the model, if one did.
    origin: Record | None = None
    statistics: Mapping[str, columns.Statistic] = field(default_factory=dict)
    #: What a solve may take, if that is not this process's own limit.
    memory: int | None = None
    #: The grid that `n_k="auto"` chose, if the case comes from an archive.
    n_k: int | None = None

    @classmethod
    def stored(cls, record: Record, load: Load, run_code: bool) -> Case:
        """Return what a stored point was asked. `load` reads its arrays."""
        origin, auto = record.get("origin"), record.get("auto_grid", {})
        subject: Subject
        if run_code and origin and not is_complete(record.get("equilibrium", record["model"])):
            subject = from_origin(origin)
        elif "equilibrium" in record:
            subject = Equilibrium._stored(record["equilibrium"], load, run_code)
        else:
            asked = {"n_k": "auto", "grid_tol": auto["grid_tol"]} if auto else {}
            subject = _described_model(record["model"] | asked, load, run_code)
        method = as_method(_restored(record["method"], load, run_code))
        return cls(subject, method, Options(**record["settings"]), origin, n_k=auto.get("n_k"))

    def solution(self, record: Record, load: Load, run_code: bool = True) -> Solution:
        """Return the solution that a point of this case holds."""
        if not isinstance(self.subject, Equilibrium):
            model = self.subject
        elif run_code and not is_complete(record["model"]):  # a worker saw no source
            model = self.subject._at(np.array(record["root"]["unknowns"]))
        else:
            model = _described_model(record["model"], load, run_code)
        problem = (model := on_grid(model, record.get("auto_grid", {}).get("n_k")))._problem()
        solution = solution_of(model, self.method, problem, stored_result(problem, record, load))
        solution._stored = True
        if "grid_error" in record:
            solution._grid_error = GridError(**record["grid_error"])
        if "root" in record:
            solution.equilibrium = EquilibriumResult.of(record["root"], load("equilibrium_trials"))
        return solution

    def first_models(self) -> list[BaseModel]:
        subject = self.subject
        return subject._first_models() if isinstance(subject, Equilibrium) else [subject]

    def preflight(self, states: bool = True) -> list[str]:
        states = states and not self._settled()._streams
        return [warning for model in self.first_models() for warning in model._preflight(states)]

    def _settled(self) -> Method:
        return self.method._for(on_grid(self.first_models()[0], self.n_k)._problem(), self.memory)

    def planned(self) -> tuple[Problem, Plan]:
        return planned(on_grid(self.first_models()[0], self.n_k), self.method, self.memory)

    def answer(self, run: Run) -> Answer:
        return Finder(self.method, run, self.memory, self.n_k)(self.subject)

    def find(self, run: Run) -> Found:
        solution, record, trials = self.answer(run)
        model, problem, result = solution.model, solution._problem, solution._result
        self.method._describe(arrays := dict[str, Array]())
        if trials is not None:
            self.subject._describe(arrays)
            arrays["equilibrium_trials"] = Array(trials, ("trial", "trial_measure"), minor=True)
        record["model"], solution._run = described(model, arrays), run
        record |= solution._summarised()
        if record["classes"] and (model._records_grid_error or solution._grid_error):
            try:
                record["grid_error"] = solution._estimate()._asdict()
            except SolverError as error:
                result.warnings.append(f"the grid's error is unknown: on a coarser one, {error}")
            else:
                record["grid_advice"] = model._grid_advice()
        record |= self._measured(solution, {})
        result.warnings[:0] = [own for own in run.warnings if own not in result.warnings]
        return Found(result_record(result) | record, result_arrays(problem, result) | arrays)

    def may_be_stale(self, record: Record) -> bool:
        return reaches_out([record.get(name) for name in ("model", "equilibrium", "method")])

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        solution = self.solution(record, load)
        solution._run, solution._heard, solution._checks_grid = run, [], False
        if isinstance(self.subject, Equilibrium):
            return self.condition_faults(record, solution)
        problem, result = solution._problem, solution._result
        return bound_faults(problem, result, run) or distribution_faults(
            problem, result, record["moments"]
        )

    def condition_faults(self, record: Record, solution: Solution) -> list[str]:
        economy, root = self.subject, record["root"]
        assert isinstance(economy, Equilibrium) and solution.equilibrium
        point = np.array(root["unknowns"])
        # A worker may not have seen the source of a reward, but then the model came from here.
        rebuilt = on_grid(economy._at(point), solution._problem.resolution)._problem()
        same = rebuilt.shape == solution._problem.shape
        if not same or bound_faults(rebuilt, solution._result, solution._run):
            return ["the solution is not that of the model at the stored unknowns"]
        again, history = economy._residuals(point, solution), solution.equilibrium.history
        size = max(np.abs(history[f"residual_{name}"]).max() for name in root["names"])
        if columns.differ(root["residuals"], again, size):
            return [f"the conditions are {again.tolist()}, and not {root['residuals']} as stored"]
        return []

    def _measured(self, solution: Solution, record: Record) -> Record:
        own = {n: columns.measured(self.statistics[n], solution) for n in self.wanting(record)}
        return {"statistics": record.get("statistics", {}) | own} if own else {}

    def wanting(self, record: Record) -> list[str]:
        return columns.wanting(self.statistics, record)

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        solution = self.solution(record, load)
        solution._run = run
        return record | self._measured(solution, record)

    def point(self, label: str = "", experiment: str = "", swept: Record | None = None) -> Point:
        subject, method, arrays = self.subject, self._settled(), dict[str, Array]()
        if isinstance(subject, Equilibrium):
            subject = subject._frozen()
        model, method_fields = self.first_models()[0], method._describe(arrays)
        fields = subject._describe(arrays)
        if isinstance(subject, Equilibrium):
            asked, unknowns = {"equilibrium": fields}, list(subject.unknowns)
        else:
            asked, unknowns = {"model": {"kind": model._kind, **fields}}, []
        answer = {
            **asked,
            "method": {"kind": method._kind, **method_fields},
            "settings": {n: value for n, value in asdict(self.options).items() if n != "blocks"},
            **({"origin": self.origin} if self.origin else {}),
        }
        arguments = self.origin["arguments"] if self.origin else {}
        record: Record = {
            "id": record_digest(answer)[:20],
            **answer,
            "params": {"kind": model._kind, **arguments, **subject._params(fields)},
            "method_label": method._label(method_fields),
            "experiment": experiment,
            "swept": swept or {},
        }
        if unknowns or model._grid_tol:  # the stored model will not be the one that was asked for
            record["question"] = question_of(record)
        problem, plan = planned(on_grid(model, self.n_k), method, self.memory)
        columns.check_names("unknowns", unknowns, ())
        taken = [
            *record["params"],
            *record["swept"],
            *unknowns,
            *(f"residual_{name}" for name in unknowns),
        ]
        columns.check_names("statistics", self.statistics, [*taken, *record["settings"]])
        for name, statistic in self.statistics.items():
            statistic.check(name, model, stream_of(problem) or problem)
        job, label = replace(self, subject=subject, method=method), label or record["method_label"]
        options = self.options
        return Point.of(record, label, job, (problem, plan), options.settings, options.blocks)
