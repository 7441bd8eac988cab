import codecs

import numpy as np
import pytest
from scipy import sparse

import bellmanlp as bl
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._experiments.yaml_reader import load
from pipeline.cluster.spec import ClusterSpec
from tests.commands import call

CLEAN = (
    "name: café\nmodel:\n  kind: growth\n  n_k: 4097\ntol: 0.000001\nsweep:\n  beta: [0.9, 0.98]\n"
)
SLURM = "kind: slurm\nmemory: 8GB\nwalltime: '12:00:00'\n"


def write(folder, content, name="file.yaml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def points(folder, content):
    return load_experiment(write(folder, content)).points


@pytest.mark.parametrize(
    "variant",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n", "\n\n")),
        *(CLEAN.replace("0.000001", tol) for tol in ("1e-6", "1E-06", "'1e-6'")),
        *(CLEAN.replace("4097", n_k) for n_k in ("4_097", "4097.0", "4.097e3", '"4097"')),
        CLEAN.replace("growth", "Growth"),
        CLEAN.replace(": ", ":\u00a0"),
        CLEAN.replace(": ", ":\t"),
        f"---\n{CLEAN}method: AUTO\npoints:\n...\n",
    ],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, variant):
    assert [p.record for p in points(tmp_path, variant)] == [
        p.record for p in points(tmp_path, CLEAN)
    ]


BOMB = "a0: &a0 [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"a{n}: &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("sweep", "sweeep"), "sweeep: unknown key; did you mean 'sweep'?"),
        (CLEAN.replace("beta", "betta"), "betta: not a field of Growth; did you mean 'beta'?"),
        (CLEAN.replace("beta", "serch"), "did you mean 'search'?"),
        (CLEAN.replace("kind", "knid"), "did you mean 'kind'?"),
        (CLEAN + "  beta: [0.5]\n", "beta: the key is repeated, on lines 7 and 8"),
        (CLEAN + "method: {kind: spline, partition: 3}\n", "did you mean 'partitions'?"),
        (CLEAN + "points: [{n_k: 4097, method: full-lp}]\n", "use method 'auto'"),
        (CLEAN.replace("0.98", "1.5"), "beta: got 1.5"),
        (CLEAN.replace("0.98", ".nan"), "beta: got nan"),
        (CLEAN.replace("[0.9, 0.98]", "0.9"), "sweep.beta: got 0.9; list its values"),
        (CLEAN.replace("4097", "true"), "n_k: got True"),
        (CLEAN.replace("4097", ""), "n_k: has no value"),
        (CLEAN + "  n_k: [4,097]\n", "n_k: got '097'"),
        (CLEAN.replace("  ", "\t"), "line 3 is indented with a tab"),
        (CLEAN.encode("cp1252"), "line 1 is not UTF-8"),
        (CLEAN.replace("]", ""), "not valid YAML"),
        ("model: !!python/object/apply:os.getcwd []", "not valid YAML"),
        (CLEAN + "search: !!bool x", "line 8: not valid YAML ('x' is not a bool)"),
        (CLEAN + "search: !!float ''", "line 8: not valid YAML"),
        (CLEAN + "search: !!omap [{a: 1}, {a: 2}]", "not valid YAML"),
        (f"%YAML 1.3\n---\n{CLEAN}", "line 1: YAML 1.3 is not known; remove"),
        ("", "is empty"),
        ("name: x", "model: missing"),
        pytest.param("#" * 1_000_001, "larger than 1,000,000 bytes", id="large"),
        pytest.param(BOMB, "aliases expand", id="aliases"),
        pytest.param("a: " + "[" * 9999, "nested", id="deep"),
        ("a: &a [*a]", "alias holds itself"),
        pytest.param(
            CLEAN + "".join(f"  {n}: {[0.5] * 50}\n" for n in ("rho", "alpha", "delta")),
            "250,000 points",
            id="sweep",
        ),
        ("model: {kind: mdp, file: none.npz}", "cannot read"),
        ("model: {kind: python, file: none.py}", "cannot be read"),
    ],
)
def test_a_bad_experiment_is_refused_before_any_work(tmp_path, content, message):
    done = call("run", write(tmp_path, content), "--out", tmp_path / "out")
    assert done.returncode == 2 and message in done.stderr and not done.stdout
    assert not (tmp_path / "out").exists()


def test_points_override_the_base_and_dotted_keys_reach_inside(tmp_path):
    found = points(
        tmp_path,
        """
        model: {kind: savings, n_k: 200, shocks: {kind: tauchen, n: 3, persistence: 0, sigma: 1}}
        method: {kind: spline, smoothness: 2}
        sweep: {shocks.n: [3, 5], method.partitions: [4]}
        points: [{method: auto, search: exhaustive, blocks: 2}]
        """,
    )
    labels = [
        (p.job.prepared()[0].states.shape, p.record["method_label"], p.spreads) for p in found
    ]
    spline = "spline(partitions=4, smoothness=2)"
    assert labels == [
        ((3, 200), spline, False),
        ((5, 200), spline, False),
        ((3, 200), "auto", True),
    ]


