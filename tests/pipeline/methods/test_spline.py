import re

import numpy as np
import pytest
from scipy.optimize import linprog

import bellmanlp as bl
from pipeline.masters import highs
from pipeline.methods.spline_warnings import width_warnings
from tests.oracles import HARD, TINY_GRIDS, as_quantecon, assert_brackets, exact, random_growth

pytestmark = pytest.mark.filterwarnings(
    "ignore:the approximation is not concave", "ignore:.*piled up"
)
LOOSE = pytest.mark.filterwarnings("ignore:the bounds are wide:")
MODEL = bl.Growth(n_k=4097, **HARD)


@pytest.mark.parametrize(
    ("partitions", "total", "moments"),
    [
        (10, -43.002179, [5, 0, 0, 0]),
        (20, -61.954308, [166.79, 83.26, 69.38, 108.65]),
        (40, -73.865485, [171.90, 83.18, 68.99, 108.54]),
    ],
)
@LOOSE
def test_uniform_splines_have_the_reference_optimum(partitions, total, moments):
    solution = bl.solve(MODEL, bl.Spline(partitions=partitions))
    assert solution.converged
    assert solution.value.sum() == pytest.approx(total, abs=1e-6)
    assert solution.ergodic().moments[0] == pytest.approx(moments, abs=0.006)


@pytest.mark.parametrize(
    ("rule", "moments", "within"),
    [("absolute", [158.4, 77.8, 68.1, 103.0], 0.5), ("relative", [171.9, 82.7, 68.5, 107.8], 0.05)],
)
@LOOSE
def test_adaptive_splines_have_the_reference_moments(rule, moments, within):
    solution = bl.solve(MODEL, bl.Spline(partitions=10, adapt=rule, max_partitions=20))
    assert solution.spline.steps["partitions"].tolist() == list(range(10, 21))
    assert solution.ergodic().moments[0] == pytest.approx(moments, abs=within)


def test_the_papers_two_state_example():
    model = bl.MDP([[3, 1], [9, 3.5]], [np.eye(2)] * 2, 0.5)
    assert bl.solve(model).value == pytest.approx([22 / 3, 38 / 3], abs=1e-13)
    with pytest.warns(bl.BellmanWarning, match="gap is 200%.* from 6 to 18; enlarge the basis"):
        restricted = bl.solve(model, bl.Spline(basis=[[1], [1]]))
    assert restricted.upper == pytest.approx([18, 18], abs=1e-11)
    assert restricted.lower == pytest.approx([6, 12], abs=1e-11)


@pytest.mark.parametrize("smoothness", range(4))
def test_generated_rows_match_the_whole_lp_in_the_papers_own_basis(smoothness):
    model = bl.Growth(n_k=61)
    x, ddp = np.linspace(0, 1, 61), as_quantecon(model)
    pieces = [
        np.maximum(x - knot, 0) ** p for knot in (0.25, 0.5, 0.75) for p in range(smoothness + 1, 4)
    ]
    basis = np.kron(np.eye(2), np.column_stack([x**p for p in range(4)] + pieces))
    rows = basis[ddp.s_indices] - model.beta * (ddp.Q @ basis)
    whole = linprog(basis.sum(axis=0), -rows, -ddp.R, bounds=(None, None))
    solution = bl.solve(model, bl.Spline(partitions=4, smoothness=smoothness))
    assert solution.value.sum() == pytest.approx(whole.fun, rel=1e-8)


def tanh_features(k):
    x = np.log(k / 0.01) / 5
    return np.column_stack([np.ones_like(k), *(np.tanh(x - centre) for centre in (0, 0.7, 1.4))])


