"""Files as people type them: arithmetic, ranges, arrays in other files, and paths."""

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._experiments.array_files import read_array
from bellmanlp._experiments.experiment_file import load_experiment
from tests.commands import call
from tests.oracles import TINY_GRIDS

P = [[0.9, 0.1], [0.25, 0.75]]


def points(tmp_path, text):
    (tmp_path / "e.yaml").write_text(text)
    return [point.record for point in load_experiment(tmp_path / "e.yaml").points]


def test_arithmetic_gives_the_same_point_as_its_value(tmp_path):
    worked = "model:\n  kind: growth\n  n_k: 2**5 + 1\n  beta: 1/1.04\n  rho: -(2^2)\ntol: 10**-8"
    plain = f"model: {{kind: growth, n_k: 33, beta: {1 / 1.04}, rho: -4}}\ntol: 1e-8"
    assert points(tmp_path, worked) == points(tmp_path, plain)


def test_a_model_file_gets_numbers_but_keeps_its_labels(tmp_path):
    (tmp_path / "m.py").write_text("import bellmanlp\nmodel = lambda **_: bellmanlp.Growth(n_k=9)")
    text = "model: {kind: python, file: m.py, a: [1/4], b: 2020-21, c: '1/4', d: 007, e: 1-0.5}"
    own = {"a": [0.25], "b": "2020-21", "c": "1/4", "d": "007", "e": 0.5}
    assert points(tmp_path, text)[0]["origin"]["arguments"] == own


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "is too large"),
        ("1e300*1e300", "is too large"),
        ("1/0", "divides by zero"),
        ("(-1)**0.5", "not a real number"),
        ("__import__('os').getpid()", "write a number"),
        ("2 +", "write a number"),
    ],
)
def test_bad_arithmetic_is_refused_at_once(tmp_path, text, message):
    with pytest.raises(bl.InputError, match=f"beta: .*{message}"):
        points(tmp_path, f"model:\n  kind: growth\n  beta: {text}\n")


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("beta", "from: 0.9, to: 0.99, step: 0.01", [n / 100 for n in range(90, 100)]),
        ("beta", "from: 0.3, to: 0.1, count: 5", [0.3, 0.25, 0.2, 0.15, 0.1]),
        ("beta", "from: 0.1, to: 0.35, step: 0.1", [0.1, 0.2, 0.3]),
        ("rho", "from: -1, to: 0, step: 1/3", [-1, -2 / 3, -1 / 3, 0]),
        ("n_k", "from: 9, to: 2**4 + 1, step: 4", [9, 13, 17]),
    ],
)
def test_ranges_come_out_as_they_would_be_typed(tmp_path, key, text, values):
    found = points(tmp_path, f"model: {{kind: growth, n_k: 9}}\nsweep: {{{key}: {{{text}}}}}")
    assert [record["swept"][key] for record in found] == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from: 0, to: 1, step: -0.1", "never leads"),
        ("from: 0, to: 1, step: 1e-12", "over 1,000,000 values"),
        ("from: 0, to: 1, step: 0.1, count: 3", "either step or count"),
        ("from: 0, to: 1", "either step or count"),
        ("from: 0, too: 1, count: 3", "did you mean 'to'"),
    ],
)
def test_bad_ranges_say_what_to_change(tmp_path, text, message):
    with pytest.raises(bl.InputError, match=message):
        points(tmp_path, f"model: growth\nsweep: {{beta: {{{text}}}}}")


