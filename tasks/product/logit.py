"""Taste shocks on some of a model's choices.

Those choices vary slowest in the numbering, so the actions that take one option lie side by side.
"""

import math
from typing import Any

import numpy as np

from tasks.actions import index_of
from tasks.arrays import Actions, Floats, Ints
from tasks.chains.evaluation import Chain
from tasks.chains.kernels import Rows
from tasks.cuts import Cuts
from tasks.logit.mixtures import mixed_rows
from tasks.logit.operator import LogitOperator, LogitShortcuts
from tasks.parts import Audit, part
from tasks.product.chain import ProductChain
from tasks.product.checks import ProductShortcuts
from tasks.product.operator import ProductOperator
from tasks.threads import Span, over_spans


class _MixedChain(ProductChain):
    def rows_of(self, states: Ints, actions: Actions) -> Rows:
        return mixed_rows(super().rows_of, states, actions)


class _Shortcuts(LogitShortcuts):
    operator: "ProductLogit"

    def audit(self, solution: Audit) -> bool:
        """Every option's total counts in the probabilities, so none may be bettered."""
        operator, block, threads = self.operator, (0, len(solution.upper)), solution.threads
        super().audit(solution)
        if solution.scanned or not operator.monotone or operator.plain.evaluator.reason:
            return True
        w, width = operator.expect(solution.next_upper, block, threads), operator.width
        by_option, scanned = operator.by_option(w, block, False, threads), True
        for j, (actions, rewards, totals) in enumerate(zip(*by_option, strict=True)):
            sizes = np.where(totals > -np.inf, np.abs(totals) + np.abs(rewards), 0.0)
            best = solution._replace(
                actions=actions, upper=totals + operator.precision.threshold * sizes
            )
            scanned &= ProductShortcuts(operator.plain).audit_claim(
                best, w, range(j * width, (j + 1) * width)
            )
        return scanned


class ProductLogit(LogitOperator):
    plain: ProductOperator

    shortcuts = part(_Shortcuts)

    @property
    def width(self) -> int:
        """The number of actions that take each option."""
        return self.actions.count // self.n_options

    @property
    def n_options(self) -> int:
        return math.prod(self.plain.spec.order[name] for name in self.plain.spec.tasted)

    def slots(self, states: Ints, actions: Actions) -> Ints:
        return index_of(actions) // self.width

    def by_option(
        self, w: Floats, block: Span, exhaustive: bool, threads: int
    ) -> tuple[Actions, Floats, Floats]:
        evaluator, width = self.plain.evaluator, self.width
        find = evaluator.bisect if self.monotone and not exhaustive else evaluator.scan
        states, shape = np.arange(*block, dtype=np.int32), (self.n_options, block[1] - block[0])
        columns: Any = np.empty(shape, evaluator.dtype), np.empty(shape), np.empty(shape)

        def fill(start: int, stop: int) -> None:
            for j, option in enumerate(zip(*columns, strict=True)):
                best = Cuts(states, *option).take(slice(start, stop))
                find(w, best, range(j * width, (j + 1) * width))

        evaluator.prepare(threads)
        work = self.cost.work(exhaustive) * len(states) / self.states.count
        work *= evaluator.pair_work / self.plain.pair_work
        over_spans(fill, 0, len(states), work, threads)
        return columns

    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> Chain:
        evaluator = (self.plain.undiscounted() if stochastic else self.plain).evaluator
        return _MixedChain(evaluator, actions, *self.plain.shocks_and_beta(stochastic), threads)
