"""The result of a solve, with its bounds and its history."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tasks.arrays import Actions, Floats
from tasks.chains.ergodic import Stationary

if TYPE_CHECKING:
    from tasks.streams.certified import CertifiedBounds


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
    """The knots, coefficients and gaps of an approximation."""

    #: By state: the ends of its partitions.
    knots: dict[str, Floats]
    #: (shocks, functions): those of the function that estimates the value.
    coefficients: Floats
    #: (2, the partitions of each state in turn): the largest absolute and relative gap in each.
    gaps: Floats
    #: A row for each `Step`.
    steps: Floats
    #: The mean relative gap under the ergodic distribution of the worst class; NaN if not known.
    ergodic_gap: float = float("nan")
    #: Both bounds as functions, if the basis is a tensor product.
    tensor: CertifiedBounds | None = None

    @classmethod
    def of_tensor(cls, tensor: CertifiedBounds, gaps: Floats, steps: Floats) -> Fit:
        axes = zip(tensor.stream.states.grids, tensor.splines.basis.axes, strict=True)
        knots = {name: axis.knots for name, axis in axes}
        return cls(knots, tensor.fitted, gaps, steps, tensor=tensor)


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    #: The labels of the policy whose value is at least `lower`.
    policy: Actions
    gap: float
    #: Whether every constraint was tried against `upper`.
    scanned: bool


@dataclass(kw_only=True)
class Result:
    value: Floats
    lower: Floats
    upper: Floats
    #: The label of each state's action.
    policy: Actions
    gap: float
    converged: bool
    #: "monotone" or "exhaustive": the search that checked the upper bound; or "none".
    search: str
    history: Floats
    seconds: float
    warnings: list[str]
    #: Marks any states that have no feasible plan. The arrays above hold finite stand-ins there.
    dead: np.ndarray | None = None
    fit: Fit | None = None
    #: If there is one, the four arrays above are lazy views of it.
    streamed: CertifiedBounds | None = None
    ergodic: Stationary | None = None
    #: The share of states that leads to each class.
    shares: Floats | None = None
