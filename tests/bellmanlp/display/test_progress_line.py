"""The line of progress that `solve` and `sweep` show."""

import io
import sys
import time

import pytest

import bellmanlp as bl
from bellmanlp._display import progress_line
from pipeline.solve import context


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def slow_rounds(monkeypatch):
    record = context.Run.record
    monkeypatch.setattr(context.Run, "record", lambda *a: (record(*a), time.sleep(0.05)))
    monkeypatch.setattr(progress_line, "_DELAY", 0.0)
    monkeypatch.setattr(progress_line, "_INTERVAL", 0.005)


def written(stream, monkeypatch, work):
    work()  # so that nothing is left to compile
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_watched_solve_shows_its_rounds_and_erases_them(kind, monkeypatch):
    text = written(kind(), monkeypatch, lambda: bl.solve(bl.Growth(n_k=257)))
    assert "grid of 257, 0 violated" in text and "\n" not in text
    assert text.split("\r")[-2].isspace()


@pytest.mark.parametrize(("kind", "progress"), [(io.StringIO, True), (Terminal, False)])
def test_a_pipe_gets_nothing_and_nor_does_one_who_asks(kind, progress, monkeypatch):
    assert not written(kind(), monkeypatch, lambda: bl.solve(bl.Growth(n_k=65), progress=progress))


def test_a_short_solve_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress_line, "_DELAY", 60.0)
    assert not written(Terminal(), monkeypatch, lambda: bl.solve(bl.Growth(n_k=65)))


def test_a_sweep_counts_its_points(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    bl.sweep(bl.Growth(n_k=257), {"beta": [0.9, 0.95]}, out=tmp_path)
    assert "1 of 2 points done, beta=0.95: grid of" in stream.getvalue()
