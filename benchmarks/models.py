"""Models with several states, events and horizons"""

from __future__ import annotations

import math
import os
import subprocess
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from benchmarks import inventory
from benchmarks.measure import Row, check, faster, fastest, in_new_process, slower, solved
from examples import dams, life_cycle

_MDPAX = """
import time
import jax
jax.config.update("jax_enable_x64", True)
from mdpax.problems.perishable_inventory.de_moor_single_product import DeMoorSingleProductPerishable
from mdpax.solvers.value_iteration import ValueIteration

problem = DeMoorSingleProductPerishable(max_useful_life=3, lead_time=2, issue_policy="fifo")
solver = ValueIteration(problem=problem, gamma=0.99, verbose=0)
start = solver.values
solver.solve(1)  # compiles
solver.values, began = start, time.perf_counter()
policy = solver.solve().policy.block_until_ready()
print(time.perf_counter() - began, *policy.ravel().tolist())
"""
_INVENTORY = """
import bellmanlp as bl
from benchmarks import inventory, measure
model = inventory.model({life})
model._preflight(states=False)
bl.solve(inventory.model(2))
seconds, solution = measure.solved(model, repeats={repeats}, threads=1)
print(seconds, solution.value.flat[0])
"""


def _against_mdpax() -> Row:
    """MDPax needs an environment of its own, whose Python `make bench` names."""
    printed = subprocess.check_output([os.environ["MDPAX_PYTHON"], "-c", _MDPAX])
    theirs, *policy = map(float, printed.split())
    ours, solution = solved(inventory.model(3), threads=1)
    check((solution.policy.ravel() == policy).mean() > 0.999, "the policy is not MDPax's")
    return faster(
        "Perishable inventory, 14,641 states, against MDPax (to its default of 1e-3)", theirs, ours
    )


def _large_inventories() -> Iterator[Row]:
    inventory.by_hand(2, inventory.chances)
    theirs, value = fastest(lambda: inventory.by_hand(4, inventory.chances), 3)
    (small, one, _), (large, other, peak) = (
        in_new_process(_INVENTORY.format(life=life, repeats=n)) for life, n in ((4, 3), (5, 1))
    )
    for found, life in ((value[0], 4), (one, 4), (other, 5)):
        check(abs(found - inventory.VALUES[life, 2]) < 1e-6, "the inventory's value")
    yield slower("161,051 states against a kernel for that model alone; one thread", small, theirs)
    yield slower("1,771,561 states against 161,051; one thread", large, small)
    yield Row("Peak memory of that process at 1,771,561 states", f"{peak / 1e9:.2f} GB")


@numba.njit(error_model="numpy")
def _triple_loop(x: Any, e: Any, transition: Any, periods: int) -> Any:
    value = np.zeros((len(e), len(x)))
    for _ in range(periods):
        ahead = 0.97 * transition @ value
        for j in range(len(e)):
            for i in range(len(x)):
                best, cash = -math.inf, 1.07 * x[i] + 5 * e[j]
                for a in range(len(x)):
                    if cash > x[a]:
                        best = max(best, ahead[j, a] - 1 / (cash - x[a]))
                value[j, i] = best
    return value


def _life_cycle() -> Iterator[Row]:
    model = life_cycle.model
    arrays = [array.copy() for array in (model.states["x"], *model.shocks["e"])]
    theirs, value = fastest(lambda: _triple_loop(*arrays, 10), 4)
    for name, claim in (("with `monotone`", "x"), ("without", None)):
        ours, solution = solved(model.replace(monotone=claim), repeats=10)
        check(np.allclose(solution.value[0], value, 1e-12, 0), "the life cycle's value")
        yield faster(f"The life cycle against a compiled triple loop, {name}", theirs, ours)


def _dams() -> Row:
    (one, _), (two, solution) = (solved(dams.model(), threads=n) for n in (1, 2))
    check(abs(solution.value[0, 0, 0, 0] - 59.61366689) < 1e-8, "the dams' value")
    return faster("Three dams at n = 41, on two threads against one", one, two)


def rows() -> Iterator[Row]:
    yield _against_mdpax()
    yield from _large_inventories()
    yield from _life_cycle()
    yield _dams()
