"""The reward of a `Model` once its events are drawn, as opposed to its mean over them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bellmanlp._functions.rows import call_on_rows
from bellmanlp._models.base import BaseModel
from bellmanlp._models.model import Model
from tasks.arrays import Floats


def reward_events(model: BaseModel) -> list[str]:
    """Return the names of the events that the model's reward takes."""
    if not isinstance(model, Model):
        return []
    return [name for name in model._events() if name in dict(model.reward.arguments)]


def realised_rewards(
    model: BaseModel, columns: Mapping[str, np.ndarray], place: Callable[[int], str]
) -> Floats:
    """Return the reward in each row of a table of states, shocks, choices and events, in Python.

    Under a horizon the table has `t` too. `place` describes a row, for an error message.
    """
    assert isinstance(model, Model)
    reward = model._spec.payoffs[0]
    if model.horizon:
        columns = {**columns, "beta": np.array(model._betas)[columns["t"]]}
    taken = {name: column for name, column in columns.items() if name in reward.arguments}

    def call(**variables: Any) -> float:
        return reward(variables)

    count = len(next(iter(taken.values())))
    return call_on_rows("reward", call, taken, count, frozenset(), place)
