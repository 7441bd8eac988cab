"""A clock that stands still while code is loaded or compiled, which is no part of a solve."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_depth, _stopped_at, _lost = 0, 0.0, 0.0


def now() -> float:
    """Return the time in seconds, less all that was spent inside `loading`."""
    with _lock:
        return (_stopped_at if _depth else time.perf_counter()) - _lost


@contextmanager
def loading() -> Iterator[None]:
    """Stop the clock. Uses may nest, and may overlap between threads."""
    global _depth, _stopped_at, _lost
    with _lock:
        _depth, _stopped_at = _depth + 1, _stopped_at if _depth else time.perf_counter()
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            _lost += 0.0 if _depth else time.perf_counter() - _stopped_at
