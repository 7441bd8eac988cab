"""Large archives"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator

import bellmanlp as bl
from benchmarks.measure import Row, clock, in_new_process, workers

_TASKS = {
    "`status`": "with redirect_stdout(io.StringIO()): show_status(Path(path))",
    "`to_xarray`, and reading one point from it": (
        "bl.open_archive(path).to_xarray().consumption.isel(beta=3, rho=3).load()"
    ),
}
_SETUP = """
import io, time, xarray, dask.array, bellmanlp as bl
from contextlib import redirect_stdout
from pathlib import Path
from bellmanlp._cli.status import show_status
path, began = {path!r}, time.perf_counter()
"""


def rows() -> Iterator[Row]:
    found: dict[str, list[str]] = {name: [] for name in _TASKS}
    with tempfile.TemporaryDirectory() as folder, workers(2) as client:
        for count in (10, 100):
            betas, rhos = {"from": 0.8, "to": 0.9, "count": 100}, [-n / 50 for n in range(count)]
            model = bl.Growth(n_k=129, k_min=5, k_max=50)
            bl.sweep(model, {"beta": betas, "rho": rhos}, out=folder, client=client)
            for name, code in _TASKS.items():
                timed = f"{_SETUP.format(path=folder)}{code}\nprint(time.perf_counter() - began)"
                seconds, memory = in_new_process(timed)
                found[name].append(f"{clock(seconds)}, {memory / 1e6:.0f} MB")
    for name, (few, many) in found.items():
        yield Row(f"{name}: 10,000 points against 1,000", f"{many} against {few}")
