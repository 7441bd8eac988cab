"""`to_xarray`, `export`, `merge` and `prune`."""

import os
import pickle
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import bellmanlp as bl
from bellmanlp._results.frames import stata_names
from storage.reader import Reader
from storage.writer import Writer
from tests.commands import call, holds_no_damage, rows
from tests.oracles import TINY_GRIDS
from tests.storage.test_truth import experiment, solved

pytestmark = TINY_GRIDS

HOUSEHOLD = bl.Savings(n_k=17, shocks=bl.rouwenhorst(7, 0.9, 0.1))


@pytest.fixture
def swept(tmp_path):
    def household(label):
        return HOUSEHOLD.replace(w=len(label))

    values = {"label": ["007", "=Üß€"], "shocks.sigma": [0.1, 0.2]}
    return bl.sweep(household, values, out=tmp_path / "a", statistics={"gini": "gini(z)"})


def test_all_points_make_one_lazy_dataset(swept, monkeypatch):
    with monkeypatch.context() as patch:
        read, array = [], Reader.array
        patch.setattr(Reader, "array", lambda *a: read.append(a[1]["id"]) or array(*a))
        data = swept.to_xarray()
        assert len(set(read)) == 1 and data.value.chunks
    assert data.value.dims == ("label", "shocks.sigma", "z_index", "k")
    where = {"label": "007", "shocks.sigma": 0.2}
    one, solution = pickle.loads(pickle.dumps(data)).sel(where), swept.select(**where)
    for name in ("value", "policy", "k_next", "consumption"):
        np.testing.assert_array_equal(one[name], getattr(solution, name), strict=True)
    np.testing.assert_array_equal(one.z, solution.model.z)
    np.testing.assert_allclose((data.ergodic * data.k).sum(["z_index", "k"]), data["mean"])
    np.testing.assert_array_equal(one.ergodic, solution.to_xarray().ergodic)
    assert one.gini == swept.table().gini[1] and swept.to_xarray(label="007").sizes["label"] == 1


def test_grids_that_differ_are_padded_and_holes_are_nan(tmp_path):
    bl.sweep(bl.Growth(), {"n_k": [9, 17], "beta": [0.9]}, out=tmp_path / "a")
    archive = bl.sweep(bl.Growth(beta=0.8), {"n_k": [9]}, out=tmp_path / "a")
    data = archive.to_xarray()
    assert data.value.dims == ("n_k", "beta", "z", "k_index")
    short = data.sel(n_k=9, beta=0.9)
    np.testing.assert_array_equal(short.k[:9], archive.select(n_k=9, beta=0.9).model.k)
    assert short.value[:, 9:].isnull().all() and data.sel(n_k=17, beta=0.8).policy.isnull().all()
    assert data.status.sel(n_k=17, beta=0.8) == "missing"
    mdp = bl.MDP(R=[[1]], Q=[[[1]]], beta=0.5)
    with pytest.raises(bl.InputError, match="different axes"):
        (archive := bl.sweep(mdp, {}, out=tmp_path / "a")).to_xarray()
    assert archive.to_xarray(kind="mdp").value.values == [2]


def test_tables_and_states_are_exported_with_text_as_text(swept, tmp_path):
    def exported(name, *flags):
        assert call("export", swept.path, "--out", tmp_path / name, *flags).returncode == 0
        return tmp_path / name

    table, value = swept.table(), swept.to_xarray().value.values
    table.to_stata(tmp_path / "direct.dta")
    for frame in map(pandas.read_stata, [tmp_path / "direct.dta", exported("t.dta")]):
        assert frame.label.tolist() == ["007"] * 2 + ["=Üß€"] * 2
        assert (
            frame.shocks_sigma.tolist() == [0.1, 0.2] * 2
            and frame.transition[0] == table.transition[0]
        )
    assert exported("t.csv").read_text() == call("show", swept.path, "--csv").stdout
    states = pandas.read_csv(exported("s.csv", "--states"), dtype={"label": str})
    assert set(states.label) == {"007", "'=Üß€"} and states.ergodic.sum() == pytest.approx(4)
    for frame in (states, pandas.read_stata(exported("s.dta", "--states"))):
        np.testing.assert_allclose(frame.value, value.ravel(), 1e-14)
    with xarray.open_dataset(exported("s.nc")) as data:
        assert data.label.values.tolist() == ["007", "=Üß€"]
        np.testing.assert_array_equal(data.value, value)
    assert "4 of 4 passed" in call("verify", exported("a.zip")).stdout


def test_a_bad_export_leaves_nothing(archive, tmp_path):
    assert "names no format" in call("export", archive, "--out", tmp_path / "t.xlsx").stderr
    assert "part of the archive" in call("export", archive, "--out", archive / "t.csv").stderr
    next(archive.rglob("value/c.*")).write_bytes(b"x")
    for words in (["t.zip"], ["t.nc"], ["t.csv", "--states"]):
        assert "damaged" in call("export", archive, "--out", tmp_path / words[0], *words[1:]).stderr
    assert os.listdir(tmp_path) == [archive.name]


