"""Taste shocks: values, choice probabilities and likelihoods."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bellmanlp as bl
from examples import bus_engines
from tests.criteria import by_newton, covers, limiting_matrix, random_tables

pytestmark = pytest.mark.filterwarnings("ignore:the grid is coarse", "ignore:.* is piled up")


@pytest.mark.parametrize("method", ["auto", "value-iteration"])
def test_random_tables_agree_with_newtons_method(method):
    for seed in range(15):
        (R, Q), scale = random_tables(seed, 1 + 6 * (seed % 3)), 10.0 ** (seed % 4 - 2)
        solution = bl.solve(bl.MDP(R, Q, 0.9, taste_shocks=scale), method)
        value, probs = by_newton(R, 0.9 * Q, scale)
        assert solution.converged and covers(solution, value, 1e-14), seed
        np.testing.assert_allclose(solution.probabilities["action"], probs, atol=1e-5)
        np.testing.assert_array_equal(solution.policy, probs.argmax(axis=1))


def test_the_highs_master_takes_mixtures_too():
    R, Q = random_tables(1)
    solution = bl.solve(bl.MDP(R, Q, 0.9, taste_shocks=1), bl.ConstraintGeneration(master="highs"))
    assert solution.converged and covers(solution, by_newton(R, 0.9 * Q, 1)[0], 1e-14)


def test_episodes_and_the_average_reward_take_them_too():
    for seed in range(10):
        R, Q = random_tables(seed)
        R, (survival := np.ones(R.shape))[0] = -np.abs(R) - 1, 0.5
        solution = bl.solve(bl.MDP(R, Q, 1, survival=survival, taste_shocks=0.5))
        value = solution.value
        totals = R + survival * (Q @ value)
        np.testing.assert_allclose(0.5 * logsumexp(totals / 0.5, axis=1), value, 1e-11)
        assert solution.converged
        solution = bl.solve(bl.MDP(R, Q, criterion="average", taste_shocks=0.5))
        smooth = 0.5 * logsumexp((R + Q @ solution.value) / 0.5, axis=1) - solution.value
        np.testing.assert_allclose(smooth, solution.gain, 1e-9)
        assert solution.converged and solution.mean("value") == pytest.approx(0, abs=1e-6)


def test_shocks_that_outweigh_the_cost_of_going_on_make_the_total_unbounded():
    model = bl.MDP([[-0.1, -0.1, 0]], np.ones((1, 3, 1)), 1, survival=[[1, 1, 0]], taste_shocks=1)
    with pytest.raises(bl.InputError, match="unbounded from state 0"):
        bl.solve(model)


def test_the_bus_engines_have_rusts_probabilities():
    solution = bl.solve(bus_engines.model)
    replaced = solution.probabilities["replace"][[*bus_engines.PUBLISHED], 1]
    np.testing.assert_allclose(replaced, [*bus_engines.PUBLISHED.values()], 2e-6)
    assert solution.converged and not solution.choices["replace"].any()
    panel = solution.simulate(150, start={"x": 0}, paths=200)
    assert panel.x[:, 1:][panel.replace[:, :-1] == 1].max() <= 2
    np.testing.assert_array_equal(panel.reward == -10.075, panel.replace)
    by_hand = np.log(solution.probabilities["replace"][panel.x, panel.replace]).sum()
    frame = pd.DataFrame({"x": panel.x.ravel(), "replace": panel.replace.ravel() == 1, "bus": 0})
    assert solution.log_likelihood(frame) == pytest.approx(by_hand)
    np.testing.assert_allclose(bus_engines.estimate(panel), [10.075, 2.293], 0.2)


@pytest.mark.parametrize("scale", [1e-6, 1e-200, 0])
def test_tiny_scales_give_the_plain_solution_and_a_finite_likelihood(scale):
    R, Q = random_tables(4)
    plain, solution = (bl.solve(bl.MDP(R, Q, 0.95, taste_shocks=x)) for x in (None, scale))
    assert covers(solution, plain.value, 1e-14) and solution.converged
    np.testing.assert_array_equal(solution.policy, plain.policy)
    state = int(np.argmax(plain.policy != 0))
    loss = float(plain.action_values(state=state)[0]) - plain.value[state]
    likelihood = solution.log_likelihood({"state": [state], "action": [0]})
    assert likelihood == pytest.approx(loss / scale if scale else -1e300, 1e-6)


GRID, (Y, P) = np.linspace(0, 4, 9), bl.rouwenhorst(2, 0.6, 0.3)


def reward(a, y, work, move, a_next):
    c = 1.02 * a + y * work * (1 + move / 4) + 0.2 - a_next
    return math.log(c) - 0.6 * work - 0.1 * move if c > 0 and move <= 2 * work else -math.inf


def household(**more):
    fields = {"states": {"a": GRID}, "shocks": {"y": (Y, P)}, "reward": reward, "beta": 0.9}
    return bl.Model(**fields | {"actions": {"move": [0, 1, 2], "work": [0, 1]}} | more)


def tables():
    """The actions are over move, work and a_next."""
    R = [reward(GRID[i], Y[j], w, m, GRID[n]) for j, i, m, w, n in np.ndindex(2, 9, 3, 2, 9)]
    Q = np.broadcast_to(np.einsum("jl,nk->jnlk", P, np.eye(9))[:, None, None], (2, 9, 6, 9, 2, 9))
    return np.reshape(R, (18, 54)), Q.reshape(18, 54, 18), *np.unravel_index(range(54), (3, 2, 9))


@pytest.mark.parametrize("key", ["work", ("work", "move"), "a_next"])
def test_other_choices_follow_the_shock_and_statistics_mix_the_options(key, either_evaluator):
    R, Q, move, work, saved = tables()
    option = {"work": work, ("work", "move"): 3 * work + move, "a_next": saved}[key]
    solution, (value, probs) = (
        bl.solve(household(taste_shocks={key: 0.3})),
        by_newton(R, 0.9 * Q, 0.3, option),
    )
    assert solution.converged and covers(solution, value, 1e-14)
    np.testing.assert_allclose(solution.probabilities[key].reshape(18, -1), probs, atol=1e-9)
    totals = np.where(option == np.unique(option)[:, None, None], R + 0.9 * Q @ value, -np.inf)
    actions, states = totals.argmax(axis=2).T, np.arange(18)[:, None]
    shares = limiting_matrix(np.einsum("sj,sjn->sn", probs, Q[states, actions]))[0][:, None] * probs
    assert solution.mean("work") == pytest.approx((shares * work[actions]).sum())
    both = (shares * work[actions] * GRID[saved[actions]]).sum()
    assert solution.mean(lambda work, a_next: work * a_next) == pytest.approx(both)
    earned = np.where(probs > 0, R[states, actions], 0)
    assert solution.mean("reward") == pytest.approx((shares * earned).sum())
    path = solution.simulate(20_000)
    assert (path.work * path.a_next).mean() == pytest.approx(both, 0.1)
    np.testing.assert_array_equal(path.a[1:], path.a_next[:-1])
    plain = bl.evaluate(household(), solution.choices)
    assert covers(bl.evaluate(solution.model, solution.choices), plain.value, 1e-14)


@pytest.mark.parametrize("survival", [None, 0.9])
def test_a_horizon_is_solved_backwards_and_dead_ends_have_no_probabilities(survival):
    R, Q, _, work, _ = tables()
    terminal = np.where(GRID < 3, -np.inf, 0.0)
    model = household(taste_shocks={"work": 0.3}, horizon=3, terminal=terminal, survival=survival)
    solution, value = bl.solve(model), np.tile(terminal, 2)
    for t in reversed(range(3)):
        totals = R + 0.9 * (survival or 1) * Q @ np.maximum(value, -1e200)
        best = np.column_stack([totals[:, work == j].max(axis=1) for j in (0, 1)])
        value = 0.3 * logsumexp((best := np.where(best < -1e100, -np.inf, best)) / 0.3, axis=1)
        np.testing.assert_allclose(solution.value[t].ravel(), value, 1e-12)
        with np.errstate(invalid="ignore"):
            probs = np.exp((best - value[:, None]) / 0.3)
        np.testing.assert_allclose(solution.probabilities["work"][t].reshape(18, 2), probs, 1e-10)
    paths = solution.simulate(start={"a": 3}, paths=3000)
    working = solution.mean("work", initial={"a": 3})
    np.testing.assert_allclose(np.nanmean(paths.work, axis=0), working, atol=0.04)
    assert solution.log_likelihood(paths) < -1000


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 6])
def test_a_continuous_choice_beside_them_covers_a_far_finer_search(horizon):
    grid = 6 * np.linspace(0, 1, 40) ** 2
    model = household(states={"a": grid}, actions={"move": [0], "work": [0, 1]}, horizon=horizon)
    solution = bl.solve(model.replace(continuous="a_next", taste_shocks={"work": 0.2}))
    levels, value = np.interp(np.linspace(0, 39, 39 * 200 + 1), range(40), grid), np.zeros((2, 40))
    c = (1.02 * grid + Y[:, None] * np.arange(2)[:, None, None] + 0.2)[..., None] - levels
    rewards = np.log(np.maximum(c, 1e-300)) - 0.6 * np.arange(2)[:, None, None, None]
    for _ in range(horizon or 250):
        ahead = np.array([np.interp(levels, grid, row) for row in 0.9 * P @ value])
        value = 0.2 * logsumexp((rewards + ahead[:, None]).max(axis=3) / 0.2, axis=0)
    first = (solution.lower[0], solution.upper[0]) if horizon else (solution.lower, solution.upper)
    assert solution.converged and (value <= first[1] + 1e-10).all()
    np.testing.assert_allclose(first[0], value, atol=2e-5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": [0.3]}, "a = 0.3 in row 0 is not among its values; the nearest is 0.5"),
        ({"a": [np.nan]}, "a = nan in row 0"),
        ({"work": [2]}, "work = 2 in row 0 is not among"),
        (
            {"work": [0]},
            r"row 0 chooses work = 0 and move = 1, .* in state \(y index 0, a index 1\)",
        ),
        ({"move": None}, "no column 'move'"),
        ({"move": [1, 1]}, "its columns have the shapes"),
        ({"move": ["far"]}, r"data\['move'\]: got"),
    ],
)
def test_data_that_do_not_fit_are_refused(data, message):
    solution = bl.solve(household(taste_shocks={("work", "move"): 0.3}))
    good = {"a": [0.5], "y": np.float32(Y[:1]), "work": [1], "move": [1]}
    assert solution.log_likelihood(good) == np.log(
        solution.probabilities["work", "move"][0, 1, 1, 1]
    )
    with pytest.raises(bl.InputError, match=message):
        solution.log_likelihood({n: x for n, x in (good | data).items() if x is not None})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"taste_shocks": {"wrok": 1}}, "'wrok' is not a choice; did you mean 'work'"),
        ({"taste_shocks": {"work": -1}}, "the scale of the shocks"),
        ({"taste_shocks": {"work": 1, "move": 1}}, r"such as \('work', 'move'\)"),
        ({"taste_shocks": 0.2}, "name a discrete choice"),
        ({"taste_shocks": {"a_next": 1}, "continuous": "a_next"}, "'a_next' is continuous"),
    ],
)
def test_bad_shocks_are_refused(fields, message):
    with pytest.raises(bl.InputError, match=message):
        household(**fields)


def test_what_cannot_take_them_says_so():
    model = household(taste_shocks={"work": 0.3})
    for method in ("spline", "full-lp"):
        with pytest.raises(bl.InputError, match=r"method: .*taste.shocks"):
            bl.solve(model, method)
    with pytest.raises(bl.InputError, match="side constraints take none"):
        bl.solve_constrained(model, [bl.Constraint(lambda work: work, 1)], initial={"a": 0})
    assert not hasattr(bl.solve(household()), "probabilities")


def means_tested(a, y, work, a_next, grant=0.0):
    c = 1.02 * a + y * work + 0.2 + grant * (not work and a < 2) - a_next
    return math.log(c) - 0.6 * work if c > 0 and (work or a < 3.5) else -math.inf


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("cheap_scan", [0, 1e9])
def test_a_monotone_claim_is_used_and_tested_within_each_option(horizon, cheap_scan, monkeypatch):
    monkeypatch.setattr("tasks.claim.CHEAP_SCAN", cheap_scan)
    fields = {"states": {"a": np.linspace(0, 4, 200)}, "actions": {"work": [1, 0]}}
    plain = household(reward=means_tested, taste_shocks={"work": 0.2}, horizon=horizon, **fields)
    claimed = bl.solve(plain.replace(monotone="a"))
    assert claimed.search == ("exhaustive" if cheap_scan else "monotone")
    np.testing.assert_allclose(claimed.value, bl.solve(plain).value, 1e-10)
    with pytest.warns(bl.BellmanWarning, match="the claim is false"):
        claimed = bl.solve(plain.replace(monotone="a", grant=1.0))
    np.testing.assert_allclose(claimed.value, bl.solve(plain.replace(grant=1.0)).value, 1e-10)


@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_nothing_is_chosen_at_the_end_of_a_route(scale):
    solution = bl.solve(
        bl.MDP([[-1, -1], [0, 0]], np.eye(2)[[[1, 1], [1, 1]]], 1, taste_shocks=scale)
    )
    assert solution.converged and covers(solution, [scale * math.log(2) - 1, 0], 1e-15)
    masked = {"state": np.ma.array([0, 7], mask=[0, 1]), "action": [0, 9]}
    assert solution.log_likelihood(masked) == pytest.approx(-scale * math.log(2))