@pytest.mark.parametrize(
    "content",
    [
        b"0.9,0.1\n0.25,0.75",
        b"\xef\xbb\xbf0,9;0,1\r\n0,25;0,75\r\n",
        b'"0,9","0,1"\n"0,25","0,75"\n',
        "Übergänge, 2020;\n\nlow;high\n0,9;0,1\n;\n0,25;0,75\n;\n".encode("cp1252"),
        "0.9\t0.1\n0.25\t0.75\n".encode("utf-16"),
        b"sep=|\n90%|10%\n25%|75%\n",
        b"# from savetxt\n9.0e-01 1.0e-01\n2.5e-01 7.5e-01\n",
        b",0,1\n0,0.9,0.1\n1,0.25,0.75\n",
        b"from,low,high\nlow,0.9,0.1\nhigh,0.25,0.75\n",
        b"Title,,\n,,\n,0.9,0.1,\n,0.25,0.75,\n",
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "p.csv").write_bytes(content)
    (record,) = points(tmp_path, "model: {kind: growth, n_k: 9, transition: {file: p.csv}}")
    assert record["model"]["transition"] == P


@pytest.mark.parametrize(
    ("content", "options", "outcome"),
    [
        ("0,5\n1,5\n", {}, "line 1: '0,5' could be one number with a decimal comma, or two"),
        ("0,5\n1,5\n", {"decimal": ","}, [0.5, 1.5]),
        ("0,5\n1,5\n", {"decimal": "."}, [[0, 5], [1, 5]]),
        ("k\n1\n1,5\n", {}, [1, 1.5]),
        ("1,000\t2,500\n", {}, "could mark decimals or thousands"),
        ("1,000\t2,500.5\n", {"decimal": "."}, [1000, 2500.5]),
        ("0,1,2\n0.5,0.25,0.25\n", {}, "could be a header or data"),
        ("0,1,2\n0.5,0.25,0.25\n", {"header": True}, [0.5, 0.25, 0.25]),
        ("year,z\n2001,0.5\n2002,1.5\n", {"column": "z"}, [0.5, 1.5]),
        ("0.5,0.5\n0.5,\n", {}, "line 2: a cell is empty"),
        ("0.9,O.1\n0.2,0.8\n", {}, "line 1: 'O.1' is not a number"),
        ("O.9,0.1\n0.2,0.8\n", {}, "line 1"),
        ("0.9,0.1\n0.2,0.8\nTotal,0.9\n", {}, "line 3: 'Total' is not a number"),
        (",0.1\n0.2,0.8\n", {}, "line 1: a cell is empty"),
        ("a,b\n#DIV/0!,0.1\n0.2,0.8\n", {}, "line 2: '#DIV/0!' is not a number"),
        ("a,b\n0.1,\n0.2,\n", {}, "line 2: a cell is empty"),
        ("z,note\n0.5,low\n1.5,high\n", {"column": "z"}, [0.5, 1.5]),
        ("just words\n", {}, "holds no row of numbers"),
    ],
)
def test_what_is_ambiguous_is_named_and_can_be_settled(tmp_path, content, options, outcome):
    (path := tmp_path / "p.csv").write_text(content)
    if isinstance(outcome, str):
        with pytest.raises(bl.InputError, match=outcome):
            read_array(path, **options)
    else:
        assert read_array(path, **options).tolist() == outcome


def test_any_array_may_be_a_npy_file(tmp_path):
    np.save(tmp_path / "q.npy", np.full((2, 1, 2), 0.5))
    np.save(tmp_path / "beta.npy", [0.5, 0.9])
    text = "model: {kind: mdp, R: [[1], [2]], Q: {file: q.npy}}\nsweep: {beta: {file: beta.npy}}"
    assert [record["params"]["beta"] for record in points(tmp_path, text)] == [0.5, 0.9]
    np.save(tmp_path / "q.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(bl.InputError, match=r"model\.Q: .*not a \.npy of plain numbers"):
        points(tmp_path, text)


@TINY_GRIDS
def test_homes_and_variables_are_expanded_in_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SCRATCH", str(tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    bl.sweep(bl.Growth(n_k=9), {}, out="$SCRATCH/a")
    assert call("export", "${SCRATCH}/a", "--out=~/t.csv").returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scratch", "t.csv"]
    with pytest.raises(bl.InputError, match=r"out: \$NOWHERE in .* is not set"):
        bl.sweep(bl.Growth(n_k=9), {}, out="$NOWHERE/a")
