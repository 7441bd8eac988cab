"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from tasks.compile.disk_cache import keep_on_disk

Kernel = Callable[..., Any]

# No blanket fastmath: it assumes that -inf never occurs.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Kernel) -> Kernel:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    keep_on_disk(dispatcher := numba.njit(**OPTIONS, _nrt=False)(function))
    return dispatcher


def summing_kernel(function: Kernel) -> Kernel:
    """Compile a kernel whose sums may be reordered, which lets them be vectorised."""
    dispatcher = numba.njit(**OPTIONS, _nrt=False, fastmath={"reassoc", "contract"})(function)
    keep_on_disk(dispatcher)
    return dispatcher


def inline(function: Kernel) -> Kernel:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(**OPTIONS, forceinline=True, _nrt=False)(function)


def specialised(shared: Any, key: str | None) -> Kernel:
    """Return a twin of a kernel for a user's functions, cached under `key` if there is one."""
    dispatcher = numba.njit(**OPTIONS, _nrt=False)(shared.py_func)
    keep_on_disk(dispatcher, key, "your model")
    return dispatcher
