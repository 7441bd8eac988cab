"""`verify` names what version 0.2 got wrong, and a run repairs it."""

import zipfile

import numpy as np
import pytest

import bellmanlp as bl
from tests import misread_by_0_2
from tests.commands import ROOT, call, rows
from tests.misread_by_0_2 import SWEEPS
from tests.storage.test_archive import snapshot

pytestmark = pytest.mark.filterwarnings("ignore::bellmanlp.BellmanWarning")


@pytest.fixture
def stored(tmp_path):
    zipfile.ZipFile(ROOT / "tests" / "fixtures" / "misread-0.2.zip").extractall(tmp_path)
    return tmp_path


def swept(name, stored, **changes):
    return bl.sweep(**{"values": {}} | SWEEPS[name] | changes, out=stored / name)


def exhaustive_value():
    return bl.solve(SWEEPS["means test"]["model"], search="exhaustive").value


#: What `verify` says of each, and whether the archive is right after a run.
WRONG = {
    "scrambled": ("scrambled", lambda a: (a.select().choices["b_next"] == 2).all()),
    "parameter": ("without the swept tax", lambda a: np.isclose(a.select(tax=0.3).value, 3.4)),
    "means test": ("upper bound", lambda a: np.allclose(a.select().value, exhaustive_value())),
    "floats": ("for floats", lambda a: np.allclose(a.select().value, [2, 3])),
    "absorption": ("class_shares", lambda a: np.isclose(a.table().end, 22.5)),
    "joint shock": ("employed is 0.8", lambda a: np.isclose(a.table().employed, 0.8)),
    "flat condition": ("is not met", lambda a: a.table().status.item() == "not-converged"),
    "column": ("mixes statistics", lambda a: a.table().top.isna().tolist() == [True, False]),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_result_is_named_and_repaired(name, stored):
    (message, is_right), ids = WRONG[name], {row["id"] for row in rows(stored / name)}
    checked = call("verify", stored / name, "--run-code")
    assert checked.returncode == 1 and "FAIL" in checked.stdout
    assert message in checked.stdout
    assert is_right(archive := swept(name, stored))
    assert call("verify", stored / name, "--run-code").returncode == 0
    assert ids <= set(archive.table().id) and len(archive) == len(ids) + (name == "parameter")


def test_scrambled_choices_are_named_without_running_their_code(stored):
    assert "FAIL  its choices were scrambled" in call("verify", stored / "scrambled").stdout
    with pytest.warns(bl.BellmanWarning, match="is wrong: its choices were scrambled"):
        bl.open_archive(stored / "scrambled").select()


def test_a_named_tuples_edited_method_is_noticed(stored, monkeypatch):
    monkeypatch.setattr(misread_by_0_2.Tastes, "utility", lambda self, k: 3 * k)
    edited = SWEEPS["method"]["model"].replace(reward=misread_by_0_2.with_tastes)
    assert call("verify", stored / "method", "--run-code").returncode == 1
    assert swept("method", stored, model=edited).select().value == pytest.approx(6)
    assert len(rows(stored / "method")) == 1


@pytest.mark.parametrize("name", ["sound", "phantom", "wide spline"])
def test_a_right_result_keeps_its_id_and_its_arrays_and_is_checked_once(name, stored, tmp_path):
    def arrays():
        return {path: data for path, data in snapshot(stored / name).items() if path.name[0] == "c"}

    before = arrays()
    said = call("verify", stored / name, "--run-code").stdout
    assert "1 of 1 passed" in said and ("bounds are wide" in said) == (name == "wide spline")
    assert len(swept(name, stored)) == 1 and arrays() == before
    everything = snapshot(stored / name)
    swept(name, stored)
    assert snapshot(stored / name) == everything
    if name == "wide spline":
        assert "wide" in swept(name, stored).table().warnings.item()
    assert rows(swept(name, tmp_path / "new").path)[0]["id"] == rows(stored / name)[0]["id"]
