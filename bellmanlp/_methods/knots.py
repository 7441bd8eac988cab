"""The knots of a spline, and the shapes to which it can be restricted."""

from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats
from tasks.errors import InputError

#: The order of the differences whose sign each shape fixes.
SHAPES = {"monotone": 1, "concave": 2}


def read_knots(field: str, given: Any) -> str | Floats:
    """Return the checked name of a spacing, or an increasing array of knots."""
    if isinstance(given, str):
        return checks.choice(field, given, ("uniform", "geometric"))
    return checks.increasing(field, given)


def knot_levels(knots: str | Floats, partitions: int, low: float, high: float) -> Floats:
    """Return the knots over a grid's span, both its ends among them."""
    if not isinstance(knots, str):
        slack = 1e-12 * (high - low)
        if knots[0] < low - slack or knots[-1] > high + slack:
            raise InputError(
                f"knots: they span {knots[0]:g} to {knots[-1]:g}, outside the grid's "
                f"{low:.12g} to {high:.12g}; move them inside"
            )
        inner = knots[(knots > low + slack) & (knots < high - slack)]
    elif knots == "uniform" or low == high:
        inner = np.linspace(low, high, partitions + 1)[1:-1]
    else:  # a grid that reaches zero is measured from a little below its lower end
        origin = 0.0 if low > 0 else low - (high - low) / 100
        inner = origin + np.geomspace(low - origin, high - origin, partitions + 1)[1:-1]
    return np.concatenate([[low], inner, [high]])
