"""The wrong results that releases before 0.3 could store, and how to detect each in a point."""

from typing import Any

import numpy as np

from bellmanlp._models.library import ConsumptionModel
from bellmanlp._models.mdp import MDP
from pipeline.methods.spline_warnings import width_warnings
from storage.format import Record, is_from_an_earlier_release
from tasks.arrays import ROW_ROUNDOFF

REPAIR_IT = "run its experiment again to repair it"
_TABLES = {"R", "Q", "s_indices", "a_indices"}


def may_have_misread(model: Any) -> bool:
    """Return whether version 0.1, which made fewer checks, may have solved a different model.

    It did not compare compiled rewards with Python, it moved mass by rows that do not sum to one,
    and it treated zero consumption as infeasible.
    """
    if isinstance(model, MDP):
        return not model._table.table.is_stochastic
    if not isinstance(model, ConsumptionModel):
        return True
    if np.abs(model.transition.sum(axis=1) - 1).max() > ROW_ROUNDOFF:
        return True
    budgets = model._reward().resources(model.k, model.z)
    return model.rho > 0 and bool(np.isin(budgets, model.k).any())


def is_suspect(record: Record) -> bool:
    """Return whether a run should check a stored point, once, against its model as now read."""
    model = record["model"]
    return is_from_an_earlier_release(record) and bool(
        model["kind"] == "model"  # claims, the numbering of choices, and whole floats
        or model.get("monotone")
        or _lost_parameters(record)
        or (record.get("classes") or 0) > 1
        or record.keys() & {"root", "statistics"}
        or record["method"]["kind"] == "spline"  # it may lack a warning
    )


def _lost_parameters(record: Record) -> list[str]:
    """Return the parameters that were swept with a `GridModel`'s reward, and never applied."""
    swept, model = record.get("swept", {}), record.get("model", {})
    if model.get("kind") != "grid" or "reward" not in swept:
        return []
    return [name for name, value in model["params"].items() if swept.get(name, value) != value]


def may_be_another_model(record: Record) -> bool:
    """Return whether `replace` may have built a different model from the one that was swept.

    The right model has a different id, so its point supersedes this one.
    """
    swept_a_table = record["params"]["kind"] == "mdp" and _TABLES & {*record.get("swept", ())}
    return is_from_an_earlier_release(record) and bool(swept_a_table or _lost_parameters(record))


def evident_faults(record: Record, model: Any) -> list[str]:
    """Return the faults that show without running any stored code."""
    if not is_from_an_earlier_release(record):
        return []
    faults = [f"it was solved without the swept {name}" for name in _lost_parameters(record)]
    false_claim = any("Every action was tried instead" in line for line in record["warnings"])
    if false_claim and getattr(model, "_claim_orders_choices", False):
        faults.append("its choices were scrambled when the claim of monotonicity proved false")
    return faults


def missing_warnings(record: Record, solution: Any) -> list[str]:
    """Return the warnings of wide bounds that an earlier release did not store for a spline."""
    if not is_from_an_earlier_release(record):
        return []
    return width_warnings(solution._result, record["method"].get("target_gap"))


def typing_faults(record: Record, model: Any) -> list[str]:
    """Return a fault for each function whose result depends on whether it gets ints or floats.

    Earlier releases passed whole floats as ints, and did not record which were given as floats.
    """
    if not (is_from_an_earlier_release(record) and model._kind == "model"):
        return []
    return [
        f"{name} was given whole numbers as ints, and returns something else for floats"
        for name in model._sensitive_to_floats()
    ]
