"""The commands and their flags. Imports wait until a command runs, so that --help is quick."""

import io
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from pipeline.paths import as_path
from tasks.errors import BellmanError, InputError

app = typer.Typer(
    help="Solve stochastic dynamic programs by linear programming, with certified bounds.",
    epilog="Exit status: 0 done; 1 a point failed, did not converge or did not verify; "
    "2 bad input; 130 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _expand_paths(parameter: typer.CallbackParam, given: Any) -> Any:
    """Expand `~` and variables, which a shell leaves alone inside quotes and after `--out=`."""
    if isinstance(given, list):
        return [_expand_paths(parameter, path) for path in given]
    return given and as_path(str(parameter.name), given)


def _argument(metavar: str, text: str | None = None) -> Any:
    return typer.Argument(metavar=metavar, help=text, callback=_expand_paths)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, callback=_expand_paths)


ExperimentPath = Annotated[Path, _argument("EXPERIMENT", "An experiment file.")]
ArchivePath = Annotated[Path, _argument("ARCHIVE", "An archive, or a zip of one.")]
Out = Annotated[Path | None, _option("ARCHIVE", "By default, NAME.zarr here.")]
Cluster = Annotated[Path | None, _option("FILE", "A cluster file.")]
RunCode = Annotated[
    bool, typer.Option("--run-code", help="Run code stored in the archive. Only if you trust it.")
]

_TEMPLATES = Path(__file__).parents[1] / "_templates"
_STARTERS = ("experiment.yaml", "cluster.yaml")
# Time enough to cancel jobs and stop workers.
_GRACE_SECONDS = 10.0


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"bellmanlp {version('bellmanlp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(folder: Annotated[Path, _argument("[DIR]")] = Path()) -> None:
    """Write a starter experiment.yaml and cluster.yaml. Existing files are kept."""
    for name in _STARTERS:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if (folder / name).exists():
                print(f"kept {folder / name}, which exists")
                continue
            (folder / name).write_bytes((_TEMPLATES / name).read_bytes())
        except OSError as error:
            raise InputError(
                f"{folder}: cannot write there ({error.strerror}); choose another"
            ) from None
        print(f"wrote {folder / name}")
    print(f"next: bellmanlp run {folder / _STARTERS[0]}", file=sys.stderr)


