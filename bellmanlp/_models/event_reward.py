"""A `Model`'s reward and survival once its events are drawn, and not their means over them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bellmanlp._functions.rows import call_on_rows
from bellmanlp._models.base import BaseModel
from bellmanlp._models.model import Model
from tasks.arrays import Floats
from tasks.compile.wired import Wired


def _function(model: Model, name: str) -> Wired:
    weights = (motion.function for motion in model._spec.motions if motion.weight == name)
    return next(weights, model._spec.payoffs[0])


def events_taken(model: BaseModel, name: str) -> list[str]:
    """Return the names of the events that the model's "reward" or "survival" takes."""
    if not (isinstance(model, Model) and callable(function := getattr(model, name))):
        return []
    return [event for event in model._events() if event in dict(function.arguments)]


def realised(
    model: BaseModel, name: str, columns: Mapping[str, np.ndarray], place: Callable[[int], str]
) -> Floats:
    """Return the "reward" or "survival" in each row of a table of all variables, in Python.

    Under a horizon the table has `t` too. `place` describes a row, for an error message.
    """
    assert isinstance(model, Model)
    function, count = _function(model, name), len(next(iter(columns.values())))
    if model.horizon:
        columns = {**columns, "beta": np.array(model._betas)[columns["t"]]}
    taken = {name: column for name, column in columns.items() if name in function.arguments}

    def call(**variables: Any) -> float:
        return function(variables)

    return call_on_rows(name, call, taken, count, frozenset(), place)
