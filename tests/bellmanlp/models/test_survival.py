"""Survival, discount factors that vary, and the statistics of a population."""

import math

import numpy as np
import pytest

import bellmanlp as bl
from examples import firms
from tests.criteria import covers, random_tables, total_by_lp

pytestmark = pytest.mark.filterwarnings("ignore:the grid is coarse", "ignore:.* is piled up")

Z, P = np.array([0.5, 1.5]), np.array([[0.8, 0.2], [0.3, 0.7]])
DAMAGE, CHANCES, START = [0, 1, 2], [0.5, 0.3, 0.2], {"x": 3, "z": 0.5}


def reward(x, z, effort):
    return z * math.sqrt(x) - 0.4 * effort**2


def worn(x, effort, damage):
    return min(max(x + effort - 0.7 * damage, 0), 5)


def lasts(x, effort, damage):
    return 0.0 if x + effort < damage else 0.97 - 0.02 * damage


def patience(z, effort, damage):
    return (0.8 if z < 1 else 1.1) - 0.03 * effort + 0.01 * damage


def machine(**more):
    return bl.Model(
        states={"x": range(6)},
        shocks={"z": (Z, P)},
        actions={"effort": [0, 1, 2]},
        events={"damage": (DAMAGE, CHANCES)},
        motion={"x": worn},
        reward=reward,
        **more,
    )


def tables(weight):
    """Return the machine's rewards, and its rows times a weight that may depend on everything."""
    R, W = np.zeros((2, 6, 3)), np.zeros((2, 6, 3, 2, 6))
    for j, x, effort, damage in np.ndindex(2, 6, 3, 3):
        R[j, x, effort] = reward(x, Z[j], effort)
        lottery = np.maximum(1 - np.abs(np.arange(6) - worn(x, effort, damage)), 0)
        W[j, x, effort] += (
            CHANCES[damage] * weight(x, Z[j], effort, damage) * np.outer(P[j], lottery)
        )
    return R.reshape(12, 3), W.reshape(12, 3, 12)


def survives(x, z, effort, damage):
    return lasts(x, effort, damage)


CASES = {
    "survival": ({"beta": 0.9, "survival": lasts}, lambda *at: 0.9 * survives(*at), survives),
    "total": ({"beta": 1, "survival": lasts}, survives, survives),
    "constant": ({"beta": 1, "survival": 0.9}, lambda *_: 0.9, lambda *_: 0.9),
    "beta": ({"beta": patience}, lambda x, *rest: patience(*rest), None),
    "both": (
        {"beta": patience, "survival": lasts},
        lambda x, *rest: patience(*rest) * survives(x, *rest),
        survives,
    ),
}


def check_against_numpy(case):
    fields, weight, flow = CASES[case]
    (R, W), states = tables(weight), np.arange(12)
    for method in ("auto", "full-lp", "value-iteration"):
        solution = bl.solve(machine(**fields), method)
        assert solution.converged and covers(solution, total_by_lp(R, W))
    policy, start = solution.policy.ravel(), np.eye(12)[3]
    visits = np.linalg.solve(np.eye(12) - W[states, policy].T, start)
    np.testing.assert_allclose(solution.occupancy(START).ravel(), visits, 1e-9)
    moves = tables(flow or (lambda *_: 1))[1][states, policy]
    if flow:
        mass = np.linalg.solve(np.eye(12) - moves.T, start)
        np.testing.assert_allclose(solution.population(START).ravel(), mass, 1e-9)
        assert 1 - solution.mean("survival", initial=START) == pytest.approx(1 / mass.sum())
    else:
        mass = np.linalg.matrix_power(moves, 4096)[3]
    assert solution.mean("x", initial=START) == pytest.approx(mass @ (states % 6) / mass.sum())
    paths = solution.simulate(6, start=START, paths=4000)
    expected = np.linalg.matrix_power(moves, 5)[3]
    shares = np.bincount(paths.state[:, 5] + 1, minlength=13)[1:] / 4000
    np.testing.assert_allclose(shares, expected, atol=0.03)
    assert np.nanmean(paths.damage) == pytest.approx(0.7, abs=0.03)
    lazy = bl.evaluate(machine(**fields), {"effort": 0})
    assert covers(lazy, np.linalg.solve(np.eye(12) - W[:, 0], R[:, 0]), 1e-13)


@pytest.mark.parametrize("case", CASES)
def test_values_populations_and_paths_match_numpy(case):
    check_against_numpy(case)


def test_so_they_do_with_functions_compiled_into_the_search(fused):
    check_against_numpy("both")


