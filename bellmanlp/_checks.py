"""Checks of single fields. Each error names the field and says what to write."""

import dataclasses
import math
import numbers
import re
import reprlib
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

from bellmanlp._arithmetic import evaluated
from tasks.arrays import Floats
from tasks.errors import InputError, suggest

_NUMERAL = re.compile(r"[+-]?(?!0\d)(\d[\d_]*\.?\d*|\.\d+)([eE][+-]?\d+)?")

_Class = TypeVar("_Class")


def shown(value: Any) -> str:
    """Return a value as an error message quotes it, shortened if it is long."""
    return "nothing" if value is None else reprlib.repr(value)


def _as_number(name: str, value: Any) -> Any:
    """Return the number in a quoted numeral, in arithmetic or in a numpy scalar.

    Any other value is returned as it is.
    """
    if isinstance(value, str) and _NUMERAL.fullmatch(value.strip()):
        return float(value.strip().replace("_", ""))
    if isinstance(value, str):
        return evaluated(name, value)
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def number(name: str, value: Any, interval: str = "(-inf, inf)", hint: str = "") -> float:
    """Return the value as a finite float, checked to lie in an interval such as "(0, 1]".

    `hint` is added to the message if it lies outside.
    """
    value = _as_number(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name}: got {shown(value)}; write a number, such as 0.5 or 1e-6")
    low, high = (float(end) for end in interval[1:-1].split(","))
    try:
        real = float(value) + 0.0
    except OverflowError:
        real = math.inf
    if not math.isfinite(real):
        raise InputError(f"{name}: got {real}; write a finite number")
    above = real >= low if interval[0] == "[" else real > low
    below = real <= high if interval[-1] == "]" else real < high
    if not (above and below):
        raise InputError(f"{name}: got {real:g}; choose a number in {interval}{hint}")
    return real


def whole(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """Return the value as an int, checked to lie from `least` to `most`, inclusive."""
    value = _as_number(name, value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value == int(value)):
        span = f"of at least {least}" if most == 2**62 else f"from {least} to {most:,}"
        raise InputError(f"{name}: got {shown(value)}; write a whole number {span}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return the value as a bool. Numbers and text are refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}: got {shown(value)}; write true or false")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> Any:
    """Return the choice that a word matches, ignoring case and reading "_" as "-"."""
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    for option in choices:
        if word == option.replace("_", "-"):
            return option
    raise InputError(f"{name}: {shown(value)} is not a choice; {suggest(value, choices)}")


def floats(name: str, value: Any, ndim: int | None = None, finite: bool = True) -> Floats:
    """Return a copy of the value as a C-ordered array of floats.

    If `ndim` is given, the array must have that many dimensions, and must not be empty.
    """
    try:
        given = np.asarray(value)
        if given.dtype.kind in "cSV" or (given.dtype.kind == "O" and None in given.flat):
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name}: got {shown(value)}; give real numbers, in rows of equal length"
        ) from None
    if ndim is not None and (array.ndim != ndim or not array.size):
        kind = "a list of numbers" if ndim == 1 else f"an array of {ndim} dimensions"
        raise InputError(f"{name}: got shape {array.shape}; give {kind}")
    if finite and not (is_finite := np.isfinite(array)).all():
        at = np.unravel_index(np.argmin(is_finite), array.shape)
        raise InputError(f"{name}: entry {list(map(int, at))} is {array[at]}; give finite numbers")
    return array


def increasing(name: str, value: Any) -> Floats:
    """Return the value as a vector of floats, checked to be strictly increasing."""
    array = floats(name, value, 1)
    if len(unordered := np.flatnonzero(np.diff(array) <= 0)):
        i = int(unordered[0]) + 1
        raise InputError(
            f"{name}: entry {i} ({array[i]:g}) is not above the one before ({array[i - 1]:g}); "
            "sort it and remove repeats"
        )
    return array


def weights(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Return flat non-negative weights over states, given per state or per grid point."""
    array = floats(name, value)
    if array.shape not in (shape, shape[-1:], (math.prod(shape),)):
        raise InputError(f"{name}: got shape {array.shape}; give one per state, shape {shape}")
    if array.min() < 0 or array.max() == 0:
        raise InputError(f"{name}: give numbers that are not negative, and not all zero")
    return np.resize(array, math.prod(shape))


class UnknownKey(InputError):
    """An error about a key that is not allowed. It keeps the key, for callers to refine it."""

    def __init__(self, message: str, key: Any = None) -> None:
        super().__init__(message)
        self.key = key


def known_keys(keys: Iterable[Any], allowed: Collection[str], owner: str) -> None:
    """Raise `UnknownKey` for the first key that is not among those that `owner` allows."""
    for key in keys:
        if key not in allowed:
            fix = suggest(key, allowed) if allowed else "it takes none"
            raise UnknownKey(f"{key}: not a field of {owner}; {fix}", key)


@dataclass_transform(kw_only_default=True, eq_default=False)
def specification(cls: type[_Class]) -> type[_Class]:
    """Make a `Specification` a frozen dataclass whose arguments are keywords.

    Type checkers are not told that it is frozen, since mypy then misreads inherited fields.
    """
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


class Specification:
    """Base of the frozen dataclasses that users fill in: checked when built, then immutable."""

    #: The names of the fields that the user passed.
    _given: tuple[str, ...]
    #: The original values of those that the checks may have changed.
    _as_given: dict[str, Any]
    #: The flags that are not described or shown while they are false, so that ids do not change.
    _quiet_flags: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        known_keys(fields, cls._field_names(), cls.__name__)
        self = super().__new__(cls)
        passed = dict(zip(cls._field_names(), args, strict=False)) | fields
        self._set(_given=tuple(passed), _as_given={n: v for n, v in passed.items() if v is None})
        return self

    def _original_fields(self) -> dict[str, Any]:
        """Return the arguments that build it again, before defaults and normalisation."""
        return {name: self._as_given.get(name, getattr(self, name)) for name in self._given}

    @classmethod
    @cache
    def _field_names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]

    def _stated_fields(self) -> dict[str, Any]:
        """Return the fields by name, less any quiet flags that are false."""
        fields = {name: getattr(self, name) for name in self._field_names()}
        return {n: value for n, value in fields.items() if n not in self._quiet_flags or value}

    def _set(self, **fields: Any) -> None:
        """Set attributes of the frozen instance. An array field becomes a read-only view."""
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and name in self._field_names():
                value = value.view()
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if isinstance(value, Mapping):
                return "{" + ", ".join(f"{key!r}: {brief(v)}" for key, v in value.items()) + "}"
            if isinstance(value, tuple) and isinstance(value[0], np.ndarray):
                return f"({', '.join(map(brief, value))})"
            if getattr(value, "size", 0) > 9:
                return f"<array of shape {value.shape}>"
            return repr(value.tolist() if isinstance(value, np.ndarray) else value)

        fields = self._stated_fields().items()
        listed = ", ".join(f"{name}={brief(value)}" for name, value in fields if value is not None)
        return f"{type(self).__name__}({listed})"
