"""Conversion between a result and the named arrays of an archive's point."""

from dataclasses import replace

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from pipeline.solve.dead_ends import masked
from pipeline.solve.result import Fit, Result, Round, Step
from pipeline.sweep.point import Load
from storage.format import DEAD_STATES, Array, Record
from tasks.chains.ergodic import Stationary
from tasks.criteria.base import Problem
from tasks.streams.certified import CertifiedBounds, Walk
from tasks.streams.horizon import streams_of
from tasks.streams.linear_bounds import LinearBounds, LinearSplines
from tasks.streams.stream import TrialBounds

_MINOR = {"history", "ergodic_class", "class_shares", "steps", "absolute_gaps", "relative_gaps"}
_MINOR |= {f"spline_{name}" for name in ("layout", "points", "shifts", "starts", "at")}
_VALUES = "value", "lower", "upper"
_FUNCTIONS = "coefficients", "spline_lower", "spline_scale"
_LINEAR_FUNCTIONS = "spline_upper", "spline_lower", "spline_floor", "coefficients"
_WALKS = {"long_run": ("spline_path", "spline_period"), "shown": ("spline_shown",)}


def _tensor_arrays(certified: CertifiedBounds, streamed: bool) -> dict[str, Array]:
    """Return the arrays that store a tensor spline's bounds."""
    splines, axes = certified.splines, certified.splines.basis.axes
    layout = [(len(a.marks), a.degree, a.smoothness, splines.basis.pairs) for a in axes]
    columns = {"columns": ("knots", "degree", "smoothness", "pairs")}
    arrays = {
        "spline_layout": Array(np.array(layout), ("spline_state", "spline_measure"), columns),
        "spline_points": Array(np.concatenate([axis.marks for axis in axes]), ("knot",)),
        "spline_shifts": Array(certified.shifts, ("spline_bound",)),
    }
    names, guide_dims = [*_FUNCTIONS], ["shock_number"]
    if isinstance(splines, LinearSplines):
        names, guide_dims = [*_LINEAR_FUNCTIONS], ["spline_bound", "spline_line"]
        arrays["spline_at"] = Array(splines.watched, ("spline_axis",))
    for name, values in zip(names, splines.coefficients, strict=True):
        arrays[name] = Array(values, ("shock_number", "coefficient"))
    if streamed and splines.guide.size:
        arrays["spline_guide"] = Array(splines.guide, (*guide_dims, "spline_step"))
    if streamed and len(certified.starts):
        arrays["spline_starts"] = Array(certified.starts, ("spline_start",))
    for name, dims in _WALKS.items():
        for part, values in zip(Walk._fields, getattr(certified, name) or (), strict=False):
            if values.dtype.names:  # an action's number, and the levels of its continuous choices
                values, dims = structured_to_unstructured(values), (*dims, "spline_action")
            arrays[f"spline_{name}_{part}"] = Array(values, dims)
    return arrays


def _stored_tensor(problem: Problem, record: Record, load: Load) -> CertifiedBounds:
    """Rebuild the bounds that `_tensor_arrays` stored."""
    from tasks.streams.tensor import Axis, Tensor

    stream = streams_of(problem, record["certified_by"] == "exhaustive")
    assert stream
    layout = load("spline_layout")
    marks = np.split(load("spline_points"), np.cumsum(layout[:-1, 0]))
    axes = zip(stream.states.grids.values(), marks, layout.tolist(), strict=True)
    basis = Tensor(tuple(Axis(grid, at, *row[1:3]) for grid, at, row in axes), bool(layout[0, 3]))
    starts = load("spline_starts") if "spline_starts" in record["arrays"] else np.empty(0, np.int64)
    guide: Record = (
        {"guide": np.array(load("spline_guide"))} if "spline_guide" in record["arrays"] else {}
    )
    shifts = load("spline_shifts")
    certified: CertifiedBounds
    if "spline_at" in record["arrays"]:
        coefficients = np.array([*map(load, _LINEAR_FUNCTIONS)])
        linear = LinearSplines(stream, basis, coefficients, load("spline_at"), **guide)
        certified = LinearBounds(stream, linear, shifts, starts)
    else:
        discounted = problem.operator.beta * stream.in_period(0).transition
        splines = TrialBounds.of(basis, np.array([*map(load, _FUNCTIONS)]), discounted)
        certified = CertifiedBounds(stream, replace(splines, **guide), shifts, starts)
    for name in _WALKS:
        if f"spline_{name}_states" in record["arrays"]:
            walk = Walk(*(load(f"spline_{name}_{part}") for part in Walk._fields))
            if (dtype := problem.operator.actions.dtype).names:
                walk = Walk(walk.states, unstructured_to_structured(walk.actions, dtype))
            setattr(certified, name, walk)
            certified.remember(walk)
    return certified


