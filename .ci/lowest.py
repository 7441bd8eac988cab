"""A short solve, sweep and archive, for an environment with the lowest declared versions."""

import subprocess
import sys
import tempfile
from pathlib import Path

import bellmanlp as bl

MODEL = """
import bellmanlp as bl
model = bl.Model(
    states={"a": range(12), "b": range(12)},
    reward=lambda a, b, a_next, b_next: a + b - (a_next - a) ** 2 - (b_next - b) ** 2,
    beta=0.9,
)
"""
EXPERIMENT = """
model: {kind: python, file: model.py}
sweep: {beta: [0.8, 0.9], method: [auto, {kind: spline, streamed: true}]}
"""
COMMANDS = (
    "--help",
    "run e.yaml",
    "verify e.zarr --run-code",
    "show e.zarr",
    "status e.zarr",
    "report e.zarr",
    *(f"export e.zarr --out e.{ending}" for ending in ("csv", "dta", "nc", "zip")),
)

assert abs(bl.solve(bl.Growth(n_k=33), "full-lp").value[0, 0] - 173.611057903229) < 1e-6
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "model.py").write_text(MODEL)
    Path(folder, "e.yaml").write_text(EXPERIMENT)
    for command in COMMANDS:
        subprocess.run(
            [sys.executable, "-m", "bellmanlp", *command.split()], cwd=folder, check=True
        )
