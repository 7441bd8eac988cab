"""What every model offers the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._models.shocks import with_shock_changes
from storage.format import Array, Record, array_digest
from tasks.arrays import Floats, Ints
from tasks.bellman import Problem
from tasks.errors import InputError
from tasks.side_costs import SideCosts

_RIVALS = {
    "k_grid": ("n_k", "k_min", "k_max", "spacing"),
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


_warned: set[str] = set()


def warn_once(key: str, message: str | None) -> list[str]:
    """Return the message, unless there is none or this process has given it for that key."""
    if message is None or key in _warned:
        return []
    _warned.add(key)
    return [message]


class Absent(InputError, AttributeError):
    """A model has no such quantity. As an AttributeError, it lets `hasattr` say so."""


class BaseModel(checks.Specification, ABC):
    _kind: ClassVar[str]
    #: Whether the lower end of the grid is a limit of the model, wherever it lies.
    _has_floor: ClassVar[bool] = False
    #: Whether an archive records its grid error.
    _records_grid_error: ClassVar[bool] = False
    #: The variables that follow from the choices.
    _consequences: ClassVar[tuple[str, ...]] = ()
    #: How its shocks were made, by name; or "" for the one shock of a grid.
    _recipes: Mapping[str, dict[str, Any]] = MappingProxyType({})
    beta: Any

    @abstractmethod
    def _problem(self) -> Problem:
        """Return the problem form, cheaply: its arrays are built when first used."""

    @abstractmethod
    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return, as JSON, the fields that rebuild this model; large ones go in `arrays`."""

    @abstractmethod
    def _side_costs(self, costs: dict[str, Any]) -> SideCosts:
        """Check the costs of side constraints, each under the name that its errors use."""

    def _variables(self, policy: Ints) -> dict[str, Callable[[], np.ndarray]]:
        """Return, by name, how to compute each thing that a policy decides, in levels."""
        return {}

    def _variables_at(self, states: Ints, **decided: Any) -> dict[str, Callable[[], np.ndarray]]:
        """Do the same for some states alone, given what the policy decides in each."""
        return self._variables(**decided)

    def _choices(self, variables: dict[str, Any], policy: Ints) -> dict[str, np.ndarray]:
        """Work out those of the variables that are chosen, and do not just follow."""
        return {name: make() for name, make in variables.items() if name not in self._consequences}

    def _as_stored(self, costs: dict[str, Any]) -> tuple["BaseModel", list[Any]]:
        """Return the model as an archive gives it back, and side costs that suit that."""
        return self, [capture(*cost) for cost in costs.items()]

    def _constants(self) -> dict[str, Any]:
        """Return the parameters that a statistic's function may take by name."""
        fields = {name: getattr(self, name) for name in self._field_names()}
        numbers = {name: value for name, value in fields.items() if isinstance(value, int | float)}
        return numbers | dict(fields.get("params") or {})

    def _events(self) -> list[str]:
        return []

    def _grid_advice(self) -> str:
        """Say how to make the grid's error smaller."""
        return "give the state more grid points"

    def _check_refinable(self) -> None:
        """Raise an error unless coarser grids say something of this model's own."""
        raise InputError("grid_error: needs Growth, Savings, or a GridModel with an even grid")

    @property
    def _grid_tol(self) -> float | None:
        """The error to which a solve must refine the grid, unless the grid is fixed."""
        return None

    def _line(self) -> Floats:
        """Return the grid along which a value can be interpolated."""
        raise Absent("evaluate: this model has no single grid; use value")

    def _params(self, description: Record) -> Record:
        """Return the fields by which users pick out a point."""
        return dict(description)

    def _preflight(self, states: bool = True) -> list[str]:
        """Make the checks that take work, and return any warnings.

        With `states`, check that each has a feasible action, which a solve finds out by itself.
        """
        return []

    def _shock_transitions(self) -> dict[str, Floats]:
        """Return each shock's matrix, by the name of its axis."""
        return {}

    def _check_beta(self) -> None:
        """Check beta, and the `horizon` and `terminal` of a model that has them."""
        if getattr(self, "horizon", None) is None:
            can_end = hasattr(self, "horizon")
            if getattr(self, "terminal", None) is not None:
                raise InputError("terminal: is the value after the last period; set horizon too")
            if can_end and np.ndim(self.beta):
                raise InputError(
                    "beta: got a list, which needs a horizon; set one, or give a number"
                )
            hint = ", such as 0.98" + ", or set a horizon" * can_end
            self._set(beta=checks.number("beta", self.beta, "[0, 1)", hint))
            return
        self._set(horizon=(periods := checks.whole("horizon", vars(self)["horizon"], 1, 10**6)))
        if not isinstance(self.beta, list | tuple) and not np.ndim(self.beta):
            self._set(beta=checks.number("beta", self.beta, "[0, inf)"))
            return
        betas = checks.floats("beta", self.beta, 1)
        if len(betas) != periods or betas.min() < 0:
            raise InputError(
                f"beta: got {len(betas)} numbers, the least {betas.min():g}; give one that is not "
                f"negative, or one for each of the {periods} periods"
            )
        self._set(beta=betas)

    @property
    def _betas(self) -> list[float]:
        """The discount factor from each period to the next."""
        return np.broadcast_to(self.beta, getattr(self, "horizon", None) or 1).tolist()

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. Defaults that depend on them are redone."""
        recipes = {} if changes.keys() & {"shocks", "z", "transition"} else self._recipes
        changes = self._with_shocks(with_shock_changes(changes))
        kept = without_rivals({name: getattr(self, name) for name in self._given}, changes)
        new = type(self)(**{**kept, **changes})
        new._set(_recipes={**recipes, **new._recipes})
        return new

    def _with_shocks(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Turn `shocks.sigma`, or with several shocks `shocks.NAME.sigma`, into new shocks."""
        made: dict[Any, Any] = {}
        for key in [key for key in changes if key.startswith("shocks.")]:
            name, _, argument = key[7:].rpartition(".")
            if not self._recipes:
                raise InputError(
                    f"{key}: the model has no shocks to change; give it shocks from tauchen or "
                    "rouwenhorst"
                )
            if name not in self._recipes and (name or len(self._recipes) > 1):
                forms = (".".join(filter(None, ["shocks", n, argument])) for n in self._recipes)
                raise InputError(f"{key}: names no single shock; write {' or '.join(forms)}")
            name = name or next(iter(self._recipes))
            made.setdefault(name, dict(self._recipes[name]))[argument] = changes.pop(key)
        if made:
            changes["shocks"] = made.get("") or {**vars(self)["shocks"], **made}
        return changes


def as_model(value: Any) -> BaseModel:
    if not isinstance(value, BaseModel):
        raise InputError(
            f"model: got {checks.shown(value)}; pass a Model, Growth, Savings, GridModel or MDP"
        )
    return value
