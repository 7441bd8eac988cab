"""Nothing right is lost, hidden or mixed: by repairs, foreign files, sweeps, `prune` or `merge`."""

import builtins
import errno
import shutil

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._results.export import export
from bellmanlp._results.tidying import merge
from pipeline.solve.checkpoints import Checkpoint
from pipeline.sweep import context
from storage.writer import Writer
from tests.commands import call, rows
from tests.oracles import TINY_GRIDS
from tests.storage.test_archive import first_point, snapshot, sweep_again
from tests.storage.test_truth import interrupted, solved

pytestmark = [TINY_GRIDS, pytest.mark.filterwarnings("ignore:.* cannot be compiled")]


def current(path):
    return {row["id"] for row in rows(path) if not row["superseded"]}


def test_a_spline_that_chose_to_stream_is_the_same_point_with_any_memory(tmp_path):
    (file := tmp_path / "e.yaml").write_text(
        "model: {kind: growth, n_k: 2001}\nmethod: {kind: spline, target_gap: 0.01}"
    )
    solve_all(load_experiment(file, memory=10**5).points, path := tmp_path / "a")
    before = snapshot(path)
    assert bl.open_archive(path).select()._result.streamed
    assert "nothing to prune" in call("prune", path, file, "--yes").stdout
    solve_all(load_experiment(file).points, path)
    assert snapshot(path) == before


def test_a_spline_that_was_made_to_stream_does_not_answer_for_one_with_arrays(tmp_path):
    for streamed in (True, None):
        method = bl.Spline(target_gap=0.01, streamed=streamed)
        archive = bl.sweep(bl.Growth(n_k=2001), {}, method=method, out=tmp_path)
    assert len(archive) == 2


def test_prune_keeps_the_points_of_a_file_that_builds_its_model_a_little_differently(tmp_path):
    (tmp_path / "m.py").write_text(
        "import random, bellmanlp as bl\nmodel = bl.MDP([[1 + 1e-9 * random.random()]], [[[1]]], 0)"
    )
    (file := tmp_path / "e.yaml").write_text("model: {kind: python, file: m.py}")
    solve_all(load_experiment(file).points, tmp_path / "a")
    assert "nothing to prune" in call("prune", tmp_path / "a", file, "--yes").stdout


def test_prune_builds_nothing_over_the_states(archive, tmp_path):
    (file := tmp_path / "e.yaml").write_text("model: {kind: growth, n_k: 2**40}\nmethod: spline")
    (tmp_path / "empty.yaml").write_text("name: e\nmodel: {kind: growth, n_k: 9}")
    solve_all(load_experiment(tmp_path / "empty.yaml").points, archive)
    assert "1 point(s) would be removed" in call("prune", archive, file).stdout


