"""`bellmanlp status`. It reads one record at a time, and keeps none."""

from collections import Counter
from pathlib import Path

from bellmanlp._results import plans, tables
from bellmanlp._results.archive import Archive
from storage.locks import holder


def show_status(path: Path) -> int:
    archive = Archive(path)
    states = {point: record["status"] for point, record in archive._records.items()}
    lines, planned = [], set[str]()
    for name, plan in archive._reader.plans.items():
        own = dict(plan["points"])
        counts = Counter(states.get(point, "missing") for point in own)
        done, unsure = counts["converged"] + counts["not-converged"], counts["not-converged"]
        lines.append(
            f"{plans.title(name, plan)}: {len(own)} planned, {done} done"
            + f" ({unsure} not converged)" * bool(unsure)
            + f", {counts['failed']} failed, {counts['missing']} missing"
        )
        planned.update(own)
    if others := Counter(state == "failed" for p, state in states.items() if p not in planned):
        where = "in no current plan" if lines else "no plan is recorded"
        lines.append(f"{where}: {others[False]} done, {others[True]} failed")
    who = holder(archive.path)
    lines += [*archive._unfinished(), f"being written by {who}" if who else "not being written"]
    print(tables.printable("\n".join(lines)))
    return 0
