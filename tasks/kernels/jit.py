"""How kernels are compiled and cached.

numba's own cache sits beside the source, often on a shared disk, takes no lock, and misses
edits to callees in other files. This one is private to the user on local disk, is keyed by the
source of every kernel, and is locked while compiling, so a second worker waits and then loads.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

Kernel = Callable[..., Any]

# No blanket fastmath: it assumes that -inf never occurs.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

_compiling: list[Kernel] = []


@cache
def _cache_folder() -> Path | None:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    key = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    try:
        root = Path(numba.config.CACHE_DIR or tempfile.gettempdir()) / f"bellmanlp-{os.getuid()}"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds code, so a folder that someone else can write is not used.
        status = root.lstat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            return None
        (root / key).mkdir(exist_ok=True)
    except OSError:
        return None
    return root / key


def _cache_in(folder: Path, dispatcher: Any) -> None:
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # nothing is writable: compile in each process
        return
    finally:
        numba.config.CACHE_DIR = configured
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with global_compiler_lock:
            if _compiling:  # a callee of the kernel that holds the lock
                return compile_unlocked(signature)
            folder.mkdir(parents=True, exist_ok=True)
            with open(folder / "lock", "w") as lock:
                with suppress(OSError):  # some file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                _compiling.append(dispatcher)
                try:
                    return compile_unlocked(signature)
                finally:
                    _compiling.pop()

    dispatcher.compile = compile_locked


def _compiled(function: Kernel, **options: Any) -> Kernel:
    dispatcher = numba.njit(**OPTIONS, **options)(function)
    if (folder := _cache_folder()) is not None:
        _cache_in(folder, dispatcher)
    return dispatcher


def kernel(function: Kernel) -> Kernel:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compiled(function, _nrt=False)


def summing_kernel(function: Kernel) -> Kernel:
    """Compile a kernel whose sums may be reordered, which lets them be vectorised."""
    return _compiled(function, _nrt=False, fastmath={"reassoc", "contract"})


def inline(function: Kernel) -> Kernel:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(**OPTIONS, forceinline=True, _nrt=False)(function)


def uncached(cached: Any) -> Kernel:
    """Return a twin of a kernel for argument types that exist in this process alone."""
    return numba.njit(**OPTIONS, _nrt=False)(cached.py_func)
