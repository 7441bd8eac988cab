"""Compiling a user's function, with those that it calls, for kernels to inline."""

import builtins
import math
import types
from collections import namedtuple
from collections.abc import Hashable
from typing import Any

import numba
import numpy as np

from tasks.compile.checked_operations import TWINS
from tasks.compile.jit import inline
from tasks.compile.plain import Plain, is_own
from tasks.compile.python_meaning import Compiler

# A handler would catch the errors by which compiled code asks for Python's help.
_UNCHECKABLE = {"PUSH_EXC_INFO": "try or with", "DELETE_FAST": "del"}
# What these hold is fixed by the versions that key the cache. Another package's is not.
_STABLE = ("math", "numpy", "builtins", "operator", "_operator")


def _checked_module(module: types.ModuleType) -> types.ModuleType:
    twin = types.ModuleType(f"checked_{module.__name__}")
    vars(twin).update({name: _twin(value) for name, value in vars(module).items()})
    return twin


def _twin(value: Any) -> Any:
    return TWINS.get(value, value) if callable(value) and isinstance(value, Hashable) else value


_MODULES = {module: _checked_module(module) for module in (math, np)}
_BUILTINS = {name: _twin(v) for name, v in vars(builtins).items() if _twin(v) is not v}


def _jitted(value: Any, digest: str, done: dict[int, Any]) -> Any:
    """Compile a function along with the plain functions that it calls."""
    if id(value) in done:
        return done[id(value)]
    if not is_own(value):
        return _MODULES.get(value, value) if isinstance(value, types.ModuleType) else _twin(value)
    if isinstance(value, types.ModuleType):
        module = done[id(value)] = types.ModuleType(value.__name__)
        vars(module).update({n: _jitted(v, digest, done) for n, v in vars(value).items()})
        return module
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    names = dict(_BUILTINS)
    twin = types.FunctionType(value.__code__, names, value.__name__, value.__defaults__, cells)
    twin.__kwdefaults__ = value.__kwdefaults__
    twin.__qualname__ += f"_{digest[:16]}_{len(done)}"  # cached code is linked by name
    done[id(value)] = inline(twin, _nrt=True, boundscheck=True, pipeline_class=Compiler)
    names.update({n: _jitted(v, digest, done) for n, v in value.__globals__.items()})
    names["__name__"] = __name__  # loading cached code imports its module
    for cell, old in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = _jitted(old.cell_contents, digest, done)
    return done[id(value)]


def compiled(function: Plain, digest: str) -> Any:
    """Return a function for kernels to call. Where it raises, only Python knows the answer."""
    for step in function.instructions:
        if step.opname in _UNCHECKABLE:
            raise numba.UnsupportedError(f"Use of {_UNCHECKABLE[step.opname]}")
    return _jitted(function.function, digest, {})


def can_be_cached(function: Plain) -> bool:
    """Whether the function's digest covers everything that compiling it reads."""
    for value in function.reads:
        if not is_own(value) and (callable(value) or isinstance(value, types.ModuleType)):
            own = isinstance(value, types.ModuleType)
            home = value.__name__ if own else getattr(value, "__module__", None) or ""
            if home.partition(".")[0] not in _STABLE:
                return False
    return True


def terms_class(name: str, fields: str, **formulas: Any) -> type:
    """Return a class of named tuples that carries formulas into kernels.

    numba tells such classes apart by name, and its cache finds them again by that name here.
    """
    members = {key: staticmethod(inline(formula, _nrt=True)) for key, formula in formulas.items()}
    made = type(name, (namedtuple("Terms", fields),), {**members, "__module__": __name__})
    return globals().setdefault(name, made)
