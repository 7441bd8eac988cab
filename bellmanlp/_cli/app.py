"""The commands and their flags. Imports wait until a command runs, so that --help is quick."""

import io
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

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

ExperimentPath = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="An experiment file.")]
ArchivePath = Annotated[
    Path, typer.Argument(metavar="ARCHIVE", help="An archive, or a zip of one.")
]
Out = Annotated[Path | None, typer.Option(metavar="ARCHIVE", help="By default, NAME.zarr here.")]
Cluster = Annotated[Path | None, typer.Option(metavar="FILE", help="A cluster file.")]
RunCode = Annotated[
    bool, typer.Option("--run-code", help="Run code stored in the archive. Only if you trust it.")
]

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
def init(folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path()) -> None:
    """Write a starter experiment.yaml and cluster.yaml. Existing files are kept."""
    for name in _STARTERS:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if (folder / name).exists():
                print(f"kept {folder / name}, which exists")
                continue
            (folder / name).write_bytes(
                (Path(__file__).parents[1] / "_templates" / name).read_bytes()
            )
        except OSError as error:
            raise InputError(
                f"{folder}: cannot write there ({error.strerror}); choose another"
            ) from None
        print(f"wrote {folder / name}")
    print(f"next: bellmanlp run {folder / _STARTERS[0]}", file=sys.stderr)


@app.command()
def run(experiment: ExperimentPath, out: Out = None, cluster: Cluster = None) -> None:
    """Solve an experiment into an archive. Run again to resume or extend."""
    from bellmanlp._cli import commands

    raise typer.Exit(commands.run(experiment, out, cluster))


@app.command()
def submit(
    experiment: ExperimentPath,
    cluster: Annotated[
        Path, typer.Option(metavar="FILE", help="A cluster file that names a queue.")
    ],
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

    from bellmanlp._results import tables
    from bellmanlp._results.archive import Archive

    if as_json and as_csv:
        raise InputError("--csv: give --json or --csv, not both")
    opened = Archive(archive)
    if as_json:
        print(json.dumps(opened._rows, indent=2))
    else:
        print((tables.as_csv if as_csv else tables.as_text)(opened._rows).rstrip("\n"))
    raise typer.Exit(int(bool(opened._damaged)))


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
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="By default, NAME.html here.")
    ] = None,
) -> None:
    """Draw an archive as one self-contained HTML page."""
    from bellmanlp._display.report import write_report

    print(write_report(archive, out))


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the archive and figures.")] = Path(
        "paper"
    ),
    quick: Annotated[bool, typer.Option("--quick", help="Smaller grids: under a minute.")] = False,
) -> None:
    """Reproduce the figures and table of Trick and Zin (1997)."""
    from bellmanlp._cli.commands import solve_all
    from bellmanlp._display.paper.page import reproduce_paper

    print(reproduce_paper(out, quick, solve_all))


def _interrupt_on_signals() -> None:
    last = -_GRACE_SECONDS

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > _GRACE_SECONDS:  # a second Ctrl-C must not cut tidying short
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            signal.signal(number, interrupt)


def main() -> None:
    _interrupt_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may be plain ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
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
