"""The ways of factorising and scaling a table's chain, against dense linear algebra."""

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse

import bellmanlp as bl
from benchmarks.estimation import bus_engines
from tasks.chains.evaluation import Chain, scale_of
from tasks.table import operator
from tasks.table.kernels import largest_rise


def random_rows(n, entries, seed=0):
    rng, matrix = np.random.default_rng(seed), np.zeros((n, n))
    targets = rng.integers(n, size=(n, entries))
    np.add.at(matrix, (np.arange(n)[:, None], targets), rng.random((n, entries)))
    return matrix / matrix.sum(axis=1, keepdims=True)


def chain_of(matrix, beta, **options):
    n = len(matrix)
    model = bl.MDP(np.zeros((n, 1)), matrix[:, None], beta, **options)
    return model._table.chain(np.zeros(n, np.int32), 1)


@pytest.mark.parametrize("budget", [0, np.inf])
@pytest.mark.parametrize("beta", [0.0, 0.5, 0.9999])
@pytest.mark.parametrize(("n", "entries"), [(1, 1), (60, 1), (60, 3), (60, 12), (60, 200)])
@pytest.mark.parametrize("total", [1.0, 0.9])
def test_every_factorisation_solves_the_system(n, entries, beta, total, budget, monkeypatch):
    monkeypatch.setattr(operator, "_ELIMINATION_BUDGET", (budget, 0))
    matrix, source = total * random_rows(n, entries), np.cos(np.arange(n))
    chain = chain_of(matrix, beta, row_sums="as_given")
    expected = np.linalg.solve(np.eye(n) - beta * matrix, source)
    assert np.abs(chain.inverse()(source) - expected).max() < 1e-10 * np.abs(expected).max()
    assert np.array_equal(source, np.cos(np.arange(n)))
    assert np.allclose(chain.matrix().toarray(), matrix, 1e-15, 0)


def test_the_bus_engines_are_solved_without_a_matrix(monkeypatch):
    monkeypatch.setattr(Chain, "matrix", lambda _: pytest.fail("a matrix was built"))
    solution = bl.solve(bl.MDP(*bus_engines()))
    expected = DiscreteDP(*bus_engines()).solve("policy_iteration")
    assert solution.converged and np.array_equal(solution.policy, expected.sigma)
    assert (solution.lower <= expected.v).all() and (expected.v <= solution.upper).all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("absorbs", [False, True])
@pytest.mark.parametrize("guess", [None, 0.0, 1000.0])
def test_the_value_is_the_scale_only_if_it_cannot_vanish(sign, absorbs, guess):
    n, beta = 40, 0.99
    matrix, reward = random_rows(n, 3), sign * np.arange(float(n))
    if absorbs:
        matrix[0] = np.eye(n)[0]
    system = np.eye(n) - beta * matrix
    value = np.linalg.solve(system, reward) if guess is None else np.full(n, sign * guess)
    scale = scale_of(chain_of(matrix, beta), reward, value)
    assert (scale is value) == (not absorbs and guess != 0)
    if guess is None or scale is not value:
        expected = np.linalg.solve(system, np.maximum(np.abs(reward), 1e-6))
        assert np.allclose(np.abs(scale), expected, 0.06, 0)


def test_a_dense_table_is_compressed_as_scipy_would():
    matrix = random_rows(50, 4)
    found, expected = bl.MDP(np.zeros((50, 1)), matrix[:, None], 0.9).Q, sparse.csr_array(matrix)
    for name in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
        assert getattr(found, name).dtype == getattr(expected, name).dtype


def test_the_largest_rise_does_not_hide_a_nan():
    before = np.array([1.0, -4.0, 2.0])
    assert largest_rise(before, np.array([0.5, -5.0, -1.0])) == (-0.5, 9.0)
    assert np.isnan(largest_rise(before, np.array([0.0, np.nan, 7.0]))[0])
