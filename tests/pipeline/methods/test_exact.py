import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import bellmanlp as bl
from pipeline.methods.grid_generation import every_constraint
from pipeline.solve import bounds
from pipeline.solve.context import Run, Settings
from tasks.bellman import search
from tasks.cuts import EVERY_STATE, Cuts
from tasks.policy import Iterate
from tests.oracles import EXACT_METHODS, HARD, assert_brackets, exact, random_growth, reward_table


@pytest.mark.parametrize(
    ("n_k", "first", "last", "digits"),
    [
        (33, 173.611057903229, 232.487564006357, 11),
        (1025, 174.414872657560, 233.081347755890, 11),
        (4097, 174.416190381770, 233.082001783491, 11),
        (2**20 + 1, 174.41628107, 233.08203731, 8),
    ],
)
def test_base_calibration_has_the_reference_values(n_k, first, last, digits):
    solution = bl.solve(bl.Growth(n_k=n_k))
    assert solution.converged
    assert solution.value[[0, 1], [0, -1]] == pytest.approx([first, last], abs=10**-digits)


@pytest.mark.parametrize(("n_k", "count"), [(33, 1206), (1025, 1_158_901), (4097, 18_516_629)])
def test_base_calibration_has_the_reference_number_of_constraints(n_k, count):
    assert every_constraint(bl.Growth(n_k=n_k)._operator()).size == count


@pytest.mark.parametrize(
    ("n_k", "moments"),
    [
        (1025, [187.5925, 82.3440, 58.4033, 104.6243]),
        (2049, [178.3112, 81.8033, 66.3680, 107.1037]),
        (4097, [172.6262, 83.0954, 69.1226, 108.4632]),
        (2**20 + 1, [174.5761, 82.8306, 68.0463, 108.1064]),
    ],
)
@pytest.mark.filterwarnings("ignore:the grid is coarse")
def test_hard_calibration_has_the_reference_moments_and_tight_bounds(n_k, moments):
    solution = bl.solve(bl.Growth(n_k=n_k, **HARD))
    assert ((solution.upper - solution.lower) <= 1e-9 * np.abs(solution.value)).all()
    assert solution.ergodic().moments[0] == pytest.approx(moments, abs=6e-5)


@pytest.mark.parametrize(("row_sums", "action"), [("as_given", 5745), ("normalize", 5744)])
def test_rbc_benchmark_has_the_published_check_value(row_sums, action):
    rows = np.zeros((5, 5))
    rows[0, :2], rows[1, :3] = (0.9727, 0.0273), (0.0041, 0.9806, 0.0153)
    rows[2, 1:4], rows[3:] = (0.0082, 0.9837, 0.0082), rows[1::-1, ::-1]
    model = bl.Growth(
        alpha=1 / 3,
        beta=0.95,
        delta=1,
        rho=0,
        transition=rows,
        row_sums=row_sums,
        z=[0.9792, 0.9896, 1, 1.0106, 1.0212],
        k_grid=0.5 * (0.95 / 3) ** 1.5 + 1e-5 * np.arange(17820),
    )
    solution = bl.solve(model)
    assert solution.converged
    assert solution.policy[2, 999] == action
    assert solution.k_next[2, 999] == pytest.approx(
        0.1465491437 - 1e-5 * (5745 - action), abs=1e-10
    )


def test_log_utility_with_full_depreciation_approaches_the_closed_form():
    model = bl.Growth(n_k=20001, rho=0, delta=1)
    closed = model.alpha * model.beta * model.z[:, None] * model.k**model.alpha
    assert np.abs(bl.solve(model).k_next - closed).max() < model.k[1] - model.k[0]


@pytest.mark.parametrize("method", [*EXACT_METHODS, bl.ValueIteration(early_stop=True)], ids=str)
@pytest.mark.parametrize("seed", range(10))
def test_every_method_agrees_with_quantecon(seed, method):
    model = random_growth(seed)
    value, policy = exact(model)
    solution = bl.solve(model, method, search="exhaustive" if seed % 3 == 0 else "auto")
    assert solution.converged
    assert_brackets(solution, value)
    np.testing.assert_array_equal(solution.policy, policy)
    np.testing.assert_allclose(solution.value, value, atol=1e-9 * np.abs(value).max())


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_default_agrees_with_quantecon_through_several_grids(seed):
    model = random_growth(seed, most=700).replace(beta=[0.9, 0.99, 0.999][seed % 3])
    solution = bl.solve(model)
    assert solution.converged
    assert_brackets(solution, exact(model)[0])


