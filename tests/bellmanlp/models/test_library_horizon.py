"""`Growth` and `Savings` over a finite horizon."""

import math

import numpy as np
import pytest

import bellmanlp as bl
from tests.commands import call

pytestmark = pytest.mark.filterwarnings("ignore:.*(is coarse|piled up):bellmanlp.BellmanWarning")
CHOICES = ["grid", "continuous"]


@pytest.mark.parametrize("choice", CHOICES)
def test_growth_with_full_depreciation_has_its_closed_form(choice):
    grid = np.append(1e-9, np.geomspace(0.02, 0.5, 3000))
    model = bl.Growth(rho=0, delta=1, horizon=4, k_grid=grid, choice=choice)
    solution, share = bl.solve(model), model.alpha * model.beta
    left = np.array([3, 2, 1, 0])[:, None, None]
    rates = share * (1 - share**left) / (1 - share ** (left + 1))
    exact = rates * model.z[:, None] * grid**model.alpha
    np.testing.assert_allclose(solution.k_next[..., 1:], exact[..., 1:], atol=4e-4)
    path = solution.simulate(start={"k": grid[1500], "z": 1.377})
    np.testing.assert_allclose(path.consumption + path.k_next, path.z * path.k**model.alpha)
    assert solution.dims == ("t", "z", "k")


@pytest.mark.parametrize("choice", CHOICES)
def test_the_infinite_horizons_value_is_a_fixed_point(choice):
    model = bl.Savings(n_k=80, choice=choice)
    forever = bl.solve(model)
    finite = model.replace(horizon=3, terminal=forever)
    np.testing.assert_allclose(bl.solve(finite).value, [forever.value] * 3, rtol=1e-9)
    with pytest.raises(bl.InputError, match="terminal: the solution has other levels of k"):
        finite.replace(k_max=21)


def bequest(k, r):
    return math.log(1 + (1 + r) * k)


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("terminal", [None, bequest, np.sqrt(np.arange(60.0))], ids=type)
def test_it_works_with_archives_evaluate_and_the_grids_error(choice, terminal, tmp_path):
    model = bl.Savings(
        n_k=60, k_max=6, choice=choice, horizon=3, beta=[0.9, 1.2, 1], terminal=terminal
    )
    solution = bl.solve(model.replace(r=0.02))
    bl.sweep(model, {"r": [0.02]}, out=tmp_path)
    stored = bl.open_archive(tmp_path).select()
    np.testing.assert_array_equal(stored.consumption, solution.consumption)
    assert call("verify", tmp_path, "--run-code").returncode == 0
    assert "identical" in call("reproduce", tmp_path, "--run-code").stdout
    np.testing.assert_allclose(bl.evaluate(solution.model, solution.choices).value, solution.value)
    assert solution.grid_error(initial={"k": 1.0}).value > 0


def test_a_terminal_function_takes_the_models_fields():
    model = bl.Savings(n_k=40, r=0.5, horizon=1, terminal=bequest)
    as_array = model.replace(terminal=np.log(1 + 1.5 * model.k))
    np.testing.assert_allclose(bl.solve(model).value, bl.solve(as_array).value)


@pytest.mark.parametrize(
    "fields, message",
    [
        ({"terminal": 1.0}, "terminal: .*set horizon too"),
        ({"horizon": 2, "n_k": "auto"}, "n_k: .*a horizon has none"),
        ({"horizon": 2, "terminal": lambda a: a}, "terminal: .*'a'"),
        ({"horizon": 2, "terminal": lambda k: np.log(k)}, "terminal: is -inf.*Model"),
        ({"horizon": 2, "beta": [0.9]}, "beta: got 1 numbers"),
    ],
)
def test_bad_input_names_the_field(fields, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.Savings(**fields))


@pytest.mark.parametrize("kind", [bl.Growth, bl.Savings])
def test_an_unknown_argument_of_a_terminal_function_is_not_sent_to_params(kind):
    with pytest.raises(bl.InputError, match=r"'bequest' is not k, z or a .*so give it a default$"):
        kind(horizon=2, terminal=lambda k, bequest: bequest * k)
    with pytest.raises(bl.InputError, match=r"did you mean 'beta'\? Otherwise give it a default$"):
        kind(horizon=2, terminal=lambda k, betta: betta * k)
