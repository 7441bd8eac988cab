"""Statistics of a solution, and as the columns of a sweep."""

import csv
import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import bellmanlp as bl
from tests.commands import call, rows, run

HOUSEHOLD = bl.Savings(n_k=400, r=0.02, k_max=40, choice="continuous", spacing="curved")


def chain(matrix, **fields):
    return bl.solve(bl.MDP(np.zeros((len(matrix), 1)), np.array(matrix)[:, None], 0.5, **fields))


def test_each_matches_its_definition():
    solution = bl.solve(HOUSEHOLD)
    mass, c = solution.ergodic().distributions[0].ravel(), solution.consumption.ravel()
    mean, pairs = mass @ c, mass @ np.abs(c[:, None] - c) @ mass
    assert solution.mean("consumption") == pytest.approx(mean)
    assert solution.std("consumption") == pytest.approx(math.sqrt(mass @ (c - mean) ** 2))
    assert solution.gini("consumption") == pytest.approx(pairs / 2 / mean)
    top = solution.quantile("consumption", 0.9)
    assert mass[c < top].sum() < 0.9 <= mass[c <= top].sum()
    assert [solution.mean(), solution.std("k")] == pytest.approx(solution.ergodic().moments[0, :2])
    assert solution.mean(lambda k, z, r, w: r * k + w * z) == pytest.approx(mean)
    assert solution.mean(solution.consumption) == pytest.approx(mean)


def test_a_quantile_is_the_least_value_whose_mass_reaches_it():
    solution = chain([[0, 0.1, 0.2, 0.7, 0]] * 5)
    assert solution.quantile("state", [0, 0.1, 0.3, 0.31, 1]).tolist() == [1, 1, 2, 3, 3]


