"""A policy's chain on the knots of a linear spline."""

import numpy as np

from tasks.arrays import Actions, Ints
from tasks.chains.kernels import Rows
from tasks.chains.lotteries import LotteryChain
from tasks.streams.linear import Knots
from tasks.streams.stream import Stream


class KnotChain(LotteryChain):
    """Each knot takes an action of the model's, and a next state is a lottery over its corners."""

    def __init__(self, stream: Stream, knots: Knots, policy: Actions, threads: int) -> None:
        transition = np.array(stream.transition)
        super().__init__(policy, [transition], stream.operator.beta, threads)
        self.stream, self.knots = stream, knots
        axes = zip(stream.states.grids, knots.strides, knots.shape, strict=True)
        clocks = [(stride, size) for name, stride, size in axes if name in stream.clocks]
        self.clock = max(clocks, key=lambda clock: clock[1], default=None)

    def rows_of(self, states: Ints, actions: Actions) -> Rows:
        on_the_grid = self.knots.states(states.astype(np.int64))
        return self.knots.projected(self.stream.lotteries(on_the_grid, actions))

    def copy(self) -> "KnotChain":
        """Return a chain with a policy of its own, which shares the rows made so far."""
        twin = KnotChain(self.stream, self.knots, self.policy.copy(), self.threads)
        twin.kept, twin.entries, twin.slow = dict(self.kept), self.entries.copy(), self.slow
        return twin
