"""Average reward and taste shocks"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import mdpsolver
import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import bellmanlp as bl
from benchmarks.measure import Row, check, faster, fastest, slower, solved
from examples import bus_engines, lost_sales


def _lost_sales_in_numpy() -> float:
    """Relative value iteration, with the expectation over demand as one matrix product."""
    stock, demand, chances = np.arange(31)[:, None], lost_sales.demands, lost_sales.chances
    left = np.maximum(stock - demand, 0)
    reward = -(left + 4 * np.maximum(demand - stock, 0)) @ chances
    moves, due = np.zeros((31, 13, 31)), np.arange(13)[:, None]
    np.add.at(moves, (stock[:, None], due, np.minimum(left[:, None] + due, 30)), chances)
    value = np.zeros((31, 13 * 13, 13))  # over the stock, the next two orders, and the last
    while True:
        # With the newest order as the leading axis, the maximum runs along whole rows.
        totals = moves.reshape(-1, 31) @ value.transpose(2, 0, 1)
        change = totals.max(axis=0).reshape(value.shape) + reward[:, None, None] - value
        low, high = change.min(), change.max()
        if high - low <= 1e-9 * abs(high):
            return (low + high) / 2
        value += change - low


def _lost_sales() -> Row:
    ours, solution = solved(lost_sales.inventory(4), repeats=9, threads=1)
    theirs, gain = fastest(_lost_sales_in_numpy, 9)
    check(abs(solution.gain / gain - 1) < 2e-9, "the cost of lost sales")
    measure = "`examples/lost_sales.py` at lead time 4, against relative value iteration in NumPy"
    return faster(f"{measure}, both to 1e-9", theirs, ours)


def _sparse_table(n: int = 100_000, m: int = 5, successors: int = 5) -> Row:
    rng = np.random.default_rng(0)
    R, probs = rng.random((n, m)), rng.dirichlet(np.ones(successors), (n, m))
    steps = rng.integers(1, n // successors, (n, m, successors)).cumsum(axis=2)
    columns = np.sort((steps + rng.integers(n, size=(n, m, 1))) % n, axis=2)
    rows = probs.ravel(), columns.ravel(), np.arange(0, probs.size + 1, successors)
    model = bl.MDP(R, sparse.csr_array(rows, shape=(n * m, n)), criterion="average")
    ours, solution = solved(model, repeats=9, threads=1)
    tables = {"rewards": R, "tranMatProbs": probs, "tranMatColumns": columns}
    lists, theirs = {name: table.tolist() for name, table in tables.items()}, []
    for algorithm in ("mpi", "pi", "vi") * 2:
        (solver := mdpsolver.model()).mdp(**lists)
        options = algorithm, 1e-9 * solution.gain, "standard", "average"
        theirs.append(fastest(partial(solver.solve, *options, parallel=False), 1)[0])
        check(np.mean(solver.getPolicy() != solution.policy) < 1e-4, "mdpsolver's policy")
    measure = f"The average reward of a random table of {n:,} states, {m} actions and {successors}"
    return faster(
        f"{measure} successors, against mdpsolver's best setting, to 1e-9", min(theirs), ours
    )


def _bus_tables() -> tuple[Any, Any]:
    """Return the mileages, and the transition probabilities by mileage and action."""
    miles, Q = np.arange(90), np.zeros((90, 2, 90))
    for step, chance in enumerate(bus_engines.STEPS):
        Q[miles, 0, np.minimum(miles + step, 89)] += chance
        Q[:, 1, step] += chance
    return miles, Q


def _estimation() -> Iterator[Row]:
    paths = bl.solve(bus_engines.model).simulate(120, start={"x": 0}, paths=100)
    x, replaced, (miles, Q) = paths.x.ravel(), paths.replace.ravel(), _bus_tables()

    def rewards(costs: Any) -> Any:
        return np.column_stack([-0.001 * costs[1] * miles, np.full(90, -costs[0])])

    def by_newton(costs: Any) -> float:
        R, value = rewards(costs), np.zeros(90)
        while True:
            totals = R + 0.9999 * (Q @ value)
            log_probs = totals - (smooth := np.logaddexp(*totals.T))[:, None]
            if np.abs(smooth - value).max() <= 1e-13 * np.abs(smooth).max():
                return log_probs[x, replaced].sum()
            slope = 0.9999 * np.einsum("sa,san->sn", np.exp(log_probs), Q)
            value = value + np.linalg.solve(np.eye(90) - slope, smooth - value)

    def as_table(costs: Any) -> float:
        solution = bl.solve(bl.MDP(rewards(costs), Q, 0.9999, taste_shocks=1.0), threads=1)
        return solution.log_likelihood({"state": x, "action": replaced})

    def as_model(costs: Any) -> float:
        solution = bl.solve(bus_engines.model.replace(RC=costs[0], theta=costs[1]), threads=1)
        return solution.log_likelihood({"x": x, "replace": replaced})

    def estimate(likelihood: Callable[[Any], float]) -> tuple[float, Any]:
        search = partial(minimize, lambda costs: -likelihood(costs), [8, 1.5], method="Nelder-Mead")
        return fastest(lambda: search().x, 5)

    theirs, expected = estimate(by_newton)
    for form, likelihood in (("an `MDP`", as_table), ("a `Model`", as_model)):
        ours, costs = estimate(likelihood)
        check(np.allclose(costs, expected, 1e-3), "the estimates")
        measure = f"Estimating Rust's two costs from {len(x):,} choices by Nelder-Mead, as {form},"
        yield slower(f"{measure} against the same around Newton's method in NumPy", ours, theirs)


def _ageing(t: int, a: float, y: float, work: int, a_next: float) -> float:
    c = 1.03 * a + y * work * (1 + t / 40) + 0.3 - a_next
    return math.log(c) - 0.6 * work if c > 0 else -math.inf


def _life_cycle(how: str, points: int = 300, **more: Any) -> Row:
    model = bl.Model(
        states={"a": 30 * np.linspace(0, 1, points) ** 2},
        shocks={"y": bl.rouwenhorst(5, 0.9, 0.15)},
        actions={"work": [0, 1]},
        reward=_ageing,
        beta=0.97,
        horizon=40,
        **more,
    )
    base, plain = solved(model, repeats=7, threads=1)
    ours, shocked = solved(model.replace(taste_shocks={"work": 0.1}), repeats=7, threads=1)
    worth = shocked.value - plain.value
    check(worth.min() >= -1e-9 and worth.max() <= 40 * 0.1 * math.log(2), "the shocks' worth")
    measure = f"A life cycle of 40 periods and {points:,} points, with taste shocks on working and"
    return slower(f"{measure} savings {how}, against the same without them", ours, base)


def rows() -> Iterator[Row]:
    with threadpool_limits(1):
        yield _lost_sales()
        yield _sparse_table()
        yield from _estimation()
        yield _life_cycle("on the grid")
        yield _life_cycle("continuous", continuous="a_next")
        yield _life_cycle("on the grid under `monotone`", 3000, monotone="a")
