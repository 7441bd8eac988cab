"""A result as the named arrays of an archive's point, and back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pipeline.solve.context import Result, Round
from storage.format import Array, Record
from tasks.chains.ergodic import Stationary
from tasks.grid.problem import GridProblem
from tasks.problem import Problem


def result_arrays(problem: Problem, result: Result) -> dict[str, Array]:
    on_grid = isinstance(problem, GridProblem)
    states = ("z", "k") if on_grid else ("state",)
    per_state: dict[str, np.ndarray] = {
        "value": result.value,
        "lower": result.lower,
        "upper": result.upper,
    }
    per_state["policy"] = problem.labels(result.policy)
    if result.ergodic:
        per_state |= {"ergodic": result.ergodic.mass, "ergodic_class": result.ergodic.labels}
    arrays = {name: Array(a.reshape(problem.shape), states) for name, a in per_state.items()}
    if isinstance(problem, GridProblem):
        arrays |= {"k": Array(problem.k, ("k",)), "z": Array(problem.z, ("z",))}
    arrays["history"] = Array(result.history, ("round", "measure"), {"columns": Round._fields})
    if fit := result.fit:
        from pipeline.methods.spline import Step

        arrays |= {
            "knots": Array(fit.knots, ("knot",)),
            "coefficients": Array(fit.coefficients, ("z" if on_grid else "shock", "coefficient")),
            "absolute_gaps": Array(fit.absolute_gaps, ("partition",)),
            "relative_gaps": Array(fit.relative_gaps, ("partition",)),
            "steps": Array(fit.steps, ("step", "step_measure"), {"columns": Step._fields}),
        }
    return arrays


def stored_result(problem: Problem, record: Record, load: Callable[[str], np.ndarray]) -> Result:
    def flat(name: str) -> np.ndarray:
        return load(name).reshape(-1)

    result = Result(
        flat("value"), flat("lower"), flat("upper"), problem.from_labels(flat("policy")),
        record["gap"], record["status"] == "converged", record["certified_by"], load("history"),
        record["seconds"], record["warnings"],
    )  # fmt: skip
    if "ergodic" in record["arrays"]:
        result.ergodic = Stationary(flat("ergodic"), flat("ergodic_class"))
    if "knots" in record["arrays"]:
        from pipeline.methods.spline import Fit

        names = ("knots", "coefficients", "absolute_gaps", "relative_gaps", "steps")
        gap = np.nan if record["ergodic_gap"] is None else record["ergodic_gap"]
        result.fit = Fit(ergodic_gap=gap, **{name: load(name) for name in names})
    return result
