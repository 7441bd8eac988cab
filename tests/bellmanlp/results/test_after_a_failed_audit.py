"""A solution does without compiled code that its solve has found to be wrong."""

import numpy as np
import pytest

import bellmanlp as bl
from tasks.product import compiler
from tests.dead_ends import assert_exact, exact_totals, random_fields
from tests.random_models import table


@pytest.fixture(autouse=True)
def faulty_kernels(monkeypatch):
    def skewed(grid, ruler=compiler.ruler):
        return ruler(grid + 0.01)

    monkeypatch.setattr("tasks.product.tabulated.ModelTables.fit", False)
    monkeypatch.setattr(compiler, "ruler", skewed)


def test_a_policy_is_read_again_where_faulty_kernels_saw_dead_ends():
    expected = exact_totals(fields := random_fields(1))
    u, a_next = np.divmod(expected.argmax(axis=1).reshape(3, 4, 2), 2)
    with pytest.warns(bl.BellmanWarning, match="another answer when sped up"):
        assert_exact(bl.evaluate(bl.Model(**fields), {"u": u, "a_next": a_next}), expected)


@pytest.mark.parametrize("stored", [False, True])
def test_statistics_and_action_values_do_not_use_the_faulty_kernels(tmp_path, stored):
    expected, model = exact_totals(fields := random_fields(1)), bl.Model(**fields)
    with pytest.warns(bl.BellmanWarning, match="another answer when sped up"):
        solution = bl.sweep(model, {"beta": [0.9]}, out=tmp_path) if stored else bl.solve(model)
    solution = solution.select() if stored else solution
    assert_exact(solution, expected)
    np.testing.assert_allclose(solution.action_values().values.reshape(expected.shape), expected)
    moves = table(fields)[1][np.arange(24), solution.policy.ravel()]
    mass = solution.ergodic().distributions[0].ravel()
    np.testing.assert_allclose(mass @ moves, mass, 0, 1e-12)