@pytest.mark.parametrize("seed", range(40))
@LOOSE
def test_the_bounds_bracket_the_exact_value(seed):
    rng, model = np.random.default_rng(seed), random_growth(seed, most=240)
    basis = [
        {"partitions": 4, "smoothness": seed % 4},
        {"partitions": 3, "knots": "geometric", "adapt": "relative", "shape": "concave"},
        {"knots": model.k[[10, 30, 50]], "shape": ["monotone", "concave"]},
        {"basis": "chebyshev", "degree": 7, "shape": "monotone"},
        {"basis": tanh_features},
    ][seed % 5]
    weights = ["uniform", "relative", "ergodic", rng.random(model.n_k)][seed // 5 % 4]
    solution = bl.solve(model, bl.Spline(**basis, weights=weights))
    assert solution.converged
    assert_brackets(solution, exact(model)[0])
    assert solution.spline.relative_gaps.max() == pytest.approx(solution.gap)
    assert solution.spline.ergodic_gap <= solution.gap * (1 + 1e-9)


@pytest.mark.parametrize(
    ("rho", "k_min", "options"),
    [
        (-10, 0.01, {"partitions": 10}),
        (-10, 1e-6, {"partitions": 20, "weights": "relative"}),
        (-20, 0.01, {"partitions": 10, "shape": "concave"}),
        (-20, 0.01, {"basis": "chebyshev", "degree": 12}),
        (0.5, 0, {"partitions": 10}),
    ],
)
@LOOSE
def test_values_that_span_many_magnitudes_are_scaled_for_highs(rho, k_min, options):
    model = bl.Growth(n_k=257, rho=rho, k_min=k_min, k_max=800)
    solution, tight = bl.solve(model, bl.Spline(**options)), bl.solve(model)
    assert solution.converged
    assert (solution.lower <= tight.upper).all() and (tight.lower <= solution.upper).all()


@pytest.mark.slow
def test_adaptation_reaches_a_target_on_a_fine_grid():
    method = bl.Spline(partitions=10, adapt="relative", target_gap=1e-4, max_partitions=160)
    solution = bl.solve(MODEL.replace(n_k=65537), method)
    assert solution.converged and solution.gap <= 1e-4
    assert len(solution.spline.steps["gap"]) < len(solution.spline.knots) - 10


def test_twenty_partitions_can_beat_one_percent():
    method = bl.Spline(partitions=8, smoothness=0, adapt="relative", max_partitions=20)
    assert bl.solve(MODEL, method).gap < 0.01


@pytest.mark.parametrize(("most", "cause"), [(6, "raise max_partitions"), (None, "no finer")])
def test_a_target_out_of_reach_is_reported(most, cause):
    method = bl.Spline(partitions=4, adapt="relative", target_gap=1e-9, max_partitions=most)
    with pytest.warns(bl.BellmanWarning, match=cause):
        assert not bl.solve(bl.Growth(n_k=65), method).converged


def test_an_early_stop_keeps_valid_bounds():
    model = bl.Growth(n_k=257, **HARD)
    with pytest.warns(bl.BellmanWarning, match="max_rounds"):
        solution = bl.solve(model, bl.Spline(partitions=8), max_rounds=1)
    assert not solution.converged
    assert_brackets(solution, exact(model)[0])


@LOOSE
def test_shape_restrictions_hold_and_their_absence_warns():
    with pytest.warns(bl.BellmanWarning, match="not concave"):
        bl.solve(MODEL, bl.Spline(partitions=10))
    shaped = bl.solve(MODEL, bl.Spline(partitions=10, shape=["monotone", "concave"]))
    assert shaped.evaluate(MODEL.k, 1).min() > -1e-13
    assert shaped.evaluate(MODEL.k, 2).max() < 1e-13
    assert shaped.ergodic().moments[0, 0] == 5  # they do not cure the collapse


@pytest.mark.parametrize("basis", ["spline", "chebyshev", tanh_features])
def test_the_function_and_its_derivative_can_be_read_between_grid_points(basis):
    model = bl.Growth(n_k=513)
    solution, k = bl.solve(model, bl.Spline(basis=basis)), np.array([40.01, 77.7])
    np.testing.assert_allclose(solution.evaluate(model.k), solution.value, rtol=1e-8)
    slope = (solution.evaluate(k + 1e-3) - solution.evaluate(k - 1e-3)) / 2e-3
    np.testing.assert_allclose(solution.evaluate(k, derivative=1), slope, rtol=1e-5)


def test_dependent_features_do_no_harm():
    model = bl.Growth(n_k=65)
    plain = np.column_stack([np.ones(65), model.k, np.sqrt(model.k)])
    padded = np.column_stack([plain, 1e6 * model.k, np.zeros(65)])
    one, two = (bl.solve(model, bl.Spline(basis=features)) for features in (plain, padded))
    np.testing.assert_allclose(one.value, two.value, rtol=1e-8)


def test_a_highs_failure_is_retried_and_never_becomes_an_answer(monkeypatch):
    model, method = bl.Growth(n_k=129), bl.Spline(partitions=5)
    expected = bl.solve(model, method).value.sum()
    monkeypatch.setitem(highs._OPTIONS, "simplex_iteration_limit", 0)  # only interior point works
    assert bl.solve(model, method).value.sum() == pytest.approx(expected, rel=1e-8)
    monkeypatch.setitem(highs._OPTIONS, "ipm_iteration_limit", 0)
    with pytest.raises(bl.SolverError, match="HiGHS could not solve"):
        bl.solve(model, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partitions": 20}, "42 coefficients per shock exceed the 33"),
        ({"partitions": 10**12}, "partitions: "),
        ({"knots": [60, 50]}, "knots: entry 1"),
        ({"knots": [1, 50]}, "knots: .* outside the grid"),
        ({"knots": [50, 50.1, 50.2, 50.3]}, "knots: too few grid points"),
        ({"smoothness": 4}, "smoothness: .* from 0 to 3"),
        ({"partitions": 3, "weights": [1, 2]}, "weights: got shape"),
        ({"shape": "concav"}, "did you mean 'concave'"),
        ({"max_partitions": 30}, "set adapt"),
        ({"basis": np.ones((5, 2))}, "basis: got shape"),
        ({"basis": np.eye(33)[:, :1]}, "add a constant feature"),
        ({"basis": "chebyshev", "adapt": "relative"}, "adapt: applies to"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(bl.Growth(n_k=33), bl.Spline(**options))


each_kind = pytest.mark.parametrize(
    "kind",
    [{}, {"degree": 1, "master": "highs"}, {"streamed": True}],
    ids=["one state", "tensor", "streamed"],
)
# Log utility is negative in one period and positive in the next, and the value is small.
CANCELLING = bl.Savings(n_k=400, k_max=3, z=[0.4, 1.95], transition=np.full((2, 2), 0.5))


@each_kind
def test_wide_bounds_warn_if_no_target_is_set(kind):
    with pytest.warns(bl.BellmanWarning, match="the bounds are wide: .*set a target_gap") as heard:
        solution = bl.solve(MODEL, bl.Spline(partitions=20, **kind))
    (message,) = (str(w.message) for w in heard if "wide" in str(w.message))
    percent = float(re.search(r"the gap is ([\d,.]+)%", message)[1].replace(",", ""))
    assert solution.converged and percent == pytest.approx(100 * solution.gap, rel=0.01)
    assert bl.solve(bl.Growth(n_k=257), bl.Spline(partitions=20, **kind)).gap < 0.02


@each_kind
def test_a_target_that_is_met_warns_if_gains_and_losses_cancel(kind):
    with pytest.warns(bl.BellmanWarning, match="wide relative to the value") as heard:
        solution = bl.solve(CANCELLING, bl.Spline(partitions=2, target_gap=0.05, **kind))
    (message,) = (str(w.message) for w in heard if "wide" in str(w.message))
    error = np.abs(solution.value / exact(CANCELLING)[0].reshape(2, -1) - 1).max()
    assert solution.converged and solution.gap <= 0.05 < error
    smaller = float(re.search(r"set target_gap to about ([\d.]+)", message)[1])
    assert smaller < solution.gap


@each_kind
@pytest.mark.parametrize("target", [0.5, pytest.param(0.02, marks=pytest.mark.slow)])
def test_a_target_that_is_met_is_silent_if_rewards_have_one_sign(kind, target):
    method = bl.Spline(adapt="relative", target_gap=target, **kind)
    solution = bl.solve(MODEL.replace(n_k=1025), method)
    assert solution.converged and not width_warnings(solution._result, target)


@each_kind
def test_a_value_that_passes_through_zero_is_not_wide_for_that_alone(kind):
    model = bl.Savings(n_k=2000, r=0.02, k_max=40)
    solution = bl.solve(model, bl.Spline(knots=40 * np.linspace(0, 1, 101)[1:-1] ** 1.3, **kind))
    assert np.min(solution.upper) < 0 < np.max(solution.lower)
    assert not width_warnings(solution._result, None)


def _idle(k, z, k_next):
    return -((k_next - k) ** 2)


@each_kind
@TINY_GRIDS
@pytest.mark.filterwarnings("ignore:.*the paths have not settled")
def test_a_value_of_zero_is_not_wide_and_a_stored_one_needs_no_code(kind, tmp_path):
    model = bl.GridModel(reward=_idle, k_grid=np.linspace(0, 1, 101), beta=0.9)
    method = bl.Spline(partitions=3, target_gap=0.01, **kind)
    assert np.abs(bl.solve(model, method).value).max() < 0.01
    stored = bl.sweep(model, {}, method=method, out=tmp_path / "a").select()
    assert not width_warnings(stored._result, 0.01)


@each_kind
@TINY_GRIDS
@pytest.mark.filterwarnings("ignore:.*the paths have not settled")
def test_a_stored_result_gives_the_warning_of_its_solve(kind, tmp_path):
    method = bl.Spline(partitions=2, **kind)
    with pytest.warns(bl.BellmanWarning, match="the bounds are wide"):
        result = bl.sweep(CANCELLING, {}, method=method, out=tmp_path / "a").select()._result
    (message,) = width_warnings(result, None)
    assert "of the value" in message and message in result.warnings
    assert not width_warnings(bl.solve(CANCELLING)._result, None)
