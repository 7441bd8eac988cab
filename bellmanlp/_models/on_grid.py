"""The base class of the models that have one state on a grid."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._functions.parameters import bind
from bellmanlp._models import probabilities
from bellmanlp._models.base import Absent, BaseModel, Variables, stored
from bellmanlp._models.fields import UNSET, Checked, MatrixLike, ShocksLike
from bellmanlp._models.shocks import SHOCK_ARRAYS, read_shocks, recipe_of
from storage.format import Array, Record
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.errors import InputError
from tasks.grid.form import GridForm
from tasks.grid.rewards import Reward
from tasks.grid.spacing import Grid
from tasks.grid.user_reward import UserReward
from tasks.parts import GridEnd
from tasks.states import MOST_STREAMED
from tasks.streams.lazy import LazyArray
from tasks.threads import memory_limit

#: `n_k="auto"` starts from this many points.
FIRST_GRID = 513


@checks.specification
class OnGrid(BaseModel):
    """A choice of next period's k from a grid, under a Markov shock z."""

    _default_shocks: ClassVar[tuple[Any, Any]] = ((1.0,), None)

    beta: float = UNSET
    z: Checked[ArrayLike | None, Floats] = UNSET
    transition: Checked[MatrixLike | None, Floats] = UNSET
    shocks: ShocksLike | None = None
    row_sums: str | None = None
    n_k: Checked[int | str | None, Any] = UNSET
    k_min: Checked[float | None, float] = UNSET
    k_max: Checked[float | None, float] = UNSET
    k_grid: Checked[ArrayLike | None, Floats | None] = UNSET
    grid_tol: float | None = None

    @property
    def k(self) -> Floats:
        """The grid, of shape (n_k,). It is a lazy array if it would fill memory.

        Raises
        ------
        AttributeError
            If ``n_k="auto"``, since the solve then chooses the grid. Use ``solution.model.k``.
        """
        if self._grid_tol:
            raise Absent('k: with n_k="auto" the solve chooses the grid; use solution.model.k')
        if 32 * len(grid := self._grid()) > memory_limit():
            return LazyArray((len(grid),), grid.at, float)  # type: ignore[return-value]
        return grid.points()

    @property
    def _grid_tol(self) -> float | None:
        return (self.grid_tol or 1e-3) if self.n_k == "auto" else None

    @property
    def _points(self) -> int:
        """The number of grid points; with `n_k="auto"`, that of the first grid."""
        return FIRST_GRID if self.n_k == "auto" else self.n_k

    def _grid(self) -> Grid:
        if self.k_grid is None:
            return Grid(self.k_min, self.k_max, self._points)
        return Grid.of(self.k_grid)

    def _on_grid(self, reward: Reward, form: type[GridForm] = GridForm, **flags: Any) -> GridForm:
        """Return the Bellman operator of a reward on this grid. `flags` declare its structure."""
        z, transition = self.z.copy(), self.transition.copy()  # kernels want them writable
        return form(self._grid(), z, transition, self._betas[0], reward, **flags)

    @abstractmethod
    def _operator(self) -> GridForm: ...

    def _problem_of(self, operator: GridForm) -> Problem:
        return Discounted(operator)

    def _problem(self) -> Problem:
        return self._problem_of(self._operator())

    def _problem_with(self, costs: dict[str, Any]) -> Problem:
        def as_reward(name: str, cost: Any) -> UserReward:
            function = capture(name, cost)
            params = bind(name, function, 3, {})
            return UserReward(function.digest, function.payload, params, name=name)

        side_costs = tuple(as_reward(*cost) for cost in costs.items())
        return self._problem_of(replace(self._operator(), side_costs=side_costs))

    def _next_point(self, labels: Actions) -> tuple[Floats, Any]:
        """Return the grid point at or below k_next, and how far k_next lies beyond it."""
        grid, index = self._grid(), labels.astype(np.int64, copy=False)
        below = grid.at(index)
        if labels.dtype.kind != "f":
            return below, 0.0
        return below, (labels - index) * (grid.at(np.minimum(index + 1, len(grid) - 1)) - below)

    def _variables(self, labels: Actions, states: Ints | None = None) -> Variables:
        return {"k_next": lambda: np.add(*self._next_point(labels))}

    def _choice_levels(self, count: int) -> dict[str, np.ndarray]:
        return {"k_next": self.k}

    def _levels(self, states: Ints) -> tuple[Floats, Floats]:
        """Return k and z at these flat indices of states."""
        return self._grid().at(states % self._points), self.z[states // self._points % len(self.z)]

    def _shock_transitions(self) -> dict[str, Floats]:
        return {"z": self.transition}

    @property
    def _real_grids(self) -> dict[str, np.ndarray]:
        return {"k": self.k}

    @property
    def _has_real_grids(self) -> bool:
        return True

    def _regridded(self, grids: Mapping[str, np.ndarray]) -> BaseModel:
        return self.replace(k_grid=grids["k"])

    def _grid_advice(self, name: str) -> str:
        if self.k_grid is not None:
            return "add points to k_grid"
        return "raise n_k" + ', or set n_k="auto"' * (not getattr(self, "horizon", None))

    def _is_open(self, end: GridEnd) -> bool:
        return bool(end.at) or not self._has_floor

    def _line(self) -> Floats:
        return self.k

    def _read_shocks(self) -> tuple[Any, Any]:
        return read_shocks(self.shocks)

    def _check_shocks(self) -> None:
        """Check beta and the shocks, and store the shocks as `z` and `transition`."""
        self._check_beta()
        z, transition = self.z, self.transition
        if has_shocks := self.shocks is not None:
            if z is not None or transition is not None:
                raise InputError("shocks: give either shocks, or z and transition")
            z, transition = self._read_shocks()
            self._set(_recipes={"": recipe} if (recipe := recipe_of(self.shocks)) else {})
            given = [name for name in self._given if name != "shocks"]
            self._as_given.pop("z", None)
            self._set(_given=(*given, *SHOCK_ARRAYS), shocks=None)
        z = self._default_shocks[0] if z is None else z
        z = checks.floats("z", [z] if np.isscalar(z) else z, 1)
        if transition is None:
            transition = [[1.0]] if len(z) == 1 else self._default_shocks[1]
            if transition is None or len(transition) != len(z):
                raise InputError(f"transition: missing; give a {len(z)} by {len(z)} matrix for z")
        transition = transition.toarray() if hasattr(transition, "toarray") else transition
        transition = checks.floats("transition", transition, finite=False)
        if has_shocks and transition.shape == z.shape:  # independent over time
            transition = np.tile(transition, (len(z), 1))
        if transition.shape != (len(z), len(z)):
            raise InputError(
                f"transition: got shape {transition.shape} for {len(z)} values of z; give a "
                f"{len(z)} by {len(z)} matrix, a row for each current shock"
            )
        rule = probabilities.row_rule(self.row_sums)
        if self.transition is not None or has_shocks:
            self._as_given["transition"] = transition.copy()
        beta = 0.0 if getattr(self, "horizon", None) else self.beta
        probabilities.normalise("transition", transition, rule, beta, lambda row: f"row {row}")
        self._set(z=z, transition=transition, row_sums=rule)

    def _default_ends(self) -> tuple[float, float]:
        raise InputError("k_grid: missing; give k_grid, or k_min, k_max and n_k")

    def _check_grid(self) -> None:
        """Check the grid, and fill in whichever of `n_k`, `k_min` and `k_max` were left out."""
        if self.k_grid is not None:
            grid = checks.increasing("k_grid", self.k_grid)
            implied = {"n_k": len(grid), "k_min": float(grid[0]), "k_max": float(grid[-1])}
            for name, value in implied.items():
                if getattr(self, name) not in (None, value):
                    raise InputError(f"{name}: k_grid fixes it already; give only one of the two")
            self._set(k_grid=grid, **implied)
        else:
            low, high = self.k_min, self.k_max
            if low is None or high is None:
                default = self._default_ends()
                low, high = default[0] if low is None else low, default[1] if high is None else high
            low, high = checks.number("k_min", low), checks.number("k_max", high)
            if isinstance(self.n_k, str) and self.n_k.strip().isalpha():
                self._set(n_k=checks.choice("n_k", self.n_k, ["auto"]))
            else:
                self._set(n_k=checks.whole("n_k", 1025 if self.n_k is None else self.n_k, 2))
            if not low < high:
                raise InputError(f"k_max: {high:g} is not above k_min = {low:g}; raise k_max")
            self._set(k_min=low, k_max=high)
            if not 4 * np.spacing(max(-low, high)) < self._grid().least_step < np.inf:
                raise InputError(
                    f"n_k: {self._points:,} points do not fit from k_min to k_max; lower n_k"
                )
        if self.grid_tol is not None:
            self._set(grid_tol=checks.number("grid_tol", self.grid_tol, "(0, 1)"))
        if self._points * len(self.z) > MOST_STREAMED:
            raise InputError(
                f"n_k: {self._points * len(self.z):,} states are too many for any method or "
                f"memory (at most {MOST_STREAMED:,}); lower n_k"
            )

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = {name: getattr(self, name) for name in self._field_names() if name != "shocks"}
        fields |= {"z": self.z.tolist(), "transition": self.transition.tolist()}
        fields["grid_tol"] = self._grid_tol
        if self.k_grid is not None:
            fields["k_grid"] = stored(arrays, "model_k_grid", self.k_grid)
        return {name: value for name, value in fields.items() if value is not None}
