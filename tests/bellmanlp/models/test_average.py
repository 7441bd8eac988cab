"""The long-run average reward."""

import numpy as np
import pytest
from scipy import sparse, stats

import bellmanlp as bl
from examples import lost_sales
from tests.criteria import covers, gain_by_lp, limiting_matrix, random_tables

METHODS = "auto", "full-lp", bl.ConstraintGeneration(master="highs")


def average(R, Q, **more):
    return bl.MDP(R, Q, criterion="average", **more)


def bias_of(P, rewards):
    limit = limiting_matrix(P)
    return np.linalg.solve(np.eye(len(P)) - P + limit, rewards - limit @ rewards), limit @ rewards


@pytest.mark.parametrize("successors", [1, 3])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_random_tables_agree_with_the_lp(method, successors):
    """With one successor, the chains are periodic and many have several classes."""
    for seed in range(25):
        R, Q = random_tables(seed, successors)
        solution, states = bl.solve(average(R, Q), method), np.arange(len(R))
        assert solution.converged and covers(solution, gain_by_lp(R, Q)), seed
        bias, gains = bias_of(Q[states, solution.policy], R[states, solution.policy])
        np.testing.assert_allclose(gains, solution.gain, 1e-8)
        np.testing.assert_allclose(solution.value, bias, atol=1e-7 * np.abs(R[:, 0]).max())
        best = solution.action_values().max("action").values
        np.testing.assert_allclose(best, solution.value, atol=1e-7 * np.abs(R[:, 0]).max())