@pytest.mark.parametrize("method", ["auto", bl.GridGeneration(master="highs"), "value-iteration"])
def test_hard_values_are_relatively_accurate_in_every_state(method):
    model = bl.Growth(n_k=513, **HARD)
    solution, (value, policy) = bl.solve(model, method), exact(model)
    assert ((solution.upper - solution.lower) <= 1e-9 * np.abs(value)).all()
    np.testing.assert_allclose(solution.value, value, rtol=1e-9)
    np.testing.assert_array_equal(solution.policy, policy)


@pytest.mark.parametrize(
    "model",
    [
        bl.Growth(k_grid=[50.0]),
        bl.Growth(n_k=2),
        bl.Growth(n_k=300, z=[1.0]),
        bl.Growth(n_k=200, rho=1),
        bl.Growth(n_k=300, beta=0.9999),
        bl.Growth(n_k=200, beta=0.01),
        bl.Growth(n_k=300, rho=-30),
        bl.Growth(n_k=300, transition=[[0, 1], [1, 0]]),
        bl.Growth(n_k=300, transition=np.eye(2)),
        bl.Growth(n_k=200, shocks=bl.tauchen(9, 0.0, 0.1)),
        bl.Savings(n_k=300, k_min=-2, rho=-1),
        bl.Savings(n_k=300, r=-0.02),
    ],
    ids=repr,
)
def test_unusual_models_are_solved(model):
    solution = bl.solve(model)
    assert solution.converged
    assert_brackets(solution, exact(model)[0])


@pytest.mark.parametrize("method", EXACT_METHODS[2:], ids=str)
def test_an_early_stop_warns_and_keeps_valid_bounds(method):
    model = bl.Growth(n_k=301, **HARD)
    with pytest.warns(bl.BellmanWarning, match="max_rounds"):
        solution = bl.solve(model, method, max_rounds=1)
    assert not solution.converged
    assert_brackets(solution, exact(model)[0])


def test_a_tolerance_below_round_off_is_not_claimed():
    with pytest.warns(bl.BellmanWarning, match="loosen tol"):
        assert not bl.solve(bl.Growth(n_k=33), tol=1e-17).converged


@pytest.mark.parametrize("sharpen", [False, True])
def test_bounds_hold_around_any_value_and_policy(sharpen):
    model = random_growth(3)
    problem, value = model._problem(), exact(model)[0].ravel()
    policy, guess = (
        problem.operator.feasible_actions(),
        value * np.random.default_rng(0).normal(1, 0.3, value.size),
    )
    near = Iterate(problem.policy(policy, 1), guess, np.abs(value))
    found = bounds.certify(problem, Run(Settings(), 1), near, None, sharpen)
    assert (found.lower <= value).all() and (value <= found.upper).all()


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), cut=st.floats(0.01, 0.99))
def test_monotone_search_is_exact_for_any_trial_value_and_any_blocks(seed, cut):
    model = random_growth(seed, most=200)
    problem, trial = (
        model._problem(),
        np.random.default_rng(seed).normal(size=(len(model.z), model.n_k)),
    )
    best = (reward_table(model) + model.beta * (model.transition @ trial)[:, None]).argmax(axis=2)
    edges = [0, max(1, int(cut * trial.size)), trial.size]
    for exhaustive in (False, True):
        parts = [
            search(problem.operator, trial.ravel(), edges[n : n + 2], EVERY_STATE, exhaustive, 1)
            for n in (0, 1)
        ]
        np.testing.assert_array_equal(Cuts.join(parts).actions, best.ravel())


def test_threads_and_search_change_no_bit():
    model = bl.Growth(n_k=20001, **HARD)
    one, three = bl.solve(model, threads=1), bl.solve(model, threads=3)
    scanned = bl.solve(model, search="exhaustive")
    np.testing.assert_array_equal(one.value, three.value)
    np.testing.assert_array_equal(one.policy, scanned.policy)
    assert (one.search, scanned.search) == ("monotone", "exhaustive")
    assert scanned.history["full_searches"][-1] <= 3
