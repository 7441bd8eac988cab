"""What one solve carries from start to finish: settings, executor, history, and its result."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from pipeline.solve.checkpoints import Checkpoint, Snapshot
from tasks.arrays import Floats, Ints
from tasks.blocks import Tabulated, Trial, search_block
from tasks.problem import Cuts, Problem

if TYPE_CHECKING:
    from pipeline.methods.spline import Fit
    from pipeline.solve.bounds import Bounds
    from tasks.chains.ergodic import Stationary


class Stopped(BaseException):
    """Raised inside a solve that another thread has asked to stop."""


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-9
    max_rounds: int | None = None
    exhaustive: bool = False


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


class Executor(Protocol):
    def search(self, problem: Problem, trial: Trial, slack: float, exhaustive: bool) -> Cuts: ...


@dataclass(frozen=True)
class InProcess:
    threads: int

    def search(self, problem: Problem, trial: Trial, slack: float, exhaustive: bool) -> Cuts:
        return search_block(problem, trial, 0, problem.n_states, slack, exhaustive, self.threads)


@dataclass
class Result:
    value: Floats
    lower: Floats
    upper: Floats
    #: In the problem's own numbering of actions.
    policy: Ints
    gap: float
    converged: bool
    #: "monotone" or "exhaustive": the search that checked the upper bound.
    search: str
    history: Floats
    seconds: float
    warnings: list[str]
    fit: Fit | None = None
    ergodic: Stationary | None = None


@dataclass
class Run:
    settings: Settings
    threads: int
    executor: Executor
    checkpoint: Checkpoint | None = None
    on_round: Callable[[Round], None] | None = None
    stop: threading.Event = field(default_factory=threading.Event)
    history: list[Round] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)
    _searched: Problem | None = None
    _full_searches: int = 0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def out_of_rounds(self) -> bool:
        limit = self.settings.max_rounds
        return limit is not None and len(self.history) >= limit

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def scans(self, problem: Problem) -> bool:
        """Whether a search of this problem tries every action."""
        return self.settings.exhaustive or not problem.monotone

    def search(self, problem: Problem, trial: Trial | Floats, slack: float) -> Cuts:
        """Search every state for its most violated constraint."""
        self.check_stop()
        self._full_searches = self._full_searches + 1 if problem is self._searched else 1
        self._searched = problem
        sent = Tabulated(trial) if isinstance(trial, np.ndarray) else trial
        return self.executor.search(problem, sent, slack, self.settings.exhaustive)

    def record(self, problem: Problem, rows: int, cuts: int, violation: float) -> None:
        searches = self._full_searches if problem is self._searched else 0
        self.history.append(Round(problem.shape[-1], rows, cuts, violation, searches, self.seconds))
        if self.on_round:
            self.on_round(self.history[-1])
        self.check_stop()

    def table(self) -> Floats:
        return np.array(self.history, dtype=np.float64).reshape(-1, len(Round._fields))

    def save(self, snapshot: Callable[[], Snapshot]) -> None:
        if self.checkpoint and self.checkpoint.due():
            self.checkpoint.save({**snapshot(), "history": self.table()})

    def resume(self) -> Snapshot | None:
        """Take up the saved history and clock, and return the rest of the last snapshot."""
        saved = self.checkpoint.load() if self.checkpoint else None
        if saved:
            self.history = [Round._make(row) for row in saved["history"].tolist()]
            self.started -= self.history[-1].seconds if self.history else 0.0
        return saved

    def restart(self, warning: str) -> None:
        """Forget work that rested on something false."""
        self.history, self.warnings = [], [*self.warnings, warning]
        self.checkpoint = self.checkpoint and self.checkpoint.afresh()

    def warn_of_early_stop(self, gap: float) -> None:
        self.warnings.append(
            f"stopped after {len(self.history)} rounds with a gap of {gap:.3g}; the bounds are "
            "valid; raise max_rounds to go on"
        )

    def result(
        self, problem: Problem, value: Floats, bounds: Bounds, policy: Ints, converged: bool
    ) -> Result:
        if self.history and problem is self._searched:  # count the bounds' own searches too
            self.history[-1] = self.history[-1]._replace(full_searches=self._full_searches)
        search = "exhaustive" if bounds.scanned else "monotone"
        return Result(
            value, bounds.lower, bounds.upper, policy, bounds.gap, converged, search,
            self.table(), self.seconds, self.warnings,
        )  # fmt: skip
