"""Where mass ends up when there are several recurrent classes, however long it takes to arrive."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from quantecon import MarkovChain
from scipy import sparse

import bellmanlp as bl
from pipeline.solve.long_run import exact_shares
from pipeline.solve.verification import distribution_faults
from tasks.chains import absorption, ergodic, shares
from tasks.grid.chain import GridChain
from tests.oracles import random_transition


def walk(ups):
    """Solve a walk with absorbing ends, whose inner states step up with these chances."""
    ups, n = np.array(ups, float), len(ups) + 2
    ends = np.isin(np.arange(n), [0, n - 1])
    diagonals = [np.append(1 - ups, 0), 1.0 * ends, np.append(0, ups)]
    matrix = sparse.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")
    return bl.solve(bl.MDP(np.ones(n), matrix, 0.5, np.arange(n), np.zeros(n)))


def trap(half):
    return [Fraction(4, 5)] * (half - 1) + [Fraction(1, 2)] + [Fraction(1, 5)] * (half - 1)


def chances_of_the_top(ups):
    """The gambler's ruin from each state, in exact arithmetic."""
    odds, sums = Fraction(1), [Fraction(0), Fraction(1)]
    for up in ups:
        odds *= (1 - up) / up
        sums.append(sums[-1] + odds)
    return np.array([(s.numerator * sums[-1].denominator) for s in sums]) / np.array(
        [s.denominator * sums[-1].numerator for s in sums]
    )


def point(n, state):
    return 1.0 * (np.arange(n) == state)


@pytest.mark.parametrize("top", [20, 60, 600, 6000])
def test_mass_leaves_a_deep_trap_by_both_ends_alike(top):
    solution = walk(trap(top // 2))
    # From 1, the chance of reaching the middle is 0.75 / (1 - 4**-half).
    expected = top * 0.375 / (1 - 0.25 ** (top // 2))
    assert solution.mean("state", initial=point(top + 1, 1)) == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(solution._long_run[1], [0.5, 0.5], rtol=1e-9)


@pytest.mark.parametrize("depth", [15, 700])
def test_several_uneven_traps_match_the_gamblers_ruin(depth):
    ups = [*trap(depth), Fraction(1, 3), *trap(depth + 1), Fraction(3, 4), *trap(depth - 1)]
    solution, expected, n = walk(ups), chances_of_the_top(ups), len(ups) + 2
    for start in (1, depth, 3 * depth, n - 2):
        mean = solution.mean("state", initial=point(n, start))
        assert mean == pytest.approx((n - 1) * expected[start], rel=1e-9)


@pytest.mark.parametrize("top", [60, 3000])
def test_a_trap_on_a_grid_matches_the_gamblers_ruin(top):
    """Eight shocks in ten lead towards the middle, one away, and one up."""
    points = np.arange(top + 1)
    inward = np.where(points < top // 2, 1, -1)
    steps = np.array([inward, -inward, np.where(points < top // 2, -1, 1)])
    steps[2, top // 2] = -1
    policy = (points + steps * (points % top > 0)).astype(np.int32)
    chain = GridChain(policy, np.tile([0.8, 0.1, 0.1], (3, 1)), 0.9, 1)
    ups = [*trap(top // 2)]
    ups[top // 2 - 1] = Fraction(1, 10)
    initial = np.kron([0.8, 0.1, 0.1], point(top + 1, 2))
    chances = shares.class_shares(chain, ergodic.classes(chain), initial)
    expected = chances_of_the_top(ups)[2]
    np.testing.assert_allclose(chances, [1 - expected, expected], rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_elimination_matches_a_dense_solve(seed):
    rng, n = np.random.default_rng(seed), 80
    rows = rng.random((n, n + 7)) * (rng.random((n, n + 7)) < 0.05) + np.eye(n, n + 7, 1)
    rows /= rows.sum(axis=1, keepdims=True)
    mass, moves, exits = rng.dirichlet(np.ones(n)), rows[:, :n], rows[:, n:]
    np.testing.assert_allclose(
        absorption._by_elimination(sparse.csr_array(moves), sparse.csr_array(exits), mass),
        mass @ np.linalg.solve(np.eye(n) - moves, exits),
        atol=1e-13,
    )


@pytest.mark.parametrize("limit", ["_MOST_WORK", "_MOST_ENTRIES"])
def test_a_trap_that_is_too_large_to_eliminate_is_an_error(limit, monkeypatch):
    monkeypatch.setattr(absorption, limit, 10)
    with pytest.raises(bl.SolverError, match="too wide to eliminate"):
        walk(trap(30)).mean("state", initial=point(61, 1))


@pytest.mark.parametrize("rough", [False, True])
def test_shares_are_completed_and_wrong_ones_are_named(rough, monkeypatch):
    if rough:
        monkeypatch.setattr(shares, "_FACTORISED", 0)
        monkeypatch.setattr(shares, "_WORTH_FACTORISING", 0)
    ups = [Fraction(1, 10)] * 20 + trap(30)
    solution, top = walk(ups), chances_of_the_top(ups).mean()
    problem, result, (found, stored) = solution._problem, solution._result, solution._long_run
    assert shares.may_fall_short(found.labels) == rough == (stored.sum() < 0.9)
    exact, listed = (
        exact_shares(problem, result, 1),
        ergodic.moments(found, problem.states.k).tolist(),
    )
    np.testing.assert_allclose(exact, [1 - top, top], rtol=1e-9)
    for right in (stored, exact):
        assert not distribution_faults(problem, replace(result, shares=right), listed)
    for wrong in (stored[::-1], 0.9 * stored, exact[::-1], stored[:1], np.nan * stored):
        (fault,) = distribution_faults(problem, replace(result, shares=wrong), listed)
        assert "class_shares" in fault


@pytest.mark.parametrize("seed", range(10))
def test_the_only_stationary_distribution_matches_quantecon(seed):
    matrix = random_transition(np.random.default_rng(seed), 1 + seed)
    ours, theirs = ergodic.unique_stationary(matrix), MarkovChain(matrix).stationary_distributions
    assert ours is None if len(theirs) > 1 else ours == pytest.approx(theirs[0], abs=1e-13)


def test_the_only_stationary_distribution_counts_the_rarest_moves():
    sticky = np.array([[1, 1e-20, 0], [3e-20, 1, 0], [0.5, 0, 0.5]])
    np.testing.assert_allclose(ergodic.unique_stationary(sticky), [0.75, 0.25, 0], rtol=1e-14)
    assert ergodic.unique_stationary(np.eye(2)) is None
