"""The Bellman operator applied to splines, so that no process need hold an array over the states.

Trial bounds are an upper function u and a lower function l. For any few states, a stream finds the
policy p that is greedy for u, and the Bellman residuals

    above = T u - u,    below = l - T_p l,

where T_p is that policy's operator. Their maxima over all states turn u and l into true bounds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted

if TYPE_CHECKING:
    from tasks.streams.tensor import Tensor

#: Calls function(stream, trial, piece) for each piece, wherever it likes, and yields in order.
Each = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class TrialBounds:
    """An upper and a lower function, not yet verified. The policy is greedy for the upper."""

    basis: Tensor
    #: (3, shocks, size): the upper function, the lower function, and a floor for `survey.scale`.
    coefficients: Floats
    #: (2, shocks, size): the continuation values of the first two, beta E[f | z].
    continuation: Floats
    #: The best actions of some states, where they narrow the search in others.
    guide: Actions = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, basis: Tensor, functions: Floats, discounted: Floats) -> TrialBounds:
        """Build them from their coefficients, and beta times the shocks' transition matrix."""
        return cls(basis, np.array(functions), np.einsum("jl,flm->fjm", discounted, functions[:2]))

    @property
    def roundoff(self) -> float:
        """A bound on the error of evaluating either side of a constraint that nearly binds."""
        size = float(np.abs(self.coefficients[:2]).max()) * len(self.basis.terms)
        roundings = 512 + 4 * self.basis.overlap + 4 * self.coefficients.shape[1]
        return roundings * UNIT_ROUNDOFF * size


class Residuals(NamedTuple):
    """Some states' greedy actions, the trial functions there, and their Bellman residuals."""

    states: Ints
    actions: Actions
    upper: Floats
    lower: Floats
    floor: Floats
    #: T u - u for the upper function u, and l - T_p l for the lower function l.
    above: Floats
    below: Floats
    #: Whether a motion left its grid.
    clipped: np.ndarray


class PairRows(NamedTuple):
    """Some pairs' rewards, and their transitions before the shocks change.

    Pair `pairs[n]` leads to state `targets[n]` with probability `probabilities[n]`.
    """

    rewards: Floats
    pairs: Ints
    targets: Ints
    probabilities: Floats


class Stream(ABC):
    """Maximises in any few states against splines, so that no array over the states is needed."""

    #: Whether `maximize` tries every action.
    scans: bool

    def __init__(self, problem: Discounted, exhaustive: bool) -> None:
        self.problem, self.exhaustive = problem, exhaustive
        self.operator, self.states = problem.operator, problem.states

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.exhaustive)

    @property
    @abstractmethod
    def transition(self) -> Floats:
        """The transition matrix of the combinations of shocks."""

    @property
    @abstractmethod
    def state_work(self) -> float:
        """Estimate, in reward evaluations, the work of one state in a pass over all."""

    @property
    def rough_work(self) -> float:
        """Estimate the work of one state in `maximize_roughly`."""
        return self.state_work

    @abstractmethod
    def maximize(self, trial: TrialBounds, states: Ints) -> Residuals:
        """Return the best actions and the residuals of any states, which must be sorted."""

    def maximize_roughly(self, trial: TrialBounds, states: Ints) -> Residuals:
        """Do the same with feasible actions that are only likely to be best. It needs no guide."""
        return self.maximize(trial, states)

    def guide(self, trial: TrialBounds, each: Each) -> Actions:
        """Return the guide that `maximize` needs."""
        return trial.guide

    @property
    def _tile(self) -> int:
        return int(min(2**15, max(1e8 // self.state_work, 1)))

    @property
    def tiles(self) -> int:
        """The number of tiles in a pass. A tile is a run of states that is searched at once."""
        return -(-self.states.count // self._tile)

    def maximize_tile(self, trial: TrialBounds, tile: int) -> Residuals:
        stop = min((tile + 1) * self._tile, self.states.count)
        return self.maximize(trial, np.arange(tile * self._tile, stop))

    @abstractmethod
    def moves(self, states: Ints, actions: Actions) -> PairRows:
        """Return the rewards and the transitions of some pairs."""

    @abstractmethod
    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        """Return the next states, given a uniform draw for each."""

    @abstractmethod
    def on_points(self, marks: list[Ints]) -> BellmanOperator:
        """Return the operator on these points of each grid."""

    def audit(self, trial: TrialBounds) -> None:  # noqa: B027
        """Test whatever `maximize` takes on trust, and raise `ShortcutFailed` if it is false."""

    def clipping(self, state: int, action: int) -> str:
        """Say how a pair leaves the grid."""
        raise NotImplementedError


def stream_of(problem: Problem, exhaustive: bool = False) -> Stream | None:
    """Return a problem's stream, if its criterion and its form have one."""
    kind = problem.operator.stream
    return (
        kind(problem, exhaustive)
        if kind and type(problem) is Discounted and not problem.can_end
        else None
    )
