"""The plain results that a `Solution` hands out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.solve.result import Fit, Result, Step
from storage.format import Record
from tasks.arrays import Floats, Ints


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
    """The stationary distributions of a policy, in order of each class's first state."""

    #: One per recurrent class, each shaped like the value.
    distributions: Sequence[Floats]
    #: (classes, 4): the mean of k, and the 2nd to 4th roots of its central moments.
    moments: Floats
    #: Each state's class, or -1 if it is transient.
    classes: Ints
    #: The class that most states lead to.
    main: int = 0


@dataclass(frozen=True)
class SplineFit:
    """With several states, `knots` and the gaps are dicts, by the name of each."""

    #: (partitions + 1,) and (n_z, m). A spline's coefficients are those of B-splines.
    knots: Any
    coefficients: Floats
    #: (partitions,): the largest gap between the bounds in each.
    absolute_gaps: Any
    relative_gaps: Any
    #: The mean relative gap under the ergodic distribution (of the worst class); NaN if streamed.
    ergodic_gap: float
    #: Per step of adaptation: partitions, gap, absolute_gap and sum_of_values.
    steps: dict[str, Floats]

    @classmethod
    def of(cls, result: Result) -> "SplineFit | None":
        if not (fit := result.fit or result.tensor):
            return None
        steps = dict(zip(Step._fields, fit.steps.T, strict=True))
        if isinstance(fit, Fit):
            return cls(**{**vars(fit), "steps": steps})
        axes, names = fit.answer.splines.basis.axes, fit.answer.stream.grids
        ends = np.cumsum([axis.partitions for axis in axes])[:-1]
        each = [[axis.knots for axis in axes], *(np.split(row, ends) for row in fit.gaps)]
        knots, *gaps = (
            dict(zip(names, own, strict=True)) if len(own) > 1 else own[0] for own in each
        )
        return cls(knots, fit.answer.splines.own[0], gaps[0], gaps[1], fit.ergodic_gap, steps)


class _Estimate(float):
    standard_error: float

    def __repr__(self) -> str:
        return f"{float(self):.6g} (standard error {self.standard_error:.2g})"

    __str__ = float.__repr__


class _Estimates(np.ndarray):
    standard_error: Any = None


def estimate(value: Any, standard_error: Any) -> Any:
    """Return a float, or an array, that also has a `standard_error`."""
    found: Any = np.asarray(value).view(_Estimates) if np.ndim(value) else _Estimate(value)
    found.standard_error = standard_error if np.ndim(value) else float(standard_error)
    return found


@dataclass(frozen=True)
class EquilibriumResult:
    """Each mapping is by the name of an unknown. The n-th condition goes with the n-th."""

    unknowns: dict[str, float]
    residuals: dict[str, float]
    converged: bool
    #: With one unknown: the nearest trials either side of the root, and the condition at each.
    bracket: dict[str, tuple[float, float]] | None
    bracket_residuals: dict[str, tuple[float, float]] | None
    #: Per trial, in order: each unknown, and its condition as `residual_NAME`.
    history: dict[str, Floats] = field(repr=False)

    @classmethod
    def of(cls, record: Record, trials: Floats) -> "EquilibriumResult":
        names = record["names"]
        columns = [*names, *(f"residual_{name}" for name in names)]
        ends: list[Any] = [None, None]
        if record["bracket"]:
            ends = [{names[0]: pair} for pair in zip(*record["bracket"], strict=True)]
        return cls(
            dict(zip(names, record["unknowns"], strict=True)),
            dict(zip(names, record["residuals"], strict=True)),
            record["converged"],
            ends[0],
            ends[1],
            dict(zip(columns, trials.T, strict=True)),
        )
