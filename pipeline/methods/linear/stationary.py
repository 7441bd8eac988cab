"""Bounds on the value of an infinite horizon, from one set of knots.

The estimate solves the model on the knots. Between them it violates constraints on both sides. So
each knot gets, as an extra reward, the largest violation among the states that touch it, and the
model is solved again. That moves the continuation value too, and so is repeated. The result is
nearly a feasible point of the upper LP, and the most negative residuals give one of the lower LP.

A pass then finds what violation is left, and a constant covers it (MacQueen 1966; Porteus 1971).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from pipeline.masters.knots import KnotMaster
from pipeline.methods.linear import searches
from pipeline.methods.linear.envelope import FLOOR_SHARE, SIGNS, Envelope, leaves_the_grid
from pipeline.methods.linear.searches import Pass
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run
from pipeline.solve.loop import generate
from tasks.arrays import TINY, Actions, Floats, Ints
from tasks.chains.evaluation import evaluate, scale_of
from tasks.streams.knot_chain import KnotChain
from tasks.streams.linear_bounds import BOUNDS, ESTIMATE, FLOOR, LOWER, LinearSplines

# The states for each knot in the first sample, and in later ones; and the fewest in any.
_SKETCHED, _POLISHED, _LEAST_SAMPLE = 3, 6, 2000
# A later sample is larger if it then costs no more than about this share of a pass.
_SHARE_OF_A_PASS = 0.02
# A pass finds violations of up to about this many times a sample's largest.
_UNSEEN = 1.5
# The most times that one set of knots is lifted.
_MOST_LIFTS = 12
# Knots that are seldom visited get this many times the largest violation, at a cost to the gap of
# at most this share of the target.
_PADDING, _PADDING_COST = 2.0, 0.1
# The states that stand for the long run, and about half the periods before they are drawn.
_STARTS, _BURN_IN = 256, 500


def _padding(visits: Floats, height: float, cost: float) -> Floats:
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
        #: Before each lift: the part of the gap that the shifts would have made.
        self._excesses: list[float] = []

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

    def _padded(self, more: Floats, target: float) -> Floats:
        """Raise the lifts far from the states that count, to one height that covers them all.

        Where the chain creeps, each lift causes violations nearly as large as those that it mends.
        A lift that is level causes none, and costs little where paths seldom go.
        """
        weights, shape = self.weights(True), (-1, *self.splines.knots.shape)
        scale, watched = self.splines.gaps(np.zeros(2))[1], self.splines.watched_knots()
        allowed, accuracy = (
            _PADDING_COST * target / 2,
            self.problem.residual_for(_PADDING_COST * target / 20),
        )
        cost = self.problem.residual_for(allowed * weights @ scale)
        for side, (lifts, chain) in enumerate(zip(more, self._bounds.chains, strict=True)):
            if lifts.any():
                visits = self._visits(side, weights).reshape(shape)
                for axis in [*range(1, len(shape))] * 2:
                    visits = ndimage.convolve1d(visits, np.ones(3), axis, mode="nearest")
                padding = _padding(visits.ravel() / visits.sum(), _PADDING * lifts.max(), cost)
                # The weights stand for the widest gaps so far, and the padding may widen others.
                evaluate(chain, padding, wider := np.zeros(len(scale)), scale, accuracy, accuracy)
                padding *= allowed / max((wider / scale)[watched].max(), allowed)
                np.maximum(lifts, padding, out=lifts)
        return more

    def _lift(self, target: float) -> None:
        """Give each knot its peak as an extra reward, and solve again."""
        assert self._heights is not None
        more, bare = np.maximum(self._heights, 0.0), self.splines.gap(np.zeros(2))
        excess = self.splines.gap(self._shifts_for(self._heights)) - bare
        self.widths += more.sum(axis=0)
        if self._excesses and target:
            rate = min(excess / (self._excesses[-1] + TINY), 1.0)
            more = (
                self._padded(more, target) if excess * rate ** (_MOST_LIFTS // 2) > target else more
            )
        self._bounds.reward(SIGNS * more)
        self._excesses.append(excess)
        self._heights, self.shifts = None, np.zeros(2)
        self._solve(self._bounds)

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
        while len(self._excesses) < _MOST_LIFTS and not self.run.out_of_rounds:
            if self._heights is not None:
                self._lift(target)
            if self.gap > target > 0:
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
