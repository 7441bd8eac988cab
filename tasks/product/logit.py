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
from tasks.logit.operator import LogitOperator
from tasks.product.chain import ProductChain
from tasks.product.operator import ProductOperator
from tasks.threads import Span, over_spans


class _MixedChain(ProductChain):
    def rows_of(self, states: Ints, actions: Actions) -> Rows:
        return mixed_rows(super().rows_of, states, actions)


class ProductLogit(LogitOperator):
    plain: ProductOperator

    @property
    def n_options(self) -> int:
        return math.prod(self.plain.spec.order[name] for name in self.plain.spec.tasted)

    def slots(self, states: Ints, actions: Actions) -> Ints:
        return index_of(actions) // (self.actions.count // self.n_options)

    def by_option(self, w: Floats, block: Span, threads: int) -> tuple[Actions, Floats, Floats]:
        evaluator, width = self.plain.evaluator, self.actions.count // self.n_options
        states, shape = np.arange(*block, dtype=np.int32), (self.n_options, block[1] - block[0])
        columns: Any = np.empty(shape, evaluator.dtype), np.empty(shape), np.empty(shape)

        def fill(start: int, stop: int) -> None:
            for j, option in enumerate(zip(*columns, strict=True)):
                best = Cuts(states, *option).take(slice(start, stop))
                evaluator.scan(w, best, range(j * width, (j + 1) * width))

        evaluator.prepare(threads)
        work = len(states) * self.actions.count * evaluator.pair_work
        over_spans(fill, 0, len(states), work, threads)
        return columns

    def chain(self, actions: Actions, threads: int, stochastic: bool = False) -> Chain:
        evaluator = (self.plain.undiscounted() if stochastic else self.plain).evaluator
        return _MixedChain(evaluator, actions, *self.plain.shocks_and_beta(stochastic), threads)
