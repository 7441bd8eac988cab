"""`status` and `cancel`: seeing a run, and stopping it."""

import os
import signal
from collections import Counter
from pathlib import Path

from bellmanlp._results import plans, tables
from bellmanlp._results.archive import Archive
from pipeline.cluster.ledger import CANCELLED, Ledger
from pipeline.cluster.queues import label
from storage.locks import holder, local_process, wait_until_free
from tasks.errors import ClusterError

_TIDY_SECONDS = 45.0


def show_status(path: Path) -> int:
    """Print each plan's counts of points, and the live jobs. Records are read one at a time."""
    archive, ledger, who = Archive(path), Ledger(path), holder(path)
    states = dict.fromkeys((who and ledger.read("running")) or (), "running")
    states |= {point: record["status"] for point, record in archive._records.items()}
    lines, planned = [], set[str]()
    for name, plan in archive._reader.plans.items():
        points = dict(plan["points"])
        counts = Counter(states.get(point, "missing") for point in points)
        done, unconverged = counts["converged"] + counts["not-converged"], counts["not-converged"]
        lines.append(
            f"{plans.title(name, plan)}: {len(points)} planned, {done} done"
            + f" ({unconverged} not converged)" * bool(unconverged)
            + f", {counts['failed']} failed, "
            + f"{counts['running']} running, " * bool(who)
            + f"{counts['missing']} missing"
        )
        planned.update(points)
    if others := Counter(state == "failed" for p, state in states.items() if p not in planned):
        where = "in no current plan" if lines else "no plan is recorded"
        lines.append(f"{where}: {others[False]} done, {others[True]} failed")
    lines += [f"being written by {who}"] if who else []
    jobs = [
        f"{role.removesuffix('s')} job {label(job)}: {state}"
        for role in ("coordinator", "workers")
        for job, state in ledger.live_jobs(role).items()
    ]
    lines, alive = lines + jobs, who or jobs
    advice = (line.removesuffix("; run it again" * bool(alive)) for line in archive._unfinished())
    print(tables.printable("\n".join([*lines, *advice, *["nothing is running"] * (not alive)])))
    return 0


def cancel_run(path: Path) -> int:
    """Stop an archive's coordinator, wait for it to tidy up, and cancel any jobs that are left."""
    archive, ledger = Archive(path), Ledger(path)
    workers, jobs = ledger.jobs("workers"), ledger.cancel("coordinator")
    stopped = [f"job {label(job)}" for job in jobs]
    if not jobs and (who := holder(path)):
        if not (process := local_process(who)):
            raise ClusterError(f"{path} is written by {who}; run this command there")
        ledger.write(CANCELLED, True)
        os.kill(process, signal.SIGINT)  # SIGTERM would end a notebook's kernel, with all it holds
        stopped.append(who)
    if wait_until_free(path, _TIDY_SECONDS):  # a live coordinator would replace its workers
        ledger.erase(CANCELLED)
    left = ledger.cancel("coordinator") + ledger.cancel("workers")
    stopped += [f"job {label(job)}" for job in dict.fromkeys([*workers[1] * bool(stopped), *left])]
    if who := holder(path):
        raise ClusterError(f"{who} was told to stop, and has not yet; look again with `status`")
    kept = f"; {len(Archive(archive.path))} point(s) are kept, and the same command resumes"
    print(f"stopped {', '.join(stopped)}{kept}" if stopped else "nothing is running")
    return 0
