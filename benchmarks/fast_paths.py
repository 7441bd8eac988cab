"""What each special case earns"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse

import bellmanlp as bl
from benchmarks.measure import HARD, Row, check, fastest, slower
from benchmarks.textbook import CASES
from benchmarks.workloads import WORKLOADS, Timed, solves
from tasks.chains.ergodic import stationary
from tasks.chains.evaluation import Chain


def _distribution() -> Timed:
    solution = bl.solve(bl.Growth(n_k=2**19 + 1, **HARD))
    problem, policy = solution._problem, solution._result.policy
    return lambda: stationary(problem.markov_chain(policy, 2), 2).mass


def _ring(n: int = 20_000) -> Timed:
    """A patient walk around a ring, which may pay for a slight drift."""
    states, step = np.arange(n), sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
    moves = sparse.vstack([p * step + (1 - p) * step.T for p in (0.5, 0.52)])
    rewards = np.append(np.sin(states / 500), np.sin(states / 500) - 0.1)
    return solves(bl.MDP(rewards, moves, 0.9999, np.tile(states, 2), np.repeat([0, 1], n)))


def _working_household() -> Timed:
    def reward(a: float, y: float, a_next: float, work: int) -> float:
        c = 1.03 * a + y * work + 0.2 - a_next
        return np.log(c) - 0.7 * work if c > 0 else -np.inf

    states, shocks = {"a": np.linspace(0, 40, 2000)}, {"y": bl.rouwenhorst(5, 0.9, 0.2)}
    return solves(
        bl.Model(states=states, shocks=shocks, actions={"work": [0, 1]}, reward=reward, beta=0.96)
    )


_WORKLOADS: dict[str, Callable[[], Timed]] = WORKLOADS | {
    "a distribution alone": _distribution,
    "a walk on a ring": _ring,
    "a working household": _working_household,
    "a reservoir": lambda: solves(CASES["reservoir"].model()),
    "car rental": lambda: solves(CASES["car_rental"].model()),
    "a battery's year": lambda: solves(CASES["battery"].model()),
    "a cold start": lambda: solves(
        bl.Growth(n_k=16385), method=bl.ConstraintGeneration(master="pivot")
    ),
}

# For each special case: a workload that it suits, and what to replace so as to do without it.
_CASES: dict[str, tuple[str, str, Any]] = {
    "The compiled monotone search": (
        "growth, 4,097 points",
        "tasks.grid.rewards.CompiledReward.bisect",
        lambda reward, *block: reward._carefully.bisect(*block),
    ),
    "Sweeps that pivot, on a grid": ("patience", "tasks.grid.guesses.GridLocalSearch.sweeps", None),
    "Full searches from a cold start": (
        "a cold start",
        "pipeline.methods.grid_generation._SHORT_CLIMB",
        1e9,
    ),
    "Not climbing if searches are cheap": (
        "hiring",
        "pipeline.methods.grid_generation._CHEAP_SEARCH",
        0,
    ),
    "Rough solves of coarse grids": ("patience", "pipeline.masters.pivot._COARSE_RESIDUAL", 0),
    "No coarse correction of fast sweeps": ("RBC", "tasks.grid.chain._FAST_RATE", 0),
    "Reusing a coarse correction": (
        "21 shocks",
        "tasks.grid.coarse_chain.CoarseChain.suits",
        lambda *_: False,
    ),
    "Elimination on a grid": ("hiring", "tasks.grid.direct.Direct.beats", lambda *_: False),
    "Keeping a small grid's rewards": ("wavy rewards", "tasks.grid.guesses.MOST_CACHED_PAIRS", 0),
    "A myopic first policy": ("wavy rewards", "tasks.grid.guesses._SCANNED_AT_FIRST", 0),
    "Sweeps that pivot, in a table": ("grid world", "tasks.table.operator._WORTH_SWEEPING", 1e9),
    "An LU of a narrow table": (
        "a walk on a ring",
        "tasks.chains.evaluation.Chain.factorises_cheaply",
        lambda _: False,
    ),
    "Tables of a `Model`": ("inventory", "tasks.product.tabulated.ModelTables.fit", False),
    "Sweeps against a clock": ("a reservoir", "tasks.chains.lotteries._MOST_MIXED", 0),
    "Chains by post-decision states": (
        "car rental",
        "tasks.product.chain.PostDecisionChain.suits",
        lambda _: False,
    ),
    "Many periods in one kernel": (
        "a battery's year",
        "tasks.product.periods.ProductPeriods.induct",
        lambda _, stop, *arrays: stop,
    ),
    "Climbing in a `Model`": ("a working household", "tasks.product.guesses._WORTH_CLIMBING", 1e9),
    "The two-grid method for mass": (
        "a distribution alone",
        "tasks.grid.chain.GridChain.mass_sweeper",
        Chain.mass_sweeper,
    ),
    "Sweeps that find a single class": (
        "a distribution alone",
        "tasks.grid.chain.GridChain._only_class",
        lambda _: None,
    ),
    "A quick estimate of elimination's work": (
        "a distribution alone",
        "tasks.grid.chain.likely_work",
        lambda *_: 0,
    ),
    "The two-grid method for duals": (
        "occupancy",
        "tasks.grid.chain.GridChain.transposed",
        Chain.transposed,
    ),
}


def rows() -> Iterator[Row]:
    for name, (workload, target, replacement) in _CASES.items():
        with warnings.catch_warnings(action="ignore"):
            timed = _WORKLOADS[workload]()
            turns = []
            for _ in range(4):
                with patch(target, replacement):
                    without, other = fastest(timed, 1)
                base, answer = fastest(timed, 2)
                turns.append((without, base))
        check(np.abs(other - answer).max() <= 1e-8 * np.abs(answer).max(), name)
        yield slower(f"{name}: {workload}, without it and with it", *np.min(turns, axis=0))
