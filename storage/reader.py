"""Reading an archive, from a directory or a zip file. Whatever is read is checked."""

import json
import os
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from storage import format as layout
from storage.format import FAILURES, METADATA, POINTS, Damaged, NotAnArchive, Record, StorageError
from storage.inline import from_inline, is_inline

_UNREADABLE = (OSError, KeyError, zipfile.BadZipFile, zlib.error, EOFError)
_MISSING = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
# Any other name is a foreign file: file managers and cloud drives leave some in every folder.
_POINT_ID = re.compile(r"[0-9a-f]{20}")
_ARRAY_FILE = re.compile(r"zarr\.json|c(\.\d+)*")


class _Directory:
    """The files of an archive that is a folder."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def _access_error(self, key: str, error: OSError) -> StorageError:
        """Return an error that is not `Damaged`: a refusal or a busy disk needs no repair."""
        return StorageError(
            f"cannot read {self.path / key}: {error.strerror or error}. It was left as it is; "
            "check the permissions and the disk, and try again"
        )

    def read(self, key: str) -> bytes:
        try:
            with open(f"{self.path}/{key}", "rb") as file:
                return file.read()
        except _MISSING:
            raise
        except OSError as error:
            raise self._access_error(key, error) from None

    def names(self, key: str) -> list[str]:
        try:
            return sorted(os.listdir(f"{self.path}/{key}"))
        except _MISSING:
            return []
        except OSError as error:
            raise self._access_error(key, error) from None


class _Zip:
    """The files of a zipped archive, whose root may lie in a folder within the zip."""

    def __init__(self, path: Path) -> None:
        self.file = zipfile.ZipFile(path)
        roots = [n for n in self.file.namelist() if n.rpartition("/")[2] == METADATA]
        self.prefix = min(roots, key=len, default="").removesuffix(METADATA)
        self.children: dict[str, set[str]] = defaultdict(set)
        for name in self.file.namelist():
            parts = name.removeprefix(self.prefix).rstrip("/").split("/")
            for depth, part in enumerate(parts):
                if part:
                    self.children["/".join(parts[:depth])].add(part)

    def __reduce__(self) -> tuple[type, tuple[str | None]]:
        return _Zip, (self.file.filename,)

    def read(self, key: str) -> bytes:
        return self.file.read(self.prefix + key)

    def names(self, key: str) -> list[str]:
        return sorted(self.children.get(key, ()))


class Reader:
    """Read access to an archive's points, each of which is named by its id."""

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
        is_archive = root.get("kind") == layout.KIND
        #: Whether the root's list of points can be trusted.
        self.root_intact = is_archive and layout.is_sealed(root)
        #: The ids that the root lists.
        self.indexed: list[str] = root.get(POINTS, []) if self.root_intact else []
        #: By name, what each experiment last asked for. Format 1 has none.
        self.plans: dict[str, Record] = root.get("plans", {}) if self.root_intact else {}
        self._check_version(root if is_archive else {})
        if not is_archive and not self._holds_a_point():
            raise NotAnArchive(f"{path} is not a bellmanlp archive")

    def _check_version(self, record: Record) -> None:
        version = record.get(layout.VERSION_KEY)
        if isinstance(version, int) and version > layout.VERSION:
            raise NotAnArchive(
                f"{self.path} has archive format {version}, newer than format {layout.VERSION} "
                "that this release reads; upgrade bellmanlp"
            )

    def _holds_a_point(self) -> bool:
        """Return whether an intact point shows this to be an archive, though its root is bad."""
        for point in self.ids(POINTS)[:20]:
            record = self._attributes(f"{POINTS}/{point}/{METADATA}")
            if record and layout.is_sealed(record):
                self._check_version(record)
                return True
        return False

    def _attributes(self, key: str) -> Record | None:
        """Return the attributes in a group's metadata file, or None if they cannot be read."""
        try:
            return layout.attributes_of(self.files.read(key))
        except _UNREADABLE:
            return None

    def _damage_error(self, point: str, what: str) -> Damaged:
        return Damaged(
            f"point {point} of {self.path} is damaged: {what}; run its experiment again to "
            "repair it"
        )

    def structure_faults(self) -> list[str]:
        """Return a message for each damaged metadata file of the root and of its two groups."""
        faults = [] if self.root_intact else [f"the root's {METADATA} is damaged"]
        for group in (POINTS, FAILURES):
            if self._has_group(group) and self._attributes(f"{group}/{METADATA}") is None:
                faults.append(f"{group}/{METADATA} is damaged")
        return faults

    def _has_group(self, group: str) -> bool:
        return any(n == METADATA or _POINT_ID.fullmatch(n) for n in self.files.names(group))

    def ids(self, group: str) -> list[str]:
        """Return the ids in a group, ignoring a removed point's folder of foreign files."""
        listed = set(self.indexed if group == POINTS else ())
        return [
            name
            for name in filter(_POINT_ID.fullmatch, self.files.names(group))
            if name in listed or METADATA in self.files.names(f"{group}/{name}")
        ]

    def expected(self) -> list[str]:
        """Return the ids of the points that are present, or that the root lists.

        A point whose repair failed is left out, since it counts as a failure. So are the names of
        foreign files, which earlier releases listed in the root.
        """
        points = {*filter(_POINT_ID.fullmatch, self.indexed), *self.ids(POINTS)}
        for point in points & set(self.ids(FAILURES)):
            if (self._attributes(f"{FAILURES}/{point}/{METADATA}") or {}).get(layout.REPAIR):
                points.remove(point)
        return sorted(points)

    def _array_file_names(self, point: str, name: str) -> list[str]:
        return list(filter(_ARRAY_FILE.fullmatch, self.files.names(f"{POINTS}/{point}/{name}")))

    def record(self, point: str, group: str = POINTS) -> Record:
        """Return a point's attributes, or raise `Damaged` if they fail their checksum."""
        record = self._attributes(f"{group}/{point}/{METADATA}")
        if record is None and not self.files.names(f"{group}/{point}"):
            raise self._damage_error(point, "it is missing")
        if record is None or not layout.is_sealed(record) or record.get("id") != point:
            raise self._damage_error(point, "its attributes fail their checksum")
        self._check_version(record)
        return record

    def _read_array_files(self, point: str, name: str) -> Iterator[tuple[str, bytes]]:
        folder = f"{POINTS}/{point}/{name}"
        try:
            for file in self._array_file_names(point, name):
                content = self.files.read(f"{folder}/{file}")
                # git may have rewritten the line ends of text, which JSON does not mind.
                yield file, content.replace(b"\r\n", b"\n") if file == METADATA else content
        except _UNREADABLE as error:
            raise self._damage_error(point, f"{name} cannot be read ({error})") from None

    def _check_files(self, record: Record, name: str, files: Iterable[tuple[str, bytes]]) -> None:
        """Raise `Damaged` unless an array's files match the checksum in the point's record."""
        point, entry = record["id"], record["arrays"][name]
        if not is_inline(entry) and layout.files_digest(files) != entry["files_sha256"]:
            missing = entry["files"] - len(self._array_file_names(point, name))
            what = f"is missing {missing} chunk or file(s)" if missing > 0 else "fails its checksum"
            raise self._damage_error(point, f"{name} {what}")

    def check(self, point: str) -> Record:
        """Check every stored byte of a point without decoding it, and return its record."""
        record = self.record(point)
        for name in record["arrays"]:
            self._check_files(record, name, self._read_array_files(point, name))
        return record

    def array(self, record: Record, name: str) -> np.ndarray:
        """Return one of a point's arrays, checked both before and after it is decoded."""
        if is_inline(entry := record["arrays"][name]):
            return from_inline(entry)
        from storage.codec import decode

        files = dict(self._read_array_files(record["id"], name))
        self._check_files(record, name, files.items())
        try:
            array = decode(files)
        except MemoryError:
            raise
        except Exception:  # a codec may fail in any of a dozen ways
            array = np.empty(0)
        if layout.array_digest(array) != entry["sha256"]:
            raise self._damage_error(record["id"], f"{name} fails its checksum")
        return array

    def sizes(self, record: Record, name: str) -> dict[str, int]:
        """Return a stored array's length along each dimension, without reading it."""
        try:
            metadata = json.loads(self.files.read(f"{POINTS}/{record['id']}/{name}/{METADATA}"))
            return dict(zip(metadata["dimension_names"], metadata["shape"], strict=True))
        except (*_UNREADABLE, ValueError, TypeError):
            raise self._damage_error(record["id"], f"{name} cannot be read") from None

    def point_files(self, point: str) -> Iterator[tuple[str, bytes]]:
        """Yield a point's files, each array's once they have passed their checksum."""
        record = self.record(point)
        for name in record["arrays"]:
            self._check_files(record, name, files := list(self._read_array_files(point, name)))
            yield from ((f"{name}/{file}", content) for file, content in files)
        yield METADATA, layout.group_metadata(record)

    def everything(self) -> Iterator[tuple[str, bytes]]:
        """Yield the files of the whole archive, checked."""
        for fault in self.structure_faults():
            raise StorageError(f"{self.path}: {fault}; run an experiment into it to repair it")
        yield METADATA, self.files.read(METADATA)
        for group in filter(self._has_group, (POINTS, FAILURES)):
            yield f"{group}/{METADATA}", layout.group_metadata({})
        for point in self.expected():
            yield from (
                (f"{POINTS}/{point}/{name}", data) for name, data in self.point_files(point)
            )
        for point in self.ids(FAILURES):
            record = self.record(point, FAILURES)
            yield f"{FAILURES}/{point}/{METADATA}", layout.group_metadata(record)
