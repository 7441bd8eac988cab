"""Trying users' functions in compiled form, and holding that form to what Python computes.

Both back ends, the grid's kernels and the product template, go through here. Each compiles once,
tries the result on a few pairs, and audits every solution against Python, which has the last word.
"""

import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from tasks.arrays import Floats
from tasks.clock import loading
from tasks.compile.plain import WRAPPED, Entries, is_users, plain
from tasks.errors import InputError, Miscompiled

T = TypeVar("T")

#: The calls of a user's functions that one audit may make in Python: some milliseconds.
AUDITED_CALLS = 4096
#: Why compiled code is not used, once an audit has failed.
DISAGREES = "compiled, it disagrees with Python"
# Compiled powers and logarithms differ from Python's in the last bits, and cancellation in the
# user's formula magnifies that.
_AGREEMENT = 1e-9

_USUAL_FIX = (
    "The usual fix is to use only numbers, arrays, math, numpy and plain functions, and to work "
    "out anything else beforehand, into params"
)
_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)

_lock = threading.RLock()
_results: dict[Hashable, Any] = {}


def once(key: Hashable, compile_it: Callable[[], T]) -> T:
    """Compile or try something once in each process. Its time does not count as a solve's."""
    with _lock:
        if key not in _results:
            with loading():
                _results[key] = compile_it()
        return _results[key]


def why_it_fails(trial: Callable[[], object], payloads: Iterable[bytes | str]) -> str:
    """Call compiled code for the first time. Return why it does not compile, or else ""."""
    try:
        with warnings.catch_warnings(action="ignore"):
            trial()
    except InputError:
        raise
    except Exception as error:
        lines = [line.strip() for line in str(error).splitlines()]
        causes = [n for n in lines if n.startswith(("Untyped", "Unknown", "Use of", "Cannot"))]
        cause = re.sub(
            r"type (Dict|Whole|Part)_.*", "a parameter", (causes or [type(error).__name__])[0]
        )
        return cause[:200] + _users_line(str(error), payloads)
    return ""


def _users_line(message: str, payloads: Iterable[bytes | str]) -> str:
    """Return the first line of the user's functions that numba's message names, or else ""."""
    functions = (f for payload in payloads for f in plain(payload).reads if is_users(f))
    codes = (f.__code__ for f in functions if hasattr(f, "__code__"))
    # A function that was written out to wrap a callable has a single line, which is no help.
    names = {n: c.co_name for c in codes for *_, n in c.co_lines() if WRAPPED not in c.co_names}
    # Pickling by value has replaced the name of their file.
    for line in re.findall(r'<dynamic-code>(?:", line | \()(\d+)', message):
        if int(line) in names:
            return f", at line {line}, in {names[int(line)]}"
    return ""


def _roughly(seconds: float) -> str:
    """Return a time to one digit, in the largest unit of which it has at least two."""
    for unit, size in _UNITS:
        if seconds >= 2 * size:
            return f"some {float(f'{seconds / size:.1g}'):,.0f} {unit}"
    return "a second or so"


def slow_warning(what: str, reason: str, how: str, slowdown: int, work: float) -> str:
    """Return the warning for code that is not compiled.

    `work` is that of one search. Compiled code does about one unit of it in a nanosecond.
    """
    return (
        f"{what} cannot be compiled ({reason}), so {how}, some {slowdown:,} times slower. A search "
        f"then takes {_roughly(1e-9 * work * slowdown)}, and a solve makes one for each round or "
        f"period. {_USUAL_FIX}"
    )


def slow_table_warning(what: str, reason: str, calls: int) -> str:
    """Return the warning for a function that Python calls, at some 2 microseconds a call."""
    return (
        f"{what} cannot be compiled ({reason}), so it runs in Python. A solve calls it {calls:,} "
        f"times, which takes {_roughly(2e-6 * calls)}. {_USUAL_FIX}"
    )


def compiled_type(value: Any) -> Any:
    """Return as much of a value's type as compiled code tells apart."""
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), type(value), *map(compiled_type, value)
    if isinstance(value, dict | Entries):
        entries = value if isinstance(value, dict) else vars(value)
        return type(value), *((key, compiled_type(entry)) for key, entry in entries.items())
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)


def differences(fast: Floats, python: Floats) -> np.ndarray:
    """Mark where two evaluations disagree by more than round-off."""
    finite = np.isfinite(python)
    sizes = np.sort(np.abs(python[finite]))  # on a few thousand, this beats np.median
    median = (sizes[len(sizes) // 2] + sizes[(len(sizes) - 1) // 2]) / 2 if len(sizes) else 0.0
    allowed = _AGREEMENT * (np.abs(python) + median)
    with np.errstate(invalid="ignore"):
        close = finite & (np.abs(fast - python) <= allowed)
    return ~(close | (fast == python) | (np.isnan(fast) & np.isnan(python)))


def disagreement(name: str, place: str, sped_up: bool, *numbers: float) -> InputError:
    """Return the error for a function whose result differs from Python's.

    `numbers`, if known, are the two results, Python's last. If the function was not `sped_up`, then
    it differs from itself.
    """
    ours, python = [f"{number:.12g}" for number in numbers] or ["", ""]
    if not sped_up:
        what = f"{ours} and then {python}" if numbers else "two answers"
        return InputError(f"{name}: gives {what} in {place}; make it depend on its arguments alone")
    what = f"{python} in Python but {ours} when sped up"
    what = what if numbers else "another answer when sped up than in Python"
    return Miscompiled(f"{name}: gives {what}, in {place}")
