"""One line that shows how a long `solve` or `sweep` is going, in a terminal or a notebook."""

import shutil
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from typing import Self, TextIO

from pipeline.solve.context import Logbook
from pipeline.solve.result import Round

# Seconds before the line first shows, and between its updates.
_DELAY, _INTERVAL = 3.0, 0.5


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a pipe or a file."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class ProgressLine:
    """A context manager that rewrites the line from a thread, and erases it at the end."""

    def __init__(self, wanted: bool) -> None:
        self._shown, self._log = wanted and _is_watched(), Logbook()
        #: What stands before each message, such as how many points are done.
        self.prefix, self.message = "", "starting"

    def __enter__(self) -> Self:
        if self._shown:
            self._ended = threading.Event()
            self._painter = threading.Thread(target=self._paint, args=[sys.stderr], daemon=True)
            self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._ended.set()
            self._painter.join()

    def _paint(self, stream: TextIO) -> None:
        began, width, pause = time.monotonic(), 0, _DELAY
        with suppress(OSError, ValueError):  # the terminal has gone
            while not self._ended.wait(pause):
                elapsed = timedelta(seconds=round(time.monotonic() - began))
                line = f"bellmanlp: {elapsed}, {self.prefix}{self.message}"
                line = line[: shutil.get_terminal_size().columns - 1]
                print(f"\r{line:{width}}", end="\r", file=stream, flush=True)
                width, pause = len(line), _INTERVAL
            if width:
                print(" " * width, end="\r", file=stream, flush=True)

    def say(self, message: str) -> None:
        self.message = message
        self._log(self.prefix + message)

    def on_round(self, last: Round) -> None:
        self.message = describe(last)


def describe(last: Round) -> str:
    return f"grid of {last.n_k:,.0f}, {last.cuts:,.0f} violated constraint(s)"
