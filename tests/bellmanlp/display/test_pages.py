import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from tests.commands import call, rows
from tests.oracles import random_mdp
from tests.random_models import RICH, random_model

PLOTS = [bl.plot_value, bl.plot_gap, bl.plot_policy, bl.plot_ergodic, bl.plot_convergence]


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(
    "model",
    [bl.Growth(n_k=20001), bl.Growth(k_grid=[50]), bl.MDP(*random_mdp(0), 0.9)],
    ids=["fine", "one point", "mdp"],
)
def test_each_plot_draws_a_bounded_amount_on_the_given_axis(plot, model):
    ax = Figure().subplots()
    assert plot(bl.solve(model), ax) is ax
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert all(len(line.get_xdata()) <= 1000 for line in ax.lines)


def test_plots_show_the_solutions_own_numbers(archive):
    opened = bl.open_archive(archive)
    solution = opened.select(beta=0.9)
    np.testing.assert_array_equal(
        bl.plot_value(solution, Figure().subplots()).lines[1].get_ydata(), solution.value[1]
    )
    assert bl.plot_ergodic(solution, Figure().subplots()).patches[
        0
    ].get_data().values.sum() == pytest.approx(1)
    line = bl.plot_sweep(opened, "beta", "mean", Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_xydata(), opened.table()[["beta", "mean"]])


@pytest.mark.slow
def test_several_states_are_drawn_as_maps_and_slices():
    solution = bl.solve(random_model(*RICH)[0])  # over y, x and a
    y, mass = solution.model.shocks["y"][0], solution.ergodic().distributions[0]

    def drawn(plot, **view):
        return plot(solution, Figure().subplots(), **view)

    ax = drawn(bl.plot_value, at={"y": y[0]})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "a", f"at y = {y[0]:.4g}")
    np.testing.assert_array_equal(ax.collections[0].get_array(), solution.value[0].T)
    np.testing.assert_allclose(drawn(bl.plot_ergodic).collections[0].get_array(), mass.sum(0).T)
    line = drawn(bl.plot_policy, choice="u", x="x", at={"a": 1}).lines[1]
    np.testing.assert_array_equal(line.get_ydata(), solution.choices["u"][1, :, 2])
    for view in ({"x": "w"}, {"at": {"x": "low"}}, {"x": "a", "y": "a"}, {"choice": "v"}):
        with pytest.raises(bl.InputError):
            drawn(bl.plot_policy, **view)


def test_a_horizon_is_drawn_by_period():
    solution = bl.solve(bl.MDP(*random_mdp(0), 1.0, horizon=4))
    lines = bl.plot_value(solution, Figure().subplots()).lines
    assert [line.get_label() for line in lines] == [f"t = {t}" for t in range(4)]
    ax = bl.plot_ergodic(solution, Figure().subplots(), initial=np.eye(12)[0])
    np.testing.assert_allclose(ax.collections[0].get_array().sum(axis=0), 1)


def test_a_report_is_self_contained_shows_failures_and_keeps_text_as_text(archive, tmp_path):
    def reward(k, z, k_next):
        if k_next == 1 and k == 1:
            raise ValueError("<script>alert('$x^{$')</script>")
        return 0.0

    with pytest.warns(bl.BellmanWarning, match="failed"):
        bl.sweep(bl.GridModel(k_grid=[0, 1, 2], beta=0.9, reward=reward), {}, out=archive)
    damaged = next(row["id"] for row in rows(archive) if row["status"] == "converged")
    (archive / "points" / damaged / "lower" / "c.0.0").unlink()
    assert call("report", archive, "--out", tmp_path / "r.html").returncode == 0
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "2 point(s) need attention" in page and "lower is missing" in page and "numba" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_a_report_replaces_only_a_report(archive, tmp_path):
    (out := tmp_path / "thesis.html").write_text("mine")
    assert call("report", archive, "--out", out).returncode == 2 and out.read_text() == "mine"
    out.unlink()
    assert [call("report", archive, "--out", out).returncode for _ in range(2)] == [0, 0]


@pytest.mark.slow
def test_the_quick_paper_has_every_figure_says_what_disagrees_and_resumes(tmp_path):
    assert call("paper", "--quick", "--out", tmp_path).returncode == 0
    assert len(list(tmp_path.glob("figure-*.png"))) == 14
    page = (tmp_path / "index.html").read_text()
    assert page.count("<img") == 14 and "Quick run" in page
    assert "2 do not: n_k = 4,097; Spline, 40 partitions" in page
    assert "196.3489" in page and "172.6262" in page
    assert "0 point(s) to solve" in call("paper", "--quick", "--out", tmp_path).stderr
