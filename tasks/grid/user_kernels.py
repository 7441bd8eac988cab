"""The search kernels with a user's reward compiled in, once whatever its parameters."""

# numba cannot unpack a tuple among other arguments in a tuple, so tuples are added instead.
# ruff: noqa: RUF005

import math
from typing import Any

from tasks.compile.functions import can_be_cached, compiled, terms_class
from tasks.compile.guard import guarded
from tasks.compile.jit import inline, specialised
from tasks.compile.plain import Plain
from tasks.grid.rewards import Kernels


def compile_reward(function: Plain, digest: str, static: bool) -> tuple[type, Kernels]:
    """Return the class of the reward's terms, (values, choices), and the kernels that take it.

    If `static`, the reward is maximised over a static choice. An exception becomes NaN.
    """
    reward = compiled(function, digest)

    def unguarded(arguments: Any) -> float:
        return float(reward(*arguments))

    unguarded.__qualname__ += f"_{digest[:24]}"  # cached code is linked by name
    as_float = inline(unguarded, _nrt=True)

    def without_choice(terms: Any, k: float, z: float, k_next: float) -> float:
        return guarded(as_float, ((k, z, k_next) + terms.values,), math.nan)

    def with_choice(terms: Any, k: float, z: float, k_next: float) -> float:
        best = -math.inf
        for t in range(len(terms.choices)):
            value = guarded(as_float, ((k, z, k_next, terms.choices[t]) + terms.values,), math.nan)
            best = value if value > best or value != value else best
        return best

    name = f"Terms_{digest[:24]}_{int(static)}"
    terms = terms_class(name, "values choices", formula=with_choice if static else without_choice)
    key = name if can_be_cached(function) else None
    return terms, Kernels(*(specialised(shared.py_func, key) for shared in Kernels()))  # type: ignore[attr-defined]
