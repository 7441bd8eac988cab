"""One writer at a time.

A writer takes the kernel's lock, which dies with it. Some shared file systems have none, so it also
holds a lease: a numbered folder, which it touches now and then. Only one process can make the next
folder, and only once the last lease's holder is known to be dead, or has long been still.
"""

import errno
import fcntl
import os
import re
import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from storage.format import WORK, StorageError

# 524 is the kernel's own ENOTSUPP, which some parallel file systems let out.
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
    found = re.fullmatch(r"process (\d+) on (.*)", who)
    return int(found[1]) if found and found[2] == socket.gethostname() else None


def _lease(work: Path, kernel_says_free: bool, now: float) -> tuple[int, str | None]:
    """Return the last lease's number, and its holder if that may be alive."""
    number = max((int(path.suffix[1:]) for path in work.glob("lease.[0-9]*")), default=0)
    lease, who = work / f"lease.{number}", "just started"
    try:
        still = now - lease.stat().st_mtime
    except FileNotFoundError:
        return number, None
    with suppress(OSError):
        who = (lease / "holder").read_text() or who
    gone = (pid := local_process(who)) and not psutil.pid_exists(pid)
    if gone or still > _STALE_SECONDS or (kernel_says_free and (lease / "locked").exists()):
        return number, None
    return number, who


class Lock:
    def __init__(self, archive: Path) -> None:
        self.archive, self.work, self._released = archive, archive / WORK, threading.Event()

    def _try(self) -> bool:
        if (locked := _flock(self._held, fcntl.LOCK_EX)) is False:
            time.sleep(0.2)  # `holder` takes the lock for an instant
            locked = _flock(self._held, fcntl.LOCK_EX)
        if not os.path.samestat(os.fstat(self._held), (self.work / "lock").stat()):
            return False
        if locked is False:
            raise InUse(self.archive, os.read(self._held, 200).decode(errors="replace"))
        with suppress(PermissionError):
            os.utime(self._held)  # nodes' clocks may differ, so the file system's is used
        number, who = _lease(self.work, bool(locked), os.fstat(self._held).st_mtime)
        if who:
            raise InUse(self.archive, who)
        self._lease, self._next = (self.work / f"lease.{number + n}" for n in (1, 2))
        self._lease.mkdir()
        who = f"process {os.getpid()} on {socket.gethostname()}"
        with suppress(OSError):  # a full disk is reported by the first real write
            if locked:
                (self._lease / "locked").touch()
            (self._lease / "holder").write_text(who)
            os.ftruncate(self._held, 0)
            os.write(self._held, who.encode())
        return True

    def acquire(self) -> None:
        while True:
            # Either error means that another writer has just tidied up, or just come first.
            with suppress(FileNotFoundError, FileExistsError):
                self.work.mkdir(parents=True, exist_ok=True)
                self._held, taken = (
                    os.open(self.work / "lock", os.O_RDWR | os.O_CREAT, 0o666),
                    False,
                )
                try:
                    if taken := self._try():
                        break
                finally:
                    if not taken:
                        os.close(self._held)
        threading.Thread(target=self._keep_alive, daemon=True).start()

    def _keep_alive(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(self._lease)

    @property
    def _lost(self) -> bool:
        return self._next.exists() or not self._lease.exists()

    def check(self) -> None:
        """A writer that was suspended for long must not write over its successor's work."""
        if self._lost:
            raise StorageError(f"this run has lost its hold on {self.archive}; run it again")

    def release(self) -> None:
        self._released.set()
        if not self._lost:
            for lease in sorted(self.work.glob("lease.*"), key=self._lease.__eq__):
                shutil.rmtree(lease, ignore_errors=True)
            with suppress(OSError):
                (self.work / "lock").unlink()
                self.work.rmdir()
        os.close(self._held)


def holder(archive: Path) -> str | None:
    """Say who is writing an archive, if anyone is. This writes nothing."""
    try:
        with open(archive / WORK / "lock", "rb") as file:
            if (free := _flock(file.fileno(), fcntl.LOCK_SH)) is False:
                return file.read(200).decode(errors="replace") or "just started"
    except OSError:
        return None
    return _lease(archive / WORK, bool(free), time.time())[1]


@contextmanager
def reading(archive: Path) -> Iterator[None]:
    """Refuse an archive that is being written. It may be one that this user cannot write."""
    if who := holder(archive):
        raise InUse(archive, who)
    yield