@pytest.mark.parametrize("case", ["both", "constant"])
def test_a_horizon_has_survivors_by_age_and_pools_them(case):
    fields, weight, flow = CASES[case]
    (R, W), moves, states = tables(weight), tables(flow)[1], np.arange(12)
    solution = bl.solve(machine(horizon=5, terminal=lambda x: x, **fields))
    value, mass = states % 6, [np.eye(12)[3]]
    for t in reversed(range(5)):
        value = (R + W @ value).max(axis=1)
        np.testing.assert_allclose(solution.value[t].ravel(), value, 1e-13)
    for policy in solution.policy.reshape(5, 12)[:-1]:
        mass.append(mass[-1] @ moves[states, policy])
    mass, x = np.array(mass), states % 6
    np.testing.assert_allclose(solution.population(START).reshape(5, 12), mass, 1e-12)
    np.testing.assert_allclose(solution.distribution(START).sum(axis=(1, 2)), 1)
    means, pooled = mass @ x / mass.sum(axis=1), mass.sum(axis=0) / mass.sum()
    np.testing.assert_allclose(solution.mean("x", initial=START), means)
    assert solution.mean("x", initial=START, pool=True) == pytest.approx(pooled @ x)
    gini = pooled @ np.abs(x[:, None] - x) @ pooled / 2 / (pooled @ x)
    assert solution.gini("x", initial=START, pool=True) == pytest.approx(gini)
    ages = [3, 0, 1, 0, 4]
    assert solution.mean("x", initial=START, pool=ages) == pytest.approx(means @ ages / 8)
    alive = solution.simulate(start=START, paths=4000).alive.mean(axis=0)
    np.testing.assert_allclose(alive, mass.sum(axis=1), atol=0.03)


def test_a_life_table_may_leave_nobody():
    solution = bl.solve(machine(beta=0.9, horizon=4, survival=[0.5, 0, 1, 1]))
    np.testing.assert_allclose(solution.population(START).sum(axis=(1, 2)), [1, 0.5, 0, 0])
    np.testing.assert_array_equal(
        solution.mean("survival", initial=START), [0.5, 0, np.nan, np.nan]
    )
    assert np.isnan(solution.quantile("x", [0.1, 0.9], initial=START)[2:]).all()
    assert np.isnan(solution.gini("x", initial=START)[2:]).all()
    with pytest.raises(bl.InputError, match="nobody survives to period t = 2"):
        solution.mean(initial=START, pool=[1, 1, 1, 1])


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_tables_survival_follows_its_pairs_in_any_order(horizon):
    R, Q = random_tables(3)
    rng, (states, actions) = np.random.default_rng(0), np.nonzero(-np.inf < R)
    survival, order = rng.random(R.shape).round(1), rng.permutation(len(states))
    pairs, W = (states[order], actions[order]), 0.9 * survival[..., None] * Q
    values = [np.zeros(len(R))]
    for _ in range(horizon or 500):
        values.insert(0, (R + W @ values[0]).max(axis=1))
    value = np.array(values[: horizon or 1])
    Q[survival == 0] = 0
    model = bl.MDP(R[pairs], Q[pairs], 0.9, *pairs, survival=survival[pairs], horizon=horizon)
    assert covers(bl.solve(model), value, 1e-14)
    indices = {"s_indices": model.s_indices, "a_indices": model.a_indices}
    for doubled in (model.replace(R=2 * model.R), model.replace(R=2 * model.R, **indices)):
        assert covers(bl.solve(doubled), 2 * value, 1e-14)


@pytest.mark.parametrize(
    "tax", [0.0, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.1, 0.2))]
)
def test_the_firms_match_the_replication(tax):
    solution, (price, size) = bl.solve(firms.model.replace(tax=tax)), firms.PUBLISHED[tax]
    assert solution.equilibrium.unknowns["p"] == pytest.approx(price, abs=6e-4)
    assert solution.mean("n_next", initial=firms.ENTRANTS) == pytest.approx(size, abs=0.06)
    assert 1 / solution.population(firms.ENTRANTS).sum() == pytest.approx(0.30, abs=0.006)


def saving(a, y, a_next):
    c = 1.02 * a + y - a_next
    return math.log(c) if c > 0 else -math.inf


@pytest.mark.slow
def test_changing_patience_gives_sequence_jacobians_mean():
    moves = [[0.98, 0.02, 0], [0.01, 0.98, 0.01], [0, 0.02, 0.98]]
    model = bl.Model(
        states={"a": np.geomspace(0.25, 150.25, 2000) - 0.25},
        shocks={"patience": ([0.94, 0.96, 0.98], moves), "y": bl.rouwenhorst(5, 0.9, 0.2)},
        reward=saving,
        beta=lambda patience: patience,
        continuous="a_next",
    )
    assert bl.solve(model).mean("a") == pytest.approx(2.2290, 5e-4)


