"""How an MDP's tables were laid out when they were given.

A model holds its feasible pairs alone, sorted, with normalised rows. `replace` and side costs take
tables in the layout that the user wrote, so that layout is remembered here.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from tasks.arrays import Floats, Ints

TABLES = "R", "Q", "s_indices", "a_indices"


class _SortedArray(np.ndarray):
    """Marks an attribute, and any array of its shape that is computed from it, as sorted.

    If pairs were given in another order, nothing else tells `replace(R=2 * model.R)` from
    `replace(R=2 * R)`.
    """

    def _marked(self, result: Any, operands: Any) -> Any:
        """Mark a result of this array's shape: as mixed, if an unmarked array entered it."""
        if not isinstance(result, np.ndarray):
            return result
        is_mixed = any(
            type(operand) is not _SortedArray and len(operand) == len(self)
            for operand in operands
            if self.ndim
            and (isinstance(operand, list) or (isinstance(operand, np.ndarray) and operand.ndim))
        )
        mark = _MixedArray if is_mixed else _SortedArray
        return result.view(mark if result.shape == self.shape else np.ndarray)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        operands = context[1] if context else [self]
        return np.asarray(array)[()] if return_scalar else self._marked(array, operands)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._marked(super().__array_function__(function, types, args, kwargs), args)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _MixedArray(_SortedArray):
    """Computed from a sorted array and an unmarked one, which may have been in another order."""


class _SortedRows(sparse.csr_array):
    """The same mark, for a sparse Q."""


class Rows(NamedTuple):
    """Some rows of Q, and their positions among the pairs as given."""

    positions: Ints
    matrix: Any

    @classmethod
    def of(cls, matrix: Any, positions: Ints) -> "Rows":
        # Taking no rows of a sparse matrix costs as much as a small solve.
        rows = matrix[positions] if len(positions) else np.empty((0, matrix.shape[1]))
        return cls(positions, rows)


class Layout(NamedTuple):
    """What is needed to turn a model's sorted pairs back into the tables that were given."""

    #: The shape of R.
    shape: tuple[int, ...]
    #: `s_indices` and `a_indices`; or None twice, in the product form.
    indices: tuple[Any, Any]
    #: The position of each of the model's pairs among those given.
    positions: Ints
    #: Whether the pairs were given sorted.
    in_order: bool
    dense: bool
    #: The rows of infeasible pairs, and the rows that were rescaled, as they were given.
    dropped: Rows
    rescaled: Rows

    @property
    def size(self) -> int:
        """The number of pairs that were given, feasible or not."""
        return len(self.positions) + len(self.dropped.positions)

    @property
    def is_shuffled(self) -> bool:
        """Whether the pairs as given and the sorted pairs differ in their order alone."""
        return not (self.in_order or len(self.dropped.positions))

    def marked(self, table: Any) -> Any:
        """Return one of the model's tables, marked as sorted if its shape does not show that."""
        if not self.is_shuffled:
            return table
        return _SortedRows(table) if sparse.issparse(table) else table.view(_SortedArray)

    def is_sorted(self, name: str, table: Any) -> bool:
        """Return whether a table lists the model's sorted pairs, and not the pairs as given."""
        try:
            shape = np.shape(table)
        except ValueError:  # it is ragged, which the model's checks will say
            return False
        if len(shape) != 1 + (name == "Q") or shape[0] != len(self.positions):
            return False
        has_another_form = self.indices[0] is None and name != "Q"
        is_marked = isinstance(table, _SortedArray | _SortedRows)
        return is_marked or has_another_form or shape[0] != self.size

    def is_ambiguous(self, name: str, table: Any) -> bool:
        """Return whether a table could list the pairs in either order, and the order matters."""
        if not self.is_shuffled or table is None or type(table) in (_SortedArray, _SortedRows):
            return False
        is_sparse = sparse.issparse(table)
        rows = sparse.csr_array(table) if is_sparse else checks.floats(name, table, finite=False)
        return rows.shape[:1] == (self.size,) and bool((rows[self.positions] != rows).sum())

    def rewards(self, by_pair: Floats) -> Floats:
        """Lay out a reward for each of the model's pairs as R was."""
        table = np.full(self.size, -np.inf)
        table[self.positions] = by_pair
        return table.reshape(self.shape)

    def transitions(self, by_pair: Any, *others: Rows) -> Any:
        """Lay out a row for each of the model's pairs as Q was. The `others` take precedence."""
        parts = [Rows(self.positions, by_pair), self.dropped, *others]
        source, start = np.empty(self.size, np.int64), 0
        for part in parts:
            source[part.positions] = start + np.arange(len(part.positions))
            start += len(part.positions)
        matrices = [part.matrix for part in parts]
        if self.dense:
            return np.vstack([m.toarray() if sparse.issparse(m) else m for m in matrices])[source]
        return sparse.vstack(list(map(sparse.csr_array, matrices)), format="csr")[source]
