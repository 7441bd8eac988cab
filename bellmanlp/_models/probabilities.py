"""Checking the rows of a transition matrix, dense or sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats
from tasks.errors import InputError

# Rows stored in single precision come this close.
_NEAR_ONE = 1e-6
# A row this close is left alone, so that checking a checked matrix changes nothing.
_ONE = 2e-15


def row_rule(row_sums: Any) -> str | None:
    return (
        None if row_sums is None else checks.choice("row_sums", row_sums, ("normalize", "as_given"))
    )


def normalise(
    field: str, matrix: Any, rule: str | None, beta: float, name_row: Callable[[int], str]
) -> Floats:
    """Check the rows, rescale them in place as `rule` says, and return their sums."""
    dense = isinstance(matrix, np.ndarray)
    entries = matrix.reshape(-1) if dense else matrix.data
    if len(entries) and not (entries.min() >= 0 and entries.max() < np.inf):
        at = int(np.argmin((entries >= 0) & (entries < np.inf)))
        row = (
            at // matrix.shape[1] if dense else int(np.searchsorted(matrix.indptr, at, "right")) - 1
        )
        raise InputError(
            f"{field}: {name_row(row)} holds {entries[at]:g}; probabilities must be finite and "
            "not negative"
        )
    sums = matrix.sum(axis=1)
    off = np.abs(sums - 1)
    if (sums == 0).any() or (rule is None and off.max() > _NEAR_ONE):
        row = int(np.argmax(sums == 0 if rule else off > _NEAR_ONE))
        fix = "correct it"
        if sums[row]:
            fix += (
                ', or choose row_sums="normalize" to rescale it or row_sums="as_given" to keep it'
            )
        raise InputError(f"{field}: {name_row(row)} sums to {sums[row]:.9g}, not 1; {fix}")
    if rule != "as_given" and off.max() > _ONE:
        divisors = np.where(off > _ONE, sums, 1.0)
        entries /= np.repeat(divisors, matrix.shape[1] if dense else np.diff(matrix.indptr))
        sums = matrix.sum(axis=1)
    if beta * sums.max() >= 1:
        raise InputError(
            f"{field}: {name_row(int(np.argmax(sums)))} sums to {sums.max():.17g}, so with beta = "
            f'{beta:.17g} values are unbounded; lower beta, or choose row_sums="normalize"'
        )
    return sums
