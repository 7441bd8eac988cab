"""`evaluate`: the value of a given policy, against linear algebra and exact fractions."""

import pickle
import re
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import bellmanlp as bl
from tests import kinds, shop
from tests.oracles import random_mdp

STOCK = np.arange(shop.TOP + 1)
UP_TO_THREE = np.maximum(3 - STOCK, 0)


def up_to(stock, level=3):
    return max(level - stock, 0)


@pytest.fixture(scope="module")
def mine():
    return bl.evaluate(shop.shop(), {"order": up_to})


def assert_bounds(solution, exact):
    """`exact` has round-off of its own, which the comparison allows for."""
    exact, slack = np.reshape(exact, solution.value.shape), 2e-14 * np.abs(exact).max()
    assert (solution.lower <= exact + slack).all() and (exact - slack <= solution.upper).all()
    assert (solution.lower <= solution.value).all() and (solution.value <= solution.upper).all()
    assert solution.converged and solution.gap < 1e-10


def test_a_rule_has_its_own_value_and_falls_short_of_the_optimum(mine):
    assert_bounds(mine, shop.value(UP_TO_THREE))
    np.testing.assert_array_equal(mine.choices["order"], [UP_TO_THREE] * 2)
    idle = bl.evaluate(mine.model, {"order": 0})
    assert_bounds(idle, shop.value(0))
    assert (idle.upper < bl.solve(mine.model).lower).all()


@pytest.mark.parametrize(
    "rule",
    [
        UP_TO_THREE,
        [UP_TO_THREE.tolist()] * 2,
        UP_TO_THREE * (0.1 * 3) / 0.3,
        xarray.DataArray(np.tile(UP_TO_THREE, (2, 1)).T, {"stock": STOCK}, ["stock", "price"]),
        lambda stock, cost, beta: up_to(stock, round(cost + 2 / 0.9 * beta)),
        lambda stock, cost=3: up_to(stock, cost),
        lambda stock, beta=0.85: up_to(stock, 3 if beta == 0.9 else 0),
        partial(lambda stock, beta: up_to(stock, beta), beta=3),
        lambda *, stock, **rest: UP_TO_THREE[stock],
    ],
)
def test_every_form_of_a_rule_gives_the_same_policy(mine, rule):
    np.testing.assert_array_equal(bl.evaluate(mine.model, {"order": rule}).value, mine.value)


def test_params_replace_a_default_and_levels_arrive_as_they_were_typed():
    model, seen = shop.shop(params={"cost": 2}, states={"stock": STOCK * 1.0}), set()

    def rule(stock, cost=3):
        seen.add(type(stock))
        return up_to(stock, cost)

    assert bl.evaluate(model, {"order": rule}).choices["order"][0].tolist() == [2, 1, 0, 0, 0]
    assert seen == {float}
    indexed = bl.evaluate(model, {"order": lambda stock: UP_TO_THREE[stock]})
    assert indexed.choices["order"][0].tolist() == UP_TO_THREE.tolist()
    with pytest.warns(bl.BellmanWarning, match="beta is given the discount factor"):
        bl.evaluate(model, {"order": lambda beta=0.3: 0})


def test_a_horizon_passes_the_period_and_its_discount_and_ends_in_a_policys_value(mine):
    betas = [0.5, 1.0, 1.25]
    model = shop.shop(horizon=3, beta=betas, terminal=mine)
    rule = {"order": lambda stock, t, horizon, beta: up_to(stock, horizon - t + (beta > 1))}
    exact = [shop.value(UP_TO_THREE).ravel()]
    for t, level in [(2, 2), (1, 2), (0, 3)]:
        rewards, moves = shop.tables(np.maximum(level - STOCK, 0), betas[t], t)
        exact.insert(0, rewards @ shop.PROBS + betas[t] * moves @ exact[0])
    assert_bounds(solution := bl.evaluate(model, rule), exact[:3])
    means = solution.mean("reward", initial={"stock": 0, "price": 2})
    assert means[0] == pytest.approx(shop.tables(UP_TO_THREE, 0.5)[0][0] @ shop.PROBS)
    with pytest.raises(bl.InputError, match=r"stock = 4, in period t = 1, with order = 1,"):
        bl.evaluate(model, {"order": lambda t, stock: t == 1})


@pytest.mark.parametrize(
    "name",
    ["growth", "continuous choice", "static choice", "pairs", "pairs with a horizon", "ageing"],
)
def test_the_choices_of_a_solution_have_its_value(name):
    model, earns, _ = kinds.KINDS[name](1)
    best = bl.solve(model)
    again = bl.evaluate(model, best.choices)
    assert_bounds(again, earns(best.choices))
    np.testing.assert_array_equal(again.policy, best.policy)


@pytest.mark.parametrize("choice", ["grid", "continuous"])
def test_an_erratic_policy_on_a_grid(choice):
    model = bl.Savings(n_k=60, k_max=3, beta=0.99, choice=choice, spacing="curved")
    k, z = model.k, model.z[:, None]
    k_next = np.minimum(np.random.default_rng(0).random((2, 60)) * (z + k), 3)
    k_next = k[np.searchsorted(k, k_next, "right") - 1] if choice == "grid" else k_next
    earns = kinds._on_a_grid(model, lambda k, z, k_next: np.log(z + 1.01 * k - k_next)).earns
    assert_bounds(solution := bl.evaluate(model, {"k_next": k_next}), earns({"k_next": k_next}))
    np.testing.assert_allclose(solution.k_next, k_next, rtol=1e-13)


