import errno
import json
import os
import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import bellmanlp as bl
from bellmanlp._experiments.case import Case
from bellmanlp._results.audit import _verify_point
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings, Stopped
from pipeline.sweep.point import question_of
from storage.format import Array
from storage.reader import Reader
from storage.writer import Writer, point_files
from tests.commands import ROOT, call, holds_no_damage, rows
from tests.misread import MODELS
from tests.oracles import HARD, TINY_GRIDS, random_mdp

pytestmark = [pytest.mark.filterwarnings("ignore:the approximation is not concave"), TINY_GRIDS]
FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1.zip"


def sweep_again(path, betas=(0.9, 0.95)):
    return bl.sweep(bl.Growth(n_k=65), {"beta": betas}, out=path)


def first_point(path):
    return path / "points" / rows(path)[0]["id"]


def snapshot(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (bl.Growth(k_grid=np.geomspace(30, 110, 70)), "auto"),
        (
            bl.Savings(n_k=80, shocks=bl.tauchen(3, 0.5, 0.3)),
            bl.ValueIteration(coarse_to_fine=True),
        ),
        (
            bl.Growth(n_k=99),
            bl.Spline(knots=[50, 80], weights=np.ones(99), shape="concave", adapt="relative"),
        ),
        (bl.Growth(n_k=9), bl.Spline(basis=np.vander(np.arange(9), 3))),
        (bl.MDP(*random_mdp(0), 0.9), "full-lp"),
        (bl.MDP(*random_mdp(1), 0.9), "auto"),
        (bl.MDP(*random_mdp(2), 0.9), bl.Spline(basis="chebyshev", degree=2)),
    ],
)
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_a_point_reads_back_verifies_and_reproduces(model, method, tmp_path):
    solved = bl.solve(model, method)
    read = bl.sweep(model, {}, out=tmp_path / "a", method=method).select(method=method)
    for name in ("value", "lower", "upper", "policy", "gap", "converged", "search"):
        np.testing.assert_array_equal(getattr(read, name), getattr(solved, name))
    np.testing.assert_array_equal(read._stationary().mass, solved._stationary().mass)
    if solved.spline:
        np.testing.assert_equal(vars(read.spline), vars(solved.spline))
    assert call("verify", tmp_path / "a").returncode == 0
    assert "identical" in call("reproduce", tmp_path / "a").stdout
    assert len(xarray.open_datatree(tmp_path / "a", engine="zarr", consolidated=False).leaves) == 1


def test_plain_zarr_and_xarray_read_it_and_it_names_no_inner_package(archive):
    root, point = zarr.open_group(archive, mode="r"), first_point(archive)
    assert root.attrs["format_version"] == 2
    assert sorted(root.keys()) == ["points"]
    data = xarray.open_zarr(point, consolidated=False)
    np.testing.assert_array_equal(data.value, bl.solve(bl.Growth(n_k=65, beta=0.9)).value)
    assert data.policy.dtype == np.int32 and data.ergodic.dims == ("z", "k")
    assert data.attrs["model"]["beta"] == 0.9 and "numba" in data.attrs["environment"]["versions"]
    text = "".join(path.read_text() for path in archive.rglob("zarr.json"))
    assert not any(f"{name}." in text for name in ("pipeline", "tasks", "storage"))


