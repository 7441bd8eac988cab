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
from pipeline.methods.solver import Plan
from pipeline.solve.context import Run
from pipeline.sweep.point import Found, Load, Point
from storage.format import Array, Record, record_digest
from tasks.bellman import Problem
from tasks.errors import InputError

_MATRICES = "policy", "occupancy"


def _numbers(initial: Any) -> Any:
    if isinstance(initial, Mapping):
        return {name: checks.floats("initial", own) for name, own in initial.items()}
    return checks.floats("initial", initial)


@dataclass(frozen=True)
class ConstrainedCase:
    case: Case
    sides: Sides

    @classmethod
    def stored(cls, record: Record, load: Load, run_code: bool) -> ConstrainedCase:
        own = record["constraints"]
        costs = (model_record.rebuild(cost, load, run_code) for cost in own["costs"])
        constraints = [Constraint(*pair) for pair in zip(costs, own["limits"], strict=True)]
        sides = Sides(constraints, model_record.rebuild(own["initial"], load, run_code))
        return cls(Case.stored(record, load, run_code), sides)

    @property
    def _model(self) -> BaseModel:
        if not isinstance(self.case.subject, BaseModel):
            raise InputError("constraints: an Equilibrium takes none; pass its model")
        return self.case.subject

    def _describe(self, arrays: dict[str, Array]) -> Record:
        each = enumerate(self.sides.constraints)
        return {
            "costs": [model_record.describe(f"cost_{n}", own.cost, arrays) for n, own in each],
            "limits": [own.limit for own in self.sides.constraints],
            "initial": model_record.describe("initial", self.sides.initial, arrays),
        }

    def point(self, label: str = "", experiment: str = "", swept: Record | None = None) -> Point:
        if not isinstance(self.case.method, Auto) or self.case.statistics:
            raise InputError("constraints: take no method and no statistics; remove those")
        self.sides.checked(self._model)
        model, costs = self._model._as_stored(self.sides.costs)
        frozen = [
            Constraint(c, own.limit) for c, own in zip(costs, self.sides.constraints, strict=True)
        ]
        job = ConstrainedCase(
            replace(self.case, subject=model), Sides(frozen, _numbers(self.sides.initial))
        )
        point, own = job.case.point(label, experiment, swept), job._describe({})
        point.record["params"] |= {f"limit_{n}": limit for n, limit in enumerate(own["limits"])}
        point.record["params"]["constraints"] = (
            f"costs#{record_digest([own['costs'], own['initial']])[:8]}"
        )
        point.record |= {"id": record_digest([point.id, own])[:20], "constraints": own}
        return replace(point, job=job, spreads=False, work=20 * point.work)

    def preflight(self, states: bool = True) -> list[str]:
        return self.case.preflight(states)

    def planned(self) -> tuple[Problem, Plan]:
        return self.case.planned()

    def find(self, run: Run) -> Found:
        found, arrays = self.sides.solve(self._model, run), dict[str, Array]()
        self._describe(arrays)
        described(self._model, arrays)
        for name in _MATRICES:
            matrix = getattr(found, name).tocoo()
            parts = {"state": matrix.row, "action": matrix.col, "weight": matrix.data}
            arrays |= {f"{name}_{n}": Array(own, (f"{name}_pair",)) for n, own in parts.items()}
        totals = {"value": found.value, "upper": found.upper, "shape": list(found.policy.shape)}
        totals |= {"costs": found.costs.tolist(), "shadow_prices": found.shadow_prices.tolist()}
        record = {"status": "converged" if found.converged else "not-converged", "gap": found.gap}
        return Found(
            {**record, "seconds": run.seconds, "warnings": run.warnings, "totals": totals}, arrays
        )

    def solution(self, record: Record, load: Load, run_code: bool = True) -> ConstrainedSolution:
        def matrix(name: str) -> sparse.csr_array:
            state, action, weight = (load(f"{name}_{n}") for n in ("state", "action", "weight"))
            return sparse.csr_array((weight, (state, action)), shape=tuple(own["shape"]))

        own, converged = record["totals"], record["status"] == "converged"
        matrices, totals = (
            map(matrix, _MATRICES),
            (np.array(own[n]) for n in ("costs", "shadow_prices")),
        )
        return ConstrainedSolution(
            own["value"], own["upper"], record["gap"], converged, *matrices, *totals
        )

    def faults(self, record: Record, load: Load, run: Run) -> list[str]:
        """Solve again: the bound rests on several solves, whose values are not kept."""
        return disagreement(self.solution(record, load), self.sides.solve(self._model, run))

    def may_be_stale(self, record: Record) -> bool:
        return reaches_out([record["model"], record["constraints"]])

    def wanting(self, record: Record) -> list[str]:
        return []

    def measure(self, record: Record, load: Load, run: Run) -> Record:
        return record


def disagreement(old: ConstrainedSolution, new: ConstrainedSolution) -> list[str]:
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
    return (ConstrainedCase if "constraints" in record else Case).stored(record, load, run_code)
