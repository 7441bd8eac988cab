"""What the models with one state on a grid share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._functions.parameters import bind
from bellmanlp._models import probabilities
from bellmanlp._models.base import Absent, BaseModel, stored
from bellmanlp._models.shocks import read_shocks, recipe_of
from storage.format import Array, Record
from tasks.arrays import Floats, Ints
from tasks.bellman import MOST_STREAMED
from tasks.errors import InputError
from tasks.grid import stream  # noqa: F401  (registers itself)
from tasks.grid.costs import GridCosts
from tasks.grid.operator import GridProblem
from tasks.grid.rewards import Reward
from tasks.grid.spacing import Grid
from tasks.grid.user_reward import UserReward
from tasks.streams.lazy import LazyArray
from tasks.threads import memory_limit

#: `n_k="auto"` starts from this many points.
FIRST_GRID = 513


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnGrid(BaseModel):
    """A choice of next period's k from a grid, under a Markov shock z."""

    _default_shocks: ClassVar[tuple[Any, Any]] = ((1.0,), None)

    beta: float = None  # type: ignore[assignment]
    z: Any = None
    transition: Any = None
    shocks: Any = None
    row_sums: str | None = None
    n_k: Any = None
    k_min: float = None  # type: ignore[assignment]
    k_max: float = None  # type: ignore[assignment]
    k_grid: Any = None
    grid_tol: float | None = None

    @property
    def k(self) -> Floats:
        """The grid, shape (n_k,). It is lazy if it would fill memory."""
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
        return FIRST_GRID if self.n_k == "auto" else self.n_k

    def _grid(self) -> Grid:
        if self.k_grid is None:
            return Grid(self.k_min, self.k_max, self._points)
        return Grid.of(self.k_grid)

    def _grid_problem(
        self, reward: Reward, form: type[GridProblem] = GridProblem, **known: bool
    ) -> GridProblem:
        z, transition = self.z.copy(), self.transition.copy()  # kernels want them writable
        return form(self._grid(), z, transition, self.beta, reward, **known)

    @abstractmethod
    def _problem(self) -> GridProblem: ...

    def _side_costs(self, costs: dict[str, Any]) -> GridCosts:
        rewards: list[Reward] = []
        for name, cost in costs.items():
            function = capture(name, cost)
            params = bind(name, function, 3, {})
            rewards.append(UserReward(function.digest, function.payload, params, name=name))
        return GridCosts(self._problem(), rewards)

    def _variables(self, policy: Ints) -> dict[str, Callable[[], np.ndarray]]:
        return {"k_next": lambda: self.k[policy]}

    def _variables_at(self, states: Ints, **decided: Any) -> dict[str, Callable[[], np.ndarray]]:
        def k_next() -> Floats:
            grid, below = self._grid(), decided["policy"]
            low, high = grid.at(below), grid.at(np.minimum(below + 1, len(grid) - 1))
            return low + decided.get("policy_weight", 0) * (high - low)

        return {"k_next": k_next}

    def _levels(self, states: Ints) -> tuple[Floats, Floats]:
        """Return k and z."""
        return self._grid().at(states % self._points), self.z[states // self._points]

    def _shock_transitions(self) -> dict[str, Floats]:
        return {"z": self.transition}

    def _grid_advice(self) -> str:
        return 'raise n_k, or set n_k="auto"' if self.k_grid is None else "add points to k_grid"

    def _check_refinable(self) -> None:
        pass

    def _line(self) -> Floats:
        return self.k

    def _read_shocks(self) -> tuple[Any, Any]:
        return read_shocks(self.shocks)

    def _check_shocks(self) -> None:
        self._check_beta()
        z, transition = self.z, self.transition
        if self.shocks is not None:
            if z is not None or transition is not None:
                raise InputError("shocks: give either shocks, or z and transition")
            z, transition = self._read_shocks()
            self._set(_recipes={"": own} if (own := recipe_of(self.shocks)) else {})
            given = [name for name in self._given if name != "shocks"]
            self._set(_given=(*given, "z", "transition"), shocks=None)
        z = self._default_shocks[0] if z is None else z
        z = checks.floats("z", [z] if np.isscalar(z) else z, 1)
        if transition is None:
            transition = [[1.0]] if len(z) == 1 else self._default_shocks[1]
            if transition is None or len(transition) != len(z):
                raise InputError(f"transition: missing; give a {len(z)} by {len(z)} matrix for z")
        transition = transition.toarray() if hasattr(transition, "toarray") else transition
        transition = checks.floats("transition", transition, finite=False)
        if transition.shape != (len(z), len(z)):
            raise InputError(
                f"transition: got shape {transition.shape} for {len(z)} values of z; give a "
                f"{len(z)} by {len(z)} matrix, a row for each current shock"
            )
        rule = probabilities.row_rule(self.row_sums)
        probabilities.normalise("transition", transition, rule, self.beta, lambda row: f"row {row}")
        self._set(z=z, transition=transition, row_sums=rule)

    def _default_ends(self) -> tuple[float, float]:
        raise InputError("k_grid: missing; give k_grid, or k_min, k_max and n_k")

    def _check_grid(self) -> None:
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