def test_perpetual_youth_is_valued_as_impatience_but_counted_by_age():
    states, shocks = {"a": np.linspace(0, 10, 60)}, {"y": bl.rouwenhorst(2, 0.5, 0.4)}
    model = bl.Model(states=states, shocks=shocks, reward=saving, beta=0.98)
    young, impatient = bl.solve(model.replace(survival=0.99)), bl.solve(model.replace(beta=0.9702))
    np.testing.assert_allclose(young.value, impatient.value, 1e-11)
    assert young.population({"a": 0}).sum() == pytest.approx(100)
    assert young.mean(initial={"a": 0}) < impatient.mean()
    assert young.grid_error(initial={"a": 0}).mean > 0
    with pytest.raises(bl.InputError, match="use population"):
        young.ergodic()
    with pytest.warns(bl.BellmanWarning, match="initial: none was given"):
        young.mean()


def test_discount_factors_that_diverge_under_any_policy_are_an_error():
    """The better looking action is harmless. The other is worth infinity."""
    model = bl.Model(
        states={"x": [0]},
        actions={"bold": [0, 1]},
        reward=lambda bold: 5.0 if bold else -1.0,
        beta=lambda bold, growth=2.0: growth if bold else 0.9,
    )
    for growth in (2.0, 1.0001):
        with pytest.raises(bl.InputError, match=r"beta: .*\(x index 0\).* diverges"):
            bl.solve(model.replace(growth=growth))
    with pytest.raises(bl.InputError, match="unbounded from state"):
        bl.solve(model.replace(growth=1.0))
    assert covers(bl.solve(model.replace(growth=0.5)), 10.0, 0)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"survival": lambda x: 0.3 * x}, "survival: got 1.2 in the state .*x = 4"),
        ({"survival": lambda x, effort: 0.5 - (effort > 0)}, "survival: got -0.5 in the state"),
        ({"beta": lambda x: x - 1}, "beta: got -1 in the state .*x = 0"),
        ({"survival": 1.5}, r"survival: got 1.5; choose a number in \[0, 1\]"),
        ({"survival": [0.5, 0.5]}, "survival: got 2 numbers.*set a horizon"),
        ({"survival": [0.5, 2], "horizon": 2}, "survival: got 2 in period t = 1"),
        ({"beta": lambda beta: beta}, "beta: takes 'beta', but the model has a function"),
        ({"beta": 1.2, "survival": lasts}, "beta: got 1.2"),
        ({"beta": 1, "survival": 1}, "nothing ends the process"),
    ],
)
def test_bad_weights_are_refused(fields, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(machine(**{"beta": 0.9} | fields))


def test_a_tables_survival_is_checked():
    with pytest.raises(bl.InputError, match=r"survival: got 1\.5 in state 0, action 1"):
        bl.MDP([[0, 1]], [[[1], [1]]], 0.9, survival=[[0.5, 1.5]])


def test_a_parameter_may_still_be_named_survival():
    def pay(survival):
        return survival

    model = bl.Model(states={"x": [0]}, reward=pay, beta=0.5, params={"survival": 0.2})
    solution = bl.solve(model.replace(survival=0.4))
    assert solution.value[0] == pytest.approx(0.8) and solution.ergodic().main == 0


def test_patience_that_just_offsets_a_constant_risk_is_no_free_wait():
    """Moving from 0 to 1 and back pays nothing, and only the second move is discounted."""
    model = bl.Model(
        states={"x": [0, 1]},
        actions={"cash": [0, 1]},
        motion={"x": lambda x: 1 - x},
        reward=lambda x, cash: cash * (1.0 - x),
        beta=lambda x: 1.0 if x else 2.0,
        survival=0.5,
    )
    assert covers(bl.solve(model), [2, 1], 1e-15)


@pytest.mark.slow
def test_a_continuous_effort_may_buy_survival_and_patience():
    """The value solves v = 1 - e^2 + 0.9 (0.5 + 0.4 e) v, at the best e = 0.18 v."""
    fields = {"states": {"x": [0]}, "reward": lambda e: 1 - e**2, "continuous": "e"}
    value = np.roots([0.18**2, -0.55, 1]).min()
    for weights in (
        {"beta": 0.9, "survival": lambda e: 0.5 + 0.4 * e},
        {"beta": lambda e: 0.45 + 0.36 * e},
    ):
        solution = bl.solve(bl.Model(actions={"e": np.linspace(0, 1, 6)}, **fields, **weights))
        assert covers(solution, value, 1e-14)
        assert solution.choices["e"] == pytest.approx(0.18 * value, 1e-4)
        with pytest.warns(bl.BellmanWarning, match="linear between them, and there are only 2"):
            bl.solve(solution.model.replace(actions={"e": [0, 1]}))


def test_a_function_that_is_replaced_takes_its_parameters_with_it():
    model = machine(beta=lambda damage, rate=0.1: math.exp(-rate * damage)).replace(rate=0.2)
    assert not model.replace(beta=0.9).params and not model.replace(criterion="average").params
    assert model.replace(survival=0.9).params == {"rate": 0.2}
