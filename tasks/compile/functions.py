"""Compiling a user's function, with those that it calls, for kernels to inline."""

import builtins
import inspect
import math
import types
from collections import namedtuple
from collections.abc import Hashable
from typing import Any

import numba
import numpy as np

from tasks.compile.checked_operations import TWINS
from tasks.compile.containers import as_tuples
from tasks.compile.jit import inline
from tasks.compile.plain import Plain, is_users
from tasks.compile.python_meaning import Compiler

# A handler would catch the errors by which compiled code asks for Python's help.
_UNCHECKABLE = {"PUSH_EXC_INFO": "try or with", "DELETE_FAST": "del"}
# The cache's key covers the versions of these modules, but not those of other packages.
_STABLE = ("math", "numpy", "builtins", "operator", "_operator")


def _checked_module(module: types.ModuleType) -> types.ModuleType:
    """Return a copy of a module, with checked versions of its functions."""
    twin = types.ModuleType(f"checked_{module.__name__}")
    vars(twin).update({name: _twin(value) for name, value in vars(module).items()})
    return twin


def _twin(value: Any) -> Any:
    """Return the checked version of a function if it has one, and otherwise the value itself."""
    return TWINS.get(value, value) if callable(value) and isinstance(value, Hashable) else value


_MODULES = {module: _checked_module(module) for module in (math, np)}
_BUILTINS = {name: _twin(v) for name, v in vars(builtins).items() if _twin(v) is not v}
# numba would work out the length of a dict's tuple before `refuse_collections` saw the call.
# It also refuses any other function under the name "len", so the user's code calls it by another.
_LEN = "len of"
_BUILTINS[_LEN] = inline(
    types.FunctionType((lambda sized: len(sized)).__code__, {"__name__": "builtins"}), _nrt=True
)


def _without_keyword_only(function: types.FunctionType) -> tuple[types.CodeType, tuple[Any, ...]]:
    """Return code and defaults in which every argument may go by position, as numba needs."""
    code, defaults = function.__code__, function.__defaults__ or ()
    if not code.co_kwonlyargcount:
        return code, defaults
    if code.co_flags & inspect.CO_VARARGS:
        raise numba.UnsupportedError("Use of arguments after *args")
    count = code.co_argcount + code.co_kwonlyargcount
    defaults += tuple(
        map((function.__kwdefaults__ or {}).get, code.co_varnames[code.co_argcount : count])
    )
    return code.replace(co_argcount=count, co_kwonlyargcount=0), defaults


def _jitted(value: Any, digest: str, done: dict[int, Any]) -> Any:
    """Return the compiled counterpart of a value that a user's function reads.

    The user's functions and modules are compiled recursively. `done` holds the results by id.
    """
    if id(value) in done:
        return done[id(value)]
    if not is_users(value):
        is_module = isinstance(value, types.ModuleType)
        return _MODULES.get(value, value) if is_module else as_tuples(_twin(value))
    if isinstance(value, types.ModuleType):
        module = done[id(value)] = types.ModuleType(value.__name__)
        vars(module).update({n: _jitted(v, digest, done) for n, v in vars(value).items()})
        return module
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    names = dict(_BUILTINS)
    code, defaults = _without_keyword_only(value)
    if "len" not in value.__globals__:
        code = code.replace(co_names=tuple(_LEN if n == "len" else n for n in code.co_names))
    twin = types.FunctionType(code, names, value.__name__, as_tuples(defaults) or None, cells)
    twin.__qualname__ += f"_{digest[:16]}_{len(done)}"  # cached code is linked by name
    done[id(value)] = inline(twin, _nrt=True, boundscheck=True, pipeline_class=Compiler)
    names.update({n: _jitted(v, digest, done) for n, v in value.__globals__.items()})
    names["__name__"] = __name__  # loading cached code imports its module
    for cell, old in zip(cells, value.__closure__ or (), strict=True):
        cell.cell_contents = _jitted(old.cell_contents, digest, done)
    return done[id(value)]


def compiled(function: Plain, digest: str) -> Any:
    """Return a function for kernels to call. Where it raises, Python must evaluate it instead."""
    for step in function.instructions:
        if step.opname in _UNCHECKABLE:
            raise numba.UnsupportedError(f"Use of {_UNCHECKABLE[step.opname]}")
    return _jitted(function.function, digest, {})


def can_be_cached(function: Plain) -> bool:
    """Whether the function's digest covers everything that compiling it reads."""
    for value in function.reads:
        if not is_users(value) and (callable(value) or isinstance(value, types.ModuleType)):
            is_module = isinstance(value, types.ModuleType)
            home = value.__name__ if is_module else getattr(value, "__module__", None) or ""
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
