"""Taste shocks on the actions of a table. Each action is an option."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from tasks.arrays import Actions, Floats, Ints
from tasks.chains.evaluation import Chain
from tasks.chains.kernels import Rows, expect
from tasks.logit.mixtures import mixed_rows
from tasks.logit.operator import LogitOperator
from tasks.table.operator import PairTable, TableChain, TableOperator, taken_rows
from tasks.threads import Span


class _MixedChain(TableChain):
    """Its table must be sparse."""

    def policy_changed(self) -> None:
        Chain.policy_changed(self)

        def rows_of(states: Ints, actions: Actions) -> Rows:
            return taken_rows(self.table.arrays, self.table.offsets[states] + actions)

        self.rows, self.which = mixed_rows(rows_of, self.order, self.policy), self.order

    def build_matrix(self) -> csr_array:
        (matrix := super().build_matrix().copy()).sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@dataclass(eq=False)
class TableLogit(LogitOperator):
    plain: TableOperator
    #: Marks any states that are the end. Nothing is chosen there, so only the first action counts.
    final: np.ndarray | None = None

    @property
    def n_options(self) -> int:
        return self.plain.actions.count

    def slots(self, states: Ints, actions: Actions) -> Ints:
        return self.plain.labels[self.plain.table.offsets[states] + actions]

    @cached_property
    def _pairs(self) -> tuple[Ints, Actions, Floats]:
        """By option and state: the pair, its action, and its reward; or -inf, if there is none."""
        table, shape = self.plain.table, (self.n_options, self.states.count)
        states, actions = next(self.plain.actions.pairs())
        options, rewards = np.zeros(shape, np.int32), np.full(shape, -np.inf)
        options[self.plain.labels, states], rewards[self.plain.labels, states] = (
            actions,
            table.reward,
        )
        if self.final is not None:
            rewards[self.final & (options > 0)] = -np.inf
        return table.offsets[:-1] + options, options, rewards

    def by_option(
        self, w: Floats, block: Span, exhaustive: bool, threads: int
    ) -> tuple[Actions, Floats, Floats]:
        (pairs, options, rewards), these = self._pairs, np.s_[:, block[0] : block[1]]
        pairs, options, rewards = pairs[these], options[these], rewards[these]
        totals = np.empty(pairs.size)
        expect(self.plain.table.arrays, pairs.ravel(), self.beta, w, 0, pairs.size, totals)
        return options, rewards, rewards + totals.reshape(pairs.shape)

    @cached_property
    def _sparse(self) -> PairTable:
        table = self.plain.table
        is_dense = isinstance(table.matrix, np.ndarray)
        return self.plain.with_table(matrix=csr_array(table.matrix)).table if is_dense else table

    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> Chain:
        return _MixedChain(self._sparse.of_mass() if stochastic else self._sparse, actions, threads)