def test_merge_joins_points_plans_and_statistics(tmp_path):
    solved(tmp_path, "{rho: [2, 3]}", out="a")
    solved(tmp_path, "{rho: [3, 4]}", out="b")
    bl.sweep(bl.Growth(n_k=9), {}, out=tmp_path / "a")
    bl.sweep(bl.Growth(n_k=9), {}, out=tmp_path / "b", statistics=["gini(k)"])
    call("export", tmp_path / "b", "--out", tmp_path / "b.zip")
    out = tmp_path / "c"
    assert (
        "4 point(s) copied"
        in call("merge", tmp_path / "a", tmp_path / "b.zip", "--out", out).stdout
    )
    assert "3 planned, 3 done" in call("status", out).stdout and call("verify", out).returncode == 0
    assert bl.open_archive(out).table().gini_k.notna().sum() == 1
    assert "0 point(s) copied" in call("merge", out, tmp_path / "a", "--out", out).stdout


@pytest.mark.filterwarnings("ignore:the reward cannot be compiled")
def test_merge_refuses_two_answers_and_damage(tmp_path, archive):
    name = str(tmp_path / "fee")
    model = bl.GridModel(reward=lambda k, z, a: float(np.loadtxt(name)), k_grid=[0, 1], beta=0.5)
    for fee in "12":
        Path(name).write_text(fee)
        bl.sweep(model, {}, out=tmp_path / fee)
    done = call("merge", tmp_path / "1", tmp_path / "2", "--out", tmp_path / "c")
    assert done.returncode == 1 and "has two answers" in done.stderr
    next(archive.rglob("value/c.*")).write_bytes(b"x")
    assert "damaged" in call("merge", tmp_path / "1", archive, "--out", tmp_path / "c").stderr
    assert not (tmp_path / "c").exists()


def test_an_archive_that_is_being_written_is_refused(tmp_path, archive):
    solved(tmp_path)
    with Writer(busy := tmp_path / "a"):
        assert "being written by process" in call("status", busy).stdout
        for words in (
            ["prune", busy, tmp_path / "e.yaml"],
            ["prune", busy, tmp_path / "e.yaml", "--yes"],
            ["merge", busy, "--out", tmp_path / "c"],
            ["merge", archive, "--out", busy],
        ):
            assert "is in use" in call(*words).stderr


@pytest.mark.parametrize("command", ["prune", "merge"])
def test_a_kill_at_any_step_loses_no_point_that_should_remain(tmp_path, monkeypatch, command):
    """The archive is copied as it stands before each change to a folder's entries."""
    solved(tmp_path, "{rho: [2, 3, 4]}")
    solved(tmp_path, "{rho: [5, 6]}", out="b")
    path, moments = tmp_path / "a", []
    extra = [experiment(tmp_path, "{rho: [3]}"), "--yes"]

    def words(own):
        return (
            ["prune", own, *extra]
            if command == "prune"
            else ["merge", tmp_path / "b", "--out", own]
        )

    def noting(function):
        def noted(*arguments, **options):
            with suppress(shutil.Error):
                moments.append(shutil.copytree(path, tmp_path / f"moment{len(moments)}"))
            return function(*arguments, **options)

        return noted

    with monkeypatch.context() as patch:
        for name in ("rename", "replace"):
            patch.setattr(os, name, noting(getattr(os, name)))
        assert call(*words(path)).returncode == 0
    final = {row["params"]["rho"] for row in rows(path)}
    assert len(moments) > 3 and final == ({3} if command == "prune" else {2, 3, 4, 5, 6})
    for moment in moments:
        assert holds_no_damage(moment)
        assert {row["params"]["rho"] for row in rows(moment)} >= final & {2, 3, 4}
        assert call(*words(moment)).returncode == 0
        assert {row["params"]["rho"] for row in rows(moment)} == final


def test_any_columns_get_distinct_names_that_stata_takes():
    assert stata_names(["a_2", "a", "a", "a", "if", "1.b"]) == [
        "a_2",
        "a",
        "a_1",
        "a_3",
        "_if",
        "_1_b",
    ]
    names = stata_names(["9" * 40] * 120)
    assert len(set(names)) == 120 and max(map(len, names)) <= 32


@pytest.mark.filterwarnings("ignore:the .* cannot be compiled")
def test_constrained_points_that_differ_only_in_their_totals_are_told_apart(tmp_path):
    name = str(tmp_path / "fee")
    model = bl.GridModel(reward=lambda k, z, a: k + a, k_grid=[0, 1], beta=0.5)
    cost = bl.Constraint(lambda k, z, a: float(np.loadtxt(name)), 9)

    def swept(fee, out):
        Path(name).write_text(fee)
        own = {"constraints": [cost], "initial": [[1, 0]], "out": tmp_path / out}
        return bl.sweep(model, {}, **own).select().costs

    assert swept("1", "a") == pytest.approx([2]) and swept("2", "b") == pytest.approx([4])
    done = call("merge", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "c")
    assert done.returncode == 1 and "the costs are" in done.stderr
    assert swept("2", "a") == pytest.approx([4])
