"""All of an archive's points as one lazy dataset, with a dimension for each swept key."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray

from bellmanlp._results import tables
from pipeline.cluster.arrays import chunked
from storage.format import Record
from tasks.errors import InputError

# A chunk holds whole points: as many as fit in this many entries, and are quick to read.
_CHUNK_ENTRIES, _CHUNK_POINTS = 2**21, 16
# Keys whose combinations are emptier than this make one dimension of points instead.
_SPARSEST = 0.02
_SCALARS = "gap", "seconds", *tables.MOMENTS, "grid_error"


class Layout(NamedTuple):
    """What can be told of a point without reading its arrays."""

    sizes: dict[str, int]
    #: The checksum of each array that is neither a result nor over several axes.
    checksums: dict[str, str]


@dataclass
class _Stack:
    """One variable of every point, padded with NaN."""

    #: Returns one variable of one point, or None if it has none.
    read: Callable[[str, str], np.ndarray | None]
    name: str
    ids: np.ndarray
    inner: tuple[int, ...]
    dtype: np.dtype

    def __post_init__(self) -> None:
        self.shape = (*self.ids.shape, *self.inner)
        self.ndim = len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        ids, rest = np.asarray(self.ids[(*key[: self.ids.ndim], ...)]), key[self.ids.ndim :]
        shape = np.broadcast_to(False, self.inner)[rest].shape
        out = np.full((*ids.shape, *shape), np.nan if self.dtype.kind == "f" else -1, self.dtype)
        for place, point in np.ndenumerate(ids):
            if point and out.size and (own := self.read(point, self.name)) is not None:
                if own.shape != self.inner:
                    pads = [(0, n - m) for n, m in zip(self.inner, own.shape, strict=True)]
                    own = np.pad(own.astype(float), pads, constant_values=np.nan)
                out[place] = own[rest]
        return out


def _coordinate(values: list[Any]) -> tuple[np.ndarray, list[int]]:
    if all(isinstance(value, int | float) for value in values):
        own = np.array(values)
    else:
        own = np.array(["" if value is None else str(tables.cell(value)) for value in values])
    levels, places = np.unique(own, return_inverse=True)
    return levels, places.tolist()


def _arranged(cells: list[tuple[Record, Record]]) -> tuple[dict[str, Any], np.ndarray]:
    """Return the coordinates, and each combination's place in `cells`, or -1."""
    rows = [row | {"params": row["params"] | own, "swept": own} for row, own in cells]
    swept = [
        key
        for key in dict.fromkeys(key for _, own in cells for key in own)
        if key in tables.inputs(rows[0]) or len(rows) > 1
    ]
    keys = list(dict.fromkeys([*swept, *tables.telling(rows)]))
    each = {key: _coordinate([tables.inputs(row).get(key) for row in rows]) for key in keys}
    shape = tuple(len(levels) for levels, _ in each.values())
    places = list(zip(*(own for _, own in each.values()), strict=True)) or [()] * len(rows)
    ids = {(place, row["id"]) for place, row in zip(places, rows, strict=True)}
    if (
        len(keys) > 20
        or len(rows) + 20 < _SPARSEST * math.prod(shape)
        or len(ids) > len(set(places))
    ):
        listed = {key: ("point", levels[own]) for key, (levels, own) in each.items()}
        return {"point": ("point", np.arange(len(rows)))} | listed, np.arange(len(rows))
    grid = np.full(shape, -1)
    for n, place in enumerate(places):
        grid[place] = n
    return {key: (key, levels) for key, (levels, _) in each.items()}, grid


