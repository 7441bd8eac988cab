"""A solve with side constraints, as a point of an archive."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._constrained import ConstrainedSolution, Constraint, Sides
from bellmanlp._experiments.case import Case, described
from bellmanlp._functions.purity import reaches_out
from bellmanlp._methods.exact import Auto
from bellmanlp._models import model_record
from bellmanlp._models.base import BaseModel
from pipeline.solve.context import Run
from pipeline.sweep.point import Load, Point, PointResult
from storage.format import Array, Record, record_digest, without_details
from tasks.errors import InputError

_MATRICES, _VECTORS = ("policy", "occupancy"), ("costs", "shadow_prices")


def _numbers(initial: Any) -> Any:
    """Return an initial distribution as an array of floats, or a dict of such arrays."""
    if isinstance(initial, Mapping):
        return {name: checks.floats("initial", entry) for name, entry in initial.items()}
    return None if initial is None else checks.floats("initial", initial)


@dataclass(frozen=True)
class ConstrainedCase:
    """A case with side constraints. Like `Case`, it implements `pipeline.sweep.point.Job`."""

    case: Case
    sides: Sides

    @classmethod
    def stored(cls, record: Record, load: Load, run_code: bool) -> ConstrainedCase:
        fields = record["constraints"]
        costs = (model_record.rebuild(cost, load, run_code) for cost in fields["costs"])
        constraints = [Constraint(*pair) for pair in zip(costs, fields["limits"], strict=True)]
        sides = Sides(constraints, model_record.rebuild(fields["initial"], load, run_code))
        return cls(Case.stored(record, load, run_code), sides)

    @property
    def _model(self) -> BaseModel:
        if not isinstance(self.case.subject, BaseModel):
            raise InputError("constraints: an Equilibrium takes none; pass its model")
        return self.case.subject

    def _describe(self, arrays: dict[str, Array]) -> Record:
        each = enumerate(self.sides.constraints)
        return {
            "costs": [model_record.describe(f"cost_{n}", side.cost, arrays) for n, side in each],
            "limits": [side.limit for side in self.sides.constraints],
            "initial": model_record.describe("initial", self.sides.initial, arrays),
        }

    def point(
        self,
        label: str = "",
        experiment: str = "",
        swept: Record | None = None,
        to_solve: bool = True,
    ) -> Point:
        """Return the case's point, with the constraints added to its record and its id."""
        if not isinstance(self.case.method, Auto) or self.case.statistics:
            raise InputError("constraints: take no method and no statistics; remove those")
        self.sides.checked(self._model)
        model, costs = self._model._as_stored(self.sides.costs)
        limits = [side.limit for side in self.sides.constraints]
        sides = Sides(list(map(Constraint, costs, limits)), _numbers(self.sides.initial))
        job = ConstrainedCase(replace(self.case, subject=model), sides)
        point, fields = job.case.point(label, experiment, swept, to_solve), job._describe({})
        digest = record_digest(without_details([fields["costs"], fields["initial"]]))
        point.record["params"] |= {f"limit_{n}": limit for n, limit in enumerate(fields["limits"])}
        point.record["params"]["constraints"] = f"costs#{digest[:8]}"
        point.record["id"] = record_digest([point.id, without_details(fields)])[:20]
        point.record["constraints"] = fields
        return replace(point, job=job, spreads=False, work=20 * point.work)

    def preflight(self, states: bool = True) -> list[str]:
        return self.case.preflight(states)

    def was_misread(self, record: Record, load: Load) -> bool:
        return False

    def find(self, run: Run) -> PointResult:
        solution, arrays = self.sides.solve(self._model, run), dict[str, Array]()
        self._describe(arrays)
        described(self._model, arrays)
        for name in _MATRICES:
            matrix = getattr(solution, name).tocoo()
            parts = {"state": matrix.row, "action": matrix.col, "weight": matrix.data}
            arrays |= {f"{name}_{n}": Array(part, (f"{name}_pair",)) for n, part in parts.items()}
        totals: Record = {"value": solution.value, "upper": solution.upper}
        totals["shape"] = list(solution.policy.shape)
        totals |= {name: getattr(solution, name).tolist() for name in _VECTORS}
        status = "converged" if solution.converged else "not-converged"
        record = {"status": status, "gap": solution.gap, "seconds": run.seconds}
        return PointResult(record | {"warnings": run.warnings, "totals": totals}, arrays)

    def solution(
        self, record: Record, load: Load, run_code: bool = True, own_functions: bool = False
    ) -> ConstrainedSolution:
        def matrix(name: str) -> sparse.csr_array:
            state, action, weight = (load(f"{name}_{n}") for n in ("state", "action", "weight"))
            return sparse.csr_array((weight, (state, action)), shape=tuple(totals["shape"]))

        totals, converged = record["totals"], record["status"] == "converged"
        arrays = *map(matrix, _MATRICES), *(np.array(totals[name]) for name in _VECTORS)
        value, upper = totals["value"], totals["upper"]
        return ConstrainedSolution(value, upper, record["gap"], converged, *arrays)

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        """Solve again and compare, since the values on which the bound rests are not stored."""
        return disagreement(self.solution(record, load), self.sides.solve(self._model, run))

    def may_be_stale(self, record: Record) -> bool:
        return reaches_out([record["model"], record["constraints"]])

    def is_suspect(self, record: Record) -> bool:
        return self.case.is_suspect(record)

    @property
    def definitions(self) -> dict[str, Record]:
        return {}

    def wanting(self, record: Record) -> list[str]:
        return []

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        return record


def disagreement(old: ConstrainedSolution, new: ConstrainedSolution) -> list[str]:
    """Return a message if two solutions of one constrained problem contradict each other."""
    slack = 1e-8 * max(abs(old.value), abs(new.value))
    if not (old.value <= new.upper + slack and new.value <= old.upper + slack):
        return [f"the value is {new.value:.10g}, and not {old.value:.10g} as stored"]
    # Two best policies can differ in what they cost, but one policy cannot.
    alike = old.occupancy.shape == new.occupancy.shape
    alike = alike and abs(old.occupancy - new.occupancy).sum() <= 1e-10 * old.occupancy.sum()
    if alike and not np.allclose(old.costs, new.costs, 1e-6, slack):
        return [f"the costs are {new.costs.tolist()}, and not {old.costs.tolist()} as stored"]
    return []


def stored_case(record: Record, load: Load, run_code: bool) -> Case | ConstrainedCase:
    """Rebuild the case of a stored point, with its constraints if it has any."""
    return (ConstrainedCase if "constraints" in record else Case).stored(record, load, run_code)
