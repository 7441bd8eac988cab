"""The error of a `Model`'s grids, and the warnings of its statistics, sweeps and pages."""

import math
import warnings

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import bellmanlp as bl
from tests.commands import call

INCOME = bl.rouwenhorst(5, 0.9, 0.1)


def heard(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bl.BellmanWarning)
        return action(), " ".join(str(w.message) for w in caught)


def earning(a, y, work, a_next, r=0.03, wage=1.0, effort=0.0):
    c = (1 + r) * a + wage * y * work - a_next
    return math.log(c) - effort * work**2 if c > 0 else -math.inf


def household(grid, work=(0, 1), **params):
    fields = {"states": {"a": grid}, "shocks": {"y": INCOME}, "actions": {"work": list(work)}}
    return bl.Model(**fields, reward=earning, beta=0.96, params=params)


def living(t, a, y, a_next):
    c = 1.03 * a + (1.0 if t < 40 else 0.4) * y - a_next
    return -1 / c if c > 0 else -math.inf


def life(top):
    return bl.Model(
        states={"a": np.linspace(0, top, 200)},
        shocks={"y": INCOME},
        reward=living,
        horizon=60,
        beta=0.97 * np.linspace(1, 0.95, 60),
        terminal=lambda a: -1 / (1 + a),
    )


def test_an_action_does_not_hide_a_coarse_grid():
    solution = bl.solve(household(np.linspace(0, 40, 100)))
    assert "the grid's error has not been estimated" in repr(solution)
    for initial in (None, {"a": 0}):
        mean, said = heard(lambda: solution.mean("a", initial=initial))  # noqa: B023
        assert mean < 0.459 / 2
        assert "the grid is coarse" in said and "give a more grid points" in said
    assert solution.grid_error().mean > 0.5
    assert "the grid's error is about" in repr(solution)


def test_a_grid_of_whole_dollars_is_coarse_and_is_why_there_are_many_classes():
    solution = bl.solve(household(np.linspace(0, 200_000, 201), r=0.04, wage=50_000.0))
    said = heard(lambda: solution.mean("a", initial={"a": 0}))[1]
    assert "piled up at a = 200000" in said
    assert solution.grid_error().mean > 0.5


def test_classes_that_come_from_the_grid_are_blamed_on_it_with_or_without_a_start():
    solution = bl.solve(household(np.linspace(0, 60, 60), r=0.04))
    for initial in (None, {"a": 0}):
        said = heard(lambda: solution.mean("a", initial=initial))[1]  # noqa: B023
        assert "the grid is coarse: it is why the policy has" in said


@pytest.mark.parametrize(
    "top, t, right, words", [(100, 20, 1.196, "is coarse"), (2, 40, 4.464, "piled up")]
)
def test_every_period_of_a_horizon_is_checked(top, t, right, words):
    solution = bl.solve(life(top))
    means, said = heard(lambda: solution.mean("a", initial={"a": 0}))
    assert words in said
    assert solution.grid_error(initial={"a": 0}).mean > abs(means[t] / right - 1) / 2


def test_a_grid_that_is_good_enough_draws_no_warning():
    solution = bl.solve(life(12).replace(states={"a": 12 * np.linspace(0, 1, 300) ** 1.5}))
    assert solution.mean("a", initial={"a": 0})[[20, 40]] == pytest.approx([1.196, 4.464], rel=0.02)
    assert solution.grid_error(initial={"a": 0}).mean < 0.08


def test_a_step_that_is_blurred_by_splitting_shows_in_the_value():
    nodes, weights = hermegauss(7)
    step = np.exp((0.06 - 0.02) / 250 + 0.2 * nodes / 250**0.5)
    model = bl.Model(
        states={"done": [0, 1], "price": np.linspace(0, 100, 101)},
        actions={"stop": [0, 1]},
        events={"step": (step, weights / weights.sum())},
        motion={
            "done": lambda done, stop: max(done, stop),
            "price": lambda price, step: min(price * step, 100),
        },
        reward=lambda done, stop, price: (40 - price) * stop * (1 - done),
        terminal=lambda done, price: max(40 - price, 0) * (1 - done),
        beta=math.exp(-0.06 / 250),
        horizon=250,
    )
    solution = bl.solve(model)
    assert "has not been estimated" in repr(solution)
    error = solution.grid_error(initial={"done": 0, "price": 36})
    assert [*error.by_grid] == ["price"]
    assert 0.5 < error.value / (1 - 4.487 / solution.value[0, 0, 36]) < 3