@pytest.mark.parametrize("lead_time", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_lost_sales_cost_what_is_published(lead_time):
    solution = bl.solve(lost_sales.inventory(lead_time))
    assert -solution.gain == pytest.approx(lost_sales.PUBLISHED[lead_time], abs=6e-7)
    assert solution.mean("reward") == pytest.approx(solution.gain, 1e-8)
    assert solution.mean("value") == pytest.approx(0, abs=1e-7)


def test_the_best_s_S_policy_is_zheng_and_federgruens():
    def reward(x, level, demand):
        left = level - demand
        return -64 * (level > x) - max(left, 0) - 9 * max(-left, 0) if level >= x else -np.inf

    demands = np.arange(45)
    model = bl.Model(
        states={"x": range(-45, 71)},
        actions={"level": range(-45, 71)},
        events={"demand": (demands, stats.poisson.pmf(demands, 10))},
        motion={"x": lambda level, demand: max(level - demand, -45)},
        reward=reward,
        criterion="average",
    )
    solution, x = bl.solve(model), np.arange(-45, 71)
    assert -solution.gain == pytest.approx(35.022, abs=5e-4)
    np.testing.assert_array_equal(solution.choices["level"], np.where(x <= 6, 40, x))
    rule = bl.evaluate(model, {"level": lambda x: 40 if x <= 6 else x})
    assert rule.gain == pytest.approx(solution.gain, 1e-10)


def test_separate_classes_of_one_gain_each_get_a_bias_of_mean_zero():
    moves = [1, 0, 3, 2, 0]
    Q = np.eye(5)[moves][:, None]
    Q[4, 0] = [0.25, 0, 0.75, 0, 0]
    solution = bl.solve(average([[0], [2], [5], [-3], [7]], Q))
    assert solution.gain == pytest.approx(1)
    np.testing.assert_allclose(solution.value, [-0.5, 0.5, 2, -2, 6 - 0.125 + 1.5], atol=1e-9)


@pytest.mark.parametrize("advantage", [1.0, 1e-4, 1e-7])
def test_a_better_class_is_reached_whatever_the_way_there_costs(advantage):
    R = [[1, -50], [1 + advantage, -np.inf]]
    solution = bl.solve(average(R, [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]))
    assert solution.policy[0] == 1 and covers(solution, 1 + advantage, 1e-15)
    assert solution.converged


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_best_gain_that_depends_on_the_start_is_an_error(method):
    Q = np.eye(3)[[[0, 0], [1, 1], [0, 1]]]
    with pytest.raises(bl.InputError, match=r"2 or more from state 1, and 1 or less from state 0"):
        bl.solve(average([[1, 0], [2, 0], [9, 0]], Q), method)


def test_a_given_policy_may_have_a_gain_for_each_state():
    for seed in range(20):
        R, Q = random_tables(seed, 1 + seed % 2, n=12)
        policy, states = np.where(R[:, 1] > -np.inf, 1, 0), np.arange(12)
        mine = bl.evaluate(average(R, Q), policy)
        bias, gains = bias_of(Q[states, policy], R[states, policy])
        assert covers(mine, gains, 1e-12) and mine.converged
        np.testing.assert_allclose(mine.gain + 0 * gains, gains, 1e-9)
        np.testing.assert_allclose(mine.value, bias, atol=1e-8 * np.abs(R[:, 0]).max())


def queue(size, arrival, rates, effort):
    """Return a queue whose server has several speeds, in the pair form."""
    states, actions = np.divmod(np.arange(size * len(rates)), len(rates))
    served, pairs = np.take(rates, actions), np.tile(np.arange(len(states)), 3)
    after = np.clip(np.concatenate([states + 1, states - 1, states]), 0, size - 1)
    chances = np.concatenate([np.full(len(states), arrival), served, 1 - arrival - served])
    Q, R = sparse.csr_array((chances, (pairs, after))), -states - np.take(effort, actions)
    return average(R, Q, s_indices=states, a_indices=actions)


def test_a_long_queue_is_certified_though_its_far_values_are_vast():
    """Slow service alone would trap it at the top for 1e1000 periods."""
    solution = bl.solve(queue(20_000, 0.3, [0.2, 0.35, 0.6], [0.0, 2.0, 30.0]))
    served = np.take([0.2, 0.35, 0.6], solution.policy)
    mass = np.append(1, np.cumprod(0.3 / served[1:]))
    costs = np.arange(20_000) + np.take([0.0, 2.0, 30.0], solution.policy)
    assert solution.converged and np.abs(solution.value).max() > 1e8
    assert covers(solution, -(mass @ costs) / mass.sum(), 1e-14)
    short = bl.solve(queue(80, 0.3, [0.2, 0.35, 0.6], [0.0, 2.0, 30.0]), "full-lp")
    assert solution.gain == pytest.approx(short.gain, 1e-9)


def test_a_gain_of_zero_converges():
    solution = bl.solve(average([[-3.0], [0.0]], [[[0.9, 0.1]], [[0, 1]]]))
    assert solution.converged and covers(solution, 0.0)
    np.testing.assert_allclose(solution.value, [-30, 0], atol=1e-8)


def test_stopping_early_leaves_valid_bounds():
    with pytest.warns(bl.BellmanWarning, match="stopped after 1 rounds"):
        solution = bl.solve(lost_sales.inventory(2), max_rounds=1)
    assert solution.gap > 1e-3 and covers(solution, -lost_sales.PUBLISHED[2])


def growth(k, z, k_next):
    c = z * k**0.3 - k_next
    return np.log(c) if c > 0 else -np.inf


@pytest.mark.parametrize(
    "more", [{"monotone": "k"}, pytest.param({"continuous": "k_next"}, marks=pytest.mark.slow)]
)
def test_undiscounted_growth_saves_the_golden_rules_share(more):
    z, grid = np.array([0.9, 1.1]), np.linspace(0.1, 0.3, 801)
    model = bl.Model(
        states={"k": grid},
        shocks={"z": (z, [0.5, 0.5])},
        reward=growth,
        criterion="average",
        **more,
    )
    solution = bl.solve(model)
    np.testing.assert_allclose(solution.k_next, 0.3 * z[:, None] * grid**0.3, atol=3e-4)
    exact = np.log(0.7) + (0.3 * np.log(0.3) + np.log(z).mean()) / 0.7
    assert solution.gain == pytest.approx(exact, 1e-6)
    assert solution.grid_error().value < 1e-6


def test_side_constraints_limit_average_costs():
    for seed in range(10):
        (R, Q), rng = random_tables(seed, 30, n=6), np.random.default_rng(seed)
        cost = rng.random(R.shape) * [0, 1, 1]
        best = bl.solve_constrained(average(R, Q), [bl.Constraint(cost, 0.1)])
        assert best.value == pytest.approx(gain_by_lp(R, Q, [cost], [0.1]), 1e-7)
        policy = best.policy.toarray()
        shares = limiting_matrix(np.einsum("sa,san->sn", policy, Q[:, : policy.shape[1]]))[0]
        np.testing.assert_allclose(shares[:, None] * policy, best.occupancy.toarray(), atol=1e-9)


def test_a_mixture_that_no_stationary_policy_earns_is_refused():
    model = average([[1, -9], [0, -9]], np.eye(2)[[[0, 1], [1, 0]]])
    with pytest.raises(bl.InputError, match="no stationary policy"):
        bl.solve_constrained(model, [bl.Constraint([[1, 0], [0, 0]], 0.5)], initial=[1, 0])


def test_beta_and_the_criterion_replace_one_another():
    for model in (average(*random_tables(0)), lost_sales.inventory(1)):
        discounted = model.replace(beta=0.9)
        assert discounted.criterion is None and not hasattr(bl.solve(discounted), "gain")
        assert bl.solve(discounted.replace(criterion="average")).gain == bl.solve(model).gain


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"beta": 0.9}, "beta: .* remove beta, or the criterion"),
        ({"horizon": 3}, "remove horizon"),
        ({"survival": 0.5}, "remove survival"),
        ({"row_sums": "as_given"}, "row_sums: "),
        ({"criterion": "mean"}, "criterion: 'mean' is not a choice"),
        ({"criterion": None, "beta": 1}, "criterion=.average.*survival.*horizon"),
    ],
)
def test_fields_that_do_not_go_together_are_refused(fields, message):
    fields = {"criterion": "average"} | fields
    with pytest.raises(bl.InputError, match=message):
        bl.MDP([[1.0]], [[[1.0]]], **fields)
    with pytest.raises(bl.InputError, match=message):
        bl.Model(states={"k": [0]}, reward=lambda k: k, **fields)


@pytest.mark.parametrize("method", ["spline", "value-iteration"])
def test_methods_that_need_discounting_are_refused(method):
    with pytest.raises(bl.InputError, match=r"method: .*'auto'"):
        bl.solve(lost_sales.inventory(1), method)


def test_a_model_of_a_queue_at_full_load_is_factorised():
    """With a threshold K, each of the K + 1 lengths is equally likely."""
    model = bl.Model(
        states={"n": range(6000)},
        actions={"admit": [0, 1]},
        events={"arrives": ([0, 1], [0.5, 0.5])},
        motion={"n": lambda n, admit, arrives: min(n + admit, 5999) if arrives else max(n - 1, 0)},
        reward=lambda n, admit, arrives: 10 * admit * arrives * (n < 5999) - 1e-6 * n,
        criterion="average",
    )
    K = np.arange(6000)
    assert covers(bl.solve(model), (5 * K / (K + 1) - 1e-6 * K / 2).max(), 1e-14)
