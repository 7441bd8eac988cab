"""Tensor and streamed splines: the exact value lies between their bounds."""

import logging
import math

import numpy as np
import pytest

import bellmanlp as bl
from examples import criss_cross
from pipeline.methods.spline_warnings import width_warnings
from pipeline.methods.tensor import fitting, passes
from pipeline.solve import context
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings, Stopped
from tasks.bellman import search
from tasks.grid import stream as grid_stream, windows
from tasks.streams import survey
from tests import random_models
from tests.awkward import two_dams, wavy, wavy_rewards
from tests.misread import adjusting
from tests.oracles import HARD, exact, random_growth
from tests.random_models import INGREDIENTS, RICH, random_model

LOOSE = pytest.mark.filterwarnings("ignore:the bounds are wide:")
STREAMED = bl.Spline(streamed=True, partitions=6)


def assert_bounds(solution, value):
    """They hold the exact value, and the policy's own lies above the lower."""
    lower, upper = (np.asarray(a).ravel() for a in (solution.lower, solution.upper))
    problem, slack = solution._problem, 1e-11 * np.abs(value).max()
    assert (lower <= value.ravel() + slack).all() and (value.ravel() <= upper + slack).all()
    earned = problem.rewards(policy := np.asarray(solution._result.policy))
    assert (lower <= earned + problem.continuation(policy, lower, 1) + slack).all()
    ends = problem.terminal() if solution._has_horizon else np.zeros(1)
    if earned.min() > 0 <= ends.min() or earned.max() < 0 >= ends.max():
        # With one sign throughout, the scale is the value's own size.
        assert ((upper - lower) / np.maximum(-lower, upper)).max() <= solution.gap * 1.001


@pytest.mark.parametrize("seed", range(6))
def test_random_growth_models_lie_between_the_bounds(seed):
    model = random_growth(seed, 300)
    method = bl.Spline(streamed=seed % 3 > 0, degree=(1, 3)[seed % 2], partitions={"k": 5})
    assert_bounds(bl.solve(model, method, blocks=1 + seed), exact(model)[0])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
@LOOSE
def test_kinked_and_wavy_models_do_too(seed):
    model = wavy(seed).replace(beta=0.95)
    method = bl.Spline(streamed=True, degree=(1, 3)[seed % 2], partitions=8)
    assert_bounds(bl.solve(model, method), exact(model, wavy_rewards(model))[0])


@pytest.mark.parametrize("master", ["pivot", "highs"])
@pytest.mark.parametrize("streamed", [False, True])
@LOOSE
def test_a_model_with_every_ingredient_does(streamed, master):
    model, fields = random_model(*RICH)
    value = random_models.exact(fields)[0]
    assert_bounds(bl.solve(model, bl.Spline(partitions=1, streamed=streamed, master=master)), value)
    solution = bl.solve(model, bl.Spline(streamed=streamed, master=master))
    assert solution.gap < 1e-6  # pointwise
    assert_bounds(solution, value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30, 40))
@LOOSE
def test_more_random_models_do(seed):
    rng = np.random.default_rng(seed)
    on = [name for name in INGREDIENTS if rng.random() < 0.45]
    model, fields = random_model(seed, on)
    terms = "pairs" if seed // 2 % 2 and "horizon" not in on else "full"
    method = bl.Spline(partitions=1, streamed=seed % 2 > 0, terms=terms)
    assert_bounds(bl.solve(model, method), random_models.exact(fields)[0])


@pytest.mark.parametrize("choice", ["grid", "continuous"])
@LOOSE
def test_guides_tiles_and_chunks_find_the_best_actions(choice, monkeypatch):
    monkeypatch.setattr(grid_stream, "_TILE", 256)
    monkeypatch.setattr(windows, "_CHUNK", 20)
    model = bl.Savings(n_k=1500, choice=choice, spacing="curved", r=0.03)
    solution = bl.solve(model, STREAMED)
    assert_bounds(solution, bl.solve(model).value)
    upper, k = np.asarray(solution.upper).ravel(), model.k
    best = search(solution._problem.operator, upper, (0, 3000), -np.inf, True, 1).actions
    np.testing.assert_allclose(np.ravel(solution.k_next), np.interp(best, range(1500), k), 0, 1e-7)
    np.testing.assert_allclose(solution.consumption + solution.k_next, model.z[:, None] + 1.03 * k)
    value = np.asarray(solution.value).ravel()
    residual = search(solution._problem.operator, value, (0, 3000), -np.inf, True, 1).excess.max()
    np.testing.assert_allclose(upper - value, max(residual, 0) / (1 - model.beta), 0, 1e-9)


