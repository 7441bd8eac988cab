"""`bellmanlp report`: one page for any archive, of bounded size whatever the archive's."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bellmanlp._display import html, plots
from bellmanlp._display.views import View
from bellmanlp._results import tables
from bellmanlp._results.archive import Archive
from bellmanlp._results.solution import Solution
from storage.format import Record, StorageError
from tasks.arrays import spaced
from tasks.errors import BellmanError

# These keep a page to a megabyte or two, and seconds to draw.
_MOST_ROWS, _MOST_DRAWN, _MOST_SWEPT, _MOST_CHOICES = 2000, 6, 5, 5
# Past this many states in all, no further point is read.
_MOST_STATES = 2**25
_MOST_FINDINGS = 6
_DPI = 90


def provenance(archive: Archive) -> list[str]:
    records = [record for record in archive._records.values() if "environment" in record]
    lines = Counter(
        ", ".join(f"{n} {v}" for part in record["environment"].values() for n, v in part.items())
        for record in records
    )
    files = sorted(
        {
            f"{r['origin']['file']} (SHA-256 {r['origin']['sha256']})"
            for r in records
            if "origin" in r
        }
    )
    times = sorted(record["finished"] for record in records)
    return [
        *(f"{count} point(s): {line}" for line, count in lines.most_common(20)),
        *(f"Model file {file}" for file in files[:20]),
        *([f"Finished between {times[0]} and {times[-1]}"] if times else []),
    ]


def _mark_damage(archive: Archive) -> None:
    for row in archive._rows:
        if row["status"] != "failed":
            try:
                archive._reader.check(row["id"])
            except StorageError as error:
                row.update(status="failed", error=str(error))


def _swept(solved: list[Record]) -> list[str]:
    """Return the fields that alone tell some two points apart; failing any, all that vary."""
    names = tables.telling(solved)
    table = [[tables.cell(tables.inputs(row).get(name)) for name in names] for row in solved]
    alone = [
        name
        for n, name in enumerate(names)
        if len({(*line[:n], *line[n + 1 :]) for line in table}) < len(table)
    ]
    return alone or names


def _sweep_image(archive: Archive, name: str) -> str:
    rows = [row for row in archive._rows if name in tables.inputs(row)]
    found = (n for row in rows for n, v in tables.findings(row).items() if isinstance(v, float))
    results = [n for n in dict.fromkeys(found) if not tables.is_an_error(n)][:_MOST_FINDINGS]
    results += ["mean", "second"] if any(row["main_moments"] for row in rows) else ["gap"]
    lines = len(results) // 3 + 1
    figure = Figure(figsize=(13, 3.6 * lines), layout="constrained")
    for n, y in enumerate([*results, "seconds"], 1):
        ax = figure.add_subplot(lines, min(3, len(results) + 1), n)
        plots.plot_sweep(archive, name, y, ax)
        if y != results[0] and (legend := ax.get_legend()):
            legend.remove()
    if legend := figure.axes[0].get_legend():
        legend.remove()
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            fontsize="small",
        )
        figure.set_figheight(3.6 * lines + 0.7)
    return html.inline(html.png(figure, _DPI))


def _typical(solution: Solution) -> dict[str, float]:
    """Return where the likeliest state lies along the axes that a map leaves out."""
    view = View(solution._axes, None, None, None)
    if not view.y:
        return {}
    index = zip(solution.dims, np.unravel_index(solution._likeliest, view.axes.shape), strict=True)
    return {axis: view.levels(axis)[i] for axis, i in index if axis not in (view.x, view.y)}


def _point_image(archive: Archive, row: Record) -> tuple[str, int]:
    solution = archive._solution(row["id"])
    choices = [name for name in plots.choices_to_draw(solution) if name != "consumption"]
    at = _typical(solution) if row["classes"] else {}
    panels: list[Any] = [partial(plots.plot_value, at=at), plots.plot_gap]
    panels += [partial(plots.plot_policy, choice=name, at=at) for name in choices[:_MOST_CHOICES]]
    if row["main_moments"]:
        panels.append(plots.plot_ergodic)
    if solution.equilibrium:
        panels.append(plots.plot_excess)
    elif not solution._problem.periods:
        panels.append(plots.plot_convergence)
    lines = [panels[first : first + 3] for first in range(0, len(panels), 3)]
    figure = Figure(figsize=(13, 3 * len(lines)), layout="constrained")
    for strip, line in zip(figure.subfigures(len(lines), squeeze=False).flat, lines, strict=True):
        for ax, draw in zip(strip.subplots(1, len(line), squeeze=False).flat, line, strict=True):
            draw(solution, ax)
    return html.inline(
        html.png(figure, _DPI)
    ), 0 if solution._result.streamed else solution.value.size


def write_report(path: Path, out: Path | None) -> Path:
    archive = Archive(path)
    out = out or Path(
        archive.path.resolve().name.removesuffix(".zip").removesuffix(".zarr") + ".html"
    )
    html.check_page(out)
    _mark_damage(archive)
    listed = sorted(
        archive._rows, key=lambda row: (row["superseded"], row["status"] == "converged")
    )
    solved = [row for row in listed if row["status"] != "failed" and not row["superseded"]]
    swept = tables.telling(listed)

    def heading(row: Record) -> str:
        own = tables.inputs(row)
        named = ", ".join(
            f"{name} = {tables.brief(own[name])}" for name in swept if own.get(name) is not None
        )
        return f"{row['id'][:8]} ({named or row['method']})"

    troubles = [
        f"{heading(row)}: {row['status']}: {row['error'] or row['warnings'][0]}"
        for row in listed
        if (row["status"] != "converged" or row["error"]) and not row["superseded"]
    ]
    details, states = [], 0
    for row in (solved[n] for n in spaced(len(solved), _MOST_DRAWN)):
        if states < _MOST_STATES and not row["totals"]:
            try:
                image, size = _point_image(archive, row)
            except BellmanError as error:
                troubles.append(f"{heading(row)}: {error}")
            else:
                details.append((heading(row), row["warnings"], image))
                states += size
    first = [tables.inputs(row) for row in listed if row["params"]]
    shared = {
        n: v
        for n, v in (first[0] if first else {}).items()
        if all(own.get(n) == v for own in first)
    }
    names = ", ".join(sorted({row["experiment"] for row in listed} - {""}))
    html.write_page(
        out,
        "report.html",
        title=names[:200] or archive.path.resolve().name,
        count=len(listed),
        most=_MOST_ROWS,
        statuses=Counter("superseded" if row["superseded"] else row["status"] for row in listed),
        troubles=troubles,
        notes=archive._notes() + tables.coarse_grids(listed),
        shared=", ".join(
            f"{name} = {tables.brief(v)}" for name, v in shared.items() if v is not None
        ),
        table=tables.summary(listed[:_MOST_ROWS])[0],
        sweeps=[(name, _sweep_image(archive, name)) for name in _swept(solved)[:_MOST_SWEPT]],
        details=details,
        provenance=provenance(archive),
    )
    return out
