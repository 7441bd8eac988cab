"""The base class of models: what the rest of the package may ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.capture import capture
from bellmanlp._models.shocks import SHOCK_ARRAYS, split_shock_keys, with_shock_changes
from storage.format import Array, Record, array_digest
from tasks.arrays import Actions, Floats, Ints
from tasks.criteria.base import Problem
from tasks.errors import InputError
from tasks.parts import GridEnd

#: For each variable's name, a function that computes its array.
Variables = dict[str, Callable[[], np.ndarray]]
_SHOCK_FIELDS = {"shocks", *SHOCK_ARRAYS}
# Setting one of these fields discards the others, which give the same thing in another way.
_SUPERSEDES = {
    "k_grid": ("n_k", "k_min", "k_max", "spacing"),
    "shocks": SHOCK_ARRAYS,
    "z": ("shocks",),
}


def without_rivals(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Drop the fields that the changes supersede, as `k_grid` does `n_k`."""
    dropped = {rival for name in changes for rival in _SUPERSEDES.get(name, ())}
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
    """An immutable, checked description of a dynamic program."""

    _kind: ClassVar[str]
    #: Whether the lower end of the grid is a limit of the model, wherever it lies.
    _has_floor: ClassVar[bool] = False
    #: Whether an archive records its grid error.
    _records_grid_error: ClassVar[bool] = False
    #: The variables that follow from the choices.
    _consequences: ClassVar[tuple[str, ...]] = ()
    #: Ends the error for a policy whose level lies between two options.
    _between_options_advice: ClassVar[str] = ""
    #: The `tauchen` or `rouwenhorst` call that made each shock, by name. A grid's shock is "".
    _recipes: Mapping[str, dict[str, Any]] = MappingProxyType({})
    beta: Any

    @abstractmethod
    def _problem(self) -> Problem:
        """Return the problem, cheaply: its arrays are built when first used."""

    @abstractmethod
    def _describe(self, arrays: dict[str, Array]) -> Record:
        """Return, as JSON, the fields that rebuild this model; large ones go in `arrays`."""

    @abstractmethod
    def _problem_with(self, costs: dict[str, Any]) -> Problem:
        """Return the problem with side costs, each given under the name that its errors use."""

    def _variables(self, labels: Actions, states: Ints | None = None) -> Variables:
        """Return, by name, functions that compute the variables that a policy decides, in levels.

        `labels` are the actions at `states`, or else at every state, shaped like the value.
        """
        return {}

    def _choice_levels(self, count: int) -> dict[str, np.ndarray]:
        """Return each choice's levels. Their combinations, in order, are the `count` labels."""
        return {"action": np.arange(count)}

    def _choices(self, variables: dict[str, Any], policy: Ints) -> dict[str, np.ndarray]:
        """Compute the variables that are chosen, leaving out those that follow from them."""
        return {name: make() for name, make in variables.items() if name not in self._consequences}

    def _within_budget(self, positions: Floats) -> Floats:
        """Return a continuous choice, lowered wherever round-off alone has made it infeasible."""
        return positions

    def _as_stored(self, costs: dict[str, Any]) -> tuple["BaseModel", list[Any]]:
        """Return the model as an archive gives it back, and side costs that suit that."""
        return self, [capture(*cost) for cost in costs.items()]

    def _constants(self) -> dict[str, Any]:
        """Return the parameters that a statistic's function may take by name."""
        fields = {n: getattr(self, n) for n in self._field_names() if n not in self._quiet_flags}
        numbers = {name: value for name, value in fields.items() if isinstance(value, int | float)}
        return numbers | dict(fields.get("params") or {})

    @property
    def _can_run(self) -> bool:
        """False if its functions come from an archive, and may not or cannot be run."""
        return True

    @property
    def _whole_floats(self) -> frozenset[str]:
        """The variables that were typed as floats, and are held as ints since they are whole."""
        return frozenset()

    @property
    def _tasted(self) -> tuple[str, ...]:
        """The choices whose combinations get taste shocks."""
        return ()

    def _events(self) -> list[str]:
        """Return the names of the variables that are drawn after the choice."""
        return []

    @property
    def _real_grids(self) -> dict[str, np.ndarray]:
        """The grids of the states and actions that are real quantities, and not counts."""
        return {}

    @property
    def _has_real_grids(self) -> bool:
        return bool(self._real_grids)

    @property
    def _compares_finer(self) -> bool:
        """Whether its grid error may be estimated from finer grids, and not only coarser ones."""
        return bool(getattr(self, "horizon", None))

    @property
    def _moved_grids(self) -> list[str]:
        """The names of the real grids whose states have a motion."""
        return []

    def _regridded(self, grids: Mapping[str, np.ndarray]) -> "BaseModel":
        """Return the model with other points for some of its real grids."""
        return self

    def _grid_advice(self, name: str) -> str:
        """Return advice on how to make the error of a real grid smaller."""
        return f"give {name} more grid points"

    def _is_open(self, end: GridEnd) -> bool:
        """Whether mass at an end that the model could pass means that the grid is too short."""
        return end.axis in self._real_grids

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
        """Make the checks that are too slow for the constructor, and return any warnings.

        With `states`, also check that every state has a feasible action, as a solve would.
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
        """The discount factor from each period to the next, apart from any that is a function."""
        beta = 1.0 if self.beta is None or callable(self.beta) else self.beta
        return np.broadcast_to(beta, getattr(self, "horizon", None) or 1).tolist()

    def replace(self, **changes: Any) -> Self:
        """Return the model that the same arguments, with these changes, would have built.

        Defaults that depend on other fields, such as the ends of `Growth`'s grid, are found anew.

        Parameters
        ----------
        **changes
            New values for fields, or for parameters of the model's functions. A dict passed as
            `params` is merged with the old parameters. A key such as "shocks.sigma", or with
            several shocks "shocks.NAME.sigma", changes an argument of `tauchen` or `rouwenhorst`.

        Returns
        -------
        model
            A new model of the same class. The original is unchanged.

        Raises
        ------
        InputError
            If a name is unknown, or the new model is invalid.

        Examples
        --------
        >>> model = bl.Savings(shocks=bl.tauchen(3, 0.9, 0.1))
        >>> model.replace(r=0.02).r, model.r
        (0.02, 0.01)
        >>> model.replace(**{"shocks.n": 5}).z.shape
        (5,)
        """
        changes, dotted = split_shock_keys(with_shock_changes(changes))
        if dotted and changes.keys() & _SHOCK_FIELDS:  # they reach inside the new shocks
            return self.replace(**changes).replace(**dotted)
        changes |= self._with_shocks(dotted)
        new = type(self)(**without_rivals(self._original_fields(), changes) | self._routed(changes))
        new._set(_recipes={**self._recipes_kept(changes), **new._recipes})
        return new

    def _routed(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return changes as fields, with any parameters that they name gathered in `params`."""
        return changes

    def _recipes_kept(self, changes: dict[str, Any]) -> Mapping[str, dict[str, Any]]:
        """Return the recipes of the shocks that these changes leave alone."""
        return {} if changes.keys() & _SHOCK_FIELDS else self._recipes

    def _with_shocks(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Turn `shocks.sigma`, or with several shocks `shocks.NAME.sigma`, into new shocks."""
        recipes: dict[Any, Any] = {}
        for key, value in changes.items():
            name, _, argument = key.removeprefix("shocks.").rpartition(".")
            if not self._recipes:
                raise InputError(
                    f"{key}: the model has no shocks to change; give it shocks from tauchen or "
                    "rouwenhorst, and leave their arrays as they are"
                )
            if name not in self._recipes and (name or len(self._recipes) > 1):
                forms = (".".join(filter(None, ["shocks", n, argument])) for n in self._recipes)
                raise InputError(f"{key}: names no single shock; write {' or '.join(forms)}")
            name = name or next(iter(self._recipes))
            recipes.setdefault(name, dict(self._recipes[name]))[argument] = value
        return recipes and {"shocks": recipes.get("") or {**vars(self)["shocks"], **recipes}}


def as_model(value: Any) -> BaseModel:
    if not isinstance(value, BaseModel):
        raise InputError(
            f"model: got {checks.shown(value)}; pass a Model, Growth, Savings, GridModel or MDP"
        )
    return value
