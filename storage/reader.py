"""Reading an archive, from a directory or a zip file. Whatever is read is checked."""

import json
import os
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from storage import format as layout
from storage.format import FAILURES, METADATA, POINTS, NotAnArchive, Record, StorageError
from storage.inline import is_inline, restored

_UNREADABLE = (OSError, KeyError, zipfile.BadZipFile, zlib.error, EOFError)


def _is_litter(name: str) -> bool:
    """Whether a file manager, rather than this package, left the file."""
    return name.startswith(".") or name in ("Thumbs.db", "__MACOSX")


class _Directory:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, key: str) -> bytes:
        with open(f"{self.path}/{key}", "rb") as file:
            return file.read()

    def names(self, key: str) -> list[str]:
        try:
            return sorted(n for n in os.listdir(f"{self.path}/{key}") if not _is_litter(n))
        except (FileNotFoundError, NotADirectoryError):
            return []


class _Zip:
    def __init__(self, path: Path) -> None:
        self.file = zipfile.ZipFile(path)
        roots = [n for n in self.file.namelist() if n.rpartition("/")[2] == METADATA]
        self.prefix = min(roots, key=len, default="").removesuffix(METADATA)
        self.children: dict[str, set[str]] = defaultdict(set)
        for name in self.file.namelist():
            parts = name.removeprefix(self.prefix).rstrip("/").split("/")
            for depth, part in enumerate(parts):
                if part and not _is_litter(part):
                    self.children["/".join(parts[:depth])].add(part)

    def __reduce__(self) -> tuple[type, tuple[str | None]]:
        return _Zip, (self.file.filename,)

    def read(self, key: str) -> bytes:
        return self.file.read(self.prefix + key)

    def names(self, key: str) -> list[str]:
        return sorted(self.children.get(key, ()))


class Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: _Directory | _Zip
        if path.is_dir():
            self.files = _Directory(path)
        elif not path.exists():
            raise NotAnArchive(f"{path} does not exist; give the path of an archive")
        else:
            try:
                self.files = _Zip(path)
            except _UNREADABLE:
                raise NotAnArchive(f"{path} is not an archive, or a whole zip of one") from None
        root = self._attributes(METADATA) or {}
        ours = root.get("kind") == layout.KIND
        #: Whether the root's list of points can be trusted.
        self.root_intact = ours and layout.is_sealed(root)
        self.indexed: list[str] = root.get(POINTS, []) if self.root_intact else []
        #: By name, what each experiment last asked for. Format 1 has none.
        self.plans: dict[str, Record] = root.get("plans", {}) if self.root_intact else {}
        self._check_version(root if ours else {})
        if not ours and not self._holds_a_point():
            raise NotAnArchive(f"{path} is not a bellmanlp archive")

    def _check_version(self, record: Record) -> None:
        version = record.get(layout.VERSION_KEY)
        if isinstance(version, int) and version > layout.VERSION:
            raise NotAnArchive(
                f"{self.path} has archive format {version}, newer than format {layout.VERSION} "
                "that this release reads; upgrade bellmanlp"
            )

    def _holds_a_point(self) -> bool:
        """A damaged root does not stop an archive from being recognised and repaired."""
        for point in self.ids(POINTS)[:20]:
            record = self._attributes(f"{POINTS}/{point}/{METADATA}")
            if record and layout.is_sealed(record):
                self._check_version(record)
                return True
        return False

    def _attributes(self, key: str) -> Record | None:
        try:
            return layout.attributes_of(self.files.read(key))
        except _UNREADABLE:
            return None

    def damaged(self, point: str, what: str) -> StorageError:
        return StorageError(
            f"point {point} of {self.path} is damaged: {what}; run its experiment again to "
            "repair it"
        )

    def structure_faults(self) -> list[str]:
        faults = [] if self.root_intact else [f"the root's {METADATA} is damaged"]
        for group in (POINTS, FAILURES):
            if self.files.names(group) and self._attributes(f"{group}/{METADATA}") is None:
                faults.append(f"{group}/{METADATA} is damaged")
        return faults

    def ids(self, group: str) -> list[str]:
        return [name for name in self.files.names(group) if name != METADATA]

    def expected(self) -> list[str]:
        """Return the points that are present, or that the root says should be."""
        return sorted({*self.indexed, *self.ids(POINTS)})

    def record(self, point: str, group: str = POINTS) -> Record:
        record = self._attributes(f"{group}/{point}/{METADATA}")
        if record is None and not self.files.names(f"{group}/{point}"):
            raise self.damaged(point, "it is missing")
        if record is None or not layout.is_sealed(record) or record.get("id") != point:
            raise self.damaged(point, "its attributes fail their checksum")
        self._check_version(record)
        return record

    def _stored(self, point: str, name: str) -> Iterator[tuple[str, bytes]]:
        folder = f"{POINTS}/{point}/{name}"
        try:
            for file in self.files.names(folder):
                content = self.files.read(f"{folder}/{file}")
                # git may have rewritten the line ends of text, which JSON does not mind.
                yield file, content.replace(b"\r\n", b"\n") if file == METADATA else content
        except _UNREADABLE as error:
            raise self.damaged(point, f"{name} cannot be read ({error})") from None

    def _check_files(self, record: Record, name: str, files: Iterator[tuple[str, bytes]]) -> None:
        point, entry = record["id"], record["arrays"][name]
        if not is_inline(entry) and layout.files_digest(files) != entry["files_sha256"]:
            lost = entry["files"] - len(self.files.names(f"{POINTS}/{point}/{name}"))
            what = f"is missing {lost} chunk or file(s)" if lost > 0 else "fails its checksum"
            raise self.damaged(point, f"{name} {what}")

    def check(self, point: str) -> Record:
        """Check every stored byte of a point without decoding it, and return its record."""
        record = self.record(point)
        for name in record["arrays"]:
            self._check_files(record, name, self._stored(point, name))
        return record

    def array(self, record: Record, name: str) -> np.ndarray:
        if is_inline(entry := record["arrays"][name]):
            return restored(entry)
        from storage.codec import decode

        files = dict(self._stored(record["id"], name))
        self._check_files(record, name, iter(files.items()))
        try:
            array = decode(files)
        except Exception:  # a codec may fail in any of a dozen ways
            array = np.empty(0)
        if layout.array_digest(array) != entry["sha256"]:
            raise self.damaged(record["id"], f"{name} fails its checksum")
        return array

    def sizes(self, record: Record, name: str) -> dict[str, int]:
        """Return a stored array's length along each dimension, without reading it."""
        try:
            own = json.loads(self.files.read(f"{POINTS}/{record['id']}/{name}/{METADATA}"))
            return dict(zip(own["dimension_names"], own["shape"], strict=True))
        except (*_UNREADABLE, ValueError, TypeError):
            raise self.damaged(record["id"], f"{name} cannot be read") from None

    def files_of(self, point: str) -> Iterator[tuple[str, bytes]]:
        """Yield a point's files, each array's once they have passed their checksum."""
        record = self.record(point)
        for name in record["arrays"]:
            self._check_files(record, name, iter(files := list(self._stored(point, name))))
            yield from ((f"{name}/{file}", content) for file, content in files)
        yield METADATA, layout.group_metadata(record)

    def everything(self) -> Iterator[tuple[str, bytes]]:
        """Yield the files of the whole archive, checked."""
        for fault in self.structure_faults():
            raise StorageError(f"{self.path}: {fault}; run an experiment into it to repair it")
        yield METADATA, self.files.read(METADATA)
        for group in filter(self.files.names, (POINTS, FAILURES)):
            yield f"{group}/{METADATA}", layout.group_metadata({})
        for point in self.expected():
            yield from ((f"{POINTS}/{point}/{name}", own) for name, own in self.files_of(point))
        for point in self.ids(FAILURES):
            yield (
                f"{FAILURES}/{point}/{METADATA}",
                layout.group_metadata(self.record(point, FAILURES)),
            )
