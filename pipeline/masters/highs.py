"""HiGHS, behind one class that checks what goes in and every status that comes out."""

import threading
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from tasks.arrays import Floats, Ints
from tasks.errors import SolverError

INFINITY = np.inf
_BASIC, _AT_LOWER = highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kLower
_DUAL, _PRIMAL = 1, 4
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "solver": "simplex",
    "simplex_strategy": _DUAL,
    "presolve": "off",
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# What to try, each from cold, after a warm start fails.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "on"},
    {"simplex_strategy": _PRIMAL},
    {"solver": "ipm"},
    {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)
_LARGEST_ENTRY, _LARGEST_FLOOR = 1e7, 1e15


class Infeasible(SolverError):
    """No point satisfies the rows."""


def _check(status: Any, call: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS rejected {call}; try another method or rescale the model")


def _packed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Any, ...]:
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all() or matrix.nnz >= 2**31:
        raise SolverError("the LP has too many entries for HiGHS, or one that is not finite")
    return matrix.nnz, matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _bounds(bound: Floats | float, size: int) -> Floats:
    if np.isnan(bound).any():
        raise SolverError("the LP has a bound that is not a number")
    return np.full(size, bound, dtype=np.float64)


def in_units(
    rows: sparse.csr_array, floors: Floats, unit: Floats
) -> tuple[sparse.csr_array, Floats]:
    """Divide each row by its unit, or by more if it would be too large for HiGHS. It is then met
    less closely, which the bounds make up for."""
    unit = np.maximum(unit, abs(rows).max(axis=1).toarray() / _LARGEST_ENTRY)
    unit = np.maximum(unit, np.abs(floors) / _LARGEST_FLOOR)
    return sparse.csr_array(sparse.diags_array(1 / unit) @ rows), floors / unit


class LinearProgram:
    """Minimise cost . x over rows and columns that come and go, keeping the basis."""

    def __init__(self, check_stop: Callable[[], None], **options: Any) -> None:
        self._highs, self._check_stop = highspy.Highs(), check_stop
        self._options = {**_OPTIONS, **options}
        self._set(self._options)
        self._halt = halt = threading.Event()

        def interrupt(event: Any) -> None:
            if halt.is_set():
                event.interrupt()

        self._highs.cbSimplexInterrupt.subscribe(interrupt)
        self._highs.cbIpmInterrupt.subscribe(interrupt)

    def _set(self, options: dict[str, Any]) -> None:
        for name, setting in options.items():
            _check(self._highs.setOptionValue(name, setting), f"the option {name}")

    @property
    def rows(self) -> int:
        return int(self._highs.getNumRow())

    @property
    def columns(self) -> int:
        return int(self._highs.getNumCol())

    def add_columns(
        self,
        cost: Floats,
        lower: Floats | float,
        upper: Floats | float,
        entries: Floats | None = None,
    ) -> None:
        n = len(cost)
        matrix = sparse.csc_array((self.rows, n) if entries is None else entries, dtype=np.float64)
        ends = _bounds(cost, n), _bounds(lower, n), _bounds(upper, n)
        _check(self._highs.addCols(n, *ends, *_packed(matrix)), "new columns")

    def add_rows(
        self, matrix: sparse.csr_array, lower: Floats | float, upper: Floats | float = INFINITY
    ) -> None:
        n = matrix.shape[0]
        ends = _bounds(lower, n), _bounds(upper, n)
        _check(self._highs.addRows(n, *ends, *_packed(matrix)), "new rows")

    def delete_rows(self, rows: Ints) -> None:
        """The basis survives only if all of them are slack."""
        _check(self._highs.deleteRows(len(rows), rows.astype(np.int32)), "deleting rows")

    def set_row_floors(self, lower: Floats) -> None:
        n = self.rows
        ends = _bounds(lower, n), _bounds(INFINITY, n)
        _check(self._highs.changeRowsBounds(n, np.arange(n, dtype=np.int32), *ends), "row bounds")

    def set_columns(self, cost: Floats, lower: Floats | float, upper: Floats | float) -> None:
        n = self.columns
        every, ends = np.arange(n, dtype=np.int32), (_bounds(lower, n), _bounds(upper, n))
        _check(self._highs.changeColsCost(n, every, _bounds(cost, n)), "costs")
        _check(self._highs.changeColsBounds(n, every, *ends), "column bounds")

    def start_from(self, binding: np.ndarray) -> None:
        """Make every column basic, and the rows that `binding` marks tight."""
        basis = highspy.HighsBasis()
        basis.col_status = [_BASIC] * self.columns
        basis.row_status = [_AT_LOWER if tight else _BASIC for tight in binding.tolist()]
        basis.valid, basis.alien = True, False
        _check(self._highs.setBasis(basis), "a starting basis")

    def _run(self) -> Any:
        """Run on a thread of its own, since HiGHS holds off signals, and return its status."""
        finished = threading.Event()
        if "simplex_iteration_limit" not in self._options:  # a badly scaled LP can cycle
            limit = min(100 * (self.rows + self.columns + 100), 2**30)
            self._set({"simplex_iteration_limit": limit})

        def work() -> None:
            try:
                self._highs.run()
            finally:
                finished.set()

        threading.Thread(target=work, daemon=True).start()
        try:
            while not finished.wait(0.1):
                self._check_stop()
        except BaseException:
            self._halt.set()
            finished.wait(0.5)  # setting up a large LP takes longer, and is left to end by itself
            raise
        return self._highs.getModelStatus()

    def solve(self, **first: Any) -> Floats:
        """Return an optimal x. A failure is retried from cold, in other ways, and then raised.

        `first` are options for the first try alone.
        """
        self._set(first)
        optimal, statuses = highspy.HighsModelStatus.kOptimal, [self._run()]
        self._set(self._options)
        for options in _RETRIES:
            if statuses[-1] == optimal:
                break
            _check(self._highs.clearSolver(), "a cold start")
            self._set(options)
            statuses.append(self._run())
            self._set(self._options)
        if statuses[-1] == optimal:
            x = np.array(self._highs.getSolution().col_value)
            if np.isfinite(x).all():
                return x
        names = ", ".join(dict.fromkeys(map(self._highs.modelStatusToString, statuses)))
        kind = Infeasible if statuses[-1] == highspy.HighsModelStatus.kInfeasible else SolverError
        raise kind(f"HiGHS could not solve the master LP in {len(statuses)} ways ({names})")

    def row_duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def binding_rows(self) -> np.ndarray:
        """Mark the rows that the basis holds tight."""
        status, basic = self._highs.getBasicVariables()
        _check(status, "reading the basis")
        binding = np.ones(self.rows, bool)
        binding[-1 - basic[basic < 0]] = False
        return binding