@app.command()
def run(
    experiment: ExperimentPath,
    out: Out = None,
    cluster: Cluster = None,
    frozen: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Solve an experiment into an archive. Run again to resume or extend."""
    from bellmanlp._cli import commands

    raise typer.Exit(commands.run(experiment, out, cluster, frozen))


@app.command()
def submit(
    experiment: ExperimentPath,
    cluster: Annotated[Path, _option("FILE", "A cluster file that names a queue.")],
    out: Out = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the scripts.")] = False,
) -> None:
    """Send the coordinator to a queue, so that you can log out."""
    from bellmanlp._cli import commands

    raise typer.Exit(commands.submit(experiment, out, cluster, dry_run))


@app.command()
def show(
    archive: ArchivePath,
    as_json: Annotated[bool, typer.Option("--json", help="One object per point.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="One line per point.")] = False,
) -> None:
    """Print an archive's points, with their gaps and ergodic moments."""
    import json

    from bellmanlp._results import tables, text
    from bellmanlp._results.archive import Archive

    if as_json and as_csv:
        raise InputError("--csv: give --json or --csv, not both")
    opened = Archive(archive)
    if as_json:
        print(json.dumps(opened._rows, indent=2))
    elif as_csv:
        print(tables.as_csv(opened._rows), end="")
    else:
        print(text.as_text(opened._rows, opened._notes()))
    for line in opened._table_warnings() if as_json or as_csv else ():
        print(tables.printable(line), file=sys.stderr)
    raise typer.Exit(int(bool(opened._damaged)))


@app.command()
def status(archive: ArchivePath) -> None:
    """Count an archive's planned, done, failed and running points, and list its jobs."""
    from bellmanlp._cli.status import show_status

    raise typer.Exit(show_status(archive))


@app.command()
def cancel(archive: ArchivePath) -> None:
    """Stop an archive's coordinator and its workers. Finished points are kept."""
    from bellmanlp._cli.status import cancel_run

    raise typer.Exit(cancel_run(archive))


@app.command()
def export(
    archive: ArchivePath,
    out: Annotated[Path, _option("FILE", "Its ending sets the format: .csv, .dta, .nc or .zip.")],
    states: Annotated[
        bool, typer.Option("--states", help="In .csv or .dta, a row per state, not per point.")
    ] = False,
    run_code: RunCode = False,
) -> None:
    """Write the table, the results in each state, or the whole archive as one file."""
    from bellmanlp._results import export

    export.export(archive, out, states, run_code)
    print(out)


@app.command()
def prune(
    archive: ArchivePath,
    experiment: ExperimentPath,
    yes: Annotated[bool, typer.Option("--yes", help="Remove them.")] = False,
) -> None:
    """List the points that an experiment no longer names."""
    from bellmanlp._cli import commands

    commands.prune(archive, experiment, yes)


@app.command()
def merge(
    archives: Annotated[list[Path], _argument("ARCHIVE...", "Archives, or zips of them.")],
    out: Annotated[Path, _option("ARCHIVE", "A new archive, or one to add to.")],
) -> None:
    """Check the points of several archives, and copy them into one."""
    from bellmanlp._results import tidying

    print("{} point(s) copied; {} in {}".format(*tidying.merge(archives, out), out))


@app.command()
def verify(archive: ArchivePath, cluster: Cluster = None, run_code: RunCode = False) -> None:
    """Check every checksum, and every bound against its stored model."""
    from bellmanlp._cli import commands

    raise typer.Exit(commands.verify(archive, cluster, run_code))


@app.command()
def reproduce(archive: ArchivePath, cluster: Cluster = None, run_code: RunCode = False) -> None:
    """Solve every point again from the archive alone, and compare."""
    from bellmanlp._cli import commands

    raise typer.Exit(commands.reproduce(archive, cluster, run_code))


@app.command()
def report(
    archive: ArchivePath,
    out: Annotated[Path | None, _option("FILE.html", "By default, NAME.html here.")] = None,
) -> None:
    """Draw an archive as one self-contained HTML page."""
    from bellmanlp._display.report import write_report

    print(write_report(archive, out))


@app.command()
def paper(
    out: Annotated[Path, _option("DIR", "For the archive and figures.")] = Path("paper"),
    quick: Annotated[bool, typer.Option("--quick", help="Smaller grids: under a minute.")] = False,
) -> None:
    """Reproduce the figures and table of Trick and Zin (1997)."""
    from bellmanlp._cli.commands import solve_all
    from bellmanlp._display.paper.page import reproduce_paper

    print(reproduce_paper(out, quick, solve_all))


def _interrupt_on_signals() -> None:
    """Make SIGINT, SIGTERM and SIGHUP raise `KeyboardInterrupt`, once in a grace period."""
    last = -_GRACE_SECONDS

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > _GRACE_SECONDS:  # a second Ctrl-C must not cut tidying short
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            signal.signal(number, interrupt)


def _show_warning(message: Any, *_: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line, and turn errors into messages and exit statuses."""
    _interrupt_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may be plain ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(prog_name="bellmanlp")
    except (SystemExit, KeyboardInterrupt) as stop:
        if getattr(stop, "code", 130) != 130:
            raise
        print(
            "interrupted; finished points are kept, and the same command resumes", file=sys.stderr
        )
        sys.stderr.flush()
        os._exit(130)  # everything is closed; do not wait for a thread inside a kernel
    except (BellmanError, MemoryError, OSError) as error:
        from bellmanlp._results.tables import printable

        print(printable(f"error: {str(error) or 'out of memory; lower n_k'}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
