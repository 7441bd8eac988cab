import os
import pickle
import shutil
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest
from distributed import Client

import bellmanlp as bl
from pipeline.cluster.pool import Pool
from pipeline.sweep import point
from tasks.blocks import Tabulated
from tasks.table.operator import PairTable
from tests.commands import ROOT, assert_same_points
from tests.conftest import local_cluster
from tests.oracles import HARD, TINY_GRIDS, random_mdp

pytestmark = pytest.mark.filterwarnings("ignore:the approximation is not concave")

CASES = [
    (bl.Growth(n_k=1500, **HARD), "auto", "exhaustive"),
    (bl.Growth(n_k=1500, **HARD), "auto", "auto"),
    (bl.Growth(n_k=100), bl.ConstraintGeneration(master="highs"), "auto"),
    (bl.Growth(n_k=600, **HARD), bl.Spline(partitions=8), "auto"),
    (bl.MDP(*random_mdp(1, n=40), 0.9), "auto", "auto"),
    (bl.MDP(np.ones((40, 4)), random_mdp(1, n=40)[1], 0.9), "auto", "auto"),
    (bl.MDP(*random_mdp(1, n=40), 0.9), bl.Spline(basis="chebyshev", degree=3), "auto"),
]


def assert_same_as_in_process(client, blocks):
    for model, method, search in CASES:
        here = bl.solve(model, method, search=search)
        there = bl.solve(model, method, search=search, client=client, blocks=blocks)
        for name in ("value", "lower", "upper", "policy"):
            np.testing.assert_array_equal(getattr(here, name), getattr(there, name))


@pytest.mark.parametrize("blocks", [None, 7])
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_two_workers_give_the_same_bits_as_one_process(client, blocks):
    assert_same_as_in_process(client, blocks)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bounds are wide:")
def test_one_worker_gives_the_same_bits_as_one_process():
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        assert_same_as_in_process(client, 3)


def test_a_sweep_on_both_levels_equals_one_in_process(client, tmp_path):
    values = {"beta": [0.9, 0.98], "n_k": [129, 1025], "method": ["auto", "spline"]}
    bl.sweep(bl.Growth(), values, out=tmp_path / "here")
    for blocks in (1, 4):
        bl.sweep(bl.Growth(), values, out=tmp_path / f"{blocks}", client=client, blocks=blocks)
        assert_same_points(tmp_path / "here", tmp_path / f"{blocks}")


TINY = bl.Growth(n_k=17), {"beta": np.linspace(0.5, 0.95, 48).tolist()}


@pytest.mark.parametrize("trouble", [None, pytest.param("slow", marks=pytest.mark.slow), "faulty"])
@TINY_GRIDS
def test_tiny_points_share_tasks_and_each_is_solved_once(client, tmp_path, monkeypatch, trouble):
    submit, sizes = Pool.submit, []

    def troubled(pool, function, errands, staging, on):
        sizes.append(len(errands))
        if trouble == "faulty" and any(e[0].record["params"]["beta"] == 0.5 for e in errands):
            return submit(pool, int, "unreadable", on=on)
        return submit(pool, function, errands[:2] if trouble == "slow" else errands, staging, on=on)

    here = bl.sweep(*TINY, out=tmp_path / "here")
    monkeypatch.setattr(Pool, "submit", troubled)
    with warnings.catch_warnings(action="ignore"):
        there = bl.sweep(*TINY, out=tmp_path / "there", client=client)
    assert max(sizes) > 2 and len(there._rows) == len(here._rows) == 48
    if trouble == "faulty":
        (failed,) = (row for row in there._rows if row["status"] != "converged")
        assert failed["params"]["beta"] == 0.5 and "unreadable" in failed["error"]
    else:
        assert_same_points(tmp_path / "here", tmp_path / "there")
        assert trouble or sum(sizes) < 2 * 48


def test_a_worker_leaves_the_rest_of_a_task_that_runs_long(tmp_path, monkeypatch):
    errands = []
    monkeypatch.setattr(point, "_TASK_SECONDS", -1)
    monkeypatch.setattr(
        "bellmanlp._api.run_sweep",
        lambda points, *_: errands.extend((own, None, None) for own in points) or sys.exit(),
    )
    with pytest.raises(SystemExit):
        bl.sweep(*TINY, out=tmp_path)
    (outcome,) = point.solve_on_worker(errands, tmp_path)
    assert outcome.record["id"] == errands[0][0].id and (outcome.staged / "zarr.json").exists()


