"""The frontal method against dense algebra, on any policy and any shocks."""

import numpy as np
import pytest
from quantecon import MarkovChain
from scipy import sparse

import bellmanlp as bl
from tasks.chains import elimination, ergodic
from tasks.chains.elimination import Elimination, FactoredChain
from tasks.grid.chain import GridChain
from tasks.grid.direct import factored_grid_chain
from tests.oracles import random_transition


def any_chain(seed):
    """In turn: rising or not, by points or by lotteries, and with shocks whose odds repeat."""
    rng = np.random.default_rng(seed)
    n_z, n_k, reach = rng.integers(1, 6), rng.integers(2, 40), rng.choice([1, 3, 40])
    moves = rng.integers(-reach, reach + 1, (n_z, n_k))
    policy = np.arange(n_k) + moves + seed // 2 % 2 * rng.choice([0, 0.3], (n_z, n_k))
    policy = np.clip(policy, 0, n_k - 1).astype(float if seed // 2 % 2 else np.int32)
    transition = random_transition(rng, n_z)
    if seed // 4 % 2:
        transition = transition[rng.integers(min(n_z, 2), size=n_z)]
    beta = rng.choice([0.0, 0.9, 0.9999])
    return GridChain(np.sort(policy) if seed % 2 else policy, transition, beta, 1)


@pytest.mark.parametrize("seed", range(48))
def test_values_visits_and_distributions_match_dense_algebra(seed):
    chain = any_chain(seed)
    matrix, source = chain.matrix().toarray(), np.random.default_rng(0).random(chain.n_states)
    system, found = np.eye(chain.n_states) - chain.beta * matrix, chain.direct.elimination
    np.testing.assert_allclose(found.solve(source), np.linalg.solve(system, source), 1e-9)
    np.testing.assert_allclose(
        found.solve_transposed(source), np.linalg.solve(system.T, source), 1e-9
    )
    labels, exact = ergodic.classes(chain), MarkovChain(matrix).stationary_distributions.sum(axis=0)
    ways = (
        factored_grid_chain(chain.policy, chain.transition, labels),
        FactoredChain.of(chain.matrix(), labels),
    )
    for moves in ways:
        np.testing.assert_allclose(ergodic._by_elimination([moves], labels, np.inf), exact, 1e-10)


def test_mass_that_spans_more_than_a_floats_range_keeps_its_ratios():
    n, up = 3000, 0.9
    for flip in (1, -1):
        matrix = sparse.diags_array([1 - up, up], offsets=[-flip, flip], shape=(n, n)).tocsr()
        matrix = sparse.csr_array(matrix + sparse.diags_array(1 - matrix.sum(axis=1)))
        moves = FactoredChain(elimination.csr_rows(matrix), np.ones((1, 1)), np.arange(n))
        mass = ergodic._by_elimination([moves], np.zeros(n, np.int32), np.inf)[::-flip]
        np.testing.assert_allclose(mass[:250], 8 / 9 * 9.0 ** -np.arange(250), 1e-11)


def test_independent_shocks_are_far_cheaper_to_eliminate():
    points, steps = np.arange(500), np.arange(-10, 11)[:, None]
    policy = np.clip(points + steps, 0, 499).astype(np.int32)
    iid, lasting = (bl.rouwenhorst(21, rho, 0.1).transition for rho in (0.0, 0.5))
    work = [
        Elimination(factored_grid_chain(policy, transition)).work for transition in (iid, lasting)
    ]
    assert 100 * work[0] < work[1]


def test_factors_that_would_not_fit_are_never_made(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_ENTRIES", 1)
    chain = any_chain(1)
    labels = ergodic.classes(chain)
    assert ergodic._by_elimination(chain.orderings(labels, np.inf), labels, np.inf) is None
    assert not chain.direct.beats(10**9)
