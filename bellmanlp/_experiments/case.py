"""A case: one model with its method and settings, to solve or to store as an archive's point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bellmanlp._experiments import columns
from bellmanlp._experiments.finding import Finder, Solved, checked_solver, on_grid
from bellmanlp._experiments.model_files import from_origin
from bellmanlp._functions.capture import is_complete, restore
from bellmanlp._functions.purity import reaches_out
from bellmanlp._methods.base import Method, Options
from bellmanlp._methods.catalogue import as_method
from bellmanlp._methods.exact import Auto
from bellmanlp._methods.spline import Spline
from bellmanlp._models import model_record
from bellmanlp._models.base import BaseModel
from bellmanlp._models.equilibrium import Equilibrium, Subject
from bellmanlp._models.grid_model import GridModel
from bellmanlp._models.library import LIBRARY
from bellmanlp._models.mdp import from_arrays
from bellmanlp._models.model import Model
from bellmanlp._results import earlier_releases
from bellmanlp._results.grid_error import GridError
from bellmanlp._results.kinds import solution_of
from bellmanlp._results.parts import EquilibriumResult
from bellmanlp._results.solution import Solution
from pipeline.methods.solver import Solver
from pipeline.methods.verdict import unmet_conditions
from pipeline.solve.context import Run
from pipeline.solve.recovery import as_solved
from pipeline.solve.verification import bound_faults, distribution_faults
from pipeline.sweep.point import MADE_TO_STREAM, Load, Point, PointResult, question_of
from pipeline.sweep.stored_arrays import result_arrays, result_record, stored_result
from storage.format import Array, Record, record_digest, without_details
from tasks.criteria.base import Problem
from tasks.errors import SolverError


def _restored(fields: Record, load: Load, run_code: bool) -> dict[str, Any]:
    """Return stored fields with their arrays loaded and their functions restored."""

    def restored(name: str, value: Any) -> Any:
        if name == "params" or not isinstance(value, dict):
            return value
        if "by_state" in value:
            return value["by_state"]
        return load(value["array"]) if "array" in value else restore(value, run_code)

    return {name: restored(name, value) for name, value in fields.items()}


def _described_model(fields: Record, load: Load, run_code: bool) -> BaseModel:
    """Rebuild a model from the record that `described` made."""
    kind, arguments = fields["kind"], {name: v for name, v in fields.items() if name != "kind"}
    if kind == "model":
        return Model(**model_record.fields_of(arguments, load, run_code))
    arguments = _restored(arguments, load, run_code)
    return from_arrays(arguments) if kind == "mdp" else LIBRARY.get(kind, GridModel)(**arguments)


def described(model: BaseModel, arrays: dict[str, Array]) -> Record:
    """Return a model's record for an archive, and add its large arrays to `arrays`."""
    return {"kind": model._kind, **model._describe(arrays)}


