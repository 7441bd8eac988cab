"""What one solve carries from start to finish: its settings, executor and history."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipeline.solve.checkpoints import Checkpoint, Snapshot
from pipeline.solve.executors import Executor, Task
from pipeline.solve.result import Bounds, Result, Round
from tasks import clock
from tasks.arrays import Floats, Ints
from tasks.bellman import Cuts, Problem, Start
from tasks.blocks import Search, Tabulated, Trial

_QUIET_SECONDS = 20.0


class Stopped(BaseException):
    """Raised inside a solve that another thread has asked to stop."""


class Logbook:
    """Passes a message to the logger "bellmanlp" now and then, so short solves say nothing."""

    def __init__(self) -> None:
        self._spoke = time.monotonic()

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._spoke > _QUIET_SECONDS:
            self._spoke = time.monotonic()
            logging.getLogger("bellmanlp").warning("bellmanlp: %s", message)


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-9
    max_rounds: int | None = None
    exhaustive: bool = False

    def scans(self, problem: Problem) -> bool:
        """Whether a search of this problem tries every action."""
        return self.exhaustive or not problem.monotone


@dataclass
class Run:
    settings: Settings
    threads: int
    executor: Executor = field(default_factory=Executor)
    checkpoint: Checkpoint | None = None
    on_round: Callable[[Round], None] | None = None
    stop: threading.Event = field(default_factory=threading.Event)
    #: A solution near enough to start from.
    start: Start | None = None
    history: list[Round] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Hears how long work is getting on.
    on_progress: Callable[[str], None] = field(default_factory=Logbook)
    started: float = field(default_factory=clock.now)
    _searched: Problem | None = None
    _full_searches: int = 0

    @property
    def seconds(self) -> float:
        return clock.now() - self.started

    @property
    def out_of_rounds(self) -> bool:
        limit = self.settings.max_rounds
        return limit is not None and len(self.history) >= limit

    def aside(self, start: Start | None = None, to_the_end: bool = False) -> "Run":
        """Return a run for another solve on the same resources, with no checkpoint."""
        settings = replace(self.settings, max_rounds=None) if to_the_end else self.settings
        shared = self.threads, self.executor, None, self.on_round, self.stop
        return Run(settings, *shared, start, on_progress=self.on_progress)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def search(self, problem: Problem, trial: Trial | Floats, slack: float) -> Cuts:
        """Search every state for its most violated constraint."""
        self.check_stop()
        self._full_searches = self._full_searches + 1 if problem is self._searched else 1
        self._searched = problem
        sent = Tabulated(trial) if isinstance(trial, np.ndarray) else trial
        how = Search(slack, self.settings.exhaustive, self.threads)
        return self.executor.search(problem, sent, how, self.check_stop)

    def each(self, task: Task, pieces: Sequence[Any]) -> Iterator[Any]:
        self.check_stop()
        return self.executor.each(task, pieces, self.threads, self.check_stop)

    def record(self, problem: Problem, rows: int, cuts: int, violation: float) -> None:
        searches = self._full_searches if problem is self._searched else 0
        self.history.append(
            Round(problem.resolution, rows, cuts, violation, searches, self.seconds)
        )
        if self.on_round:
            self.on_round(self.history[-1])
        self.check_stop()

    def table(self) -> Floats:
        return np.array(self.history, dtype=np.float64).reshape(-1, len(Round._fields))

    def save(self, snapshot: Callable[[], Snapshot]) -> None:
        if self.checkpoint and self.checkpoint.due():
            self.checkpoint.save(
                {**snapshot(), "history": self.table(), "clock": np.array(self.seconds)}
            )

    def resume(self) -> Snapshot | None:
        """Take up the saved history and clock, and return the rest of the last snapshot."""
        saved = self.checkpoint.load() if self.checkpoint else None
        if saved:
            self.history = [Round._make(row) for row in saved["history"].tolist()]
            self.started -= float(saved.get("clock", 0.0))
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

    def warn_of_round_off(self, gap: float) -> None:
        self.warnings.append(
            f"round-off limits the gap to {gap:.3g}, above tol = {self.settings.tol:g}; the bounds "
            "are valid; loosen tol"
        )

    def result(
        self, problem: Problem, value: Floats, bounds: Bounds, policy: Ints, converged: bool
    ) -> Result:
        if self.history and problem is self._searched:  # count the bounds' own searches too
            self.history[-1] = self.history[-1]._replace(full_searches=self._full_searches)
        return Result(
            value=value,
            lower=bounds.lower,
            upper=bounds.upper,
            policy=policy,
            gap=bounds.gap,
            converged=converged,
            search="exhaustive" if bounds.scanned else "monotone",
            history=self.table(),
            seconds=self.seconds,
            warnings=self.warnings,
        )
