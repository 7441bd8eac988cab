"""The plain results that a `Solution` hands out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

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
    #: (partitions + 1,) and (n_z, m). A cubic spline's coefficients are those of B-splines.
    knots: Floats
    coefficients: Floats
    #: (partitions,): the largest gap between the bounds in each.
    absolute_gaps: Floats
    relative_gaps: Floats
    #: The mean relative gap under the ergodic distribution (of the worst class).
    ergodic_gap: float
    #: Per step of adaptation: partitions, gap, absolute_gap and sum_of_values.
    steps: dict[str, Floats]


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
