"""Dask workers, and what they cost the coordinator"""

from __future__ import annotations

import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bellmanlp as bl
from benchmarks.measure import Row, check, clock, faster, fastest, solved, workers
from pipeline.cluster.pool import Pool
from pipeline.solve.context import Run, Settings
from pipeline.solve.executors import OnWorkers
from tasks.blocks import Tabulated

_BETAS = np.linspace(0.95, 0.98, 16).tolist()


def _sweep(client: Any, n_k: int) -> int:
    """Return the bytes that the archive takes."""
    with tempfile.TemporaryDirectory() as folder:
        archive = bl.sweep(bl.Growth(n_k=n_k), {"beta": _BETAS}, out=folder, client=client)
        check(all(row["status"] == "converged" for row in archive._rows), "the sweep")
        return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def _cpu(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time of this process: the coordinator and its scheduler."""
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def _round(client: Any, n_k: int, blocks: int) -> Row:
    model = bl.Growth(n_k=n_k)
    operator, value = model._operator(), bl.solve(model).value.ravel()
    search = partial(
        Run(Settings(), 1, OnWorkers(Pool(client), blocks)).search, operator, value, 1e-14
    )
    search()
    seconds, cuts = min((_cpu(search) for _ in range(3)), key=lambda pair: pair[0])
    check(not cuts.size, "the search on workers")
    out = len(pickle.dumps(Tabulated(value), 5))
    measured = f"{clock(seconds)} of CPU; {out / 1e6:.1f} MB out"
    return Row(f"The coordinator, per round of {blocks} blocks; n_k = {n_k:,}", measured)


def rows() -> Iterator[Row]:
    model, scans, sweeps, costs = bl.Growth(n_k=131073), {}, {}, []
    expected = bl.solve(model).policy
    for count in (1, 2):
        with workers(count) as client:
            solved(bl.Growth(n_k=4097), search="exhaustive", client=client)
            _sweep(client, 65537)
            scans[count], solution = solved(
                model, search="exhaustive", client=client, threads=1, repeats=2
            )
            check((solution.policy == expected).all(), "the exhaustive solve")
            sweeps[count] = fastest(partial(_sweep, client, 2**19 + 1), 2)[0]
            if count == 2:
                costs += [
                    _round(client, *size) for size in ((131073, 32), (131073, 512), (2**20 + 1, 32))
                ]
                for n_k in (1025, 2**19 + 1):
                    seconds, size = _cpu(partial(_sweep, client, n_k))
                    measured = f"{clock(seconds / 16)} of CPU; {size / 16e6:.2f} MB stored"
                    costs.append(
                        Row(f"The coordinator, per point of a sweep; n_k = {n_k:,}", measured)
                    )
    yield faster(
        "Two workers against one: an exhaustive solve at n_k = 131,073", scans[1], scans[2]
    )
    yield faster(
        "Two workers against one: a sweep of 16 points of n_k = 2^19 + 1", sweeps[1], sweeps[2]
    )
    yield from costs
