"""Dask arrays over anything that can be sliced."""

import uuid
from typing import Any

import dask.array
import numpy as np


def chunked(source: Any, chunks: tuple[int, ...]) -> Any:
    """Return a lazy Dask array over `source`, which has a shape and a dtype and can be sliced."""
    meta = np.empty((0,) * len(chunks), source.dtype)
    name = f"points-{uuid.uuid4().hex}"
    return dask.array.from_array(source, chunks, name=name, meta=meta, fancy=False, asarray=False)
