"""Checking the rows of a transition matrix, dense or sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints
from tasks.errors import InputError

# Rows stored in single precision sum to one within this.
_TOLERANCE = 1e-6
# A row this close to one is left alone, so that checking a checked matrix changes nothing.
ROUNDOFF = 2e-15


def row_rule(row_sums: Any) -> str | None:
    """Return the checked value of the field `row_sums`."""
    rules = "normalize", "as_given"
    return None if row_sums is None else checks.choice("row_sums", row_sums, rules)


def sums_of(matrix: Any) -> Floats:
    """Return the sums of the rows, whose entries may not have been checked yet."""
    with np.errstate(all="ignore"):
        return matrix.sum(axis=1)


def rows_to_rescale(sums: Floats) -> Ints:
    """Return the rows whose sums differ from one by more than round-off."""
    return (np.abs(sums - 1) > ROUNDOFF).nonzero()[0]


def normalise(
    field: str,
    matrix: Any,
    rule: str | None,
    beta: float,
    name_row: Callable[[int], str],
    sums: Floats | None = None,
) -> Floats:
    """Check the rows, rescale them in place as `rule` says, and return their sums.

    A caller that has their `sums` already may pass them.
    """
    dense = isinstance(matrix, np.ndarray)
    entries = matrix.reshape(-1) if dense else matrix.data
    if len(entries) and not (entries.min() >= 0 and entries.max() < np.inf):
        at = int(np.argmin((entries >= 0) & (entries < np.inf)))
        row = at // matrix.shape[1] if dense else np.searchsorted(matrix.indptr, at, "right") - 1
        raise InputError(
            f"{field}: {name_row(int(row))} holds {entries[at]:g}; probabilities must be finite "
            "and not negative"
        )
    sums = matrix.sum(axis=1) if sums is None else sums
    worst = (error := np.abs(sums - 1)).max()
    if worst > _TOLERANCE and (rule is None or not sums.all()):
        row = int(np.argmax(sums == 0 if rule else error > _TOLERANCE))
        rules = ', or choose row_sums="normalize" to rescale it or row_sums="as_given" to keep it'
        fix = "correct it" + (rules if sums[row] else "")
        raise InputError(f"{field}: {name_row(row)} sums to {sums[row]:.9g}, not 1; {fix}")
    if rule != "as_given" and worst > ROUNDOFF:
        divisors = np.where(error > ROUNDOFF, sums, 1.0)
        entries /= np.repeat(divisors, matrix.shape[1] if dense else np.diff(matrix.indptr))
        sums = matrix.sum(axis=1)
    if beta * sums.max() >= 1:
        raise InputError(
            f"{field}: {name_row(int(np.argmax(sums)))} sums to {sums.max():.17g}, so with beta = "
            f'{beta:.17g} values are unbounded; lower beta, or choose row_sums="normalize"'
        )
    return sums
