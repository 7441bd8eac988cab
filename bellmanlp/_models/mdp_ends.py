"""How an `MDP` ends: its chances of survival, and the states that count as the end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints
from tasks.errors import InputError
from tasks.table.operator import PairTable


def read_survival(
    given: Any, shape: tuple[int, ...], kept: Ints, name: Callable[[int], str]
) -> Floats:
    """Return the chance of survival of each feasible pair. `kept` are their places in R."""
    array = checks.floats("survival", given, finite=False)
    if array.shape != shape:
        raise InputError(
            f"survival: got shape {array.shape}; give a number, or the shape of R, {shape}"
        )
    chances = array.reshape(-1)[kept]
    for pair in np.flatnonzero(~((chances >= 0) & (chances <= 1 + 1e-12)))[:1].tolist():
        raise InputError(f"survival: got {chances[pair]:g} in {name(pair)}; give one in [0, 1]")
    return np.minimum(chances, 1.0)


def with_rows_for_ends(matrix: Any, states: Ints, survival: Floats) -> Any:
    """Let a pair that always ends stay where it is, if its row is empty. That row is never used."""
    empty = np.flatnonzero((survival == 0) & (abs(matrix).sum(axis=1) == 0))
    loops = sparse.csr_array((np.ones(len(empty)), (empty, states[empty])), shape=matrix.shape)
    return matrix + loops if len(empty) else matrix


def final_states(table: PairTable, states: Ints) -> np.ndarray:
    """Mark the states that only lead to themselves, and pay nothing."""
    stays = np.asarray(table.matrix[np.arange(len(states)), states]) >= 1 - 1e-14
    return np.logical_and.reduceat(stays & (table.reward == 0), table.offsets[:-1])


def with_survival(table: PairTable, survival: Any, final: np.ndarray | None) -> PairTable:
    """Return the table whose rows lack the chance of ending, and of reaching a `final` state."""
    matrix = sparse.csr_array(table.matrix, copy=True)
    matrix.data *= np.repeat(np.broadcast_to(survival, len(table.reward)), np.diff(matrix.indptr))
    if final is not None:
        matrix.data[final[matrix.indices]] = 0.0
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    return replace(table, matrix=matrix, sums=(float(sums.min()), float(sums.max())), can_end=True)
