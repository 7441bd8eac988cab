"""The variable "reward", in statistics and along paths."""

import copy
import pickle

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._results.rewards import PolicyRewards
from tests import kinds, shop

profits = np.vectorize(shop.profit)


@pytest.fixture(scope="module")
def best():
    return bl.solve(shop.shop())


def distribution(solution):
    """Return each state's and demand's reward, and its long-run probability."""
    rewards, moves = shop.tables(np.asarray(solution.choices["order"]))
    return rewards.ravel(), np.outer(np.linalg.matrix_power(moves, 500)[0], shop.PROBS).ravel()


def test_statistics_are_over_the_events_too(best):
    rewards, mass = distribution(best)
    mean, order = rewards @ mass, np.argsort(rewards)
    assert best.mean("reward") == pytest.approx(mean)
    assert best.std("reward") == pytest.approx(np.sqrt((rewards - mean) ** 2 @ mass))
    gini = mass @ np.abs(rewards[:, None] - rewards) @ mass / (2 * mean)
    assert best.gini("reward") == pytest.approx(gini)
    levels = [0.11, 0.52, 0.93]
    quantiles = rewards[order][np.searchsorted(np.cumsum(mass[order]), levels)]
    np.testing.assert_allclose(best.quantile("reward", levels), quantiles)
    assert best.mean(lambda reward: reward < 0) == pytest.approx((rewards < 0) @ mass)
    busy = np.resize(shop.DEMAND == 3, len(mass))
    in_busy = best.mean(lambda reward, demand: reward * (demand == 3))
    assert in_busy == pytest.approx((rewards * busy) @ mass)


def test_a_path_holds_the_reward_under_its_own_events_whatever_is_done_to_it(best):
    path = best.simulate(30, paths=4)
    exact = profits(path.stock, path.price, path.order, path.demand, 0.9)
    path.demand[:], path.state[:] = 0, 0
    for twin in (pickle.loads(pickle.dumps(path)), copy.deepcopy(path), path):
        np.testing.assert_array_equal(twin.reward, exact)
    assert path["reward"] is path.reward
    with pytest.raises(bl.InputError, match="did you mean 'reward'"):
        path["rewards"]


def test_under_a_horizon_each_period_has_its_own_reward_and_no_terminal_value():
    betas, start = np.array([0.5, 1.0, 1.25]), {"stock": 1, "price": 2}
    solution = bl.solve(shop.shop(horizon=3, beta=betas, terminal=lambda stock: 9.0 + stock))
    path = solution.simulate(start=start, paths=5)
    exact = profits(path.stock, path.price, path.order, path.demand, betas, np.arange(3))
    np.testing.assert_array_equal(path.reward, exact)
    mass = solution.distribution(start)[2].ravel()
    rewards = shop.tables(solution.choices["order"][2], 1.25, 2)[0]
    mean = mass @ rewards @ shop.PROBS
    assert solution.mean("reward", initial=start)[2] == pytest.approx(mean)
    variance = mass @ (rewards - mean) ** 2 @ shop.PROBS
    assert solution.std("reward", initial=start)[2] == pytest.approx(np.sqrt(variance))


def test_the_reward_is_computed_only_when_read_and_is_in_no_dataset(best, monkeypatch):
    monkeypatch.delattr(PolicyRewards, "realised")
    monkeypatch.delattr(PolicyRewards, "expected")
    assert set(best.simulate(5).variables) == {"price", "stock", "order", "demand"}
    assert set(best.to_xarray()) == {"value", "lower", "upper", "policy", "order", "ergodic"}


@pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")
@pytest.mark.parametrize("choice", ["grid", "continuous"])
@pytest.mark.parametrize("method", ["auto", bl.Spline(partitions=4, streamed=True)])
def test_a_households_reward_is_its_utility(choice, method):
    solution = bl.solve(bl.Savings(n_k=101, choice=choice), method)
    path = solution.simulate(50, paths=2)
    np.testing.assert_allclose(path.reward, np.log(path.consumption), atol=1e-13)
    for statistic in (solution.mean, solution.std):
        exact = statistic(lambda consumption: np.log(consumption))
        assert statistic("reward") == pytest.approx(exact)


def test_an_mdps_reward_is_its_table_entry():
    Q = [[[0.5, 0.5], [0, 1]], [[0.25, 0.75], [1, 0]]]
    solution = bl.solve(bl.MDP([[6, -np.inf], [3, -50]], Q, beta=0.5))
    assert solution.mean("reward") == pytest.approx(6 / 3 + 3 * 2 / 3)
    path = solution.simulate(20)
    np.testing.assert_array_equal(path.reward, 6 - 3 * path.state)


def test_a_streamed_model_draws_its_events():
    solution = bl.solve(shop.shop(), bl.Spline(partitions=2, streamed=True))
    path, (rewards, mass) = solution.simulate(30), distribution(solution)
    exact = profits(path.stock, path.price, path.order, path.demand, 0.9)
    np.testing.assert_array_equal(path.reward, exact)
    std = solution.std("reward", paths=64)
    assert abs(std - np.sqrt((rewards - rewards @ mass) ** 2 @ mass)) < 4 * std.standard_error < 0.1


def test_a_models_own_reward_comes_first():
    stay = {"states": {"x": [1]}, "beta": 0.5}
    own = bl.solve(bl.Model(actions={"reward": [7]}, reward=lambda reward: -reward, **stay))
    assert own.mean("reward") == own.simulate(1).reward[0] == 7
    parameter = bl.solve(bl.Model(reward=lambda x, reward=3.0: -reward, **stay))
    assert (parameter.mean(lambda reward: reward), parameter.mean("reward")) == (3, -3)


def test_a_sweep_keeps_its_statistics_and_an_archive_needs_the_code(best, tmp_path):
    statistics = ["mean(reward)", "std(reward)"]
    table = bl.sweep(best.model, {}, out=tmp_path / "a", statistics=statistics).table()
    exact = best.mean("reward"), best.std("reward")
    assert tuple(table.loc[0, ["mean_reward", "std_reward"]]) == pytest.approx(exact)
    assert bl.open_archive(tmp_path / "a", run_code=True).select().std("reward") == exact[1]
    with pytest.raises(bl.InputError, match=r"^reward: .*run_code=True"):
        bl.open_archive(tmp_path / "a").select().mean("reward")
    (file := tmp_path / "e.yaml").write_text("model: {kind: growth}\nstatistics: [mean(reward)]")
    assert list(load_experiment(file).points[0].job.statistics) == ["mean_reward"]


def test_a_path_from_an_archive_needs_the_code_for_its_reward_alone(tmp_path):
    model = kinds.static_choice(0).model
    with pytest.warns(bl.BellmanWarning):
        bl.sweep(model, {}, out=tmp_path / "a")
    trusted, path = (
        bl.open_archive(tmp_path / "a", run_code=flag).select().simulate(9, start=(0, 0))
        for flag in (True, False)
    )
    np.testing.assert_array_equal(path.k, trusted.k)
    hours, wage = model.static_grid[:, None], model.params["wage"]
    exact = kinds.hiring(path.k, path.z, path.k_next, hours, wage).max(axis=0)
    np.testing.assert_allclose(trusted.reward, exact)
    for twin in (path, pickle.loads(pickle.dumps(path))):
        with pytest.raises(bl.InputError, match=r"^reward: .*run_code=True"):
            twin["reward"]
        assert not hasattr(twin, "reward")
