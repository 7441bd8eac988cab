"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from tasks.compile.disk_cache import keep_on_disk

Kernel = Callable[..., Any]

# No blanket fastmath: it assumes that -inf never occurs.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    keep_on_disk(dispatcher := numba.njit(**OPTIONS, _nrt=False, **options)(function))
    return dispatcher


def summing_kernel(function: Kernel) -> Kernel:
    """Compile a kernel whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inline(function: Kernel, **options: Any) -> Kernel:
    """Compile a helper into each kernel that calls it. Python must not call it."""
    # Unpacking its arguments from Python would take most of the time that compiling does.
    options = {"_nrt": False, "no_cpython_wrapper": True} | options
    dispatcher = numba.njit(**OPTIONS, forceinline=True, **options)(function)
    typed = dispatcher.get_call_template

    def whatever_the_constants(kinds: Any, named: Any) -> Any:
        return typed(tuple(map(numba.types.unliteral, kinds)), named)

    dispatcher.get_call_template = whatever_the_constants
    return dispatcher


def specialised(function: Kernel, key: str | None, what: str = "your model") -> Kernel:
    """Compile a copy of a template, cached under `key` if there is one."""
    dispatcher = numba.njit(**OPTIONS, _nrt=False)(function)
    keep_on_disk(dispatcher, key, what)
    return dispatcher
