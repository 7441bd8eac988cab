"""Each criterion, survival and taste shocks, with sweeps, archives, workers and plots."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from matplotlib.figure import Figure

import bellmanlp as bl
from bellmanlp._cli.commands import solve_all
from bellmanlp._experiments.case import Case
from bellmanlp._experiments.experiment_file import load_experiment
from pipeline.solve.context import Run, Settings
from pipeline.solve.verification import bound_faults
from tests.commands import call, rows

pytestmark = pytest.mark.filterwarnings("ignore:initial. none was given")

MODELS = """
import numpy as np
import bellmanlp as bl

def reward(wear, load, repair, cost=2.0):
    return -cost * repair - 0.3 * load * wear

def worn(wear, repair, knock):
    return 0 if repair else min(wear + knock, 5)

def lasts(wear, repair, knock):
    return repair or wear + knock < 5

def machine(**more):
    return bl.Model(
        states={"wear": range(6)},
        shocks={"load": ([1, 2], [[0.7, 0.3], [0.4, 0.6]])},
        actions={"repair": [0, 1]},
        events={"knock": ([0, 1], [0.5, 0.5])},
        motion={"wear": worn},
        reward=reward,
        **more,
    )

def table(cost, **more):
    R, Q = [[0, -cost, 1], [0, -1, -np.inf]], [[[1, 0], [0, 1], [0.5, 0.5]], [[0.2, 0.8]] * 3]
    return bl.MDP(R, Q, **more)

