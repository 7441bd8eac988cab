"""A model on a grid whose reward the user writes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._functions.parameters import bind
from bellmanlp._models.base import warn_once
from bellmanlp._models.on_grid import OnGrid
from bellmanlp._models.shocks import with_shock_changes
from storage.format import Array, Record
from tasks.arrays import Ints
from tasks.errors import InputError
from tasks.grid.operator import GridProblem
from tasks.grid.user_reward import UserReward

_SETTINGS = "kind", "method", "search", "tol"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GridModel(OnGrid):
    """Choose k_next from a grid to maximise discounted `reward(k, z, k_next)`.

    `reward` returns -inf where k_next is infeasible. Its further arguments are named
    parameters: numbers, from their defaults or from `params`, which a sweep can vary.

    With `static_grid`, the reward is `reward(k, z, k_next, choice)`, and is maximised over
    those choices within the period.

    `monotone=True` declares that the best k_next rises with k for any trial value function.
    Unless a full scan is cheap, the bounds then rest on that claim, which is tested where such
    claims fail. Otherwise every action is tried.

    The grid and the shocks are given as in `Growth`. The function, and the globals that it
    reads, are copied when the model is built.
    """

    _kind: ClassVar[str] = "grid"

    reward: Any = None
    params: Any = None
    static_grid: Any = None
    monotone: bool = False

    def __post_init__(self) -> None:
        self._check_shocks()
        self._check_grid()
        self._set(
            reward=capture("reward", self.reward), monotone=checks.flag("monotone", self.monotone)
        )
        if self.static_grid is not None:
            self._set(static_grid=checks.floats("static_grid", self.static_grid, 1))
        if not isinstance(self.params, Mapping | None):
            raise InputError(f"params: got {checks.shown(self.params)}; give a dict of numbers")
        params = bind("reward", self.reward, 3 + (self.static_grid is not None), self.params or {})
        for name in params.keys() & {*self._field_names(), *_SETTINGS} - {"beta", "grid_tol"}:
            raise InputError(f"reward: its parameter {name!r} is also a setting's name; rename it")
        if "beta" in params:
            params["beta"] = self.beta
        self._set(params=MappingProxyType(params))

    @property
    def _parameter_names(self) -> list[str]:
        return [name for name, _ in self.reward.arguments[3 + (self.static_grid is not None) :]]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "params": dict(self.params)}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields, or some of the reward's parameters, changed."""
        changes = self._with_shocks(with_shock_changes(changes))
        checks.known_keys(changes, (*self._field_names(), *self._parameter_names), "this GridModel")
        fields = set(self._field_names()) - ({"grid_tol"} & set(self._parameter_names))
        named = {n: changes.pop(n) for n in list(changes) if n not in fields}
        if "reward" not in changes:
            changes["params"] = {**self.params, **changes.get("params", {}), **named}
        return super().replace(**changes)

    def _check_refinable(self) -> None:
        steps = np.diff(self.k_grid if self.k_grid is not None else [0, 1])
        if len(steps) and np.ptp(steps) > 1e-6 * steps.max():
            raise InputError("grid_error: needs an even grid; give k_min, k_max and n_k")

    def _user_reward(self) -> UserReward:
        return UserReward(
            self.reward.digest, self.reward.payload, dict(self.params), self.static_grid
        )

    def _problem(self) -> GridProblem:
        return self._grid_problem(self._user_reward(), monotone=self.monotone)

    def _variables(self, policy: Ints) -> dict[str, Callable[[], np.ndarray]]:
        variables = super()._variables(policy)
        if self.static_grid is not None:
            reward = self._user_reward()
            variables["static_choice"] = lambda: reward.best_choices(self.k, self.z, policy)
        return variables

    def _variables_at(self, states: Ints, **decided: Any) -> dict[str, Callable[[], np.ndarray]]:
        own = super()._variables_at(states, **decided)
        if self.static_grid is not None:
            reward = self._user_reward()
            own["static_choice"] = lambda: reward.choices_at(*self._levels(states), own["k_next"]())
        return own

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = super()._describe(arrays) | {
            "reward": self.reward.record,
            "params": dict(self.params),
        }
        if self.static_grid is not None:
            fields["static_grid"] = self.static_grid.tolist()
        return fields

    def _params(self, description: Record) -> Record:
        fields = {name: value for name, value in description.items() if name != "params"}
        return {**fields, "reward": repr(self.reward), **self.params}

    def _preflight(self, states: bool = True) -> list[str]:
        problem = self._problem()
        if states:
            problem.first_policy()
        return warn_once(
            self.reward.digest, self._user_reward().slowness(problem.few_points, problem.z)
        )
