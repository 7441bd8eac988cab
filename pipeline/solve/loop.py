"""Constraint generation (Trick and Zin 1997, section 2): the one loop behind every method.

The LP has a constraint v(s) >= r(s, a) + beta E v(s') for each state and action, and few of them
bind. So a master solves it over a subset, a search finds constraints that this solution violates,
and those join the subset. A solution that violates none is optimal for the whole LP.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.criteria.infinite_horizon import InfiniteHorizon


class Violations(Protocol):
    """Violated constraints, in whatever form a master takes them."""

    @property
    def size(self) -> int: ...


Cuts = TypeVar("Cuts", bound=Violations, contravariant=True)


class Master(Protocol[Cuts]):
    """The linear program over the constraints found so far."""

    @property
    def problem(self) -> InfiniteHorizon: ...

    @property
    def rows(self) -> int: ...

    @property
    def most_rounds(self) -> int:
        """More rounds than this can only be a cycle."""

    def solve(self) -> None: ...

    def violation(self, cuts: Cuts) -> float:
        """Return the largest violation among cuts, relative to its state's scale."""

    def is_optimal(self, cuts: Cuts) -> bool:
        """Whether the work is done, given that a search found only these."""

    def add(self, cuts: Cuts) -> None: ...

    def snapshot(self) -> Snapshot: ...


def generate(master: Master[Cuts], search: Callable[[], Cuts], run: Run) -> bool:
    """Solve the master, search the states, add what is violated, and repeat.

    Return whether the master became optimal before the rounds ran out.
    """
    for _ in range(master.most_rounds):
        if run.out_of_rounds:
            break
        master.solve()
        cuts = search()
        run.record(master.problem.operator, master.rows, cuts.size, master.violation(cuts))
        if master.is_optimal(cuts):
            return True
        master.add(cuts)
        del cuts  # on a large grid they are worth freeing before the next search
        run.save(master.snapshot)
    return False