ENDS = [[1, 1, 0.5], [0.9, 0, 0]]
average = machine(criterion="average")
episode = machine(beta=1, survival=lasts)
patient = machine(beta=lambda load: 0.8 if load == 1 else 1.05)
mortal = machine(beta=0.9, survival=0.95)
ageing = machine(beta=0.9, horizon=3, survival=[0.9, 0.5, 0], taste_shocks={"repair": 0.5})
shocked = machine(beta=0.9, taste_shocks={"repair": 0.5})
shocked_average = machine(criterion="average", taste_shocks=0.5)
def average_table(cost=2.0): return table(cost, criterion="average")
def waiting_table(cost=2.0): return table(cost, beta=1, survival=ENDS)
def shocked_table(cost=2.0): return table(cost, beta=0.9, survival=ENDS, taste_shocks=0.3)
"""
exec(MODELS, NAMES := {"__name__": "models"})
KINDS = [*NAMES][[*NAMES].index("average") :]


def model_of(kind):
    return NAMES[kind]() if kind.endswith("table") else NAMES[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_goes_through_every_command(kind, tmp_path):
    def done(*words):
        finished = call(*words)
        assert finished.returncode == 0, finished
        return finished.stdout

    (tmp_path / "m.py").write_text(MODELS)
    start = "{state: 0}" if kind.endswith("table") else "{wear: 0}"
    pool = ", pool: true" * (kind == "ageing")
    (file := tmp_path / "e.yaml").write_text(
        f"model: {{kind: python, file: m.py, function: {kind}}}\nsweep: {{cost: [1.0, 2.0]}}\n"
        f"statistics: {{paid: {{mean: reward, initial: {start}{pool}}}}}"
    )
    solve_all(load_experiment(file).points, out := tmp_path / "a.zarr")
    assert [row["status"] for row in rows(out)] == ["converged"] * 2
    for name in ("t.csv", "t.nc", "t.zip"):
        done("export", out, "--out", tmp_path / name)
    done("export", out, "--out", tmp_path / "s.csv", "--states")
    assert done("verify", tmp_path / "t.zip", "--run-code").count("statistics ok") == 2
    assert done("reproduce", tmp_path / "t.zip", "--run-code").count("identical") == 2
    solution, stored = bl.solve(model_of(kind)), bl.open_archive(out).select(cost=2.0)
    table, data = pandas.read_csv(tmp_path / "t.csv"), xarray.load_dataset(tmp_path / "t.nc")
    np.testing.assert_array_equal(stored.value, solution.value)
    assert table.paid.notna().all() and ("gain" in table) == ("average" in kind)
    if "average" in kind:
        assert table.gain[1] == pytest.approx(solution.gain) == stored.gain
    for name, probs in getattr(solution, "probabilities", {}).items():
        np.testing.assert_array_equal(stored.probabilities[name], probs)
        np.testing.assert_array_equal(data[f"probability_{name}_1"][1], probs[..., 1])


@pytest.mark.parametrize("kind", KINDS)
def test_verify_notices_a_bound_or_a_policy_that_is_wrong(kind):
    solution = bl.solve(model_of(kind))
    problem, result = solution._problem, solution._result
    assert not bound_faults(problem, result)
    for name, change, fault in (("upper", -1e-6, "upper bound"), ("lower", 1e-6, "lower bound")):
        kept = getattr(result, name)
        setattr(result, name, kept + change)
        assert fault in "".join(bound_faults(problem, result))
        setattr(result, name, kept)
    plain = np.zeros(len(result.value), np.int32) + (
        kind in ("average", "episode", "patient", "mortal")
    )
    result.policy = problem.for_certain(plain.astype(np.int32))
    assert bound_faults(problem, result)


@pytest.mark.parametrize("kind", KINDS)
def test_workers_blocks_give_the_same_bits(kind, client):
    here, there = bl.solve(model_of(kind)), bl.solve(model_of(kind), client=client, blocks=2)
    for name in ("value", "lower", "upper", "policy"):
        np.testing.assert_array_equal(getattr(there, name), getattr(here, name))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("kind", ["average", "episode", "ageing", "shocked", "shocked_average"])
def test_a_solve_goes_on_from_its_checkpoint(kind, tmp_path):
    from pipeline.solve.checkpoints import Checkpoint

    def die(latest):
        if len(run.history) == 2:
            raise Killed

    checkpoint, case = Checkpoint(tmp_path / "saved.npz", 0.0), Case(model_of(kind))
    with pytest.raises(Killed):
        case.answer(run := Run(Settings(), 1, checkpoint=checkpoint, on_round=die))
    assert len(checkpoint.load()["history"]) == 1
    solution = case.answer(Run(Settings(), 1, checkpoint=checkpoint)).solution
    assert solution.converged and solution.history["seconds"][0] == run.history[0].seconds
    np.testing.assert_allclose(solution.value, bl.solve(model_of(kind)).value, atol=1e-8)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.endswith("table")])
def test_an_equilibrium_finds_the_cost_that_gives_a_value(kind):
    def worth(solution):
        return getattr(solution, "gain", solution.value.flat[0])

    model = NAMES[kind]
    if kind == "episode":  # or else it would end itself, and never pay for a repair
        model = model.replace(survival=lambda knock: 1 - 0.1 * knock)
    target = worth(bl.solve(model.replace(cost=0.3)))
    economy = bl.Equilibrium(
        model=lambda cost: model.replace(cost=cost),
        unknowns={"cost": (0.05, 1.0)},
        conditions=lambda solution: worth(solution) - target,
    )
    with warnings.catch_warnings(action="error"):
        assert bl.solve(economy).equilibrium.unknowns["cost"] == pytest.approx(0.3, 1e-5)


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        ("shocked_average", ["relative value", "probability_repair_1", "ergodic probability"]),
        ("mortal", ["value, and its bounds", "repair", "share of the population"]),
    ],
)
def test_plots_say_what_they_draw(kind, labels):
    solution, axes = bl.solve(model_of(kind)), Figure().subplots(3)
    bl.plot_value(solution, axes[0])
    bl.plot_policy(solution, axes[1], choice=labels[1])
    bl.plot_ergodic(solution, axes[2], initial={"wear": 0})
    assert [ax.get_ylabel() for ax in axes] == labels


def test_one_file_may_mix_criteria_and_chances_of_survival(tmp_path):
    (file := tmp_path / "e.yaml").write_text(
        "model: {kind: mdp, R: [[1, 3]], Q: [[[1], [1]]], beta: 0.5}\n"
        "points: [{survival: 0.5}, {survival: 1}, {criterion: average}]"
    )
    solve_all(load_experiment(file).points, out := tmp_path / "a.zarr")
    assert call("export", out, "--out", tmp_path / "s.csv", "--states").returncode == 0
    np.testing.assert_allclose(sorted(pandas.read_csv(tmp_path / "s.csv").lower), [3, 4, 6])
    lasting = {"lasts": {"mean": "survival", "initial": {"wear": 0}}}
    swept = bl.sweep(
        NAMES["mortal"], {"survival": [0.5, 1]}, statistics=lasting, out=tmp_path / "b"
    )
    np.testing.assert_allclose(swept.table().lasts, [0.5, 1])
