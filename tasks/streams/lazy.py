"""An array that is worked out only where it is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import psutil

from tasks.arrays import Ints, batches
from tasks.errors import InputError
from tasks.threads import memory_limit


def _flat_indices(starts: Ints, ranges: list[tuple[range, int]], places: Ints) -> Ints:
    """Return the flat indices in the whole array of the entries `places` of a selection.

    `ranges` has each sliced axis's indices and stride, and `starts` the other axes' offsets.
    """
    total = np.zeros(len(places), np.int64)
    for indices, stride in reversed(ranges):
        places, index = np.divmod(places, len(indices))
        total += (indices.start + indices.step * index) * stride
    return total + starts[places]


def _read_slice(read: Callable[[Ints], Any], flat: Callable[[Ints], Ints], places: Ints) -> Any:
    return read(flat(places))


class LazyArray(np.lib.mixins.NDArrayOperatorsMixin):
    """`read` gives the entries at flat indices. A slice is lazy too; `np.asarray` computes it.

    It can be pickled, and so can its slices, if `read` can.
    """

    def __init__(self, shape: tuple[int, ...], read: Callable[[Ints], Any], dtype: Any) -> None:
        self.shape, self._read, self.dtype = tuple(shape), read, np.dtype(dtype)
        self.ndim, self.size = len(shape), math.prod(shape)

    def __repr__(self) -> str:
        return f"<lazy array of shape {self.shape}: slice it, and use np.asarray>"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self)) if self.ndim == 1 else map(self.__getitem__, range(len(self)))

    def _check_room(self, count: int, itemsize: int) -> None:
        room = min(memory_limit(), psutil.virtual_memory().available) / 4
        if count * itemsize > room:
            raise InputError(
                f"a lazy array's {count:,} entries would take {count * itemsize / 1e9:.1f} GB, and "
                f"{room / 1e9:.1f} GB can be spared; slice it first, as in [..., ::1000]"
            )

    def _filled(self, shape: tuple[int, ...], flat: Callable[[Ints], Ints]) -> np.ndarray:
        """Compute a selection in batches. `flat` maps its flat indices to the whole array's."""
        self._check_room(math.prod(shape), self.dtype.itemsize)
        out = np.empty(math.prod(shape), self.dtype)
        for batch in batches(0, len(out)):
            out[batch] = self._read(flat(np.arange(batch.start, batch.stop)))
        return out.reshape(shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = self._filled(self.shape, lambda places: places)
        return whole.astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, LazyArray) for out in options.get("out", ())):
            raise InputError("a lazy array cannot be changed; work on np.asarray of it")
        real = (np.asarray(x) if isinstance(x, LazyArray) else x for x in inputs)
        return getattr(ufunc, method)(*real, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        # A broadcast array takes no memory, and knows the rules.
        new = np.broadcast_to(False, self.size).reshape(*shape).shape
        if order != "C":
            return np.asarray(self).reshape(new, order=order)  # type: ignore[call-overload]
        return LazyArray(new, self._read, self.dtype)

    def _each_axis(self, key: Any) -> list[Any] | None:
        """Return a slice or whole numbers for each axis; or None, for any other kind of index."""
        given = list(key) if isinstance(key, tuple) else [key]
        dots = [n for n, part in enumerate(given) if part is Ellipsis] or [len(given)]
        given[dots[0] : dots[0] + 1] = [slice(None)] * (
            self.ndim - sum(part is not Ellipsis for part in given)
        )
        parts = [part if isinstance(part, slice) else np.asarray(part) for part in given]
        if any(not isinstance(part, slice) and part.dtype.kind not in "iu" for part in parts):
            return None
        if len(parts) > self.ndim:
            raise IndexError(f"{len(parts)} indices are too many for shape {self.shape}")
        for part, size in zip(parts, self.shape, strict=True):
            if not isinstance(part, slice) and ((part < -size) | (part >= size)).any():
                raise IndexError(f"an index is out of bounds for an axis of size {size}")
        return parts

    def __getitem__(self, key: Any) -> Any:
        if (parts := self._each_axis(key)) is None:
            return np.asarray(self)[key]
        origin: Any = np.zeros((), np.int64)
        ranges, picked = [], list[int]()
        for n, (part, size) in enumerate(zip(parts, self.shape, strict=True)):
            stride = math.prod(self.shape[n + 1 :])
            if isinstance(part, slice):
                ranges.append((range(size)[part], stride))
            else:
                self._check_room(np.broadcast(origin, part).size, 8)
                origin, picked = origin + part.astype(np.int64) % size * stride, [*picked, n]
        shape, starts = (*origin.shape, *(len(axis) for axis, _ in ranges)), np.ravel(origin)
        flat = partial(_flat_indices, starts, ranges)
        if ranges and not origin.ndim:
            return LazyArray(shape, partial(_read_slice, self._read, flat), self.dtype)
        out = self._filled(shape, flat)
        if picked[-1] - picked[0] == len(picked) - 1:  # as in NumPy, they then keep their place
            out = np.moveaxis(out, range(origin.ndim), range(picked[0], picked[0] + origin.ndim))
        return out[()]