def test_saving_everything_is_not_made_infeasible_by_round_off():
    model = bl.Savings(n_k=300, rho=0.5, choice="continuous", spacing="curved")
    rule = {"k_next": lambda k, z, r, w, k_max: min(w * z + (1 + r) * k, k_max)}
    solution = bl.evaluate(model, rule)
    spare = np.maximum(model.z[:, None] + 1.01 * model.k - 20, 0)
    np.testing.assert_allclose(solution.consumption, spare, atol=1e-12)
    with pytest.raises(bl.InputError, match="infeasible"):
        bl.evaluate(model, {"k_next": lambda k, z: min(z + 1.01 * k + 1e-9, 20)})


def test_a_static_choice_is_as_given_or_else_the_best():
    model, earns, _ = kinds.static_choice(0)
    stay, hours = np.tile(model.k, (2, 1)), np.array([[1.5], [0.2]]) + 0 * model.k
    given = bl.evaluate(model, {"k_next": stay, "static_choice": lambda z: 0.2 if z > 1 else 1.5})
    assert_bounds(given, earns({"k_next": stay, "static_choice": hours}))
    np.testing.assert_array_equal(given.static_choice, hours)
    path = given.simulate(20, start=(0, 3))
    wage, chosen = model.params["wage"], np.where(path.z > 1, 0.2, 1.5)
    np.testing.assert_allclose(path.reward, kinds.hiring(path.k, path.z, path.k, chosen, wage))
    free = bl.evaluate(model, {"k_next": lambda k: k})
    assert_bounds(free, earns(free.choices))
    assert (free.lower > given.upper).any() and (free.upper >= given.lower).all()


@pytest.mark.parametrize("horizon", [None, 40])
def test_the_bounds_hold_in_exact_arithmetic(horizon):
    # The rewards nearly cancel, and the probabilities are exact in binary.
    R, Q = [[1e6 + 0.1, 0.0], [-1e6, 5.0]], [[[0.25, 0.75], [1, 0]], [[0.75, 0.25], [0, 1]]]
    solution = bl.evaluate(bl.MDP(R, Q, beta=0.999, horizon=horizon), [0, 0])
    beta, first, second = Fraction(0.999), Fraction(R[0][0]), Fraction(R[1][0])
    total, spread = (
        (1 - rate**horizon if horizon else 1) / (1 - rate) for rate in (beta, -beta / 2)
    )
    exact = [((first + second) * total + side * (first - second) * spread) / 2 for side in (1, -1)]
    bounds = zip(solution.lower.ravel(), exact, solution.upper.ravel(), strict=False)
    assert all(Fraction(low) < value < Fraction(high) for low, value, high in bounds)
    assert solution.converged


def test_an_mdp_takes_actions_in_any_form_and_names_one_that_a_state_lacks():
    R, Q = random_mdp(0)
    R, states = np.where(np.isfinite(R), R, -1.0), np.arange(len(R))
    R[5, 3], actions = -np.inf, states % 4
    model = bl.MDP(R, Q, beta=0.9)
    exact = np.linalg.solve(np.eye(len(R)) - 0.9 * Q[states, actions], R[states, actions])
    for policy in (actions, {"action": actions.tolist()}, lambda state: state % 4):
        assert_bounds(bl.evaluate(model, policy), exact)
    with pytest.raises(bl.InputError, match="infeasible in state 5, with action = 3, and in 0 oth"):
        bl.evaluate(model, 3)
    with pytest.raises(bl.InputError, match=r"^policy: is -1 in state 0, .* the nearest is 0\."):
        bl.evaluate(model, actions - 1)


def test_a_false_monotone_claim_is_not_tested():
    model, earns, _ = kinds.false_claim(0)
    top = model.params["top"]
    solution = bl.evaluate(model, {"b_next": 1, "a_next": lambda a: top - a})
    assert_bounds(solution, earns(solution.choices))
    assert solution.choices["a_next"][:, 0].tolist() == list(range(top, -1, -1))


def test_kernels_that_disagree_with_python_are_set_aside(monkeypatch, fused):
    from tasks.product import compiler

    monkeypatch.setattr(compiler, "ruler", lambda grid, ruler=compiler.ruler: ruler(grid + 0.01))
    with pytest.warns(bl.BellmanWarning, match="another answer when sped up"):
        solution = bl.evaluate(shop.shop(), {"order": up_to})
    assert_bounds(solution, shop.value(UP_TO_THREE))
    assert solution.mean(lambda stock: stock == 1) == 0  # the wrong kernels would reach it


