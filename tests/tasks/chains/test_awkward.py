"""Calibrations on which simple methods are slow: right answers, in a bounded number of steps."""

import warnings

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse
from scipy.sparse.linalg import spsolve

import bellmanlp as bl
from benchmarks.draws import draw, refinable
from tasks.bellman import search
from tasks.chains import ergodic
from tasks.chains.shares import class_shares
from tasks.cuts import EVERY_STATE
from tasks.grid.chain import GridChain
from tasks.grid.kernels import sweeps
from tasks.table.kernels import FEW
from tests import awkward
from tests.oracles import as_quantecon

pytestmark = pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")


def policy_matrix(solution):
    (n_z, n_k), chances = solution.value.shape, solution.model.transition
    columns = solution.policy[:, :, None] + n_k * np.arange(n_z)
    data = np.repeat(chances, n_k, axis=0).ravel()
    return sparse.csr_array((data, columns.ravel(), np.arange(n_z * n_k + 1) * n_z))


def eliminated(chain, labels):
    return ergodic._by_elimination(chain.orderings(labels, np.inf), labels, np.inf)


def test_a_slowly_mixing_household_matches_a_direct_solve():
    solution = bl.solve(awkward.slow_mixing(3001))
    found, matrix = solution.ergodic(), policy_matrix(solution)
    states = np.flatnonzero(found.classes.ravel() == found.main)
    flows = (sparse.eye_array(len(states)) - matrix[states][:, states]).T.tocsc()
    direct = np.append(1.0, spsolve(flows[1:, 1:], -flows[1:, [0]].toarray().ravel()))
    mass = found.distributions[found.main].ravel()[states]
    assert np.abs(mass - direct / direct.sum()).sum() < 1e-8


@pytest.mark.parametrize("n_k", [20_001, pytest.param(200_001, marks=pytest.mark.slow)])
def test_its_mean_is_right_after_few_sweeps(n_k, monkeypatch):
    calls, sweep = [], sweeps.sweep_mass
    monkeypatch.setattr(sweeps, "sweep_mass", lambda *a: calls.append(1) or sweep(*a))
    found = bl.solve(awkward.slow_mixing(n_k)).ergodic()
    assert found.moments[found.main, 0] == pytest.approx(awkward.SLOW_MIXING_MEANS[n_k], abs=2e-8)
    assert 0 < len(calls) < 200


