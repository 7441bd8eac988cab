"""Market clearing and calibration."""

import math
import os
import signal
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from bellmanlp._experiments.case import Case
from pipeline.methods.equilibrium import Trials, find_root
from pipeline.methods.verdict import unmet_conditions
from pipeline.solve.checkpoints import Checkpoint
from pipeline.solve.context import Run, Settings
from storage.writer import Writer
from tests.commands import ROOT, call, rows, run, start, wait_until
from tests.oracles import lecture_demand, lecture_household

LECTURE = bl.Equilibrium(
    model=lecture_household,
    unknowns={"r": (0.0, 0.04)},
    conditions=lambda solution, r: solution.mean("k") - lecture_demand(r),
)
SMOOTH = LECTURE.replace(k_max=60, choice="continuous", spacing="curved", n_k=500)


def annuity(x, y=0.0):
    """Its values are 2 x and 2 y."""
    return bl.MDP([[x], [y]], np.eye(2)[:, None], 0.5)


def around_annuity(conditions, **fields):
    return bl.Equilibrium(
        **{"model": annuity, "unknowns": {"x": (0, 3)}, **fields}, conditions=conditions
    )


@pytest.mark.filterwarnings("ignore:.*(piled|the grid is coarse)")
def test_aiyagaris_economy_has_the_reference_answers():
    found = bl.solve(LECTURE).equilibrium
    assert found.converged and found.unknowns["r"] == pytest.approx(0.03129229, abs=1e-8)
    supply = np.array(found.bracket_residuals["r"]) + lecture_demand(found.unknowns["r"])
    assert supply == pytest.approx([8.08418, 8.09454], abs=1e-5)
    fine = bl.solve(LECTURE.replace(n_k=20_001))
    assert fine.model.r == fine.equilibrium.unknowns["r"] == pytest.approx(0.03134134, abs=1e-8)
    assert fine.mean("k") == pytest.approx(8.086584, abs=5e-6)
    assert len(fine.equilibrium.history["r"]) <= 9
    with pytest.warns(bl.BellmanWarning, match="jumps from .* finer grid"):
        bl.solve(LECTURE.replace(n_k=50))


def test_a_pile_is_reported_at_the_answer_and_not_on_the_way():
    assert bl.solve(SMOOTH.replace(unknowns={"r": (0.0, 0.05)})).converged
    with pytest.warns(bl.BellmanWarning, match="piled up") as heard:
        bl.solve(SMOOTH.replace(k_max=20))
    assert len(heard) == 1


def test_several_unknowns_clear_a_market_and_calibrate():
    def conditions(solution, r):
        return {"beta": solution.mean("k") - 8, "r": solution.mean("k") - lecture_demand(r)}

    solution = bl.solve(
        SMOOTH.replace(unknowns={"r": (0.01, 0.04), "beta": (0.93, 0.965)}, conditions=conditions)
    )
    found = solution.equilibrium
    assert found.converged and found.unknowns["r"] == pytest.approx(0.33 / 8**0.67 - 0.05, abs=1e-6)
    assert bl.solve(solution.model).mean("k") == pytest.approx(8, abs=1e-4)
    assert solution.model.beta == found.unknowns["beta"] and found.bracket is None


def test_auto_gives_an_equilibrium_a_fine_enough_grid(tmp_path):
    archive = bl.sweep(SMOOTH.replace(n_k="auto", grid_tol=1e-5), {}, out=tmp_path / "a")
    solution = archive.select()
    assert solution.model.n_k > 513 and max(solution.grid_error()) <= 1e-5
    assert "identical" in call("reproduce", archive.path, "--run-code").stdout


@pytest.mark.parametrize(
    ("conditions", "fields", "message"),
    [
        (lambda x: x + 1, {}, "it is 1 at x = 0 and 4 at x = 3"),
        (lambda x: [x, x], {}, r"returned 2 number\(s\) for 1"),
        (lambda x: math.nan, {}, r"returned \[nan\].* x = 0"),
        (lambda x: None, {}, "conditions: got nothing"),
        (lambda x: 1 / x, {}, "raised ZeroDivisionError.* x = 0"),
        (lambda solutoin: 0, {}, "its argument 'solutoin'.*'solution'"),
        (lambda x: x, {"model": lambda x: bl.Savings(beta=x)}, r"beta: got 3.*trial value x = 3"),
        (lambda x: x, {"model": annuity(1)}, "model: .* give a function"),
        (lambda x: x, {"model": lambda x: 1}, "model: returned 1"),
        (lambda x: x, {"unknowns": {"x": (1, 0)}}, "lower end first"),
        (lambda x: x, {"params": {"yy": 1}}, "yy: not a field .* 'y'"),
    ],
)
def test_bad_input_is_named(conditions, fields, message):
    with pytest.raises(bl.InputError, match=message):
        bl.solve(around_annuity(conditions, **fields))


