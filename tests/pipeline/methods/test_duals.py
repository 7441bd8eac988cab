import numpy as np
import pytest
from scipy.optimize import linprog

import bellmanlp as bl
from tests.oracles import as_quantecon, random_mdp


def whole_lp(reward, rows, states, beta, initial, costs=None, limits=None):
    """Maximise over discounted visits to every pair."""
    flow = np.eye(len(initial))[states].T - beta * rows.T
    return linprog(-reward, costs, limits, flow, initial)


@pytest.mark.parametrize("seed", range(5))
def test_occupancy_is_the_dual_solution_and_the_sensitivity_to_rewards(seed):
    reward, matrix = random_mdp(seed)
    solution = bl.solve(bl.MDP(reward, matrix, 0.9))
    states, actions = np.nonzero(reward > -np.inf)
    dual = whole_lp(reward[states, actions], matrix[states, actions], states, 0.9, np.ones(12)).x
    np.testing.assert_allclose(
        solution.occupancy(), dual[actions == solution.policy[states]], rtol=1e-8
    )
    reward[3, solution.policy[3]] += 1e-6
    gain = bl.solve(bl.MDP(reward, matrix, 0.9)).value.sum() - solution.value.sum()
    assert gain / 1e-6 == pytest.approx(solution.occupancy()[3], rel=1e-6)


def test_occupancy_prices_the_value_on_a_large_grid():
    solution = bl.solve(bl.Growth(n_k=16385))
    initial = np.zeros((2, 16385))
    initial[0, 0] = 1
    earned = (solution.occupancy(initial) * 2 * np.sqrt(solution.consumption)).sum()
    assert earned == pytest.approx(solution.value[0, 0], rel=1e-10)


@pytest.mark.parametrize("seed", range(15))
def test_side_constraints_match_the_whole_lp(seed):
    rng, (reward, matrix) = np.random.default_rng(seed), random_mdp(seed)
    costs, initial = rng.random((1 + seed % 3, 12, 4)), rng.dirichlet(np.ones(12))
    visits = np.linalg.solve(np.eye(12) - 0.9 * matrix[:, 0].T, initial)
    limits = costs[:, :, 0] @ visits * (1 if seed else 10)  # met by always taking action 0
    states, actions = np.nonzero(reward > -np.inf)
    pairs = reward[states, actions], matrix[states, actions], states
    expected = whole_lp(*pairs, 0.9, initial, costs[:, states, actions], limits)
    constraints = [bl.Constraint(cost, limit) for cost, limit in zip(costs, limits, strict=True)]
    found = bl.solve_constrained(bl.MDP(reward, matrix, 0.9), constraints, initial=initial)
    assert found.converged
    assert found.value == pytest.approx(-expected.fun, abs=1e-8)
    assert found.upper >= -expected.fun - 1e-9
    np.testing.assert_allclose(found.shadow_prices, -expected.ineqlin.marginals, atol=1e-6)

    odds = found.policy.toarray()
    visits = np.linalg.solve(np.eye(12) - 0.9 * np.einsum("sa,sat->ts", odds, matrix), initial)
    np.testing.assert_allclose(odds.sum(axis=1), 1)
    np.testing.assert_allclose(visits[:, None] * odds, found.occupancy.toarray(), atol=1e-10)
    assert ((costs * odds).sum(axis=2) @ visits <= limits + 1e-8).all()


def test_a_side_constraint_on_a_grid():
    model, initial = bl.Growth(n_k=40), np.full(80, 1 / 80)
    ddp = as_quantecon(model)
    pairs = ddp.R, ddp.Q.toarray(), ddp.s_indices
    expected = whole_lp(*pairs, model.beta, initial, [model.k[ddp.a_indices]], [2500])
    capital = bl.Constraint(lambda k, z, k_next: k_next, 2500)
    found = bl.solve_constrained(model, [capital], initial=initial)
    assert found.value == pytest.approx(-expected.fun, rel=1e-9)
    assert found.shadow_prices == pytest.approx(-expected.ineqlin.marginals, rel=1e-6)


@pytest.mark.parametrize(
    ("constraint", "initial", "message"),
    [
        (
            bl.Constraint(np.ones((12, 4)), 9),
            np.eye(12)[0],
            r"constraints\[0\]: no policy.*costs 10,",
        ),
        (bl.Constraint(np.ones(3), 9), np.eye(12)[0], r"constraints\[0\].cost: got shape"),
        (bl.Constraint(np.ones((12, 4)), 11), np.ones(12), "initial: sums to 12"),
    ],
)
def test_bad_constraints_are_named(constraint, initial, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve_constrained(bl.MDP(*random_mdp(0), 0.9), [constraint], initial=initial)