def test_workers_that_cannot_see_the_archive_send_their_files_back(client, tmp_path, monkeypatch):
    submit = Pool.submit

    def elsewhere(pool, function, *arguments, on):
        return submit(pool, function, *arguments[:-1], tmp_path / "another disk", on=on)

    bl.sweep(bl.Growth(), {"beta": [0.9, 0.98]}, out=tmp_path / "here")
    monkeypatch.setattr(Pool, "submit", elsewhere)
    bl.sweep(bl.Growth(), {"beta": [0.9, 0.98]}, out=tmp_path / "there", client=client)
    assert_same_points(tmp_path / "here", tmp_path / "there")


@pytest.fixture
def sent(monkeypatch):
    values, share = [], Pool.share
    monkeypatch.setattr(
        Pool, "share", lambda pool, value: values.append(value) or share(pool, value)
    )
    return values


def test_an_mdps_blocks_are_sent_once(client, sent):
    solution = bl.solve(bl.MDP(*random_mdp(2, n=40), 0.99), client=client, blocks=4)
    assert sum(isinstance(value, PairTable) for value in sent) == 4
    assert sum(isinstance(value, Tabulated) for value in sent) >= len(solution.history["cuts"]) > 1


def test_only_a_description_and_coefficients_go_out_for_a_spline(client, sent):
    solution = bl.solve(bl.Growth(n_k=20001), bl.Spline(partitions=5), client=client)
    small = [value for value in sent if not isinstance(value, Tabulated)]  # bounds send values
    assert len(small) == 1 + len(solution.history["cuts"])
    assert max(len(pickle.dumps(value)) for value in small) < 3000
    assert solution.history["cuts"].max() <= 2 * 5 * 4


def test_one_failing_point_is_recorded_and_the_others_finish(client, tmp_path):
    def reward(k, z, k_next, bad=0.0):
        return np.nan if bad and k == 2 and k_next == 3 else -k_next

    model = bl.GridModel(k_grid=[0, 1, 2, 3], beta=0.9, reward=reward)
    with pytest.warns(bl.BellmanWarning, match=r"bad=1.0, beta=0.\d: failed: reward: got nan"):
        archive = bl.sweep(
            model, {"bad": [0.0, 1.0], "beta": [0.5, 0.9]}, out=tmp_path / "a", client=client
        )
    assert sorted(archive.table().status) == ["converged"] * 2 + ["failed"] * 2
    with pytest.raises(bl.SolverError, match="k index 2"):
        archive.select(bad=1, beta=0.5)


@pytest.mark.slow
def test_a_model_typed_at_a_prompt_runs_on_workers(client):
    script = """
        import bellmanlp as bl, distributed, sys
        PAY = {"low": 1.0}
        def helper(k): return k + PAY["low"]
        model = bl.GridModel(k_grid=[0, 1], beta=0.5, reward=lambda k, z, n: helper(k) - n / 4)
        with distributed.Client(sys.argv[1]) as client:
            print(bl.solve(model, client=client).value.round(9).tolist())
    """
    words = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        textwrap.dedent(script),
        client.scheduler.address,
    ]
    assert subprocess.check_output(words, text=True, timeout=100).strip() == "[[2.5, 3.5]]"


def test_a_worker_with_another_version_is_refused(tmp_path):
    (info := tmp_path / "bellmanlp-9.9.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: bellmanlp\nVersion: 9.9\n")
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        client.run(lambda path: __import__("sys").path.insert(0, path), os.fspath(tmp_path))
        with pytest.raises(bl.ClusterError, match=r"a worker has bellmanlp 9\.9"):
            bl.solve(bl.Growth(n_k=33), client=client)


def test_a_worker_with_another_commit_of_the_same_version_is_refused(tmp_path):
    for package in ("bellmanlp", "pipeline", "storage", "tasks"):
        shutil.copytree(ROOT / package, tmp_path / package)
    with open(tmp_path / "storage" / "format.py", "a") as file:
        file.write("VERSION = 7\n")
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        client.run(lambda path: __import__("sys").path.insert(0, path), os.fspath(tmp_path))
        with pytest.raises(bl.ClusterError, match=r"a worker has bellmanlp \S+ \(source"):
            bl.solve(bl.Growth(n_k=33), client=client)


def test_workers_that_all_vanish_end_in_a_message():
    with (
        local_cluster(1, processes=False, protocol="tcp://") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pool = Pool(client, patience=1, logs="the logs in here")
        pool.wait_for_a_worker()
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        with pytest.raises(bl.ClusterError, match=r"all workers are gone.*the logs in here"):
            pool.gather([pool.submit(abs, -1)], lambda: None)
