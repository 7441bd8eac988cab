"""`bellmanlp cancel` stops a Python program's sweep, and leaves the program running."""

import subprocess
import sys

import pytest

from tests.commands import call, wait_until

PROGRAM = """
import signal, sys, time, bellmanlp as bl
signal.signal(signal.SIGINT, {handler})
try:
    betas = {{"from": 0.5, "to": 0.9, "count": 300}}
    slowly = {{"slowly": lambda solution: time.sleep(0.3) or 1}}
    bl.sweep(bl.MDP([[1]], [[[1]]], 0.5), {{"beta": betas}}, statistics=slowly, out=sys.argv[1])
except KeyboardInterrupt:
    print("still here")
"""


@pytest.mark.parametrize("handler", ["signal.default_int_handler", "signal.SIG_IGN"])
def test_the_sweep_is_interrupted_even_in_the_background(handler, tmp_path):
    words = [sys.executable, "-c", PROGRAM.format(handler=handler), tmp_path / "a"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as program:
        try:
            wait_until(lambda: list(tmp_path.glob("a/points/*/value")))
            assert "stopped process" in call("cancel", tmp_path / "a").stdout
            assert program.communicate(timeout=60)[0].strip() == "still here"
        finally:
            program.kill()
    assert not (tmp_path / "a" / ".bellmanlp-work").exists()
