"""One writer at a time. The operating system releases the lock if its holder dies."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from storage.format import WORK, StorageError


class InUse(StorageError):
    def __init__(self, archive: Path, holder: str) -> None:
        super().__init__(
            f"{archive} is in use by another coordinator ({holder}); wait for it to end, or choose "
            "another archive"
        )


class Lock:
    def __init__(self, archive: Path) -> None:
        self.archive, self.path = archive, archive / WORK / "lock"

    def acquire(self) -> None:
        while True:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._held = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
                fcntl.flock(self._held, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except FileNotFoundError:  # the last writer has just tidied up
                continue
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
                holder = os.read(self._held, 200).decode(errors="replace")
                os.close(self._held)
                if error.errno == errno.EAGAIN:
                    raise InUse(self.archive, holder) from None
                raise StorageError(
                    f"{self.archive} is on a file system without locks; choose another place"
                ) from None
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._held), self.path.stat()):
                    break
            os.close(self._held)
        with suppress(OSError):
            os.ftruncate(self._held, 0)
            os.write(self._held, f"process {os.getpid()} on {socket.gethostname()}".encode())

    def release(self) -> None:
        with suppress(OSError):
            self.path.unlink()
            self.path.parent.rmdir()
        os.close(self._held)


def holder(archive: Path) -> str | None:
    """Say who is writing an archive, if anyone is. This writes nothing."""
    try:
        with open(archive / WORK / "lock", "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return file.read(200).decode(errors="replace") or "just started"
    except OSError:
        pass
    return None


@contextmanager
def reading(archive: Path) -> Iterator[None]:
    """Refuse an archive that is being written. It may be one that this user cannot write."""
    if who := holder(archive):
        raise InUse(archive, who)
    yield