@pytest.mark.parametrize("points, options, worst", [(30, 101, "a"), (400, 5, "work")])
def test_it_says_which_grid_to_refine(points, options, worst):
    grid, work = 8 * np.linspace(0, 1, points) ** 2, np.linspace(0.2, 2.1, options)
    error = bl.solve(household(grid, work, effort=0.5)).grid_error("work")
    assert max(error.by_grid, key=error.by_grid.get) == worst
    assert {*error.by_grid} == {"a", "work"}


def test_counts_and_indices_are_left_alone():
    def reward(stock, stock_next, table):
        return table[stock] - abs(stock_next - stock)

    for grid in (range(20), np.arange(20.0)):
        model = bl.Model(
            states={"stock": grid}, reward=reward, params={"table": np.arange(20.0)}, beta=0.9
        )
        solution = bl.solve(model)
        assert solution.mean("stock") == 19
        assert "grid" not in repr(solution)
        with pytest.warns(bl.BellmanWarning, match="it is zero only because every grid"):
            error = solution.grid_error()
        assert (*error, error.by_grid) == (0, 0, {})


def test_an_array_is_no_variable_on_other_grids():
    solution = bl.solve(household(np.linspace(0, 4, 10)))
    with pytest.raises(bl.InputError, match="of: an array fits only these grids"):
        solution.grid_error(solution.value)


@pytest.mark.parametrize(
    "model, statistics, words",
    [
        (household(np.linspace(0, 40, 100)), None, "is coarse"),
        (life(100), {"peak": lambda s: s.mean("a", initial={"a": 0})[40]}, "is coarse"),
        (life(2), {"peak": lambda s: s.mean("a", initial={"a": 0})[40]}, "piled up"),
    ],
)
def test_sweeps_show_and_the_report_pass_the_warning_on(model, statistics, words, tmp_path):
    values = {"beta": [0.96]}
    assert (
        words
        in heard(lambda: bl.sweep(model, values, statistics=statistics, out=tmp_path / "a"))[1]
    )
    call("report", tmp_path / "a", "--out", tmp_path / "a.html")
    assert words in call("show", tmp_path / "a").stdout
    assert words in (tmp_path / "a.html").read_text()
    assert call("verify", tmp_path / "a", "--run-code").returncode == 0


def growing(k, k_next):
    c = k**0.33 + k - k_next
    return 2 * math.sqrt(c) if c > 0 else -math.inf


@pytest.mark.parametrize("points", [6, 9, 11, 17])
def test_a_policy_that_is_stuck_on_a_very_coarse_grid_has_a_large_error(points):
    """The steady state is 63.7, and the value is 7% too low."""
    solution = bl.solve(
        bl.Model(states={"k": np.linspace(10, 90, points)}, reward=growing, beta=0.98)
    )
    assert "is coarse" in heard(lambda: solution.mean("k"))[1]
    assert solution.grid_error().value > 0.035


@pytest.mark.parametrize("actions", [None, {"idle": [0, 1]}])
def test_mass_at_a_lower_end_far_above_zero_is_no_small_error(actions):
    model = bl.Model(
        states={"k": np.linspace(80, 110, 200)}, actions=actions, reward=growing, beta=0.98
    )
    solution = bl.solve(model.replace(beta=0.9))
    assert "piled up at k = 80" in heard(lambda: solution.mean("k", initial={"k": 110}))[1]
    assert solution.grid_error().mean == 1


@pytest.mark.parametrize(
    "model, words",
    [
        (bl.Growth(horizon=1, k_min=30, n_k=99), "k_min = 30"),
        (bl.Savings(horizon=1, k_max=4, n_k=99, terminal=lambda k: 10 * k), "k_max = 4"),
    ],
)
def test_mass_that_is_piled_up_after_the_last_period_counts(model, words):
    solution, initial = bl.solve(model), {"k": model.k[90]}
    assert f"piled up at {words}" in heard(lambda: solution.mean("k", initial=initial))[1]
    assert solution.grid_error(initial=initial).value == 1


def test_the_default_grid_of_growth_leaves_room_to_eat_the_capital():
    solution = bl.solve(bl.Growth(horizon=1))
    assert solution.mean("k_next", initial={"k": 60}) < 1e-3
