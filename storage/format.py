"""The archive format: its version, its names, and how things are hashed. See docs/archive.md."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

VERSION = 2
VERSION_KEY = "format_version"
KIND = "bellmanlp-archive"
METADATA = "zarr.json"
POINTS, FAILURES = "points", "failures"
#: Holds the lock, staged points and checkpoints, and is gone after a clean run.
WORK = ".bellmanlp-work"

Record = dict[str, Any]


class StorageError(Exception):
    """An archive is damaged, in use, or cannot be written."""


class NotAnArchive(StorageError):
    """A path holds something that this release cannot take for an archive."""


class Array(NamedTuple):
    data: np.ndarray
    dimensions: tuple[str, ...]
    attributes: Record | None = None
    #: Whether it may be kept in the point's attributes, where xarray does not see it.
    minor: bool = False


def record_digest(record: Any) -> str:
    text = json.dumps(record, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def array_digest(array: np.ndarray) -> str:
    """Hash an array's type, shape and little-endian bytes."""
    array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    digest = hashlib.sha256(f"{array.dtype.str}{list(array.shape)}".encode())
    digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def files_digest(files: Iterable[tuple[str, bytes]]) -> str:
    """Hash the stored files of an array, given in order of name."""
    digest = hashlib.sha256()
    for name, content in files:
        digest.update(f"{name}:{len(content)}:".encode())
        digest.update(content)
    return digest.hexdigest()


def sealed(record: Record) -> Record:
    record = {**record, VERSION_KEY: VERSION}
    return {**record, "checksum": record_digest(record)}


def group_metadata(attributes: Record) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, separators=(",", ":"), allow_nan=False).encode()


def attributes_of(metadata: bytes) -> Record | None:
    """Return a group's attributes, or None if this is not a group's metadata."""
    try:
        group = json.loads(metadata)
        whole = group["zarr_format"] == 3 and group["node_type"] == "group"
        return dict(group["attributes"]) if whole else None
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def is_sealed(record: Record) -> bool:
    try:
        rest = {key: value for key, value in record.items() if key != "checksum"}
        return record.get("checksum") == record_digest(rest)
    except ValueError:
        return False
