"""The Bellman operator, which is the form in which every model reaches the solvers.

    (T v)(s) = max over a of  r(s, a) + beta E[v(s') | s, a]

It is applied in two halves. `expect` turns a value into the discounted continuation value of each
post-decision state, and `maximize` finds the best actions against that. The least v with v >= T v
is its fixed point, and so solves the linear program (Puterman 1994, section 6.9)

    minimise sum(v)  subject to  v(s) >= r(s, a) + beta E[v(s') | s, a]  for each feasible (s, a).
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from tasks.actions import ActionSpace
from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.chains.evaluation import Chain
from tasks.cuts import Cuts
from tasks.parts import (
    Coarsening,
    Diagnostics,
    Discounting,
    LocalSearch,
    Shortcuts,
    Simulator,
    TasteShocks,
    Viability,
    part,
)
from tasks.states import StateSpace
from tasks.threads import Span

#: Keeps some of a batch of constraints, so that the rest need never be held all at once.
Keep = Callable[[Cuts], Cuts]


class Precision(NamedTuple):
    """How far an operator contracts, and how much round-off it makes, relative to the value."""

    #: At least beta times the largest sum of a transition row. It is infinite if that is unknown.
    modulus: float
    #: The violation of a constraint that arithmetic alone can produce.
    roundoff: float
    #: The allowance for round-off when a bound is checked.
    margin: float

    @classmethod
    def of(cls, modulus: float, roundings: int) -> Precision:
        """`roundings` is the most that one expectation makes."""
        return cls(modulus, (12 + 2 * roundings) * UNIT_ROUNDOFF, (4 + roundings) * UNIT_ROUNDOFF)

    @property
    def threshold(self) -> float:
        """The least relative violation that is acted on: twice what round-off alone can cause."""
        return 2 * max(self.roundoff, self.margin)


class Cost(NamedTuple):
    """Estimates of work, in reward evaluations of about a nanosecond, and of memory."""

    #: Maximising in every state: with any monotonicity, and trying every action.
    search: float
    scan: float
    #: The work of each of those above which blocks of states are worth sending to workers.
    spread_above: tuple[float, float]
    #: Bytes that are needed apart from those that grow with the states.
    table_bytes: int = 0

    def work(self, exhaustive: bool) -> float:
        return self.scan if exhaustive else self.search


class Searchable(ABC):
    """What a worker must hold to apply the operator to a block of states."""

    @abstractmethod
    def expect(self, value: Floats, block: Span, threads: int) -> Floats:
        """Return the continuation value, for at least the choices that a block of states has."""

    @abstractmethod
    def maximize(
        self, continuation: Floats, block: Span, exhaustive: bool, threads: int, keep: Keep
    ) -> Cuts:
        """Return what `keep` leaves of each state's best action, its reward and its total.

        Ties go to the lowest action. The result does not depend on how the states are blocked.
        """


class BellmanOperator(Searchable):
    """One period of a model. A copy of one, or a pickle, leaves out whatever it has cached."""

    beta: float
    states: StateSpace
    actions: ActionSpace
    precision: Precision
    cost: Cost
    #: Whether the best action rises with a state, so that divide and conquer finds it.
    monotone: bool = False
    #: Whether the exact value is known to be concave along the last grid.
    concave: bool = False

    @abstractmethod
    def feasible_actions(self) -> Actions:
        """Return a feasible action for each state, or raise an error that names a state."""

    @abstractmethod
    def rewards(self, states: Ints, actions: Actions) -> Floats:
        """Return the rewards of pairs, given in order of state: -inf where infeasible."""

    @abstractmethod
    def transitions(self, states: Ints, actions: Actions) -> csr_array:
        """Return the pairs' transition probabilities, as a (pairs, n_states) matrix.

        They are multiplied by any chances of survival and discount factors that vary by pair.
        """

    @abstractmethod
    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> Chain:
        """Return a policy's chain.

        If `stochastic`, it moves mass: whatever the model's rows sum to, its own sum to one, or to
        the chance of survival.
        """

    @abstractmethod
    def priced(self, weight: float, prices: Floats) -> Self:
        """Return the operator whose reward is `weight * reward - prices . side costs`."""

    discounting = part(Discounting)
    taste_shocks = part(TasteShocks)
    coarsening = part(Coarsening)
    local_search = part(LocalSearch)
    shortcuts = part(Shortcuts)
    diagnostics = part(Diagnostics)
    simulator = part(Simulator)
    viability = part(Viability)
    #: The subclass of `Stream` that maximises against a spline, if there is one.
    stream: ClassVar[Any] = None
    #: Returns the least that a worker needs to search a block, if that is less than the whole.
    restrict: Callable[[Span], Searchable] | None = None


def search(
    operator: Searchable, value: Floats, block: Span, slack: float, exhaustive: bool, threads: int
) -> Cuts:
    """Return each state's best constraint, where it exceeds the value by slack * |value|."""
    continuation = operator.expect(value, block, threads)
    return operator.maximize(
        continuation, block, exhaustive, threads, lambda cuts: cuts.violated(value, slack)
    )


def largest_expectations(operator: BellmanOperator, amounts: Floats, threads: int) -> Cuts:
    """Return the feasible actions that maximise beta E amounts(s'), with that as the excess.

    The amounts are magnified until no reward counts beside them, so the usual search serves.
    """
    block, factor = (0, len(amounts)), 1e150
    continuation = (operator := copy.copy(operator)).expect(factor * amounts, block, threads)
    best = operator.maximize(continuation, block, True, threads, lambda cuts: cuts)
    return best._replace(excess=best.excess / factor)


def policy_rewards(operator: BellmanOperator, actions: Actions) -> Floats:
    return operator.rewards(np.arange(len(actions), dtype=np.int32), actions)
