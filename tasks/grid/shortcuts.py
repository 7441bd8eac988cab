"""Auditing what a search on a grid takes on trust: the compiled reward, and a monotone claim."""

from dataclasses import replace

import numpy as np

from tasks import claim
from tasks.arrays import Floats, Ints
from tasks.bellman import search
from tasks.cuts import EVERY_STATE
from tasks.errors import InputError, Miscompiled, ShortcutFailed
from tasks.grid.operator import GridOperator
from tasks.parts import Audit, Shortcuts
from tasks.threads import over_spans

# A scan of this many points takes a millisecond.
_COARSE_POINTS = 257


class GridShortcuts(Shortcuts):
    operator: GridOperator

    def _scan_work(self) -> float:
        operator = self.operator
        return operator.cost.scan * operator.reward.on(operator.few_points, operator.z).slowdown

    def _refuse_a_plainly_false_claim(self, value: Floats) -> None:
        """Compare divide and conquer with a scan, on a coarse grid."""
        operator, rows = self.operator, value.reshape(self.operator.shape)
        stride = max(1, -(-(operator.n_k - 1) // (_COARSE_POINTS - 1)))
        coarse = replace(operator, grid=operator.grid.thinned(stride))
        trial = np.column_stack([rows[:, :-1:stride], rows[:, -1]]).reshape(-1)
        try:
            exact = search(coarse, trial, (0, len(trial)), EVERY_STATE, True, 1)
        except InputError:  # the coarse grid leaves a state no action
            return
        quick = search(coarse, trial, (0, len(trial)), EVERY_STATE, False, 1)
        size = np.abs(exact.rewards) + np.abs(trial)
        if (missed := exact.excess - quick.excess > 4 * operator.precision.margin * size).any():
            raise InputError(coarse.false_claim(int(np.argmax(missed))))

    def _lines(self, value: Floats, threads: int) -> claim.Lines:
        operator = self.operator
        w = operator.expect(value, (0, len(value)), threads)

        def best(states: Ints) -> Floats:
            def in_span(start: int, stop: int) -> Floats:
                some = states[start:stop].astype(np.int32)
                return operator.totals(w, some, operator.grid_reward.scan(w, some)).excess

            work = len(states) * operator.n_k * operator.reward.cost
            return np.concatenate(over_spans(in_span, 0, len(states), work, threads))

        name = operator.reward.names.state
        return claim.Lines(name, operator.n_k, 1, lambda s, a: operator.totals(w, s, a)[2:], best)

    def audit(self, solution: Audit) -> bool:
        operator, actions = self.operator, solution.actions.reshape(self.operator.shape)
        for function in (operator.reward, *operator.side_costs):
            function.audit(operator.k, operator.z, actions, solution.share)
        if solution.scanned or operator.concave:
            return solution.scanned
        if solution.share == 1:
            self._refuse_a_plainly_false_claim(solution.next_upper)
        lines = self._lines(solution.next_upper, solution.threads)
        return claim.audit(operator, lines, solution, self._scan_work())

    def without(self, failure: ShortcutFailed) -> tuple[GridOperator, str]:
        operator = self.operator
        if not isinstance(failure, Miscompiled):
            return replace(operator, monotone=False), claim.give_up(failure, self._scan_work())
        costs = tuple(cost.in_plain_python() for cost in operator.side_costs)
        safer = replace(operator, reward=operator.reward.in_plain_python(), side_costs=costs)
        return safer, f"{failure}, so it was called once per pair, some 300 times slower"
