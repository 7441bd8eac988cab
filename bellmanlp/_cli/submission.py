"""Running the coordinator as a job of a batch queue.

The experiment is copied when it is submitted. A job that nears its walltime queues a successor.
"""

from __future__ import annotations

import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cloudpickle

from bellmanlp._experiments.expansion import Experiment
from pipeline.cluster import queues, scripts
from pipeline.cluster.ledger import Ledger
from pipeline.cluster.spec import ClusterSpec
from pipeline.sweep.attempts import modified_at
from pipeline.sweep.plans import plan_of
from pipeline.sweep.scheduler import adopt
from pipeline.sweep.storage_errors import storage_errors
from storage.format import FAILURES, METADATA, POINTS, WORK
from storage.locks import wait_until_free
from storage.provenance import environment
from storage.writer import Writer
from tasks.errors import ClusterError, InputError
from tasks.fingerprint import ALL_SOURCE

# `submit` holds the archive's lock until the queue has replied, which can be after the job starts.
_LOCK_SECONDS = 130.0


def _versions() -> str:
    versions = environment()["versions"]
    python = versions["python"].rpartition(".")[0]
    return f"bellmanlp {versions['bellmanlp']} (source {ALL_SOURCE}) on Python {python}"


def coordinator_script(spec: ClusterSpec, name: str, frozen: Path, out: Path) -> str:
    """Return the script of a job that runs the submission in the folder `frozen`."""
    words = ["run", "--frozen", str(frozen), str(frozen / "experiment.yaml")]
    words += ["--cluster", str(frozen / "cluster.yaml"), "--out", str(out.absolute())]
    return scripts.coordinator_script(spec, name, words)


def _freeze(experiment: Experiment, files: dict[str, Path], spec: ClusterSpec) -> Path:
    """Save the experiment in a new folder beside the logs, and return that folder.

    The points hold their functions and data, so nothing is read from the user's files again.
    """
    with scripts.writing_logs(spec) as logs:
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("submitted-%Y%m%d-%H%M%S-"), dir=logs))
        for name, path in files.items():
            shutil.copyfile(path, folder / f"{name}.yaml")
        (folder / "versions").write_text(_versions())
        (folder / "points").write_bytes(cloudpickle.dumps(experiment))
    return folder


def submit(experiment: Experiment, spec: ClusterSpec, files: dict[str, Path], out: Path) -> str:
    """Queue a coordinator for an experiment, record its plan, and return the job's id."""
    ledger = Ledger(out)
    with storage_errors(), Writer(out) as writer:
        for job, state in ledger.live_jobs("coordinator").items():
            raise InputError(
                f"out: {out} has job {queues.label(job)} already, which is {state}; wait for "
                f"it, or stop it with `bellmanlp cancel {out}`"
            )
        frozen = None
        try:
            frozen = _freeze(experiment, files, spec)
            job = scripts.submit(spec, coordinator_script(spec, experiment.name, frozen, out))
        except (ClusterError, InputError):  # after anything else, the queue may have the job
            if frozen:
                shutil.rmtree(frozen, ignore_errors=True)
            writer.withdraw()
            raise
        ledger.note_jobs("coordinator", spec.kind, [job])
        adopt(writer.reader, experiment.points)
        writer.plan(*plan_of(experiment.points))
        return job


@dataclass
class Submitted:
    """What the coordinator's job knows of its submission."""

    folder: Path
    spec: ClusterSpec
    out: Path
    say: Callable[[str], None]

    def experiment(self) -> Experiment:
        """Return the saved experiment, if this job has the versions that saved it."""
        if (submitter := (self.folder / "versions").read_text()) != _versions():
            raise ClusterError(
                f"this was submitted by {submitter}, and the job has {_versions()}; submit it "
                "again with the interpreter that the jobs use"
            )
        return pickle.loads((self.folder / "points").read_bytes())

    def is_settled(self, point: str) -> bool:
        """Whether an earlier job of this submission solved it, or failed it."""
        records = (self.out / group / point / METADATA for group in (POINTS, FAILURES))
        return max(map(modified_at, records)) > modified_at(self.folder / "points")

    def _progress(self) -> list[int]:
        """Return the numbers of points and of failures, and the latest checkpoint's time."""
        folders = self.out / POINTS, self.out / FAILURES
        saves = map(modified_at, (self.out / WORK).glob("checkpoints/*.npz"))
        return [*(len(list(folder.glob("*/"))) for folder in folders), max(saves, default=0)]

    def _out_of_time(self, ledger: Ledger) -> bool:
        """Return whether the queue says that this job has reached its walltime."""
        states = queues.states(*ledger.jobs("coordinator")) or {}
        return any("TimeLimit" in state or "TIMEOUT" in state for state in states.values())

    def _resubmit(self, name: str, ledger: Ledger, progressed: bool) -> int:
        """Queue a successor, if this job made progress and more are allowed. Return a status."""
        count, limit = len(list(self.folder.glob("successor-*"))), self.spec.coordinator.resubmit
        if not progressed or count >= limit:
            why = f"{limit} successor(s) are all that coordinator.resubmit allows"
            why = why if progressed else "it finished no point and saved no checkpoint"
            self.say(f"error: the coordinator reached its walltime, and {why}; submit it again")
            ledger.erase("coordinator")
            return 1
        (self.folder / f"successor-{count + 1}").touch()
        job = scripts.submit(self.spec, coordinator_script(self.spec, name, self.folder, self.out))
        ledger.note_jobs("coordinator", self.spec.kind, [job])
        self.say(f"the coordinator's walltime is near; job {queues.label(job)} carries on")
        return 0

    @contextmanager
    def _deadline(self, late: threading.Event) -> Iterator[None]:
        """Set `late` and interrupt the run, while there is still time to tidy up."""
        began = float(os.environ.get(scripts.STARTED) or time.time())

        def stop() -> None:
            late.set()
            os.kill(os.getpid(), signal.SIGTERM)

        timer = threading.Timer(began + self.spec.coordinator_job.lifetime - time.time(), stop)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def run(self, name: str, work: Callable[[], int]) -> int:
        """Do the work; or if time runs out, queue a successor. Return the exit status."""
        wait_until_free(self.out, _LOCK_SECONDS)
        ledger, before, late = Ledger(self.out), self._progress(), threading.Event()
        try:
            with self._deadline(late):
                return work()
        except KeyboardInterrupt:
            # `cancel` erases the note, so that a run that it stops has no successor.
            if not (ledger.read("coordinator") and (late.is_set() or self._out_of_time(ledger))):
                raise
            status = self._resubmit(name, ledger, self._progress() != before)
            sys.stderr.flush()
            os._exit(status)  # everything is closed; do not wait for a thread inside a kernel
        finally:
            ledger.erase("coordinator")
