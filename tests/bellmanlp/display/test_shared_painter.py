"""Short solves share the thread that paints the line of progress."""

import contextvars
import io
import sys
import threading

import pytest

from bellmanlp._display import progress_line
from bellmanlp._display.progress_line import ProgressLine

CELL = contextvars.ContextVar("cell", default=None)


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.painted, self.cells, self.threads = threading.Event(), set(), []

    def isatty(self):
        return True

    def write(self, text):
        self.cells.add(CELL.get())
        self.threads.append(threading.current_thread())
        self.painted.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def own_painter(monkeypatch):
    progress_line._painter.cache_clear()
    monkeypatch.setattr(progress_line, "_INTERVAL", 0.005)


def shown(monkeypatch):
    monkeypatch.setattr(progress_line, "_DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with ProgressLine(True):
        assert terminal.painted.wait(30)
    return terminal


def test_short_solves_share_a_thread_that_a_long_one_then_uses(monkeypatch):
    monkeypatch.setattr(progress_line, "_DELAY", 600.0)
    monkeypatch.setattr(sys, "stderr", earlier := Terminal())
    before, started = set(threading.enumerate()), set()
    for _ in range(20):
        with ProgressLine(True):
            started |= set(threading.enumerate()) - before
    assert started == {shown(monkeypatch).threads[0]}
    assert not earlier.getvalue()


def test_the_thread_ends_when_idle_and_another_takes_over(monkeypatch):
    first = shown(monkeypatch).threads[0]
    first.join(30)
    assert not first.is_alive()
    text = shown(monkeypatch).getvalue()
    assert "starting" in text and text.split("\r")[-2].isspace()


def test_a_line_is_written_in_the_context_of_its_solve(monkeypatch):
    def in_cell(number):
        CELL.set(number)
        return shown(monkeypatch).cells

    assert [contextvars.copy_context().run(in_cell, n) for n in (1, 2)] == [{1}, {2}]
