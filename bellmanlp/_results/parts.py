"""The plain results that a `Solution` hands out."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pipeline.solve.result import Result, Step
from storage.format import Record
from tasks.arrays import Floats, Ints

#: What a statistic is of: a variable's name, a function of variables, or a number for each state.
Variable: TypeAlias = str | Callable[..., Any] | ArrayLike | None
#: Whether to pool the periods of a horizon; or the weight of each.
Pool: TypeAlias = bool | ArrayLike
#: A float, or under a horizon an array. `Any` spares callers from telling a type checker which.
Number: TypeAlias = float | Any
#: An array, or with several states a dict of them. `Any` spares callers from saying which.
_ByState: TypeAlias = Floats | Any


class Distributions(Sequence[Floats]):
    """Each class's distribution, made on demand, since there can be as many classes as states."""

    def __init__(self, mass: Floats, classes: Ints, count: int) -> None:
        self._mass, self._classes, self._numbers = mass, classes, range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in self._numbers[index]]
        return np.where(self._classes == self._numbers[index], self._mass, 0.0)

    def __repr__(self) -> str:
        return f"<{len(self)} distribution(s) of shape {self._mass.shape}>"


@dataclass(frozen=True)
class Ergodic:
    """The stationary distributions of a policy, as `Solution.ergodic` returns them.

    There is one for each recurrent class. Classes are numbered in the order of their first states.

    Attributes
    ----------
    distributions : sequence of numpy.ndarray
        Each class's stationary distribution, shaped like `Solution.value`.
    moments : numpy.ndarray
        Of shape (classes, 4). A row holds the mean of k, its standard deviation, and the cube root
        and the fourth root of its third and fourth central moments.
    classes : numpy.ndarray of int
        Each state's class, or -1 if it is transient. It is shaped like `Solution.value`.
    main : int
        The class that most states lead to.
    """

    distributions: Sequence[Floats]
    moments: Floats
    classes: Ints
    main: int = 0


@dataclass(frozen=True)
class SplineFit:
    """The approximation that a `Spline` fitted, as `Solution.spline` holds it.

    If the model has several states, `knots` and both arrays of gaps are dicts, by the state's name.

    Attributes
    ----------
    knots : numpy.ndarray or dict
        The ends of the partitions, of shape (partitions + 1,).
    coefficients : numpy.ndarray
        Of shape (n_z, basis functions). A spline's coefficients are those of B-splines.
    absolute_gaps, relative_gaps : numpy.ndarray or dict
        The largest gap between the bounds in each partition, of shape (partitions,).
    ergodic_gap : float
        The mean relative gap under the ergodic distribution, in the recurrent class where that is
        largest. It is NaN if the solution is streamed.
    steps : dict of str to numpy.ndarray
        Arrays with an entry for each step of adapting the knots: `partitions`, `gap`,
        `absolute_gap` and `sum_of_values`.
    """

    knots: _ByState
    coefficients: Floats
    absolute_gaps: _ByState
    relative_gaps: _ByState
    ergodic_gap: float
    steps: dict[str, Floats]

    @classmethod
    def of(cls, result: Result) -> "SplineFit | None":
        """Return the fit that a solver's result holds, or None if it is no approximation."""
        if not (fit := result.fit):
            return None
        ends = np.cumsum([max(len(knots) - 1, 1) for knots in fit.knots.values()])[:-1]
        by_state = [[*fit.knots.values()], *(np.split(row, ends) for row in fit.gaps)]
        knots, absolute, relative = (
            dict(zip(fit.knots, parts, strict=True)) if len(ends) else parts[0]
            for parts in by_state
        )
        steps = dict(zip(Step._fields, fit.steps.T, strict=True))
        return cls(knots, fit.coefficients, absolute, relative, fit.ergodic_gap, steps)


class _Estimate(float):
    """A float with a standard error."""

    standard_error: float

    def __repr__(self) -> str:
        return f"{float(self):.6g} (standard error {self.standard_error:.2g})"

    __str__ = float.__repr__


class _Estimates(np.ndarray):
    """An array with standard errors."""

    standard_error: Any = None

    # NumPy would pickle and copy the entries alone, and lose the standard errors.
    def __reduce__(self) -> tuple[Any, ...]:
        return estimate, (np.asarray(self), self.standard_error)

    def __copy__(self) -> Any:
        return estimate(np.array(self), self.standard_error)

    def __deepcopy__(self, memo: dict[int, Any] | None) -> Any:
        return estimate(np.array(self), deepcopy(self.standard_error, memo))


def estimate(value: Any, standard_error: Any) -> Any:
    """Return a float, or an array, that also has a `standard_error`."""
    number: Any = np.asarray(value).view(_Estimates) if np.ndim(value) else _Estimate(value)
    number.standard_error = standard_error if np.ndim(value) else float(standard_error)
    return number


@dataclass(frozen=True)
class EquilibriumResult:
    """The outcome of the search for an equilibrium, as `Solution.equilibrium` holds it.

    Each dict is keyed by the names of the unknowns. The n-th condition goes with the n-th unknown.

    Attributes
    ----------
    unknowns : dict of str to float
        The values at which the search ended, and at which the solution's model was built.
    residuals : dict of str to float
        The value of each condition there. It is zero in an exact equilibrium.
    converged : bool
        Whether the search converged, and so did the solve at every trial.
    bracket : dict of str to (float, float), or None
        The nearest trials on either side of the root. Only a search for one unknown has them.
    bracket_residuals : dict of str to (float, float), or None
        The condition at each end of the bracket.
    history : dict of str to numpy.ndarray
        Arrays with an entry for each trial, in order: each unknown, and its condition under the key
        `residual_NAME`.
    """

    unknowns: dict[str, float]
    residuals: dict[str, float]
    converged: bool
    bracket: dict[str, tuple[float, float]] | None
    bracket_residuals: dict[str, tuple[float, float]] | None
    history: dict[str, Floats] = field(repr=False)

    @classmethod
    def of(cls, record: Record, trials: Floats) -> "EquilibriumResult":
        """Build it from a point's "root" record, and the table that has a row for each trial."""
        names = record["names"]
        columns = [*names, *(f"residual_{name}" for name in names)]
        ends: list[Any] = [None, None]
        if record["bracket"]:
            ends = [{names[0]: pair} for pair in zip(*record["bracket"], strict=True)]
        unknowns = dict(zip(names, record["unknowns"], strict=True))
        residuals = dict(zip(names, record["residuals"], strict=True))
        history = dict(zip(columns, trials.T, strict=True))
        return cls(unknowns, residuals, record["converged"], ends[0], ends[1], history)