@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_mdp_is_loaded_from_npz(tmp_path, is_sparse):
    matrix = sparse.csr_array(np.eye(2))
    parts = {f"Q_{name}": getattr(matrix, name) for name in ("data", "indices", "indptr")}
    np.savez(
        tmp_path / "m.npz",
        R=[1, 2],
        s_indices=[0, 1],
        a_indices=[0, 0],
        **parts if is_sparse else {"Q": np.eye(2)},
    )
    found = points(tmp_path, "model: {kind: mdp, file: m.npz}\nsweep: {beta: [0.5, 0.75]}")
    assert [
        (p.job.subject.beta, p.job.prepared()[0].operator.table.reward.tolist()) for p in found
    ] == [
        (0.5, [1, 2]),
        (0.75, [1, 2]),
    ]


def test_a_table_named_p_is_laid_out_by_action(tmp_path):
    np.savez(tmp_path / "m.npz", R=[[1, 0], [0, 2]], P=[[[1, 0], [1, 0]], [[0, 1], [0, 1]]])
    (point,) = points(tmp_path, "model: {kind: mdp, file: m.npz, beta: 0.5}")
    assert point.job.prepared()[0].operator.transitions(
        np.array([0]), np.array([1])
    ).toarray().tolist() == [[0, 1]]


def test_editing_a_model_file_makes_new_points(tmp_path):
    source = "import bellmanlp as bl\ndef model(risk=2):\n    return bl.Growth(rho=1 - risk)\n"
    ids = set()
    for edit in ("", "# a comment\n"):
        write(tmp_path, source + edit, "mine.py")
        (point,) = points(tmp_path, "model: {kind: python, file: mine.py, risk: 3, beta: 0.9}")
        assert point.record["origin"]["source"] == source + edit
        assert [point.record["params"][name] for name in ("risk", "rho", "beta")] == [3, -2, 0.9]
        ids.add(point.id)
    assert len(ids) == 2
    write(tmp_path, source + "1 / 0\n", "mine.py")
    with pytest.raises(bl.InputError, match=r"mine\.py, line 4: ZeroDivisionError"):
        points(tmp_path, "model: {kind: python, file: mine.py}")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("slurm", "SLURM"),
        ("'12:00:00'", "12:00:00"),
        ("'12:00:00'", "0-12:00:00"),
        ("'12:00:00'", "12h"),
        ("8GB", "8 gb"),
    ],
)
def test_a_cluster_file_means_the_same_however_it_was_typed(tmp_path, old, new):
    spec = load(write(tmp_path, SLURM.replace(old, new)), ClusterSpec)
    assert (spec.kind, spec.walltime, spec.memory) == ("slurm", 43200, 8 * 10**9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kind: slrum", "did you mean 'slurm'"),
        ("wokers: 2", "did you mean 'workers'"),
        ("workers: true", "workers: got true"),
        ("workers: 0", "workers: got '0'"),
        ("kind: pbs", "memory: a queue needs it"),
        (SLURM + "workers: 3", "write jobs"),
        (SLURM.replace("'12:00:00'", "720"), "walltime: cannot tell how long"),
        (SLURM.replace("8GB", "8"), "memory: cannot tell how much"),
        (SLURM + 'queue: "a\\nb"', "queue: .* not a single word"),
        (SLURM + "coordinator: {core: 2}", "coordinator.core: unknown key; did you mean 'cores'"),
        (SLURM.replace("slurm", "sge") + "cores: 2", "-pe NAME 2"),
        ("kind: existing", "either address or scheduler_file"),
        ("kind: existing\naddress: tls://127.0.0.1:1", "tls: give the files"),
    ],
)
def test_a_bad_cluster_file_names_the_key(tmp_path, content, message):
    with pytest.raises(bl.InputError, match=message):
        load(write(tmp_path, content), ClusterSpec)


@pytest.mark.parametrize(
    "model",
    [
        "kind: savings, n_k: 9",
        "kind: mdp, R: [[1.0]], Q: [[[1.0]]], beta: 0.5",
        "kind: mdp, file: tables.npz",
        "kind: python, file: finite.py",
    ],
)
def test_a_null_horizon_means_none(tmp_path, model):
    np.savez(tmp_path / "tables.npz", R=[[1.0]], Q=[[[1.0]]], beta=0.5, horizon=2)
    source = "import bellmanlp as bl\nmodel = bl.Savings(n_k=9, horizon=2)\n"
    write(tmp_path, source, "finite.py")
    content = f"model: {{{model}, horizon: 3}}\nsweep: {{horizon: [4, null]}}\n"
    content += "points: [{}, {horizon: null, terminal: null}]\n"
    horizons = [point.record["model"].get("horizon") for point in points(tmp_path, content)]
    assert horizons == [4, None, 3, None]
