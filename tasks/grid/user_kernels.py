"""The search kernels with a user's reward compiled in, once whatever its parameters."""

# numba cannot unpack a tuple among other arguments inside `try`, so tuples are added instead.
# ruff: noqa: RUF005

import math
from typing import Any

from tasks.compile.functions import can_be_cached, compiled, terms_class
from tasks.compile.jit import specialised
from tasks.compile.plain import Plain
from tasks.grid.rewards import Kernels


def compile_reward(function: Plain, digest: str, static: bool) -> tuple[type, Kernels]:
    """Return the class of the reward's terms, (values, choices), and the kernels that take it.

    If `static`, the reward is maximised over a static choice. An exception becomes NaN.
    """
    reward = compiled(function, digest)

    def without_choice(terms: Any, k: float, z: float, k_next: float) -> float:
        try:
            return float(reward(*((k, z, k_next) + terms.values)))
        except Exception:
            return math.nan

    def with_choice(terms: Any, k: float, z: float, k_next: float) -> float:
        best = -math.inf
        try:
            for t in range(len(terms.choices)):
                value = float(reward(*((k, z, k_next, terms.choices[t]) + terms.values)))
                best = value if value > best or value != value else best
        except Exception:
            best = math.nan
        return best

    name = f"Terms_{digest[:24]}_{int(static)}"
    terms = terms_class(name, "values choices", formula=with_choice if static else without_choice)
    key = name if can_be_cached(function) else None
    return terms, Kernels(*(specialised(shared.py_func, key) for shared in Kernels()))  # type: ignore[attr-defined]
