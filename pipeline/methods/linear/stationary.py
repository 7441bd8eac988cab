"""Bounds on the value of an infinite horizon, from one set of knots.

The estimate solves the model on the knots. Between them it violates constraints on both sides. So
each knot gets, as an extra reward, the largest violation among the states that touch it, and the
model is solved again. That is a *lift*. It moves the continuation value too, and so is repeated.
The result is nearly a feasible point of the upper LP, and the most negative residuals give one of
the lower LP.

A pass then finds what violation is left, and a constant covers it (MacQueen 1966; Porteus 1971).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from pipeline.masters.knots import KnotMaster
from pipeline.methods.linear import searches
from pipeline.methods.linear.envelope import FLOOR_SHARE, SIGNS, Envelope
from pipeline.methods.linear.searches import Pass
from pipeline.methods.spline_warnings import WIDE
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.chains.evaluation import evaluate, scale_of
from tasks.errors import leaves_the_grid
from tasks.streams.knot_chain import KnotChain
from tasks.streams.linear_bounds import BOUNDS, ESTIMATE, FLOOR, LOWER, LinearSplines

# The states for each knot in the first sample, and in later ones; and the fewest in any.
_SKETCHED, _POLISHED, _LEAST_SAMPLE = 3, 6, 2000
# A later sample is larger if it then costs no more than about this share of a pass.
_SHARE_OF_A_PASS = 0.02
# A pass finds violations of up to about this many times a sample's largest.
_UNSEEN = 1.5
# The most times that one set of knots is lifted, and the growth of violations that ends it sooner.
_MOST_LIFTS, _DIVERGING = 12, 1.5
# Knots that are seldom visited get this many times the largest violation, at a cost to the gap of
# at most this share of what the target leaves. They get so many tries.
_PADDING, _PADDING_COST, _PADDING_TRIES = 1.5, 0.15, 4
# The states that stand for the long run, and about half the periods before they are drawn.
_STARTS, _BURN_IN = 256, 500


def _filled(visits: Floats, height: float, cost: float) -> Floats:
    """Return min(height, level / visits), at the level that gives it a mean of `cost`."""
    prices = np.sort(height * visits)
    totals = np.cumsum(prices) + prices * np.arange(len(prices))[::-1]
    level = np.interp(cost, np.append(0, totals), np.append(0, prices))
    return level / np.maximum(visits, level / height + TINY)


class Stationary(Envelope):
    shifts_by_constants, growth = True, 1.9

    def __init__(self, splines: LinearSplines, run: Run, context: Callable[[], Snapshot]) -> None:
        super().__init__(splines, run, context)
        self.stream = splines.stream.in_period(0)
        self.problem = self.stream.problem
        self._chain_for = partial(KnotChain, self.stream, splines.knots, threads=run.threads)
        self._bounds = self._master(BOUNDS)
        #: The peaks of the violations of the present functions, if they are known.
        self._heights: Floats | None = None
        #: The lifts so far, and the part of the gap that shifts would have made before the last.
        self._lifts, self._excess = 0, np.inf
        #: For each function, the visits of every policy that it has had while being padded.
        self._spared = np.zeros((2, len(self.widths)))

    def _master(self, which: slice) -> KnotMaster:
        splines, run, stream = self.splines, self.run, self.stream

        def search() -> tuple[Actions, Floats]:
            return searches.at_knots(stream, splines.trial(0, which), run)

        functions = splines.coefficients.reshape(4, -1)[which]
        snapshot = partial(self.snapshot, splines, self._context)
        return KnotMaster(self.problem, functions, self._chain_for, search, snapshot)

    def _solve(self, master: KnotMaster) -> None:
        if not generate(master, master.search, self.run):
            master.solve()

    def _estimate(self, accuracy: float) -> None:
        """Solve the model on the knots, and start both bounds from there."""
        master = self._master(slice(ESTIMATE, ESTIMATE + 1))
        master.tolerance = self.problem.residual_for(accuracy)
        self._solve(master)
        if not master.chains:  # no round was allowed
            master.search()
        (chain,), functions = master.chains, self.splines.coefficients.reshape(4, -1)
        scale = np.abs(scale_of(chain, master.rewards, functions[ESTIMATE]))
        functions[BOUNDS], functions[FLOOR] = functions[ESTIMATE], FLOOR_SHARE * scale
        bounds = self._bounds
        bounds.tolerance, bounds.scale, bounds.chains = (
            master.tolerance,
            scale,
            [chain, chain.copy()],
        )
        bounds.residuals[:] = master.residuals
        # With this margin, what the solves leave at the knots violates nothing.
        bounds.reward(SIGNS * bounds.tolerance * scale)

    def _shifts_for(self, heights: Floats, roundoff: float = 0.0) -> Floats:
        return self.problem.shift(np.maximum(heights.max(axis=1), 0.0) + roundoff)

    def _padding(self, side: int, height: float, visits: Floats, allowed: float) -> Floats:
        """Return a lift of up to this height that widens no gap that counts by over `allowed`."""
        scale, watched = self.splines.gaps(np.zeros(2))[1], self.splines.watched_knots()
        visits = visits.reshape(-1, *self.splines.knots.shape)
        for axis in [*range(1, visits.ndim)] * 2:
            visits = ndimage.convolve1d(visits, np.ones(3), axis, mode="nearest")
        cost = self.problem.residual_for(allowed * self.weights(True) @ scale)
        padding = _filled(visits.ravel() / visits.sum(), height, cost)
        # The visits are from the widest gaps so far, and the padding may widen others.
        accuracy, wider = self.problem.residual_for(allowed / 10), np.zeros(len(scale))
        evaluate(self._bounds.chains[side], padding, wider, scale, accuracy, accuracy)
        return padding * allowed / max((wider / scale)[watched].max(), allowed)

    def _pad(self, heights: Floats, target: float) -> None:
        """Lift the knots far from the states that count, all to one height, and solve again.

        Where states move by small steps, each lift causes violations nearly as large as those that
        it mends. A lift that is level causes none, and costs little where paths seldom go. But it
        can lure the upper function's policy there, so the next try spares that policy's paths too.
        """
        bounds, weights, before = self._bounds, self.weights(True), self.gap
        allowed, padding = _PADDING_COST * (target - before) / 2, np.zeros_like(heights)
        visits = self._spared
        for _ in range(_PADDING_TRIES):
            bounds.reward(-SIGNS * padding)
            for side in np.flatnonzero(heights.any(axis=1)).tolist():
                visits[side] += self._visits(side, weights)
                level = self._padding(side, _PADDING * heights[side].max(), visits[side], allowed)
                padding[side] = np.maximum(level - heights[side], 0.0)
            bounds.reward(SIGNS * padding)
            self._solve(bounds)
            if self.gap <= before + 4 * allowed:
                return
        bounds.reward(-SIGNS * padding)
        self._solve(bounds)

    def _lift(self, target: float) -> None:
        """Give each knot its peak as an extra reward, and solve again."""
        assert self._heights is not None
        more, bare = np.maximum(self._heights, 0.0), self.splines.gap(np.zeros(2))
        excess = self.splines.gap(self._shifts_for(self._heights)) - bare
        rate = min(excess / (self._excess + TINY), 1.0)
        self._heights, self.shifts, self._excess = None, np.zeros(2), excess
        self.widths, self._lifts = self.widths + more.sum(axis=0), self._lifts + 1
        self._bounds.reward(SIGNS * more)
        self._solve(self._bounds)
        target = target or max(2 * self.gap, WIDE / 2)
        if self.gap < target < excess * rate ** (_MOST_LIFTS // 2):
            self._pad(more, target)

    def _size(self, per_knot: float, share_of_a_pass: float = 0.0) -> float:
        affordable = share_of_a_pass * self.sample_like_a_pass(self.stream)
        return max(per_knot * len(self.widths), _LEAST_SAMPLE, affordable)

    def sketch(self, accuracy: float) -> None:
        self._estimate(accuracy)
        trial = self.splines.trial(0)
        self._heights = self.surveyed(self.stream, trial, self._size(_SKETCHED), self.widths)
        self._lift(0.0)

    def polish(self, target: float) -> bool:
        size = self._size(_POLISHED, _SHARE_OF_A_PASS)
        while self._lifts < _MOST_LIFTS and not self.run.out_of_rounds:
            before = self._excess
            if self._heights is not None:
                self._lift(target)
            if self.gap > target > 0 or self._excess > _DIVERGING * before > target:
                break
            if size >= self.sample_like_a_pass(self.stream) or self.splines.knots.overlap == 1:
                return True
            self._heights = self.surveyed(self.stream, self.splines.trial(0), size, self.widths)
            if self.splines.gap(_UNSEEN * self._shifts_for(self._heights)) <= max(
                target, 1.3 * self.gap * (not target)
            ):
                return True
        return False

    def certify(self, policy: Actions | None, saved: Snapshot | None = None) -> None:
        stream, splines, run = self.stream, self.splines, self.run
        found = Pass.over(trial := splines.trial(0))
        if saved:
            found = Pass(saved["heights"], int(saved["tiles"]), tuple(saved["clipped"].tolist()))
        else:
            trial = searches.guided(stream, replace(trial, guide=np.empty((0, 0))), run)
            splines.guide = np.array(np.split(trial.guide, 2))

        def progress() -> Snapshot:
            arrays = {name: np.asarray(x) for name, x in vars(found).items()}
            return self.snapshot(splines, self._context) | arrays

        found.finish(stream, trial, run, policy, partial(run.save, progress))
        stream.audit_totals(trial, 1.0)
        self._heights = found.heights
        self.shifts = self._shifts_for(found.heights, stream.roundoff(trial))
        count, *pair = found.clipped
        self.clipping = leaves_the_grid(count, stream.clipping(*pair)) if count else None

    def _visits(self, side: int, weights: Floats) -> Floats:
        transposed = self._bounds.chains[side].transposed(self.stream.operator.beta)
        scale, visits = np.full(len(weights), self.problem.shift(weights.mean())), weights.copy()
        accuracy = self.problem.residual_for(0.1)
        evaluate(transposed, weights, visits, scale, accuracy, accuracy)
        return np.maximum(visits, 0.0)

    def visits(self, weights: Floats) -> Floats:
        return self._visits(0, weights) + self._visits(1, weights)


def long_run_states(splines: LinearSplines, run: Run) -> Ints:
    """Draw states from the long run of the lower function's policy on the knots."""
    stream, knots = splines.stream.in_period(0), splines.knots
    (policy,), _ = searches.at_knots(stream, splines.trial(0, slice(LOWER, LOWER + 1)), run)
    chain, mass = (
        KnotChain(stream, knots, policy, run.threads),
        np.full(len(policy), 1 / len(policy)),
    )
    # Discounting at this rate forgets the even start, and settles however the chain cycles.
    visits, scale = mass.copy(), np.full(len(mass), _BURN_IN * mass[0])
    for _ in range(2):
        evaluate(
            chain.transposed(1 - 1 / _BURN_IN), mass, visits, scale, 0.1 / _BURN_IN, 0.1 / _BURN_IN
        )
        mass = np.maximum(visits, 0.0) / _BURN_IN
    drawn = np.random.default_rng(0).choice(len(mass), _STARTS, p=mass / mass.sum())
    return knots.states(drawn)
