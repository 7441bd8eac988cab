"""A user's function as Python runs it, which is the meaning that compiled code is held to."""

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

# Compiled powers and logarithms differ from Python's in the last bits, and cancellation in the
# user's formula magnifies that.
_AGREEMENT = 1e-9


def operations(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from operations(inner)


def is_own(value: Any) -> bool:
    """Whether a function or module is the user's, frozen with the model, and not installed."""
    if isinstance(value, types.ModuleType):
        return value.__name__.startswith("frozen_")
    return isinstance(value, types.FunctionType) and value.__module__ == "frozen"


def _widened(value: Any, met: dict[int, Any]) -> Any:
    """Make the numbers that a function reads 64 bits wide, as compiled arithmetic is.

    `met` gathers everything that it reads, by id.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf":
        wide = np.float64 if value.dtype.kind == "f" else np.int64
        return value.astype(wide, copy=False) if np.can_cast(value.dtype, wide) else value
    if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", type(value))(_widened(item, met) for item in value)
    if id(value) in met:
        return value
    met[id(value)] = value
    if isinstance(value, types.FunctionType) and is_own(value):
        own = {n: v for n, v in value.__globals__.items() if not n.startswith("__")}
        value.__globals__.update({name: _widened(item, met) for name, item in own.items()})
        value.__defaults__ = _widened(value.__defaults__, met)
        value.__kwdefaults__ = _widened(value.__kwdefaults__, met)
        for cell in value.__closure__ or ():
            cell.cell_contents = _widened(cell.cell_contents, met)
    elif type(value) is dict or is_own(value):
        members = value if type(value) is dict else vars(value)
        members.update({name: _widened(item, met) for name, item in members.items()})
    return value


class Plain:
    """Calls a function with Python's floats; and where that raises, with numpy's.

    So `-1 / c` is -inf at c = 0, and `np.where` may discard the root of a negative number.
    """

    def __init__(self, payload: bytes) -> None:
        met: dict[int, Any] = {}
        self.function: Callable[..., Any] = _widened(pickle.loads(payload), met)
        self.parameters = list(inspect.signature(self.function).parameters.values())
        self.reads = list(met.values())
        codes = [f.__code__ for f in self.reads if is_own(f) and hasattr(f, "__code__")]
        self.instructions = [step for code in codes for step in operations(code)]
        # ~(c > 0) is written for numpy's booleans; of Python's it is always true.
        self._numpy_only = any(step.opname == "UNARY_INVERT" for step in self.instructions)

    def __call__(self, arguments: Sequence[Any], named: dict[str, Any], read: Any = float) -> Any:
        """Return `read` of the result, or raise what the function raises."""
        if not self._numpy_only:
            try:
                if not isinstance(result := self.function(*arguments, **named), complex):
                    return read(result)
            except Exception:
                pass
        wide = (np.float64(a) if type(a) is float else a for a in arguments)
        return read(self.function(*wide, **named))

    def each(self, columns: Sequence[list[float]], named: dict[str, Any]) -> Floats | None:
        """Call it on many rows at half the cost; or return None if any needs the care above."""
        if self._numpy_only:
            return None
        try:
            found = list(map(partial(self.function, **named), *columns))
        except Exception:
            return None
        return np.array(found, float) if set(map(type, found)) <= {float, np.float64} else None


@cache
def _unpickled(payload: bytes) -> Plain:
    return Plain(payload)


def plain(payload: bytes | str) -> Plain:
    """`payload` is the function pickled by value, or the reason why it may not run."""
    if isinstance(payload, str):
        raise InputError(payload)
    return _unpickled(payload)


def differences(fast: Floats, python: Floats) -> np.ndarray:
    """Mark where two evaluations disagree by more than round-off."""
    finite = np.isfinite(python)
    sizes = np.abs(python[finite])
    allowed = _AGREEMENT * (np.abs(python) + (np.median(sizes) if len(sizes) else 0.0))
    with np.errstate(invalid="ignore"):
        near = finite & (np.abs(fast - python) <= allowed)
    return ~(near | (fast == python) | (np.isnan(fast) & np.isnan(python)))


def why_not_compiled(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines()]
    causes = [n for n in lines if n.startswith(("Untyped", "Unknown", "Use of", "Cannot"))]
    return (causes or [type(error).__name__])[0][:200]


def kind_of(value: Any) -> Any:
    """Return as much of a value's type as compiled code tells apart."""
    if isinstance(value, tuple):
        return tuple(map(kind_of, value))
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)
