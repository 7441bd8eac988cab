"""Bounds on the value of a finite horizon, from one set of knots.

Each period's functions take their totals at the knots, against the next period's. Each knot is then
raised, or lowered, by the largest violation among the states that touch it. That leaves the totals
as they were, so after a pass over the period's states none is violated, and no shift is needed.
The terminal value is bounded likewise.
"""

from collections.abc import Callable

import numpy as np

from pipeline.methods.linear import searches
from pipeline.methods.linear.envelope import FLOOR_SHARE, SIGNS, Envelope
from pipeline.methods.linear.searches import Pass
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from tasks.arrays import Actions, Floats
from tasks.chains.kernels import replace_zeros
from tasks.criteria.finite_horizon import naming_period
from tasks.errors import leaves_the_grid
from tasks.streams.knot_chain import KnotChain
from tasks.streams.linear_bounds import BOUNDS, ESTIMATE, FLOOR, LinearSplines
from tasks.streams.stream import TrialBounds

# The states for each knot in a period's sample, and the fewest in any.
_SKETCHED, _LEAST_SAMPLE = 3, 500
# Where nothing is left to earn, this share of the least other scale stands in.
_ZERO_SCALE = 1e-3


class Backward(Envelope):
    growth = 1.3

    def __init__(self, splines: LinearSplines, run: Run, context: Callable[[], Snapshot]) -> None:
        super().__init__(splines, run, context)
        self.periods = splines.periods
        self.functions = splines.coefficients.reshape(4, self.periods + 1, -1)
        self._widths = self.widths.reshape(self.periods + 1, -1)
        #: By period: the estimate's actions at the knots.
        self._actions: dict[int, Actions] = {}
        self._is_certified = False

    def _chain(self, t: int) -> KnotChain:
        stream = self.splines.stream.in_period(t)
        return KnotChain(stream, self.splines.knots, self._actions[t], self.run.threads)

    def _estimate(self, t: int) -> None:
        """Fill in a period's estimate, and the floor of its scale."""
        trial = self.splines.trial(t, slice(ESTIMATE, ESTIMATE + 1))
        (actions,), (totals,) = searches.at_knots(self.splines.maximizer(t), trial, self.run)
        floor, estimate = self.functions[FLOOR:, t]
        estimate[:], floor[:], self._actions[t] = totals, FLOOR_SHARE * np.abs(totals), actions
        if t < self.periods:
            later, following = map(self._chain(t).expect, self.functions[FLOOR:, t + 1])
            floor[:] = FLOOR_SHARE * np.abs(totals - following) + later

    def _at_knots(self, t: int) -> TrialBounds:
        """Set a period's bounds to their totals at the knots, and return them."""
        trial = self.splines.trial(t)
        _, totals = searches.at_knots(self.splines.maximizer(t), trial, self.run)
        self.functions[BOUNDS, t] = totals
        return TrialBounds(
            trial.basis, totals.reshape(trial.coefficients.shape), trial.continuation
        )

    def _widen(self, t: int, heights: Floats, roundoff: float) -> None:
        more = np.maximum(heights, 0.0) + roundoff
        self.functions[BOUNDS, t] += SIGNS * more
        self._widths[t] = more.sum(axis=0)

    def sketch(self, accuracy: float) -> None:
        count = self._widths.shape[1]
        size, widths = max(_SKETCHED * count, _LEAST_SAMPLE), np.zeros(count)
        for t in reversed(range(self.periods + 1)):
            with naming_period(t if t < self.periods else None):
                self._estimate(t)
                stream, trial = self.splines.maximizer(t), self._at_knots(t)
                heights = self.surveyed(stream, trial, size, widths)
            self._widen(t, heights, 0.0)
            widths = self._widths[t]
            self.run.check_stop()
        floors = self.functions[FLOOR].reshape(-1)
        floors[floors <= 1e-12 * floors.max()] = 0.0
        replace_zeros(floors, _ZERO_SCALE)
        self.run.record(self.splines.stream.operator, len(self.widths), 0, 0.0)

    def polish(self, target: float) -> bool:
        return not self._is_certified

    def _certify(self, t: int, policy: Actions | None) -> None:
        splines, run, stream = self.splines, self.run, self.splines.maximizer(t)
        trial = searches.guided(stream, self._at_knots(t), run)
        if trial.guide.size:
            if not splines.guide.size:
                shape = 2, splines.stream.states.n_shocks, trial.guide.shape[1]
                splines.guide = np.zeros(shape, trial.guide.dtype)
            splines.guide[:, splines.shocks_of(t)] = np.split(trial.guide, 2)
        found = Pass.over(trial).finish(stream, trial, run, policy)
        stream.audit_totals(trial, 1 / self.periods)
        self._widen(t, found.heights, 2 * stream.roundoff(trial))
        count, *pair = found.clipped
        # If the terminal value is constant, it does not matter where the last period leads.
        if count and (t < self.periods - 1 or np.ptp(self.functions[ESTIMATE, -1])):
            how = splines.stream.in_period(t).clipping(*pair)
            self.clipping = f"in period t = {t}, {leaves_the_grid(count, how)}"

    def certify(self, policy: Actions | None, saved: Snapshot | None = None) -> None:
        unsolved = int(saved["unsolved"]) if saved else self.periods + 1
        self.clipping = (saved and str(saved["clipping"])) or None
        self._is_certified = True
        for t in reversed(range(unsolved)):
            is_period = t < self.periods
            with naming_period(t if is_period else None):
                span = self.splines.stream.problem.span(t)
                self._certify(t, policy[span] if is_period and policy is not None else None)
            if policy is None:
                progress = {"unsolved": np.array(t), "clipping": np.array(self.clipping or "")}
                self.run.save(lambda: self.snapshot(self.splines, self._context) | progress)  # noqa: B023

    def visits(self, weights: Floats) -> Floats:
        visits = weights.reshape(self._widths.shape).copy()
        for t in range(self.periods):
            chain = self._chain(t)
            visits[t + 1] += chain.beta * chain.push(visits[t])
        return visits.reshape(-1)
