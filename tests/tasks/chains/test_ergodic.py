import math
from contextlib import nullcontext

import numpy as np
import pytest
from quantecon import MarkovChain
from scipy import sparse

import bellmanlp as bl
from examples import rbc
from tasks.chains import elimination, ergodic
from tasks.chains.evaluation import Chain
from tasks.grid.chain import GridChain
from tests.oracles import HARD, random_transition


def ergodic_of(matrix):
    n = matrix.shape[0]
    return bl.solve(bl.MDP(np.ones(n), matrix, 0.5, np.arange(n), np.zeros(n))).ergodic()


@pytest.mark.parametrize("iterate", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_any_policy_on_a_grid_matches_quantecon(seed, iterate, monkeypatch):
    if iterate:
        monkeypatch.setattr(ergodic, "_CHEAP", 0)
        monkeypatch.setattr(ergodic, "_EFFORTS", ((0, 25), (0, 400), *ergodic._EFFORTS[2:]))
    rng = np.random.default_rng(seed)
    n_z, n_k = int(rng.integers(1, 4)), int(rng.integers(2, 40))
    policy = np.clip(np.arange(n_k) + rng.integers(-2, 3, (n_z, n_k)), 0, n_k - 1).astype(np.int32)
    policy = np.sort(policy) if seed % 2 else policy
    chain = GridChain(policy, random_transition(rng, n_z), 0.9, 1)
    found = ergodic.stationary(chain, 1)
    ours = [found.mass * (found.labels == c) for c in range(found.labels.max() + 1)]
    theirs = MarkovChain(chain.matrix().toarray()).stationary_distributions
    np.testing.assert_allclose(ours, sorted(theirs, key=lambda p: np.flatnonzero(p)[0]), atol=1e-9)
    np.testing.assert_array_equal(Chain.recurrent_classes(chain) < 0, found.labels < 0)


def test_a_periodic_chain_and_an_absorbing_state_are_separate_classes():
    found = ergodic_of(np.eye(5)[[1, 2, 0, 3, 0]])
    np.testing.assert_allclose(list(found.distributions), [[1 / 3] * 3 + [0, 0], [0, 0, 0, 1, 0]])
    assert found.classes.tolist() == [0, 0, 0, 1, -1]
    np.testing.assert_allclose(
        found.moments, [[1, (2 / 3) ** 0.5, 0, (2 / 3) ** 0.25], [3, 0, 0, 0]], atol=1e-5
    )


def test_a_nearly_reducible_chain_is_weighed_exactly():
    found = ergodic_of(np.array([[1 - 1e-15, 1e-15], [3e-15, 1 - 3e-15]]))
    np.testing.assert_allclose(found.distributions[0], [0.75, 0.25], rtol=1e-12)


def test_a_wide_nearly_reducible_chain_is_weighed_by_aggregation(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_ENTRIES", 7e5)
    rng, n = np.random.default_rng(0), 2000
    halves = [
        sum(sparse.eye_array(n, format="csr")[rng.permutation(n)] for _ in range(4)) / 4
        for _ in "ab"
    ]
    leaks = sparse.csr_array(([1e-13, 3e-13], ([0, n], [n, 0])), shape=(2 * n, 2 * n))
    mass = ergodic_of(sparse.block_diag(halves) + leaks).distributions[0]
    np.testing.assert_allclose(mass, np.repeat([0.75, 0.25], n) / n, rtol=1e-6)


@pytest.mark.parametrize(
    ("transition", "shares"),
    [([[0, 1], [1, 0]], [0.5, 0.5]), ([[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]], [0.75, 0.25])],
)
def test_periodic_and_sticky_shocks_keep_their_own_odds_on_a_large_grid(transition, shares):
    found = bl.solve(bl.Growth(n_k=16385, transition=transition)).ergodic()
    for mass in found.distributions:
        assert mass.min() >= 0
        np.testing.assert_allclose(mass.sum(axis=1), shares, rtol=1e-8)


def test_a_long_drifting_chain_does_not_overflow():
    n = 100_000
    moves = sparse.diags_array([np.full(n - 1, 0.2), np.full(n - 1, 0.8)], offsets=[-1, 1])
    mass = ergodic_of(moves + sparse.diags_array(1 - moves.sum(axis=1))).distributions[0]
    np.testing.assert_allclose(mass[:-31:-1], 0.75 * 0.25 ** np.arange(30), rtol=1e-10)


def test_as_many_classes_as_states_stay_sparse():
    found = ergodic_of(sparse.eye_array(100_000))
    assert len(found.distributions) == 100_000
    assert found.distributions[-1][-1] == 1
    assert found.moments[77, 0] == 77


def test_mass_at_the_end_of_the_grid_warns():
    solution = bl.solve(bl.Growth(n_k=513, **{**HARD, "k_max": 100}))
    with pytest.warns(bl.BellmanWarning, match="piled up at k_max"):
        solution.ergodic()


def test_rows_kept_as_given_are_normalised_for_the_distribution():
    solution = bl.solve(rbc.model)
    (mass,), rows = solution.ergodic().distributions, rbc.model.transition
    shocks = MarkovChain(rows / rows.sum(axis=1, keepdims=True)).stationary_distributions[0]
    np.testing.assert_allclose(mass.sum(axis=1), shocks, rtol=1e-8)
    assert solution.ergodic().moments[0, 0] == pytest.approx(0.1782, abs=2e-4)


def test_a_table_kept_as_given_is_normalised_for_the_distribution():
    leaky = bl.MDP([[1], [1]], [[[0.25, 0.25]], [[0.1, 0.9]]], 0.5, row_sums="as_given")
    np.testing.assert_allclose(bl.solve(leaky).ergodic().distributions[0], [1 / 6, 5 / 6])


@pytest.mark.parametrize(
    ("mass", "message"),
    [([0, 0], "sums to 0"), ([1.5, -0.5], "negative"), ([0.5, 0.5], "not stationary")],
)
def test_a_wrong_distribution_is_never_returned(mass, message, monkeypatch):
    monkeypatch.setattr(ergodic, "_by_elimination", lambda *_: np.array(mass, float))
    with pytest.raises(bl.SolverError, match=message):
        ergodic_of(np.array([[0.9, 0.1], [0.5, 0.5]]))


def test_a_trap_at_the_lowest_point_misleads_nothing(tmp_path):
    grid = np.linspace(1e-6, 2, 500)
    model = bl.Growth(k_grid=grid, alpha=0.65, beta=0.95, rho=0, delta=1, z=[1])
    solution = bl.solve(model)
    found = solution.ergodic()  # a warning would fail the test
    assert found.moments[0, 0] == 1e-6
    assert found.moments[found.main, 0] == pytest.approx(0.2525, abs=1e-4)
    assert solution.simulate(5).k == pytest.approx(0.2525, abs=1e-4)
    with pytest.warns(bl.BellmanWarning, match="2 recurrent classes"):
        (row,) = bl.sweep(model, {}, out=tmp_path).table().itertuples()
    assert row.mean == pytest.approx(0.2525, abs=1e-4) and "piled" not in row.warnings


def test_the_shares_of_classes_are_those_of_the_gamblers_ruin():
    n, states = 60, np.arange(1, 59)
    matrix = np.diag(np.isin(np.arange(n), [0, n - 1]).astype(float))
    matrix[states, states + 1], matrix[states, states - 1] = 0.51, 0.49
    ratio = 0.49 / 0.51
    rich = ((1 - ratio ** np.arange(n)) / (1 - ratio ** (n - 1))).mean()
    solution = bl.solve(bl.MDP(np.ones(n), matrix, 0.5, np.arange(n), np.zeros(n)))
    np.testing.assert_allclose(solution._long_run[1], [1 - rich, rich], rtol=1e-9)
    assert solution.simulate(1).state == [n - 1]


def household(k, z, k_next, limit=-math.inf):
    c = z + 1.01 * k - k_next
    return math.log(c) if c > 0 and k_next >= limit else -math.inf


@pytest.mark.parametrize(
    ("k_min", "limit", "warns"),
    [(0, -99.0, False), (1e-10, -99.0, False), (-2, -99.0, False), (3, 3.0, False), (3, 0.0, True)],
)
@pytest.mark.filterwarnings("ignore:the grid is coarse")
def test_a_users_own_borrowing_limit_is_not_a_short_grid(k_min, limit, warns):
    shocks = bl.Savings().z, bl.Savings().transition
    model = bl.GridModel(reward=household, k_min=k_min, k_max=20, n_k=200, beta=0.96, shocks=shocks)
    solution = bl.solve(model.replace(limit=limit))
    with pytest.warns(bl.BellmanWarning, match="at k_min") if warns else nullcontext():
        assert solution.ergodic().distributions[0][:, 0].sum() > 0.05


def test_a_band_with_a_few_wide_rows_is_cheap_to_eliminate():
    rng, n = np.random.default_rng(0), 400
    reach = np.where(np.arange(n) < 100, 100, 2)
    apart = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    matrix = rng.random((n, n)) * (apart <= np.minimum.outer(reach, reach))
    matrix /= matrix.sum(axis=1, keepdims=True)
    moves = elimination.FactoredChain.of(sparse.csr_array(matrix), labels := np.zeros(n, np.int32))
    mass = ergodic._by_elimination([moves], labels, n * 100**2 / 4)
    system = np.vstack([(matrix.T - np.eye(n))[1:], np.ones(n)])
    np.testing.assert_allclose(mass, np.linalg.solve(system, np.eye(n)[-1]), rtol=1e-7)