@pytest.mark.parametrize(
    ("conditions", "fields", "message", "best"),
    [
        (lambda x: 1 / (x - 1.1), {}, "a pole", 1.1),
        (lambda x: x**9 - 1, {"max_solves": 3}, "raise max_solves", 0),
        (lambda x, y: [(x - 1) ** 2 + 1, y - 1], {"y": (0, 3)}, "stalled", 1),
        (lambda x, y: [x - 5, y - 1], {"y": (0, 3)}, "widen the range of x", 3),
    ],
)
def test_a_search_that_stalls_says_so_and_keeps_its_best(conditions, fields, message, best):
    fields = {"unknowns": {"x": (0, 3), **fields}} if "y" in fields else fields
    with pytest.warns(bl.BellmanWarning, match=message):
        solution = bl.solve(around_annuity(conditions, **fields))
    assert not solution.converged and not solution.equilibrium.converged
    assert solution.value[0] / 2 == pytest.approx(best, abs=0.05)


def searched(conditions, unknowns=2, xtol=1e-7):
    """Search the unit cube, and return the root and the conditions that its trials leave unmet."""
    ranges, run = np.tile([0.0, 1.0], (unknowns, 1)), Run(Settings(), 1)
    trials = Trials(lambda point: np.array(conditions(*point)), "xy"[:unknowns], 300, run)
    root = find_root(trials, ranges, xtol)
    return root, unmet_conditions(trials.table, root.point, ranges, xtol)


UNITS = pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 100, 1e9])


@pytest.mark.parametrize("unit", [1, 100])
def test_a_share_that_stays_at_zero_misses_its_target_in_any_units(unit):
    economy = around_annuity(
        lambda x, y: [x - 1, unit * (0.0 - 0.0005)], unknowns={"x": (0, 3), "y": (0, 3)}
    )
    with pytest.warns(bl.BellmanWarning, match="stalled"):
        solution = bl.solve(economy)
    assert not solution.converged and solution.equilibrium.unknowns["x"] == pytest.approx(1)


@UNITS
@pytest.mark.parametrize(
    "share",
    [lambda x, y: 0.0, lambda x, y: max(x - 0.3, 0.0), lambda x, y: 1e-17 * math.sin(99 * y)],
    ids=["from the start", "near the answer", "but for round-off"],
)
def test_a_flat_condition_is_unmet(share, unit):
    root, unmet = searched(lambda x, y: [x - 0.1, unit * (share(x, y) - 0.0005)])
    assert not root.converged and 1 in unmet and "stalled" in root.warnings[0]


@UNITS
def test_a_condition_that_is_flat_only_at_first_is_met_in_any_units(unit):
    root, unmet = searched(lambda x, y: [x - 0.9, unit * (max(x - 0.7, 0.0) * y - 0.05)])
    assert root.converged and not unmet and root.point == pytest.approx([0.9, 0.25], abs=1e-4)


@UNITS
@pytest.mark.parametrize("left", [0.0, 0.1 + 0.2 - 0.3])
def test_a_flat_condition_at_its_target_is_met(left, unit):
    root, unmet = searched(lambda x, y: [x - 0.1, unit * (max(x - 0.3, 0.0) + left)])
    assert root.converged and not unmet and root.point[0] == pytest.approx(0.1)


def test_conditions_that_are_each_nearly_met_need_not_be_together():
    root, unmet = searched(lambda x, y: [x + y - 1, x + 1.0001 * y - 1.0005])
    assert not root.converged and unmet


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("xtol", [1e-7, 0.05])
def test_one_unknown_has_one_verdict_in_any_units(unit, xtol):
    root, unmet = searched(lambda x: [unit * (max(x - 0.6, 0.0) - 0.0005)], 1, xtol)
    assert root.converged and not unmet and root.point == pytest.approx(0.6005, abs=4 * xtol)
    root, unmet = searched(lambda x: [unit / (x - 0.37)], 1, xtol)
    assert not root.converged and unmet == [0]


