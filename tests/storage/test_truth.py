"""An archive over the life of a project: swept, interrupted, edited and shared."""

import importlib
import subprocess
import sys
import time

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._functions.capture import capture
from bellmanlp._functions.purity import reaches_out
from pipeline.sweep import context
from tasks import clock
from tests.commands import call, rows
from tests.oracles import TINY_GRIDS

pytestmark = TINY_GRIDS

MODEL = """
import bellmanlp as bl
def model(rho=2, top={top}, shocks=bl.rouwenhorst(3, 0.9, 0.1)):
    return bl.Savings(rho=1 - rho, n_k=33, k_max=top, shocks=shocks)
"""


def experiment(folder, sweep="{rho: [0.5, 3]}", top=20):
    (folder / "m.py").write_text(MODEL.format(top=top))
    (folder / "e.yaml").write_text(f"model: {{kind: python, file: m.py}}\nsweep: {sweep}")
    return folder / "e.yaml"


def solved(folder, *changes, out="a", **more):
    solve_all(load_experiment(experiment(folder, *changes, **more)).points, folder / out)
    return bl.open_archive(folder / out)


def interrupted(monkeypatch, after):
    commit, done = context.Sweep.commit, []

    def counted(*arguments):
        if len(done) == after:
            raise KeyboardInterrupt
        done.append(commit(*arguments))

    monkeypatch.setattr(context.Sweep, "commit", counted)
    return pytest.raises(KeyboardInterrupt)


def test_every_swept_key_has_a_column_with_what_was_typed(tmp_path):
    archive = solved(tmp_path, "{rho: [0.5, 3], shocks.sigma: [0.1, 0.2], blocks: [1]}")
    table = archive.table()
    assert table.rho.tolist() == [0.5, 0.5, 3, 3] and table["model.rho"].tolist() == [
        0.5,
        0.5,
        -2,
        -2,
    ]
    assert table["shocks.sigma"].tolist() == [0.1, 0.2] * 2 and (table.blocks == 1).all()
    model = archive.select(rho=3, **{"shocks.sigma": 0.2}).model
    assert model.rho == -2 and np.array_equal(model.z, bl.rouwenhorst(3, 0.9, 0.2).z)
    lines = bl.plot_sweep(archive, "shocks.sigma").get_lines()
    assert [line.get_label() for line in lines] == ["rho=0.5", "rho=3"]
    shown = call("show", tmp_path / "a").stdout.splitlines()
    assert shown[0].split()[:2] == ["rho", "shocks.sigma"] and max(map(len, shown)) <= 80
    assert " second " not in shown[0] and "second" in call("show", tmp_path / "a", "--csv").stdout


def test_sweep_takes_a_function_and_reaches_inside_shocks(tmp_path):
    def household(aversion, shocks=bl.tauchen(3, 0.5, 0.1)):  # noqa: B008
        return bl.Savings(rho=1 - aversion, n_k=33, shocks=shocks)

    values = {"aversion": [2], "r": {"from": 0.01, "to": 0.03, "count": 3}, "shocks.sigma": [0.3]}
    model = bl.sweep(household, values, out=tmp_path / "a").select(r=0.02).model
    assert model.rho == -1 and np.array_equal(model.z, bl.tauchen(3, 0.5, 0.3).z)
    changed = household(2).replace(r=0.02).replace(**{"shocks.n": 5})
    assert np.array_equal(changed.z, bl.tauchen(5, 0.5, 0.1).z)
    shocks = {"y": bl.tauchen(3, 0.5, 0.1), "p": bl.tauchen(2, 0.5, 0.1)}
    own = bl.Model(states={"a": [0, 1]}, shocks=shocks, reward=lambda a: a, beta=0.9)
    own = own.replace(**{"shocks.p.n": 4}).replace(beta=0.8).replace(**{"shocks.y.n": 5})
    assert [len(z) for z, _ in own.shocks.values()] == [5, 4]
    with pytest.raises(
        bl.InputError, match=r"write shocks\.y\.n or shocks\.p\.n|p\.n or shocks\.y"
    ):
        own.replace(**{"shocks.n": 3})
    economy = bl.Equilibrium(
        model=lambda x: household(2), unknowns={"x": (-1, 1)}, conditions=lambda x: x
    )
    assert len(bl.sweep(economy, {"shocks.n": [4]}, out=tmp_path / "c").select().model.z) == 4
    built = household(2)
    economy = economy.replace(model=lambda x: built)
    bl.sweep(economy, {"shocks.n": [2]}, out=tmp_path / "d")
    for name in "cd":
        assert "conditions ok" in call("verify", tmp_path / name, "--run-code").stdout
    with pytest.raises(bl.InputError, match="no shocks to change"):
        bl.sweep(bl.Growth(), {"shocks.sigma": [1]}, out=tmp_path / "b")


