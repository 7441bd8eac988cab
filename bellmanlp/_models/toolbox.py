"""Tables in the layout of the MDP Toolbox family, which puts the action first."""

from typing import Any

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from tasks.arrays import Floats
from tasks.errors import InputError


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    )


def lists_sparse_matrices(value: Any) -> bool:
    return _is_list(value) and any(map(sparse.issparse, value))


def _numbers(name: str, value: Any) -> Any:
    if not sparse.issparse(value):
        return checks.floats(name, value, finite=False)
    if value.dtype.kind not in "biuf" or value.ndim != 2:
        raise InputError(f"{name}: give a matrix of real numbers for each action")
    return sparse.csr_array(value, dtype=np.float64)


def _by_action(name: str, value: Any) -> list[Any]:
    """Return a square matrix for each action, dense or sparse, all of one shape."""
    if not _is_list(value):
        value = _numbers(name, value)
        if value.ndim != 3:
            raise InputError(f"{name}: got shape {value.shape}; give (A, S, S), or A matrices")
    matrices = [_numbers(name, matrix) for matrix in value]
    shapes = list(dict.fromkeys(matrix.shape for matrix in matrices))
    if len(shapes) != 1 or len(shapes[0]) != 2 or not 0 < shapes[0][0] == shapes[0][1]:
        raise InputError(
            f"{name}: got {len(matrices)} of shape {' and '.join(map(str, shapes)) or '()'}; give "
            "an (S, S) matrix for each action. For (S, A, S), use MDP(R, Q, beta)"
        )
    return matrices


def _expected_reward(transition: Any, rewards: Any, normalise: bool) -> np.ndarray:
    """Average a reward per transition, reading it only where the transition can happen."""
    moves = sparse.coo_array(transition, copy=True)
    moves.eliminate_zeros()
    weighted = moves.data * rewards[moves.row, moves.col] if moves.nnz else moves.data
    total, sums = np.bincount(moves.row, weighted, moves.shape[0]), moves.sum(axis=1)
    return total / np.where(sums > 0, sums, 1.0) if normalise else total


def from_toolbox_layout(P: Any, R: Any, rule: str | None) -> tuple[Floats, Any]:
    """Return R and Q in the product form, from the toolbox's P and R."""
    transitions = _by_action("P", P)
    m, n = len(transitions), transitions[0].shape[0]
    if not (_is_list(R) and any(len(getattr(part, "shape", ())) == 2 for part in R)):
        R = checks.floats("R", R.toarray() if sparse.issparse(R) else R, finite=False)
    shape = getattr(R, "shape", None)
    if _is_list(R) or R.ndim == 3:
        rewards = _by_action("R", R)
        if (shape := (len(rewards), *rewards[0].shape)) == (m, n, n):
            pairs = zip(transitions, rewards, strict=True)
            R = np.column_stack([_expected_reward(*pair, rule != "as_given") for pair in pairs])
    elif shape == (n,):
        R = np.repeat(R[:, None], m, axis=1)
    if shape not in ((n,), (n, m), (m, n, n)):
        raise InputError(f"R: got shape {shape}; for this P give {(n,)}, {(n, m)} or {(m, n, n)}")
    if not any(map(sparse.issparse, transitions)):
        return R, np.stack(transitions, axis=1)
    by_action = sparse.vstack([sparse.csr_array(matrix) for matrix in transitions], format="csr")
    return R, by_action[np.arange(m * n).reshape(m, n).T.ravel()]