@dataclass(frozen=True)
class Case:
    """A model or an equilibrium, with the method, settings and statistics for its solve.

    It implements `pipeline.sweep.point.Job`, which documents the methods that a sweep calls.
    """

    subject: Subject
    method: Method = field(default_factory=Auto)
    options: Options = field(default_factory=Options)
    #: Describes the user's file that made the model, if one did.
    origin: Record | None = None
    statistics: Mapping[str, columns.Statistic] = field(default_factory=dict)
    #: The bytes that a solve may use. By default it is this process's limit.
    memory: int | None = None
    #: The grid that `n_k="auto"` chose, if the case comes from an archive.
    n_k: int | None = None

    @classmethod
    def stored(cls, record: Record, load: Load, run_code: bool) -> Case:
        """Rebuild the case of a stored point. `load` reads its arrays."""
        origin, auto = record.get("origin"), record.get("auto_grid", {})
        subject: Subject
        if run_code and origin and not is_complete(record.get("equilibrium", record["model"])):
            subject = from_origin(origin)
        elif "equilibrium" in record:
            subject = Equilibrium._stored(record["equilibrium"], load, run_code)
        else:
            auto_fields = {"n_k": "auto", "grid_tol": auto["grid_tol"]} if auto else {}
            subject = _described_model(record["model"] | auto_fields, load, run_code)
        method = as_method(_restored(record["method"], load, run_code))
        return cls(subject, method, Options(**record["settings"]), origin, n_k=auto.get("n_k"))

    def solution(
        self, record: Record, load: Load, run_code: bool = True, own_functions: bool = False
    ) -> Solution:
        """Rebuild the solution that is stored in a point of this case.

        `own_functions` says that this case holds the caller's functions, which are then used in
        place of any stored code.
        """
        if not isinstance(self.subject, Equilibrium):
            model = self.subject
        elif own_functions or (run_code and not is_complete(record["model"])):
            # The record is incomplete if the worker that solved the point saw no source.
            model = self.subject._at(np.array(record["root"]["unknowns"]))
        else:
            model = _described_model(record["model"], load, run_code)
        problem = (model := on_grid(model, record.get("auto_grid", {}).get("n_k")))._problem()
        problem = as_solved(problem, record["warnings"])
        solution = solution_of(model, self.method, problem, stored_result(problem, record, load))
        solution._stored = True
        if "grid_error" in record:
            solution._grid_error = GridError.of(
                **(error := record["grid_error"]),
                by_grid=record.get("error_by_grid", {solution.dims[-1]: max(error.values())}),
            )
        if "root" in record:
            solution.equilibrium = EquilibriumResult.of(record["root"], load("equilibrium_trials"))
        return solution

    def first_models(self) -> list[BaseModel]:
        """Return the model, or for an equilibrium the models at which its search begins."""
        subject = self.subject
        return subject._first_models() if isinstance(subject, Equilibrium) else [subject]

    def preflight(self, states: bool = True) -> list[str]:
        """Make the models' costlier checks, and return their warnings.

        Checks over all states are made only if `states` is true and the method would not make them
        itself.
        """
        models = self.first_models()
        if states:
            problem = self._problem(models[0])
            states = self.method._for(problem, self.memory)._tabulates_the_model(problem)
        return [warning for model in models for warning in model._preflight(states)]

    def _problem(self, model: BaseModel) -> Problem:
        self.method._check_model(model)
        return on_grid(model, self.n_k)._problem()

    def prepared(self) -> tuple[Problem, Solver]:
        """Return the first problem and its solver, or raise an error if it cannot be solved."""
        problem = self._problem(self.first_models()[0])
        return problem, checked_solver(problem, self.method, self.memory)

    def answer(self, run: Run) -> Solved:
        """Solve the case."""
        return Finder(self.method, run, self.memory, self.n_k)(self.subject)

    def find(self, run: Run) -> PointResult:
        """Solve the case, and return the record and the arrays that an archive keeps."""
        solution, record, trials = self.answer(run)
        model, problem, result = solution.model, solution._problem, solution._result
        self.method._describe(arrays := dict[str, Array]())
        if trials is not None:
            self.subject._describe(arrays)
            arrays["equilibrium_trials"] = Array(trials, ("trial", "trial_measure"), minor=True)
        record["model"], solution._run = described(model, arrays), run
        record |= solution._summarised()
        if record["classes"]:
            result.warnings += [w for w in solution._grid_warnings() if w not in result.warnings]
        if record["classes"] and (model._records_grid_error or solution._grid_error):
            try:
                found = solution._estimate_grid_error()
            except SolverError as error:
                result.warnings.append(f"the grid's error is unknown: on a coarser one, {error}")
            else:
                worst = max(found.by_grid, key=found.by_grid.__getitem__)
                record |= {"grid_error": found._asdict(), "grid_advice": model._grid_advice(worst)}
                if [*found.by_grid] != [solution.dims[-1]]:
                    record["error_by_grid"] = found.by_grid
        record |= self._measured(solution, {})
        result.warnings[:0] = [line for line in run.warnings if line not in result.warnings]
        return PointResult(result_record(result) | record, result_arrays(problem, result) | arrays)

    def may_be_stale(self, record: Record) -> bool:
        return reaches_out([record.get(name) for name in ("model", "equilibrium", "method")])

    def is_suspect(self, record: Record) -> bool:
        return earlier_releases.is_suspect(record)

    def was_misread(self, record: Record, load: Load) -> bool:
        if not earlier_releases.may_have_misread(model := self.first_models()[0]):
            return False
        result = stored_result(problem := model._problem(), record, load)
        faults = distribution_faults(problem, result, record["moments"])
        return bool(faults or bound_faults(problem, result))

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        solution = self.solution(record, load)
        solution._run, solution._deferred, solution._checks_grid = run, [], False
        problem, result = solution._problem, solution._result
        if isinstance(self.subject, Equilibrium):
            faults = self.condition_faults(record, solution)
        else:
            faults = bound_faults(problem, result, run)
        return faults or distribution_faults(problem, result, record["moments"])

    def condition_faults(self, record: Record, solution: Solution) -> list[str]:
        """Check a stored equilibrium, and return its faults.

        The solution must solve the model at the stored unknowns, and give the stored residuals. If
        the search claims to have converged, its stored trials must show that.
        """
        equilibrium, root = self.subject, record["root"]
        assert isinstance(equilibrium, Equilibrium) and solution.equilibrium
        point = np.array(root["unknowns"])
        # A worker may not have seen the source of a reward, but then the model came from here.
        rebuilt = on_grid(equilibrium._at(point), solution._problem.states.resolution)._problem()
        same = rebuilt.states.shape == solution._problem.states.shape
        if not same or bound_faults(rebuilt, solution._result, solution._run):
            return ["the solution is not that of the model at the stored unknowns"]
        residuals, history = equilibrium._residuals(point, solution), solution.equilibrium.history
        size = max(np.abs(history[f"residual_{name}"]).max() for name in root["names"])
        if columns.differ(stored := root["residuals"], residuals, size):
            return [f"the conditions are {residuals.tolist()}, and not {stored} as stored"]
        if not root["converged"]:
            return []
        fields, trials = record["equilibrium"], np.column_stack(list(history.values()))
        return [
            f"the condition for {root['names'][n]} is not met: it is {stored[n]:.4g}"
            for n in unmet_conditions(trials, point, np.array(fields["ranges"]), fields["xtol"])
        ]

    def _measured(self, solution: Solution, record: Record) -> Record:
        """Compute the statistics that a record lacks, and return the entry to update it with."""
        new = {n: columns.measured(self.statistics[n], solution) for n in self.wanting(record)}
        return {"statistics": record.get("statistics", {}) | new} if new else {}

    @property
    def definitions(self) -> dict[str, Record]:
        return {name: statistic.definition for name, statistic in self.statistics.items()}

    def wanting(self, record: Record) -> list[str]:
        if record and self.is_suspect(record):
            return list(self.statistics)
        return columns.wanting(self.statistics, record)

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        solution = self.solution(record, load)
        solution._run = run
        if self.is_suspect(record):
            warnings = record["warnings"] + earlier_releases.missing_warnings(record, solution)
            record = record | {"warnings": warnings}
        return record | self._measured(solution, record)

    def point(
        self,
        label: str = "",
        experiment: str = "",
        swept: Record | None = None,
        to_solve: bool = True,
    ) -> Point:
        """Return the case as a point of a sweep, with its record and its id.

        With `to_solve`, also check that it can be solved, and estimate its work and memory.
        """
        problem = self._problem(model := self.first_models()[0])
        subject, method = self.subject, self.method._for(problem, self.memory)
        if isinstance(subject, Equilibrium):
            subject = subject._frozen()
        method_fields = method._describe(arrays := dict[str, Array]())
        fields = subject._describe(arrays)
        if isinstance(subject, Equilibrium):
            subject_record, unknowns = {"equilibrium": fields}, list(subject.unknowns)
        else:
            subject_record, unknowns = {"model": {"kind": model._kind, **fields}}, []
        identity = {
            **subject_record,
            "method": {"kind": method._kind, **method_fields},
            "settings": {n: value for n, value in asdict(self.options).items() if n != "blocks"},
            **({"origin": self.origin} if self.origin else {}),
        }
        arguments = self.origin["arguments"] if self.origin else {}
        record: Record = {
            "id": record_digest(without_details(identity))[:20],
            **identity,
            "params": {"kind": model._kind, **arguments, **subject._params(fields)},
            "method_label": method._label(method_fields),
            "experiment": experiment,
            "swept": swept or {},
        }
        job, label = replace(self, subject=subject, method=method), label or record["method_label"]
        point = Point(record, label, job, self.options.settings, self.options.blocks)
        if other := self._other_method(problem, method):
            point.other_question = question_of(record | {"method": other})
        if self.method._streams:
            record[MADE_TO_STREAM] = True
        if unknowns or model._grid_tol:  # the stored model will not be the one that was asked for
            record["question"] = question_of(record)
        if not to_solve:
            return point
        solver = checked_solver(problem, method, self.memory)
        columns.check_names("unknowns", unknowns, ())
        taken = [*record["params"], *record["swept"], *record["settings"], *unknowns]
        taken += [f"residual_{name}" for name in unknowns]
        columns.check_names("statistics", self.statistics, taken)
        for name, statistic in self.statistics.items():
            statistic.check(name, model, problem)
        return point.sized(problem, solver)

    def _other_method(self, problem: Problem, settled: Method) -> Record | None:
        """Describe the method that more or less memory would select, if it is a different one."""
        if isinstance(self.method, Spline) and self.method.streamed is None:
            other = self.method._for(problem, 2**62 if settled._streams else 1)
            if other._streams != settled._streams:
                return {"kind": other._kind, **other._describe({})}
        return None