def test_it_is_a_solution(mine):
    value, (rewards, moves) = shop.value(UP_TO_THREE).ravel(), shop.tables(np.minimum(1, 4 - STOCK))
    totals = (rewards @ shop.PROBS + 0.9 * moves @ value).reshape(2, -1)
    np.testing.assert_allclose(mine.action_values(stock=2).sel(order=1), totals[:, 2])
    np.testing.assert_array_equal(mine.to_xarray()["order"], mine.choices["order"])
    assert mine.to_xarray().attrs["method"] == "PolicyEvaluation()"
    assert mine.mean("stock") == pytest.approx((3 - shop.DEMAND) @ shop.PROBS)
    assert pickle.loads(pickle.dumps(mine)).mean("reward") == mine.mean("reward")
    for plot in (bl.plot_value, bl.plot_gap, bl.plot_policy, bl.plot_ergodic):
        assert plot(mine, Figure().subplots()).has_data()
    better = {"order": mine.action_values().idxmax("order")}
    assert (bl.evaluate(mine.model, better).upper >= mine.lower).all()


def test_nothing_takes_it_for_the_optimum(monkeypatch):
    coarse = bl.solve(
        bl.Savings(rho=-2, r=0.04, k_max=200, shocks=bl.rouwenhorst(7, 0.9, 0.087)).replace(n_k=513)
    )
    with pytest.warns(bl.BellmanWarning, match="the grid is coarse"):
        moments = coarse.ergodic().moments
    monkeypatch.delattr("pipeline.methods.solver.Solver.solve")
    solution = bl.evaluate(coarse.model, coarse.choices)
    np.testing.assert_allclose(solution.ergodic().moments, moments)
    assert "given policy" in repr(solution) and solution.search == "none"
    with pytest.raises(bl.InputError, match="grid_error: it compares optimal policies"):
        solution.grid_error()
    with pytest.raises(bl.InputError, match="no rounds"):
        bl.plot_convergence(solution, Figure().subplots())
    with pytest.raises(bl.InputError, match="only values a given policy"):
        bl.solve(solution.model, solution.method)


def test_a_tolerance_that_round_off_does_not_allow_draws_a_warning(mine):
    with pytest.warns(bl.BellmanWarning, match="round-off limits the gap"):
        assert not bl.evaluate(mine.model, mine.choices, tol=1e-17).converged


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"order": 2}, "price = 2 and stock = 3, with order = 2, and in 3 other state(s); make a"),
        ({"order": lambda stock: stock / 3}, "stock = 1, which is not among its options; the near"),
        ({"order": 7}, "the nearest is 4."),
        ({}, "policy['order']: missing"),
        ({"oder": 0}, "'oder' is not a choice of the model; did you mean 'order'?"),
        ({"order": [0, 0]}, "got shape (2,); give a function, a number, or an array that broad"),
        ({"order": np.zeros((1, 2, 5))}, "to shape (2, 5), over price, stock"),
        ({"order": [[0], [np.nan]]}, "is nan in state (price index 1, stock index 0)"),
        ({"order": lambda stock: np.inf if stock == 2 else 0}, "stock = 2; give a finite level"),
        ({"order": None}, "policy['order']: got nothing"),
        ({"order": lambda stock: 0 // (stock - 3)}, "ZeroDivisionError"),
        ({"order": lambda stock: [0, 0][stock]}, "stock = 2; return one number"),
        ({"order": lambda stock: None}, "stock = 0; return one number"),
        ({"order": lambda stok: 0}, "did you mean 'stock'?"),
        ({"order": lambda demand: 0}, "takes 'demand', which is not known before"),
        ({"order": max}, "wrap it in a function"),
        ({"order": xarray.DataArray([0, 0], dims="z")}, "its axis 'z' is not one of the value's"),
        ({"order": xarray.DataArray(0 * STOCK, {"stock": STOCK[::-1]})}, "other levels of stock"),
        (UP_TO_THREE, "as in {'order': ...}"),
    ],
)
def test_a_bad_policy_is_refused_with_its_place_and_the_fix(mine, policy, message):
    with pytest.raises(
        bl.InputError, match=f"^policy.*{re.escape(message.removeprefix('policy'))}"
    ):
        bl.evaluate(mine.model, policy)


def test_a_model_that_does_not_suit_is_refused(mine):
    household, stay = bl.Savings(n_k=11), {"k_next": lambda k: k}
    economy = bl.Equilibrium(
        model=lambda r: household, unknowns={"r": (0, 1)}, conditions=lambda solution, r: r
    )
    for model, policy, message in [
        (economy, stay, "got an Equilibrium"),
        (mine, stay, "pass a Model"),
        (mine.model, mine, "pass its choices"),
        (household.replace(n_k="auto"), stay, "n_k: .* give a number"),
        (household.replace(n_k=10**12), stay, "n_k: .* memory"),
        (household, {"k_next": lambda t: 0}, "the model has no horizon"),
        (household, {"consumption": 0.1}, "consumption follows from k_next"),
        (household, {"k_next": lambda k: 0.8 * k}, 'nearest is 2.0.* choice="continuous"'),
        (household.replace(choice="continuous"), {"k_next": -1}, "outside the grid; the nearest"),
    ]:
        with pytest.raises(bl.InputError, match=message):
            bl.evaluate(model, policy)
