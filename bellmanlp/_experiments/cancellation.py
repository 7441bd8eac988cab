"""Stopping a sweep that was started from Python, once `bellmanlp cancel` has been run."""

import threading
import time
from pathlib import Path

from pipeline.cluster.ledger import CANCELLED, Ledger

_POLL_SECONDS = 0.5


class Cancellation:
    """Polls for the request, as `cancel`'s signal reaches no background script and no thread."""

    def __init__(self, archive: Path) -> None:
        self._ledger = Ledger(archive)
        self._caller, self._last_poll = threading.current_thread(), time.monotonic()

    def clear(self) -> None:
        """Forget any request that was meant for an earlier sweep."""
        self._ledger.erase(CANCELLED)

    def check(self) -> None:
        """Raise KeyboardInterrupt in the caller's thread if the sweep has been cancelled."""
        is_due = time.monotonic() - self._last_poll > _POLL_SECONDS
        if is_due and threading.current_thread() is self._caller:
            self._last_poll = time.monotonic()
            if self._ledger.read(CANCELLED):
                raise KeyboardInterrupt
