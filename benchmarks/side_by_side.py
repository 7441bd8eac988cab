"""Time the workloads in this checkout and at another commit, in turns, and compare their answers.

    python -m benchmarks.side_by_side COMMIT [WORDS ...]

With WORDS, only the workloads whose names hold one of them are run.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import clock, fastest
from benchmarks.workloads import WORKLOADS

_ROOT = Path(__file__).parent.parent
_TURNS, _SECONDS_PER_TURN = 4, 0.2


def serve() -> None:
    """For each name on standard input, print that workload's least time and its answer."""
    warnings.simplefilter("ignore")
    last, timed = "", None
    for name in map(str.strip, sys.stdin):
        if name != last or timed is None:
            last, timed = name, WORKLOADS[name]()
        first, answer = fastest(timed, 1)
        least = min(first, fastest(timed, int(_SECONDS_PER_TURN / first))[0])
        print(json.dumps([least, np.ravel(answer).tolist()]), flush=True)


def _server(*path: Any) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", "-c", "from benchmarks.side_by_side import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def _ask(server: Any, name: str) -> tuple[float, list[float]]:
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main(commit: str, *words: str) -> None:
    # It stays in the virtual environment, so that its kernels are compiled only once.
    folder = Path(sys.prefix, "commits", commit)
    folder.mkdir(parents=True, exist_ok=True)
    packages = "bellmanlp", "pipeline", "storage", "tasks"
    files = subprocess.check_output(["git", "archive", commit, *packages], cwd=_ROOT)
    subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    with _server(folder, _ROOT) as then, _server(_ROOT) as now:
        for name in (name for name in WORKLOADS if not words or any(w in name for w in words)):
            turns = [(_ask(then, name), _ask(now, name)) for _ in range(_TURNS)]
            (before, old), (after, new) = (min(side) for side in zip(*turns, strict=True))
            apart = np.abs(np.subtract(old, new)).max() / np.abs(old).max()
            times = f"{clock(after):>8} against {clock(before):>8}: {after / before:.2f}x"
            print(f"{name:28}{times}; answers differ by {apart:.0e}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
