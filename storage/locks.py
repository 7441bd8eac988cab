"""The lock that allows an archive only one writer at a time.

A writer takes the kernel's file lock, which is released if the writer dies. Some shared file
systems have no such locks, so it also holds a lease: a numbered folder that it touches at
intervals. Only one process can create the next folder, and it may do so only once the holder of the
last lease is known to be dead, or has not touched it for a long time.
"""

import errno
import fcntl
import os
import re
import shutil
import socket
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from storage.format import WORK, StorageError

# 524 is the kernel's own ENOTSUPP, which some parallel file systems pass on to programs.
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524
_TOUCH_SECONDS, _STALE_SECONDS = 15.0, 180.0


class InUse(StorageError):
    def __init__(self, archive: Path, holder: str) -> None:
        super().__init__(
            f"{archive} is in use by another coordinator ({holder}); wait for it to end, or choose "
            "another archive"
        )


def _flock(descriptor: int, kind: int) -> bool | None:
    """Return whether the lock was taken; or None, if the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES, *_NO_LOCKS):
            raise
        return None if error.errno in _NO_LOCKS else False
    return True


def local_process(who: str) -> int | None:
    """Return a holder's process id, if it is on this machine."""
    match = re.fullmatch(r"process (\d+) on (.*)", who)
    return int(match[1]) if match and match[2] == socket.gethostname() else None


def _last_lease(work: Path, kernel_says_free: bool, now: float) -> tuple[int, str | None]:
    """Return the last lease's number, and its holder if that may be alive."""
    number = max((int(path.suffix[1:]) for path in work.glob("lease.[0-9]*")), default=0)
    lease, who = work / f"lease.{number}", "just started"
    try:
        idle = now - lease.stat().st_mtime
    except FileNotFoundError:
        return number, None
    with suppress(OSError):
        who = (lease / "holder").read_text() or who
    gone = (pid := local_process(who)) and not psutil.pid_exists(pid)
    if gone or idle > _STALE_SECONDS or (kernel_says_free and (lease / "locked").exists()):
        return number, None
    return number, who


class Lock:
    """An archive's write lock, made of the kernel's lock and a lease."""

    def __init__(self, archive: Path) -> None:
        self.archive, self.work, self._released = archive, archive / WORK, threading.Event()

    def _try_to_acquire(self) -> bool:
        """Take the lock and the next lease. Return False if the lock file has been replaced."""
        if (locked := _flock(self._descriptor, fcntl.LOCK_EX)) is False:
            time.sleep(0.2)  # `holder` takes the lock for an instant
            locked = _flock(self._descriptor, fcntl.LOCK_EX)
        if not os.path.samestat(os.fstat(self._descriptor), (self.work / "lock").stat()):
            return False
        if locked is False:
            raise InUse(self.archive, os.read(self._descriptor, 200).decode(errors="replace"))
        with suppress(PermissionError):
            os.utime(self._descriptor)  # nodes' clocks may differ, so the file system's is used
        number, who = _last_lease(self.work, bool(locked), os.fstat(self._descriptor).st_mtime)
        if who:
            raise InUse(self.archive, who)
        self._lease, self._next_lease = (self.work / f"lease.{number + n}" for n in (1, 2))
        self._lease.mkdir()
        who = f"process {os.getpid()} on {socket.gethostname()}"
        with suppress(OSError):  # a full disk is reported by the first real write
            if locked:
                (self._lease / "locked").touch()
            (self._lease / "holder").write_text(who)
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, who.encode())
        return True

    def acquire(self) -> None:
        """Take the lock, or raise `InUse` if another writer holds it."""
        while True:
            # Either error means that another writer has just tidied up, or just come first.
            with suppress(FileNotFoundError, FileExistsError), ExitStack() as undo:
                self.work.mkdir(parents=True, exist_ok=True)
                self._descriptor = os.open(self.work / "lock", os.O_RDWR | os.O_CREAT, 0o666)
                undo.callback(os.close, self._descriptor)
                if self._try_to_acquire():
                    undo.pop_all()
                    break
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def _keep_alive(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(self._lease)

    @property
    def _lost(self) -> bool:
        return self._next_lease.exists() or not self._lease.exists()

    def check(self) -> None:
        """Raise an error if another writer took the lease, as while this one was suspended."""
        if self._lost:
            raise StorageError(f"this run has lost its hold on {self.archive}; run it again")

    def release(self) -> None:
        """Release the lock. Its files are removed, unless another writer has taken over."""
        self._released.set()
        if not self._lost:
            for lease in sorted(self.work.glob("lease.*"), key=self._lease.__eq__):
                shutil.rmtree(lease, ignore_errors=True)
            with suppress(OSError):
                (self.work / "lock").unlink()
                self.work.rmdir()
        os.close(self._descriptor)


def holder(archive: Path) -> str | None:
    """Return a description of the process that is writing an archive, if any. Write nothing."""
    try:
        with open(archive / WORK / "lock", "rb") as file:
            if (free := _flock(file.fileno(), fcntl.LOCK_SH)) is False:
                return file.read(200).decode(errors="replace") or "just started"
    except OSError:
        return None
    return _last_lease(archive / WORK, bool(free), time.time())[1]


def wait_until_free(archive: Path, seconds: float) -> bool:
    """Wait up to `seconds` for an archive to have no writer, and return whether it has none."""
    deadline = time.monotonic() + seconds
    while (who := holder(archive)) and time.monotonic() < deadline:
        time.sleep(0.2)
    return not who


def check_free(archive: Path) -> None:
    """Raise `InUse` if the archive is being written. This needs no permission to write to it."""
    if who := holder(archive):
        raise InUse(archive, who)