def test_a_failed_repair_keeps_what_is_left_of_the_point(archive, monkeypatch):
    (point := first_point(archive)).joinpath("policy", "c.0.0").unlink()
    before = snapshot(point)
    with monkeypatch.context() as patch, pytest.warns(bl.BellmanWarning, match="failed: Zero"):
        patch.setattr(Case, "find", lambda *_: 1 / 0)
        sweep_again(archive)
    assert snapshot(point) == before and rows(archive)[0]["status"] == "failed"
    assert sweep_again(archive).select(beta=0.9).converged
    assert call("verify", archive).returncode == 0


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO, errno.ESTALE])
@pytest.mark.parametrize("ending", ["value/c.0.0", "runs.zarr/zarr.json"])
def test_a_file_that_cannot_be_read_just_now_is_not_damage(archive, monkeypatch, number, ending):
    before, really_open = snapshot(archive), open

    def refusing(path, *arguments, **options):
        if str(path).endswith(ending):
            raise OSError(number, "not now")
        return really_open(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(bl.ArchiveError, match="cannot read"):
        patch.setattr(builtins, "open", refusing)
        sweep_again(archive)
    assert snapshot(archive) == before


def test_foreign_files_in_every_folder_are_ignored(archive, tmp_path):
    (archive / "failures").mkdir()
    (archive / "points" / ("0" * 20)).mkdir()  # what a cloud drive leaves of a pruned point
    shutil.copytree(point := first_point(archive), point.with_name(f"{point.name} (1)"))
    for folder in [archive, *(path for path in archive.rglob("*") if path.is_dir())]:
        for name in ("desktop.ini", "c.0 (conflicted copy).0"):
            (folder / name).write_text("[.ShellClassInfo]")
    before = snapshot(archive / "points")
    assert len(sweep_again(archive)) == 2 and snapshot(archive / "points") == before
    for path in (archive, shutil.make_archive(tmp_path / "z", "zip", archive)):
        assert "2 of 2 passed" in call("verify", path).stdout
    (tmp_path / "new").mkdir()
    (tmp_path / "new" / "Desktop.ini").touch()
    assert "2 point(s) copied" in call("merge", archive, "--out", tmp_path / "new").stdout


def test_a_foreign_file_that_was_once_listed_as_a_point_is_forgotten(archive):
    with Writer(archive) as writer:
        writer.index.add("desktop.ini")
        writer._write_index()
    assert "2 of 2 passed" in call("verify", archive).stdout
    sweep_again(archive)
    assert "desktop.ini" not in (archive / "zarr.json").read_text()


def saver(a, y, a_next, r=0.0):
    return y * a - (1 - r) * a_next


SAVER = bl.Model(
    states={"a": [0, 1]}, shocks={"y": bl.tauchen(2, 0.5, 0.1)}, reward=saver, beta=0.9
)


@pytest.mark.parametrize(
    "change",
    [
        {"shocks": {"y": bl.tauchen(2, 0.5, 0.3)}},
        {"states": {"a": [0, 2]}},
    ],
    ids=["shocks", "states"],
)
def test_a_sweep_of_other_data_supersedes_nothing(tmp_path, change):
    for model in (SAVER, SAVER.replace(**change)):
        archive = bl.sweep(model, {"r": [0.1, 0.2]}, out=tmp_path)
    assert len(current(tmp_path)) == 4 and (archive.to_xarray().status == "converged").sum() == 4


@pytest.mark.filterwarnings("error:.*mixes versions")
def test_what_was_superseded_stays_so_until_it_is_asked_for(tmp_path):
    def swept(scale, values):
        model = bl.Model(states={"x": [0]}, reward=lambda w=0: scale * w, beta=0.5)
        return bl.sweep(model, {"w": values}, out=tmp_path / "a")

    swept(1, [1, 2]), swept(2, [1, 2]), swept(2, [3])
    assert [swept(2, [4]).select(w=w).value.item() for w in (1, 2)] == pytest.approx([4, 8])
    call("merge", tmp_path / "a", "--out", tmp_path / "b")
    assert len(current(tmp_path / "a")) == 4 and current(tmp_path / "b") == current(tmp_path / "a")
    assert swept(1, [1, 2, 3, 4]).select(w=1).value.item() == pytest.approx(2)
    assert swept(1, [3]).select(w=1).value.item() == pytest.approx(2)


def test_an_experiment_does_not_revive_what_it_has_superseded(tmp_path):
    for values, top in ("[2]", 20), ("[2]", 30), ("[3]", 30):
        archive = solved(tmp_path, f"{{rho: {values}}}", top=top)
    assert archive.select(rho=2).model.k_max == 30 and archive.table().superseded.sum() == 1


def test_a_sweep_of_other_weights_or_costs_supersedes_nothing(tmp_path):
    table = bl.MDP([[1, 3]], [[[1], [1]]], 0.5)
    for n in (1, 2):
        method = bl.Spline(weights=np.arange(99.0) ** n + 1, shape="concave")
        bl.sweep(bl.Growth(n_k=99), {"beta": [0.9]}, method=method, out=tmp_path / "a")
        sides = {"constraints": [bl.Constraint([[0, n]], 1)], "initial": [1]}
        bl.sweep(table, {"limit": [1]}, **sides, out=tmp_path / "b")
    assert len(current(tmp_path / "a")) == len(current(tmp_path / "b")) == 2


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_merge_does_not_revive_what_one_archive_has_superseded(tmp_path, order):
    solved(tmp_path, "{rho: [2, 3]}", out="a")
    solved(tmp_path, "{rho: [2]}", out="b")
    solved(tmp_path, "{rho: [2, 3]}", out="b", top=30)
    done = call("merge", *(tmp_path / name for name in order), "--out", tmp_path / "c")
    assert not done.stderr and current(tmp_path / "c") == current(tmp_path / "b")
    assert len(rows(tmp_path / "c")) == 4 and call("verify", tmp_path / "c").returncode == 0
    call("merge", tmp_path / order[0], "--out", tmp_path / order[1])
    assert current(tmp_path / order[1]) == current(tmp_path / "c")


def test_merge_warns_if_it_cannot_tell_which_version_is_the_later(tmp_path):
    solved(tmp_path, "{rho: [2]}", out="a")
    solved(tmp_path, "{rho: [2]}", out="b", top=30)
    with pytest.warns(bl.BellmanWarning, match="2 points .* are different versions"):
        merge([tmp_path / "a", tmp_path / "b"], tmp_path / "c")


def with_top(q, betas, path):
    statistics = {"top": f"quantile(k, {q})"}
    return bl.sweep(bl.Growth(n_k=65), {"beta": betas}, statistics=statistics, out=path).table()


def test_a_column_holds_one_definition(tmp_path):
    with_top(0.1, [0.9, 0.95], tmp_path)
    table = with_top(0.99, [0.97], tmp_path)
    assert table.top.isna().tolist() == [True, True, False]
    assert "its definition has changed" in table.warnings[0]
    assert call("verify", tmp_path).returncode == 0
    expected = [bl.solve(bl.Growth(n_k=65, beta=b)).quantile("k", 0.99) for b in table.beta]
    assert with_top(0.99, [0.9, 0.95], tmp_path).top.tolist() == expected


@pytest.mark.parametrize("other_beta", [0.9, 0.95])
def test_merge_refuses_two_definitions_of_a_column(tmp_path, other_beta):
    with_top(0.1, [0.9], tmp_path / "a")
    with_top(0.99, [other_beta], tmp_path / "b")
    done = call("merge", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "c")
    assert done.returncode == 1 and "statistics.top" in done.stderr
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("name", ["t.csv", "t.dta", "t.nc", "t.zip"])
def test_every_way_out_of_an_unfinished_archive_says_so_once(tmp_path, monkeypatch, name):
    with monkeypatch.context() as patch, interrupted(patch, after=1):
        solved(tmp_path, "{rho: [2, 3]}")
    opened = bl.open_archive(tmp_path / "a")
    for way in (opened.table, lambda: export(opened.path, tmp_path / name, False)):
        with pytest.warns(bl.BellmanWarning, match="1 of 2 points are missing") as caught:
            way()
        assert len(caught) == 1


def stopped_after(saves, monkeypatch):
    """Save at every chance, and interrupt the run after some of them."""
    save, done = Checkpoint.save, []

    def counted(*arguments):
        done.append(save(*arguments))
        if len(done) == saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "due", lambda _: True)
    monkeypatch.setattr(Checkpoint, "save", counted)
    return pytest.raises(KeyboardInterrupt)


