"""What a user does with a streamed solution."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from pipeline.methods.tensor import passes
from pipeline.solve.context import Run, Settings
from tasks.streams.stream import stream_of
from tests.awkward import two_dams
from tests.commands import call, rows, run

pytestmark = pytest.mark.filterwarnings("error::bellmanlp.BellmanWarning")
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
    assert household.mean("k", seed=1, periods=50) != household.mean("k")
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
def test_states_past_two_to_the_31_are_numbered_rightly():
    small = bl.solve(two_dams(101), bl.Spline(streamed=True, partitions=4))._result.streamed.splines
    stream = stream_of(two_dams(50_001)._problem())
    axes = [
        type(a)(g, a.marks * 500, 1, 0)
        for a, g in zip(small.basis.axes, stream.grids.values(), strict=True)
    ]
    large = type(small)(type(small.basis)(tuple(axes)), small.own, small.ahead)
    seen = stream.look_at_tile(large, stream.tiles - 1)
    same = stream_of(two_dams(101)._problem()).look(small, np.array([2 * 101**2 - 1]))
    assert seen.states[-1] == 2 * 50_001**2 - 1 > 2**32 and seen.actions[-1] == same.actions[0]
    assert seen.rise[-1] == pytest.approx(same.rise[0], abs=1e-10)
    stream.audit(large)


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
    own = answer.splines.own.copy()
    own[which, 1, 20] += by
    moved = type(answer.splines).of(answer.splines.basis, own, 0.96 * stream.transition)
    moved = passes.guided(stream, moved, run := Run(Settings(), 1))
    found = passes.faults(
        type(answer)(stream, moved, answer.shifts, answer.starts), household.gap, run
    )
    assert any(fault in line for line in found)


@pytest.mark.slow
def test_a_models_archive_is_read_and_drawn_without_its_code(tmp_path):
    method = bl.Spline(streamed=True, partitions={"top": 3}, knots={"low": [10, 50]})
    archive = bl.sweep(
        two_dams(201), {"method": [method, bl.Spline(partitions=2)]}, out=tmp_path / "a"
    )
    stored = archive.select(method=method)
    assert stored.lower[0, 5, 5] < stored.upper[0, 5, 5] and stored.mean("top_gate") > 5
    with pytest.raises(bl.InputError, match="run_code"):
        np.asarray(stored.policy[0, 3])
    assert archive.select(method=bl.Spline(partitions=2)).spline.coefficients.shape == (2, 9)
    assert "2 of 2 passed" in call("verify", tmp_path / "a", "--run-code").stdout
    assert call("report", tmp_path / "a", "--out", tmp_path / "a.html").returncode == 0
    assert (tmp_path / "a.html").read_text().count("<img") == 3
    trusted = bl.open_archive(tmp_path / "a", run_code=True).select(method=method)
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
