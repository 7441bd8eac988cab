"""Choices between grid points, against a slow solver that shares no code."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import bellmanlp as bl
from tests.commands import call
from tests.oracles import EXACT_METHODS, random_growth, utility

HOUSEHOLD = bl.Savings(n_k=120, r=0.03, k_max=40, choice="continuous", spacing="curved")


def resources(model):
    k, z = model.k, model.z[:, None]
    if isinstance(model, bl.Growth):
        return z * k**model.alpha + (1 - model.delta) * k
    return model.w * z + (1 + model.r) * k


def bellman(model, value):
    """Maximise on every segment of the grid, one by one."""
    k, ahead, best = model.k, model.beta * model.transition @ value, np.full(value.shape, -np.inf)
    for (j, i), cash in np.ndenumerate(resources(model)):

        def loss(x, j=j, cash=cash):
            return -float(utility(np.array(cash - x), model.rho) + np.interp(x, k, ahead[j]))

        for low, high in zip(k[k < cash], np.minimum(k[1:], cash), strict=False):
            inner = minimize_scalar(loss, bounds=(low, high), options={"xatol": 1e-12}).fun
            best[j, i] = max(best[j, i], -inner, -loss(low), -loss(high))
    return best


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_against_every_choice(seed):
    model = random_growth(seed, 18).replace(choice="continuous")
    solution = bl.solve(model)
    assert solution.converged and (bellman(model, solution.upper) <= solution.upper).all()
    np.testing.assert_allclose(bellman(model, solution.value), solution.value, rtol=1e-9)
    assert (solution.upper >= bl.solve(model.replace(choice="grid")).lower).all()


def test_it_approaches_the_closed_form():
    model = bl.Growth(rho=0, delta=1, n_k=4001, choice="continuous")
    saved = model.alpha * model.beta * resources(model)
    np.testing.assert_allclose(bl.solve(model).k_next, saved, atol=model.k[1] - model.k[0])


@pytest.mark.parametrize(
    "method", [*EXACT_METHODS[2:], bl.Spline(partitions=8, shape="concave")], ids=str
)
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_every_method_agrees(method):
    exact, found = bl.solve(HOUSEHOLD), bl.solve(HOUSEHOLD, method)
    assert (found.lower <= exact.upper).all() and (exact.lower <= found.upper).all()


def test_the_policy_is_the_point_at_or_below_and_consumption_is_the_rest(client):
    solution, k = bl.solve(HOUSEHOLD), HOUSEHOLD.k
    np.testing.assert_array_equal(solution.policy, np.searchsorted(k, solution.k_next, "right") - 1)
    np.testing.assert_allclose(solution.consumption + solution.k_next, resources(HOUSEHOLD))
    assert solution.mean("k_next") == pytest.approx(solution.mean("k"), rel=1e-9)
    assert solution.simulate(200_000).k.mean() == pytest.approx(solution.mean("k"), rel=0.05)
    spread = bl.solve(HOUSEHOLD, search="exhaustive", client=client, blocks=3)
    np.testing.assert_allclose(spread.k_next, solution.k_next, atol=1e-7)


def test_the_reference_household_reaches_its_limit():
    shocks = bl.rouwenhorst(7, 0.9, 0.087)
    model = HOUSEHOLD.replace(rho=-2, k_max=200, n_k=2000, shocks=shocks)
    assert bl.solve(model).mean("k") == pytest.approx(2.1665, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the grid is coarse")
def test_an_archive_keeps_the_lottery(tmp_path):
    archive = bl.sweep(HOUSEHOLD, {"choice": ["grid", "continuous"]}, out=tmp_path / "a")
    read = archive.select(choice="continuous")
    np.testing.assert_array_equal(read.k_next, bl.solve(HOUSEHOLD).k_next)
    assert archive.select(choice="grid").model.choice == "grid"
    assert call("verify", archive.path).returncode == 0
    assert call("reproduce", archive.path).stdout.count("identical") == 2


def test_what_needs_a_list_of_actions_is_refused():
    with pytest.raises(bl.InputError, match="no full LP"):
        bl.solve(HOUSEHOLD, "full-lp")
    with pytest.raises(bl.InputError, match="spacing: k_grid fixes it"):
        bl.Savings(k_grid=[0, 1, 2], spacing="curved")
