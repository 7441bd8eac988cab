"""zarr, behind two functions: an array to the files that store it, and back."""

from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from storage.format import Array

# Entries per chunk: 4 MB, so that large grids make few files and a slice reads little.
_CHUNK = 2**19


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks, room = [], _CHUNK
    for length in reversed(shape):
        pieces = max(1, round(length / room))  # 2^n + 1 points should not leave a sliver
        chunks.append(max(1, -(-length // pieces)))
        room = max(1, room // chunks[-1])
    return tuple(reversed(chunks))


def encode(array: Array) -> dict[str, bytes]:
    files: dict[str, Any] = {}
    data = array.data
    zarr.create_array(
        MemoryStore(files),
        shape=data.shape,
        dtype=data.dtype,
        chunks=_chunks(data.shape),
        # With these, even plain zarr does not take a lost or altered chunk for data.
        fill_value=np.nan if data.dtype.kind == "f" else data.dtype.kind != "b" and -1,
        compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
        config={"write_empty_chunks": True},
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=array.dimensions,
        attributes=array.attributes,
    )[...] = data
    return {name: files.pop(name).to_bytes() for name in sorted(files)}


def decode(files: dict[str, bytes]) -> np.ndarray:
    buffer = default_buffer_prototype().buffer
    store = MemoryStore({name: buffer.from_bytes(content) for name, content in files.items()})
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[...])