def test_a_second_sweep_skips_what_is_finished_and_adds_the_rest(archive):
    before = snapshot(archive / "points")
    assert sweep_again(archive, (0.9, 0.95, 0.97)).table().beta.tolist() == [0.9, 0.95, 0.97]
    assert before.items() < snapshot(archive / "points").items()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({}, "2 points match; tell them apart by beta"),
        ({"beta": 0.5}, "no point has beta=0.5"),
        ({"bta": 1}, "'beta'"),
    ],
)
def test_select_explains_itself(archive, where, message):
    with pytest.raises(bl.InputError, match=message):
        bl.open_archive(archive).select(**where)


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at(content)] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "a flipped bit": lambda point: flip(point / "value" / "c.0.0", lambda c: len(c) // 2),
    "a deleted chunk": lambda point: (point / "policy" / "c.0.0").unlink(),
    "a truncated chunk": lambda point: (point / "upper" / "c.0.0").write_bytes(b""),
    "a deleted array": lambda point: shutil.rmtree(point / "k"),
    "an altered attribute": lambda point: flip(point / "zarr.json", lambda c: c.index(b"0.33") + 3),
    "a deleted point": shutil.rmtree,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_noticed_raised_and_repaired(archive, damage):
    expected, point = bl.open_archive(archive).select(beta=0.9), first_point(archive)
    DAMAGE[damage](point)
    checked = call("verify", archive)
    assert checked.returncode == 1 and f"{point.name}  FAIL" in checked.stdout
    with pytest.raises(bl.ArchiveError, match="damaged"):
        bl.open_archive(archive).select(beta=0.9)
    assert bl.open_archive(archive).select(beta=0.95).converged
    np.testing.assert_array_equal(sweep_again(archive).select(beta=0.9).value, expected.value)
    assert call("verify", archive).returncode == 0


@pytest.mark.parametrize("file", ["zarr.json", "points/zarr.json"])
def test_a_damaged_root_is_noticed_and_repaired(archive, file):
    (archive / file).write_text("{")
    assert call("verify", archive).returncode == 1
    sweep_again(archive)
    assert call("verify", archive).returncode == 0


def forge(archive, name, alter):
    reader, point = Reader(archive), first_point(archive).name
    record = {key: value for key, value in reader.record(point).items() if key != "checksum"}
    data = {array: reader.array(record, array) for array in record["arrays"]}
    alter(data[name])
    arrays = {n: Array(a, tuple(f"{n}{axis}" for axis in range(a.ndim))) for n, a in data.items()}
    with Writer(archive) as writer:
        writer.commit(point, writer.stage(point_files(record, arrays)))


@pytest.mark.parametrize(("name", "change"), [("upper", -1e-7), ("lower", 1e-7), ("policy", 1)])
def test_wrong_numbers_with_valid_checksums_fail_verification(archive, name, change):
    forge(archive, name, lambda data: np.add.at(data, (0, 5), change))
    checked = call("verify", archive)
    assert checked.returncode == 1 and "bound" in checked.stdout and "k index 5" in checked.stdout


def test_a_stored_distribution_of_zeros_fails_verification_and_is_not_returned(archive):
    forge(archive, "ergodic", lambda data: data.fill(0))
    checked = call("verify", archive)
    assert checked.returncode == 1 and "distribution sums to 0" in checked.stdout
    with pytest.warns(bl.BellmanWarning, match="computed again"):
        found = bl.open_archive(archive).select(beta=0.9).ergodic()
    assert found.distributions[0].sum() == pytest.approx(1)


@pytest.mark.parametrize("name", MODELS)
def test_verify_names_the_first_releases_wrong_answers_and_a_run_repairs_them(name, tmp_path):
    zipfile.ZipFile(FORMAT_1.with_name("misread.zip")).extractall(tmp_path)
    # The processor that wrote the fixture may have rounded a default grid's ends differently.
    asked, stored = Case(MODELS[name]).point().record, bl.open_archive(tmp_path)._records
    (point,) = (n for n, record in stored.items() if question_of(record) == question_of(asked))

    def finding():
        opened = bl.open_archive(tmp_path, run_code=True)
        return _verify_point(opened, opened._records[point], None)

    before = snapshot(tmp_path / "points" / point)
    assert finding().passed == (name == "sound")
    with warnings.catch_warnings(action="ignore"):
        assert len(bl.sweep(MODELS[name], {}, out=tmp_path)) == len(MODELS)
    # One that cannot be solved again counts as failed, and keeps its files.
    assert (snapshot(tmp_path / "points" / point) == before) == (name in ("sound", "unassigned"))
    assert finding().passed or "failed: reward: raised UnboundLocalError" in finding().message
    assert finding().passed == (name != "unassigned")


def test_a_newer_format_is_refused(archive):
    root = json.loads((archive / "zarr.json").read_text())
    root["attributes"]["format_version"] = 3
    (archive / "zarr.json").write_text(json.dumps(root))
    for action in (bl.open_archive, sweep_again):
        with pytest.raises(bl.InputError, match=r"format 3, newer.*upgrade"):
            action(archive)


@pytest.mark.parametrize("inside", [".", "runs.zarr"])
def test_a_zipped_archive_opens_read_only(archive, tmp_path, inside):
    zipped = shutil.make_archive(
        tmp_path / "z", "zip", archive if inside == "." else tmp_path, inside
    )
    assert bl.open_archive(zipped).select(beta=0.9).converged
    assert call("verify", zipped).returncode == 0
    with pytest.raises(bl.InputError, match="read-only"):
        sweep_again(zipped)


@pytest.mark.parametrize("foreign", ["notes", "zarr"])
def test_a_folder_that_is_not_an_archive_is_left_untouched(tmp_path, foreign):
    if foreign == "zarr":
        zarr.create_group(tmp_path).create_group("points")
    (tmp_path / "thesis.tex").write_text("mine")
    before, names = snapshot(tmp_path), os.listdir(tmp_path)
    with pytest.raises(bl.InputError, match="left untouched"):
        sweep_again(tmp_path)
    assert (snapshot(tmp_path), os.listdir(tmp_path)) == (before, names)


def test_a_second_writer_is_refused(archive):
    with Writer(archive), pytest.raises(bl.ArchiveError, match=f"in use.*process {os.getpid()}"):
        sweep_again(archive)
    assert len(sweep_again(archive)) == 2


@pytest.mark.parametrize("writes", [0, 1, 9, 16, 17, 25])
def test_a_full_disk_loses_no_finished_point(archive, monkeypatch, writes):
    left, write = iter(range(writes)), Path.write_bytes

    def write_until_full(path, content):
        if next(left, None) is None:
            write(path, content[:3])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(bl.ArchiveError, match="No space left"):
        patch.setattr(Path, "write_bytes", write_until_full)
        sweep_again(archive, (0.5, 0.6))
    assert holds_no_damage(archive) and len(rows(archive)) >= 2
    assert len(sweep_again(archive, (0.5, 0.6))) == 4


@pytest.mark.parametrize(
    ("method", "stop_at"),
    [
        (bl.GridGeneration(master="highs"), 9),
        (bl.ConstraintGeneration(), 6),
        (bl.GridGeneration(), 2),
        pytest.param(bl.ValueIteration(), 300, marks=pytest.mark.slow),
        (bl.Spline(partitions=5, adapt="relative", max_partitions=8), 20),
    ],
    ids=lambda value: getattr(value, "_kind", ""),
)
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_a_solve_carries_on_from_its_checkpoint(method, stop_at, tmp_path):
    model, seen = bl.Growth(n_k=513, **HARD), []

    def attempt(limit):
        def on_round(last):
            seen.append(last)
            if len(seen) == limit:
                raise Stopped

        problem, run = model._problem(), Run(Settings(), 1)
        run.checkpoint, run.on_round = Checkpoint(tmp_path / "saved.npz", 0.0), on_round
        return method._for(problem, None)._solver(problem).solve(problem, run)

    with pytest.raises(Stopped):
        attempt(stop_at)
    resumed, whole = attempt(None), bl.solve(model, method)
    assert len(seen) - stop_at <= len(whole.history["cuts"]) - stop_at / 2
    np.testing.assert_allclose(resumed.value, value := whole.value.ravel(), rtol=1e-7)
    # An approximate LP can bind at two actions of a state, and round-off then breaks the tie.
    differ = np.flatnonzero(resumed.policy != whole.policy.ravel()).astype(np.int32)
    assert isinstance(method, bl.Spline) or not len(differ)
    operator = model._problem().operator
    for policy in (resumed.policy, whole.policy.ravel()):
        expected = operator.transitions(differ, policy[differ]) @ value
        totals = operator.rewards(differ, policy[differ]) + model.beta * expected
        np.testing.assert_allclose(totals, value[differ], rtol=1e-10)
    flip(tmp_path / "saved.npz", lambda c: len(c) // 3)
    assert attempt(None).converged


def test_stored_code_runs_only_on_request(tmp_path):
    def reward(k, z, k_next, cost=0.1):
        return np.sqrt(k * scale[0]) - cost * abs(k_next - k)

    scale, path = np.array([2.0]), tmp_path / "a"
    model = bl.GridModel(k_grid=[0, 1, 2], beta=0.9, reward=reward)
    bl.sweep(model, {"cost": [0.1]}, out=path)
    stored = bl.open_archive(path).select(cost=0.1)
    assert stored.simulate(3, start=(0, 0)).k.tolist() == [0, 2, 2]
    with pytest.raises(bl.InputError, match="run_code=True"):
        bl.solve(stored.model)
    assert "bounds NOT checked" in call("verify", path).stdout
    assert call("reproduce", path).returncode == 2
    assert "checksums and bounds ok" in call("verify", path, "--run-code").stdout
    assert "identical" in call("reproduce", path, "--run-code").stdout


@pytest.mark.parametrize("unzipped", [False, True])
def test_the_archive_of_format_1_opens_whole(tmp_path, unzipped):
    """Never make this fixture again: it stands for the archives that users hold."""
    if unzipped:
        zipfile.ZipFile(FORMAT_1).extractall(tmp_path)
        for text in tmp_path.rglob("zarr.json"):  # as git checks it out on Windows
            text.write_bytes(text.read_bytes().replace(b"\n", b"\r\n"))
    archive = bl.open_archive(path := tmp_path if unzipped else FORMAT_1)
    assert len(archive) == 5
    assert archive.select(kind="growth", method="auto").value[0, 0] == pytest.approx(
        173.611057903229
    )
    assert archive.select(kind="mdp").value == pytest.approx([-60 / 7, -20])
    assert archive.select(method="spline").evaluate(70.0).shape == (2,)
    assert archive.select(kind="savings").consumption.min() > 0
    assert call("verify", path, "--run-code").stdout.count("checksums and bounds ok") == 5
    assert call("status", path).stdout.startswith("no plan is recorded: 5 done, 0 failed")
    again = call("reproduce", path, "--run-code")
    assert again.returncode == 0 and "5 of 5 reproduced" in again.stdout
    if unzipped:  # ids are part of the format: the same point is not solved twice
        assert len(bl.sweep(archive.select(kind="savings").model, {}, out=path)) == 5


def test_the_archive_of_format_2_opens_whole():
    """Never make this fixture again."""
    archive = bl.open_archive(path := FORMAT_1.with_name("format-2.zip"))
    assert archive.select(n_k=33, method="auto").value[0, 0] == pytest.approx(173.611057903229)
    streamed = archive.select(n_k=33, method="spline")
    assert streamed.lower[0, 0] < 173.611057903229 < streamed.upper[0, 0]
    assert archive.select(limit=1).value == pytest.approx(4)
    assert "3 of 3 passed" in call("verify", path).stdout


def test_a_run_on_a_processor_that_rounds_differently_solves_nothing_again(archive):
    model = bl.Growth(n_k=65, beta=0.9)
    other = model.replace(k_min=np.nextafter(model.k_min, 0), k_max=model.k_max)
    assert len(bl.sweep(other, {}, out=archive)) == 2
    assert len(bl.sweep(other, {"k_min": [model.k_min * (1 + 1e-9)]}, out=archive)) == 3
