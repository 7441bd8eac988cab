"""Running a user's function in Python, which defines the result that compiled code must match."""

import dis
import inspect
import pickle
import types
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from tasks.arrays import Floats
from tasks.errors import InputError

#: The name by which a function that was written out to wrap a user's callable calls it.
WRAPPED = "_function"


class Entries(types.SimpleNamespace):
    """A parameter that was given as an object. It can be read by name, or like a tuple."""

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


def operations(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, and of the functions nested in it."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from operations(inner)


def is_users(value: Any) -> bool:
    """Whether a function or module is the user's, frozen with the model, and not installed."""
    if isinstance(value, types.ModuleType):
        return value.__name__.startswith("frozen_")
    return isinstance(value, types.FunctionType) and value.__module__ == "frozen"


def _widened(value: Any, visited: dict[int, Any]) -> Any:
    """Make the numbers that a function reads 64 bits wide, as compiled arithmetic is.

    `visited` gathers everything that it reads, by id.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf":
        wide = np.float64 if value.dtype.kind == "f" else np.int64
        return value.astype(wide, copy=False) if np.can_cast(value.dtype, wide) else value
    if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", type(value))(_widened(item, visited) for item in value)
    if id(value) in visited:
        return value
    visited[id(value)] = value
    if isinstance(value, types.FunctionType) and is_users(value):
        names = {n: v for n, v in value.__globals__.items() if not n.startswith("__")}
        value.__globals__.update({name: _widened(item, visited) for name, item in names.items()})
        value.__defaults__ = _widened(value.__defaults__, visited)
        value.__kwdefaults__ = _widened(value.__kwdefaults__, visited)
        for cell in value.__closure__ or ():
            cell.cell_contents = _widened(cell.cell_contents, visited)
    elif type(value) is dict or is_users(value):
        members = value if type(value) is dict else vars(value)
        members.update({name: _widened(item, visited) for name, item in members.items()})
    return value


def as_real(value: Any) -> float:
    if value is None:
        raise TypeError("it returned None, perhaps for want of a return on some branch")
    if isinstance(value, (complex, str)):
        raise TypeError(f"got {value!r}, which is not a real number")
    return float(value)


def as_reals(value: Any) -> list[float]:
    is_one = type(value) in (int, float) or not (type(value) is tuple or np.ndim(value))
    return [as_real(value)] if is_one else [as_real(x) for x in value]


class Plain:
    """Calls a function with Python's floats; and where that raises, with numpy's.

    So `-1 / c` is -inf at c = 0, and `np.where` may discard the root of a negative number.
    """

    def __init__(self, payload: bytes) -> None:
        visited: dict[int, Any] = {}
        self.function: Callable[..., Any] = _widened(pickle.loads(payload), visited)
        self.parameters = list(inspect.signature(self.function).parameters.values())
        self.reads = list(visited.values())
        codes = [f.__code__ for f in self.reads if is_users(f) and hasattr(f, "__code__")]
        self.instructions = [step for code in codes for step in operations(code)]
        #: ~(c > 0) is written for numpy's booleans; of Python's it is always true.
        self.numpy_only = any(step.opname == "UNARY_INVERT" for step in self.instructions)

    def __call__(self, arguments: Sequence[Any], named: dict[str, Any], read: Any = as_real) -> Any:
        """Return `read` of the result, or raise what the function raises."""
        if not self.numpy_only:
            try:
                if not isinstance(result := self.function(*arguments, **named), complex):
                    return read(result)
            except Exception:
                pass
        wide = (np.float64(a) if type(a) is float else a for a in arguments)
        return read(self.function(*wide, **named))

    def each(self, columns: Sequence[list[float]], named: dict[str, Any]) -> Floats | None:
        """Call the function on many rows, at half the cost of calling `self` on each.

        Return None if any row needs numpy's floats, or does not give a float.
        """
        if self.numpy_only:
            return None
        try:
            results = list(map(partial(self.function, **named), *columns))
        except Exception:
            return None
        return np.array(results, float) if set(map(type, results)) <= {float, np.float64} else None


_unpickled = cache(Plain)


def plain(payload: bytes | str) -> Plain:
    """Return the function that `payload` pickles. A string says instead why it may not run."""
    if isinstance(payload, str):
        raise InputError(payload)
    return _unpickled(payload)