def test_the_verdict_rejects_a_point_that_is_not_the_answer():
    table, ranges = np.array([[0, -1], [1, 1], [0.5, -1e-9], [0.5 + 1e-8, 1e-9]]), np.eye(2)[1:]
    verdicts = [unmet_conditions(table, np.array([x]), ranges) for x in (0.5, 0, 0.7)]
    assert verdicts == [[], [0], [0]]


@pytest.mark.slow
def test_it_is_one_point_of_a_sweep_that_verifies_and_reproduces(tmp_path, client):
    def conditions(solution, r, scale):
        return solution.mean("k") - scale * lecture_demand(r)

    base = lecture_household(0.01).replace(k_max=60, choice="continuous", spacing="curved")
    economy = LECTURE.replace(
        model=lambda r: base.replace(r=r), conditions=partial(conditions, scale=0.5)
    )
    archive = bl.sweep(economy, {"beta": [0.95, 0.96]}, out=tmp_path / "a", client=client)
    table, solution = archive.table(), archive.select(beta=0.95)
    assert table.r[0] > table.r[1] and table.residual_r.abs().max() < 1e-4
    assert (
        solution.equilibrium.unknowns == bl.solve(economy.replace(beta=0.95)).equilibrium.unknowns
    )
    assert bl.plot_excess(solution, Figure().subplots()).get_xlabel() == "r"
    assert "conditions NOT checked" in call("verify", archive.path).stdout
    assert call("verify", archive.path, "--run-code").stdout.count("conditions ok") == 2
    assert call("reproduce", archive.path, "--run-code").stdout.count("identical") == 2
    assert call("report", archive.path, "--out", tmp_path / "a.html").returncode == 0
    record = archive._records[table.id[0]]
    with Writer(archive.path) as writer:
        writer.amend(record | {"root": record["root"] | {"residuals": [0.1]}})
    assert "the conditions are" in call("verify", archive.path, "--run-code").stdout


@pytest.mark.slow
def test_it_goes_around_a_model_that_is_built_on_a_worker(tmp_path, client):
    def firm(price):
        def profit(k, k_next):
            return price * k - (k_next - 0.5 * k) ** 2

        return bl.Model(states={"k": np.linspace(0, 4, 401)}, reward=profit, beta=0.5)

    economy = bl.Equilibrium(
        model=lambda price: firm(1.0).replace(beta=price),
        unknowns={"price": (0.1, 0.9)},
        conditions=lambda solution: solution.k_next[0] - 0.335,
    )
    with pytest.warns(bl.BellmanWarning, match="the condition jumps"):
        archive = bl.sweep(economy, {}, out=tmp_path / "a", client=client)
    assert archive.table().price[0] == pytest.approx(0.5, abs=0.01)
    assert "conditions ok" in call("verify", archive.path, "--run-code").stdout


def test_a_search_that_is_run_again_replays_its_trials(tmp_path):
    tried = []

    def conditions(solution, x):
        tried.append(x)
        if len(tried) == 5:
            raise KeyboardInterrupt
        return solution.value[0] ** 3 - 2

    def answer():
        run = Run(Settings(), 1, checkpoint=Checkpoint(tmp_path / "c.npz", 0))
        return Case(around_annuity(conditions)).answer(run).solution

    with pytest.raises(KeyboardInterrupt):
        answer()
    assert answer().value[0] == pytest.approx(2 ** (1 / 3)) and not set(tried[:4]) & set(tried[4:])


@pytest.mark.slow
def test_table_two_survives_a_kill(tmp_path):
    (tmp_path / "c.yaml").write_text("checkpoint_seconds: 0\n")
    words = "run", ROOT / "examples" / "aiyagari.yaml", "--cluster", "c.yaml"
    with start(*words, cwd=tmp_path) as process:
        wait_until(lambda: list(tmp_path.glob("*.zarr/.bellmanlp-work/checkpoints/*.npz")))
        os.killpg(process.pid, signal.SIGKILL)
    assert run(*words, cwd=tmp_path).returncode == 0
    rates = [row["unknowns"]["r"] for row in rows(tmp_path / "aiyagari.zarr")]
    assert len(rates) == 24 and max(rates) < 1 / 0.96 - 1
    # With little risk the rate is nearly that of time preference. Risk aversion lowers it.
    assert rates[0] == pytest.approx(1 / 0.96 - 1, abs=3e-4)
    assert (np.diff(np.reshape(rates, (8, 3))) < 0).all()
