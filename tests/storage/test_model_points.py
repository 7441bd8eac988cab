"""`Model`s and horizons through model files, archives, checkpoints and the cache of kernels."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.experiment_file import load_experiment
from examples import dams, life_cycle
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings, Stopped
from tasks.compile.disk_cache import _root
from tests.commands import ROOT, call, run
from tests.oracles import random_mdp


@pytest.mark.slow
def test_model_files_sweep_verify_reproduce_and_report(tmp_path):
    for name in ("dams", "life_cycle"):
        shutil.copy(ROOT / "examples" / f"{name}.py", tmp_path)
    R, Q = random_mdp(0)
    np.savez(tmp_path / "table.npz", R=R, Q=Q, terminal=np.arange(12.0))
    (tmp_path / "e.yaml").write_text(
        "model: {kind: python, file: life_cycle.py}\n"
        "points: [{r: 0.05}, {r: 0.07}, {file: dams.py, n: 7},\n"
        "  {kind: mdp, file: table.npz, horizon: 2, beta: [1, 1.1]}]"
    )
    assert run("run", "e.yaml", cwd=tmp_path).returncode == 0
    archive = bl.open_archive(path := tmp_path / "e.zarr")
    assert archive.select(r=0.07).value[0, 0, 0] == pytest.approx(-2.11761502, abs=1e-8)
    stored, fresh = archive.select(n=7), bl.solve(dams.model(7))
    xarray.testing.assert_equal(stored.to_xarray(), fresh.to_xarray())
    with pytest.warns(bl.BellmanWarning, match="the grid is coarse"):
        np.testing.assert_allclose(stored.ergodic().moments, fresh.ergodic().moments)
    with pytest.raises(bl.InputError, match="run_code"):
        stored.simulate(3)
    point = archive.table().set_index("n").id[7]
    plain = xarray.open_zarr(path / "points" / point, consolidated=False)
    assert plain.value.dims == ("rain", "top", "middle", "low")
    assert call("verify", path).stdout.count("NOT checked") == 3
    assert call("verify", path, "--run-code").stdout.count("bounds ok") == 4
    assert call("reproduce", path, "--run-code").stdout.count("identical") == 4
    assert call("report", path, "--out", page := tmp_path / "e.html").returncode == 0
    assert page.read_text().count("data:image/png") >= 4


def test_array_parameters_are_swept_and_stored(tmp_path):
    def reward(t, x, x_next, pay):
        return pay[t] - (x_next - x) ** 2

    model = bl.Model(
        states={"x": [0, 1]}, reward=reward, beta=1, horizon=2, params={"pay": np.ones(500)}
    )
    bl.sweep(model, {"pay": [np.ones(500), [2.0, 3.0]]}, out=tmp_path / "a.zarr")
    archive = bl.open_archive(tmp_path / "a.zarr", run_code=True)
    again = [bl.solve(archive.select(id=point).model) for point in archive.table().id]
    assert sorted(solution.value[0, 0] for solution in again) == [2, 5]


@pytest.mark.parametrize(
    "model",
    [life_cycle.model, pytest.param(dams.model(7), marks=pytest.mark.slow)],
    ids=["horizon", "dams"],
)
def test_a_stopped_solve_carries_on_from_its_checkpoint(model, tmp_path):
    (problem, plan), rounds = Case(model).prepared(), []

    def stop_at_the_third(last):
        rounds.append(last)
        if len(rounds) == 3:
            raise Stopped

    def solve():
        checkpoint = Checkpoint(tmp_path / "saved", 0)
        return plan.solve(
            problem, Run(Settings(), 1, checkpoint=checkpoint, on_round=stop_at_the_third)
        )

    with pytest.raises(Stopped):
        solve()
    result = solve()
    assert len(rounds) == len(result.history) + 1
    np.testing.assert_allclose(result.value, bl.solve(model).value.ravel(), 1e-12)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_unless_what_a_function_reads_has_changed(tmp_path):
    def script(scale):
        code = (
            f"import bellmanlp as bl\nscale = {scale}\n"
            "model = bl.Model(states={'x': [0]}, actions={'u': range(-2000, 3)}, beta=0.5,\n"
            "    reward=lambda u: scale * u)\n"
            "print(bl.solve(model).value[0])"
        )
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        return float(done.stdout), "compiling your model" in done.stderr

    new = float(tmp_path.stat().st_mtime_ns % 10**9)  # a constant that no cache has seen
    assert script(new) == (4 * new, True)
    for mark in _root().glob("*/announced"):  # which keeps a second notice quiet
        mark.unlink()
    assert script(new) == (4 * new, False)
    assert script(new + 1) == (4 * new + 4, True)


def test_a_model_file_takes_infinite_arguments(tmp_path):
    (tmp_path / "m.py").write_text(
        "import bellmanlp as bl\n"
        "def model(cap, bands, label):\n"
        "    assert label == 'inf'\n"
        "    top = min(cap, bands[1], 3.0)\n"
        "    return bl.Model(states={'x': [0, 1]}, reward=lambda x: top, beta=0.5)\n"
    )
    (path := tmp_path / "e.yaml").write_text(
        "model: {kind: python, file: m.py, bands: [0, .inf], label: 'inf'}\nsweep: {cap: [1, .inf]}"
    )
    solve_all(load_experiment(path).points, out := tmp_path / "e.zarr")
    archive = bl.open_archive(out)
    assert archive.select(cap=1).value == pytest.approx([2, 2])
    assert archive.select(cap=np.inf).value == pytest.approx([6, 6])
    assert sorted(archive.table()["cap"]) == [1, np.inf]
    assert call("verify", out, "--run-code").returncode == 0
    assert "2 of 2 reproduced" in call("reproduce", out, "--run-code").stdout
    path.write_text(path.read_text().replace("[0, .inf]", "[0, .nan]"))
    with pytest.raises(bl.InputError, match=r"model.bands: .* none of them NaN"):
        load_experiment(path)
