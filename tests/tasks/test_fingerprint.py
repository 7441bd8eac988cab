import shutil

import pytest

from tasks.fingerprint import KERNEL_SOURCE, source_digest
from tests.commands import ROOT


@pytest.mark.parametrize("name", ["product/kernels.py", "product/spec.py", "arrays.py"])
def test_any_edit_changes_the_key_of_the_kernel_cache(tmp_path, name):
    copy = shutil.copytree(ROOT / "tasks", tmp_path / "tasks")
    (copy / ".#arrays.py").symlink_to("an editor's lock")
    (copy / name).write_bytes((copy / name).read_bytes().replace(b"\n", b"\r\n"))
    assert source_digest(copy) == KERNEL_SOURCE
    (copy / name).write_text((copy / name).read_text() + "SNAP = 0\n")
    assert source_digest(copy) != KERNEL_SOURCE
