"""Properties that hold for every kind of model, from the function to the table."""

import warnings

import numpy as np
import pandas
import pytest
import xarray

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.experiment_file import load_experiment
from tests.commands import call, rows
from tests.kinds import KINDS, mirror

SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]


def heard(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bl.BellmanWarning)
        return action(), [str(w.message) for w in caught if w.category is bl.BellmanWarning]


@pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_decoded_choices_earn_at_least_the_lower_bound(kind, seed):
    model, earns, method = KINDS[kind](seed)
    solution = bl.solve(model, method)
    earned = earns(solution.choices)
    slack = 1e-11 * np.abs(earned).max()
    assert (np.ravel(solution.lower) <= earned + slack).all()
    assert (earned <= np.ravel(solution.upper) + slack).all()


def test_choices_after_a_false_claim_are_the_best_ones():
    model = bl.Model(states={"a": range(5), "b": range(3)}, reward=mirror, monotone="a", beta=0.9)
    with pytest.warns(bl.BellmanWarning, match="the claim is false"):
        solution = bl.solve(model)
    assert (solution.choices["a_next"].T == [4, 3, 2, 1, 0]).all()
    assert (solution.choices["b_next"] == 2).all()
    assert solution.mean("b", initial={"a": 0, "b": 0}) == pytest.approx(2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_sweeps_point_is_the_single_solve_with_its_warnings(kind, seed, tmp_path):
    model, _, method = KINDS[kind](seed)

    def single():
        solution = bl.solve(model.replace(beta=0.85), method)
        return solution, None if getattr(model, "horizon", None) else solution.mean()

    def swept():
        return bl.sweep(model, {"beta": [0.85]}, method=method, out=tmp_path)

    ((solution, mean), expected), (archive, said) = heard(single), heard(swept)
    point = bl.open_archive(tmp_path, run_code=True).select()
    for name in ("value", "lower", "upper", "policy", "gap", "converged"):
        np.testing.assert_array_equal(getattr(point, name), getattr(solution, name))
    several = [line for line in expected if "recurrent classes" in line]
    assert len(several) == sum("recurrent classes" in line for line in said)
    assert {line for line in said if "recurrent classes" not in line} == {
        f"{line} (at beta=0.85)" for line in expected if line not in several
    }
    assert heard(swept)[1] == said  # a finished point is no less doubtful
    if mean is not None and not several:
        assert archive.table()["mean"].item() == pytest.approx(mean, 1e-9, 1e-12)


def test_each_kind_of_warning_comes_once_with_its_points(tmp_path):
    short = bl.Savings(r=0.04, n_k=400, choice="continuous")
    (line,) = heard(lambda: bl.sweep(short, {"k_max": [1, 2, 3]}, out=tmp_path / "a"))[1]
    assert "piled up" in line and line.endswith(
        "(at k_max=1). Likewise at 2 more: k_max=2; k_max=3"
    )
    economy = bl.Equilibrium(
        model=lambda x: bl.MDP([[1]], [[[1]]], 0.5),
        unknowns={"x": (0, 1)},
        conditions=lambda x, step: x + (x > 0.5) * step - 0.7,
    )
    (line,) = heard(lambda: bl.sweep(economy, {"step": [0, 1]}, out=tmp_path / "b"))[1]
    assert "no value meets it closely" in line and line.endswith("(at step=1)")


MODELS = """
import bellmanlp as bl
from tests.kinds import mirror
def wired(beta):
    return bl.Model(states={"a": range(12), "b": [0.0, 1.0, 2.0]}, reward=mirror, beta=beta)
def economy(beta):
    return bl.Equilibrium(
        model=lambda r: bl.Savings(r=r, beta=beta, n_k=60, choice="continuous"),
        unknowns={"r": (-0.1, 0.3)},
        conditions=lambda solution: solution.mean("k") - 1,
    )
def rewarded(beta):
    return bl.GridModel(reward=lambda k, z, k_next: k - k_next**2, k_grid=[0, 0.4, 1], beta=beta)
"""
TABLE = "{kind: mdp, R: [[1, 3]], Q: [[[1], [1]]]%s}"
LIMITED = "constraints: [{cost: [[0, 1]], limit: 1}]\ninitial: [1]"
WIRED = "model: {kind: python, file: m.py, function: wired%s}"
POINTS = {
    "exact": "model: {kind: growth, n_k: 33}\nstatistics: [gini(k)]",
    "automatic grid": "model: {kind: growth, n_k: auto, grid_tol: 0.5}",
    "spline": "model: {kind: growth, n_k: 99}\nmethod: {kind: spline, partitions: 5}",
    "streamed": "model: {kind: growth, n_k: 99}\nmethod: {kind: spline, streamed: true}",
    "table": f"model: {TABLE % ''}",
    "table with a horizon": f"model: {TABLE % ', horizon: 2'}",
    "constrained": f"model: {TABLE % ''}\n{LIMITED}",
    "reward": "model: {kind: python, file: m.py, function: rewarded}",
    "equilibrium": "model: {kind: python, file: m.py, function: economy}",
    "model": WIRED % ", monotone: a",
    "model with a horizon": WIRED % ", horizon: 2",
    "tensor spline": WIRED % "" + "\nmethod: spline",
    "streamed model": WIRED % "" + "\nmethod: {kind: spline, streamed: true}",
}


@pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")
@pytest.mark.parametrize("kind", POINTS)
def test_every_kind_of_point_goes_through_every_command(kind, tmp_path):
    def done(*words):
        finished = call(*words)
        assert finished.returncode == 0, finished
        return finished.stdout

    def solved(betas, out):
        file.write_text(f"{POINTS[kind]}\nsweep: {{beta: {betas}}}")
        solve_all(load_experiment(file).points, tmp_path / out)
        return tmp_path / out

    (tmp_path / "m.py").write_text(MODELS)
    file, merged = tmp_path / "e.yaml", tmp_path / "c"
    parts = solved([0.8, 0.9], "a"), solved([0.9], "b")
    assert "2 point(s) copied" in done("merge", *parts, "--out", merged)
    assert "1 point(s) removed" in done("prune", merged, file, "--yes")
    assert [row["id"] for row in rows(merged)] == [row["id"] for row in rows(parts[1])]
    for name in ("t.csv", "t.dta", "t.nc", "t.zip"):
        done("export", merged, "--out", tmp_path / name)
    assert "NOT checked" not in done("verify", tmp_path / "t.zip", "--run-code")
    assert "identical" in done("reproduce", tmp_path / "t.zip", "--run-code")
    if kind != "constrained":  # it has no value by state
        solution = bl.open_archive(parts[1], run_code=True).select()
        with xarray.open_dataset(tmp_path / "t.nc") as data:
            np.testing.assert_array_equal(data.value.values.ravel(), np.ravel(solution.value))
        done("export", merged, "--out", tmp_path / "s.csv", "--states", "--run-code")
        np.testing.assert_array_equal(
            pandas.read_csv(tmp_path / "s.csv").policy, np.ravel(solution.policy)
        )