def _per_state(problem: Problem, result: Result) -> dict[str, np.ndarray]:
    per_state = {name: masked(getattr(result, name), result.dead, -np.inf) for name in _VALUES}
    per_state |= problem.operator.actions.as_arrays(masked(result.policy, result.dead, -1))
    if result.ergodic:
        per_state |= {"ergodic": result.ergodic.mass, "ergodic_class": result.ergodic.labels}
    return per_state


def result_arrays(problem: Problem, result: Result) -> dict[str, Array]:
    axes = problem.states.axes(lazy=bool(result.streamed))
    states, per_state = tuple(axes.sizes), {} if result.streamed else _per_state(problem, result)
    arrays = {
        name: Array(
            a.reshape(axes.shape + a.shape[1:]),
            (*states, "taste-option")[: len(states) + a.ndim - 1],
        )
        for name, a in per_state.items()
    }
    for name, (axis, levels) in axes.levels.items():
        if isinstance(levels, np.ndarray):
            arrays[name] = Array(levels, (axis,))
    arrays["history"] = Array(result.history, ("round", "measure"), {"columns": Round._fields})
    if result.shares is not None and len(result.shares) > 1:
        arrays["class_shares"] = Array(result.shares, ("class",))
    if fit := result.fit:
        shocks = states[0] if len(states) == 2 else "shock"
        arrays |= {
            "knots": Array(np.concatenate([*fit.knots.values()]), ("knot",)),
            "coefficients": Array(fit.coefficients, (shocks, "coefficient")),
            "absolute_gaps": Array(fit.gaps[0], ("partition",)),
            "relative_gaps": Array(fit.gaps[1], ("partition",)),
            "steps": Array(fit.steps, ("step", "step_measure"), {"columns": Step._fields}),
        }
        arrays |= _tensor_arrays(fit.tensor, bool(result.streamed)) if fit.tensor else {}
    return {name: array._replace(minor=name in _MINOR) for name, array in arrays.items()}


def result_record(result: Result) -> Record:
    gap = result.fit.ergodic_gap if result.fit else np.nan
    return {
        "status": "converged" if result.converged else "not-converged",
        "gap": result.gap,
        "ergodic_gap": None if np.isnan(gap) else gap,
        "seconds": result.seconds,
        "rounds": len(result.history),
        "certified_by": result.search,
        "warnings": result.warnings,
        **({} if result.dead is None else {DEAD_STATES: int(result.dead.sum())}),
    }


def _with_stand_ins(arrays: dict[str, np.ndarray], load: Load) -> dict[str, np.ndarray]:
    """Mark the dead ends of stored arrays, under "dead", and give them finite stand-ins.

    A state is one only if all four arrays say so. Otherwise it stays as it is, and fails its check.
    """
    if not (dead := arrays["value"] == -np.inf).any():
        return arrays
    dead &= (arrays["lower"] == -np.inf) & (arrays["upper"] == -np.inf)
    if not (dead := dead & (load("policy") == -1)).any():
        return arrays
    return {name: masked(array, dead, 0) for name, array in arrays.items()} | {"dead": dead}


def stored_result(problem: Problem, record: Record, load: Load) -> Result:
    """Rebuild a result from a point's record and arrays."""

    def flat(name: str) -> np.ndarray:
        return load(name).reshape(-1)

    tensor = _stored_tensor(problem, record, load) if "spline_layout" in record["arrays"] else None
    streamed = tensor if "value" not in record["arrays"] else None
    if streamed:
        arrays = streamed.arrays()
    else:
        arrays = {name: flat(name) for name in _VALUES}
        arrays["policy"] = problem.operator.actions.from_arrays(flat)
        arrays = _with_stand_ins(arrays, flat)
    result = Result(
        **arrays,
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
    if "knots" in record["arrays"]:
        parts = np.array([load("absolute_gaps"), load("relative_gaps")]), load("steps")
        line = {"k": load("knots")}, load("coefficients")
        result.fit = Fit.of_tensor(tensor, *parts) if tensor else Fit(*line, *parts)
        result.fit.ergodic_gap = np.nan if record["ergodic_gap"] is None else record["ergodic_gap"]
    return result
