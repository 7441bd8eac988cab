"""What a user does with a streamed solution."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from bellmanlp._results import settling
from pipeline.methods.tensor import passes
from pipeline.solve.context import Run, Settings
from tasks.streams.stream import stream_of
from tests.awkward import two_dams
from tests.commands import ROOT, call, rows, run

HOUSEHOLD = bl.Savings(n_k=70_000, r=0.02, k_max=40)
METHOD = bl.Spline(streamed=True, knots="geometric")


@pytest.fixture(scope="module")
def household():
    return bl.solve(HOUSEHOLD, METHOD)


def test_statistics_are_within_their_standard_errors(household):
    truth = bl.solve(HOUSEHOLD)
    for name, of in (("mean", ["k"]), ("std", ["consumption"]), ("gini", [lambda k, z: k + z])):
        found = getattr(household, name)(*of)
        assert 0 < found.standard_error < 0.03 * found
        assert abs(found - getattr(truth, name)(*of)) < 4 * found.standard_error
    found = household.quantile("k", [0.5, 0.9])
    assert (abs(found - truth.quantile("k", [0.5, 0.9])) < 4 * found.standard_error).all()
    with pytest.warns(bl.BellmanWarning, match="periods: the paths have not settled"):
        short = household.mean("k", seed=1, periods=50)
    assert short != household.mean("k")
    with pytest.warns(bl.BellmanWarning, match="periods: the paths have not settled"):
        household.mean("k", initial={"k": 39.0}, periods=10)


def test_paths_follow_the_lazy_policy(household):
    path = household.simulate(30, start={"k": 3.0, "z": 1.0}, paths=2)
    assert path.k[0, 0] == pytest.approx(3, abs=1e-3) and (path.z[:, 0] == 1).all()
    np.testing.assert_array_equal(path.k[:, 1:], path.k_next[:, :-1])
    np.testing.assert_array_equal(path.action, household.policy[np.divmod(path.state, 70_000)])
    assert household.to_xarray().consumption.shape == (2, 70_000)


@pytest.mark.parametrize("name", ["ergodic", "occupancy", "grid_error"])
def test_what_needs_an_array_says_what_to_do(household, name):
    with pytest.raises(bl.InputError, match=f"{name}: needs an array over the states"):
        getattr(household, name)()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_states_past_two_to_the_31_are_numbered_rightly():
    method = bl.Spline(streamed=True, partitions=4, master="highs")
    small = bl.solve(two_dams(101), method)._result.streamed.splines
    stream = stream_of(two_dams(50_001)._problem())
    axes = [
        type(a)(g, a.marks * 500, 1, 0)
        for a, g in zip(small.basis.axes, stream.states.grids.values(), strict=True)
    ]
    large = type(small)(type(small.basis)(tuple(axes)), small.coefficients, small.continuation)
    seen = stream.maximize_tile(large, stream.tiles - 1)
    same = stream_of(two_dams(101)._problem()).maximize(small, np.array([2 * 101**2 - 1]))
    assert seen.states[-1] == 2 * 50_001**2 - 1 > 2**32 and seen.actions[-1] == same.actions[0]
    assert seen.above[-1] == pytest.approx(same.above[0], abs=1e-10)
    stream.audit(large)
    found = stream.totals_of_tile(large, stream.tiles - 1)
    np.testing.assert_allclose(found.totals[0], seen.upper + seen.above, 1e-12)
    _, knots, weights = large.knots.projected(stream.lotteries(seen.states[-1:], seen.actions[-1:]))
    total = stream.rewards(seen.states[-1:], seen.actions[-1:])
    assert total + weights @ large.continuation[0].flat[knots] == pytest.approx(found.totals[0, -1])


@pytest.mark.slow
def test_an_archive_holds_coefficients_and_is_verified_and_drawn(tmp_path, household):
    path = tmp_path / "a"
    archive = bl.sweep(HOUSEHOLD, {}, method=METHOD, out=path, statistics={"g": "gini(k)"})
    assert sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) < 300_000
    stored, (row,) = archive.select(method=METHOD), archive.table().to_dict("records")
    for name in ("lower", "upper", "policy"):
        np.testing.assert_array_equal(
            getattr(stored, name)[1, ::50], getattr(household, name)[1, ::50]
        )
    assert row["mean"] == pytest.approx(household.mean("k"))
    assert row["g_se"] == household.gini("k").standard_error and row["mean_se"] > 0
    assert "checksums, bounds and statistics ok" in call("verify", path).stdout
    assert "identical" in call("reproduce", path).stdout
    assert call("report", path, "--out", tmp_path / "a.html").returncode == 0
    assert (tmp_path / "a.html").read_text().count("<img") == 1


@pytest.mark.parametrize(
    ("which", "by", "fault"),
    [(0, -1, "upper bound violates"), (1, 1, "lower bound is too high")],
)
def test_verifying_finds_a_moved_coefficient(household, which, by, fault):
    answer, stream = household._result.streamed, household._result.streamed.stream
    own = answer.splines.coefficients.copy()
    own[which, 1, 20] += by
    moved = type(answer.splines).of(answer.splines.basis, own, 0.96 * stream.transition)
    moved = passes.guided(stream, moved, run := Run(Settings(), 1))
    result = replace(household._result, streamed=replace(answer, splines=moved))
    found = passes.faults(result, run, stream.problem)
    assert any(fault in line for line in found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bounds are wide")
def test_a_models_archive_is_read_and_drawn_without_its_code(tmp_path):
    method = bl.Spline(streamed=True, partitions={"top": 3}, knots={"low": [10, 50]})
    own = bl.sweep(two_dams(201), {"method": [method, bl.Spline(partitions=2)]}, out=tmp_path / "a")
    archive = bl.open_archive(tmp_path / "a")
    stored = archive.select(method=method)
    assert stored.lower[0, 5, 5] < stored.upper[0, 5, 5] and stored.mean("top_gate") > 5
    with pytest.raises(bl.InputError, match="run_code"):
        np.asarray(stored.policy[0, 3])
    assert archive.select(method=bl.Spline(partitions=2)).spline.coefficients.shape == (2, 9)
    assert "2 of 2 passed" in call("verify", tmp_path / "a", "--run-code").stdout
    assert call("report", tmp_path / "a", "--out", tmp_path / "a.html").returncode == 0
    assert (tmp_path / "a.html").read_text().count("<img") == 3
    trusted = bl.open_archive(tmp_path / "a", run_code=True).select(method=method)
    np.testing.assert_array_equal(own.select(method=method).policy[0, 3], trusted.policy[0, 3])
    for plot in (bl.plot_value, bl.plot_gap, bl.plot_policy, bl.plot_ergodic):
        ax = plot(trusted, Figure().subplots(), x="low", at={"rain": 20})
        assert ax.get_xlim()[1] >= 100


@pytest.mark.slow
def test_commands_stream_on_a_cluster(tmp_path):
    (tmp_path / "e.yaml").write_text(
        "name: e\nmodel: {kind: growth, n_k: 30000000}\nmethod: {kind: spline, streamed: true}\n"
    )
    (tmp_path / "c.yaml").write_text("kind: local\nworkers: 2\n")
    assert run("run", "e.yaml", "--cluster", "c.yaml", cwd=tmp_path).returncode == 0
    assert rows(tmp_path / "e.zarr")[0]["gap"] < 1e-4
    assert "1 of 1 passed" in run("verify", "e.zarr", "--cluster", "c.yaml", cwd=tmp_path).stdout


def _step(n, serve, event):
    return min(n + 1, 200) if event else max(n - serve, 0)


def queue(load):
    """Its length in the long run is geometric, with the ratio `load`."""
    model = bl.Model(
        states={"n": np.arange(201)},
        actions={"serve": [0, 1]},
        events={"event": ([0, 1], np.array([1, load]) / (1 + load))},
        motion={"n": _step},
        reward=lambda n: -1.0 - n,
        beta=0.9,
    )
    return bl.solve(model, bl.Spline(streamed=True, target_gap=0.02))


def geometric_statistics(load):
    mean, std = load / (1 - load), load**0.5 / (1 - load)
    top = np.ceil(np.log(0.1) / np.log(load)) - 1
    return [
        ("mean", (), mean),
        ("std", (), std),
        ("quantile", (0.9,), top),
        ("gini", (), 1 / (1 + load)),
    ]


@pytest.mark.parametrize(("name", "arguments", "truth"), geometric_statistics(0.9))
def test_a_queue_that_is_still_filling_has_not_settled(name, arguments, truth):
    with pytest.warns(bl.BellmanWarning, match="not settled: n has a correlation of"):
        biased = getattr(queue(0.9), name)("n", *arguments, initial={"n": 0})
    assert abs(biased - truth) > 3 * biased.standard_error


# At the second load, the 0.9 quantile is about to jump.
@pytest.mark.parametrize("load", [pytest.param(0.3, marks=pytest.mark.slow), 0.464])
def test_a_short_queue_settles_and_its_standard_errors_hold(load):
    solution = queue(load)
    for seed in range(4):
        for name, arguments, truth in geometric_statistics(load):
            estimate = getattr(solution, name)("n", *arguments, initial={"n": 0}, seed=seed)
            assert abs(estimate - truth) <= 3.5 * estimate.standard_error + 1e-12


def test_a_slow_state_counts_behind_a_noisy_variable_but_not_for_a_shock(household):
    with pytest.warns(bl.BellmanWarning, match="not settled: k has a correlation"):
        household.mean(lambda k, z: z + 0.01 * k, periods=30)
    model = bl.Growth(n_k=2001, z=[0.7, 1.4], transition=np.full((2, 2), 0.5), beta=0.995)
    solution = bl.solve(model, METHOD)
    with pytest.warns(bl.BellmanWarning, match="not settled"):
        solution.mean("k", periods=30)
    assert solution.mean("z", periods=30) == pytest.approx(1.05, abs=0.02)


def test_cycles_and_permanent_types_are_not_memory_but_a_slow_spread_is():
    rng, same = np.random.default_rng(0), np.zeros(256, np.int64)
    noise, types = rng.normal(size=(256, 200)), rng.integers(2, size=256)
    hours = (rng.integers(24, size=(256, 1)) + np.arange(200.0)) % 24
    assert not settling.sign_of_slow_mixing([("hour", hours), ("x", 0.1 + 0 * noise)], same)
    assert not settling.sign_of_slow_mixing([("x", noise + 3 * types[:, None])], types)
    for series in (noise + 3 * types[:, None], noise * (1 + 3 * types[:, None])):
        assert "correlation" in settling.sign_of_slow_mixing([("x", series)], same)
    clock = np.arange(200.0) + 0 * noise
    assert settling.sign_of_slow_mixing([("age", clock)], same) == "age is still rising"


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def readings(solution):
    arrays = {name: getattr(solution, name) for name in ("value", "lower", "upper", "policy")}
    mean, path = solution.mean(seed=2), solution.simulate(20)
    whole = {name: np.asarray(array) for name, array in (arrays | solution.choices).items()}
    return whole, float(mean), mean.standard_error, float(solution.gini()), path.variables


@pytest.mark.parametrize(
    "duplicate", [pickled, pytest.param(copy.deepcopy, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", ["growth", "model"])
def test_a_copy_gives_the_same_answers_before_and_after_use(kind, stored, duplicate, tmp_path):
    solution = queue(0.3) if kind == "model" else bl.solve(bl.Growth(n_k=501), METHOD)
    if stored:
        bl.sweep(solution.model, {}, method=solution.method, out=tmp_path / "a")
        solution = bl.open_archive(tmp_path / "a", run_code=True).select()
    before, expected = duplicate(solution), readings(solution)
    for twin in (before, duplicate(solution)):
        np.testing.assert_equal(readings(twin), expected)


def test_a_copy_of_a_stored_solution_still_runs_no_stored_code(tmp_path):
    solution = queue(0.3)
    bl.sweep(solution.model, {}, method=solution.method, out=tmp_path / "a")
    twin = pickled(bl.open_archive(tmp_path / "a").select())
    assert twin.mean() == solution.mean()
    with pytest.raises(bl.InputError, match="run_code"):
        twin.mean(seed=1, initial={"n": 150})


@pytest.mark.slow
def test_a_pickle_is_read_by_another_process():
    solution = queue(0.3)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).mean(seed=1))"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(solution), cwd=ROOT
    )
    assert float(printed) == solution.mean(seed=1)


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy, copy.copy])
def test_the_parts_of_a_solution_can_be_copied(household, duplicate):
    for lazy in (household.lower, household.consumption[1, ::700], household.policy[:, 5:50][1]):
        np.testing.assert_array_equal(duplicate(lazy), lazy, strict=True)
    for estimate in (household.mean("k"), household.quantile("k", [0.5, 0.9])):
        np.testing.assert_array_equal(twin := duplicate(estimate), estimate)
        np.testing.assert_array_equal(twin.standard_error, estimate.standard_error, strict=True)
    path = household.simulate(5)
    np.testing.assert_equal(vars(duplicate(path)), vars(path))
