"""Large files take little memory, and small ones cannot ask for much."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._experiments import footprint, table_cells, typed_values
from bellmanlp._experiments.array_files import read_array
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._experiments.yaml_reader import read_text

MODEL_FILE = "import bellmanlp\nmodel = lambda **_: bellmanlp.Growth(n_k=9)"
PYTHON = "kind: python, file: m.py"


@pytest.fixture
def points(tmp_path):
    def load(text):
        (tmp_path / "m.py").write_text(MODEL_FILE)
        (tmp_path / "e.yaml").write_text(text)
        return load_experiment(tmp_path / "e.yaml").points

    return load


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(footprint, "memory_limit", lambda: 20_000_000)


def with_peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("head", "unit", "values", "width"),
    [
        pytest.param("", "0.125\r\n", [0.125], 1, id="column"),
        pytest.param("", "1\n2\n", [1, 2], 1, id="digits"),
        pytest.param("", "10,25," * 99 + "10,25\n", [10, 25] * 100, 200, id="matrix"),
        pytest.param("", "10,25,", [10, 25], 1, id="row"),
        pytest.param("", "10 25 ", [10, 25], 1, id="row with spaces"),
        pytest.param("", '"0,5", ', [0.5], 1, id="quoted row"),
        pytest.param(",7,8\n", "low,1,2\n", [1, 2], 2, id="labels"),
        pytest.param("k\n", "1\n2,5\n", [1, 2.5], 1, id="decimal commas"),
    ],
)
def test_a_table_takes_a_small_multiple_of_its_size(
    tmp_path, monkeypatch, head, unit, values, width
):
    monkeypatch.setattr(table_cells, "PIECE_SIZE", 2000)
    monkeypatch.setattr("bellmanlp._experiments.array_files._MOST_BYTES", 200_000)
    repeats = 150_000 // len(unit)
    size = (path := tmp_path / "a.csv").write_bytes((head + unit * repeats).encode())
    array, peak = with_peak(lambda: read_array(path))
    assert array.ravel().tolist() == values * repeats
    assert array.shape[1:] == ((width,) if width > 1 else ())
    assert peak < 10 * size


def test_one_wide_row_does_not_pad_all_the_others(tmp_path):
    (path := tmp_path / "a.csv").write_text("1" + ";" * 3000 + "\n" + "2;\n" * 3000)
    array, peak = with_peak(lambda: read_array(path))
    assert array.tolist() == [1] + [2] * 3000
    assert peak < 55_000_000  # nearly all of it is the buffer that a file is read into


@pytest.mark.parametrize("size", [1, 3, 8, 2**16])
@pytest.mark.parametrize(
    ("content", "outcome"),
    [
        ('# note\nT\n\n"a,b","c"",d"\n"0,5", "1,5"\n,\n2,"3,25"\n', [[0.5, 1.5], [2, 3.25]]),
        ("\nsep=;\n;0;1\n0;5%;6%\n1;7%;8%", [[0.05, 0.06], [0.07, 0.08]]),
        ("low  1 2\nhigh 3   4\n", [[1, 2], [3, 4]]),
        ('1,"2.5\n3,4\n', [[1, 2.5], [3, 4]]),
        ("1;2\n\n3\n4;x\n", "line 3: a cell is empty"),
        ("1;2\n3;1e\n4;\n", "line 2: '1e' is not a number"),
        ("1;2\n3;4,5\n6.5;7\n", "line 2: the comma in '4,5' could mark"),
        ("1\n5%%\n", "line 2: '5%%' is not a number"),
    ],
)
def test_where_pieces_end_changes_nothing(tmp_path, monkeypatch, size, content, outcome):
    monkeypatch.setattr(table_cells, "PIECE_SIZE", size)
    (path := tmp_path / "a.csv").write_text(content)
    if isinstance(outcome, str):
        with pytest.raises(bl.InputError, match=outcome):
            read_array(path)
    else:
        assert read_array(path).tolist() == outcome


def test_any_run_of_returns_before_a_line_feed_is_one_line_end(tmp_path):
    text = "".join("a" + "\r" * count + "\n" for count in range(20)) + "\r\rb"
    (tmp_path / "a.txt").write_bytes(text.encode())
    assert read_text(tmp_path / "a.txt") == "a\n" * 20 + "\n\nb"


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("model: {kind: growth, z: [&r RANGE, *r, *r]}", "model.z"),
        ("model: {kind: growth, z: RANGE, k_grid: RANGE}", "model.k_grid"),
        ("model: growth\npoints: [&p {k_grid: RANGE}, *p]", "points.k_grid"),
        ("model: {kind: growth, z: RANGE}\nsweep: {beta: RANGE}", "sweep.beta"),
    ],
)
def test_ranges_count_towards_the_limit_on_values(points, text, field):
    with pytest.raises(bl.InputError, match=f"{field}: .* over 1,000,000 values in all.*; use"):
        points(text.replace("RANGE", "{from: 1, to: 500001, step: 1}"))


def test_a_range_is_refused_before_it_is_written_out(points):
    def refused():
        typed = "[&a [" + "1," * 200 + "], " + "*a," * 200 + "]"
        with pytest.raises(bl.InputError, match=r"model\.k_grid: .* values in all"):
            points(f"model: {{z: {typed}, k_grid: {{from: 1, to: 2, count: 990000}}}}")

    assert with_peak(refused)[1] < 5_000_000


def test_the_longest_range_fits_beside_typed_values(points):
    grid = "{from: 1, to: 2, count: 1000000}"
    (point,) = points(f"model: {{kind: growth, z: [1], transition: [[1]], k_grid: {grid}}}")
    assert len(point.job.subject.k_grid) == 1_000_000


def test_aliases_cannot_multiply_long_text_or_deepen_nesting(points):
    with pytest.raises(bl.InputError, match=r"line 2: .* over 50,000,000 characters; use fewer"):
        points(f"model: growth\nname: [&a [&t {'x' * 2000}, {'*t,' * 200}], {'*a,' * 200}]")
    chain = ", ".join(f"&a{n + 1} [*a{n}]" for n in range(50))
    with pytest.raises(bl.InputError, match="nested over 40 deep"):
        points(f"model: {{{PYTHON}, a: [&a0 [1], {chain}]}}")


def test_a_file_that_is_named_again_is_read_once_and_counted(tmp_path, points, monkeypatch):
    reads = []
    monkeypatch.setattr(typed_values, "MOST_REPEATED", 6)
    monkeypatch.setattr(typed_values, "read_array", lambda p: reads.append(p) or read_array(p))
    np.save(tmp_path / "a.npy", [1, 2, 3])
    (tmp_path / "sub").mkdir()
    text = f"model: {{{PYTHON}, a: &f {{file: a.npy}}, b: *f, c: {{file: sub/../a.npy}}"
    own = points(text + "}")[0].record["origin"]["arguments"]
    assert own == dict.fromkeys("abc", [1, 2, 3]) and len(reads) == 1  # noqa: RUF024
    assert own["a"] is not own["b"]
    with pytest.raises(bl.InputError, match=r"model\.d: a\.npy is named again.*; name it once"):
        points(text + ", d: *f}")


@pytest.mark.parametrize(
    "text",
    [
        "model: {kind: mdp, R: <R>, Q: <Q>}\nsweep: {beta: [0.5, 0.9]}",
        "model: {kind: mdp, R: <R>, P: [<Q>], beta: 1}\nsweep: {horizon: [2, 3]}",
        "model: {kind: growth, n_k: 9, z: <z>, transition: <Q>}",
        "model: {kind: growth, k_grid: <k>}",
        f"model: {{{PYTHON}, Q: <Q>, P: [<Q>], other: <k>}}\nsweep: {{z: [<k>]}}",
        "model: {kind: mdp, R: <R>, Q: <Q>, beta: 0.5}\n"
        "constraints: [{cost: <R>, limit: 99}]\ninitial: <first>",
    ],
)
def test_arrays_in_files_give_the_points_that_typed_lists_do(tmp_path, points, monkeypatch, text):
    monkeypatch.setattr(typed_values, "_MOST_LISTED", 1)
    arrays = {"R": [[1], [2]], "Q": [[0.5, 0.5], [0.25, 0.75]], "z": [1, 1.5], "k": [1, 2, 3]}
    typed = text
    for name, values in (arrays | {"first": [1, 0]}).items():
        np.save(tmp_path / f"{name}.npy", values)
        text = text.replace(f"<{name}>", f"{{file: {name}.npy}}")
        typed = typed.replace(f"<{name}>", str(values))
    assert [p.record for p in points(text)] == [p.record for p in points(typed)]


def test_points_that_differ_in_beta_share_tables_that_were_never_lists(tmp_path, points):
    np.save(tmp_path / "R.npy", np.ones((500, 1)))
    np.save(tmp_path / "Q.npy", matrix := np.full((500, 500), 1 / 500))
    model = "model: {kind: mdp, R: {file: R.npy}, Q: {file: Q.npy}"
    alone = points(model + ", beta: 0.9}")
    found, peak = with_peak(lambda: points(model + "}\nsweep: {beta: [0.5, 0.6, 0.7, 0.8, 0.9]}"))
    assert [p.job.subject.beta for p in found] == [0.5, 0.6, 0.7, 0.8, 0.9]
    assert found[-1].id == alone[0].id and peak < 4 * matrix.nbytes


def test_tables_are_not_shared_past_a_check_or_a_difference(points):
    model = "model: {kind: mdp, R: [[1]], Q: [[[1.5]]], row_sums: as_given}"
    with pytest.raises(bl.InputError, match="values are unbounded"):
        points(model + "\nsweep: {beta: [0.5, 0.9]}")
    with pytest.raises(bl.InputError, match="beta: got True"):
        points("model: {kind: mdp, R: [[1]], Q: [[[1]]]}\nsweep: {beta: [0.5, true]}")
    found = points("model: {kind: mdp, Q: [[[1]]], beta: 0.5}\nsweep: {R: [[[1]], [[2]]]}")
    assert [p.job.subject.R.tolist() for p in found] == [[1], [2]]


@pytest.mark.parametrize(
    ("model", "field"), [("kind: growth, k_grid", "model.k_grid"), (f"{PYTHON}, a", "model.a")]
)
def test_a_sweep_cannot_copy_a_range_past_memory(points, little_memory, model, field):
    text = f"model: {{{model}: {{from: 1, to: 2, count: 20000}}}}\n"
    assert len(points(text + "sweep: {beta: [0.8, 0.9]}")) == 2
    with pytest.raises(bl.InputError, match=f"{field}: a copy for each of 100 points .*; split"):
        points(text + "sweep: {beta: {from: 0.8, to: 0.9, count: 100}}")


def test_a_sweep_cannot_copy_a_large_chain_of_shocks_past_memory(points, little_memory):
    shocks = "{kind: tauchen, n: 100, persistence: 0.5, sigma: 0.1}"
    text = f"model: {{kind: growth, n_k: 9, shocks: {shocks}}}\n"
    assert len(points(text)) == 1
    with pytest.raises(bl.InputError, match=r"model\.shocks: a copy for each of 100 points"):
        points(text + "sweep: {beta: {from: 0.8, to: 0.9, count: 100}}")


def test_an_empty_npy_cannot_ask_for_endless_lists(tmp_path, points, little_memory):
    np.save(tmp_path / "a.npy", np.empty((10**6, 0)))
    with pytest.raises(bl.InputError, match=r"model\.z: an array of shape \(1000000, 0\)"):
        points("model: {kind: growth, z: {file: a.npy}}")


def test_an_npz_is_measured_before_it_is_unpacked(tmp_path, points, little_memory):
    text = "model: {kind: mdp, file: m.npz, beta: 0.5}"
    np.savez_compressed(tmp_path / "m.npz", R=np.ones((1500, 1)), Q=np.eye(1500, dtype=bool))
    with pytest.raises(bl.InputError, match=r"file: unpacking Q from m\.npz .*; save a sparse Q"):
        points(text)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(claim := io.BytesIO(), header)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.writestr("R.npy", claim.getvalue())
    with pytest.raises(bl.InputError, match="unpacking R"):
        points(text)


def test_a_sweep_cannot_copy_an_npz_past_memory(tmp_path, points, little_memory):
    np.savez(tmp_path / "m.npz", R=np.ones((300, 1)), Q=np.full((300, 300), 1 / 300))
    text = "model: {kind: mdp, file: m.npz, beta: 0.5}\nsweep: "
    assert len(points(text + "{beta: {from: 0.1, to: 0.9, count: 30}}")) == 30
    with pytest.raises(bl.InputError, match=r"model\.file: this point's copy .*; split the sweep"):
        points(text + "{horizon: {from: 1, to: 30, step: 1}}")