def test_an_unfinished_sweep_says_what_is_missing(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, interrupted(patch, after=1):
        solved(tmp_path, "{rho: [2, 3, 4]}")
    path, lacking = tmp_path / "a", "2 of 3 points are missing (rho=3; rho=4)"
    assert call("verify", path).returncode == 1
    assert "3 planned, 1 done, 0 failed, 2 missing" in call("status", path).stdout
    for command in ("verify", "status", "show"):
        assert lacking in " ".join(call(command, path).stdout.split())
    call("report", path, "--out", tmp_path / "a.html")
    assert lacking in (tmp_path / "a.html").read_text()
    solved(tmp_path, "{rho: [2, 3, 4]}")
    assert call("verify", path).returncode == 0


def test_an_edit_supersedes_and_prune_removes(tmp_path):
    old = solved(tmp_path, "{rho: [2, 3]}").select(rho=2)
    bl.sweep(bl.Growth(n_k=9), {}, out=(path := tmp_path / "a"))
    archive = solved(tmp_path, "{rho: [2]}", top=30)
    assert archive.table().superseded.tolist() == [False, False, True, True]
    assert archive.select(rho=2).model.k_max == 30
    with pytest.warns(bl.BellmanWarning, match="is superseded"):
        assert np.array_equal(archive.select(rho=2, k_max=20).value, old.value)
    assert "2 point(s) would be removed" in call("prune", path, tmp_path / "e.yaml").stdout
    assert len(rows(path)) == 4
    assert "2 point(s) removed" in call("prune", path, tmp_path / "e.yaml", "--yes").stdout
    assert "2 of 2 passed" in call("verify", path).stdout


def test_a_point_that_was_only_dropped_from_a_list_is_not_superseded(tmp_path):
    solved(tmp_path, "{rho: [2]}")
    assert not solved(tmp_path, "{rho: [3]}").table().superseded.any()
    for n_k in (9, 17):
        archive = bl.sweep(bl.Growth(n_k=n_k), {"beta": [0.9]}, out=tmp_path / "b")
    with pytest.raises(bl.InputError, match="tell them apart by n_k"):
        archive.select(beta=0.9)


def test_a_failure_that_no_longer_applies_does_not_fail_verify(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.methods.exact.ExactSolver.attempt", lambda *_: 1 / 0)
        solved(tmp_path, "{rho: [2]}")
    assert call("verify", tmp_path / "a").returncode == 1
    solved(tmp_path, "{rho: [3]}")
    assert call("verify", tmp_path / "a").returncode == 0


@pytest.mark.filterwarnings("ignore:the reward cannot be compiled")
@pytest.mark.parametrize("through", ["package", "file"])
def test_a_changed_package_or_file_is_solved_again(tmp_path, monkeypatch, through):
    (site := tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(site)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "tariffs", raising=False)
    name = str(tmp_path / "fee.txt")

    def value(fee):
        (site / "tariffs.py").write_text(f"def fee():\n    return {fee}")
        (tmp_path / "fee.txt").write_text(str(fee))
        tariffs = importlib.reload(importlib.import_module("tariffs"))
        rewards = {
            "package": lambda k, z, k_next: k - tariffs.fee(),
            "file": lambda k, z, k_next: k - float(np.loadtxt(name)),
        }
        model = bl.GridModel(reward=rewards[through], k_grid=[0, 1], beta=0.5)
        archive = bl.sweep(model, {}, out=tmp_path / "a")
        return archive.select().value[0, 1], archive._records[archive.table().id.item()]

    first, record = value(0.25)
    assert first == pytest.approx(1.5) and value(0.25)[1] == record
    again, record = value(0.5)
    assert again == pytest.approx(1.0) and "has changed" in record["warnings"][0]
    if through == "file":
        model = bl.open_archive(tmp_path / "a", run_code=True).select().model
        (tmp_path / "fee.txt").unlink()
        with pytest.raises(bl.InputError, match="reward: raised"):
            bl.sweep(model, {}, out=tmp_path / "a")


def test_a_point_that_fails_its_check_and_its_second_solve_is_kept(tmp_path, monkeypatch):
    before = solved(tmp_path, "{rho: [2]}").select().value
    monkeypatch.setattr(Case, "may_be_stale", lambda *_: True)
    monkeypatch.setattr(Case, "faults", lambda *_: ["a file is not there"])
    monkeypatch.setattr(Case, "find", lambda *_: 1 / 0)
    assert solve_all(load_experiment(tmp_path / "e.yaml").points, tmp_path / "a") == 1
    assert np.array_equal(bl.open_archive(tmp_path / "a").select().value, before)


def test_plain_numerical_code_needs_no_second_look():
    assert not reaches_out(capture("f", lambda k, spread: np.log(k) + max(spread, 0)).record)

    def lazily(k):
        import pandas

        return pandas.isna(k)

    assert reaches_out(capture("f", lazily).record)


def test_loading_code_is_left_out_of_a_points_seconds():
    began = clock.now()
    with clock.loading(), clock.loading():
        inside = clock.now()
        time.sleep(0.01)
        assert clock.now() == inside >= began
    code = (
        "import bellmanlp as bl, time; from numba.core.caching import FunctionCache as C\n"
        "from tasks import clock; load, seen = C.load_overload, []\n"
        "C.load_overload = lambda *a: (seen.append(clock._depth), load(*a))[1]\n"
        "bl.solve(bl.Growth(n_k=9)); assert seen and all(seen)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_line_ends_that_git_rewrote_still_verify(archive):
    for path in archive.rglob("zarr.json"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert all(b"\0" in path.read_bytes()[:8000] for path in archive.rglob("c.*"))  # binary to git
    assert "2 of 2 passed" in call("verify", archive).stdout


def test_a_point_takes_23_inodes(archive):
    point = next(path for path in (archive / "points").iterdir() if path.is_dir())
    assert 1 + len(list(point.rglob("*"))) == 23


def test_constrained_solves_are_swept_and_archived(tmp_path):
    model = bl.MDP(R=[[1, 3], [0, 2]], Q=np.full((2, 2, 2), 0.5), beta=0.5)
    costs, start = [[0, 1], [0, 2]], [0.5, 0.5]
    options = {"constraints": [bl.Constraint(costs, 9)], "initial": start, "out": tmp_path / "a"}
    archive = bl.sweep(model, {"limit": [0.5, 2]}, **options)
    np.testing.assert_allclose(archive.table()[["value", "shadow_price_0"]], [[2, 2], [4, 1]])
    direct = bl.solve_constrained(model, [bl.Constraint(costs, 2)], initial=start)
    assert (archive.select(limit=2).policy != direct.policy).nnz == 0
    assert archive.to_xarray().cost_0.values == pytest.approx([0.5, 2])
    for command in ("verify", "reproduce"):
        assert "2 of 2" in call(command, tmp_path / "a").stdout
    assert call("report", tmp_path / "a", "--out", tmp_path / "a.html").returncode == 0
    (tmp_path / "e.yaml").write_text(
        "model: {kind: mdp, R: [[1, 3], [0, 2]], Q: [[[.5, .5], [.5, .5]], [[.5, .5], [.5, .5]]], "
        f"beta: 0.5}}\nconstraints: [{{cost: {costs}, limit: 2}}]\ninitial: {start}"
    )
    assert load_experiment(tmp_path / "e.yaml").points[0].id == archive.table().id[1]
