"""Writing an archive so that a point appears whole or not at all.

A point's files are staged in the work folder, synced, and renamed into place.
"""

from __future__ import annotations

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from storage import format as layout
from storage.format import FAILURES, METADATA, POINTS, Array, NotAnArchive, Record, StorageError
from storage.inline import to_inline
from storage.locks import Lock
from storage.reader import Reader

Files = Iterable[tuple[str, Any]]

# Rewriting the root for each of many quick points would take quadratic time.
_INDEX_SECONDS = 1.0
# The files that file managers put into every folder.
_CLUTTER = "desktop.ini", "thumbs.db", ".ds_store", ".directory", "icon\r"


def point_files(record: Record, arrays: Mapping[str, Array]) -> Iterator[tuple[str, bytes]]:
    """Yield the files of a point, an array at a time. This needs no access to the archive."""
    from storage.codec import encode

    entries: dict[str, Record] = {}
    for name, array in arrays.items():
        entries[name] = {"sha256": layout.array_digest(array.data)}
        if array.minor and (entry := to_inline(array)):
            entries[name] |= entry
            continue
        files = encode(array)
        entries[name] |= {"files": len(files), "files_sha256": layout.files_digest(files.items())}
        yield from ((f"{name}/{file}", content) for file, content in files.items())
    yield METADATA, layout.sealed_metadata({**record, "arrays": entries})


def _is_empty(folder: Path) -> bool:
    """Whether a folder holds only the work folder, and what file managers put into every one."""
    return all(name in (layout.WORK, *_CLUTTER) for name in map(str.lower, os.listdir(folder)))


