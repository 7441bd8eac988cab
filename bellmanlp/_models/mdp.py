"""Any finite Markov decision problem, in either of QuantEcon's forms."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bellmanlp import _checks as checks
from bellmanlp._models import criteria, gymnasium, mdp_ends, probabilities
from bellmanlp._models.base import BaseModel, stored
from bellmanlp._models.fields import UNSET, Checked, MatrixLike
from bellmanlp._models.mdp_layout import TABLES, Layout, Rows
from bellmanlp._models.terminal import Solved, value_of
from bellmanlp._models.toolbox import from_toolbox_layout, lists_sparse_matrices
from storage.format import Array, Record
from tasks.arrays import Floats, Ints
from tasks.chains.kernels import csr_rows
from tasks.criteria.average import Average
from tasks.criteria.base import Problem
from tasks.criteria.discounted import Discounted
from tasks.criteria.finite_horizon import FiniteHorizon, Listed, Periods
from tasks.criteria.total import Total
from tasks.errors import InputError, warn
from tasks.logit.operator import LogitPeriods
from tasks.states import MOST_STATES
from tasks.table.logit import TableLogit
from tasks.table.operator import PairTable, TableOperator

#: An array, or a matrix for each action.
Tables: TypeAlias = MatrixLike | Sequence[MatrixLike]
# A dense Q with fewer non-zeros than this is faster to search once compressed.
_DENSITY = 0.3
_TOOLBOX_HINT = ". For tables laid out by action, (A, S, S), use MDP.from_toolbox(P, R, beta)"
_AMBIGUOUS = (
    "{name}: the pairs were given unsorted and the model's attributes are sorted, so this table "
    "could be in either order. It is read {reading}; {fix}"
)
#: The fields that are not its tables.
SETTINGS = "beta", "row_sums", "horizon", "terminal", "survival", "criterion", "taste_shocks"
_CSR_PARTS = "Q_indptr", "Q_indices", "Q_data"
_READINGS = {True: "as sorted", False: "in the order first given"}


def _indices(name: str, value: Any, pairs: int, stop: int) -> Ints:
    """Check that `value` has a whole number below `stop` for each pair, and return them."""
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
    """Return a copy of Q in floats: a dense array, or a canonical CSR matrix."""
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


def _compressed(matrix: Floats) -> Floats | sparse.csr_array:
    """Return a dense Q as a CSR matrix, if few enough of its entries are not zero."""
    if np.count_nonzero(is_stored := matrix != 0) >= _DENSITY * matrix.size:
        return matrix
    # Given the array itself, scipy would go by way of coordinates, at several times the cost.
    (pairs, n), places = matrix.shape, is_stored.ravel().nonzero()[0]
    index = np.int32 if max(pairs, len(places)) <= MOST_STATES else np.int64
    indptr = places.searchsorted(np.arange(0, matrix.size + 1, n)).astype(index)
    return sparse.csr_array((matrix.take(places), (places % n).astype(index), indptr), (pairs, n))


@dataclass(frozen=True, eq=False, repr=False)
class MDP(BaseModel):
    """A finite Markov decision problem, given as tables in either of QuantEcon's forms.

    There are n states and m actions. The product form has an entry for every state and action. The
    pair form lists L state-action pairs, in any order.

    Parameters
    ----------
    R : array_like, shape (n, m), or (L,) in the pair form
        The rewards. A reward of -inf marks an infeasible pair, whose row of `Q` is ignored.
    Q : array_like or sparse matrix
        The transition probabilities. In the product form the shape is (n, m, n), or (n * m, n) if
        it is sparse. In the pair form it is (L, n).
    beta : float, or array_like of shape (horizon,)
        The discount factor, in [0, 1). With a horizon it may be any number that is not negative,
        or one for each period. With no horizon, 1 gives the total reward until the process ends:
        by `survival`, or on reaching a state that only leads to itself and pays nothing.
    s_indices, a_indices : array_like of int, shape (L,), optional
        The state and the action of each pair. Giving them selects the pair form.
    row_sums : {"normalize", "as_given"}, optional
        Whether to rescale or keep a row of `Q` that does not sum to one within 1e-6.
        By default it is an error.
    horizon : int, optional
        The number of periods. By default the horizon is infinite.
    terminal : array_like of shape (n,), or Solution, optional
        The value after the last period, which is zero by default.
    survival : float, or array_like shaped like R, optional
        The probability of going on after each pair's reward. `Q` says where the survivors go.
    criterion : {"discounted", "average"}, optional
        "average" maximises the long-run reward per period, and takes no `beta`.
    taste_shocks : float, optional
        The scale of an independent extreme-value shock, with a mean of zero, on each action.

    Raises
    ------
    InputError
        If the shapes disagree, a row is not a probability distribution, a pair is given twice, or
        a state has no feasible action.

    Notes
    -----
    `Q` is indexed by state first. Tables that are laid out by action first, (m, n, n), need
    `from_toolbox`: when m = n, nothing can tell the two layouts apart.

    The attributes `R`, `Q`, `s_indices` and `a_indices` hold the feasible pairs, sorted, in the
    pair form. `replace` and side costs take tables that are laid out as they were given here, or
    computed from those attributes. If the pairs were given unsorted, a table that could be in
    either order draws a warning.

    Examples
    --------
    >>> R = [[5, 10], [-1, -np.inf]]
    >>> Q = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
    >>> solution = bl.solve(bl.MDP(R, Q, beta=0.95))
    >>> solution.value.round(3).tolist(), solution.policy.tolist()
    ([-8.571, -20.0], [0, 0])
    """

    _kind: ClassVar[str] = "mdp"
    #: R as `from_toolbox` was given it. A reward per transition is averaged anew for a new P.
    _toolbox_rewards: ClassVar[Any] = None
    # Each model sets these for itself. `ClassVar` only keeps them from being fields.
    _layout: ClassVar[Layout]
    _table: ClassVar[TableOperator]
    #: Each feasible pair's chance of survival, if that was given as an array.
    _survival: ClassVar[Floats | None] = None
    #: Marks the states that count as the end, if there are any.
    _final: ClassVar[np.ndarray | None] = None
    #: A chance of survival below one that the table's beta includes, in place of its rows.
    _constant_survival: ClassVar[float | None] = None

    R: Checked[ArrayLike, Floats] = UNSET
    Q: Checked[MatrixLike, Floats | sparse.csr_array] = UNSET
    beta: Checked[ArrayLike, Any] = UNSET
    s_indices: Checked[ArrayLike | None, Ints] = UNSET
    a_indices: Checked[ArrayLike | None, Ints] = UNSET
    _: KW_ONLY
    row_sums: str | None = None
    horizon: int | None = None
    terminal: Checked[ArrayLike | Solved | None, Floats | None] = UNSET
    survival: Checked[ArrayLike | None, Any] = UNSET
    criterion: str | None = None
    taste_shocks: float | None = None

    @classmethod
    def from_gymnasium(cls, env: Any, beta: ArrayLike = 1.0, **more: Any) -> Self:
        """Convert a Gymnasium environment that lists its transitions, such as FrozenLake or Taxi.

        Parameters
        ----------
        env : gymnasium.Env, or its table
            ``env.unwrapped.P[state][action]`` lists (probability, next state, reward, terminated).
            The process ends with a transition that is terminated. A wrapper's limit on the number
            of steps is not read: give it as `horizon`.
        beta : float, default 1
            The discount factor, as in `MDP`.
        **more
            Any `horizon`, `terminal` and `taste_shocks`, as in `MDP`.

        Returns
        -------
        MDP
            The same problem, with the environment's numbers for states and actions.

        Raises
        ------
        InputError
            If the environment has no table, or the table is invalid.

        Examples
        --------
        >>> table = {0: {0: [(0.5, 0, 1.0, False), (0.5, 0, 0.0, True)], 1: [(1.0, 0, 0.8, True)]}}
        >>> bl.solve(bl.MDP.from_gymnasium(table)).value.round(9).tolist()
        [1.0]
        """
        checks.known_keys(more, ("horizon", "terminal", "taste_shocks"), "from_gymnasium")
        return cls(**gymnasium.tables_of(env), beta=beta, **more)

    @classmethod
    def from_quantecon(cls, ddp: Any, *, row_sums: str | None = None, **finite: Any) -> MDP:
        """Convert a QuantEcon `DiscreteDP`.

        Parameters
        ----------
        ddp : quantecon.markov.DiscreteDP
            The problem, in either of its forms.
        row_sums : {"normalize", "as_given"}, optional
            Whether to rescale or keep a row of Q that does not sum to one within 1e-6.
            By default it is an error.
        **finite
            Any other keywords of `MDP`, such as `horizon` or `criterion`.

        Returns
        -------
        MDP
            The same problem.

        Raises
        ------
        InputError
            If `ddp` is not a `DiscreteDP`, or its tables are invalid.
        """
        if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices", "a_indices")):
            raise InputError(f"ddp: got {type(ddp).__name__}; pass a quantecon DiscreteDP")
        beta = UNSET if finite.get("criterion") == "average" else ddp.beta
        return cls(ddp.R, ddp.Q, beta, ddp.s_indices, ddp.a_indices, row_sums=row_sums, **finite)

    @classmethod
    def from_toolbox(
        cls,
        P: Tables,
        R: Tables,
        beta: ArrayLike = UNSET,
        *,
        row_sums: str | None = None,
        **finite: Any,
    ) -> Self:
        """Convert tables from the MDP Toolbox family, which puts the action first.

        Parameters
        ----------
        P : array_like of shape (A, S, S), or list of A matrices
            The transition matrix of each action, dense or sparse.
        R : array_like, or list of A matrices
            The rewards, of shape (S,) or (S, A); or a reward per transition, laid out like `P`.
        beta : float, or array_like of shape (horizon,)
            The discount factor, as in `MDP`.
        row_sums : {"normalize", "as_given"}, optional
            Whether to rescale or keep a row of `P` that does not sum to one within 1e-6.
            By default it is an error.
        **finite
            Any other keywords of `MDP`, such as `horizon` or `criterion`.

        Returns
        -------
        MDP
            The same problem.

        Raises
        ------
        InputError
            If the shapes disagree, or the tables are invalid.

        Examples
        --------
        >>> wait, cut = [[0.1, 0.9], [0.1, 0.9]], [[1, 0], [1, 0]]
        >>> forest = bl.MDP.from_toolbox([wait, cut], [[0, 0], [4, 2]], 0.9)
        >>> bl.solve(forest).value.round(3).tolist()
        [32.4, 36.4]
        """
        reward, matrix = from_toolbox_layout(P, R, probabilities.row_rule(row_sums))
        try:
            model = cls(reward, matrix, beta, row_sums=row_sums, **finite)
        except InputError as error:
            raise InputError(re.sub("^Q:", "P:", str(error))) from None
        model._set(_toolbox_rewards=copy.deepcopy(R))
        return model

    def _as_pairs(self) -> tuple[Floats, Any, Ints, Ints]:
        """Check the shapes, and return R, Q, the states and the actions in the pair form."""
        if lists_sparse_matrices(self.Q) or lists_sparse_matrices(self.R):
            raise InputError(f"Q: got a list of sparse matrices; give one matrix{_TOOLBOX_HINT}")
        reward, matrix = checks.floats("R", self.R, finite=False), _matrix(self.Q)
        if (self.s_indices is None) != (self.a_indices is None):
            raise InputError("s_indices: give both s_indices and a_indices, or neither")
        if reward.ndim != (2 if self.s_indices is None else 1) or not reward.size:
            raise InputError(
                f"R: got shape {reward.shape}; give (states, actions), or one reward per pair "
                f"with s_indices and a_indices{_TOOLBOX_HINT}"
            )
        if self.s_indices is None:
            n, m = reward.shape
            if matrix.shape not in ((n, m, n), (n * m, n)):
                raise InputError(
                    f"Q: got shape {matrix.shape}; for this R give {(n, m, n)}{_TOOLBOX_HINT}"
                )
            states, actions = np.divmod(np.arange(n * m, dtype=np.int32), m)
            return reward.ravel(), matrix.reshape(n * m, n), states, actions
        if matrix.ndim != 2 or matrix.shape[0] != len(reward):
            raise InputError(
                f"Q: got shape {matrix.shape}; give ({len(reward)}, states), a row per pair"
            )
        states = _indices("s_indices", self.s_indices, len(reward), matrix.shape[1])
        actions = _indices("a_indices", self.a_indices, len(reward), MOST_STATES)
        return reward, matrix, states, actions

    def _check_discounting(self) -> None:
        """Check `criterion`, `beta`, `horizon`, and a `survival` that is a number."""
        self._set(criterion=criteria.read_criterion(self))
        is_number = not (self.survival is None or np.iterable(self.survival))
        if is_number or isinstance(self.survival, str):
            self._set(survival=criteria.read_life_table(self.survival, None))
        if self.criterion:
            self._set(beta=None)
        elif self.horizon is not None or self.terminal is not None:
            self._check_beta()
        else:
            self._set(
                beta=criteria.read_beta(self.beta, self.survival if is_number else None, True)
            )
        is_plain = self.survival is None and (self.horizon or self._betas[0] < 1)
        criteria.check_row_sums(probabilities.row_rule(self.row_sums), not is_plain)

    def _with_ends(self, table: PairTable, states: Ints) -> PairTable:
        """Return the table with its beta, and with any ways of ending."""
        survival = self.survival if self._survival is None else self._survival
        beta, final = 0.0 if self.horizon else self._betas[0], None
        if (
            beta == 1
            and not self.criterion
            and not (final := mdp_ends.final_states(table, states)).any()
        ):
            if survival is None or np.min(survival) == 1:
                raise InputError(criteria.NOTHING_ENDS)
            final = None
        if final is None and not self.horizon and isinstance(survival, float | None):
            self._set(_constant_survival=None if survival == 1 else survival)
            return replace(table, beta=beta if survival is None else beta * survival)
        if final is None and survival is None:
            return table
        self._set(_final=final)
        return mdp_ends.with_survival(
            replace(table, beta=beta), 1.0 if survival is None else survival, final
        )

    def __post_init__(self) -> None:
        self._check_discounting()
        if self.taste_shocks is not None:
            scale = self.taste_shocks
            scale = scale["action"] if isinstance(scale, dict) and [*scale] == ["action"] else scale
            self._set(taste_shocks=criteria.read_scale("taste_shocks", scale))
        reward, matrix, states, actions = self._as_pairs()
        dense = isinstance(matrix, np.ndarray)
        indices = (None, None) if self.s_indices is None else (states, actions)

        def name(pair: int) -> str:
            return f"state {states[pair]}, action {actions[pair]}"

        if not (is_valid := reward < np.inf).all():
            pair = int(np.argmin(is_valid))
            raise InputError(
                f"R: got {reward[pair]} in {name(pair)}; give a finite number, or -inf to "
                "mark it infeasible"
            )
        keys = states.astype(np.int64) << 32 | actions
        in_order = bool((keys[1:] > keys[:-1]).all())
        kept = np.arange(len(keys)) if in_order else np.argsort(keys, kind="stable")
        if not in_order and len(repeats := np.flatnonzero(np.diff(keys[kept]) == 0)):
            raise InputError(f"s_indices: {name(kept[repeats[0]])} is given twice; remove one")
        dropped = Rows.of(matrix, (reward == -np.inf).nonzero()[0])
        if len(dropped.positions) or not in_order:
            kept = kept[reward[kept] > -np.inf]
            reward, matrix = reward[kept], matrix[kept]
            states, actions = states[kept], actions[kept]
        counts = np.bincount(states, minlength=min(matrix.shape[1], int(states.max(initial=0)) + 2))
        if counts.min() == 0:
            raise InputError(
                f"R: state {np.argmin(counts)} has no feasible action with a finite reward; give "
                "it one, or remove the state"
            )
        if not isinstance(self.survival, float | None):
            survival = mdp_ends.read_survival(self.survival, np.shape(self.R), kept, name)
            self._set(_survival=survival, survival=np.array(self.survival, np.float64))
            matrix = mdp_ends.with_rows_for_ends(matrix, states, survival)
        if dense:
            matrix = _compressed(matrix)
        if self.terminal is not None:
            self._set(terminal=checks.floats("terminal", value_of(self.terminal)))
            if (shape := self.terminal.shape) != counts.shape:
                fix = f"give one value per state, {counts.shape}"
                raise InputError(f"terminal: got shape {shape}; {fix}")
        rule = probabilities.row_rule(self.row_sums)
        beta = self._betas[0] * (self.survival if isinstance(self.survival, float) else 1.0)
        beta = 0.0 if self.horizon or beta == 1 else beta
        uneven = probabilities.rows_to_rescale(sums := probabilities.sums_of(matrix))
        rescaled = Rows(kept[uneven], Rows.of(matrix, uneven).matrix)
        layout = Layout(np.shape(self.R), indices, kept, in_order, dense, dropped, rescaled)
        sums = probabilities.normalise(
            "Q", matrix, rule, beta, lambda i: f"the row of {name(i)}", sums
        )
        starts = np.concatenate(([0], counts.cumsum()))
        table = PairTable(0, starts, reward, matrix, 0.0, (float(sums.min()), float(sums.max())))
        table = self._with_ends(table, states)
        self._set(
            R=layout.marked(reward),
            Q=layout.marked(matrix),
            s_indices=layout.marked(states),
            a_indices=layout.marked(actions),
            row_sums=rule,
            _given=self._field_names(),
            _table=TableOperator(table, actions),
            _layout=layout,
            _description={},
        )

    def replace(self, **changes: Any) -> Self:
        """Return the model that the same arguments, with these changes, would have built.

        Parameters
        ----------
        **changes
            New values for fields, or `P` as `from_toolbox` takes it. A table may be laid out as it
            was first given, or computed from the attributes. A new `beta` alone copies no array.

        Returns
        -------
        MDP
            A new model. The original is unchanged.

        Raises
        ------
        InputError
            If a name is unknown, or the new model is invalid. For a model from `from_toolbox`, also
            if a new `Q` has a shape that could be that of `P`.

        Warns
        -----
        BellmanWarning
            If the pairs were given unsorted, and a new table could be in either order.
        """
        changes = criteria.switched(self, changes)
        beta = changes.get("beta", self.beta)
        is_plain = not (self.horizon or self.criterion or self._table.table.can_end)
        is_plain &= self.survival is None and isinstance(beta, int | float) and beta < 1
        if changes.keys() - {"beta"} or self.row_sums == "as_given" or not is_plain:
            if "P" in changes or self._toolbox_rewards is not None:
                return self._replace_by_action(changes)
            return super().replace(**changes)
        model = copy.copy(self)
        model._set(**changes)
        model._check_beta()
        model._set(_table=self._table.with_table(beta=model.beta))
        return model

    def _replace_by_action(self, changes: dict[str, Any]) -> Self:
        """Replace the arguments of `from_toolbox`; or Q, if it cannot be mistaken for P."""
        gives_indices = changes.keys() & {"s_indices", "a_indices"}
        if "P" in changes and ("Q" in changes or gives_indices or self._is_by_pair):
            raise InputError("P: cannot go with Q, or with a table of pairs; give Q alone")
        if "Q" in changes or gives_indices:
            shape: tuple[int, ...] = () if gives_indices else _matrix(changes["Q"]).shape
            if len(shape) == 3 and shape[0] == shape[1]:
                raise InputError(
                    f"Q: has shape {shape}, so it could be by state or by action; for (A, S, S) "
                    "write P=, and for (S, A, S) write P=np.swapaxes(Q, 0, 1)"
                )
            model = super().replace(**changes)
            if not model._is_by_pair:
                model._set(_toolbox_rewards=model._original_fields()["R"])
            return model
        fields = self._original_fields()
        matrix, n_actions = fields["Q"], fields["R"].shape[1]
        arguments = {name: value for name, value in fields.items() if name not in TABLES}
        arguments["P"] = [matrix[action::n_actions] for action in range(n_actions)]
        arguments["R"] = fields["R"] if self._toolbox_rewards is None else self._toolbox_rewards
        return self.from_toolbox(**arguments | self._routed(changes))

    def _original_fields(self) -> dict[str, Any]:
        matrix = self._layout.transitions(self.Q, self._layout.rescaled)
        tables = self._layout.rewards(self.R), matrix, *self._layout.indices
        return super()._original_fields() | dict(zip(TABLES, tables, strict=True))

    def _routed(self, changes: dict[str, Any]) -> dict[str, Any]:
        """If the pairs are listed anew, an array of survival must follow them."""
        routed, names = self._laid_out(changes), ("s_indices", "a_indices")
        listed = [
            routed.get(name, old) for name, old in zip(names, self._layout.indices, strict=True)
        ]
        if self._survival is None or "survival" in changes:
            return routed
        if all(map(np.array_equal, listed, self._layout.indices)):
            return routed
        if all(map(np.array_equal, listed, (self.s_indices, self.a_indices))):
            return routed | {"survival": self._survival}
        raise InputError("survival: it is laid out by the old pairs; pass it again with the new")

    def _laid_out(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the changes, with tables computed from the attributes laid out as first given."""
        layout = self._layout
        tables = {name: changes[name] for name in TABLES if name in changes}
        sorted_tables = {name: getattr(self, name) for name in TABLES} | tables

        def lists_pairs_as(states: Ints, actions: Ints) -> bool:
            indices = tables.get("s_indices", ()), tables.get("a_indices", ())
            return layout.is_shuffled and all(map(np.array_equal, indices, (states, actions)))

        if len(tables) == len(TABLES) or lists_pairs_as(*layout.indices):
            return changes
        if lists_pairs_as(self.s_indices, self.a_indices):
            return changes | sorted_tables
        is_sorted = any(layout.is_sorted(*table) for table in tables.items())
        reading = _READINGS[is_sorted]
        fix = "to say which, pass the matching s_indices and a_indices with it"
        unclear = [name for name, table in tables.items() if layout.is_ambiguous(name, table)]
        warn(_AMBIGUOUS.format(name=name, reading=reading, fix=fix) for name in unclear)
        if not is_sorted:
            return changes
        reward, matrix = checks.floats("R", sorted_tables["R"], finite=False), sorted_tables["Q"]
        fits = reward.shape == self.R.shape and (matrix := _matrix(matrix)).shape == self.Q.shape
        if tables.keys() - {"R", "Q"} or not fits:  # the pairs themselves are new
            return changes | sorted_tables
        laid_out = {"R": layout.rewards(reward), "Q": layout.transitions(matrix)}
        return changes | {name: laid_out[name] for name in tables}

    @property
    def _is_by_pair(self) -> bool:
        return self._layout.indices[0] is not None

    def _under_criterion(self, operator: TableOperator) -> Problem:
        """Return the problem of this operator, with any taste shocks."""
        shocked = partial(TableLogit, scale=self.taste_shocks or 0.0, final=self._final)
        if not self.horizon:
            only = shocked(operator) if self._tasted else operator
            if self.criterion:
                return Average(only)
            return (
                Total(only) if operator.table.can_end else Discounted(only, self._constant_survival)
            )
        by_beta = {beta: operator.with_table(beta=beta) for beta in set(self._betas)}
        periods = Periods([by_beta[beta] for beta in self._betas])
        terminal = np.zeros(operator.states.count) if self.terminal is None else self.terminal
        periods = LogitPeriods(periods, shocked) if self._tasted else periods
        return FiniteHorizon(periods, Listed(np.asarray(terminal)))

    @property
    def _tasted(self) -> tuple[str, ...]:
        return () if self.taste_shocks is None else ("action",)

    def _survival_at(self, states: Ints, labels: Ints) -> Floats:
        """Return some feasible pairs' chances of going on."""
        keys = self.s_indices.astype(np.int64) << 32 | self.a_indices
        pairs = np.asarray(keys).searchsorted(states.astype(np.int64) << 32 | labels)
        return self._table.table.matrix.sum(axis=1)[pairs]

    def _problem(self) -> Problem:
        return self._under_criterion(self._table)

    def _problem_with(self, costs: dict[str, Any]) -> Problem:
        if self._tasted:
            raise InputError("taste_shocks: side constraints take none; remove one or the other")
        side_costs = np.array([self._per_pair(*cost) for cost in costs.items()])
        return self._under_criterion(replace(self._table, side_costs=side_costs))

    def _as_stored(self, costs: dict[str, Any]) -> tuple[BaseModel, list[Any]]:
        fields = {name: getattr(self, name) for name in MDP._field_names()}
        fields["survival"] = self.survival if self._survival is None else self._survival
        by_pair = MDP(**fields)
        return by_pair, [self._per_pair(*cost) for cost in costs.items()]

    def _choices(self, variables: dict[str, Any], policy: Ints) -> dict[str, np.ndarray]:
        return {"action": policy}

    def _per_pair(self, name: str, value: Any) -> Floats:
        """Take an array laid out as R was given, and return its entries for the feasible pairs."""
        layout = self._layout
        array = checks.floats(name, value, finite=False)
        is_sorted = layout.is_sorted("R", value)
        if is_sorted:
            array = layout.rewards(array)
        elif self._is_by_pair and array.shape == (self.Q.shape[1], self._table.actions.count):
            array = layout.rewards(array[self.s_indices, self.a_indices])
        if np.ndim(value) == 1 and layout.is_ambiguous(name, value):
            fix = "to leave no doubt, give a (states, actions) table"
            warn([_AMBIGUOUS.format(name=name, reading=_READINGS[is_sorted], fix=fix)])
        if array.shape != (shape := layout.shape):
            raise InputError(f"{name}: got shape {array.shape}; give the shape of R, {shape}")
        if not (is_valid := np.isfinite(array := array.reshape(-1)[layout.positions])).all():
            pair = int(np.argmin(is_valid))
            raise InputError(
                f"{name}: got {array[pair]} in state {self.s_indices[pair]}, action "
                f"{self.a_indices[pair]}; give a finite number wherever R is finite"
            )
        return array

    def _describe(self, arrays: dict[str, Array]) -> Record:
        cache = vars(self)["_description"]
        if not cache:
            table_arrays: dict[str, Array] = {}
            names = "R", "s_indices", "a_indices", "terminal"
            data = {name: value for name in names if (value := getattr(self, name)) is not None}
            if self._survival is not None:
                data["survival"] = self._survival
            if isinstance(self.Q, np.ndarray):
                data["Q"] = self.Q
            else:
                data.update(zip(_CSR_PARTS, csr_rows(self.Q), strict=True))
            fields = {n: stored(table_arrays, f"model_{n}", np.asarray(a)) for n, a in data.items()}
            cache.update(fields=fields, arrays=table_arrays)
        arrays.update(cache["arrays"])
        fields = {"beta": np.asarray(self.beta).tolist(), "n_states": self.Q.shape[1]}
        for name in ("row_sums", "horizon", "criterion", "taste_shocks", "survival"):
            fields[name] = getattr(self, name)
        return {n: value for n, value in fields.items() if value is not None} | cache["fields"]


def from_arrays(fields: dict[str, Any]) -> MDP:
    """Build an MDP from named arrays, in which a sparse Q is Q_data, Q_indices and Q_indptr."""
    fields = dict(fields)
    if "P" in fields:
        allowed = "P", "R", *SETTINGS
        checks.known_keys(fields, allowed, "a table laid out by action")
        return MDP.from_toolbox(**dict[str, Any](R=None, beta=None) | fields)
    n_states = fields.pop("n_states", None)
    parts = [fields.pop(name, None) for name in reversed(_CSR_PARTS)]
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
