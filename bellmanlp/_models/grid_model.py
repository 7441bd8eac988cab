"""A model on a grid whose reward the user writes."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import Captured, capture
from bellmanlp._functions.parameters import bind, in_json, overridden_defaults
from bellmanlp._models.base import Variables, warn_once
from bellmanlp._models.fields import UNSET, Checked, Function
from bellmanlp._models.on_grid import OnGrid
from bellmanlp._models.real_grids import is_real
from storage.format import Array, Record
from tasks.arrays import Actions, Floats, Ints
from tasks.errors import InputError
from tasks.grid.form import GridForm
from tasks.grid.user_reward import UserReward

_SETTING_NAMES = "kind", "method", "search", "tol"


@checks.specification
class GridModel(OnGrid):
    """A model with one state k on a grid, a Markov shock z, and a reward that you write.

    Each period, k_next is chosen from the grid to maximise the expected discounted reward. All
    arguments are keywords.

    Parameters
    ----------
    reward : callable
        ``reward(k, z, k_next)`` takes floats, and returns -inf where k_next is infeasible. Any
        further arguments are named parameters, and one named `beta` gets the model's. The function
        and the globals that it reads are copied when the model is built.
    beta : float
        The discount factor, in [0, 1).
    params : dict, optional
        Numbers for the reward's parameters, in place of their defaults. `replace` and sweeps reach
        them by name.
    static_grid : array_like, shape (n,), optional
        The options of a choice within the period. The reward is then
        ``reward(k, z, k_next, choice)``, and is maximised over them.
    monotone : bool, default False
        Claims that the best k_next rises with k for any trial value function. Unless a full scan
        is cheap, the bounds then rest on that claim, which is tested where such claims tend to
        fail. Without it, every action is tried.
    z : array_like, shape (n_z,), default (1.0,)
        The levels of the shock.
    transition : array_like, shape (n_z, n_z), optional
        The shock's transition matrix, with a row for each current level. It is required if `z` has
        several levels.
    shocks : tuple, dict or quantecon.MarkovChain, optional
        Both `z` and `transition` at once, as `tauchen` and `rouwenhorst` return them.
    row_sums : {"normalize", "as_given"}, optional
        Whether to rescale or keep a row of `transition` that does not sum to one within 1e-6. By
        default it is an error. Distributions and simulation use normalised rows either way.
    n_k : int or "auto", default 1025
        The number of grid points. With "auto", a solve refines the grid until
        `Solution.grid_error` is within `grid_tol`.
    k_min, k_max : float
        The ends of an evenly spaced grid. They are required unless `k_grid` is given.
    k_grid : array_like, shape (n_k,), optional
        Any increasing grid, in place of `n_k`, `k_min` and `k_max`.
    grid_tol : float, default 1e-3
        The relative error at which ``n_k="auto"`` stops refining.

    Attributes
    ----------
    k : ndarray, shape (n_k,)
        The grid.

    Raises
    ------
    InputError
        If a field is missing or invalid, or `params` does not match the reward's arguments.

    Examples
    --------
    >>> def reward(k, z, k_next, target=2.0):
    ...     return -((k - target) ** 2) if abs(k_next - k) <= 1 else -np.inf
    >>> model = bl.GridModel(reward=reward, beta=0.9, k_grid=[0, 1, 2, 3, 4])
    >>> bl.solve(model).k_next.tolist()
    [[1.0, 2.0, 2.0, 2.0, 3.0]]
    """

    _kind: ClassVar[str] = "grid"

    reward: Checked[Function, Captured] = UNSET
    params: Checked[Mapping[str, float] | None, Mapping[str, Any]] = UNSET
    static_grid: Checked[ArrayLike | None, Floats | None] = UNSET
    monotone: bool = False

    def __post_init__(self) -> None:
        self._check_shocks()
        self._check_grid()
        self._set(reward=capture("reward", self.reward))
        self._set(monotone=checks.flag("monotone", self.monotone))
        if self.static_grid is not None:
            self._set(static_grid=checks.floats("static_grid", self.static_grid, 1))
        if not isinstance(self.params, Mapping | None):
            raise InputError(f"params: got {checks.shown(self.params)}; give a dict of numbers")
        params = bind("reward", self.reward, 3 + (self.static_grid is not None), self.params or {})
        for name in params.keys() & {*self._field_names(), *_SETTING_NAMES} - {"beta", "grid_tol"}:
            raise InputError(f"reward: its parameter {name!r} is also a setting's name; rename it")
        if "beta" in params:
            params["beta"] = self.beta
        self._as_given["params"] = {name: params[name] for name in self.params or ()}
        self._set(params=MappingProxyType(params))

    @property
    def _parameter_names(self) -> list[str]:
        return [name for name, _ in self.reward.arguments[3 + (self.static_grid is not None) :]]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "params": dict(self.params)}

    def _routed(self, changes: dict[str, Any]) -> dict[str, Any]:
        reward = capture("reward", changes.get("reward", self.reward))
        leading = 3 + (changes.get("static_grid", self.static_grid) is not None)
        parameters = [name for name, _ in reward.arguments[leading:]]
        checks.known_keys(changes, (*self._field_names(), *parameters), "this GridModel")
        fields = set(self._field_names()) - ({"grid_tol"} & set(parameters))
        named = {name: value for name, value in changes.items() if name not in fields}
        routed = {name: value for name, value in changes.items() if name in fields}
        if "reward" in changes:
            routed["reward"] = reward
        if not isinstance(given := changes.get("params") or {}, Mapping):
            return routed
        if "reward" in changes and "params" in changes:  # a new function with its own parameters
            return routed | {"params": {**given, **named}}
        if "reward" in changes and not named:
            return routed
        return routed | {"params": {**self._as_given["params"], **given, **named}}

    @property
    def _can_run(self) -> bool:
        return isinstance(self.reward.payload, bytes)

    @property
    def _real_grids(self) -> dict[str, np.ndarray]:
        options = self.static_grid
        if options is None or not is_real(options, typed_as_floats=bool((options % 1).any())):
            return super()._real_grids
        return super()._real_grids | {"static_choice": options}

    def _regridded(self, grids: Mapping[str, np.ndarray]) -> OnGrid:
        fields = {"k": "k_grid", "static_choice": "static_grid"}
        return self.replace(**{fields[name]: points for name, points in grids.items()})

    def _grid_advice(self, name: str) -> str:
        return super()._grid_advice(name) if name == "k" else "add points to static_grid"

    def _user_reward(self) -> UserReward:
        reward = self.reward
        return UserReward(reward.digest, reward.payload, dict(self.params), self.static_grid)

    def _operator(self) -> GridForm:
        return self._on_grid(self._user_reward(), monotone=self.monotone)

    def _variables(self, labels: Actions, states: Ints | None = None) -> Variables:
        def static_choice() -> Floats:
            if states is None:
                return self._user_reward().best_choices(self.k, self.z, labels)
            return self._user_reward().choices_at(*self._levels(states), self._grid().at(labels))

        static = {} if self.static_grid is None else {"static_choice": static_choice}
        return super()._variables(labels) | static

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = super()._describe(arrays)
        params = {name: in_json(value) for name, value in self.params.items()}
        fields.update(reward=self.reward.record, params=params)
        if self.static_grid is not None:
            fields["static_grid"] = self.static_grid.tolist()
        return fields

    def _params(self, description: Record) -> Record:
        fields = {name: value for name, value in description.items() if name != "params"}
        return {**fields, "reward": repr(self.reward), **description["params"]}

    def _preflight(self, states: bool = True) -> list[str]:
        operator = self._operator()
        if states:
            operator.feasible_actions()
        slow = self._user_reward().slowness(operator.few_points, operator.z, operator.cost.search)
        defaults = dict(self.reward.arguments[3 + (self.static_grid is not None) :])
        warnings = overridden_defaults("reward", defaults, [self.beta], False)
        return warnings + warn_once(self.reward.digest, slow)
