"""Points that have dead ends: stored, read, checked and exported."""

import shutil

import numpy as np
import pandas
import pytest
import xarray

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._results import audit
from storage.format import Array
from storage.reader import Reader
from storage.writer import Writer, point_files
from tests.commands import call
from tests.dead_ends import assert_exact, borrower, exact_totals, islands

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ENDS = [np.tile(np.where(np.arange(-8, 5) < least, -np.inf, 0.0), (2, 1)) for least in (-2, 0)]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Its first point has no dead end, and its second has some."""
    path = tmp_path_factory.mktemp("dead") / "runs.zarr"
    model, statistics = bl.Model(**borrower()), {"v": lambda s: s.mean("value", initial={"a": 0})}
    with pytest.warns(bl.BellmanWarning, match="recurrent classes"):
        bl.sweep(model, {"r": [0.1, 0.25]}, out=path, statistics=statistics)
    return path


def test_points_load_back_with_or_without_their_code(swept):
    expected = exact_totals(borrower())
    for run_code in (False, True):
        assert_exact(stored := bl.open_archive(swept, run_code=run_code).select(r=0.25), expected)
    np.testing.assert_allclose(stored.action_values().values.reshape(26, 13), expected)
    mean = stored.mean("value", initial={"a": 0})
    assert mean == pytest.approx(bl.open_archive(swept).table().v[1])
    point = bl.open_archive(swept).table().id[1]
    plain = xarray.open_zarr(swept / "points" / point, consolidated=False, mask_and_scale=False)
    assert plain.value[0, 0] == plain.lower[0, 0] == -np.inf and plain.policy[0, 0] == -1
    assert plain.attrs["dead_states"] == np.isinf(stored.value).sum()
    checked = call("verify", swept, "--run-code")
    assert checked.returncode == 0 and "NOT" not in checked.stdout


@pytest.mark.slow
def test_exports_keep_the_gaps_in_whole_choices(swept, tmp_path):
    archive = bl.open_archive(swept)
    choices = np.array([archive.select(r=r).choices["a_next"] for r in (0.1, 0.25)])
    assert np.isnan(choices).any(axis=(1, 2)).tolist() == [False, True]
    for name in ("all.nc", "all.csv", "all.dta"):
        assert call("export", swept, "--states", "--out", tmp_path / name).returncode == 0
    with xarray.open_dataset(tmp_path / "all.nc") as data:
        np.testing.assert_array_equal(data.a_next, choices)
    for frame in (pandas.read_csv(tmp_path / "all.csv"), pandas.read_stata(tmp_path / "all.dta")):
        np.testing.assert_array_equal(frame.a_next, choices.ravel())
        np.testing.assert_array_equal(frame.value.astype(float) == -np.inf, frame.a_next.isna())
    assert call("report", swept, "--out", tmp_path / "page.html").returncode == 0
    assert (tmp_path / "page.html").read_text().count("data:image/png") == 3


def forged(path, state, **entries):
    """Change one state of the last point, and give the point valid checksums."""
    reader, point = Reader(path), bl.open_archive(path).table().id.iloc[-1]
    record = {key: value for key, value in reader.record(point).items() if key != "checksum"}
    data = {name: reader.array(record, name) for name in record["arrays"]}
    for name, entry in entries.items():
        data[name][state] = entry
    record["dead_states"] = int((data["policy"] == -1).sum())
    arrays = {n: Array(a, tuple(f"{n}{axis}" for axis in range(a.ndim))) for n, a in data.items()}
    with Writer(path) as writer:
        writer.commit(point, writer.stage(point_files(record, arrays)))
    return path


DEAD = {"value": -np.inf, "lower": -np.inf, "upper": -np.inf, "policy": -1}


@pytest.mark.parametrize(
    ("state", "entries", "message"),
    [
        ((1, 12), DEAD, "a = 4 is stored as a dead end, but has a feasible plan"),
        ((0, 0), dict.fromkeys(DEAD, 0), "a = -8 has no feasible plan, but is not stored so"),
        ((0, 0), {"upper": 0}, "a = -8 has no feasible plan"),
        ((0, 0), {"policy": 3}, "a = -8 has no feasible plan"),
        ((1, 12), {"lower": -np.inf}, "a bound is not finite"),
        ((1, 8), {"policy": 2}, "the policy is infeasible"),
        ((1, 12), {"upper": 0}, "the upper bound violates"),
    ],
)
def test_verify_catches_a_forged_state(swept, tmp_path, state, entries, message):
    path = forged(shutil.copytree(swept, tmp_path / "copy.zarr"), state, **entries)
    checked = call("verify", path, "--run-code")
    assert checked.returncode == 1 and message in " ".join(checked.stdout.split())


def test_two_answers_agree_only_if_their_dead_ends_do(swept, tmp_path):
    stored = bl.open_archive(swept).select(r=0.25)
    assert audit.compare("", stored, bl.solve(bl.Model(**borrower()))).message == "identical"
    close = audit.compare("", stored, bl.solve(bl.Model(**borrower()), bl.ValueIteration()))
    assert close.passed and "nan" not in close.message
    other = forged(shutil.copytree(swept, tmp_path / "copy.zarr"), (1, 12), **DEAD)
    refused = call("merge", swept, other, "--out", tmp_path / "both.zarr")
    assert refused.returncode and "other states are dead ends" in " ".join(refused.stderr.split())
    assert call("merge", swept, "--out", tmp_path / "one.zarr").returncode == 0
    assert_exact(bl.open_archive(tmp_path / "one.zarr").select(r=0.25), exact_totals(borrower()))


def test_class_shares_leave_out_the_dead_ends(tmp_path):
    with pytest.warns(bl.BellmanWarning, match="2 recurrent classes"):
        path = bl.sweep(islands(), {"beta": [0.5]}, out=tmp_path / "runs.zarr").path
    ergodic = bl.open_archive(path).to_xarray().ergodic.values.ravel()
    assert ergodic == pytest.approx([0, 1 / 3, 0, 2 / 3])
    assert call("verify", path, "--run-code").returncode == 0
    assert (
        "class_shares" in call("verify", forged(path, ..., class_shares=0.5), "--run-code").stdout
    )


def test_forbidden_ends_are_swept_on_workers_and_solved_again(tmp_path, client):
    model = bl.Model(**borrower(horizon=3, dead_ends=False))
    bl.sweep(model, {"terminal": ENDS}, out=tmp_path, client=client)
    archive = bl.open_archive(tmp_path, run_code=True)
    for end in ENDS:
        assert_exact(archive.select(terminal=end), exact_totals(borrower(horizon=3, terminal=end)))
    assert all(finding.passed for finding in audit.verify(archive))
    points, failures = audit.points_again(archive)
    assert len(points) == 2 and not failures
    for name, point in points.items():
        again = bl.solve(point.job.subject)
        assert audit.compare(name, archive.select(id=name), again).message == "identical"


def test_an_experiment_file_sets_the_field(tmp_path):
    (tmp_path / "m.py").write_text(
        "import math\nimport bellmanlp as bl\n"
        "def reward(x):\n    return 1.0 if x else -math.inf\n"
        "def model():\n    return bl.Model(states={'x': [0, 1]}, reward=reward, beta=0.5)\n"
    )
    (path := tmp_path / "e.yaml").write_text(
        "model: {kind: python, file: m.py, dead_ends: true}\nsweep: {beta: [0.5, 0.75]}"
    )
    solve_all(load_experiment(path).points, tmp_path / "e.zarr")
    path.write_text(path.read_text().replace("0.5, ", ""))
    assert call("prune", tmp_path / "e.zarr", path, "--yes").returncode == 0
    stored = bl.open_archive(tmp_path / "e.zarr").select(dead_ends=True)
    assert stored.value == pytest.approx([-np.inf, 4])
