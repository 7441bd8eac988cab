"""Notes in an archive's work folder, from which `status` and `cancel` learn of a run."""

import json
import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.cluster import queues
from pipeline.cluster.spec import QUEUES
from storage.format import WORK

#: The note by which `cancel` asks a Python program's sweep to stop.
CANCELLED = "cancelled"


class Ledger:
    """The JSON notes of one archive.

    "coordinator" and "workers" list jobs, "running" lists the ids of the points being solved, and
    `CANCELLED` asks a sweep to stop.
    """

    def __init__(self, archive: Path) -> None:
        self.folder = archive / WORK

    def write(self, name: str, content: Any) -> None:
        """Write a note atomically. A failure is ignored, since it must not end a run."""
        with suppress(OSError):
            self.folder.mkdir(exist_ok=True)
            (partial := self.folder / f"{uuid.uuid4().hex}.tmp").write_text(json.dumps(content))
            partial.replace(self.folder / f"{name}.json")

    def read(self, name: str) -> Any:
        """Return a note's content, or None if it is absent or unreadable."""
        with suppress(OSError, ValueError):
            return json.loads((self.folder / f"{name}.json").read_text())
        return None

    def erase(self, name: str) -> None:
        """Delete a note, and the work folder too if that leaves it empty."""
        with suppress(OSError):
            (self.folder / f"{name}.json").unlink(missing_ok=True)
            self.folder.rmdir()

    def note_jobs(self, name: str, kind: str, jobs: list[str]) -> None:
        self.write(name, {"kind": kind, "jobs": jobs})

    def jobs(self, name: str) -> tuple[str, list[str]]:
        """Return the kind of queue and the well-formed job ids in a note."""
        match self.read(name):
            case {"kind": str(kind), "jobs": list(jobs)} if kind in QUEUES:
                return kind, [job for job in jobs if re.fullmatch(r"\d[\w.;-]*", str(job))]
        return "", []

    def live_jobs(self, name: str) -> dict[str, str]:
        """Return the state of each job that has not ended, as far as its queue will say."""
        kind, jobs = self.jobs(name)
        if (states := queues.states(kind, jobs)) is None:
            return dict.fromkeys(jobs, "unknown, as the queue does not answer")
        return {job: str(state) for job, state in states.items() if not state.over}

    def cancel(self, name: str) -> list[str]:
        """Cancel a note's live jobs, erase the note, and return their ids."""
        kind, live = self.jobs(name)[0], list(self.live_jobs(name))
        self.erase(name)
        queues.cancel(kind, live)
        return live
