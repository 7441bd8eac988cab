"""Against other solvers"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import mdpsolver
import numba
import numpy as np
from quantecon.markov import DiscreteDP, random_discrete_dp
from scipy import sparse

import bellmanlp as bl
from benchmarks.measure import Row, check, faster, fastest, solved
from examples import rbc
from tests.oracles import as_quantecon


def _quantecon(ddp: Any, repeats: int) -> tuple[dict[str, float], Any]:
    """Time both policy iterations. The modified one runs to its loose default of 1e-3."""
    runs = {
        name: fastest(partial(ddp.solve, name, max_iter=10**5), repeats) for name in ("pi", "mpi")
    }
    return {name: seconds for name, (seconds, _) in runs.items()}, runs["pi"][1]


def _against_quantecon() -> Iterator[Row]:
    _quantecon(as_quantecon(bl.Growth(n_k=33)), 1)
    theirs, exact = _quantecon(as_quantecon(model := bl.Growth(n_k=4097)), 2)
    ours, solution = solved(model, repeats=30)
    scanning, scanned = solved(model, search="exhaustive", repeats=10)
    for found in (solution, scanned):
        check((found.policy.ravel() == exact.sigma).all(), "the policy is not QuantEcon's")
    best = min(theirs.values())
    yield faster("n_k = 4,097 against QuantEcon's best method", best, ours)
    yield faster("The same with exhaustive search, which uses no structure", best, scanning)
    yield faster("n_k = 4,097 against QuantEcon's policy iteration", theirs["pi"], ours)
    large, solution = solved(bl.Growth(n_k=2**20 + 1))
    check(abs(solution.value[0, 0] - 174.41628107) < 1e-8, "the value at 2^20 + 1")
    yield faster("n_k = 2^20 + 1 against QuantEcon's best at 4,097", best, large)


def _against_mdpsolver() -> Row:
    ddp = as_quantecon(model := bl.Growth(n_k=1025))
    ours, solution = solved(model, repeats=30)

    def by_state(array: np.ndarray) -> list[Any]:
        return [part.tolist() for part in np.split(array, ddp.a_indptr[1:-1])]

    tables = {
        "rewards": ddp.R,
        "tranMatProbs": ddp.Q.data.reshape(-1, 2),
        "tranMatColumns": ddp.Q.indices.reshape(-1, 2),
    }
    lists, theirs = {name: by_state(table) for name, table in tables.items()}, []
    for algorithm in ("mpi", "pi"):
        for update, parallel in (("standard", True), ("standard", False), ("gs", False)):
            (solver := mdpsolver.model()).mdp(discount=model.beta, **lists)
            theirs.append(
                fastest(partial(solver.solve, algorithm, 1e-3, update, parallel=parallel), 1)[0]
            )
            check(
                np.allclose(solver.getValueVector(), solution.value.ravel(), atol=0.1), "mdpsolver"
            )
    return faster(
        "n_k = 1,025 against mdpsolver's best setting (to its default of 1e-3)", min(theirs), ours
    )


@numba.njit(error_model="numpy")
def _rbc_value_iteration(k: Any, output: Any, transition: Any, beta: float) -> Any:
    """Iterate to 1e-7; start each search at the last state's action; stop at a decrease."""
    n_z, n_k = output.shape
    value, policy, change = np.zeros((n_z, n_k)), np.zeros((n_z, n_k), np.int64), 1.0
    while change > 1e-7:
        expected, change = transition @ value, 0.0
        for j in range(n_z):
            action = 0
            for i in range(n_k):
                best = -math.inf
                for a in range(action, n_k):
                    total = (1 - beta) * math.log(output[j, i] - k[a]) + beta * expected[j, a]
                    if not total > best:
                        break
                    best, action = total, a
                change = max(change, abs(best - value[j, i]))
                value[j, i], policy[j, i] = best, action
    return policy


def _against_rbc() -> Row:
    model = rbc.model
    arrays = model.k, np.outer(model.z, model.k**model.alpha), model.transition.copy(), model.beta
    theirs, policy = fastest(partial(_rbc_value_iteration, *arrays), 4)
    ours, solution = solved(model, threads=1)
    check(policy[2, 999] == solution.policy[2, 999] == 5745, "the RBC check value")
    return faster(
        "The RBC benchmark against its authors' algorithm, compiled; one thread each", theirs, ours
    )


def _random_sparse(n: int, m: int) -> Any:
    rng = np.random.default_rng(0)
    odds = rng.dirichlet(np.ones(5), n * m).ravel()
    matrix = sparse.csr_matrix((odds, rng.integers(n, size=5 * n * m), np.arange(n * m + 1) * 5))
    return DiscreteDP(rng.normal(size=n * m), matrix, 0.95, *np.divmod(np.arange(n * m), m))


def _tables() -> Iterator[Row]:
    problems = {
        "growth, 2,050 states": as_quantecon(bl.Growth(n_k=1025)),
        "random dense, 1,000 states by 20 actions": random_discrete_dp(
            1000, 20, 0.95, random_state=0
        ),
        "random sparse, 3,000 states by 20 actions": _random_sparse(3000, 20),
        "random dense, 50 states by 5 actions": random_discrete_dp(50, 5, 0.95, random_state=0),
    }
    for name, ddp in problems.items():
        theirs, exact = _quantecon(ddp, 3)
        ours, solution = solved(bl.MDP.from_quantecon(ddp), repeats=10)
        check((solution.policy == exact.sigma).all(), name)
        yield faster(f"`MDP` against QuantEcon's best: {name}", min(theirs.values()), ours)


def rows() -> Iterator[Row]:
    yield from _against_quantecon()
    yield _against_mdpsolver()
    yield _against_rbc()
    yield from _tables()
