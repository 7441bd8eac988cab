"""Run the paper's experiments, and write its figures, its table and one page."""

import csv
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from bellmanlp._display import html
from bellmanlp._display.paper.figures import Figures
from bellmanlp._display.paper.series import experiments, warm_up
from bellmanlp._display.paper.table_one import table_one
from bellmanlp._display.report import provenance
from bellmanlp._results.archive import Archive
from tasks.errors import InputError, SolverError

_QUICK = "Quick run: smaller grids for the timings and for the fine-grid limit"
_DPI = 110


def _finish(figure: Figure, title: str, note: str) -> bytes:
    """Add a title and any footnote to a figure, and return it as a PNG."""
    figure.suptitle(title)
    if note:
        figure.supxlabel(note, fontsize="small", color="firebrick")
    return html.png(figure, _DPI)


def _table_image(lines: list[list[str]], note: str) -> bytes:
    figure = Figure(figsize=(14, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.axis("off")
    table = ax.table(lines[1:], colLabels=lines[0], loc="center", cellLoc="left")
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    table.auto_set_column_width(range(len(lines[0])))
    table.scale(1, 1.3)
    return _finish(figure, "Table 1: Ergodic moments of capital", note)


def reproduce_paper(out: Path, quick: bool, solve_all: Callable[..., int]) -> Path:
    """Solve the paper's points, write all results into the folder `out`, and return the page."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file; give a folder")
    html.check_page(page := out / "index.html")
    series, note = experiments(quick), _QUICK if quick else ""
    points = [point for group in series.values() for point in group.values()]
    warm_up()
    solve_all(points, out / "paper.zarr")  # one at a time, so that their times mean something
    archive = Archive(out / "paper.zarr")
    if bad := [p.label for p in points if archive._records[p.id]["status"] != "converged"]:
        raise SolverError(
            f"no figures were drawn, as these points did not converge: {'; '.join(bad)}"
        )

    drawn = []
    for number, (title, caption, draw) in enumerate(Figures(archive, series).all(), 1):
        figure = Figure(figsize=(6.4, 4.4), layout="constrained")
        draw(ax := figure.subplots())
        ax.grid(alpha=0.25)
        ax.legend(fontsize="small")
        image = _finish(figure, title := f"Figure {number}: {title}", note)
        (out / f"figure-{number:02}.png").write_bytes(image)
        drawn.append((title, caption, html.data_uri(image)))
    lines, verdict = table_one(archive, series)
    (out / "table-1.png").write_bytes(_table_image(lines, note))
    with open(out / "table-1.csv", "w", newline="") as file:
        csv.writer(file).writerows(lines)
    html.write_page(
        page,
        "paper.html",
        title="Trick and Zin (1997), reproduced",
        quick=note,
        table=lines,
        verdict=verdict,
        figures=drawn,
        provenance=provenance(archive),
    )
    return page
