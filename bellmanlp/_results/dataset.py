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
# If points fill less than this share of the keys' combinations, they lie along one dimension.
_SPARSEST = 0.02
_SCALARS = "gap", "seconds", *tables.MOMENTS, "grid_error"


class Layout(NamedTuple):
    """The shape and the grids of a point, as far as they are known without reading its arrays."""

    sizes: dict[str, int]
    #: The checksum of each array that is neither a result nor over several axes.
    checksums: dict[str, str]
    has_dead_ends: bool = False


@dataclass
class _Stack:
    """One variable of all points, as an array that reads a point only when it is indexed.

    Its shape is that of `ids` followed by `inner`. Missing points and short grids are NaN.
    """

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
            if point and out.size and (array := self.read(point, self.name)) is not None:
                if array.shape != self.inner:
                    pads = [(0, n - m) for n, m in zip(self.inner, array.shape, strict=True)]
                    array = np.pad(array.astype(float), pads, constant_values=np.nan)
                out[place] = array[rest]
        return out


def _coordinate(values: list[Any]) -> tuple[np.ndarray, list[int]]:
    """Return the sorted distinct values, as numbers or else text, and the index of each value."""
    if all(isinstance(value, int | float) for value in values):
        array = np.array(values)
    else:
        array = np.array(["" if value is None else str(tables.cell(value)) for value in values])
    levels, places = np.unique(array, return_inverse=True)
    return levels, places.tolist()


def _arranged(cells: list[tuple[Record, Record]]) -> tuple[dict[str, Any], np.ndarray]:
    """Return the swept keys' coordinates, and an array of each combination's index in `cells`.

    A missing combination has the index -1. If the keys are too many, their combinations are too
    sparse, or they do not tell the points apart, there is one dimension, `point`, instead.
    """
    rows = [row | {"params": row["params"] | swept, "swept": swept} for row, swept in cells]
    swept = [key for row in rows for key in row["swept"]]
    if len(rows) == 1:
        swept = [key for key in swept if key in tables.inputs(rows[0])]
    keys = list(dict.fromkeys([*swept, *tables.distinguishing_inputs(rows)]))
    by_key = {key: _coordinate([tables.inputs(row).get(key) for row in rows]) for key in keys}
    shape = tuple(len(levels) for levels, _ in by_key.values())
    places = list(zip(*(index for _, index in by_key.values()), strict=True)) or [()] * len(rows)
    ids = {(place, row["id"]) for place, row in zip(places, rows, strict=True)}
    is_sparse = len(rows) + 20 < _SPARSEST * math.prod(shape)
    if len(keys) > 20 or is_sparse or len(ids) > len(set(places)):
        listed = {key: ("point", levels[index]) for key, (levels, index) in by_key.items()}
        return {"point": ("point", np.arange(len(rows)))} | listed, np.arange(len(rows))
    grid = np.full(shape, -1)
    for n, place in enumerate(places):
        grid[place] = n
    return {key: (key, levels) for key, (levels, _) in by_key.items()}, grid


def stacked(
    cells: list[tuple[Record, Record]],
    layouts: dict[str, Layout],
    sample: Callable[[str], xarray.Dataset],
    read: Callable[[str, str], np.ndarray | None],
) -> xarray.Dataset:
    """Return the dataset of many points.

    `cells` pairs each point's row with swept values that name it. `layouts` has an entry for each
    point with arrays. `sample(id)` returns one point's dataset, and `read(id, name)` one variable.
    A swept key that clashes with another name becomes `param_NAME`, and a column `NAME_column`.
    """
    coordinates, grid = _arranged(cells)
    outer = tuple(name for name, (axis, _) in coordinates.items() if name == axis)
    flat = [tables.flat(row) for row, _ in cells]

    def spread(values: list[Any], nothing: Any) -> np.ndarray:
        return np.asarray(np.array([*(nothing if v is None else v for v in values), nothing])[grid])

    variables: dict[str, Any] = {}
    findings = (name for row, _ in cells for name in tables.findings(row))
    for name in dict.fromkeys([*_SCALARS, *findings]):
        values = [row.get(name) for row in flat]
        given = [v for v in values if v is not None]
        if given and all(isinstance(v, int | float) for v in given):
            variables[name] = outer, spread(values, np.nan).astype(float)
    variables["status"] = outer, spread([row["status"] for row in flat], "missing")
    variables["id"] = outer, spread([row["id"] for row in flat], "")
    axes: dict[str, Any] = {}
    if layouts:
        ids = spread([row["id"] * (row["id"] in layouts) for row, _ in cells], "")
        arrays, axes = _per_state(outer, ids, layouts, sample, read)
        taken = {*arrays, *axes}
        variables = {f"{n}_column" if n in taken else n: v for n, v in variables.items()} | arrays
    taken = {*variables, *axes, *(axis for layout in layouts.values() for axis in layout.sizes)}
    names = {name: f"param_{name}" if name in taken else name for name in coordinates}

    def renamed(dims: Any, data: Any) -> tuple[Any, Any]:
        if isinstance(dims, str):  # a coordinate of the states that all points share
            return dims, data
        return (*(names[dim] for dim in outer), *dims[len(outer) :]), data

    coordinates = {names[n]: (names[axis], levels) for n, (axis, levels) in coordinates.items()}
    coordinates |= {name: renamed(*axis) for name, axis in axes.items()}
    return xarray.Dataset({name: renamed(*v) for name, v in variables.items()}, coordinates)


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
    sizes = {axis: max(layout.sizes[axis] for layout in layouts.values()) for axis in kinds.pop()}
    ragged = {a for layout in layouts.values() for a, n in layout.sizes.items() if n < sizes[a]}
    differs = {
        str(name)
        for name, var in first.coords.items()
        if var.dims[0] in ragged
        or len({layout.checksums.get(str(name)) for layout in layouts.values()}) > 1
    }
    dims = {axis: f"{axis}_index" if axis in differs else axis for axis in sizes}

    # A choice that is an integer at the first point is NaN at another point's dead ends.
    has_dead_ends = any(layout.has_dead_ends for layout in layouts.values())
    floats = first.data_vars.keys() - {"policy"} if has_dead_ends else ()

    def lazy(name: str, var: xarray.DataArray) -> tuple[Any, Any]:
        inner = tuple(sizes[str(axis)] for axis in var.dims)
        has_nans = not ids.astype(bool).all() or ragged or name in floats
        dtype = np.dtype(float) if has_nans else var.dtype
        chunks, room = list[int](), min(_CHUNK_POINTS, max(_CHUNK_ENTRIES // math.prod(inner), 1))
        for length in reversed(ids.shape):
            chunks.insert(0, min(length, room))
            room = max(room // length, 1)
        source = _Stack(read, name, ids, inner, dtype)
        return (*outer, *(dims[str(axis)] for axis in var.dims)), chunked(source, (*chunks, *inner))

    axes = {
        str(name): lazy(str(name), var) if name in differs else (dims[str(var.dims[0])], var.values)
        for name, var in first.coords.items()
    }
    return {str(name): lazy(str(name), var) for name, var in first.data_vars.items()}, axes
