"""One line that shows how a long `solve` or `sweep` is going, in a terminal or a notebook."""

from __future__ import annotations

import os
import shutil
import sys
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from datetime import timedelta
from functools import cache
from typing import Self

from pipeline.solve.context import Logbook
from pipeline.solve.result import Round

# Seconds before the line first shows, and between its updates.
_DELAY, _INTERVAL = 3.0, 0.5


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a pipe or a file."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _Painter:
    """Paints each line when it is due. Short solves in a row share one thread, and do not wake it.

    Starting a thread for each would cost half as much as a tiny solve. The thread ends when it
    wakes to find no line.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        #: When each line is next due, and when the thread will wake if there is one.
        self._due: dict[ProgressLine, float] = {}
        self._wakes: float | None = None

    def add(self, line: ProgressLine) -> None:
        with self._changed:
            due = time.monotonic() + _DELAY
            if self._wakes is None:
                threading.Thread(target=self._run, daemon=True).start()
                self._wakes = due
            elif due < self._wakes:
                self._wakes = due
                self._changed.notify()
            self._due[line] = due

    def remove(self, line: ProgressLine) -> None:
        """Once this returns, the line is not painted again."""
        with self._changed:
            self._due.pop(line, None)

    def _run(self) -> None:
        with self._changed:
            try:
                while self._wakes is not None:
                    self._changed.wait(self._wakes - time.monotonic())
                    for line, due in self._due.items():
                        if due <= time.monotonic():
                            line.paint()
                            self._due[line] = time.monotonic() + _INTERVAL
                    self._wakes = min(self._due.values(), default=None)
            finally:
                self._wakes = None


@cache
def _painter(process: int) -> _Painter:
    # Keyed by process, since a forked child inherits a painter but not its thread.
    return _Painter()


class ProgressLine:
    """A context manager that has the line rewritten from a thread, and erases it at the end."""

    def __init__(self, wanted: bool) -> None:
        self._shown, self._log = wanted and _is_watched(), Logbook()
        #: What stands before each message, such as how many points are done.
        self.prefix, self.message = "", "starting"

    def __enter__(self) -> Self:
        if self._shown:
            # A notebook tells from the context which cell some output belongs to.
            self._stream, self._context = sys.stderr, copy_context()
            self._began, self._width = time.monotonic(), 0
            _painter(os.getpid()).add(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            _painter(os.getpid()).remove(self)
            if self._width:
                self._write(" " * self._width)

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            self._context.run(print, text, end="\r", file=self._stream, flush=True)

    def paint(self) -> None:
        elapsed = timedelta(seconds=round(time.monotonic() - self._began))
        line = f"bellmanlp: {elapsed}, {self.prefix}{self.message}"
        line = line[: shutil.get_terminal_size().columns - 1]
        self._write(f"\r{line.ljust(self._width)}")
        self._width = len(line)

    def say(self, message: str) -> None:
        self.message = message
        self._log(self.prefix + message)

    def on_round(self, last: Round) -> None:
        self.message = describe(last)


def describe(last: Round) -> str:
    return f"grid of {last.n_k:,.0f}, {last.cuts:,.0f} violated constraint(s)"
