"""`bellmanlp report`: one page for any archive, of bounded size whatever the archive's."""

import re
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

# These limits keep a page to a megabyte or two, which takes seconds to draw.
_MOST_ROWS, _MOST_DRAWN, _MOST_SWEPT, _MOST_CHOICES = 2000, 6, 5, 5
# Past this many states in all, no further point is read.
_MOST_STATES = 2**25
_MOST_FINDINGS = 6
_DPI = 90


def provenance(archive: Archive) -> list[str]:
    """Return lines that say which software and model files made the points, and when."""
    records = [record for record in archive._records.values() if "environment" in record]
    lines = Counter(
        ", ".join(f"{n} {v}" for part in record["environment"].values() for n, v in part.items())
        for record in records
    )
    origins = (record["origin"] for record in records if "origin" in record)
    files = sorted({f"{origin['file']} (SHA-256 {origin['sha256']})" for origin in origins})
    times = sorted(record["finished"] for record in records)
    return [
        *(f"{count} point(s): {line}" for line, count in lines.most_common(20)),
        *(f"Model file {file}" for file in files[:20]),
        *([f"Finished between {times[0]} and {times[-1]}"] if times else []),
    ]


def _mark_damage(archive: Archive) -> None:
    """Check each solved point against its checksums, and mark its row as failed if they differ."""
    for row in archive._rows:
        if row["status"] != "failed":
            try:
                archive._reader.check(row["id"])
            except StorageError as error:
                row.update(status="failed", error=str(error))


def _x_fields(solved: list[Record]) -> list[str]:
    """Return the fields to plot results against.

    These are the fields in which some two points differ while agreeing in all others. If there is
    none, they are all the fields that tell points apart.
    """
    names = tables.distinguishing_inputs(solved)
    table = [[tables.cell(tables.inputs(row).get(name)) for name in names] for row in solved]
    alone = [
        name
        for n, name in enumerate(names)
        if len({(*line[:n], *line[n + 1 :]) for line in table}) < len(table)
    ]
    return alone or names


def _sweep_image(archive: Archive, name: str) -> str:
    """Return a figure of the main results against one field, as a data URI."""
    rows = [row for row in archive._rows if name in tables.inputs(row)]
    numeric = (n for row in rows for n, v in tables.findings(row).items() if isinstance(v, float))
    results = [n for n in dict.fromkeys(numeric) if not tables.is_error_column(n)][:_MOST_FINDINGS]
    results += ["mean", "second"] if any(row["main_moments"] for row in rows) else ["gap"]
    n_rows = len(results) // 3 + 1
    figure = Figure(figsize=(13, 3.6 * n_rows), layout="constrained")
    for n, y in enumerate([*results, "seconds"], 1):
        ax = figure.add_subplot(n_rows, min(3, len(results) + 1), n)
        plots.plot_sweep(archive, name, y, ax)
        if legend := ax.get_legend():
            legend.remove()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=2, fontsize="small")
        figure.set_figheight(3.6 * n_rows + 0.7)
    return html.data_uri(html.png(figure, _DPI))


def _likeliest_levels(solution: Solution) -> dict[str, float]:
    """Return the levels of the most probable state along the axes that a heat map omits."""
    view = View(solution._axes, None, None, None)
    if not view.y:
        return {}
    index = zip(solution.dims, np.unravel_index(solution._likeliest, view.axes.shape), strict=True)
    return {axis: view.levels(axis)[i] for axis, i in index if axis not in (view.x, view.y)}


def _point_image(archive: Archive, row: Record) -> tuple[str, int]:
    """Return a figure of one point as a data URI, and the number of states that were read."""
    solution = archive._solution(row["id"])
    choices = [name for name in plots.choices_to_draw(solution) if name != "consumption"]
    choices = [name for name in choices if not re.fullmatch(r"probability_\w+_0", name)]
    at = _likeliest_levels(solution) if row["classes"] else {}
    panels: list[Any] = [partial(plots.plot_value, at=at), plots.plot_gap]
    panels += [partial(plots.plot_policy, choice=name, at=at) for name in choices[:_MOST_CHOICES]]
    if row["main_moments"]:
        panels.append(plots.plot_ergodic)
    if solution.equilibrium:
        panels.append(plots.plot_excess)
    elif not solution._has_horizon:
        panels.append(plots.plot_convergence)
    lines = [panels[first : first + 3] for first in range(0, len(panels), 3)]
    figure = Figure(figsize=(13, 3 * len(lines)), layout="constrained")
    for strip, line in zip(figure.subfigures(len(lines), squeeze=False).flat, lines, strict=True):
        for ax, draw in zip(strip.subplots(1, len(line), squeeze=False).flat, line, strict=True):
            draw(solution, ax)
    states_read = 0 if solution._result.streamed else solution.value.size
    return html.data_uri(html.png(figure, _DPI)), states_read


def _assignments(values: Record) -> str:
    return ", ".join(f"{name} = {tables.brief(v)}" for name, v in values.items() if v is not None)


def _shared_inputs(rows: list[Record]) -> Record:
    """Return the inputs that have the same value at every point."""
    first, *others = [tables.inputs(row) for row in rows if row["params"]] or [{}]
    return {name: v for name, v in first.items() if all(other.get(name) == v for other in others)}


def write_report(path: Path, out: Path | None) -> Path:
    """Write the report of the archive at `path`, and return the page's path."""
    archive = Archive(path)
    folder_name = archive.path.resolve().name
    out = out or Path(folder_name.removesuffix(".zip").removesuffix(".zarr") + ".html")
    html.check_page(out)
    _mark_damage(archive)
    rows = sorted(archive._rows, key=lambda row: (row["superseded"], row["status"] == "converged"))
    solved, swept = tables.solved(rows), tables.distinguishing_inputs(rows)

    def heading(row: Record) -> str:
        inputs = tables.inputs(row)
        named = _assignments({name: inputs.get(name) for name in swept})
        return f"{row['id'][:8]} ({named or row['method']})"

    troubles = [
        f"{heading(row)}: {row['status']}: {row['error'] or row['warnings'][0]}"
        for row in tables.current(rows)
        if row["status"] != "converged" or row["error"]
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
    names = ", ".join(sorted({row["experiment"] for row in rows} - {""}))
    html.write_page(
        out,
        "report.html",
        title=names[:200] or folder_name,
        count=len(rows),
        most=_MOST_ROWS,
        statuses=Counter("superseded" if row["superseded"] else row["status"] for row in rows),
        troubles=troubles,
        notes=archive._notes() + tables.coarse_grids(rows),
        shared=_assignments(_shared_inputs(rows)),
        table=tables.summary(rows[:_MOST_ROWS])[0],
        sweeps=[(x, _sweep_image(archive, x)) for x in _x_fields(solved)[:_MOST_SWEPT]],
        details=details,
        provenance=provenance(archive),
    )
    return out