@pytest.mark.parametrize("kind", ["horizon", "equilibrium"])
def test_saved_results_are_not_trusted_once_a_file_may_have_changed(kind, tmp_path, monkeypatch):
    name = str(tmp_path / "fee")
    model = bl.Model(
        states={"a": [0]}, reward=lambda a_next: float(np.loadtxt(name)), beta=1, horizon=4
    )
    subject = bl.Equilibrium(
        model=lambda x: model,
        unknowns={"x": (0, 10)},
        conditions=lambda solution, x: solution.value[0, 0] - x,
    )
    subject = subject if kind == "equilibrium" else model
    (tmp_path / "fee").write_text("1")
    with monkeypatch.context() as patch, stopped_after(3, patch):
        bl.sweep(subject, {}, out=tmp_path / "a")
    (tmp_path / "fee").write_text("2")
    solution = bl.sweep(subject, {}, out=tmp_path / "a").select()
    assert solution.value.ravel() == pytest.approx([8, 6, 4, 2])
    assert kind == "horizon" or solution.equilibrium.unknowns["x"] == pytest.approx(8)


def test_a_model_that_reads_nothing_carries_on_from_its_saved_periods(tmp_path, monkeypatch):
    model, rounds = SAVER.replace(horizon=5), []
    with monkeypatch.context() as patch, stopped_after(3, patch):
        bl.sweep(model, {}, out=tmp_path)
    monkeypatch.setattr(context.Run, "record", lambda *_: rounds.append(1))
    resumed = bl.sweep(model, {}, out=tmp_path).select()
    assert len(rounds) == 2 and np.array_equal(resumed.value, bl.solve(model).value)


def paying(wage):
    def reward(k, z, k_next, tax=0.0):
        return (1 - tax) * wage

    return bl.GridModel(reward=reward, beta=0.5, k_grid=[1.0])


@pytest.mark.parametrize("second", [{"tax": [0.0, 0.25]}, {"beta": [0.75]}])
def test_points_of_two_versions_of_a_function_are_not_joined_in_silence(tmp_path, second):
    bl.sweep(paying(1.0), {"tax": [0.0, 0.5]}, out=tmp_path)
    with pytest.warns(bl.BellmanWarning, match=r"mixes versions of reward, .*tax=0\.5\)"):
        archive = bl.sweep(paying(2.0), second, out=tmp_path)
    with pytest.warns(bl.BellmanWarning, match="mixes versions of reward"):
        archive.to_xarray()
    assert call("verify", tmp_path).returncode == 0
    archive = bl.sweep(paying(2.0), {"tax": [0.0, 0.5]}, out=tmp_path)
    assert archive.to_xarray(tax=0.5).value.values.ravel() == pytest.approx(2)


def test_versions_that_are_swept_on_purpose_draw_no_warning(tmp_path):
    for wages in ([1.0, 2.0], [1.0], [2.0]):
        rewards = [paying(wage).reward for wage in wages]
        bl.sweep(paying, {"wage": wages}, out=tmp_path / "built").to_xarray()
        values = {"reward": rewards, "tax": [wages[0] / 4]}
        bl.sweep(paying(1.0), values, out=tmp_path / "listed").to_xarray()