@pytest.mark.parametrize("seed", [*range(0, 14, 2), 3, 7, 16, 104, 118, 122, 154])
def test_iterated_distributions_match_elimination(seed, monkeypatch):
    model = draw(seed, most_points=1800)[0]
    model = model.replace(k_grid=model.k[:: 1 + len(model.z) // 15])
    solution = bl.solve(model)
    assert solution.converged
    chain = solution._problem.markov_chain(solution._result.policy, 1)
    exact = eliminated(chain, labels := ergodic.classes(chain))
    monkeypatch.setattr(ergodic, "_CHEAP", 0)
    monkeypatch.setattr(ergodic, "_EFFORTS", ((0, 25), *ergodic._EFFORTS[1:]))
    found = ergodic.stationary(chain, 1)
    assert np.bincount(labels + 1, np.abs(found.mass - exact)).max() < 1e-8


@pytest.mark.parametrize("seed", [134, 146])
def test_a_household_that_creeps_is_eliminated_before_iteration_drags_on(seed, monkeypatch):
    model, calls, sweep = draw(seed)[0], [], sweeps.sweep
    monkeypatch.setattr(sweeps, "sweep", lambda *a: calls.append(1) or sweep(*a))
    solution = bl.solve(model.replace(k_grid=np.append(model.k[:-1:4], model.k[-1])))
    assert solution.converged and len(calls) < 300


def test_the_rough_shares_of_a_large_chain_are_near_the_exact_ones():
    solution = bl.solve(draw(92)[0])
    chain = solution._problem.markov_chain(solution._result.policy, 1)
    labels, uniform = ergodic.classes(chain), np.full(chain.n_states, 1 / chain.n_states)
    assert (labels < 0).sum() > 3000 and labels.max() > 0
    shares = class_shares(chain, labels)
    on_the_way = 1 - shares.sum()
    assert np.abs(shares - class_shares(chain, labels, uniform)).sum() < on_the_way + 1e-4
    assert on_the_way < 0.01


@pytest.mark.parametrize("rho", [0.0, -1.7, 0.3, -8.5])
def test_chords_rule_out_no_best_action_of_any_trial_value(rho):
    problem, rng = bl.Savings(rho=rho, n_k=700)._operator(), np.random.default_rng(0)
    value = bl.solve(bl.Savings(rho=rho, n_k=700)).value.ravel()
    for noise in (0, 1e-12, 1e-6, 1e-3, 1):
        trial = value * (1 + noise * rng.normal(size=1400))
        quick, full = (search(problem, trial, (0, 1400), EVERY_STATE, s, 1) for s in (False, True))
        np.testing.assert_array_equal(quick.actions, full.actions)


def test_hiring_takes_few_rounds():
    solution = bl.solve(awkward.hiring())
    assert solution.value[50, 50] == pytest.approx(392.5804346, abs=1e-7)
    assert solution.converged and len(solution.history["rows"]) < 15


@pytest.mark.parametrize("seed", [None, 5, 21, 28, 37, 40])
def test_wavy_rewards_match_quantecon_in_few_rounds(seed):
    solution = bl.solve(model := awkward.wavy(seed))
    exact = as_quantecon(model, awkward.wavy_rewards(model)).solve("pi")
    np.testing.assert_allclose(solution.value.ravel(), exact.v, 1e-9, 1e-9)
    assert solution.converged and len(solution.history["rows"]) < exact.num_iter + 15
    assert seed is not None or solution.value[0, 0] == pytest.approx(18.03151808, abs=1e-8)


@pytest.mark.parametrize("seed", [1, 3, 34, 37])
def test_kept_rewards_give_the_same_actions_and_are_dropped_after_the_solve(seed):
    solution, rng = bl.solve(awkward.wavy(seed)), np.random.default_rng(seed)
    plain, n = solution._problem.operator, solution.value.size
    kept = plain.local_search.for_many_searches()
    assert kept.reward_cache and not plain.reward_cache
    for trial in (np.zeros(n), solution.value.ravel().copy(), *rng.normal(size=(2, n)).round()):
        start, stop = np.sort(rng.choice(n, 2, replace=False)).tolist()
        ours, theirs = (
            search(p, trial, (start, stop), EVERY_STATE, True, 2) for p in (kept, plain)
        )
        np.testing.assert_array_equal(ours.actions, theirs.actions)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("m", [1, 2, 3, 4, 5, FEW, FEW + 1, 100])
def test_a_table_passes_over_no_best_pair_however_the_value_moves(seed, m):
    rng, n = np.random.default_rng([seed, m]), 30
    rewards = rng.integers(3, size=(n, m)) * 10.0 ** rng.integers(-3, 9)
    odds = rng.multinomial(2, np.ones(n) / n, (n, m)) / 2
    problem, value = bl.MDP(rewards, odds, 0.5)._problem(), np.zeros(n)
    for _ in range(60):  # all of it is exact in floats, but for the rewards
        value = value + 2.0 ** rng.integers(-8, 25) * rng.integers(-1, 2, rng.choice([1, n]))
        found = search(problem.operator, value, (0, n), EVERY_STATE, True, 1)
        np.testing.assert_array_equal(found.actions, (rewards + 0.5 * odds @ value).argmax(axis=1))


def test_a_grid_world_takes_few_searches():
    solution = bl.solve(bl.MDP(*awkward.grid_world()))
    assert solution.value[0] == pytest.approx(4.92449775, abs=1e-8)
    assert solution.converged and solution.history["full_searches"][-1] < 6


def test_a_table_with_many_ordered_actions_takes_few_searches():
    solution = bl.solve(bl.MDP.from_quantecon(as_quantecon(growth := bl.Growth(n_k=1025))))
    np.testing.assert_array_equal(solution.policy, bl.solve(growth).policy.ravel())
    assert solution.history["full_searches"][-1] < 6


def test_value_iteration_stops_on_its_bounds():
    solution = bl.solve(model := awkward.replacement(), bl.ValueIteration())
    exact = DiscreteDP(model.R, model.Q, model.beta, model.s_indices, model.a_indices).solve("pi")
    np.testing.assert_allclose(solution.value, exact.v, 1e-9)
    assert solution.converged and len(solution.history["rows"]) < 1000


def test_value_iteration_goes_on_while_a_value_tends_to_zero():
    model = bl.Savings(beta=0.9, r=0.05, z=[1], k_max=10, n_k=150)  # log(1) for ever at k = 0
    solution = bl.solve(model, bl.ValueIteration())
    assert solution.converged
    np.testing.assert_allclose(solution.value, as_quantecon(model).solve("pi").v[None], 1e-8, 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_two_deep_wells_are_weighed_rightly_without_elimination(seed, monkeypatch):
    rng, points = np.random.default_rng(seed), np.arange(n := 600)
    pull = np.sin(4 * np.pi * points / n) * rng.uniform(1.5, 3, 2)[2 * points // n]
    moves = np.rint(pull + rng.uniform(4, 7) * np.array([[-1], [0], [1]])).astype(np.int32)
    policy = np.maximum.accumulate(np.clip(points + moves, 0, n - 1), axis=1).astype(np.int32)
    chain = GridChain(policy, bl.rouwenhorst(3, 0.2, 0.1).transition, 1.0, 1)
    exact = eliminated(chain, ergodic.classes(chain))
    monkeypatch.setattr(ergodic, "_CHEAP", 0)
    monkeypatch.setattr(ergodic, "_EFFORTS", ((0, 25), (0, 100), (np.inf, 400)))
    assert np.abs(ergodic.stationary(chain, 1).mass - exact).sum() < 1e-8


@pytest.mark.slow
def test_two_starts_that_seem_settled_are_iterated_until_they_agree():
    model = refinable(16).replace(n_k=2**18 + 1)
    with warnings.catch_warnings(action="ignore"):
        found = bl.solve(model).mean("k")
        assert found == pytest.approx(bl.solve(model.replace(choice="continuous")).mean("k"), 0.01)