@LOOSE
def test_the_bounds_hold_whatever_the_samples_miss(monkeypatch):
    monkeypatch.setattr(fitting, "_PER_COLUMN", 0.1)
    monkeypatch.setattr(fitting, "_THOROUGH", 1)
    model = bl.Growth(n_k=5001, **HARD)
    assert_bounds(bl.solve(model, STREAMED), truth := bl.solve(model).value)
    with pytest.warns(bl.BellmanWarning, match="stopped after 1 rounds"):
        assert_bounds(early := bl.solve(model, STREAMED, max_rounds=1), truth)
    assert not early.converged


@pytest.mark.parametrize("violation", [0.0, 0.001, 0.01, 1.0])
def test_the_gap_covers_a_shift_of_any_size(violation):
    answer = bl.solve(bl.Growth(n_k=301), STREAMED)._result.streamed
    seen = answer.stream.maximize(answer.splines, np.arange(602))
    seen = seen._replace(
        below=np.full(602, violation * seen.lower.min() * 2), floor=seen.floor / 1e3
    )
    found = passes.certificate(answer.stream, answer.splines, survey.tally(answer.splines, seen))
    upper, lower = seen.upper + found.shifts[0], seen.lower - found.shifts[1]
    assert ((upper - lower) / survey.scale(upper, lower, seen.floor)).max() <= found.gap * 1.000001


@pytest.mark.slow
def test_highs_adds_knots_in_several_states():
    model = two_dams(41)
    value = bl.solve(model).value
    for streamed, target in ((False, 0.02), (True, 0.04)):
        solution = bl.solve(model, bl.Spline(target_gap=target, streamed=streamed, master="highs"))
        assert solution.converged and solution.gap <= target
        assert_bounds(solution, value)
        assert solution.spline.knots["top"][1] < 20  # the value bends most near empty
        assert solution.spline.relative_gaps["low"].max() >= solution.gap


@pytest.mark.slow
def test_threads_blocks_and_workers_change_no_bit(client):
    model, method = bl.Growth(n_k=150_000), bl.Spline(streamed=True, partitions=4)
    one = bl.solve(model, method, threads=1)
    for how in ({"blocks": 4}, {"blocks": 3, "client": client}):
        other = bl.solve(model, method, **how)
        assert other.gap == one.gap
        for name in ("lower", "upper", "policy"):
            np.testing.assert_array_equal(
                getattr(one, name)[:, ::97], getattr(other, name)[:, ::97]
            )


def _spend(a, b, c, d, share):
    return math.sqrt(0.1 + share * a) + math.sqrt(b + c) + math.log(1 + d) - 0.1 * a * d


def _onward(a, b, c, d, share):
    return (1 - share) * a + 0.2, 0.5 * b + 0.4 * share * a, 0.6 * c + 0.3 * b, 0.5 * d + 0.4 * c


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 3])
@LOOSE
def test_four_states_get_a_sum_of_small_terms(degree):
    names = tuple("abcd")
    states = dict.fromkeys(names, np.linspace(0, 1, 12))
    model = bl.Model(
        states=states,
        actions={"share": [0.2, 0.5, 1]},
        motion={names: _onward},
        reward=_spend,
        beta=0.9,
    )
    options = {"streamed": True, "partitions": 3, "master": "highs"}
    solution = bl.solve(model, bl.Spline(**options, degree=degree))
    assert solution.spline.coefficients.size == 6 * (3 + degree) ** 2
    # No three states act together in this model, so the sum loses little.
    full = bl.solve(model, bl.Spline(**options, terms="full"))
    assert solution.gap < 1.05 * full.gap
    assert_bounds(solution, bl.solve(model).value)


@pytest.mark.slow
def test_a_false_claim_is_caught_where_only_the_real_grid_shows_it():
    model = adjusting(40_000, cost=1e-7)
    with pytest.warns(bl.BellmanWarning, match="the claim is false"):
        solution = bl.solve(model, STREAMED)
    assert solution.search == "exhaustive"
    assert_bounds(solution, bl.solve(model.replace(monotone=False)).value)


