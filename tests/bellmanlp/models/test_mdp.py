import numpy as np
import pytest
from quantecon.markov import DiscreteDP, random_discrete_dp
from scipy import sparse

import bellmanlp as bl
from tests.oracles import EXACT_METHODS, assert_brackets, random_mdp

INF = np.inf
STAY = np.eye(2)[:, None, :].repeat(2, axis=1)


def puterman(beta):
    return bl.MDP([[5, 10], [-1, -INF]], [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 0]]], beta)


def in_form(form, reward, matrix, beta):
    n, m = reward.shape
    if form == "product":
        return bl.MDP(reward, matrix, beta)
    if form == "sparse product":
        return bl.MDP(reward, sparse.coo_matrix(matrix.reshape(-1, n)), beta)
    order = np.random.default_rng(0).permutation(n * m)
    rows = matrix.reshape(-1, n)[order]
    rows = sparse.csc_array(rows) if form == "sparse pairs" else rows
    return bl.MDP(reward.ravel()[order], rows, beta, order // m, order % m)


@pytest.mark.parametrize("method", EXACT_METHODS[:7], ids=str)
@pytest.mark.parametrize("form", ["product", "sparse product", "pairs", "sparse pairs"])
@pytest.mark.parametrize("seed", range(4))
def test_every_form_and_method_agrees_with_quantecon(seed, form, method):
    reward, matrix = random_mdp(seed)
    expected = DiscreteDP(reward, matrix, 0.9).solve("policy_iteration")
    solution = bl.solve(in_form(form, reward, matrix, 0.9), method)
    assert solution.converged
    assert_brackets(solution, expected.v)
    np.testing.assert_array_equal(solution.policy, expected.sigma)


@pytest.mark.parametrize("options", [{}, {"sparse": True, "k": 3}, {"sa_pair": True}])
def test_a_quantecon_problem_is_taken_as_it_is(options):
    ddp = random_discrete_dp(300, 5, beta=0.9999, random_state=1, **options)
    solution = bl.solve(bl.MDP.from_quantecon(ddp))
    assert solution.converged
    assert_brackets(solution, ddp.solve("policy_iteration").v)


@pytest.mark.parametrize("method", EXACT_METHODS[:7], ids=str)
def test_putermans_example_and_its_tie(method):
    assert bl.solve(puterman(0.95), method).value == pytest.approx([-60 / 7, -20], rel=1e-9)
    tied = bl.solve(puterman(10 / 11), method)
    assert tied.converged
    assert tied.value == pytest.approx([0, -11], abs=1e-7)


@pytest.mark.parametrize("method", EXACT_METHODS[:7], ids=str)
@pytest.mark.parametrize("level", [0.0, 3.0, -1e-39, 1e39])
def test_constant_rewards_tie_everywhere_and_stop(level, method):
    solution = bl.solve(bl.MDP(np.full((12, 4), level), random_mdp(0)[1], 0.9), method)
    assert solution.converged
    assert solution.value == pytest.approx(np.full(12, level * 10), rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["auto", "full-lp"])
@pytest.mark.parametrize("size", [1e-39, 1e39])
def test_the_size_of_rewards_does_not_matter(size, method):
    reward, matrix = random_mdp(2)
    plain, scaled = (
        bl.solve(bl.MDP(reward, matrix, 0.9)),
        bl.solve(bl.MDP(reward * size, matrix, 0.9), method),
    )
    assert scaled.converged
    np.testing.assert_allclose(scaled.value / size, plain.value, rtol=1e-11)


@pytest.mark.parametrize("method", ["auto", "full-lp"])
def test_separate_classes_of_very_different_size_are_each_accurate(method):
    solution = bl.solve(bl.MDP([[1e-39, 2e-39], [1e39, 2e39]], STAY, 0.9999), method)
    assert solution.converged
    assert solution.value == pytest.approx([2e-35, 2e43], rel=1e-10, abs=0)


def test_an_infeasible_pair_with_stored_zeros_is_ignored():
    matrix = sparse.csr_matrix(([1.0, 0.0, 0.0, 1.0, 0.0], [0, 1, 0, 1, 0], [0, 2, 3, 5]), (3, 2))
    solution = bl.solve(bl.MDP([1, -INF, 2], matrix, 0.5, [0, 0, 1], [0, 1, 7]))
    assert solution.value == pytest.approx([2, 4])
    assert solution.policy.tolist() == [0, 7]
    assert solution.ergodic().classes.tolist() == [0, 1]


def test_float32_rows_are_normalised_and_the_callers_arrays_are_left_alone():
    reward, matrix = random_mdp(5)
    single = matrix.astype(np.float32)
    model = bl.MDP(reward, single, 0.9999)
    np.testing.assert_array_equal(single, matrix.astype(np.float32))
    wide = single / single.sum(axis=2, keepdims=True, dtype=np.float64)
    expected = DiscreteDP(reward, wide, 0.9999).solve("policy_iteration").v
    reward[:] = 0
    np.testing.assert_allclose(bl.solve(model).value, expected, rtol=1e-9)


@pytest.mark.parametrize("beta", [0.95, 0.9999])
def test_a_sparse_chain_of_100000_states(beta):
    n = 100_000
    states = np.arange(n)
    targets = np.column_stack([np.minimum(states + 1, n - 1), states]).ravel()
    matrix = sparse.csr_array((np.ones(2 * n), targets, np.arange(2 * n + 1)))
    reward = np.repeat(states == n - 1, 2)
    solution = bl.solve(bl.MDP(reward, matrix, beta, np.repeat(states, 2), np.tile([0, 1], n)))
    assert solution.converged
    assert_brackets(solution, beta ** (n - 1 - states) / (1 - beta))


def test_two_large_classes_that_no_factorisation_suits():
    rng, n = np.random.default_rng(0), 20_000
    targets = rng.integers(n // 2, size=(n, 4)) + (np.arange(n) >= n // 2)[:, None] * (n // 2)
    matrix = sparse.csr_array((np.full(4 * n, 0.25), targets.ravel(), np.arange(n + 1) * 4), (n, n))
    value = rng.random(n) + 1e4 * (1 + (np.arange(n) >= n // 2))
    solution = bl.solve(
        bl.MDP(value - 0.9999 * (matrix @ value), matrix, 0.9999, np.arange(n), [0] * n)
    )
    assert solution.converged
    np.testing.assert_allclose(solution.value, value, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [-INF, -INF]], STAY, 0.9), "state 1 has no feasible action"),
        (([[1, np.nan], [1, 2]], STAY, 0.9), "R: got nan in state 0, action 1"),
        (([[1, 2], [INF, 2]], STAY, 0.9), "R: got inf in state 1, action 0"),
        (([[1, 2], [1, 2]], STAY * [1, 0.9], 0.9), "state 1, action 0 sums to 0.9.*row_sums"),
        (([[1, 2], [1, 2]], STAY * 2 - 0.5, 0.9), "state 0, action 0 holds -0.5"),
        (([[1, 2], [1, 2]], np.eye(2), 0.9), r"Q: got shape \(2, 2\)"),
        (([[1, 2], [1]], STAY, 0.9), "R: .* rows of equal length"),
        (([1, 2], np.eye(2), 0.9, [0, 0], [1, 1]), "state 0, action 1 is given twice"),
        (([1, 2], np.eye(2), 0.9, [0, 2], [0, 0]), "pair 1 names state 2"),
        (([1, 2], np.eye(2), 0.9, [0, 1], [0, -1]), "pair 1 names action -1"),
        (([1, 2], np.eye(2), 0.9, [0, 0], [0, 1]), "state 1 has no feasible action"),
        (([1, 2], np.eye(2), 0.9, [0, 1]), "give both"),
        (([[1, 2], [1, 2]], STAY, 1), "beta: got 1"),
        (([[1e306, 2], [1, 2]], STAY, 0.999), "overflow"),
    ],
)
def test_bad_input_names_the_state(arguments, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.MDP(*arguments))


