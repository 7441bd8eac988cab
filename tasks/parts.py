"""The optional parts of a Bellman operator. Each class here is what a form gets if it has none.

A part holds its operator and no state of its own. Only `Discounting`, `Shortcuts` and `Viability`
bear on whether an answer is right: the others make a solve quicker, or say more about its result.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tasks.arrays import ENDING, Actions, Floats, Ints
from tasks.cuts import Cuts
from tasks.errors import InputError, ShortcutFailed
from tasks.policy import Guess, Iterate

#: Takes a state and a uniform draw to the next state, or to `ENDED`.
Stepper = Callable[[int, float], int]
ENDED = -1
#: For one state and action: the probability, and the levels by name, of each outcome of the events.
Outcomes = list[tuple[float, dict[str, Any]]]

_Kind = TypeVar("_Kind", covariant=True)


@dataclass(frozen=True)
class part(Generic[_Kind]):
    """Declares a part: `operator.coarsening` is then an instance of that class."""

    kind: Callable[[Any], _Kind]

    def __get__(self, operator: Any, _: type) -> _Kind:
        return self.kind(operator)


@dataclass
class Part:
    operator: Any


class WarmStart(NamedTuple):
    """The solution of one operator, from which to start solving a similar one."""

    operator: Any
    value: Floats
    labels: Actions
    #: Whether it is a better guide than coarser grids would be. If not, it starts the coarsest.
    is_near: bool = True


class Discounting(Part):
    """What weighs the next period besides `beta`. By default, nothing does."""

    @property
    def can_end(self) -> bool:
        """Whether a transition row may sum to less than one, because the process may end."""
        return False

    @property
    def is_weighted(self) -> bool:
        """Whether transition rows carry chances of survival or discount factors of their own."""
        return self.can_end

    def with_beta(self, beta: float) -> Any:
        """Return the operator with another `beta`."""
        return replace(self.operator, beta=beta)


class TasteShocks(Part):
    """The shocks that make a policy a mixture of options. By default there are none."""

    @property
    def without(self) -> Any:
        """The operator that has none."""
        return self.operator

    def for_certain(self, states: Ints, actions: Actions) -> Actions:
        """Return the actions that take these plain ones, whatever the shocks."""
        return actions


class Coarsening(Part):
    """Starting points for a solve: from a coarser grid, from a similar model, or from nothing."""

    def coarser(self, stride: int, fewest: int) -> Any:
        """Return the operator on every `stride`-th point, or None if under `fewest` are left."""
        return None

    def refine(self, stride: int, value: Floats, actions: Actions, threads: int = 1) -> Guess:
        """Interpolate a solution of `coarser(stride)`."""
        raise NotImplementedError

    def first_actions(self) -> Actions:
        """Return feasible actions to start from, which may take more work than any would."""
        return self.operator.feasible_actions()

    def transfer(self, start: WarmStart) -> Guess | None:
        """Carry over the solution of a similar operator, if that can be done."""
        operator, other = self.operator, start.operator
        if type(other) is not type(operator) or other.states.shape != operator.states.shape:
            return None
        labels = operator.actions.from_arrays(lambda _: start.labels)
        actions = operator.actions.from_labels(labels)
        return self.made_feasible(start.value.copy(), actions) if actions.min() >= 0 else None

    def made_feasible(self, value: Floats, actions: Actions) -> Guess:
        """Return a guess in which any infeasible action is replaced."""
        rewards = self.operator.rewards(np.arange(len(actions), dtype=np.int32), actions)
        if len(infeasible := np.flatnonzero(rewards == -np.inf)):
            actions[infeasible] = self.operator.feasible_actions()[infeasible]
            rewards[infeasible] = self.operator.rewards(infeasible, actions[infeasible])
        return Guess(value, actions, rewards)


class LocalSearch(Part):
    """Cheaper ways to improve a policy than maximising afresh. None proves that it is optimal."""

    @property
    def climbs(self) -> bool:
        """Whether `climb` is worth calling."""
        return False

    @property
    def sweeps(self) -> str | None:
        """When `sweep` pays: "always", "when slow" (once plain steps have proved so), or never."""
        return None

    @property
    def takes_steps(self) -> bool:
        """Whether `step` is worth calling."""
        return False

    @property
    def steps_move_every_choice(self) -> bool:
        """Whether no discrete choice is left for a full search to make."""
        return False

    def step(self, iterate: Iterate, threads: int) -> Cuts:
        """Return every state's constraint after a Newton step in its continuous choices."""
        raise NotImplementedError

    def climb(self, iterate: Iterate, slack: float, threads: int) -> Cuts:
        """Return actions near the policy's that gain more than slack * |scale| over it."""
        return Cuts.empty()

    def sweep(self, iterate: Iterate, neighbours: Floats, tol: float) -> float:
        """Improve the policy and its value in place, by Gauss-Seidel; return the last change.

        On a grid, `neighbours` is (2, n_states): the rewards either side of each action, or NaN.
        """
        raise NotImplementedError

    def for_many_searches(self) -> Any:
        """Return the operator, or a copy that spends memory to make later searches quicker."""
        return self.operator


