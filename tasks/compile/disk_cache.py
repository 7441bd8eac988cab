"""Compiled code on disk.

numba's own cache sits beside the source, often on a shared disk, takes no lock, and misses
edits to callees in other files. This one is private to the user on local disk, is keyed by all
the source that goes into kernels, and is locked while compiling, so a second worker waits and
then loads. A cache that is damaged or cannot be written costs time, and nothing else.
"""

import fcntl
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from tasks.clock import loading
from tasks.fingerprint import KERNEL_SOURCE

# Each edit of a user's function leaves a folder of a few hundred kB, so old ones are dropped.
_MOST_FOLDERS = 500
# The workers of one run share a screen, and should say only once that they are compiling.
_QUIET_SECONDS = 60.0

_locked: set[Path] = set()


@cache
def _root() -> Path | None:
    """Return this user's cache folder for this source, or None if there is no safe one."""
    key = hashlib.sha256((KERNEL_SOURCE + np.__version__).encode()).hexdigest()[:16]
    try:
        home = Path(numba.config.CACHE_DIR or tempfile.gettempdir()) / f"bellmanlp-{os.getuid()}"
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds code, so a folder that someone else can write is not used.
        status = home.lstat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            return None
        (home / key).mkdir(exist_ok=True)
    except OSError:
        return None
    return home / key


@cache
def _folder(name: str) -> Path | None:
    """Return a subfolder of the cache, and delete the least recently used beyond the limit."""
    if (root := _root()) is None:
        return None
    try:
        (root / name).mkdir(exist_ok=True)
        os.utime(root / name)
    except OSError:
        return None
    with suppress(OSError):
        for old in sorted(root.iterdir(), key=os.path.getmtime)[:-_MOST_FOLDERS]:
            shutil.rmtree(old, ignore_errors=True)
    return root / name


@cache
def _warn(message: str) -> None:
    logging.getLogger("bellmanlp").warning(message)


def _announce(folder: Path | None, what: str) -> None:
    """Say that `what` is being compiled, unless a process sharing the folder has just said so."""
    if folder is not None:
        with suppress(OSError):
            if time.time() - (folder / "announced").stat().st_mtime < _QUIET_SECONDS:
                return
        with suppress(OSError):
            (folder / "announced").touch()
    _warn(f"bellmanlp: compiling {what}, which takes some seconds the first time")


def _warn_unwritable() -> None:
    _warn(
        "bellmanlp: compiled code cannot be saved, so each process compiles it again; set "
        "NUMBA_CACHE_DIR to a folder of your own with room"
    )


class _TolerantCache(FunctionCache):
    """numba's cache, except that a failure to load or to save is never an error."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # damage shows up as any of a dozen errors
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _announce(self.folder, self.what)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            _warn_unwritable()


@contextmanager
def _folder_lock(folder: Path) -> Iterator[None]:
    """Keep other processes out of a folder. A kernel's callees compile under the same lock."""
    with global_compiler_lock, ExitStack() as stack:
        if folder not in _locked:
            with suppress(OSError):  # some file systems have no locks
                fcntl.flock(stack.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
            _locked.add(folder)
            stack.callback(_locked.remove, folder)
        yield


def _attach(dispatcher: Any, folder: Path, what: str) -> bool:
    """Give a kernel a cache in `folder`, and return whether that worked."""
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        store = _TolerantCache(dispatcher.py_func)
    except (RuntimeError, OSError):
        return False
    finally:
        numba.config.CACHE_DIR = configured
    if not Path(store.cache_path).is_relative_to(folder):  # numba fell back on a shared place
        return False
    store.folder, store.what, dispatcher._cache = folder, what, store
    return True


def keep_on_disk(dispatcher: Any, name: str | None = "shared", what: str = "its kernels") -> None:
    """Cache a kernel in the folder `name`; or, with None, only say when it compiles."""
    compile_unlocked = dispatcher.compile

    @cache
    def place() -> Path | None:
        folder = _folder(name) if name else None
        return folder if folder and _attach(dispatcher, folder, what) else None

    def compile_with_lock(signature: Any) -> Any:
        with global_compiler_lock, loading():
            if folder := place():
                with _folder_lock(folder):
                    return compile_unlocked(signature)
            _announce(None, what)
            if name:
                _warn_unwritable()
            return compile_unlocked(signature)

    dispatcher.compile = compile_with_lock
