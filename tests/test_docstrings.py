"""The docstrings: their examples run, and those of public names describe every parameter."""

import doctest
import inspect
import re
import warnings
from functools import cached_property
from importlib import import_module

import numpy as np
import pytest

import bellmanlp as bl
from bellmanlp._results.by_period import HorizonSolution
from bellmanlp._results.population import PopulationSolution
from bellmanlp._results.streamed import StreamedSolution
from tests.commands import ROOT


def examples():
    for path in sorted((ROOT / "bellmanlp").rglob("*.py")):
        if ">>>" in path.read_text():
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            tests = doctest.DocTestFinder().find(import_module(name.removesuffix(".__init__")))
            yield from (pytest.param(test, id=test.name) for test in tests if test.examples)


def public_objects():
    """Yield each public name, and the public methods and properties of each class."""
    objects = {name: getattr(bl, name) for name in bl.__all__}
    objects |= {
        kind.__name__: kind for kind in (HorizonSolution, PopulationSolution, StreamedSolution)
    }
    for name, thing in objects.items():
        yield pytest.param(thing, id=name)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            is_ours = inspect.isfunction(value) or inspect.ismethod(value)
            if member[0] != "_" and (is_ours or isinstance(value, property | cached_property)):
                yield pytest.param(value, id=f"{name}.{member}")


def parameters(thing):
    """Return the names of the arguments that a user passes. Only a solve builds a solution."""
    is_result = inspect.isclass(thing) and issubclass(thing, (bl.Solution, bl.ConstrainedSolution))
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_result or is_error or not callable(thing):
        return set()
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self"}


def documented_parameters(docstring):
    """Return the names in a numpydoc Parameters section, where `a, b : int` gives two."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.M)
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get("Parameters", "")
    return set(re.findall(r"\w+", " ".join(re.findall(r"^[^\s:][^:\n]*", section, re.M))))


@pytest.mark.parametrize("test", list(examples()))
def test_the_examples_print_what_they_show(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs, report = {"bl": bl, "np": np, "__name__": "__main__"}, []
    with warnings.catch_warnings():
        warnings.simplefilter("error", bl.BellmanWarning)
        outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("thing", list(public_objects()))
def test_a_public_docstring_names_every_parameter(thing):
    assert thing.__doc__
    # A dataclass with no docstring is given its signature as one.
    assert not (inspect.isclass(thing) and thing.__doc__.startswith(f"{thing.__name__}("))
    assert not parameters(thing) - documented_parameters(thing.__doc__)
