import csv
import io
import shutil
import subprocess
import sys

import pytest

import bellmanlp as bl
from tests.commands import ROOT, call, rows, run


def test_init_run_show_and_run_again(tmp_path):
    for name in ("tasks.py", "storage.py", "pipeline.py"):
        (tmp_path / name).write_text("raise SystemExit('the working directory was imported')")
    assert run("init", cwd=tmp_path).returncode == 0
    assert (tmp_path / "cluster.yaml").read_text() == (ROOT / "cluster.yaml").read_text()
    first = run("run", "experiment.yaml", "--cluster", "cluster.yaml", cwd=tmp_path)
    assert first.returncode == 0 and first.stdout.count(" converged ") == 14
    assert "[14/14]" in first.stderr and "warning" not in first.stderr.lower()

    shown = rows(tmp_path / "growth.zarr")
    assert {"id", "params", "method", "status", "gap", "seconds", "moments"} <= shown[0].keys()
    assert {"grid-generation(master=highs)", "auto"} == {row["method"] for row in shown}
    edited = (
        tmp_path / "experiment.yaml"
    ).read_text() + "  - {n_k: 65, max_rounds: 1, method: value-iteration}\n"
    (tmp_path / "experiment.yaml").write_text(edited)
    assert "kept" in call("init", tmp_path).stdout
    words = [sys.executable, "-m", "bellmanlp", "run", "experiment.yaml"]
    second = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert second.returncode == 1 and "not-converged" in second.stdout
    assert "1 point(s) to solve; 14 finished already" in second.stderr


@pytest.mark.slow
def test_a_model_file_runs_on_workers_and_reproduces_without_the_file(tmp_path):
    (project := tmp_path / "project").mkdir()
    (project / "helpers.py").write_text("def pay(k):\n    return k + 1.0\n")
    (project / "m.py").write_text(
        "import bellmanlp as bl, helpers\n"
        "def reward(k, z, k_next, cost=0.25):\n    return helpers.pay(k) - cost * k_next\n"
        "model = bl.GridModel(k_grid=[0, 1], beta=0.5, reward=reward)\n"
    )
    (project / "e.yaml").write_text("model: {kind: python, file: m.py}\nsweep: {cost: [0.25, 9.0]}")
    assert run("run", project / "e.yaml", "--out", tmp_path / "a", cwd=tmp_path).returncode == 0
    shutil.rmtree(project)
    assert bl.open_archive(tmp_path / "a").select(cost=0.25).value[0] == pytest.approx([2.5, 3.5])
    assert call("reproduce", tmp_path / "a", "--run-code").stdout.count("identical") == 2


@pytest.mark.slow
def test_csv_text_cannot_become_a_formula(tmp_path):
    (tmp_path / "e.yaml").write_text("name: '=1+1'\nmodel: {kind: growth, n_k: 33, rho: -1}")
    assert run("run", tmp_path / "e.yaml", cwd=tmp_path).returncode == 0
    (row,) = csv.DictReader(io.StringIO(call("show", tmp_path / "1-1.zarr", "--csv").stdout))
    assert (row["experiment"], row["rho"]) == ("'=1+1", "-1.0")


@pytest.mark.parametrize("command", ["show", "verify", "reproduce", "report", "run"])
def test_a_missing_path_is_bad_input(command, tmp_path):
    done = call(command, tmp_path / "nothing")
    assert done.returncode == 2 and "nothing" in done.stderr


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "bellmanlp", "--help"]
    done = subprocess.run(words, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "reproduce" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "numba", "dask", "distributed", "zarr", "matplotlib"}


def test_a_users_file_that_shadows_ours_is_named(tmp_path):
    (tmp_path / "tasks.py").touch()
    done = subprocess.run(
        [sys.executable, "-c", "import bellmanlp"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{tmp_path / 'tasks.py'} shadows" in done.stderr
