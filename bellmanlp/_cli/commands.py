"""The commands that solve or check points, and `prune`. Most return an exit status."""

from __future__ import annotations

import math
import re
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from bellmanlp._cli import submission
from bellmanlp._cli.progress import Progress
from bellmanlp._experiments import yaml_reader
from bellmanlp._experiments.expansion import Experiment
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._results import audit, plans, tables, text, tidying
from bellmanlp._results.archive import Archive, superseded_points
from pipeline.cluster import queues, scripts
from pipeline.cluster.ledger import Ledger
from pipeline.cluster.spec import QUEUES, TEXT_KEYS, ClusterSpec
from pipeline.solve.context import Run, Settings
from pipeline.solve.executors import executor_for
from pipeline.sweep.context import Resources
from pipeline.sweep.point import Point
from pipeline.sweep.scheduler import run_sweep
from pipeline.sweep.storage_errors import storage_errors
from storage.writer import check_destination
from tasks.errors import BellmanError, InputError
from tasks.threads import allowed_cpus, memory_limit

if TYPE_CHECKING:
    from pipeline.cluster.pool import Pool


def _say(message: str) -> None:
    print(tables.printable(message), file=sys.stderr)


def _cluster(path: Path | None) -> ClusterSpec:
    return yaml_reader.load(path, ClusterSpec, TEXT_KEYS) if path else ClusterSpec()


def _point_memory_limit(spec: ClusterSpec) -> int:
    """Return the memory that one point may take. An existing cluster's workers are unknown."""
    return spec.worker.memory or (2**62 if spec.kind == "existing" else memory_limit())


def _open_pool(
    spec: ClusterSpec, log: Callable[[str], None], ledger: Ledger | None, max_workers: int
) -> AbstractContextManager[Pool]:
    from pipeline.cluster.launch import launch

    if spec.kind in QUEUES:
        _say(f"waiting for {spec.jobs} job(s); logs go to {scripts.log_directory(spec)}")
    return launch(spec, max_workers, log, ledger)


def solve_all(
    points: Iterable[Point],
    out: Path,
    spec: ClusterSpec | None = None,
    settled: Callable[[str], bool] = lambda point: False,
) -> int:
    """Solve points into an archive with progress: on a cluster, or one at a time in process.

    Return how many finished ones needed a check that could not be made.
    """
    resources = Resources(superseded=superseded_points)
    with Progress(ledger := Ledger(out)) as progress:
        if spec is not None:
            shared = _point_memory_limit(spec) if spec.kind == "local" else math.inf
            pool = partial(_open_pool, spec, progress.log, ledger)
            seconds = min(spec.checkpoint_seconds, spec.coordinator_job.lifetime / 10 or math.inf)
            resources = Resources(pool, None, shared, seconds, settled, superseded_points)
        run_sweep(points, out, resources, progress)
    return progress.unchecked


def _prepare(path: Path, out: Path | None, spec: ClusterSpec) -> tuple[Experiment, Path]:
    """Load an experiment, and return it with the checked path of its archive."""
    experiment = load_experiment(path, _point_memory_limit(spec))
    encoding = sys.getfilesystemencoding()
    name = experiment.name.encode(encoding, "replace").decode(encoding)
    out = out or Path((re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60] or "experiment") + ".zarr")
    with storage_errors():
        check_destination(out)
    for warning in experiment.warnings:
        _say(f"warning: {warning}")
    return experiment, out


def run(path: Path, out: Path | None, cluster: Path | None, frozen: Path | None) -> int:
    """Run an experiment. In a job that `submit` queued, `frozen` is the submission's folder."""
    spec = _cluster(cluster)
    if not (frozen and out):
        return _run(*_prepare(path, out, spec), spec, lambda point: False)
    job = submission.Submitted(frozen, spec, out, _say)
    experiment = job.experiment()
    return job.run(experiment.name, partial(_run, experiment, out, spec, job.is_settled))


def _run(
    experiment: Experiment, out: Path, spec: ClusterSpec, settled: Callable[[str], bool]
) -> int:
    """Solve an experiment, print its points, and return 1 unless all are sound."""
    unchecked = solve_all(experiment.points, out, spec, settled)
    wanted = {point.id for point in experiment.points}
    archive = Archive(out)
    rows = [row for row in archive._rows if row["id"] in wanted]
    print(text.as_text(rows, archive._notes()))
    _say(f"archive: {out}")
    return int(unchecked > 0 or any(row["status"] != "converged" or row["error"] for row in rows))


def submit(path: Path, out: Path | None, cluster: Path, dry_run: bool) -> int:
    spec = _cluster(cluster)
    if spec.kind not in QUEUES:
        raise InputError(
            f"{cluster}: kind: submit needs a queue ({', '.join(QUEUES)}); for kind {spec.kind}, "
            "use `bellmanlp run`"
        )
    experiment, out = _prepare(path, out, spec)
    if dry_run:
        frozen = scripts.log_directory(spec) / "SUBMITTED"
        script = submission.coordinator_script(spec, experiment.name, frozen, out)
        print(f"# ---- the coordinator's job ----\n{script}")
        script = scripts.example_worker_script(spec)
        print(f"# ---- each of {spec.jobs} worker job(s) ----\n{script}")
        return 0
    files = {"experiment": path, "cluster": cluster}
    job = queues.label(submission.submit(experiment, spec, files, out))
    print(f"job: {job}\nlogs: {scripts.log_directory(spec)}\narchive: {out.absolute()}")
    return 0


def prune(path: Path, file: Path, remove: bool) -> None:
    experiment = load_experiment(file, to_solve=False)
    rows = tidying.prune(path, experiment.name, experiment.points, remove)
    for row in rows:
        line = f"{row['id']}  {row['status']}  {plans.label(row['swept'])}"
        print(tables.printable(line.rstrip()))
    verdict = "removed" if remove else "would be removed; pass --yes to do so"
    print(f"{len(rows)} point(s) {verdict}" if rows else "nothing to prune")


def _report(findings: Iterable[audit.Finding], verb: str) -> int:
    """Print each finding and a total, and return 1 if any failed."""
    count = faults = 0
    for point, passed, message in findings:
        count, faults = count + 1, faults + (not passed)
        print(tables.printable(f"{point}  {'ok  ' if passed else 'FAIL'}  {message}"), flush=True)
    print(f"{count - faults} of {count} {verb}")
    return int(faults > 0)


def verify(path: Path, cluster: Path | None, run_code: bool) -> int:
    archive = Archive(path, run_code=run_code)
    with _open_pool(_cluster(cluster), _say, None, 10**6) if cluster else nullcontext() as pool:
        run = Run(Settings(), allowed_cpus(), executor_for(pool, None))
        return _report(audit.verify(archive, run), "passed")


def reproduce(path: Path, cluster: Path | None, run_code: bool) -> int:
    old, spec = Archive(path, run_code=run_code), _cluster(cluster) if cluster else None
    (points, findings), changes = audit.points_again(old), set[str]()
    with tempfile.TemporaryDirectory() as scratch:
        solve_all(points.values(), out := Path(scratch, "again.zarr"), spec)
        new = Archive(out, run_code=run_code)
        for stored, point in points.items():
            changes |= audit.environment_changes(old._records[stored], new._records[point.id])
            try:
                finding = audit.compare(stored, old._solution(stored), new._solution(point.id))
            except BellmanError as error:
                finding = audit.Finding(stored, False, str(error))
            findings.append(finding)
    for change in sorted(changes) or ["the same"]:
        print(tables.printable(f"environment: {change}"))
    return _report(findings, "reproduced")
