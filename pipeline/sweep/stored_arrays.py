"""A result as the named arrays of an archive's point, and back."""

from collections.abc import Callable

import numpy as np

from pipeline.solve.result import Fit, Result, Round, Step
from storage.format import Array, Record
from tasks.chains.ergodic import Stationary
from tasks.problem import Problem


def result_arrays(problem: Problem, result: Result) -> dict[str, Array]:
    axes = problem.axes
    states = tuple(axes.sizes)
    per_state: dict[str, np.ndarray] = {
        "value": result.value,
        "lower": result.lower,
        "upper": result.upper,
    }
    per_state |= problem.policy_arrays(result.policy)
    if result.ergodic:
        per_state |= {"ergodic": result.ergodic.mass, "ergodic_class": result.ergodic.labels}
    arrays = {name: Array(a.reshape(axes.shape), states) for name, a in per_state.items()}
    arrays |= {name: Array(levels, (axis,)) for name, (axis, levels) in axes.levels.items()}
    arrays["history"] = Array(result.history, ("round", "measure"), {"columns": Round._fields})
    if result.shares is not None and len(result.shares) > 1:
        arrays["class_shares"] = Array(result.shares, ("class",))
    if fit := result.fit:
        shocks = states[0] if len(states) == 2 else "shock"
        arrays |= {
            "knots": Array(fit.knots, ("knot",)),
            "coefficients": Array(fit.coefficients, (shocks, "coefficient")),
            "absolute_gaps": Array(fit.absolute_gaps, ("partition",)),
            "relative_gaps": Array(fit.relative_gaps, ("partition",)),
            "steps": Array(fit.steps, ("step", "step_measure"), {"columns": Step._fields}),
        }
    return arrays


def stored_result(problem: Problem, record: Record, load: Callable[[str], np.ndarray]) -> Result:
    def flat(name: str) -> np.ndarray:
        return load(name).reshape(-1)

    result = Result(
        value=flat("value"),
        lower=flat("lower"),
        upper=flat("upper"),
        policy=problem.stored_policy(flat),
        gap=record["gap"],
        converged=record["status"] == "converged",
        search=record["certified_by"],
        history=load("history"),
        seconds=record["seconds"],
        warnings=record["warnings"],
    )
    if "ergodic" in record["arrays"]:
        result.ergodic = Stationary(flat("ergodic"), flat("ergodic_class"))
    if "class_shares" in record["arrays"]:
        result.shares = load("class_shares")
    if "knots" in record["arrays"]:
        names = ("knots", "coefficients", "absolute_gaps", "relative_gaps", "steps")
        gap = np.nan if record["ergodic_gap"] is None else record["ergodic_gap"]
        result.fit = Fit(ergodic_gap=gap, **{name: load(name) for name in names})
    return result