class Audit(NamedTuple):
    """One period of a solution, to be tested for whatever its search took on trust."""

    actions: Actions
    upper: Floats
    #: Next period's upper bound, which is the same unless the horizon is finite.
    next_upper: Floats
    #: Whether the search tried every action.
    scanned: bool
    threads: int
    #: This period's share of the effort.
    share: float = 1.0
    #: Whether the solution only guides another solve, so that a claim is not worth a long scan.
    only_guides: bool = False


class Shortcuts(Part):
    """What a search takes on trust: compiled code, and a user's claim of monotonicity."""

    def audit(self, solution: Audit) -> bool:
        """Raise `ShortcutFailed`, or return whether every constraint has now been tried."""
        return solution.scanned

    def without(self, failure: ShortcutFailed) -> tuple[Any, str]:
        """Return an operator that does without that shortcut, and a warning; or refuse."""
        raise InputError(str(failure))


class GridEnd(NamedTuple):
    """An end of a grid, 0 or -1, at which mass means that the grid is too short."""

    axis: str
    at: int
    #: The field that sets it, if there is one.
    field: str | None = None


class Diagnostics(Part):
    """What a policy and its distribution say about the grid. Policies are given as labels."""

    def remarks(self, labels: Actions, threads: int) -> list[str]:
        """Return any warnings about what a policy does."""
        return []

    def open_ends(self) -> list[GridEnd]:
        """Return the ends of grids beyond which the model itself would go."""
        return []

    def is_unichain(self) -> bool:
        """Whether a fine enough grid is known to have a single recurrent class."""
        return False

    def looks_coarse(self, labels: Actions, mass: Floats) -> bool:
        """Whether the solution alone suggests that the grid could distort the mean."""
        return False

    def resting_error(self, labels: Actions, mass: Floats) -> float:
        """Return how far the mean may be off because no mass moves, which coarser grids hide."""
        return 0.0

    def shares_chain_with(self, other: Any) -> bool:
        """Whether the same policy is known to have the same chain under another operator."""
        return False


class Simulator(Part):
    """Draws from a policy's transitions, by one uniform number a period."""

    @property
    def can_run(self) -> bool:
        """False if the transitions come from stored code that may not run."""
        return True

    def stepper(self, actions: Actions) -> Stepper:
        @cache
        def lottery(state: int) -> tuple[list[float], list[int]]:
            row = self.operator.transitions(np.array([state]), actions[state : state + 1])
            if self.operator.discounting.can_end and row.data.sum() < 1 - ENDING:
                return np.cumsum(row.data).tolist(), [*row.indices.tolist(), ENDED]
            return (np.cumsum(row.data)[:-1] / row.data.sum()).tolist(), row.indices.tolist()

        return lambda state, draw: lottery(state)[1][bisect_right(lottery(state)[0], draw)]

    def events(self, states: Ints, labels: Actions, draws: Floats) -> dict[str, np.ndarray]:
        """Return, by name, any events that the stepper drew."""
        return {}

    def outcomes(self, states: Ints, labels: Actions, names: Collection[str]) -> Iterator[Outcomes]:
        """Yield, for each pair, the outcomes of the events that have these variables."""
        return ([(1.0, {})] for _ in states)


class Viability(Part):
    """Which states have a feasible plan. By default, each one must."""

    def dead_states(self) -> np.ndarray | None:
        """Mark the states that have none, if the model allows them and has any.

        The operator treats a choice that can lead to one as infeasible. In such a state itself it
        gives finite stand-ins, for which every action is feasible.
        """
        return None
