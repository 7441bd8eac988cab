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
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.bellman import BellmanOperator
from tasks.chains.kernels import Rows
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.states import StateSpace

if TYPE_CHECKING:
    from tasks.streams.linear import Knots
    from tasks.streams.tensor import Tensor

#: Calls function(stream, trial, piece) for each piece, wherever it likes, and yields in order.
Each = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class TrialBounds:
    """An upper and a lower function, not yet verified.

    `Stream.totals` takes them with no floor, or a single function in place of both.
    """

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

    def __reduce__(self) -> tuple[Any, ...]:
        return TrialBounds, (self.basis, self.coefficients, self.continuation, self.guide)

    @cached_property
    def knots(self) -> Knots:
        """The knots of the basis, which must be linear with one term."""
        from tasks.streams.linear import Knots

        return Knots(self.basis)

    @cached_property
    def apart(self) -> list[TrialBounds]:
        """Each function as a trial of its own, with its own part of the guide."""
        each = zip(
            self.coefficients,
            self.continuation,
            np.split(self.guide, len(self.continuation)),
            strict=False,
        )
        return [
            TrialBounds(self.basis, f[None].repeat(3, 0), w[None].repeat(2, 0), guide)
            for f, w, guide in each
        ]

    @cached_property
    def interleaved(self) -> Floats:
        """By shock, the first and the last continuation value at each knot in turn."""
        both = np.stack([self.continuation[0], self.continuation[-1]], axis=-1)
        return both.reshape(len(both), -1)

    @cached_property
    def roundoff(self) -> float:
        """A bound on the error of evaluating either side of a constraint that nearly binds."""
        sides = self.coefficients[:2], self.continuation
        size = float(max(max(f.max(), -f.min()) for f in sides)) * len(self.basis.terms)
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


class Totals(NamedTuple):
    """For each of one or two linear splines f, some states' best actions and T f there."""

    states: Ints
    actions: Actions
    totals: Floats
    #: Whether the last function's action takes a motion off its grid.
    clipped: np.ndarray

    @classmethod
    def of(cls, each: Sequence[Residuals]) -> Totals:
        """Recover T f from each function's residuals.

        The first total includes the allowance for a search that misses the maximum, as an upper
        bound needs. Any other is what its actions earn.
        """
        totals = [each[0].upper + each[0].above, *(r.lower - r.below for r in each[1:])]
        actions = np.array([residuals.actions for residuals in each])
        return cls(each[0].states, actions, np.array(totals), each[-1].clipped)


class PairRows(NamedTuple):
    """Some pairs' rewards, and their transitions before the shocks change.

    Pair `pairs[n]` leads to state `targets[n]` with probability `probabilities[n]`.
    """

    rewards: Floats
    pairs: Ints
    targets: Ints
    probabilities: Floats


class Maximizer(ABC):
    """Applies one period's operator to linear splines, in any few states or tile by tile."""

    states: StateSpace
    needs_a_guide = False

    @property
    @abstractmethod
    def state_work(self) -> float:
        """Estimate, in reward evaluations, the work of one state in a pass over all."""

    @property
    def rough_work(self) -> float:
        """Estimate the work of one state in a rough search."""
        return self.state_work

    @abstractmethod
    def totals(self, trial: TrialBounds, states: Ints, roughly: bool = False) -> Totals:
        """Maximise against each of one or two splines, in some sorted states.

        A rough search finds feasible actions that are only likely to be best, and needs no guide.
        """

    def guide(self, trial: TrialBounds, each: Each) -> Actions:
        """Return the guide that an exact search against the first function needs."""
        return trial.guide

    @property
    def _tile(self) -> int:
        return int(min(2**15, max(1e8 // self.state_work, 1)))

    @property
    def tiles(self) -> int:
        """The number of tiles in a pass. A tile is a run of states that is searched at once."""
        return -(-self.states.count // self._tile)

    def _states_of(self, tile: int) -> Ints:
        return np.arange(tile * self._tile, min((tile + 1) * self._tile, self.states.count))

    def totals_of_tile(self, trial: TrialBounds, tile: int) -> Totals:
        return self.totals(trial, self._states_of(tile))

    def roundoff(self, trial: TrialBounds) -> float:
        """Return a bound on the error of a residual that comes from `totals`."""
        return trial.roundoff

    def audit_totals(self, trial: TrialBounds, share: float) -> None:  # noqa: B027
        """Test what `totals` takes on trust, with this share of the effort of a whole audit."""


class Stream(Maximizer):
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

    @abstractmethod
    def maximize(self, trial: TrialBounds, states: Ints) -> Residuals:
        """Return the best actions and the residuals of any states, which must be sorted."""

    def maximize_roughly(self, trial: TrialBounds, states: Ints) -> Residuals:
        """Like `maximize`, but the actions need only be feasible and likely to be best."""
        return self.maximize(trial, states)

    def maximize_tile(self, trial: TrialBounds, tile: int) -> Residuals:
        return self.maximize(trial, self._states_of(tile))

    def totals(self, trial: TrialBounds, states: Ints, roughly: bool = False) -> Totals:
        maximize = self.maximize_roughly if roughly else self.maximize
        return Totals.of([maximize(alone, states) for alone in trial.apart])

    def rewards(self, states: Ints, actions: Actions) -> Floats:
        return self.moves(states, actions).rewards

    def lotteries(self, states: Ints, actions: Actions) -> Rows:
        """Return the transitions of `moves` as rows."""
        _, pairs, targets, probabilities = self.moves(states, actions)
        order = np.argsort(pairs, kind="stable")
        indptr = np.searchsorted(pairs[order], np.arange(len(states) + 1))
        return indptr, targets[order], probabilities[order]

    @property
    def clocks(self) -> list[str]:
        """The states that move by themselves, as a season does."""
        return []

    def in_period(self, t: int) -> Stream:
        return self

    @abstractmethod
    def moves(self, states: Ints, actions: Actions) -> PairRows:
        """Return the rewards and the transitions of some pairs."""

    @abstractmethod
    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        """Return the next states, given a uniform draw for each."""

    @abstractmethod
    def on_points(self, marks: list[Ints]) -> BellmanOperator:
        """Return the operator on these points of each grid."""

    def audit(self, trial: TrialBounds, share: float = 1.0) -> None:
        """Test whatever `maximize` takes on trust, and raise `ShortcutFailed` if it is false."""

    def audit_totals(self, trial: TrialBounds, share: float) -> None:
        for alone in trial.apart:
            self.audit(alone, share / len(trial.apart))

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
