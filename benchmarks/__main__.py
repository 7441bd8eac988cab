"""Run every section, or those that are named, and rewrite them in docs/benchmarks.md."""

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
    "continuous",
    "criteria",
    "refinement",
    "doubts",
    "models",
    "textbook",
    "editing",
    "methods",
    "fast_paths",
    "splines",
    "streams",
    "one_state",
    "parallel",
    "archives",
    "commands",
)

_PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
_PREFACE = """# Benchmarks

`make bench` wrote this page, each section in one run. [Performance](performance.md) says what the
figures mean.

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
    measured_with = f"\nMeasured with bellmanlp {versions.pop('bellmanlp')}."
    listed = ", ".join(f"{name} {version}" for name, version in versions.items())
    memory = psutil.virtual_memory().total / 1e9
    preface = _PREFACE.format(**environment()["machine"], memory=memory, versions=listed)
    titles = {name: import_module(f"benchmarks.{name}").__doc__ for name in SECTIONS}
    for name in names or SECTIONS:
        lines = [measured_with, "\n| Measure | Measured | Result |", "|---|---|---|"]
        for row in import_module(f"benchmarks.{name}").rows():
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
        written = dict(part.split("\n", 1) for part in _PAGE.read_text().split("\n## ")[1:])
        written[str(titles[name])] = "\n".join(lines) + "\n"
        parts = (f"{title}\n{written[title]}" for title in titles.values() if title in written)
        _PAGE.write_text("\n## ".join([preface, *parts]))


if __name__ == "__main__":
    main(sys.argv[1:])
