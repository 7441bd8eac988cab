"""Other people's calibrations"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from quantecon.markov import DiscreteDP

import bellmanlp as bl
from benchmarks.draws import draw
from benchmarks.measure import Row, check, clock, faster, fastest, slower, solved, times
from tests import awkward
from tests.oracles import as_quantecon


def _with_distribution(model: Any) -> tuple[float, Any]:
    """Time the solve and the ergodic distribution, at least twice, since the first may compile."""

    def both() -> Any:
        check((solution := bl.solve(model)).converged, f"{model} did not converge")
        return solution.ergodic()

    first, found = fastest(both, 1)
    again, _ = fastest(both, min(1 + int(1 / first), 3))
    return min(first, again), found


def _base(model: Any) -> float:
    return _with_distribution(bl.Growth(n_k=model.n_k * len(model.z) // 2))[0]


def _draws() -> Iterator[Row]:
    costs = sorted(
        (_with_distribution(model)[0] / _base(model), text) for model, text in map(draw, range(200))
    )
    yield Row(
        "200 seeded calibrations, with distributions, against the base model on as many states",
        f"none fails; {sum(cost > 10 for cost, _ in costs)} take over 10x the time",
        f"median {times(np.median([cost for cost, _ in costs]))} the time",
    )
    yield Row("The worst of them", costs[-1][1], f"{times(costs[-1][0])} the time")


def _slow_mixing() -> Row:
    seconds, found = _with_distribution(model := awkward.slow_mixing(200_001))
    check(abs(found.moments[0, 0] - awkward.SLOW_MIXING_MEANS[200_001]) < 1e-7, "the mean")
    return slower("A household that mixes slowly, n_k = 200,001, likewise", seconds, _base(model))


def _hiring() -> Row:
    model = awkward.hiring()
    k, z = model.k[:, None], model.z[:, None, None]
    rewards = z * k**0.4 - k - (model.k != k)

    def loop() -> Any:
        value, change = np.zeros(rewards.shape[:2]), 1.0
        while change > 1e-5:
            new = (rewards + model.beta * (model.transition @ value)[:, None]).max(axis=2)
            value, change = new, np.abs(new - value).max()
        return value

    (theirs, value), (ours, solution) = fastest(loop, 3), solved(model, repeats=10)
    check(abs(solution.value[50, 50] - 392.5804346) < 1e-7, "the value of hiring")
    check(np.allclose(value, solution.value, atol=1e-3), "the loop's value")
    return faster(
        "Hiring at a fixed cost, 100 shocks, against a NumPy loop (to 1e-5)", theirs, ours
    )


def _wavy() -> Iterator[Row]:
    runs = []
    for model in map(awkward.wavy, [None, *range(60)]):
        ddp = as_quantecon(model, awkward.wavy_rewards(model))
        theirs, exact = fastest(partial(ddp.solve, "pi", max_iter=10**4), 2)
        ours, solution = solved(model, repeats=3)
        check(np.allclose(solution.value.ravel(), exact.v, 1e-7, 1e-7), "a wavy value")
        runs.append((theirs, ours))
    yield faster("A wavy reward, 1,080 states, against QuantEcon's policy iteration", *runs[0])
    runs = sorted(runs[1:], key=lambda pair: pair[0] / pair[1])
    yield faster("60 seeded rewards like it, with fees and limited moves: the median", *runs[30])
    behind = sum(theirs < ours for theirs, ours in runs)
    yield faster(f"The worst of them ({behind} are slower than QuantEcon)", *runs[0])


def _grid_world() -> Row:
    ddp = DiscreteDP(*awkward.grid_world())
    theirs = min(
        fastest(partial(ddp.solve, name, epsilon=1e-8, max_iter=10**5), 2)[0]
        for name in ("vi", "mpi")
    )
    ours, solution = solved(bl.MDP.from_quantecon(ddp))
    check(abs(solution.value[0] - 4.92449775) < 1e-8, "the grid world's value")
    return faster("A grid world of 90,000 cells against QuantEcon's best (to 1e-8)", theirs, ours)


def _patient_iteration() -> Row:
    seconds, solution = solved(awkward.replacement(), bl.ValueIteration())
    rounds = len(solution.history["rows"])
    return Row(
        "`ValueIteration` on replacing a machine, beta = 0.9999",
        f"{clock(seconds)}; {rounds} rounds",
    )


def rows() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=bl.BellmanWarning):
        yield from _draws()
        yield _slow_mixing()
    yield _hiring()
    yield from _wavy()
    yield _grid_world()
    yield _patient_iteration()
