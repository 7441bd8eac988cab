"""What a solution that has dead ends shows, and which starts and policies it refuses."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from tests.dead_ends import borrower, islands, random_fields
from tests.random_models import table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def solved():
    return bl.solve(islands())


@pytest.fixture(scope="module")
def ageing():
    return bl.solve(bl.Model(**random_fields(1, horizon=3)))


def test_a_dataset_holds_no_stand_in(solved):
    data = solved.to_xarray()
    assert data.value.values == pytest.approx([-np.inf, 2, 15, 6])
    assert data.lower[0] == data.upper[0] == -np.inf
    assert data.policy.values.tolist() == [-1, 0, 1, 0]
    np.testing.assert_array_equal(data.move, [np.nan, 0, 1, 0])
    assert data.ergodic.values == pytest.approx([0, 1 / 3, 0, 2 / 3])


def test_k_next_is_nan_at_a_dead_end():
    def reward(k, k_next):
        return 1.0 if k else -math.inf

    model = bl.Model(states={"k": [0, 1]}, reward=reward, beta=0.5, dead_ends=True)
    np.testing.assert_array_equal(bl.solve(model).k_next, [np.nan, 1])


def test_the_default_start_is_every_state_that_has_a_plan(solved):
    with pytest.warns(bl.BellmanWarning, match="every state that has a feasible plan is equally"):
        assert solved.mean("x") == pytest.approx(7 / 3)
    assert solved._long_run[1] == pytest.approx([1 / 3, 2 / 3])
    assert solved.ergodic().classes.tolist() == [-1, 0, -1, 1]
    assert solved.occupancy() == pytest.approx([0, 2, 1, 3])
    assert solved.mean("value", initial={"x": 2}) == pytest.approx(6)
    assert solved.mean(lambda move: (5, 7)[move], initial={"x": 2}) == 5
    path = solved.simulate(3, start={"x": 2})
    assert path.move.dtype.kind == "i" and path.reward.tolist() == [12, 3, 3]


@pytest.mark.parametrize(
    "ask",
    [
        lambda solution: solution.simulate(3, start=0),
        lambda solution: solution.simulate(3, start={"x": 0}),
        lambda solution: solution.simulate(3, initial=[1e-9, 1, 0, 0]),
        lambda solution: solution.mean("x", initial={"x": 0.5}),
        lambda solution: solution.occupancy([1, 1, 1, 1]),
        lambda solution: solution.occupancy({"x": 0}),
    ],
)
def test_a_start_at_a_dead_end_is_named(solved, ask):
    with pytest.raises(bl.InputError, match=r"no plan is feasible from .* x = 0; start only in"):
        ask(solved)


def test_a_horizons_mass_and_paths_follow_the_policy(ageing):
    policy, Q = ageing.policy.reshape(3, -1), table(random_fields(1, horizon=3))[1]
    mass, visits = [(policy[0] >= 0) / (policy[0] >= 0).sum()], [1.0 * (policy[0] >= 0)]
    for t in range(2):
        mass.append(mass[t] @ (moves := Q[np.arange(24), policy[t]]))
        visits.append((policy[t + 1] >= 0) + 0.9 * visits[t] @ moves)
    np.testing.assert_allclose(ageing.occupancy().reshape(3, -1), visits)
    with pytest.warns(bl.BellmanWarning, match="that has a feasible plan"):
        np.testing.assert_allclose(ageing.distribution().reshape(3, -1), mass)
        paths = ageing.simulate(paths=300)
        assert np.isfinite(ageing.mean("value")).all()
    assert paths.action.min() >= 0 and np.isfinite(paths.reward).all()
    for ask in (ageing.distribution, ageing.occupancy):
        with pytest.raises(bl.InputError, match=r"no plan is feasible .* t = 0, or from \d+ other"):
            ask(np.full((3, 4, 2), 1 / 24))


def test_between_grid_points_a_dead_end_counts_only_if_it_has_weight(solved, ageing):
    assert solved.evaluate([0, 0.99, 1, 1.5])[0] == pytest.approx([-np.inf, -np.inf, 2, 8.5])
    np.testing.assert_allclose(solved.evaluate([0, 1, 2, 3], 1)[0], [np.nan, np.nan, 2, -9])
    x, a = np.meshgrid(ageing.model.states["x"], [0, 1], indexing="ij")
    np.testing.assert_array_equal(ageing.evaluate(x=x, a=a), ageing.value)
    np.testing.assert_allclose(ageing.evaluate(x=1.0, a=0), ageing.value[..., 1:3, 0].mean(axis=-1))


def test_a_policy_is_not_asked_about_dead_ends():
    mine = bl.evaluate(islands(), {"move": lambda x: 0 // x})
    assert mine.value == pytest.approx([-np.inf, 2, 4, 6])
    assert bl.evaluate(islands(), {"move": [99, 0, 0, 0]}).policy.tolist() == [-1, 0, 0, 0]
    for rule in (lambda: 1 / 0, 0.5, np.nan):
        with pytest.raises(bl.InputError, match="where x = 1"):
            bl.evaluate(islands(), {"move": rule})


def test_a_policy_that_can_lead_to_a_dead_end_is_refused():
    choices = bl.solve(model := bl.Model(**borrower())).choices["a_next"]
    choices[1, 8] = -6
    with pytest.raises(bl.InputError, match=r"a = 0, with a_next = -6.*lead to a dead end"):
        bl.evaluate(model, {"a_next": choices})


@pytest.mark.parametrize("plot", [bl.plot_value, bl.plot_gap, bl.plot_policy])
def test_plots_leave_dead_ends_blank(plot, solved, ageing):
    line = plot(solved, Figure().subplots()).lines[0].get_ydata()
    assert np.isfinite(line).tolist() == [False, True, True, True]
    cells = plot(ageing, Figure().subplots(), x="x", y="a", at={"t": 0, "y": 0}).collections[0]
    np.testing.assert_array_equal(cells.get_array().mask, ageing.policy[0, 0].T == -1)
    doomed = bl.solve(bl.Model(**borrower(horizon=2, terminal=bl.solve(bl.Model(**borrower())))))
    ax = plot(doomed, Figure().subplots(), x="t", y="y", at={"a": -8})
    ax.figure.draw_without_rendering()
    assert ax.collections[0].get_array().mask.all()
