"""What every model offers the rest of the package, and what those on a grid share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._models import probabilities as rows
from bellmanlp._models.shocks import read_shocks
from storage.format import Array, Record, array_digest
from tasks.arrays import Floats
from tasks.errors import InputError
from tasks.grid.problem import GridProblem
from tasks.grid.spacing import Grid
from tasks.problem import Problem

MOST_STATES = 2**31 - 2

_RIVALS = {
    "k_grid": ("n_k", "k_min", "k_max"),
    "shocks": ("z", "transition"),
    "z": ("shocks",),
}


def without_rivals(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Drop the fields that say in another way what the changes now say."""
    dropped = {rival for name in changes for rival in _RIVALS.get(name, ())}
    return {name: value for name, value in fields.items() if name not in dropped}


def stored(arrays: dict[str, Array], name: str, data: np.ndarray) -> Record:
    """Put a large field among a point's arrays, and return the reference that stands for it."""
    arrays[name] = Array(data, tuple(f"{name}_{axis}" for axis in range(data.ndim)))
    return {"array": name, "sha256": array_digest(data)}


class Model(checks.Specification, ABC):
    _kind: ClassVar[str]
    #: Whether the lower end of the grid is a limit of the model, wherever it lies.
    _has_floor: ClassVar[bool] = False
    beta: float

    @abstractmethod
    def _problem(self) -> Problem:
        """Return the problem form, cheaply: its arrays are built when first used."""

    @abstractmethod
    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return, as JSON, the fields that rebuild this model; large ones go in `arrays`."""

    def _params(self, description: Record) -> Record:
        """Return the fields by which users pick out a point."""
        return dict(description)

    def _preflight(self, states: bool = True) -> list[str]:
        """Make the checks that take work, and return any warnings.

        With `states`, check that each has a feasible action, which a solve finds out by itself.
        """
        return []

    def _check_beta(self) -> None:
        self._set(beta=checks.number("beta", self.beta, "[0, 1)", ", such as 0.98"))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. Defaults that depend on them are redone."""
        kept = without_rivals({name: getattr(self, name) for name in self._given}, changes)
        return type(self)(**{**kept, **changes})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnGrid(Model):
    """A choice of next period's k from a grid, under a Markov shock z."""

    _default_shocks: ClassVar[tuple[Any, Any]] = ((1.0,), None)

    beta: float = None  # type: ignore[assignment]
    z: Any = None
    transition: Any = None
    shocks: Any = None
    row_sums: str | None = None
    n_k: int = None  # type: ignore[assignment]
    k_min: float = None  # type: ignore[assignment]
    k_max: float = None  # type: ignore[assignment]
    k_grid: Any = None

    @property
    def k(self) -> Floats:
        """The grid, shape (n_k,)."""
        return self._grid().points()

    def _grid(self) -> Grid:
        if self.k_grid is None:
            return Grid(self.k_min, self.k_max, self.n_k)
        return Grid.of(self.k_grid)

    def _grid_problem(self, reward: Any, monotone: bool, proven: bool) -> GridProblem:
        z, transition = self.z.copy(), self.transition.copy()  # kernels want them writable
        return GridProblem(self._grid(), z, transition, self.beta, reward, monotone, proven)

    def _read_shocks(self) -> tuple[Any, Any]:
        return read_shocks(self.shocks)

    def _check_shocks(self) -> None:
        self._check_beta()
        z, transition = self.z, self.transition
        if self.shocks is not None:
            if z is not None or transition is not None:
                raise InputError("shocks: give either shocks, or z and transition")
            z, transition = self._read_shocks()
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
        rule = rows.row_rule(self.row_sums)
        rows.normalise("transition", transition, rule, self.beta, lambda row: f"row {row}")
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
            n_k = checks.whole("n_k", 1025 if self.n_k is None else self.n_k, 2)
            if not low < high:
                raise InputError(f"k_max: {high:g} is not above k_min = {low:g}; raise k_max")
            if not 4 * np.spacing(max(-low, high)) < (high - low) / n_k < np.inf:
                raise InputError(f"n_k: {n_k:,} points do not fit from k_min to k_max; lower n_k")
            self._set(n_k=n_k, k_min=low, k_max=high)
        if self.n_k * len(self.z) > MOST_STATES:
            raise InputError(
                f"n_k: {self.n_k * len(self.z):,} states are too many for any method or memory "
                f"(at most {MOST_STATES:,}); lower n_k"
            )

    def _describe(self, arrays: dict[str, Array]) -> Record:
        fields = {name: getattr(self, name) for name in self._field_names() if name != "shocks"}
        fields |= {"z": self.z.tolist(), "transition": self.transition.tolist()}
        if self.k_grid is not None:
            fields["k_grid"] = stored(arrays, "model_k_grid", self.k_grid)
        return {name: value for name, value in fields.items() if value is not None}