def forest(ages):
    """Return P and R for waiting and for cutting."""
    wait, cut = np.zeros((2, ages, ages))
    wait[np.arange(ages), np.minimum(np.arange(ages) + 1, ages - 1)] = 0.9
    wait[:, 0], cut[:, 0] = 0.1, 1.0
    pay = {2: [[0, 0], [4, 2]], 3: [[0, 0], [0, 1], [4, 2]]}[ages]
    return np.array([wait, cut]), np.array(pay, float)


LISTINGS = {
    "array": np.array,
    "lists": np.ndarray.tolist,
    "sparse": lambda table: [sparse.csr_matrix(part) for part in table],
    "objects": lambda table: np.array([sparse.coo_matrix(part) for part in table], object),
}


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize(("ages", "value"), [(3, [26.244, 29.484, 33.484]), (2, [32.4, 36.4])])
def test_the_toolboxs_forest_in_every_layout(ages, value, listing):
    (P, R), listed = forest(ages), LISTINGS[listing]
    by_transition = np.where(P > 0, R.T[:, :, None], np.nan)
    for rewards in (R, sparse.csr_array(R), listed(by_transition)):
        assert bl.solve(bl.MDP.from_toolbox(listed(P), rewards, 0.9)).value == pytest.approx(value)
    by_state = bl.solve(bl.MDP.from_toolbox(listed(P), R[:, 0], 0.9))
    assert by_state.value == pytest.approx(value)  # waiting is always best


def test_tables_laid_out_by_action_are_pointed_to_from_toolbox():
    P, R = forest(3)
    for arguments in ((R, P), (P, R), (R, LISTINGS["sparse"](P))):
        with pytest.raises(bl.InputError, match=r"MDP\.from_toolbox"):
            bl.MDP(*arguments, 0.9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda P, R: (P.transpose(1, 0, 2), R), r"P: got 3 of shape \(2, 3\).*MDP\(R, Q"),
        (lambda P, R: (P, R.T), r"R: got shape \(2, 3\); for this P give"),
        (lambda P, R: (R, P), r"P: got shape \(3, 2\)"),
        (lambda P, R: ([], R), "P: got 0"),
        (lambda P, R: (P * 0.9, R), "P: the row of state 0, action 0 sums to 0.9"),
    ],
)
def test_bad_toolbox_tables_are_named(change, message):
    with pytest.raises(bl.InputError, match=message):
        bl.MDP.from_toolbox(*change(*forest(3)), 0.9)
