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
#: Stored with each point, to say which checks it has passed: version 0.1 wrote nothing, and
#: version 0.2 wrote true, which is 1.
AUDITED, CHECKS = "audited", 2
#: Marks a failure to solve again a point that is damaged or wrong, whose files are still there.
REPAIR = "repair"
#: The number of a point's states that have no feasible plan. It is absent if there are none.
DEAD_STATES = "dead_states"
#: At any depth of a point's description, this key holds details that stay out of its id.
DETAILS = "as given"

Record = dict[str, Any]


class StorageError(Exception):
    """An archive is damaged, in use, or cannot be written."""


class Damaged(StorageError):
    """A point's files are missing or altered, so that solving it again loses nothing."""


class NotAnArchive(StorageError):
    """A path holds something that this release cannot take for an archive."""


class Array(NamedTuple):
    """An array to be stored, with the names of its dimensions."""

    data: np.ndarray
    dimensions: tuple[str, ...]
    attributes: Record | None = None
    #: Whether it may be kept in the point's attributes, where xarray does not see it.
    minor: bool = False


def record_digest(record: Any) -> str:
    """Return the SHA-256 of a record's canonical JSON."""
    text = json.dumps(record, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def is_from_an_earlier_release(record: Record) -> bool:
    """Return whether a point was stored before the latest of this release's checks existed."""
    return record.get(AUDITED, 0) < CHECKS


def without_details(record: Any) -> Any:
    """Return the part of a description that an id covers."""
    if isinstance(record, dict):
        return {key: without_details(value) for key, value in record.items() if key != DETAILS}
    if isinstance(record, list):
        return [without_details(v) if isinstance(v, dict | list) else v for v in record]
    return record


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


def group_metadata(attributes: Record) -> bytes:
    """Return the zarr.json of a group with these attributes."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, separators=(",", ":"), allow_nan=False).encode()


def _without_checksum(record: Record) -> Record:
    return {key: value for key, value in record.items() if key != "checksum"}


def sealed_metadata(record: Record) -> bytes:
    """Return a group's zarr.json for a record, with the format's version and a new checksum."""
    record = _without_checksum(record) | {VERSION_KEY: VERSION}
    return group_metadata(record | {"checksum": record_digest(record)})


def attributes_of(metadata: bytes) -> Record | None:
    """Return a group's attributes, or None if this is not a group's metadata."""
    try:
        group = json.loads(metadata)
        is_group = group["zarr_format"] == 3 and group["node_type"] == "group"
        return dict(group["attributes"]) if is_group else None
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def is_sealed(record: Record) -> bool:
    """Return whether a record matches its own checksum."""
    try:
        return record.get("checksum") == record_digest(_without_checksum(record))
    except ValueError:
        return False
