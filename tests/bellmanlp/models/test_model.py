"""`Model` against QuantEcon on enumerated tables, and against the reference answers."""

import math
import pickle

import numpy as np
import pytest
from quantecon import MarkovChain
from scipy.optimize import linprog

import bellmanlp as bl
from benchmarks import inventory
from examples import dams
from tasks import claim
from tasks.chains import lotteries
from tests import random_models
from tests.awkward import two_dams
from tests.oracles import EXACT_METHODS
from tests.random_models import AGEING, INGREDIENTS, RICH, assert_exact, random_model, table

pytestmark = pytest.mark.filterwarnings("error::bellmanlp.BellmanWarning")


@pytest.mark.parametrize(
    ("seed", "on"),
    [
        RICH,
        pytest.param(1, ["moved"], marks=pytest.mark.slow),
        (2, ["chosen", "shock", "joint_shock"]),
        AGEING,
        pytest.param(
            4,
            ["moved", "counted", "together", "action", "by_choice", "joint_shock"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_random_models_agree_with_quantecon(seed, on, fused):
    model, fields = random_model(seed, on)
    assert_exact(bl.solve(model), fields)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 22))
def test_more_random_models_agree_with_quantecon(seed, fused):
    rng = np.random.default_rng(seed)
    model, fields = random_model(seed, [name for name in INGREDIENTS if rng.random() < 0.45])
    assert_exact(bl.solve(model), fields)


@pytest.mark.parametrize("method", EXACT_METHODS, ids=str)
def test_every_exact_method_takes_a_model(method):
    model, fields = random_model(*RICH)
    assert_exact(bl.solve(model, method), fields)


def test_results_carry_the_users_names():
    model, fields = random_model(*RICH)
    solution = bl.solve(pickle.loads(pickle.dumps(model)))
    assert (solution.dims, solution.value.shape) == (("y", "x", "a"), (2, 4, 3))
    u, a = np.divmod(solution.policy, 3)
    np.testing.assert_array_equal(solution.choices["u"], np.array(fields["actions"]["u"])[u])
    np.testing.assert_array_equal(solution.choices["a_next"], fields["states"]["a"][a])
    data = solution.to_xarray()
    assert data.a_next.dims == solution.dims
    np.testing.assert_array_equal(data.x, fields["states"]["x"])


def test_distributions_duals_and_paths_follow_the_tables_chain(either_evaluator):
    model, fields = random_model(*RICH)
    solution = bl.solve(model)
    P = table(fields)[1][np.arange(24), solution.policy.ravel()]
    (expected,) = MarkovChain(P).stationary_distributions
    np.testing.assert_allclose(solution.ergodic().distributions[0].ravel(), expected, atol=1e-12)
    visits = np.linalg.solve(np.eye(24) - model.beta * P.T, np.ones(24))
    np.testing.assert_allclose(solution.occupancy().ravel(), visits, 1e-10)
    path = solution.simulate(40_000, seed=1)
    assert np.abs(np.bincount(path.state, minlength=24) / 40_000 - expected).max() < 0.02
    assert abs(path.e.mean() - 0.75) < 0.01
    np.testing.assert_array_equal(path.a[1:], path.a_next[:-1])


@pytest.mark.slow
def test_a_side_constraint_matches_the_dual_lp(either_evaluator):
    def cost(u, x):
        return (u + x) ** 2

    model, fields = random_model(*RICH)
    (R, Q), C = table(fields), table(fields, reward=cost)[0]
    s, a = np.nonzero(np.isfinite(R))
    flows, start = np.eye(24)[s].T - model.beta * Q[s, a].T, np.full(24, 1 / 24)
    free, least = (linprog(c, A_eq=flows, b_eq=start).x @ C[s, a] for c in (-R[s, a], C[s, a]))
    limit = (free + least) / 2
    best = linprog(-R[s, a], [C[s, a]], [limit], flows, start)
    found = bl.solve_constrained(model, [bl.Constraint(cost, limit)], initial=start)
    assert found.value == pytest.approx(-best.fun, 1e-8)
    assert found.shadow_prices == pytest.approx(-best.ineqlin.marginals, 1e-6)
    assert (found.occupancy.toarray() * C).sum() == pytest.approx(limit)


@pytest.mark.slow
def test_threads_blocks_and_recomputed_rows_change_no_bit(client, monkeypatch, either_evaluator):
    one = bl.solve(model := dams.model(19), threads=1)
    others = [bl.solve(model, threads=3), bl.solve(model, client=client, blocks=5)]
    monkeypatch.setattr(lotteries, "spare_bytes", lambda n_states: 0)
    for other in [*others, bl.solve(model)]:
        for name in ("value", "lower", "upper", "policy"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    assert len(set(one.history["n_k"])) == 1 < len(set(bl.solve(dams.model(35)).history["n_k"]))


@pytest.mark.slow
def test_a_chain_too_large_for_its_matrix_has_the_same_distribution(monkeypatch, either_evaluator):
    expected = bl.solve(model := dams.model(23)).ergodic()
    monkeypatch.setattr(lotteries, "_WORTH_A_MATRIX", 0)
    monkeypatch.setattr(lotteries.LotteryChain, "build_matrix", None)
    found = bl.solve(model).ergodic()
    np.testing.assert_array_equal(found.classes, expected.classes)
    np.testing.assert_allclose(found.distributions[0], expected.distributions[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(2, 1), (2, 2), (4, 2)])
def test_inventories_match_their_references(size):
    value = bl.solve(inventory.model(*size)).value.flat[0]
    assert value == pytest.approx(inventory.VALUES[size], abs=1e-7)


@pytest.mark.slow
def test_two_dams_match_their_reference():
    value = bl.solve(two_dams(21)).value
    assert value.flat[[0, -1]] == pytest.approx([50.49904468, 67.08139371], abs=1e-8)


def household(a, skill, y, a_next, hours, fee=0.0):
    c = 1.03 * a + y * skill * hours + 0.1 - a_next
    return math.log(c) - hours**2 - fee * (a_next != a) if c > 0 else -math.inf


def learner(n=40, **changes):
    return bl.Model(
        states={"a": np.linspace(0, 8, n), "skill": np.linspace(0.5, 2, 3)},
        shocks={"y": bl.rouwenhorst(2, 0.9, 0.2)},
        actions={"hours": [0, 1]},
        motion={"skill": lambda skill, hours: 0.5 * skill + 0.25 + 0.7 * hours},
        reward=household,
        beta=0.9,
        monotone="a",
    ).replace(**changes)


@pytest.mark.slow
def test_a_true_claim_changes_nothing_but_the_work(client, monkeypatch, either_evaluator):
    monkeypatch.setattr(claim, "CHEAP_SCAN", 2e8)
    claimed, scanned = bl.solve(model := learner(2500)), bl.solve(model, search="exhaustive")
    assert (claimed.search, scanned.search) == ("monotone", "exhaustive")
    np.testing.assert_allclose(claimed.value, scanned.value, 0, 1e-12)
    np.testing.assert_array_equal(bl.solve(model, client=client, blocks=7).value, claimed.value)


@pytest.mark.parametrize("n", [40, 2500])
@pytest.mark.slow
def test_a_false_claim_is_caught(n, monkeypatch, either_evaluator):
    monkeypatch.setattr(claim, "CHEAP_SCAN", 2e8)
    with pytest.warns(bl.BellmanWarning, match="the best a_next does not rise with a"):
        solution = bl.solve(model := learner(n, fee=0.02))
    np.testing.assert_allclose(
        solution.value, bl.solve(model.replace(monotone=None)).value, 0, 1e-12
    )


@pytest.mark.slow
def test_a_model_that_a_grid_could_hold_takes_the_grids_path():
    def reward(z, capital, capital_next):
        c = z * capital**0.33 + capital - capital_next
        return 2 * math.sqrt(c) if c > 0 else -math.inf

    growth = bl.Growth(n_k=1025)
    model = bl.Model(
        states={"capital": growth.k},
        shocks={"z": (growth.z, growth.transition)},
        reward=reward,
        beta=growth.beta,
        monotone="capital",
    )
    assert model._problem().operator.local_search.sweeps
    solution = bl.solve(model)
    assert solution.value[0, 0] == pytest.approx(174.414872657560, 1e-12)
    np.testing.assert_array_equal(solution.choices["capital_next"], bl.solve(growth).k_next)
    assert bl.solve(model, bl.Spline(partitions=10)).gap < 1e-2


@pytest.mark.slow
def test_functions_that_do_not_compile_or_overflow_mean_what_they_mean_in_python(
    either_evaluator, monkeypatch
):
    monkeypatch.setattr("bellmanlp._models.base._warned", set())  # a process warns only once
    prices = {0: 1.0, 1: 3.0}
    fields = {
        "states": {"n": [0, 1, 2]},
        "actions": {"u": [0, 1]},
        "motion": {"n": lambda n, u: (n + 10 ** (20 * u) + u) % 3},
        "reward": lambda n, u: 2 ** (n - 2) - 0.1 * u,
        "beta": 0.9,
    }
    assert_exact(bl.solve(bl.Model(**fields)), fields)
    fields["reward"] = lambda n, u: prices[u] * n - 2 * u
    with pytest.warns(bl.BellmanWarning, match="runs? in Python"):
        assert_exact(bl.solve(bl.Model(**fields)), fields)


def test_kernels_that_disagree_with_python_are_set_aside(monkeypatch, fused):
    from tasks.product import compiler

    def skewed(grid, ruler=compiler.ruler):
        return ruler(grid + 0.01)

    monkeypatch.setattr(compiler, "ruler", skewed)
    model, fields = random_model(*RICH)
    with pytest.warns(bl.BellmanWarning, match="another answer when sped up"):
        assert_exact(bl.solve(model), fields)


@pytest.mark.slow
def test_only_the_policys_clipping_draws_a_warning(either_evaluator):
    def model(wage):
        return bl.Model(
            states={"x": [0.0, 0.5, 1.0], "only": [7]},
            actions={"u": [0, 1]},
            motion={"x": lambda x, u: x + 0.75 * u},
            reward=lambda x, u, wage: wage * u,
            params={"wage": wage},
            beta=0.5,
        )

    assert not bl.solve(model(-1.0)).value.any()
    with pytest.warns(bl.BellmanWarning, match="takes x to 1.25, beyond its grid"):
        assert bl.solve(model(1.0)).value == pytest.approx(2.0)


def test_a_horizons_distributions_and_panels_follow_the_tables_chains(either_evaluator):
    model, fields = random_model(*AGEING)
    solution, mass = bl.solve(model), [np.array([0.5, 0, 0.5, 0, 0, 0])]
    for t in range(2):
        mass.append(mass[-1] @ table(fields, t)[1][np.arange(6), solution.policy[t].ravel()])
    found = solution.distribution({"a": 0.25, "b": 1})
    assert solution.dims == ("t", "a", "b")
    np.testing.assert_allclose(found.reshape(3, 6), mass, atol=1e-14)
    panel = solution.simulate(paths=4000, initial=found[0])
    assert panel.a.shape == (4000, 3) and (panel.t == [0, 1, 2]).all()
    assert (
        np.abs(np.bincount(panel.state.ravel(), minlength=18) / 4000 - found.ravel()).max() < 0.03
    )
    np.testing.assert_allclose(solution.occupancy(found[0])[2], found[2] * model.beta[:2].prod())
    with pytest.raises(bl.InputError, match="use distribution"):
        solution.ergodic()
    with pytest.warns(bl.BellmanWarning, match="equally likely"):
        assert solution.distribution()[0] == pytest.approx(1 / 6)


def test_an_mdp_takes_a_horizon():
    from quantecon.markov import DiscreteDP, backward_induction

    R, Q = table(random_models.random_fields(*RICH))
    terminal = np.random.default_rng(0).normal(size=24)
    values, policies = backward_induction(DiscreteDP(R, Q, 1.0 - 1e-16), 7, terminal)
    solution = bl.solve(bl.MDP(R, Q, 1.0, horizon=7, terminal=terminal))
    np.testing.assert_allclose(solution.value, values[:-1], 1e-13)
    np.testing.assert_array_equal(solution.policy, policies)
    assert solution.converged and solution.dims == ("t", "state")
    assert solution.distribution(np.eye(24)[0]).sum() == pytest.approx(7)
