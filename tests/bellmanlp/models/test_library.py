import numpy as np
import pytest
import quantecon
from scipy import sparse

import bellmanlp as bl
from tests.oracles import EXACT_METHODS, assert_brackets, exact, random_mdp


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"beta": 1}, r"beta: got 1; choose a number in \[0, 1\)"),
        ({"beta": -0.1}, "beta: got -0.1"),
        ({"beta": np.nan}, "beta: got nan"),
        ({"beta": "0,98"}, "beta: got '0,98'; write a number"),
        ({"rho": 2}, "rho is one minus the risk aversion"),
        ({"delta": True}, "delta: got True"),
        ({"n_k": 10.5}, "n_k: got 10.5; write a whole number"),
        ({"n_k": 10**18}, "n_k: .* do not fit"),
        ({"z": [1, np.nan]}, r"z: entry \[1\] is nan"),
        ({"z": [-0.1, 0.1]}, "not logs"),
        ({"z": [1, 2, 3]}, "transition: missing"),
        ({"transition": np.eye(3)}, r"transition: got shape \(3, 3\)"),
        ({"transition": [[1, 0], [0.5, 0.4]]}, 'row 1 sums to 0.9.*"normalize".*"as_given"'),
        ({"transition": [[1.1, -0.1], [0, 1]]}, "row 0 holds -0.1"),
        ({"transition": [[1, 0], [np.nan, 1]]}, "row 1 holds nan"),
        ({"transition": [[1, 0.1], [0, 1]], "row_sums": "as_given"}, "unbounded"),
        ({"k_grid": [1, 3, 2]}, "k_grid: entry 2 .* sort it"),
        ({"k_grid": [1, 2], "n_k": 3}, "n_k: k_grid fixes it"),
        ({"k_min": 9, "k_max": 5}, "k_max: 5 is not above"),
        ({"k_min": 0, "rho": 0}, r"k_min: no feasible action in state \(z index 0, k index 0\)"),
        ({"betta": 0.9}, "betta: not a field of Growth; did you mean 'beta'"),
        ({"shocks": {"kind": "tauchen", "n": 3, "persistence": 1}}, "shocks.persistence: got 1"),
    ],
)
def test_bad_fields_are_named_with_their_fix(fields, message):
    with pytest.raises(ValueError, match=message) as caught:
        bl.Growth(**fields)
    assert isinstance(caught.value, bl.BellmanError)


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"n_k": 4097}, {"method": "full-lp"}, "method: the full LP .* use method 'auto'"),
        ({"n_k": 2**20}, {"method": bl.GridGeneration(master="highs")}, "use master 'pivot'"),
        ({"n_k": 10**9}, {}, "GB of memory"),
        ({"n_k": 10**9}, {"method": bl.Spline(streamed=False)}, "GB of memory"),
        ({"n_k": 10**9}, {"method": "spline", "search": "exhaustive"}, "years of one processor"),
        ({}, {"method": "splines"}, "did you mean 'spline'"),
        ({}, {"tol": 0}, "tol: got 0"),
        ({}, {"threads": 0}, "threads: got 0"),
        ({}, {"search": "fast"}, "search: 'fast' is not a choice"),
        ({}, {"client": "local"}, "client: got str"),
    ],
)
def test_a_solve_that_cannot_work_is_refused_at_once(fields, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.Growth(**fields), **options)


def test_a_borrowing_limit_past_the_natural_one_names_the_state():
    with pytest.raises(bl.InputError, match=r"no feasible action in state \(z index 0"):
        bl.Savings(k_min=-11)


def test_replacing_beta_moves_the_default_grid_but_not_a_given_one():
    assert bl.Growth().replace(beta=0.9).k_max == bl.Growth(beta=0.9).k_max != bl.Growth().k_max
    assert bl.Growth(k_max=200).replace(beta=0.9).k_max == 200


@pytest.mark.filterwarnings("ignore:The API of rouwenhorst")
@pytest.mark.parametrize("name", ["tauchen", "rouwenhorst"])
@pytest.mark.parametrize(("n", "persistence"), [(2, 0.0), (7, 0.95), (6, -0.4)])
def test_discretised_shocks_match_quantecon(name, n, persistence):
    theirs = getattr(quantecon.markov, name)(n, persistence, 0.1)
    z, transition = getattr(bl, name)(n, persistence, 0.1)
    np.testing.assert_allclose(np.log(z), theirs.state_values, atol=1e-14)
    np.testing.assert_allclose(transition, theirs.P, atol=1e-14)


