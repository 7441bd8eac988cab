"""The form in which every model reaches the solvers.

A problem is the linear program

    minimise sum(v)  subject to  v[s] >= r(s, a) + beta * P(s, a) . v  for each feasible (s, a).

States are numbered 0..n_states-1, and values and policies are flat arrays over them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.chains.occupancy import occupancy
from tasks.errors import InputError, Mistrust

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from tasks.chains.evaluation import Chain

# A slack that makes a search return every state's best constraint, violated or not.
EVERY_STATE = -np.inf
#: An array over the states is numbered in 32 bits, and a stream in 64.
MOST_STATES, MOST_STREAMED = 2**31 - 2, 2**60


class Cuts(NamedTuple):
    """Constraints, by state and action, with how far each exceeds the value that was searched."""

    states: Ints
    actions: Actions
    rewards: Floats
    excess: Floats

    @classmethod
    def empty(cls, size: int = 0) -> Cuts:
        return cls(
            np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), np.empty(size)
        )

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else cls.empty()

    @property
    def size(self) -> int:
        return len(self.states)

    def take(self, which: slice | np.ndarray) -> Cuts:
        return Cuts(
            self.states[which], self.actions[which], self.rewards[which], self.excess[which]
        )


@dataclass
class Basis:
    """A feasible policy, its rewards, and a guess at its value."""

    value: Floats
    policy: Ints
    earned: Floats
    #: On a grid, if known: the (2, n_states) rewards of the actions either side of the policy's.
    neighbours: Floats | None = None

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"value": self.value, "policy": self.policy}

    @classmethod
    def first(cls, problem: Problem) -> Basis:
        policy = problem.first_guess()
        earned = problem.policy_rewards(policy)
        with np.errstate(over="ignore"):
            return cls(earned / (1 - problem.beta), policy, earned)


class Start(NamedTuple):
    """A solved problem, from which to start a similar one."""

    problem: Problem
    value: Floats
    policy: Ints
    #: Whether it is a better guide than coarser grids would be. If not, it starts the coarsest.
    near: bool = True


class Candidate(NamedTuple):
    """A basis as a master holds it: with its chain, and the scale of its errors."""

    value: Floats
    policy: Ints
    earned: Floats
    scale: Floats
    chain: Chain


class Axes(NamedTuple):
    """How the states are laid out for the user."""

    sizes: dict[str, int]
    #: Each variable that has levels: the axis that it lies along, and those levels.
    levels: dict[str, tuple[str, np.ndarray]]
    #: The axes that no choice affects: time and the shocks.
    exogenous: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def name(self, state: int) -> str:
        """Describe a state for an error message."""
        if not self.levels:
            return f"state {state}"
        index = dict(zip(self.sizes, np.unravel_index(state, self.shape), strict=True))
        places = ", ".join(f"{axis} index {i}" for axis, i in index.items())
        levels = (f"{name} = {row[index[axis]]:g}" for name, (axis, row) in self.levels.items())
        return f"state ({places}), where {' and '.join(levels)}"


class Audit(NamedTuple):
    """An answer, for its problem to look over."""

    policy: Ints
    upper: Floats
    #: Next period's upper bound: the same, but for a finite horizon.
    ahead: Floats
    #: Whether the search tried every action.
    scanned: bool
    threads: int
    #: This problem's share of the effort.
    share: float = 1.0


class End(NamedTuple):
    """An end of a grid, 0 or -1, at which mass means that the grid is too short."""

    axis: str
    at: int
    #: The field that sets it, if there is one.
    field: str | None = None


def too_many(sizes: dict[str, int]) -> tuple[str, str]:
    listed = " x ".join(f"{size:,} ({axis})" for axis, size in sizes.items())
    return "states", f"use fewer grid points than {listed},"


class Searchable(ABC):
    """What a worker must hold to search a block of states."""

    @abstractmethod
    def search(
        self, value: Floats, start: int, stop: int, slack: float, exhaustive: bool, threads: int
    ) -> Cuts:
        """Return each state's best constraint, where it exceeds value by slack * |value|.

        Ties go to the lowest action. The result does not depend on how states are blocked.
        """


class Problem(Searchable):
    beta: float
    shape: tuple[int, ...]
    n_states: int
    #: At least the number of feasible pairs.
    n_pairs: int
    #: beta times the largest sum of a transition row: below one.
    modulus: float
    #: The most roundings in one expectation.
    roundings: int
    #: Whether divide and conquer finds the best actions.
    monotone: bool = False
    #: Whether the exact value is known to be concave along `k`.
    concave: bool = False
    #: Whether `search_nearby` can find anything, and whether `sweep_with_pivots` works.
    climbs: bool = False
    pivots_in_sweeps: bool = False
    #: Whether `sweep_with_pivots` works, but pays only once plain steps have proved slow.
    pivots_when_slow: bool = False
    #: Whether actions form a continuum, and so are floats.
    continuous: bool = False
    #: Whether this is a `coarser` copy.
    is_coarse: bool = False
    #: The length of a finite horizon, or 0.
    periods: int = 0
    #: Memory that it needs apart from what grows with the states.
    table_bytes: int = 0

    @property
    def roundoff(self) -> float:
        """The relative violation that arithmetic alone can produce."""
        return (12 + 2 * self.roundings) * UNIT_ROUNDOFF

    @property
    def threshold(self) -> float:
        """The relative violation that an exact method acts on: clear of two such errors."""
        return 2 * max(self.roundoff, self.margin)

    @property
    def margin(self) -> float:
        """The relative allowance for round-off in a bound's check."""
        return (4 + self.roundings) * UNIT_ROUNDOFF

    @property
    @abstractmethod
    def k(self) -> Floats:
        """The coordinate along the last axis of `shape`."""

    @property
    @abstractmethod
    def axes(self) -> Axes: ...

    @property
    def resolution(self) -> int:
        """The number of points of its finest grid."""
        return self.shape[-1]

    @property
    def can_move(self) -> bool:
        """False if transitions come from stored code that may not run."""
        return True

    @property
    def n_actions(self) -> int:
        """One more than the largest label of an action."""
        return self.shape[-1]

    @abstractmethod
    def first_policy(self) -> Ints:
        """Return a feasible action for each state, or raise an error that names a state."""

    @abstractmethod
    def rewards(self, states: Ints, actions: Ints) -> Floats:
        """Return the rewards of pairs, given in order of state: -inf where infeasible."""

    @abstractmethod
    def transitions(self, states: Ints, actions: Ints) -> csr_array:
        """Return the pairs' transition rows, as a (pairs, n_states) matrix."""

    @abstractmethod
    def feasible_pairs(self) -> Iterator[Cuts]:
        """Yield every constraint, a batch at a time."""

    @abstractmethod
    def chain(self, policy: Ints, threads: int) -> Chain:
        """Return the chain that values a policy, with the model's rows as they are."""

    @abstractmethod
    def markov_chain(self, policy: Ints, threads: int) -> Chain:
        """Return the chain that moves mass, whose rows sum to one whatever the model's do."""

    @abstractmethod
    def search_work(self, exhaustive: bool) -> float:
        """Estimate the reward evaluations in one search of all states."""

    @property
    def round_work(self) -> float:
        """Estimate, in the same units, the work of solving for one policy."""
        return 1000.0 * self.n_states + 2e5

    def first_guess(self) -> Ints:
        """Return a feasible policy to start from, which may take more work than `first_policy`."""
        return self.first_policy()

    def name_state(self, state: int) -> str:
        return self.axes.name(int(state))

    def size_advice(self) -> tuple[str, str]:
        """Return the field that makes the problem large, and how to make it smaller."""
        return too_many(self.axes.sizes)

    def step(self, policy: Ints, earned: Floats, value: Floats, threads: int) -> Floats:
        """Apply a policy's operator to a value."""
        return earned + self.chain(policy, threads).expect(value)

    def occupancy(self, policy: Ints, initial: Floats, threads: int) -> Floats:
        """Return the discounted visits to each state, from the weights `initial`."""
        return occupancy(self.chain(policy, threads), initial)

    def policy_rewards(self, policy: Ints) -> Floats:
        return self.rewards(np.arange(self.n_states, dtype=np.int32), policy)

    def coarser(self, stride: int, fewest: int) -> Problem | None:
        """Return the problem on every `stride`-th grid point, if `fewest` or more are left."""
        return None

    def refine(self, stride: int, value: Floats, policy: Ints, threads: int = 1) -> Basis:
        """Turn a solution of `coarser(stride)` into a feasible basis."""
        raise NotImplementedError

    def basis_from(self, last: Start) -> Basis | None:
        """Turn the solution of a problem like this one into a feasible basis, if that can be."""
        if type(last.problem) is not type(self) or last.problem.shape != self.shape:
            return None
        policy = self.from_labels(last.problem.labels(last.policy))
        return self._mended(last.value.copy(), policy) if policy.min() >= 0 else None

    def moves_like(self, policy: Ints, other: Problem, theirs: Ints) -> bool:
        """Whether a policy's chain is known to be that of another problem's policy."""
        return False

    def _mended(self, value: Floats, policy: Actions) -> Basis:
        earned = self.policy_rewards(policy)
        if len(stuck := np.flatnonzero(earned == -np.inf)):
            policy[stuck] = self.first_policy()[stuck]
            earned[stuck] = self.rewards(stuck, policy[stuck])
        return Basis(value, policy, earned)

    def for_many_searches(self) -> Problem:
        """Return itself, or a copy that spends some memory to make later searches quicker."""
        return self

    def search_nearby(self, near: Candidate, slack: float, threads: int) -> Cuts:
        """Return better actions near a policy's own. Cheap, and no proof that none is left."""
        return Cuts.empty()

    def sweep_with_pivots(self, basis: Candidate, neighbours: Floats, tol: float) -> float:
        """Improve a policy and its value together; return the last relative change.

        On a grid, `neighbours` is (2, n_states): the rewards either side of each action, or NaN.
        """
        raise NotImplementedError

    def stepper(self, policy: Ints) -> Callable[[int, float], int]:
        """Return a function from a state and a uniform draw to the next state."""

        @cache
        def lottery(state: int) -> tuple[list[float], list[int]]:
            row = self.transitions(np.array([state]), policy[state : state + 1])
            return (np.cumsum(row.data)[:-1] / row.data.sum()).tolist(), row.indices.tolist()

        return lambda state, draw: lottery(state)[1][bisect_right(lottery(state)[0], draw)]

    def events(self, states: Ints, actions: Ints, draws: Floats) -> dict[str, np.ndarray]:
        """Return, by name, any events that the stepper drew."""
        return {}

    def event_odds(self, states: Ints, actions: Ints) -> Iterator[list[tuple[float, dict]]]:
        """Yield, for each pair, the chance and the levels by name of each outcome of the events."""
        return ([(1.0, {})] for _ in states)

    def worth_spreading(self, scans: bool) -> bool:
        """Whether to send blocks of states to workers: if a search takes seconds."""
        return scans and self.search_work(scans) > 2e9

    def part(self, start: int, stop: int) -> Searchable:
        """Return the least that a worker needs to search these states."""
        return self

    def labels(self, policy: Ints) -> Ints:
        """Translate a policy into the user's numbering of actions."""
        return policy

    def from_labels(self, labels: Ints) -> Ints:
        """Translate back; an action that a state does not have becomes -1."""
        return np.where((labels >= 0) & (labels < self.n_actions), labels, -1).astype(np.int32)

    def policy_arrays(self, policy: Ints) -> dict[str, np.ndarray]:
        """Return a policy as users and archives see it: its labels, and whatever they leave out."""
        return {"policy": self.labels(policy)}

    def stored_policy(self, load: Callable[[str], np.ndarray]) -> Ints:
        """Translate those flat arrays back."""
        return self.from_labels(load("policy"))

    def audit(self, answer: Audit) -> bool:
        """Test whatever the search took on trust, and raise `Mistrust` if it is false.

        Return whether every constraint has now been tried.
        """
        return answer.scanned

    def without_shortcut(self, found: Mistrust) -> tuple[Problem, str]:
        """Return the problem to solve instead, and a warning; or raise an `InputError`."""
        raise InputError(str(found))

    @property
    def was_misread(self) -> bool:
        """Whether version 0.1, which made fewer checks, may have stored a wrong answer."""
        return False

    def remarks(self, policy: Ints, threads: int) -> list[str]:
        """Return any warnings about what a policy does."""
        return []

    def thinned(self, stride: int) -> Problem | None:
        """Return what `coarser` does, but as a problem in its own right, to be solved in full."""
        return None

    @property
    def forgets_its_start(self) -> bool:
        """Whether, on a fine enough grid, the long run is known to be the same from any state."""
        return False

    def looks_coarse(self, policy: Ints, mass: Floats) -> bool:
        """Whether, on a look at the answer alone, the grid could distort the mean."""
        return False

    def resting_error(self, policy: Ints, mass: Floats) -> float:
        """Return how far the mean may be off because no mass moves, which coarser grids hide."""
        return 0.0

    def open_ends(self) -> list[End]:
        return []
