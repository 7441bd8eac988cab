"""A result as the named arrays of an archive's point, and back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pipeline.solve.result import Fit, Result, Round, Step, TensorFit
from storage.format import Array, Record
from tasks.bellman import Problem
from tasks.chains.ergodic import Stationary
from tasks.streams.certified import Answer, Walk
from tasks.streams.stream import Splines, stream_of

_MINOR = {"history", "ergodic_class", "class_shares", "steps", "absolute_gaps", "relative_gaps"}
_MINOR |= {f"spline_{name}" for name in ("layout", "points", "shifts", "starts")}
_FUNCTIONS = "coefficients", "spline_lower", "spline_scale"
_WALKS = {"long_run": ("spline_path", "spline_period"), "shown": ("spline_shown",)}


def _tensor_arrays(fit: TensorFit, streamed: bool) -> dict[str, Array]:
    answer, splines = fit.answer, fit.answer.splines
    axes, per_shock = splines.basis.axes, ("shock_number", "coefficient")
    layout = [(len(a.marks), a.degree, a.smoothness, splines.basis.pairs) for a in axes]
    columns = {"columns": ("knots", "degree", "smoothness", "pairs")}
    arrays = {
        "spline_layout": Array(np.array(layout), ("spline_state", "spline_measure"), columns),
        "knots": Array(np.concatenate([axis.knots for axis in axes]), ("knot",)),
        "spline_points": Array(np.concatenate([axis.marks for axis in axes]), ("knot",)),
        "spline_shifts": Array(answer.shifts, ("spline_bound",)),
        **{name: Array(own, per_shock) for name, own in zip(_FUNCTIONS, splines.own, strict=True)},
        "absolute_gaps": Array(fit.gaps[0], ("partition",)),
        "relative_gaps": Array(fit.gaps[1], ("partition",)),
        "steps": Array(fit.steps, ("step", "step_measure"), {"columns": Step._fields}),
    }
    if streamed and splines.guide.size:
        arrays["spline_guide"] = Array(splines.guide, ("shock_number", "spline_step"))
    if streamed:
        arrays["spline_starts"] = Array(answer.starts, ("spline_start",))
    for name, dims in _WALKS.items():
        for part, own in zip(Walk._fields, getattr(answer, name) or (), strict=False):
            arrays[f"spline_{name}_{part}"] = Array(own, dims)
    return arrays


def _stored_tensor(
    problem: Problem, record: Record, load: Callable[[str], np.ndarray]
) -> TensorFit:
    from tasks.streams.tensor import Axis, Tensor

    stream, layout = (
        stream_of(problem, record["certified_by"] == "exhaustive"),
        load("spline_layout"),
    )
    assert stream
    marks = np.split(load("spline_points"), np.cumsum(layout[:-1, 0]))
    each = zip(stream.grids.values(), marks, layout.tolist(), strict=True)
    basis = Tensor(tuple(Axis(grid, own, *row[1:3]) for grid, own, row in each), bool(layout[0, 3]))
    splines = Splines.of(
        basis, np.array([*map(load, _FUNCTIONS)]), problem.beta * stream.transition
    )
    if "spline_guide" in record["arrays"]:
        splines = replace(splines, guide=np.array(load("spline_guide")))
    starts = load("spline_starts") if "spline_starts" in record["arrays"] else np.empty(0, np.int64)
    answer = Answer(stream, splines, load("spline_shifts"), starts)
    for name in _WALKS:
        if f"spline_{name}_states" in record["arrays"]:
            setattr(answer, name, own := Walk(*(load(f"spline_{name}_{p}") for p in Walk._fields)))
            answer.remember(own)
    gaps = np.array([load("absolute_gaps"), load("relative_gaps")])
    return TensorFit(answer, gaps, load("steps"), _ergodic_gap(record))


def _ergodic_gap(record: Record) -> float:
    return np.nan if record["ergodic_gap"] is None else record["ergodic_gap"]


def _per_state(problem: Problem, result: Result) -> dict[str, np.ndarray]:
    per_state: dict[str, np.ndarray] = {
        "value": result.value,
        "lower": result.lower,
        "upper": result.upper,
    }
    per_state |= problem.policy_arrays(result.policy)
    if result.ergodic:
        per_state |= {"ergodic": result.ergodic.mass, "ergodic_class": result.ergodic.labels}
    return per_state


def result_arrays(problem: Problem, result: Result) -> dict[str, Array]:
    axes = result.streamed.stream.axes if result.streamed else problem.axes
    states, per_state = tuple(axes.sizes), {} if result.streamed else _per_state(problem, result)
    arrays = {name: Array(a.reshape(axes.shape), states) for name, a in per_state.items()}
    for name, (axis, levels) in axes.levels.items():
        if isinstance(levels, np.ndarray):
            arrays[name] = Array(levels, (axis,))
    if result.tensor:
        arrays |= _tensor_arrays(result.tensor, bool(result.streamed))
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
    return {name: array._replace(minor=name in _MINOR) for name, array in arrays.items()}


def result_record(result: Result) -> Record:
    gap = fit.ergodic_gap if (fit := result.fit or result.tensor) else np.nan
    return {
        "status": "converged" if result.converged else "not-converged",
        "gap": result.gap,
        "ergodic_gap": None if np.isnan(gap) else gap,
        "seconds": result.seconds,
        "rounds": len(result.history),
        "certified_by": result.search,
        "warnings": result.warnings,
    }


def stored_result(problem: Problem, record: Record, load: Callable[[str], np.ndarray]) -> Result:
    def flat(name: str) -> np.ndarray:
        return load(name).reshape(-1)

    tensor = _stored_tensor(problem, record, load) if "spline_layout" in record["arrays"] else None
    streamed = tensor.answer if tensor and "value" not in record["arrays"] else None
    if streamed:
        own = streamed.arrays()
    else:
        own = {name: flat(name) for name in ("value", "lower", "upper")}
        own["policy"] = problem.stored_policy(flat)
    result = Result(
        **own,
        tensor=tensor,
        streamed=streamed,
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
    if "knots" in record["arrays"] and not tensor:
        names = ("knots", "coefficients", "absolute_gaps", "relative_gaps", "steps")
        result.fit = Fit(ergodic_gap=_ergodic_gap(record), **{name: load(name) for name in names})
    return result
