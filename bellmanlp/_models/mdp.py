"""Any finite discounted Markov decision problem, in either of QuantEcon's forms."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._models import probabilities
from bellmanlp._models.base import BaseModel, stored
from bellmanlp._models.toolbox import from_toolbox_layout, lists_sparse_matrices
from storage.format import Array, Record
from tasks.arrays import Floats, Ints
from tasks.bellman import MOST_STATES, Problem
from tasks.criteria.finite_horizon import Horizon, HorizonCosts
from tasks.errors import InputError
from tasks.side_costs import SideCosts
from tasks.table.costs import TableCosts
from tasks.table.operator import Table, TableProblem

# A dense Q with fewer non-zeros than this is faster to search once compressed.
_SPARSE = 0.3
_TOOLBOX = ". For tables laid out by action, (A, S, S), use MDP.from_toolbox(P, R, beta)"


def _indices(name: str, value: Any, pairs: int, stop: int) -> Ints:
    array = checks.floats(name, value, 1)
    if len(array) != pairs:
        raise InputError(f"{name}: has {len(array)} entries, and R has {pairs}; give one per pair")
    if (bad := (array < 0) | (array >= stop) | (array != np.floor(array))).any():
        pair = int(np.argmax(bad))
        what = "state" if name == "s_indices" else "action"
        raise InputError(
            f"{name}: pair {pair} names {what} {array[pair]:g}; use whole numbers from 0 "
            f"to {stop - 1}"
        )
    return array.astype(np.int32)


def _matrix(value: Any) -> Any:
    if not sparse.issparse(value):
        return checks.floats("Q", value, finite=False)
    if value.dtype.kind not in "biuf":
        raise InputError(f"Q: got entries of type {value.dtype}; give real numbers")
    if value.ndim == 3:
        value = value.reshape(-1, value.shape[-1])
    matrix = sparse.csr_array(value, dtype=np.float64, copy=True)
    try:
        matrix.check_format()
    except ValueError as error:
        raise InputError(f"Q: is not a valid sparse matrix ({error}); build it again") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False, repr=False)
class MDP(BaseModel):
    """Rewards `R`, transition probabilities `Q` and a discount factor.

    In the product form R is (n, m) and Q is (n, m, n), or sparse (n * m, n). In the pair form
    R is (L,), Q is (L, n), dense or sparse, and `s_indices` and `a_indices` (L,) name each
    pair, in any order. A reward of -inf marks an infeasible pair, whose row is ignored.

    Q is indexed by state first. Tables laid out by action first, (m, n, n), need `from_toolbox`:
    when m = n, nothing can tell the two apart.

    With a `horizon` of T periods, `beta` may be any positive number, or T of them, and `terminal`
    (n,) is the value after the last, by default zero.

    The attributes hold the feasible pairs, in the pair form, sorted.
    """

    _kind: ClassVar[str] = "mdp"

    R: Any = None
    Q: Any = None
    beta: Any = None
    s_indices: Any = None
    a_indices: Any = None
    _: KW_ONLY
    row_sums: str | None = None
    horizon: int | None = None
    terminal: Any = None

    @classmethod
    def from_quantecon(cls, ddp: Any, *, row_sums: str | None = None, **finite: Any) -> MDP:
        """Return the problem that a `quantecon.markov.DiscreteDP` holds.

        `finite` is any `horizon` and `terminal`, here and in `from_toolbox`.
        """
        if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
            raise InputError(f"ddp: got {type(ddp).__name__}; pass a quantecon DiscreteDP")
        return cls(
            ddp.R, ddp.Q, ddp.beta, ddp.s_indices, ddp.a_indices, row_sums=row_sums, **finite
        )

    @classmethod
    def from_toolbox(
        cls, P: Any, R: Any, beta: Any, *, row_sums: str | None = None, **finite: Any
    ) -> MDP:
        """Return a problem that is laid out for the MDP Toolbox family, action first.

        `P` is (A, S, S), or a list of A matrices, dense or sparse. `R` is (S,), (S, A), or a
        reward per transition, laid out like `P`.
        """
        reward, matrix = from_toolbox_layout(P, R, probabilities.row_rule(row_sums))
        try:
            return cls(reward, matrix, beta, row_sums=row_sums, **finite)
        except InputError as error:
            raise InputError(re.sub("^Q:", "P:", str(error))) from None

    def _as_pairs(self) -> tuple[Floats, Any, Ints, Ints]:
        if lists_sparse_matrices(self.Q) or lists_sparse_matrices(self.R):
            raise InputError(f"Q: got a list of sparse matrices; give one matrix{_TOOLBOX}")
        reward, matrix = checks.floats("R", self.R, finite=False), _matrix(self.Q)
        if (self.s_indices is None) != (self.a_indices is None):
            raise InputError("s_indices: give both s_indices and a_indices, or neither")
        if reward.ndim != (2 if self.s_indices is None else 1) or not reward.size:
            raise InputError(
                f"R: got shape {reward.shape}; give (states, actions), or one reward per pair "
                f"with s_indices and a_indices{_TOOLBOX}"
            )
        if self.s_indices is None:
            n, m = reward.shape
            if matrix.shape not in ((n, m, n), (n * m, n)):
                raise InputError(
                    f"Q: got shape {matrix.shape}; for this R give {(n, m, n)}{_TOOLBOX}"
                )
            states, actions = np.divmod(np.arange(n * m), m)
            return (
                reward.ravel(),
                matrix.reshape(n * m, n),
                states.astype(np.int32),
                actions.astype(np.int32),
            )
        if matrix.ndim != 2 or matrix.shape[0] != len(reward):
            raise InputError(
                f"Q: got shape {matrix.shape}; give ({len(reward)}, states), a row per pair"
            )
        states = _indices("s_indices", self.s_indices, len(reward), matrix.shape[1])
        return (
            reward,
            matrix,
            states,
            _indices("a_indices", self.a_indices, len(reward), MOST_STATES),
        )

    def __post_init__(self) -> None:
        self._check_beta()
        reward, matrix, states, actions = self._as_pairs()
        given_shape = np.shape(self.R)

        def name(pair: int) -> str:
            return f"state {states[pair]}, action {actions[pair]}"

        if not (good := reward < np.inf).all():
            pair = int(np.argmin(good))
            raise InputError(
                f"R: got {reward[pair]} in {name(pair)}; give a finite number, or -inf to "
                "mark it infeasible"
            )
        keys = states.astype(np.int64) << 32 | actions
        order = np.argsort(keys, kind="stable")
        if len(twice := np.flatnonzero(np.diff(keys[order]) == 0)):
            raise InputError(f"s_indices: {name(order[twice[0]])} is given twice; remove one")
        kept = order[reward[order] > -np.inf]
        if not np.array_equal(kept, np.arange(len(reward))):
            reward, matrix, states, actions = (
                reward[kept],
                matrix[kept],
                states[kept],
                actions[kept],
            )
        counts = np.bincount(states, minlength=matrix.shape[1])
        if counts.min() == 0:
            raise InputError(
                f"R: state {np.argmin(counts)} has no feasible action with a finite reward; give "
                "it one, or remove the state"
            )
        if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) < _SPARSE * matrix.size:
            matrix = sparse.csr_array(matrix)
        if self.terminal is not None:
            self._set(terminal=checks.floats("terminal", self.terminal))
            if self.terminal.shape != counts.shape:
                raise InputError(
                    f"terminal: got shape {self.terminal.shape}; give one value per state, "
                    f"{counts.shape}"
                )
        rule, beta = probabilities.row_rule(self.row_sums), 0.0 if self.horizon else self.beta
        sums = probabilities.normalise(
            "Q", matrix, rule, beta, lambda pair: f"the row of {name(pair)}"
        )
        table = Table(
            0, np.append(0, np.cumsum(counts)), reward, matrix, beta, (sums.min(), sums.max())
        )
        self._set(
            R=reward,
            Q=matrix,
            s_indices=states,
            a_indices=actions,
            row_sums=rule,
            _given=self._field_names(),
            _form=TableProblem(table, actions),
            _layout=(given_shape, kept),
            _stored={},
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. A new beta alone copies no array."""
        if changes.keys() - {"beta"} or self.row_sums == "as_given" or self.horizon:
            return super().replace(**changes)
        twin = copy.copy(self)
        twin._set(**changes)
        twin._check_beta()
        twin._set(_form=self._table.with_table(beta=twin.beta))
        return twin

    @property
    def _table(self) -> TableProblem:
        return vars(self)["_form"]

    def _periods(self) -> tuple[list[TableProblem], Callable[[], Floats]]:
        tables = {beta: self._table.with_table(beta=beta) for beta in set(self._betas)}
        last = np.zeros(self._table.n_states) if self.terminal is None else self.terminal
        return [tables[beta] for beta in self._betas], partial(np.array, last)

    def _problem(self) -> Problem:
        return Horizon(*self._periods()) if self.horizon else self._table

    def _side_costs(self, costs: dict[str, Any]) -> SideCosts:
        paid = np.array([self._per_pair(*cost) for cost in costs.items()])
        if not self.horizon:
            return TableCosts(self._table, paid)
        tables, terminal = self._periods()
        return HorizonCosts([TableCosts(table, paid) for table in tables], terminal)

    def _as_stored(self, costs: dict[str, Any]) -> tuple[BaseModel, list[Any]]:
        names = "R", "Q", "s_indices", "a_indices", "beta", "row_sums", "horizon", "terminal"
        by_pair = MDP(**{name: getattr(self, name) for name in names})
        return by_pair, [self._per_pair(*cost) for cost in costs.items()]

    def _choices(self, variables: dict[str, Any], policy: Ints) -> dict[str, np.ndarray]:
        return {"action": policy}

    def _per_pair(self, name: str, value: Any) -> Floats:
        """Take an array laid out as R was given, and return its entries for the feasible pairs."""
        shape, kept = vars(self)["_layout"]
        array = checks.floats(name, value, finite=False)
        if array.shape != shape:
            raise InputError(f"{name}: got shape {array.shape}; give the shape of R, {shape}")
        if not (good := np.isfinite(array := array.reshape(-1)[kept])).all():
            pair = int(np.argmin(good))
            raise InputError(
                f"{name}: got {array[pair]} in state {self.s_indices[pair]}, action "
                f"{self.a_indices[pair]}; give a finite number wherever R is finite"
            )
        return array

    def _describe(self, arrays: dict[str, Array]) -> Record:
        cache = vars(self)["_stored"]
        if not cache:
            own: dict[str, Array] = {}
            data = {name: getattr(self, name) for name in ("R", "s_indices", "a_indices")}
            if self.terminal is not None:
                data["terminal"] = self.terminal
            if isinstance(self.Q, np.ndarray):
                data["Q"] = self.Q
            else:
                parts = zip(
                    ("Q_indptr", "Q_indices", "Q_data"), self._table.table.arrays, strict=True
                )
                data.update(parts)
            cache.update(
                fields={n: stored(own, f"model_{n}", a) for n, a in data.items()}, arrays=own
            )
        arrays.update(cache["arrays"])
        given = {
            name: getattr(self, name) for name in ("row_sums", "horizon") if getattr(self, name)
        }
        beta = np.asarray(self.beta).tolist()
        return {"beta": beta, "n_states": self.Q.shape[1], **given, **cache["fields"]}


def from_arrays(fields: dict[str, Any]) -> MDP:
    """Build an MDP from named arrays, in which a sparse Q is Q_data, Q_indices and Q_indptr."""
    fields = dict(fields)
    if "P" in fields:
        checks.known_keys(
            fields,
            ("P", "R", "beta", "row_sums", "horizon", "terminal"),
            "a table laid out by action",
        )
        return MDP.from_toolbox(**dict[str, Any](R=None, beta=None) | fields)
    n_states = fields.pop("n_states", None)
    parts = [fields.pop(name, None) for name in ("Q_data", "Q_indices", "Q_indptr")]
    if any(part is not None for part in parts):
        try:
            if n_states is None:
                by_pair = "s_indices" in fields
                n_states = np.max(fields["s_indices"]) + 1 if by_pair else len(fields["R"])
            fields["Q"] = sparse.csr_array(tuple(parts), shape=(len(parts[2]) - 1, int(n_states)))
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"Q: cannot be built from Q_data, Q_indices and Q_indptr ({error}); save the three "
                "arrays of a CSR matrix, and R"
            ) from None
    return MDP(**fields)
