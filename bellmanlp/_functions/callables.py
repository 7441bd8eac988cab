"""Partials, bound methods, callable objects and decorated functions, as plain functions.

A model matches arguments by name, and stores and compiles source text. So each of these is wrapped
in a function that is written out with the names of its arguments.
"""

import inspect
import linecache
import types
from functools import partial
from typing import Any

import numpy as np

from bellmanlp._checks import shown
from tasks.compile.plain import WRAPPED
from tasks.errors import InputError

_STARRED = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


def _hides_its_arguments(function: types.FunctionType) -> bool:
    code = function.__code__
    takes_any = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return bool(takes_any) and not code.co_argcount + code.co_kwonlyargcount


def _unbound(function: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return the function inside a callable, and the first arguments that are bound to it."""
    if isinstance(function, partial):
        inner, leading = _unbound(function.func)
        return inner, (*leading, *function.args)
    if isinstance(function, types.MethodType):
        return function.__func__, (function.__self__,)
    function = getattr(function, "py_func", function)
    if isinstance(method := inspect.getattr_static(type(function), "__call__"), types.FunctionType):
        return method, (function,)
    return function, ()


def _written_out(function: Any) -> types.FunctionType:
    """Return a function that calls this one. Its arguments with defaults come last."""
    (inner, leading), named = _unbound(function), getattr(function, "keywords", {})
    arguments = [
        p for p in inspect.signature(function).parameters.values() if p.kind not in _STARRED
    ]
    # A partial's keywords look keyword-only, but most can go by position, which numba prefers.
    inner_arguments = inspect.signature(inner).parameters
    bound = {f"_bound_{n}": value for n, value in enumerate(leading)}
    passed = [*bound]
    for p in arguments:
        by_name = p.name not in inner_arguments or inner_arguments[p.name].kind is p.KEYWORD_ONLY
        passed.append(f"{p.name}=" * by_name + p.name)
    for name in sorted(named.keys() - {p.name for p in arguments}):
        passed.append(f"{name}=_bound_{name}")
        bound[f"_bound_{name}"] = named[name]
    arguments.sort(key=lambda p: p.default is not p.empty)
    source = f"lambda {', '.join(p.name for p in arguments)}: {WRAPPED}({', '.join(passed)})"
    file = f"<{source}>"
    linecache.cache[file] = len(source), None, [source], file  # where `inspect` looks for source
    defaults = tuple(p.default for p in arguments if p.default is not p.empty)
    code, name = compile(source, file, "eval").co_consts[0], getattr(inner, "__name__", "function")
    return types.FunctionType(code, bound | {WRAPPED: inner}, name, defaults or None)


def as_function(field: str, function: Any) -> types.FunctionType:
    """Return a function that names its arguments, and does what the callable does."""
    # Compiling a function, caching it or vectorising it does not change its results.
    plain = getattr(function, "py_func", function)
    plain = plain.__wrapped__ if hasattr(plain, "cache_info") else plain
    plain = plain.pyfunc if isinstance(plain, np.vectorize) else plain
    if isinstance(plain, types.FunctionType):
        is_hidden = hasattr(plain, "__wrapped__") and _hides_its_arguments(plain)
        if not (is_hidden and inspect.signature(plain).parameters):
            return plain
    try:
        if not isinstance(plain, type):
            return _written_out(plain)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{field}: got {shown(function)}; pass a function that names its arguments, such as one "
        "made by def or lambda"
    )
