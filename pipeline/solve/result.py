"""What a solve leaves behind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from tasks.arrays import Floats, Ints
from tasks.chains.ergodic import Stationary

if TYPE_CHECKING:
    from tasks.streams.certified import Answer


class Round(NamedTuple):
    """One line of a solve's history."""

    n_k: int
    #: Rows of the master, and violated constraints found.
    rows: int
    cuts: int
    #: The largest violation, relative to its state's scale.
    violation: float
    #: Searches of every state so far on this grid.
    full_searches: int
    seconds: float


class Step(NamedTuple):
    """One line of the history of adaptation."""

    partitions: int
    gap: float
    absolute_gap: float
    sum_of_values: float


@dataclass
class Fit:
    knots: Floats
    coefficients: Floats
    absolute_gaps: Floats
    relative_gaps: Floats
    #: The mean relative gap under the ergodic distribution of the worst class.
    ergodic_gap: float
    steps: Floats


@dataclass
class TensorFit:
    answer: Answer
    #: (2, the partitions of each state in turn): the largest absolute and relative gap in each.
    gaps: Floats
    steps: Floats
    #: NaN if it is not known.
    ergodic_gap: float = float("nan")


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    gap: float
    #: Whether every constraint was tried against `upper`.
    scanned: bool


@dataclass(kw_only=True)
class Result:
    value: Floats
    lower: Floats
    upper: Floats
    #: In the problem's own numbering of actions.
    policy: Ints
    gap: float
    converged: bool
    #: "monotone" or "exhaustive": the search that checked the upper bound.
    search: str
    history: Floats
    seconds: float
    warnings: list[str]
    fit: Fit | None = None
    tensor: TensorFit | None = None
    #: If there is one, the four arrays above are lazy views of it.
    streamed: Answer | None = None
    ergodic: Stationary | None = None
    #: The share of states that leads to each class.
    shares: Floats | None = None