def stacked(
    cells: list[tuple[Record, Record]],
    layouts: dict[str, Layout],
    sample: Callable[[str], xarray.Dataset],
    read: Callable[[str, str], np.ndarray | None],
) -> xarray.Dataset:
    """`cells` pairs each row with swept values that name it; `layouts` has those with arrays."""
    coordinates, grid = _arranged(cells)
    outer = tuple(name for name, (axis, _) in coordinates.items() if name == axis)
    flat = [tables.flat(row) for row, _ in cells]

    def spread(values: list[Any], nothing: Any) -> np.ndarray:
        return np.asarray(np.array([*(nothing if v is None else v for v in values), nothing])[grid])

    variables: dict[str, Any] = {}
    found = (name for row, _ in cells for name in tables.findings(row))
    for name in dict.fromkeys([*_SCALARS, *found]):
        values = [own.get(name) for own in flat]
        if all(isinstance(v, int | float | None) for v in values) and any(
            v is not None for v in values
        ):
            variables[name] = outer, spread(values, np.nan).astype(float)
    variables["status"] = outer, spread([own["status"] for own in flat], "missing")
    variables["id"] = outer, spread([own["id"] for own in flat], "")
    if layouts:
        ids = spread([row["id"] * (row["id"] in layouts) for row, _ in cells], "")
        arrays, axes = _per_state(outer, ids, layouts, sample, read)
        taken = {*arrays, *axes}
        variables = {
            f"{n}_column" if n in taken else n: own for n, own in variables.items()
        } | arrays
        names = {
            name: f"param_{name}"
            for name in coordinates
            if name in (*variables, *axes, *next(iter(layouts.values())).sizes)
        }
    else:
        axes, names = {}, {name: f"param_{name}" for name in coordinates if name in variables}

    def renamed(dims: Any, data: Any) -> tuple[Any, Any]:
        own = (dims,) if isinstance(dims, str) else dims
        count = len(outer) if own[: len(outer)] == outer else 0
        return (*(names.get(dim, dim) for dim in own[:count]), *own[count:]), data

    coordinates = {
        names.get(n, n): (names.get(axis, axis), own) for n, (axis, own) in coordinates.items()
    }
    coordinates |= {
        name: renamed(*own) if isinstance(own[0], tuple) else own for name, own in axes.items()
    }
    return xarray.Dataset({name: renamed(*own) for name, own in variables.items()}, coordinates)


def _per_state(
    outer: tuple[str, ...],
    ids: np.ndarray,
    layouts: dict[str, Layout],
    sample: Callable[[str], xarray.Dataset],
    read: Callable[[str, str], np.ndarray | None],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the variables over the states, and the states' coordinates."""
    if len(kinds := {tuple(layout.sizes) for layout in layouts.values()}) > 1:
        listed = " and ".join(f"({', '.join(kind)})" for kind in sorted(kinds)[:2])
        raise InputError(
            f"to_xarray: the points have different axes, {listed}; pick one model's, as in "
            "to_xarray(experiment=...)"
        )
    first = sample(next(iter(layouts)))
    sizes = {axis: max(own.sizes[axis] for own in layouts.values()) for axis in kinds.pop()}
    ragged = {
        axis for axis, n in sizes.items() if any(own.sizes[axis] < n for own in layouts.values())
    }
    differs = {
        str(name)
        for name, own in first.coords.items()
        if own.dims[0] in ragged
        or len({one.checksums.get(str(name)) for one in layouts.values()}) > 1
    }
    dims = {axis: f"{axis}_index" if axis in differs else axis for axis in sizes}

    def lazy(name: str, own: xarray.DataArray) -> tuple[Any, Any]:
        inner = tuple(sizes[str(axis)] for axis in own.dims)
        dtype = own.dtype if ids.astype(bool).all() and not ragged else np.dtype(float)
        chunks, room = list[int](), min(_CHUNK_POINTS, max(_CHUNK_ENTRIES // math.prod(inner), 1))
        for length in reversed(ids.shape):
            chunks.insert(0, min(length, room))
            room = max(room // length, 1)
        source = _Stack(read, name, ids, inner, dtype)
        return (*outer, *(dims[str(axis)] for axis in own.dims)), chunked(source, (*chunks, *inner))

    axes = {
        str(name): lazy(str(name), own) if name in differs else (dims[str(own.dims[0])], own.values)
        for name, own in first.coords.items()
    }
    return {str(name): lazy(str(name), own) for name, own in first.data_vars.items()}, axes
