"""Running the command line, in this process or as users do."""

import io
import json
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import bellmanlp as bl
from bellmanlp._cli import main

ROOT = Path(__file__).parent.parent
PROGRAM = str(Path(sys.executable).with_name("bellmanlp"))


def call(*words):
    """Run a command that starts no cluster, without the cost of a new process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["bellmanlp", *map(str, words)]),
        mock.patch.object(signal, "signal"),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return SimpleNamespace(
                returncode=stop.code, stdout=out.getvalue(), stderr=err.getvalue()
            )


def run(*words, **options):
    done = subprocess.run(
        [PROGRAM, *map(str, words)], capture_output=True, text=True, timeout=240, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def start(*words, **options):
    return subprocess.Popen(
        [PROGRAM, *map(str, words)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def rows(path):
    return json.loads(call("show", path, "--json").stdout)


def holds_no_damage(path):
    """Whether all that `verify` finds is that points are missing."""
    *lines, total = call("verify", path).stdout.splitlines()
    return "passed" in total and all("is unfinished" in line for line in lines if "FAIL" in line)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def assert_same_points(path, other):
    ids = [row["id"] for row in rows(path)]
    assert ids == [row["id"] for row in rows(other)]
    for point in ids:
        one, two = (bl.open_archive(p).select(id=point) for p in (path, other))
        assert one.converged and two.converged
        np.testing.assert_array_equal(one.policy, two.policy)
        np.testing.assert_allclose(one.value, two.value, rtol=1e-6 if one.spline else 1e-12)