@pytest.mark.filterwarnings("ignore:The API of rouwenhorst")
def test_quantecons_constant_and_width_translate_as_the_manual_says():
    n, rho, sigma, mu = 5, 0.9, 0.4, 1.0
    ours = bl.tauchen(n, rho, sigma, mean=mu / (1 - rho), width=6, log=False)
    other = bl.rouwenhorst(n, rho, sigma, mean=mu / (1 - rho), log=False)
    theirs = quantecon.tauchen(n, rho, sigma, mu, 6), quantecon.rouwenhorst(n, rho, sigma, mu)
    for (z, transition), chain in zip((ours, other), theirs, strict=True):
        np.testing.assert_allclose(z, chain.state_values, rtol=1e-13)
        np.testing.assert_allclose(transition, chain.P, atol=1e-14)


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_matrix])
def test_a_quantecon_chain_is_taken_as_it_is(matrix):
    z, rows = [0.5, 2.0], [[0.7, 0.3], [0.4, 0.6]]
    expected = bl.solve(bl.Savings(n_k=50, z=z, transition=rows)).value
    for shocks in (quantecon.MarkovChain(matrix(rows), z), [z, matrix(rows)]):
        np.testing.assert_array_equal(bl.solve(bl.Savings(n_k=50, shocks=shocks)).value, expected)
    with pytest.raises(bl.InputError, match=r"shocks: .*state_values=z"):
        bl.Growth(shocks=quantecon.MarkovChain(matrix(rows)))


def test_a_chain_of_logs_gets_a_hint():
    logs = quantecon.tauchen(3, 0.5, 0.1)
    for model in (bl.Growth, bl.Savings):
        with pytest.raises(bl.InputError, match=r"not logs.*np\.exp"):
            model(shocks=logs)
    with pytest.warns(bl.BellmanWarning, match="negative income.*not logs"):
        assert bl.Savings(shocks=logs, k_min=50, k_max=60).z[0] == logs.state_values[0]


@pytest.mark.parametrize("method", [*EXACT_METHODS, bl.Spline(partitions=4)], ids=str)
@pytest.mark.filterwarnings("ignore:the approximation is not concave")
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_a_myopic_planner_takes_the_best_reward(method):
    solution = bl.solve(model := bl.Growth(beta=0, n_k=70), method)
    best = 2 * np.sqrt(model.z[:, None] * model.k**0.33 + model.k - model.k_min)
    assert solution.converged and not solution.policy.any()
    assert_brackets(solution, best)
    reward, matrix = random_mdp(0)
    if not solution.spline:
        table = bl.solve(bl.MDP(reward, matrix, 0), method)
        np.testing.assert_allclose(table.value, reward.max(axis=1))
        np.testing.assert_allclose(table.occupancy(), 1)


@pytest.mark.parametrize("search", ["auto", "exhaustive"])
@pytest.mark.parametrize(
    "model",
    [
        bl.Growth(k_min=0, n_k=300),
        bl.Growth(k_grid=np.linspace(0, 2, 200), rho=0.3, delta=1),
        bl.Savings(rho=0.5, z=[0, 1], n_k=200),
        bl.Savings(rho=0.7, w=0, r=0, z=[1], k_grid=range(40)),
        bl.Savings(rho=1, r=1.0, beta=0.9, z=[1.0], k_grid=[0, 1, 3, 7]),
    ],
    ids=repr,
)
def test_zero_consumption_is_feasible_where_its_utility_is_finite(model, search):
    solution = bl.solve(model, search=search)
    assert solution.converged and solution.consumption.min() == 0
    assert_brackets(solution, exact(model)[0])


def test_a_simulation_is_seeded_follows_the_policy_and_matches_the_ergodic_mean():
    solution = bl.solve(bl.Savings(n_k=400, k_min=-1))
    path, model = solution.simulate(200_000, seed=3), solution.model
    np.testing.assert_array_equal(path.state[:50], solution.simulate(50, seed=3).state)
    assert (path.state[:50] != solution.simulate(50, seed=4).state).any()
    budget = model.w * path.z[:-1] + (1 + model.r) * path.k[:-1] - path.k[1:]
    np.testing.assert_allclose(path.consumption[:-1], budget, atol=1e-12)
    assert path.k.mean() == pytest.approx(solution.ergodic().moments[0, 0], abs=0.03)
    assert solution.simulate(1, start=(1, 0)).k == [-1]


def test_an_mdp_simulation_matches_its_ergodic_distribution():
    solution = bl.solve(bl.MDP(*random_mdp(1), 0.9))
    shares = np.bincount(solution.simulate(100_000).state, minlength=12) / 100_000
    np.testing.assert_allclose(shares, solution.ergodic().distributions[0], atol=0.01)
    assert solution.to_xarray().value.dims == ("state",)
    assert not hasattr(solution, "k_next")


def test_to_xarray_is_labelled_in_levels():
    solution = bl.solve(bl.Growth(n_k=33))
    data = solution.to_xarray().sel(z=1.377)
    np.testing.assert_allclose(data.consumption + data.k_next, 1.377 * data.k**0.33 + data.k)
    np.testing.assert_array_equal(data.value, solution.value[1])
