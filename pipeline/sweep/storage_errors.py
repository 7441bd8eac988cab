"""Brings the storage layer's errors into the one family that users catch."""

from collections.abc import Iterator
from contextlib import contextmanager

from storage.format import NotAnArchive, StorageError
from tasks.errors import ArchiveError, InputError


@contextmanager
def storage_errors() -> Iterator[None]:
    try:
        yield
    except NotAnArchive as error:
        raise InputError(str(error)) from None
    except StorageError as error:
        raise ArchiveError(str(error)) from None
