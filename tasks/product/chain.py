"""The Markov chain of a product problem's policy."""

from functools import cached_property

import numpy as np

from tasks.arrays import Floats, Ints
from tasks.chains.evaluation import Operator
from tasks.chains.kernels import Rows
from tasks.chains.lotteries import LotteryChain, through_shocks
from tasks.product.evaluator import Evaluator
from tasks.product.kernels import FAULTY
from tasks.product.tabulated import TabulatedEvaluator


class ProductChain(LotteryChain):
    def __init__(
        self, evaluator: Evaluator, policy: Ints, shocks: list[Floats], beta: float, threads: int
    ) -> None:
        super().__init__(policy, shocks, beta, threads)
        self.evaluator, spec = evaluator, evaluator.spec
        self.is_weighted = spec.is_weighted
        if spec.clocks:
            name = max(spec.clocks, key=lambda name: len(spec.states[name]))
            self.clock = spec.strides[name], len(spec.states[name])

    def rows_of(self, states: Ints, actions: Ints) -> Rows:
        return self.evaluator.rows(states, actions)[0]


class PostDecisionChain(ProductChain):
    """Takes its expectations by way of the post-decision states, and so needs no rows."""

    evaluator: TabulatedEvaluator

    @staticmethod
    def suits(evaluator: Evaluator) -> bool:
        """Whether that is less work. Under a horizon, rows would be made to be used only once."""
        if not isinstance(evaluator, TabulatedEvaluator):
            return False
        post, spec = evaluator.post_decision, evaluator.spec
        count = spec.space.count
        return bool(spec.calendar) or post.work_at(count) <= 1.001 * post.row_length * count

    def policy_changed(self) -> None:
        super().policy_changed()
        vars(self).pop("_places", None)
        vars(self).pop("_at_places", None)

    @cached_property
    def _places(self) -> Ints | None:
        """Each state's post-decision state; or None, if Python must work out any of the rows."""
        pairs = np.arange(self.n_states), self.policy
        is_faulty = (self.evaluator.reports(*pairs) & FAULTY).any()
        return None if is_faulty else self.evaluator.post_decision.places(*pairs)

    @cached_property
    def _at_places(self) -> Operator:
        assert self._places is not None
        post, period = self.evaluator.post_decision, self.evaluator.spec.period
        return post.expectation_at(period, self._places, self.threads)

    def expect(self, value: Floats) -> Floats:
        if self._places is None:
            return super().expect(value)
        return self._at_places(through_shocks(self.discounted, value, self.threads))

    def _moved(self, mass: Floats) -> Floats:
        post, spec = self.evaluator.post_decision, self.evaluator.spec
        if self._places is None or not (spec.calendar or post.work <= self._row_entries()):
            return super()._moved(mass)
        return post.push(spec.period, self._places, mass)

    def _row_entries(self) -> float:
        return self.evaluator.post_decision.row_length * self.n_states
