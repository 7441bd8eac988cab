"""One short solve for each kind of work that the benchmarks measure, by the public interface alone.

Each entry builds its model, and returns the function to time. That returns its answer as an array.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import bellmanlp as bl
from benchmarks import inventory
from benchmarks.draws import draw
from benchmarks.measure import HARD
from examples import dams, life_cycle, rbc
from tests import awkward
from tests.oracles import as_quantecon, lecture_demand, lecture_household

Timed = Callable[[], Any]


def solves(*models: Any, method: Any = "auto", **options: Any) -> Timed:
    def values() -> Any:
        solutions = (bl.solve(model, method, **options) for model in models)
        return np.concatenate(
            [np.ravel(s.value.reshape(-1)[:: s.value.size // 50 + 1]) for s in solutions]
        )

    return values


def _means(*models: Any) -> Timed:
    return lambda: np.array([bl.solve(model).ergodic().moments[0, 0] for model in models])


def _random_table(n: int, m: int, successors: int) -> bl.MDP:
    from scipy import sparse

    rng = np.random.default_rng(0)
    rewards, rows = rng.normal(size=(n, m)), rng.dirichlet(np.ones(successors), n * m)
    if successors == n:
        return bl.MDP(rewards, rows, 0.95)
    targets, starts = rng.integers(n, size=rows.size), np.arange(n * m + 1) * successors
    return bl.MDP(rewards, sparse.csr_array((rows.ravel(), targets, starts)), 0.95)


def _reward(k: float, z: float, k_next: float) -> float:
    c = z * k**0.33 + k - k_next
    return 2 * c**0.5 if c > 0 else -math.inf


def _users_growth() -> bl.GridModel:
    model, names = bl.Growth(n_k=2**19 + 1), ("n_k", "k_min", "k_max", "z", "transition", "beta")
    return bl.GridModel(reward=_reward, monotone=True, **{n: getattr(model, n) for n in names})


def _equilibrium(n_k: int) -> Timed:
    economy = bl.Equilibrium(
        model=lecture_household,
        unknowns={"r": (0.0, 0.04)},
        conditions=lambda solution, r: solution.mean("k") - lecture_demand(r),
        params={"n_k": n_k},
    )
    return lambda: np.array([bl.solve(economy).equilibrium.unknowns["r"]])


def _household(n_k: int) -> bl.Savings:
    grid = {"n_k": n_k, "k_max": 200, "choice": "continuous", "spacing": "curved"}
    return bl.Savings(rho=-2, r=0.04, shocks=bl.rouwenhorst(7, 0.9, 0.087), **grid)


def _occupancy(model: Any) -> Timed:
    return lambda: bl.solve(model).occupancy()[:, ::1000]


def _constrained() -> Timed:
    model = _random_table(300, 6, 5)
    limits = [bl.Constraint(np.random.default_rng(1).random((300, 6)), 8.0)]
    start = np.full(300, 1 / 300)
    return lambda: np.array([bl.solve_constrained(model, limits, initial=start).value])


_GEOMETRIC = {"partitions": 40, "knots": "geometric", "weights": "relative"}

WORKLOADS: dict[str, Callable[[], Timed]] = {
    "growth, 4,097 points": lambda: solves(bl.Growth(n_k=4097)),
    "growth, 2^20 + 1 points": lambda: solves(bl.Growth(n_k=2**20 + 1)),
    "exhaustive search": lambda: solves(bl.Growth(n_k=4097), search="exhaustive"),
    "patience": lambda: solves(bl.Growth(n_k=65537, beta=0.999)),
    "21 shocks": lambda: solves(bl.Growth(n_k=16385, shocks=bl.tauchen(21, 0.9, 0.14))),
    "RBC": lambda: solves(rbc.model, threads=1),
    "distribution": lambda: _means(bl.Growth(n_k=2**19 + 1, **HARD)),
    "slow mixing": lambda: _means(awkward.slow_mixing(30_001)),
    "calibrations": lambda: _means(*(draw(seed)[0] for seed in range(1, 4))),
    "creeping": lambda: _means(draw(8)[0], draw(52)[0]),
    "occupancy": lambda: _occupancy(bl.Growth(n_k=2**17 + 1)),
    "continuous choice": lambda: _means(_household(16_000)),
    "equilibrium, 200 points": lambda: _equilibrium(200),
    "equilibrium, 20,001 points": lambda: _equilibrium(20_001),
    "a user's growth model": lambda: solves(_users_growth()),
    "hiring": lambda: solves(awkward.hiring()),
    "wavy rewards": lambda: solves(*map(awkward.wavy, [None, *range(8)])),
    "grid world": lambda: solves(bl.MDP(*awkward.grid_world())),
    "table of growth": lambda: solves(bl.MDP.from_quantecon(as_quantecon(bl.Growth(n_k=1025)))),
    "dense table": lambda: solves(_random_table(1000, 20, 1000)),
    "sparse table": lambda: solves(_random_table(3000, 20, 5)),
    "small table": lambda: solves(_random_table(50, 5, 50)),
    "side constraint": _constrained,
    "value iteration": lambda: solves(awkward.replacement(), method=bl.ValueIteration()),
    "value iteration, climbing": lambda: solves(
        bl.Growth(n_k=513), method=bl.ValueIteration(early_stop=True)
    ),
    "HiGHS": lambda: solves(bl.Growth(n_k=513), method=bl.GridGeneration(master="highs")),
    "inventory": lambda: solves(inventory.model(3)),
    "life cycle": lambda: solves(life_cycle.model.replace(monotone=None)),
    "life cycle, monotone": lambda: solves(life_cycle.model.replace(monotone="x")),
    "dams": lambda: solves(dams.model(21)),
    "spline": lambda: solves(bl.Growth(n_k=4097, **HARD), method=bl.Spline(**_GEOMETRIC)),
    "adaptive spline": lambda: solves(
        bl.Growth(n_k=4097, **HARD),
        method=bl.Spline(partitions=10, adapt="relative", target_gap=3e-3),
    ),
    "tensor spline": lambda: solves(awkward.two_dams(101), method=bl.Spline(partitions=5)),
    "streamed spline": lambda: solves(bl.Growth(n_k=2**21), method=bl.Spline(streamed=True)),
}
