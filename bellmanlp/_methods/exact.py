"""The exact methods, as users choose them."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from pipeline.methods.exact import ExactSolver
from pipeline.methods.solver import Solver
from tasks.criteria.base import Problem
from tasks.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default and fastest exact method: policy iteration, on ever finer grids if that pays."""

    _kind: ClassVar[str] = "auto"

    def _solver(self, problem: Problem) -> Solver:
        # Where the reward may be anything, a few coarse points can mislead more than they save.
        is_regular = (
            problem.operator.monotone or problem.operator.taste_shocks.without.actions.is_continuous
        )
        return ExactSolver(coarse_to_fine=is_regular or problem.states.count > 4000)


@dataclass(frozen=True, kw_only=True)
class FullLP(Method):
    """Solve the whole linear program in HiGHS, with a constraint for every state-action pair.

    It serves as an independent check on small models, of up to 10 million pairs. It has no options,
    and its name as a string is "full-lp".
    """

    _kind: ClassVar[str] = "full-lp"

    def _solver(self, problem: Problem) -> Solver:
        return ExactSolver("highs", coarse_to_fine=False, every_row=True)


@dataclass(frozen=True, kw_only=True)
class _Generation(Method):
    master: Literal["pivot", "highs"] = "pivot"

    def __post_init__(self) -> None:
        self._set(master=checks.choice("master", self.master, ("pivot", "highs")))


@dataclass(frozen=True, kw_only=True)
class ConstraintGeneration(_Generation):
    """Solve the LP exactly, by adding each state's most violated constraint until none is left.

    Its name as a string is "constraint-generation".

    Parameters
    ----------
    master : {"pivot", "highs"}, default "pivot"
        "pivot" swaps all the new constraints into the basis at once, which is Howard's policy
        iteration. "highs" adds them to an LP that HiGHS solves again from its last basis, and takes
        up to 150,000 states.

    Raises
    ------
    InputError
        If `master` is neither of these.
    """

    _kind: ClassVar[str] = "constraint-generation"

    def _solver(self, problem: Problem) -> Solver:
        return ExactSolver(self.master, coarse_to_fine=False)


@dataclass(frozen=True, kw_only=True)
class GridGeneration(_Generation):
    """Run constraint generation on ever finer grids, each started from the solution on the last.

    An `MDP` has no grid, so for one this is `ConstraintGeneration`. Its name as a string is
    "grid-generation".

    Parameters
    ----------
    master : {"pivot", "highs"}, default "pivot"
        "pivot" swaps all the new constraints into the basis at once, which is Howard's policy
        iteration. "highs" adds them to an LP that HiGHS solves again from its last basis, and takes
        up to 150,000 states.

    Raises
    ------
    InputError
        If `master` is neither of these.
    """

    _kind: ClassVar[str] = "grid-generation"

    def _solver(self, problem: Problem) -> Solver:
        return ExactSolver(self.master)


@dataclass(frozen=True, kw_only=True)
class ValueIteration(Method):
    """Apply the Bellman operator repeatedly, until the bounds meet `tol`.

    It is the baseline of Trick and Zin (1997). Its name as a string is "value-iteration".

    Parameters
    ----------
    coarse_to_fine : bool, default False
        Start each grid from the solution on one half as fine.
    early_stop : bool, default False
        Search from each state's last action only until the maximand falls. That is not exact, so
        full searches finish the solve. A model with no long run of actions refuses it.

    Raises
    ------
    InputError
        If an option is not a bool.
    """

    _kind: ClassVar[str] = "value-iteration"

    coarse_to_fine: bool = False
    early_stop: bool = False

    def __post_init__(self) -> None:
        self._set(**{name: checks.flag(name, getattr(self, name)) for name in self._field_names()})

    def _solver(self, problem: Problem) -> Solver:
        if self.early_stop and not problem.operator.local_search.climbs:
            raise InputError(
                "early_stop: this model has no long run of actions to climb; leave it false"
            )
        return ExactSolver("value iteration", self.coarse_to_fine, early_stop=self.early_stop)
