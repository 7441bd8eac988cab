"""The level of one choice in every state, from a function, an array or a constant."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from bellmanlp._functions.parameters import overridden_defaults
from bellmanlp._functions.rows import call_on_rows
from bellmanlp._models.base import BaseModel
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.errors import InputError, suggest
from tasks.states import Axes


def _defaults(field: str, function: Callable[..., Any]) -> dict[str, Any]:
    """Return the default of each argument that may be supplied, or `Parameter.empty`."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        arguments = None
    if arguments is None or any(a.kind is a.POSITIONAL_ONLY for a in arguments):
        raise InputError(
            f"{field}: it takes no arguments by name; wrap it in a function that does, as in "
            "lambda k: np.floor(k)"
        )
    bound = function.keywords if isinstance(function, partial) else {}
    named = (a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD))
    return {a.name: a.default for a in named if a.name not in bound}


class Rules:
    """Reads the rules of a policy. Each gives levels that broadcast to the shape of the value.

    A rule is not asked about dead ends.
    """

    def __init__(self, model: BaseModel, problem: Problem, choices: Collection[str]) -> None:
        self.model, self.states, self.choices = model, problem.states, choices
        self.axes: Axes = problem.states.axes()
        dead = problem.dead_states()
        self.has_plan = None if dead is None else ~dead.reshape(self.axes.shape)
        self.has_horizon = bool(getattr(model, "horizon", None))
        #: What a function may take that differs between states: its axis, and its levels.
        self.variables = self.axes.variables
        if self.has_horizon and np.ndim(model.beta):
            self.variables["beta"] = "t", model.beta
        self.warnings: list[str] = []

    def levels(self, field: str, rule: Any, stand_in: float) -> Floats:
        """Return a rule's finite levels, in an array with one axis for each of the value's.

        An entry that stands only for dead ends is `stand_in`.
        """
        levels = self._of_function(field, rule) if callable(rule) else self._of_array(field, rule)
        levels = np.where(self._needed(levels.shape), levels, stand_in)
        if not (is_finite := np.isfinite(levels)).all():
            raise InputError(
                f"{field}: is {levels.flat[(entry := is_finite.argmin())]} in "
                f"{self.place(levels.shape, entry)}; give a finite level in every state"
            )
        return levels

    def _needed(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the entries of levels of this shape that stand for any state with a plan."""
        if self.has_plan is None:
            return np.ones(shape, bool)
        unread = tuple(axis for axis, size in enumerate(shape) if size == 1)
        return np.asarray(self.has_plan.any(axis=unread, keepdims=True))

    def place(self, shape: tuple[int, ...], entry: Any) -> str:
        """Describe the first state with a plan that a flat entry of such levels stands for."""
        index = np.unravel_index(entry, shape)
        if self.has_plan is not None:
            (is_entry := np.zeros(shape, bool))[index] = True
            return self.states.name(int((is_entry & self.has_plan).argmax()))
        return self.states.name(int(np.ravel_multi_index(index, self.axes.shape)))

    def _of_array(self, field: str, given: Any) -> Floats:
        if hasattr(given, "expand_dims") and hasattr(given, "dims"):
            given = self._aligned(field, given)
        levels, shape = checks.floats(field, given, finite=False), self.axes.shape
        padded = (1,) * (len(shape) - levels.ndim) + levels.shape
        fits = all(size in (1, full) for size, full in zip(padded, shape, strict=False))
        if levels.ndim > len(shape) or not fits:
            raise InputError(
                f"{field}: got shape {levels.shape}; give a function, a number, or an array that "
                f"broadcasts to shape {shape}, over {', '.join(self.axes.sizes)}"
            )
        return levels.reshape(padded)

    def _aligned(self, field: str, array: Any) -> Any:
        """Return an `xarray.DataArray` with the value's axes, which are matched by name."""
        for axis in array.dims:
            if axis not in self.axes.sizes:
                hint = suggest(axis, self.axes.sizes)
                raise InputError(f"{field}: its axis {axis!r} is not one of the value's; {hint}")
            if axis in array.coords:
                theirs, ours = array[axis].values, self.variables[axis][1]
                if theirs.dtype.kind not in "biuf" or not (
                    theirs.shape == ours.shape and np.allclose(theirs, ours, rtol=1e-9, atol=1e-12)
                ):
                    raise InputError(
                        f"{field}: it has other levels of {axis} than the model; give it the "
                        "model's, in the same order"
                    )
        missing = [axis for axis in self.axes.sizes if axis not in array.dims]
        return array.reset_coords(drop=True).expand_dims(missing).transpose(*self.axes.sizes)

    def _parameters(self, field: str, defaults: dict[str, Any]) -> dict[str, Any]:
        """Return the values of the arguments that are not variables, and do not keep a default.

        As for a model's own functions, a field or an entry of `params` replaces a default, and the
        default of another function does not.
        """
        constants, declared = self.model._constants(), BaseModel._constants(self.model)
        values = {}
        for name, default in defaults.items():
            is_needed = default is inspect.Parameter.empty
            if name in self.variables:
                continue
            if name in self.choices or name in self.model._events():
                raise InputError(
                    f"{field}: takes {name!r}, which is not known before the choices are made; "
                    "take only states, shocks and parameters"
                )
            if name in (constants if is_needed else declared):
                values[name] = constants[name]
            elif is_needed and name in ("t", "horizon"):
                raise InputError(
                    f"{field}: takes {name!r}, but the model has no horizon; remove it"
                )
            elif is_needed:
                raise InputError(
                    f"{field}: its argument {name!r} is not a state, shock or parameter of the "
                    f"model; {suggest(name, [*self.variables, *constants])}"
                )
        return values

    def _of_function(self, field: str, function: Callable[..., Any]) -> Floats:
        """Call the function along the axes that it reads. The other axes get a length of one."""
        defaults = _defaults(field, function)
        function = partial(function, **self._parameters(field, defaults))
        self.warnings += overridden_defaults(field, defaults, self.model._betas, self.has_horizon)
        taken = {name: self.variables[name] for name in defaults if name in self.variables}
        read = {axis for axis, _ in taken.values()}
        shape = tuple(size if axis in read else 1 for axis, size in self.axes.sizes.items())
        index = dict(zip(self.axes.sizes, np.indices(shape, sparse=True), strict=True))
        entries = np.flatnonzero(needed := self._needed(shape))
        columns = {
            name: np.broadcast_to(levels[index[axis]], shape)[needed]
            for name, (axis, levels) in taken.items()
        }

        def place(row: int) -> str:
            return self.place(shape, entries[row])

        floats, results = self.model._whole_floats, np.zeros(shape)
        results[needed] = call_on_rows(field, function, columns, len(entries), floats, place)
        return results
