"""The exact methods, as users choose them."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from bellmanlp import _checks as checks
from bellmanlp._methods.base import Method
from pipeline.methods.exact import ExactPlan
from pipeline.methods.solver import Plan
from tasks.bellman import Problem
from tasks.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The fastest exact method: block pivots, from coarse grids to fine where there is a grid."""

    _kind: ClassVar[str] = "auto"

    def _plan(self, problem: Problem) -> Plan:
        # Where the reward may be anything, a few coarse points can mislead more than they save.
        return ExactPlan(coarse_to_fine=problem.monotone or problem.n_states > 4000)


@dataclass(frozen=True, kw_only=True)
class FullLP(Method):
    """Every constraint at once, in HiGHS. For small models only."""

    _kind: ClassVar[str] = "full-lp"

    def _plan(self, problem: Problem) -> Plan:
        return ExactPlan("highs", coarse_to_fine=False, every_row=True)


@dataclass(frozen=True, kw_only=True)
class _Generation(Method):
    master: Literal["pivot", "highs"] = "pivot"

    def __post_init__(self) -> None:
        self._set(master=checks.choice("master", self.master, ("pivot", "highs")))


@dataclass(frozen=True, kw_only=True)
class ConstraintGeneration(_Generation):
    """Add each state's most violated constraint until none is left.

    `master="pivot"` swaps them all into the basis at once, which is Howard's policy iteration.
    `master="highs"` adds them to an LP that HiGHS re-solves from its last basis.
    """

    _kind: ClassVar[str] = "constraint-generation"

    def _plan(self, problem: Problem) -> Plan:
        return ExactPlan(self.master, coarse_to_fine=False)


@dataclass(frozen=True, kw_only=True)
class GridGeneration(_Generation):
    """Constraint generation on ever finer grids, each started from the last.

    An `MDP` has no grid, so for it this is constraint generation.
    """

    _kind: ClassVar[str] = "grid-generation"

    def _plan(self, problem: Problem) -> Plan:
        return ExactPlan(self.master)


@dataclass(frozen=True, kw_only=True)
class ValueIteration(Method):
    """The paper's baseline, run until its bounds meet `tol`.

    `coarse_to_fine` starts each grid from one half as fine. `early_stop` searches from the last
    action until the maximand falls; that is not exact, so full searches finish the job.
    """

    _kind: ClassVar[str] = "value-iteration"

    coarse_to_fine: bool = False
    early_stop: bool = False

    def __post_init__(self) -> None:
        self._set(**{name: checks.flag(name, getattr(self, name)) for name in self._field_names()})

    def _plan(self, problem: Problem) -> Plan:
        if self.early_stop and not (problem.climbs or problem.periods):
            raise InputError(
                "early_stop: this model has no long run of actions to climb; leave it false"
            )
        return ExactPlan("step", self.coarse_to_fine, early_stop=self.early_stop)
