"""The layout, the public surface, the examples, the manual's code and the packaging."""

import ast
import graphlib
import re
import runpy
import shutil
import subprocess
import sys

import pytest

import bellmanlp as bl
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._experiments.yaml_reader import load
from pipeline.cluster.spec import ClusterSpec
from tests.commands import ROOT

MAY_IMPORT = {
    "bellmanlp": {"pipeline", "tasks", "storage"},
    "pipeline": {"tasks", "storage"},
    "tasks": set(),
    "storage": set(),
}
HOMES = {
    "highspy": "pipeline/masters/highs.py",
    **dict.fromkeys(["zarr", "numcodecs"], "storage/codec.py"),
    **dict.fromkeys(["dask", "distributed"], "pipeline/cluster/"),
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their models take seconds to compile.
LONG_PAGES = "own-model", "splines", "continuous"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")[0]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way_and_each_library_has_one_home(package):
    for path in (ROOT / package).rglob("*.py"):
        for name in imports(path):
            assert name not in MAY_IMPORT or name in MAY_IMPORT[package] | {package}, path
            assert str(path.relative_to(ROOT)).startswith(HOMES.get(name, "")), path


def test_no_module_is_in_an_import_circle_however_late_it_imports():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in MAY_IMPORT
        for path in (ROOT / package).rglob("*.py")
    }
    paths["bellmanlp"] = ROOT / "bellmanlp" / "__init__.pyi"

    def modules(node):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            home = getattr(node, "module", alias.name)
            yield inner if (inner := f"{home}.{alias.name}") in paths else home

    graph = {
        name: {module for node in ast.walk(ast.parse(path.read_text())) for module in modules(node)}
        for name, path in paths.items()
    }
    assert set(paths) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_the_pipeline_and_the_results_know_no_problem_form():
    for folder in ("pipeline", "bellmanlp/_results"):
        for path in (ROOT / folder).rglob("*.py"):
            assert not re.search(r"tasks\.(grid|table|product)\b", path.read_text()), path


def test_nothing_is_public_by_accident():
    assert all(
        path.name.startswith("_")
        for path in (ROOT / "bellmanlp").iterdir()
        if path.name != "py.typed"
    )
    manual = (ROOT / "docs" / "api.md").read_text()
    assert all(getattr(bl, name) and re.search(rf"`{name}\b", manual) for name in bl.__all__)
    assert {name for name in vars(bl) if not name.startswith("_")} == set(bl.__all__)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("own_model", "tax 0.2: mean capital"),
        ("rbc", "check value 0.1465491437"),
        ("aiyagari", "interest rate 3.879%"),
        ("reservoir", "certified by exhaustive search"),
        ("machine_replacement", "within a budget of 1.00"),
        pytest.param("perishable_inventory", "no stock -1504.6979988", marks=pytest.mark.slow),
        ("car_rental", "421.414063 with no cars, 636.989607 when full"),
        ("american_put", "the put is worth 4.486837"),
        ("life_cycle", "-2.11761502 -2.07728532 -2.02365717\nrichest at first: -1.31617711"),
        pytest.param("hours", "mean assets 5.59", marks=pytest.mark.slow),
        ("lost_sales", "lead time 4: average cost 4.728526"),
        pytest.param("criss_cross", "the least cost is about 220", marks=pytest.mark.slow),
        ("bus_engines", "x = 89: replaced with 0.0727027"),
        pytest.param("firms", "tax 0.2: price 1.040, mean workforce 26.6", marks=pytest.mark.slow),
        ("retirement", "m = 1: value 7.51405"),
        pytest.param("dams", "dry 59.61366689; full and wet 78.27566978", marks=pytest.mark.slow),
    ],
)
def test_the_examples_run(name, printed, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


@pytest.mark.slow
def test_the_example_of_two_assets_runs_and_warns_of_its_grid(capsys):
    """With four times the points of the asset, mean cash is 0.21."""
    with pytest.warns(bl.BellmanWarning, match="the mean of cash .* give asset more grid points"):
        runpy.run_path(str(ROOT / "examples" / "two_assets.py"), run_name="__main__")
    assert "mean asset 5.19\nmean cash 0.23" in capsys.readouterr().out


def test_the_example_experiment_loads():
    assert len(load_experiment(ROOT / "examples" / "own_model.yaml").points) == 8


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG_PAGES)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_the_manuals_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "own_model.py", tmp_path)
    text, names = page.read_text(), {"client": client, "__name__": "__main__"}
    for number, (language, code) in enumerate(
        re.findall(r"```(python|yaml)\n(.*?)```", text, re.S)
    ):
        (file := tmp_path / f"block{number}").write_text(code)
        if language == "python":
            exec(compile(code, file, "exec"), names)
        elif code.startswith("kind:"):
            assert load(file, ClusterSpec).kind
        else:
            assert load_experiment(file).points
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#:]+)[#)]", text))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_when_installed_outside_the_checkout(source, tmp_path):
    def check(*words):
        return subprocess.run(
            words, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    check(sys.executable, "-m", "venv", "env")
    pip, target = [tmp_path / "env/bin/pip", "--quiet"], f"git+{ROOT.as_uri()}"
    if source == "wheel":
        check(*pip, "wheel", "--no-deps", ROOT)
        (target,) = tmp_path.glob("*.whl")
    check(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", target)
    program = tmp_path / "env/bin/bellmanlp"
    check(program, "init")
    assert check(program, "run", "experiment.yaml").count(" converged ") == 14
    assert check(program, "report", "growth.zarr").strip() == "growth.html"
