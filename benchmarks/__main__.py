"""Run every section and rewrite docs/benchmarks.md, or just print the sections that are named."""

from __future__ import annotations

import sys
from importlib import import_module, metadata
from pathlib import Path

import psutil

from storage.provenance import environment

SECTIONS = (
    "peers",
    "scale",
    "calibrations",
    "households",
    "models",
    "methods",
    "parallel",
    "commands",
)

_PREFACE = """# Benchmarks

`make bench` measured all of this in one run, and wrote this page. [Performance](performance.md)
says what the figures mean.

- **Method.** Each time is the least of several runs, with kernels compiled, and includes building
  the grid and checking the bounds. Other solvers are timed on their solve alone. The model is the
  base calibration, on every core, unless a row says otherwise. Each benchmark checks its answer.
- **Hardware.** {processor} ({architecture}), {cpus} cores, {memory:.0f} GB, {system}.
- **Software.** {versions}.
"""


def main(names: list[str]) -> None:
    if unknown := set(names) - set(SECTIONS):
        raise SystemExit(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    versions = environment()["versions"] | {
        n: metadata.version(n) for n in ("quantecon", "mdpsolver", "sequence-jacobian")
    }
    listed = ", ".join(f"{name} {version}" for name, version in versions.items())
    memory = psutil.virtual_memory().total / 1e9
    lines = [_PREFACE.format(**environment()["machine"], memory=memory, versions=listed)]
    for name in names or SECTIONS:
        section = import_module(f"benchmarks.{name}")
        lines += [
            f"## {section.__doc__}\n",
            "| Measure | Measured | Result |",
            "|---|---|---|",
        ]
        for row in section.rows():
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
        lines.append("")
    if not names:
        (Path(__file__).parent.parent / "docs" / "benchmarks.md").write_text("\n".join(lines))


if __name__ == "__main__":
    main(sys.argv[1:])
