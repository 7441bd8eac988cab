"""What `initial` means, and the names in a path."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import bellmanlp as bl

STAY = np.array([[0.9, 0.1], [0.1, 0.9]])
# In the long run, e is 0 a fifth of the time.
WORK = np.array([[0.6, 0.4], [0.1, 0.9]])


@pytest.fixture(scope="module")
def solution():
    return bl.solve(
        bl.Model(
            states={"state": [10, 20, 30]},
            shocks={("y", "e"): ([[0, 0], [0, 1], [1, 0], [1, 1]], np.kron(STAY, WORK))},
            actions={"action": [5, 7]},
            reward=lambda action, state_next: action + state_next,
            beta=0.9,
            horizon=2,
        )
    )


def test_the_rest_of_a_joint_shock_starts_in_its_long_run(solution):
    start = {"state": 10, "y": 1}
    np.testing.assert_allclose(solution.distribution(start)[0, :, 0], [0, 0, 0.2, 0.8])
    np.testing.assert_allclose(solution.mean("e", initial=start), 0.8)
    np.testing.assert_allclose(solution.distribution(start | {"e": 0})[0, :, 0], [0, 0, 1, 0])
    weights = start | {"y": [0.5, 0, 0.5, 0]}
    np.testing.assert_allclose(solution.distribution(weights)[0, :, 0], weights["y"])


def test_a_level_that_the_long_run_never_has_needs_the_rest_spelt_out(solution):
    settling = np.kron([[1, 0], [1, 0]], WORK)
    model = solution.model.replace(shocks={("y", "e"): ([[0, 0, 1, 1], [0, 1, 0, 1]], settling)})
    with pytest.raises(bl.InputError, match=r"initial\['y'\]: .*never .* give"):
        bl.solve(model).distribution({"state": 10, "y": 1})


def test_a_paths_attributes_are_the_models_variables(solution):
    path = solution.simulate(initial={"state": 20})
    assert path.state.tolist() == [20, 30] and path.action.tolist() == [7, 7]


def test_a_vector_that_does_not_sum_to_one_may_be_a_sample(solution):
    with pytest.warns(bl.BellmanWarning, match=r"initial\['state'\]: sums to 50.*sample of levels"):
        assert solution.mean("state", initial={"state": [10, 10, 30]})[0] == pytest.approx(24)
    assert solution.mean("state", initial={"state": [0.2, 0.2, 0.6]})[0] == pytest.approx(24)


def test_a_permanent_type_settles_the_long_run_of_the_rest(solution):
    by_type = block_diag(STAY, WORK)
    model = solution.model.replace(shocks={("y", "e"): ([[0, 0, 1, 1], [0, 1, 0, 1]], by_type)})
    typed = bl.solve(model)
    np.testing.assert_allclose(typed.distribution({"state": 10, "y": 1})[0, :, 0], [0, 0, 0.2, 0.8])
    for start in ({"state": 10}, {"state": 10, "e": 1}):
        with pytest.raises(bl.InputError, match="no single long-run distribution"):
            typed.distribution(start)


@pytest.mark.parametrize("horizon", [None, 2])
def test_an_mdp_starts_from_a_states_number(horizon):
    staying = bl.solve(bl.MDP(np.ones((4, 1)), np.eye(4)[:, None], 0.9, horizon=horizon))
    assert staying.mean("state", initial={"state": 3}) == pytest.approx(3)
    assert staying.simulate(2, initial={"state": 2}).state[0] == 2
    with pytest.raises(bl.InputError, match=r"2\.4 is not among its values; the nearest is 2"):
        staying.mean("state", initial={"state": 2.4})
