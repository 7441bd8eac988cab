"""`status` and `cancel`: seeing a run, and stopping it."""

import os
import signal
import time
from collections import Counter
from pathlib import Path

from bellmanlp._results import plans, tables
from bellmanlp._results.archive import Archive
from pipeline.cluster.ledger import Ledger
from pipeline.cluster.queues import named
from storage.locks import holder, local_process
from tasks.errors import ClusterError

_TIDY_SECONDS = 45.0


def show_status(path: Path) -> int:
    """It reads one record at a time, and keeps none."""
    archive, ledger, who = Archive(path), Ledger(path), holder(path)
    states = dict.fromkeys((who and ledger.read("running")) or (), "running")
    states |= {point: record["status"] for point, record in archive._records.items()}
    lines, planned = [], set[str]()
    for name, plan in archive._reader.plans.items():
        own = dict(plan["points"])
        counts = Counter(states.get(point, "missing") for point in own)
        done, unsure = counts["converged"] + counts["not-converged"], counts["not-converged"]
        lines.append(
            f"{plans.title(name, plan)}: {len(own)} planned, {done} done"
            + f" ({unsure} not converged)" * bool(unsure)
            + f", {counts['failed']} failed, "
            + f"{counts['running']} running, " * bool(who)
            + f"{counts['missing']} missing"
        )
        planned.update(own)
    if others := Counter(state == "failed" for p, state in states.items() if p not in planned):
        where = "in no current plan" if lines else "no plan is recorded"
        lines.append(f"{where}: {others[False]} done, {others[True]} failed")
    lines += [f"being written by {who}"] if who else []
    jobs = [
        f"{role.removesuffix('s')} job {named(job)}: {state}"
        for role in ("coordinator", "workers")
        for job, state in ledger.live_jobs(role).items()
    ]
    lines, alive = lines + jobs, who or jobs
    advice = (line.removesuffix("; run it again" * bool(alive)) for line in archive._unfinished())
    print(tables.printable("\n".join([*lines, *advice, *["nothing is running"] * (not alive)])))
    return 0


def cancel_run(path: Path) -> int:
    archive, ledger = Archive(path), Ledger(path)
    workers, jobs = ledger.jobs("workers"), ledger.cancel("coordinator")
    stopped = [f"job {named(job)}" for job in jobs]
    if not jobs and (who := holder(path)):
        if not (process := local_process(who)):
            raise ClusterError(f"{path} is written by {who}; run this command there")
        os.kill(process, signal.SIGTERM)
        stopped.append(who)
    deadline = time.monotonic() + _TIDY_SECONDS
    while holder(path) and time.monotonic() < deadline:  # else it would replace its workers
        time.sleep(0.2)
    left = ledger.cancel("coordinator") + ledger.cancel("workers")
    stopped += [f"job {named(job)}" for job in dict.fromkeys([*workers[1] * bool(stopped), *left])]
    if who := holder(path):
        raise ClusterError(f"{who} was told to stop, and has not yet; look again with `status`")
    kept = f"; {len(Archive(archive.path))} point(s) are kept, and the same command resumes"
    print(f"stopped {', '.join(stopped)}{kept}" if stopped else "nothing is running")
    return 0
