"""Snapshots of a solve between rounds, so that a killed job carries on.

Most of a snapshot is only a starting point, and the bounds are checked afresh. But a horizon's
finished periods, a streamed pass's finished blocks and an equilibrium's trials are results. They
are taken up only under the stamp that they were saved with.
"""

from __future__ import annotations

import os
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Snapshot = dict[str, np.ndarray]


@dataclass
class Checkpoint:
    path: Path
    #: The least time between saves, in seconds.
    interval: float
    #: Two attempts have equal stamps only if their models are known to be the same.
    stamp: str = ""
    _next_save: float | None = None

    def due(self) -> bool:
        """Whether it is time to save. The first call starts the clock."""
        if self._next_save is None:
            self._next_save = time.monotonic() + self.interval
        return time.monotonic() >= self._next_save

    def save(self, snapshot: Snapshot) -> None:
        """Replace the file atomically, and put off the next save if this one was slow."""
        began = time.monotonic()
        partial = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}")
        # A full disk, or a worker that cannot see the archive, must not end the solve.
        with suppress(OSError):
            try:
                with open(partial, "wb") as file:
                    np.savez(file, allow_pickle=False, **snapshot)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self.path)
            finally:
                partial.unlink(missing_ok=True)
        now = time.monotonic()
        self._next_save = now + max(self.interval, 10 * (now - began) if self.interval else 0.0)

    def load(self) -> Snapshot | None:
        """Return the last snapshot, or None if there is none that passes its checksums."""
        try:
            with np.load(self.path, allow_pickle=False) as saved:
                return {name: saved[name] for name in saved.files}
        except Exception:  # damage shows up as any of a dozen errors
            return None

    def afresh(self) -> Checkpoint:
        """Delete the saved snapshot, and return this checkpoint."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
        return self
