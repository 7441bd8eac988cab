"""The grid's error: its estimate, its warnings, and refining until it is small."""

import math
import warnings

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._experiments.case import Case
from bellmanlp._results.grid_error import GridError
from benchmarks.draws import refinable
from pipeline.solve.context import Run, Settings
from tests.commands import call, rows

COARSE = bl.Savings(rho=-2, r=0.04, k_max=200, shocks=bl.rouwenhorst(7, 0.9, 0.087))
LIMIT = 18.5191
AUTO = COARSE.replace(n_k="auto", grid_tol=0.01, choice="continuous", spacing="curved")


@pytest.mark.parametrize("n_k", [513, 1025, 2001, 4097])
def test_no_lucky_grid_passes(n_k):
    solution = bl.solve(COARSE.replace(n_k=n_k))
    with pytest.warns(bl.BellmanWarning, match="the grid is coarse.*continuous") as heard:
        warnings.filterwarnings("ignore", "initial: .*classes|.*piled")
        mean = solution.mean("k")
    assert heard[0].filename == __file__
    assert solution.grid_error().mean > min(abs(mean / LIMIT - 1), 0.5) / 2


@pytest.mark.parametrize(("seed", "n_k"), [(4, 1000), (32, 3000)])
def test_a_little_mass_that_creeps_can_hold_back_the_rest(seed, n_k):
    """Under a fifth of it creeps, and the means are 39% and 69% too high."""
    with pytest.warns(bl.BellmanWarning, match="the grid is coarse"):
        warnings.filterwarnings("ignore", "initial: .*classes")
        bl.solve(refinable(seed).replace(n_k=n_k)).mean("k")


def test_the_values_error_is_of_the_right_size():
    solution = bl.solve(bl.Growth(n_k=1025))
    error = np.abs(bl.solve(bl.Growth(n_k=65537)).value[:, ::64] - solution.value).max()
    assert 1 < solution.grid_error().value / (error / solution.value.max()) < 10


def test_resting_at_the_limit_is_an_error_only_if_a_finer_grid_would_move():
    assert bl.solve(bl.Savings(z=[0.99, 1.0], r=0.0)).grid_error().mean == 0
    assert bl.solve(bl.Savings(z=[0.5, 1.0], r=0.0, k_max=1000)).grid_error().mean == 1


@pytest.mark.slow
def test_a_grid_model_has_the_error_of_its_built_in_twin():
    def reward(k, z, k_next):
        c = z * k**0.33 + 0.9 * k - k_next
        return math.log(c) if c > 0 else -math.inf

    shared = {"beta": 0.9, "shocks": bl.rouwenhorst(3, 0.9, 0.1), "k_min": 0.5, "k_max": 6}
    own = bl.GridModel(reward=reward, monotone=True, n_k="auto", **shared)
    twin = bl.solve(bl.Growth(rho=0, delta=0.1, n_k="auto", **shared))
    assert bl.solve(own).grid_error() == pytest.approx(twin.grid_error())
    uneven = {"k_grid": np.geomspace(0.5, 6, 200)}
    own, twin = (bl.solve(m.replace(**uneven)).grid_error() for m in (own, twin.model))
    assert own == pytest.approx(twin)


def test_an_mdp_has_no_grid():
    solution = bl.solve(bl.MDP([[1.0]], [[[1.0]]], 0.5))
    assert "grid" not in repr(solution)
    with pytest.raises(bl.InputError, match="grid_error: needs"):
        solution.grid_error()


def test_auto_is_not_satisfied_by_one_estimate_that_is_low_by_chance():
    """At 1,025 points the estimate is within the tolerance, and the error 1.5 times that."""
    model = refinable(106).replace(grid_tol=5e-3)
    limit = bl.solve(model.replace(n_k=16385, spacing="curved")).mean("k")
    assert bl.solve(model).mean("k") == pytest.approx(limit, rel=5e-3)


def test_mass_at_the_end_of_the_grid_is_no_small_error():
    solution = bl.solve(bl.Savings(r=0.04, k_max=5, n_k="auto", choice="continuous"))
    assert solution.grid_error().mean > 0.5


def test_permanent_types_are_not_taken_for_an_error_of_the_grid():
    z, transition = bl.rouwenhorst(3, 0.9, 0.2)
    types = {"z": np.r_[0.5 * z, 2 * z], "transition": np.kron(np.eye(2), transition)}
    model = bl.Savings(**types, r=0.03, k_max=100, n_k=1025, spacing="curved")
    start = np.full((6, 1), 1 / 6) * (np.arange(1025) == 0)
    solution, fine = bl.solve(model), bl.solve(model.replace(choice="continuous"))
    error = abs(solution.mean("k", initial=start) / fine.mean("k", initial=start) - 1)
    assert error / 2 < solution.grid_error().mean < 0.02


def test_auto_refines_until_the_estimate_is_small():
    solution = bl.solve(AUTO)
    assert max(solution.grid_error()) <= 0.01 and solution.mean() == pytest.approx(LIMIT, rel=0.01)
    assert solution.value.shape == (7, solution.model.n_k)
    spline = bl.solve(bl.Growth(n_k="auto"), bl.Spline())
    assert spline.spline and spline.model.n_k == bl.solve(bl.Growth(n_k="auto")).model.n_k


def test_auto_warns_at_the_memory_limit():
    solution = Case(AUTO, memory=10**6).answer(Run(Settings(), 1)).solution
    assert solution.model.n_k == 1025
    assert "grid_tol was not reached" in solution._result.warnings[0]


def test_an_archive_records_the_chosen_grid_and_reproduces_it(tmp_path):
    archive = bl.sweep(AUTO, {"r": [0.03]}, out=tmp_path / "a")
    chosen = archive.select(n_k="auto").model.n_k
    assert archive.table().chosen_n_k[0] == chosen == bl.solve(AUTO.replace(r=0.03)).model.n_k
    assert "identical" in call("reproduce", archive.path).stdout
    assert call("verify", archive.path).returncode == 0


def test_show_and_the_report_say_when_the_mean_may_be_off(tmp_path):
    with pytest.warns(bl.BellmanWarning, match=r"the grid is coarse.*\(at n_k=1025\)"):
        bl.sweep(COARSE, {"n_k": [1025]}, out=tmp_path / "a")
    bl.sweep(bl.Growth(), {"n_k": [4097]}, out=tmp_path / "b")
    call("report", tmp_path / "a", "--out", tmp_path / "a.html")
    for text in (call("show", tmp_path / "a").stdout, (tmp_path / "a.html").read_text()):
        assert "may be off by over 1%" in text and "raise n_k" in text
    assert "may be off" not in call("show", tmp_path / "b").stdout
    assert (
        rows(tmp_path / "b")[0]["grid_error"]
        == bl.solve(bl.Growth(n_k=4097)).grid_error()._asdict()
    )


def test_a_stored_estimate_that_ignores_a_pile_is_raised(tmp_path):
    with pytest.warns(bl.BellmanWarning, match="piled up"):
        archive = bl.sweep(
            bl.Savings(r=0.04, n_k=200, choice="continuous"), {"k_max": [5]}, out=tmp_path
        )
    (solution := archive.select())._grid_error = GridError.of(1e-6, 1e-4, {"k": 1e-4})
    assert solution.grid_error().mean > 0.5