def check_destination(path: Path) -> None:
    """Raise an error unless `path` is absent, an empty folder, or an archive's folder."""
    try:
        if path.is_dir() and _is_empty(path):
            return
        if path.is_dir():
            Reader(path)
        elif path.exists() or path.is_symlink():
            raise NotAnArchive(f"{path} is a file, and a zipped archive is read-only")
    except (NotAnArchive, OSError) as error:
        raise NotAnArchive(f"out: {error}; it was left untouched, so choose another path") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def _writing(archive: Path) -> Iterator[None]:
    """Turn an `OSError` into a `StorageError` that names the archive and the remedy."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write to {archive}: {error.strerror or error}. Finished points are safe; "
            "make room or fix the permissions, and run the same command again"
        ) from None


def can_stage(staging: Path) -> bool:
    """Return whether this process owns and can write a staging folder, whose name is unique."""
    try:
        return staging.stat().st_uid == os.getuid() and os.access(staging, os.W_OK)
    except OSError:
        return False


def stage(staging: Path, files: Files) -> Path:
    """Write and sync files in a new folder, and return it. Many processes may do so at once."""
    folder = staging / uuid.uuid4().hex
    folders, written = {"": folder}, []
    with _writing(staging.parent.parent):
        folder.mkdir()
        for name, content in files:
            array, _, file = name.rpartition("/")
            if array not in folders:
                folders.setdefault(array, folder / array).mkdir()
            written.append(folders[array] / file)
            written[-1].write_bytes(content)
        for path in (*written, *reversed(folders.values())):
            _sync(path)
    return folder


class Writer:
    """Write access to an archive. It is a context manager that holds the archive's lock."""

    def __init__(self, path: Path) -> None:
        self.path, self.work = path, path / layout.WORK
        self.checkpoints = self.work / "checkpoints"
        self.staging = (self.work / f"staging-{uuid.uuid4().hex}").absolute()
        self._lock, self._index_due, self._index_stale = Lock(path), 0.0, False
        self._new_folder = not os.path.lexists(path)

    def __enter__(self) -> Writer:
        check_destination(self.path)
        with _writing(self.path):
            self._lock.acquire()
            try:
                self._prepare()
            except BaseException:
                self._release()
                raise
        return self

    def _prepare(self) -> None:
        """Clear what a dead writer left, create the archive if need be, and mend its index."""
        for abandoned in self.work.glob("staging-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        self.staging.mkdir()
        self.checkpoints.mkdir(exist_ok=True)
        for partial in self.checkpoints.glob("*.npz.*"):
            partial.unlink(missing_ok=True)
        self.index: set[str] = set()
        self.plans: dict[str, Record] = {}
        self._new_archive = _is_empty(self.path)
        if self._new_archive:
            self._write_index()
        self.reader = Reader(self.path)
        self.index, self.plans = set(self.reader.expected()), dict(self.reader.plans)
        if not self.reader.root_intact or self.index != set(self.reader.indexed):
            self._write_index()
        for saved in self.checkpoints.glob("*.npz"):
            if saved.stem in self.index:  # its writer died between finishing and tidying up
                saved.unlink(missing_ok=True)
        self._ensure_group(POINTS)
        if (self.path / FAILURES).exists():
            self._ensure_group(FAILURES)

    def __exit__(self, kind: type | None, *_: object) -> None:
        try:
            with _writing(self.path):
                if self._index_stale:
                    self._write_index()
        except StorageError:
            if kind is None:  # otherwise the first error matters; the next run mends the index
                raise
        finally:
            self._release()
            if self._new_folder:
                with suppress(OSError):  # it is empty only after `withdraw`
                    self.path.rmdir()

    def _release(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        with suppress(OSError):
            self.checkpoints.rmdir()
        self._lock.release()

    def withdraw(self) -> None:
        """Remove the archive, if this writer created it and has put nothing in it."""
        if self._new_archive and not (self.index or self.plans):
            with _writing(self.path):
                self._remove(self.path / POINTS)
                (self.path / METADATA).unlink()

    def _replace(self, target: Path, content: bytes) -> None:
        """Write a file atomically."""
        self._lock.check()
        partial = self.staging / uuid.uuid4().hex
        partial.write_bytes(content)
        _sync(partial)
        partial.replace(target)
        _sync(target.parent)

    def _write_index(self) -> None:
        """Write the root's list of points and plans, and set when it is next due."""
        began, root = time.monotonic(), {"kind": layout.KIND, POINTS: sorted(self.index)}
        self._replace(self.path / METADATA, layout.sealed_metadata(root | {"plans": self.plans}))
        self._index_due = time.monotonic() + max(_INDEX_SECONDS, 50 * (time.monotonic() - began))
        self._index_stale = False

    def plan(self, name: str, plan: Record) -> None:
        """Record the points that an experiment asks for, replacing its earlier plan."""
        if self.plans.get(name) != plan:
            self.plans[name] = plan
            with _writing(self.path):
                self._write_index()

    def remove(self, points: list[str]) -> None:
        """Delete points. The index goes first, since a folder that it omits is still a point."""
        with _writing(self.path):
            self.index -= set(points)
            self._write_index()
            for point in points:
                self._remove(self.path / POINTS / point)
                self._remove(self.path / FAILURES / point)
                self.checkpoint(point).unlink(missing_ok=True)

    def _ensure_group(self, group: str) -> None:
        """Create a group, or mend its metadata."""
        target, content = self.path / group / METADATA, layout.group_metadata({})
        if not target.parent.exists():
            self._move_in(self.stage([(METADATA, content)]), target.parent)
        elif not target.exists() or layout.attributes_of(target.read_bytes()) != {}:
            self._replace(target, content)

    def stage(self, files: Files) -> Path:
        return stage(self.staging, files)

    def _remove(self, target: Path) -> None:
        """Delete a folder atomically, by first moving it into the staging folder."""
        self._lock.check()
        if target.exists():
            shutil.rmtree(target.rename(self.staging / uuid.uuid4().hex), ignore_errors=True)

    def _move_in(self, staged: Path, target: Path) -> None:
        """Rename a staged folder to `target`, and only then delete what was there before."""
        self._lock.check()
        former = target.rename(self.staging / uuid.uuid4().hex) if target.exists() else None
        try:
            staged.rename(target)
        except BaseException:
            if former and not target.exists():
                former.rename(target)
            raise
        _sync(target.parent)
        if former:
            shutil.rmtree(former, ignore_errors=True)

    def commit(self, point: str, staged: Path) -> None:
        """Move a staged point into place, and delete any failure or checkpoint that it had."""
        with _writing(self.path):
            self._move_in(staged, self.path / POINTS / point)
            self._remove(self.path / FAILURES / point)
            self.checkpoint(point).unlink(missing_ok=True)
            self.index.add(point)
            self._index_stale = True
            if time.monotonic() > self._index_due:
                self._write_index()

    def amend(self, record: Record) -> None:
        """Replace a point's attributes, in one step."""
        target = self.path / POINTS / record["id"] / METADATA
        with _writing(self.path):
            self._replace(target, layout.sealed_metadata(record))

    def record_failure(self, record: Record) -> None:
        """Record that a point failed. One under repair keeps its files, but counts as failed."""
        with _writing(self.path):
            if (self.path / POINTS / record["id"]).exists():
                record = record | {layout.REPAIR: True}
            self._ensure_group(FAILURES)
            staged = self.stage([(METADATA, layout.sealed_metadata(record))])
            self._move_in(staged, self.path / FAILURES / record["id"])
            if record["id"] in self.index:
                self.index.remove(record["id"])
                self._write_index()
            self.checkpoint(record["id"]).unlink(missing_ok=True)

    def checkpoint(self, point: str) -> Path:
        """Return the path of a point's checkpoint."""
        return (self.checkpoints / f"{point}.npz").absolute()
