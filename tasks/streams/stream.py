"""What a problem form provides so that no process need hold an array over its states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.bellman import Axes, Problem
from tasks.grid.spacing import Grid
from tasks.streams.lazy import LazyArray

if TYPE_CHECKING:
    from tasks.streams.tensor import Tensor

#: Calls function(stream, trial, piece) for each piece, wherever it likes, and yields in order.
Each = Callable[[Callable[..., Any], Sequence[Any]], Iterable[Any]]

# A grid with more points than this is not written out, even to label an axis.
LONGEST_LISTED = 2**16


@dataclass(frozen=True, eq=False)
class Splines:
    """Trial bounds, as they travel. The policy is the one that is greedy for the upper."""

    basis: Tensor
    #: (3, shocks, size): the upper and the lower function, and the least that a scale can be.
    own: Floats
    #: (2, shocks, size): the first two, discounted and averaged over next period's shocks.
    ahead: Floats
    #: The best actions of some states, where they narrow the search in others.
    guide: Actions = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, basis: Tensor, own: Floats, discounted: Floats) -> Splines:
        return cls(basis, np.array(own), np.einsum("jl,flm->fjm", discounted, own[:2]))

    @property
    def roundoff(self) -> float:
        """More than the error of evaluating either side of a constraint that nearly binds."""
        size = float(np.abs(self.own[:2]).max()) * len(self.basis.terms)
        return (512 + 4 * self.basis.overlap + 4 * self.own.shape[1]) * UNIT_ROUNDOFF * size


class Seen(NamedTuple):
    """States under the greedy policy."""

    states: Ints
    actions: Actions
    upper: Floats
    lower: Floats
    floor: Floats
    #: How far the policy's operator raises the upper function, and lowers the lower one.
    rise: Floats
    fall: Floats
    #: Whether a motion left its grid.
    clipped: np.ndarray


class Moves(NamedTuple):
    """Pairs' rewards; and the states that they lead to before the shocks change, with the odds."""

    rewards: Floats
    pairs: Ints
    targets: Ints
    chances: Floats


class Stream(ABC):
    periods = 0
    #: The grid of each state that choices move.
    grids: dict[str, Grid]
    #: The sizes and the levels of the shocks.
    shocks: Axes
    #: Whether `look` tries every action.
    scans: bool

    def __init__(self, problem: Problem, exhaustive: bool) -> None:
        self.problem, self.exhaustive = problem, exhaustive
        self.n_states, self.n_x = problem.n_states, math.prod(map(len, self.grids.values()))
        self.n_shocks = self.n_states // self.n_x

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.exhaustive)

    def _levels(self, name: str) -> Any:
        return self.grids[name].points()

    @cached_property
    def axes(self) -> Axes:
        def levels(name: str, grid: Grid) -> Any:
            listed = grid.given is not None or len(grid) <= LONGEST_LISTED
            return self._levels(name) if listed else LazyArray((len(grid),), grid.at, float)

        sizes, own, exogenous = self.shocks
        return Axes(
            sizes | {name: len(grid) for name, grid in self.grids.items()},
            own | {name: (name, levels(name, grid)) for name, grid in self.grids.items()},
            exogenous,
        )

    def name_state(self, state: int) -> str:
        return self.axes.name(int(state))

    @property
    @abstractmethod
    def transition(self) -> Floats:
        """The odds of next period's combinations of shocks."""

    @property
    @abstractmethod
    def state_work(self) -> float:
        """Estimate, in reward evaluations, the work of one state in a pass over all."""

    @property
    def glance_work(self) -> float:
        return self.state_work

    @abstractmethod
    def look(self, trial: Splines, states: Ints) -> Seen:
        """Find the best actions of any states, given in order."""

    def glance(self, trial: Splines, states: Ints) -> Seen:
        """Find feasible actions that are likely to be the best, with no guide."""
        return self.look(trial, states)

    def guide(self, trial: Splines, each: Each) -> Actions:
        """Return the guide that `look` needs."""
        return trial.guide

    @property
    def _tile(self) -> int:
        return int(min(2**15, max(1e8 // self.state_work, 1)))

    @property
    def tiles(self) -> int:
        """The number of runs of states in a pass. Each is searched at once."""
        return -(-self.n_states // self._tile)

    def look_at_tile(self, trial: Splines, tile: int) -> Seen:
        stop = min((tile + 1) * self._tile, self.n_states)
        return self.look(trial, np.arange(tile * self._tile, stop))

    @abstractmethod
    def moves(self, states: Ints, actions: Actions) -> Moves: ...

    @abstractmethod
    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        """Return the next states, given a uniform draw for each."""

    def event_odds(self, states: Ints, actions: Ints) -> Iterator[list[tuple[float, dict]]]:
        return self.problem.event_odds(states, actions)

    @abstractmethod
    def on_points(self, marks: list[Ints]) -> Problem:
        """Return the problem on these points of each grid."""

    def audit(self, trial: Splines) -> None:  # noqa: B027
        """Test whatever `look` takes on trust, and raise `Mistrust` if it is false."""

    def clipping(self, state: int, action: int) -> str:
        """Say how a pair leaves the grid."""
        raise NotImplementedError


@singledispatch
def stream_of(problem: Problem, exhaustive: bool = False) -> Stream | None:
    """Return a problem's stream, if its form has registered one."""
    return None