def test_a_pass_reports_and_carries_on_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(passes, "_BLOCK_WORK", 1e6)
    problem = bl.Growth(n_k=200_000)._problem()
    solver, heard = STREAMED._for(problem, None)._solver(problem), []

    def solve(listen):
        run = Run(Settings(), 1, checkpoint=Checkpoint(tmp_path / "c", 0), on_progress=listen)
        return solver.solve(problem, run)

    def stop_late(message):
        if "states: 6 of 8" in message:
            raise Stopped

    with pytest.raises(Stopped):
        solve(stop_late)
    resumed = solve(heard.append)
    assert heard[0].startswith("checking 400,000 states: 1 of 3 blocks, about 0:00:0")
    monkeypatch.setattr(context, "_QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, "bellmanlp"):
        assert resumed.gap == solver.solve(problem, Run(Settings(), 1)).gap
    assert "8 of 8 blocks" in caplog.text


@LOOSE
def test_shapes_weights_and_knots_apply():
    model, knots = bl.Growth(n_k=2001, **HARD), [10, 30, 100]
    method = bl.Spline(streamed=True, knots={"k": knots}, shape="concave", weights="ergodic")
    assert_bounds(solution := bl.solve(model, method), bl.solve(model).value)
    np.testing.assert_allclose(solution.spline.knots[1:-1], knots, atol=0.2)
    assert solution.evaluate(model.k, 2).max() < 1e-9
    np.testing.assert_allclose(solution.evaluate(model.k), solution.value, 1e-9)


def test_a_target_that_cannot_be_met_says_why():
    model = bl.Growth(n_k=2001, **HARD)
    with pytest.warns(bl.BellmanWarning, match="not reached.*8 partitions; raise max_partitions"):
        solution = bl.solve(
            model, bl.Spline(streamed=True, partitions=4, max_partitions=8, target_gap=1e-6)
        )
    assert not solution.converged
    assert_bounds(solution, bl.solve(model).value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partitions": 300, "master": "highs"}, r"181,202 columns, .* hour.*use partitions=30"),
        ({"partitions": {"tip": 3}}, "tip.*did you mean 'top'"),
        ({"partitions": {"top": 0}}, r"partitions\['top'\]"),
        ({"knots": {"low": [50, 200]}}, "knots: they span 50 to 200"),
        ({"degree": 2}, "degree: got 2; give 1 or 3"),
        ({"degree": 1, "smoothness": 1}, "smoothness"),
        ({"basis": "chebyshev"}, "basis: a model with several states"),
        ({"basis": "chebyshev", "streamed": True}, "streamed: applies to"),
        ({"terms": "triples"}, "terms"),
    ],
)
def test_bad_options_are_named_at_once(options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(two_dams(1001), bl.Spline(**options))


@pytest.mark.parametrize("model", [bl.Growth(n_k=2**40), two_dams(10**6)], ids=["grid", "product"])
def test_a_model_too_large_for_arrays_is_pointed_here_and_streams_by_default(model):
    with pytest.raises(bl.InputError, match=r"GB of memory.*Spline\(streamed=True"):
        bl.solve(model)
    assert bl.Spline()._for(model._problem(), None).streamed


def _faulty(k, z, k_next):
    return math.nan if k == 0.701 and z == 2 else -((k_next - k / 2) ** 2) - 1


@pytest.mark.slow
def test_a_fault_that_only_the_real_grid_meets_names_its_state():
    k = np.round(np.linspace(0, 1, 5001), 4)
    model = bl.GridModel(reward=_faulty, k_grid=k, z=[1, 2], transition=np.eye(2), beta=0.9)
    with pytest.raises(bl.InputError, match=r"z = 2 and k = 0\.701"):
        bl.solve(model, STREAMED)


@pytest.mark.slow
def test_a_cost_that_comes_out_as_a_gain_draws_a_warning():
    model = criss_cross.network(50)
    with pytest.warns(bl.BellmanWarning, match=r"are wide: .* from -[\d.]+ to [\d.]+; set a"):
        solution = bl.solve(model, bl.Spline(master="highs"))
    assert solution.converged and solution.lower[0, 0, 0] < -220 < 0 < solution.value[0, 0, 0]


def test_a_streamed_width_is_found_on_more_states_than_are_sampled():
    model = bl.Savings(n_k=100_000, k_max=3, z=[0.4, 1.95], transition=np.full((2, 2), 0.5))
    with pytest.warns(bl.BellmanWarning, match="wide relative to the value"):
        solution = bl.solve(model, bl.Spline(streamed=True, partitions=2, target_gap=0.05))
    widest = (1 - solution.lower / solution.upper).max()
    assert f"up to {100 * widest:.3g}% of it" in width_warnings(solution._result, 0.05)[0]
