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
from tasks.arrays import Actions, Floats
from tasks.bellman import BellmanOperator
from tasks.blocks import Search, Tabulated, Trial
from tasks.criteria.base import Problem
from tasks.cuts import Cuts
from tasks.parts import WarmStart

_QUIET_SECONDS = 20.0


class Stopped(BaseException):
    """Raised inside a solve that another thread has asked to stop."""


class Logbook:
    """Logs a progress message to "bellmanlp" now and then, so that short solves log none."""

    def __init__(self) -> None:
        self._last_logged = time.monotonic()

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._last_logged > _QUIET_SECONDS:
            self._last_logged = time.monotonic()
            logging.getLogger("bellmanlp").info("bellmanlp: %s", message)


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-9
    max_rounds: int | None = None
    exhaustive: bool = False

    def scans(self, problem: Problem) -> bool:
        """Whether a search of this problem tries every action."""
        return self.exhaustive or not problem.operator.monotone


@dataclass
class Run:
    """The settings, resources and running record of one solve."""

    settings: Settings
    threads: int
    executor: Executor = field(default_factory=Executor)
    checkpoint: Checkpoint | None = None
    on_round: Callable[[Round], None] | None = None
    stop: threading.Event = field(default_factory=threading.Event)
    #: A solution near enough to start from.
    start: WarmStart | None = None
    history: list[Round] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Receives messages on the progress of long work.
    on_progress: Callable[[str], None] = field(default_factory=Logbook)
    #: Whether its result is a step towards another, as a coarse solve or an equilibrium's trial is.
    only_guides: bool = False
    #: Whether the model has passed its audit on grids that include these, and so needs no other.
    is_audited: bool = False
    started: float = field(default_factory=clock.now)
    _last_searched: BellmanOperator | None = None
    _full_searches: int = 0

    @property
    def seconds(self) -> float:
        return clock.now() - self.started

    @property
    def out_of_rounds(self) -> bool:
        limit = self.settings.max_rounds
        return limit is not None and len(self.history) >= limit

    def aside(
        self, start: WarmStart | None = None, to_the_end: bool = False, only_guides: bool = False
    ) -> "Run":
        """Return a run for another solve on the same resources, with no checkpoint."""
        settings = replace(self.settings, max_rounds=None) if to_the_end else self.settings
        shared = self.threads, self.executor, None, self.on_round, self.stop
        return Run(settings, *shared, start, on_progress=self.on_progress, only_guides=only_guides)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def search(self, operator: BellmanOperator, trial: Trial | Floats, slack: float) -> Cuts:
        """Search every state for its most violated constraint."""
        self.check_stop()
        self._full_searches = self._full_searches + 1 if operator is self._last_searched else 1
        self._last_searched = operator
        sent = Tabulated(trial) if isinstance(trial, np.ndarray) else trial
        options = Search(slack, self.settings.exhaustive, self.threads)
        return self.executor.search(operator, sent, options, self.check_stop)

    def audit(self, problem: Problem, labels: Actions, upper: Floats, gain: float = 0.0) -> bool:
        """Test what the search assumed, and return whether every constraint was tried."""
        scans = self.settings.scans(problem)
        if self.is_audited:
            return scans
        return problem.audit(labels, upper, scans, self.threads, self.only_guides, gain)

    def each(self, task: Task, pieces: Sequence[Any]) -> Iterator[Any]:
        """Yield the result of a task on each piece, in order."""
        self.check_stop()
        return self.executor.each(task, pieces, self.threads, self.check_stop)

    def record(
        self, operator: BellmanOperator, rows: int, cuts: int, violation: float, searches: int = 0
    ) -> None:
        """Add a round to the history, report it, and stop if that has been asked for.

        `searches` is the count of full searches, unless this run's last was of this operator.
        """
        searches = self._full_searches if operator is self._last_searched else searches
        latest = Round(operator.states.resolution, rows, cuts, violation, searches, self.seconds)
        self.history.append(latest)
        if self.on_round:
            self.on_round(latest)
        self.check_stop()

    def history_table(self) -> Floats:
        return np.array(self.history, dtype=np.float64).reshape(-1, len(Round._fields))

    def save(self, snapshot: Callable[[], Snapshot]) -> None:
        """Save `snapshot()` with the history, if a checkpoint is due."""
        if self.checkpoint and self.checkpoint.due():
            metadata = {"clock": np.array(self.seconds), "stamp": np.array(self.checkpoint.stamp)}
            self.checkpoint.save({**snapshot(), "history": self.history_table(), **metadata})

    def resume(self, guesses: bool = False) -> Snapshot | None:
        """Restore the saved history and clock, and return the last snapshot.

        If the model may have changed since, return None, unless the caller uses the snapshot only
        for `guesses`. Its entry "trusted" says whether the model is known to be the same.
        """
        if not (self.checkpoint and (saved := self.checkpoint.load())):
            return None
        saved["trusted"] = np.array(str(saved.get("stamp")) == self.checkpoint.stamp)
        if not (guesses or saved["trusted"]):
            return None
        self.history = [Round._make(row) for row in saved["history"].tolist()]
        self.started -= float(saved.get("clock", 0.0))
        return saved

    def restart(self, warning: str) -> None:
        """Discard the history and the checkpoint after a shortcut has failed, and warn."""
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

    def concluded(self, problem: Problem, value: Floats, bounds: Bounds, optimal: bool) -> Result:
        """Return the result of an exact method, with a warning if it has not converged."""
        if not optimal:
            self.warn_of_early_stop(bounds.gap)
        elif bounds.gap > self.settings.tol:
            self.warn_of_round_off(bounds.gap)
        return self.result(problem, value, bounds, optimal and bounds.gap <= self.settings.tol)

    def result(self, problem: Problem, value: Floats, bounds: Bounds, converged: bool) -> Result:
        # The searches that checked the bounds count too.
        if self.history and problem.operator is self._last_searched:
            self.history[-1] = self.history[-1]._replace(full_searches=self._full_searches)
        return Result(
            value=value,
            lower=bounds.lower,
            upper=bounds.upper,
            policy=bounds.policy,
            gap=bounds.gap,
            converged=converged,
            search="exhaustive" if bounds.scanned else "monotone",
            history=self.history_table(),
            seconds=self.seconds,
            warnings=self.warnings,
            dead=problem.dead_states(),
        )