def test_classes_count_by_the_chance_of_ending_there():
    solution = chain([[1, 0, 0, 0], [0.25, 0, 0.75, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert solution.mean("state", initial=[0, 1, 0, 0]) == pytest.approx(1.5)
    with pytest.warns(bl.BellmanWarning, match="3 recurrent classes"):
        assert solution.mean("state") == pytest.approx((0 + 1.5 + 2 + 3) / 4)
    types = bl.solve(HOUSEHOLD.replace(transition=np.eye(2), k_min=1))
    assert types.mean("z", initial={"z": [0.3, 0.7], "k": 20}) == pytest.approx(0.73)


@pytest.mark.slow
def test_a_horizon_gives_each_period_and_events_have_their_chances():
    model = bl.Model(
        states={"x": range(4)},
        events={"up": ([0, 1], lambda up, x: (0.5 if x < 3 else 0.0) * (2 * up - 1) + 1 - up)},
        motion={"x": lambda x, up: min(x + up, 3)},
        reward=lambda x, scale=2.0: scale * x,
        beta=1,
        horizon=5,
    )
    solution, start = bl.solve(model), {"x": 0}
    assert solution.mean("x", initial=start) == pytest.approx([0, 0.5, 1, 1.5, 2 - 1 / 16])
    assert solution.mean("up", initial=start)[[0, 3]] == pytest.approx([0.5, 7 / 16])
    assert solution.mean(lambda t, x, scale: scale * x - t, initial=start)[2] == pytest.approx(0)
    assert solution.quantile("x", [0, 1], initial=start)[2].tolist() == [0, 2]
    with pytest.warns(bl.BellmanWarning, match="not positive in period 0"):
        np.testing.assert_allclose(solution.gini("x", initial=start)[:2], [np.nan, 0.5])
    assert len(bl.plot_lorenz(solution, ax=Figure().subplots(), initial=start).lines) == 5


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.mean("consumtion"), "did you mean 'consumption'"),
        (lambda s: s.mean(lambda kk: kk), "its argument 'kk'"),
        (lambda s: s.mean(lambda k: math.log(k)), "raised ValueError .* k = 0"),
        (lambda s: s.mean(lambda k: np.log(k)), "is -inf in state"),
        (lambda s: s.mean([1, 2]), "an array of shape"),
        (lambda s: s.quantile("k", 90), "q: got 90"),
        (lambda s: s.gini(lambda k: -k), "need a positive one"),
        (lambda s: s.mean("k", initial=[1]), "initial: got shape"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(bl.InputError, match=message):
        ask(bl.solve(HOUSEHOLD))


def test_a_lorenz_curve_encloses_half_the_gini():
    solution = bl.solve(HOUSEHOLD.replace(n_k=5000))
    people, held = bl.plot_lorenz(solution, "k", Figure().subplots()).lines[0].get_data()
    assert 1 - 2 * np.trapezoid(held, people) == pytest.approx(solution.gini("k"), abs=1e-4)


def test_a_finished_archive_gains_columns_on_the_workers_without_a_solve(tmp_path, client):
    import os

    def swept(**statistics):
        values = {"r": [0.01, 0.02]}
        return bl.sweep(HOUSEHOLD, values, out=tmp_path / "a", client=client, statistics=statistics)

    before = swept(gini="gini(k)").table()
    archive = swept(top=lambda s: s.quantile("k", 0.9), process=lambda s: os.getpid())
    after = archive.table()
    assert before.equals(after[before.columns]) and os.getpid() not in set(after.process)
    assert after.top[1] == bl.solve(HOUSEHOLD).quantile("k", 0.9)
    assert swept(top="quantile(k, 0.5)").table().top[1] == bl.solve(HOUSEHOLD).quantile("k", 0.5)
    assert "gini" in call("show", archive.path).stdout
    listed = list(csv.DictReader(io.StringIO(call("show", archive.path, "--csv").stdout)))
    assert float(listed[1]["gini"]) == after.gini[1]
    assert len(bl.plot_sweep(archive, "r", "gini", Figure().subplots()).lines) == 1
    assert "statistics NOT checked" in call("verify", archive.path).stdout
    assert "process is" in call("verify", archive.path, "--run-code").stdout


def test_a_faulty_statistic_costs_no_solve_and_can_be_mended(tmp_path):
    with pytest.warns(bl.BellmanWarning, match="statistics.x: raised ZeroDivisionError"):
        archive = bl.sweep(HOUSEHOLD, {}, out=tmp_path / "a", statistics={"x": lambda s: 1 / 0})
    assert archive.select().converged
    table = bl.sweep(HOUSEHOLD, {}, out=tmp_path / "a", statistics={"x": lambda s: 2}).table()
    assert table.x[0] == 2 and table.error[0] is None
    for bad in ({"r": "mean(k)"}, {"gap": "mean(k)"}, {"x": "mean(a)"}, {"x": "quantile(k)"}):
        with pytest.raises(bl.InputError, match="statistics"):
            bl.sweep(HOUSEHOLD, {}, out=tmp_path / "b", statistics=bad)


@pytest.mark.slow
def test_files_add_statistics_without_changing_an_id(tmp_path):
    source = "import bellmanlp as bl\nmodel = bl.Savings(n_k=300, choice='continuous')\n"
    experiment = "model: {kind: python, file: m.py}\nsweep: {r: [0.0, 0.01]}\n"
    more = "def poor(s): return s.mean(lambda k: k < 1)\nstatistics = {'g': lambda s: s.gini()}\n"
    listed = "statistics:\n  share: poor\n  p90: {quantile: k, q: 0.9}\n  c: std(consumption)\n"
    seen = []
    for extra, keys in (("", ""), (more, listed)):
        (tmp_path / "m.py").write_text(source + extra)
        (tmp_path / "e.yaml").write_text(experiment + keys)
        assert run("run", "e.yaml", cwd=tmp_path).returncode == 0
        seen.append(rows(tmp_path / "e.zarr"))
    assert [(r["id"], r["seconds"]) for r in seen[0]] == [(r["id"], r["seconds"]) for r in seen[1]]
    assert list(seen[1][0]["statistics"]) == ["g", "share", "p90", "c"]
    assert call("verify", tmp_path / "e.zarr", "--run-code").stdout.count("statistics ok") == 2
