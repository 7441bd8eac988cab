"""Conversion between an array and the zarr files that store it. Only this module imports zarr."""

import json
import sys
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc
from numcodecs.checksum32 import CRC32C
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from storage.format import METADATA, Array

# Entries per chunk: 4 MB, so that large grids make few files and a slice reads little.
_CHUNK = 2**19


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a chunk shape of about `_CHUNK` entries, filling the last axes first."""
    chunks, room = [], _CHUNK
    for length in reversed(shape):
        pieces = max(1, round(length / room))  # 2^n + 1 points should not leave a sliver
        chunks.append(max(1, -(-length // pieces)))
        room = max(1, room // chunks[-1])
    return tuple(reversed(chunks))


def _create(files: dict[str, Any], shape: Any, dtype: Any, dimensions: Any, attributes: Any) -> Any:
    """Create an empty zarr array whose files go into the dictionary `files`."""
    return zarr.create_array(
        MemoryStore(files),
        shape=shape,
        dtype=dtype,
        chunks=_chunks(shape),
        # With these, even plain zarr does not take a lost or altered chunk for data.
        fill_value=np.nan if dtype.kind == "f" else dtype.kind != "b" and -1,
        compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dimensions,
        attributes=attributes,
    )


@lru_cache(maxsize=256)
def _metadata(shape: Any, dtype: Any, dimensions: Any, attributes: str) -> bytes:
    """Return an array's zarr.json. The attributes come as JSON, so that they can be hashed."""
    _create(files := dict[str, Any](), shape, dtype, dimensions, json.loads(attributes))
    return files[METADATA].to_bytes()


def encode_with_zarr(array: Array) -> dict[str, bytes]:
    """Return an array's files by name, as zarr itself writes them."""
    data, files = array.data, dict[str, Any]()
    _create(files, data.shape, data.dtype, array.dimensions, array.attributes)[...] = data
    return {name: files.pop(name).to_bytes() for name in sorted(files)}


def encode(array: Array) -> dict[str, bytes]:
    """Return an array's files by name.

    zarr takes milliseconds per array, so an array of one chunk goes straight to the codecs.
    """
    data = array.data
    if _chunks(data.shape) != data.shape or not data.ndim or sys.byteorder != "little":
        return encode_with_zarr(array)
    chunk = Blosc("lz4", 3, Blosc.SHUFFLE).encode(np.ascontiguousarray(data).reshape(-1))
    key = data.shape, data.dtype, tuple(array.dimensions), json.dumps(array.attributes)
    return {"c" + ".0" * data.ndim: bytes(CRC32C().encode(chunk)), METADATA: _metadata(*key)}


def decode(files: dict[str, bytes]) -> np.ndarray:
    """Return the array that these files store. A single chunk bypasses zarr, as in `encode`."""
    if len(files) == 2:
        metadata = json.loads(files[METADATA])
        if metadata["chunk_grid"]["configuration"]["chunk_shape"] == metadata["shape"]:
            chunk = CRC32C().decode(files["c" + ".0" * len(metadata["shape"])])
            out = np.empty(metadata["shape"], np.dtype(metadata["data_type"]).newbyteorder("<"))
            Blosc().decode(chunk, out)
            return out
    buffer = default_buffer_prototype().buffer
    store = MemoryStore({name: buffer.from_bytes(content) for name, content in files.items()})
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[...])
