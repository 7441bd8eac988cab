"""Bounds on the value from linear tensor splines, with knots added until they meet a target.

A linear spline whose knots are grid points is a value on coarser, uneven grids. So block pivots fit
it, where the approximate LP of Trick and Zin (1997, section 4) would be far too large for HiGHS.
With every grid point as a knot, this is the exact method.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pipeline.methods.exact import ExactSolver
from pipeline.methods.linear.backward import Backward
from pipeline.methods.linear.envelope import Envelope
from pipeline.methods.linear.placement import Refinements
from pipeline.methods.linear.stationary import Stationary, long_run_states
from pipeline.methods.solver import SPLINE_BYTES, Solver
from pipeline.methods.spline_warnings import missed_target, width_warnings
from pipeline.methods.tensor.solver import LONG_PASS, check_length_of_a_pass
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run, Settings
from pipeline.solve.result import Bounds, Fit, Result, Step
from tasks.arrays import Actions, Floats, Ints, batches
from tasks.criteria.base import Problem
from tasks.criteria.finite_horizon import FiniteHorizon
from tasks.streams.horizon import HorizonStream, check_finite, streams_of
from tasks.streams.linear_bounds import ESTIMATE, LinearBounds, LinearSplines
from tasks.streams.stream import Stream
from tasks.streams.tensor import Axis, Tensor

# The solves on the knots may add this share to the gap; and the least error that they are asked
# for.
_ACCURACY, _LEAST_ERROR = 0.01, 1e-12
# New knots aim at this share of the target. They multiply the coefficients by a factor in this
# range.
_AIM, _GROWTH = 0.75, (1.5, 6.0)
# Each miss raises the expected ratio of a certified gap to a sketch's by this factor, up to a
# limit.
_AFTER_A_MISS, _MOST_GROWTH = 1.2, 4.0
# With knots at more than this share of the states, the exact method is quicker.
_NEARLY_EXACT = 1 / 8
# Bytes for each coefficient of the period that is being solved, and of any other; and for the rest.
_WORKING_BYTES, _KEPT_BYTES, _BASE_BYTES = 600, 100, 2**28
# With no target in reach, at most this many passes are made.
_PASSES = 4
_ROUND_OFF = "round-off in the largest value allows no less; arrays do better, with streamed=False"


def bytes_for(size: float, periods: int) -> float:
    """Return the memory that splines take, with `size` coefficients in each period."""
    return _BASE_BYTES + size * (_WORKING_BYTES + _KEPT_BYTES * (periods - 1))


@dataclass(frozen=True)
class LinearSolver(Solver):
    basis: Tensor
    streamed: bool
    #: As in `LinearSplines`.
    watched: Ints
    #: The memory that its splines may take.
    room: float
    adapt: str | None = None
    #: The most partitions along each state variable.
    max_partitions: tuple[int, ...] = ()
    target_gap: float | None = None

    def memory(self, problem: Problem) -> int:
        size = problem.operator.states.n_shocks * self.basis.size
        splines = int(bytes_for(size, len(problem.operators)))
        return splines if self.streamed else SPLINE_BYTES * problem.states.count

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        if not self.streamed:
            super().check_size(problem, memory)

    def master_work(self, problem: Problem) -> float:
        return problem.states.count * _streams(problem, Settings()).in_period(0).state_work

    def spreads(self, problem: Problem, settings: Settings) -> bool:
        stream = _streams(problem, settings).in_period(0)
        return stream.states.count * stream.state_work > LONG_PASS

    def attempt(self, problem: Problem, run: Run) -> Result:
        streams = _streams(problem, run.settings)
        check_length_of_a_pass(problem, streams.in_period(0))
        return _AdaptiveFit(self, problem, streams, run).result()

    def remarks(self, problem: Problem, result: Result, run: Run) -> list[str]:
        return []  # the pass has made them


def _streams(problem: Problem, settings: Settings) -> Stream | HorizonStream:
    streams = streams_of(problem, settings.exhaustive)
    assert streams
    return streams


class _Certified(NamedTuple):
    """What a pass has proved."""

    gap: float
    splines: LinearSplines
    shifts: Floats
    policy: Actions | None
    clipping: str | None


class _AdaptiveFit:
    """One solve, which alternates between fitting on samples, adding knots and certifying."""

    def __init__(
        self, solver: LinearSolver, problem: Problem, streams: Stream | HorizonStream, run: Run
    ) -> None:
        self.solver, self.problem, self.streams, self.run = solver, problem, streams, run
        self.target, self.steps = solver.target_gap or 0.0, list[Step]()
        self.has_horizon, self.periods = isinstance(streams, HorizonStream), len(problem.operators)
        self.shocks = problem.operator.states.n_shocks
        self.best: _Certified | None = None
        #: Why no more knots can be added, as advice to the user; or None while they can.
        self.blocker = None if solver.adapt else "set adapt='relative', or add partitions"
        self.passes, self.has_missed = 0, False
        #: How many times wider than their sketches the certified bounds have turned out.
        self.growth = (Backward if self.has_horizon else Stationary).growth

    def _envelope(self, basis: Tensor, coarser: LinearSplines | None) -> Envelope:
        shape = 4, self.shocks * (self.periods + self.has_horizon), basis.size
        splines = LinearSplines(self.streams, basis, np.zeros(shape), self.solver.watched)
        if coarser and not self.has_horizon:
            states = splines.knots.states(np.arange(self.shocks * basis.size))
            guess = coarser.knots.values(coarser.coefficients[ESTIMATE], states)
            splines.coefficients[ESTIMATE] = guess.reshape(shape[1:])
        steps = self.steps
        kind = Backward if self.has_horizon else Stationary
        return kind(splines, self.run, lambda: {"steps": np.array(steps, np.float64)})

    def _record_step(self, splines: LinearSplines, shifts: Floats, gap: float, kind: str) -> None:
        """Put a fit in the history of adaptation, in place of any of its size, and report it."""
        basis = splines.basis
        estimate = splines.coefficients[ESTIMATE, : self.problem.states.n_shocks]
        partitions, widest = sum(a.partitions for a in basis.axes), splines.gaps(shifts)[0].max()
        self.steps[:] = [step for step in self.steps if step.partitions != partitions]
        self.steps.append(Step(partitions, gap, float(widest), basis.total(estimate)))
        self.run.on_progress(f"{estimate.size:,} coefficients: a {kind}gap of {gap:.3g}")

    def _sketched(self, basis: Tensor, coarser: LinearSplines | None) -> Envelope:
        """Fit a basis on a sample, accurately enough that the solves add little to its gap."""
        accuracy = _ACCURACY * max(self.target, min(self.steps[-1].gap, 1) / 3 if self.steps else 0)
        if basis.size == self.problem.operator.states.n_points:
            accuracy = _ACCURACY * min(self.run.settings.tol, self.target or 1.0)
        accuracy = max(accuracy or _ACCURACY**2, _LEAST_ERROR)
        while True:
            (envelope := self._envelope(basis, coarser)).sketch(accuracy)
            least = max(_ACCURACY * self.target, _LEAST_ERROR)
            is_enough = self.has_horizon or self.run.out_of_rounds or accuracy <= least
            if is_enough or envelope.gap >= 10 * accuracy:
                break
            accuracy, coarser = max(accuracy / 1000, least), envelope.splines
        self._record_step(envelope.splines, envelope.shifts, self.growth * envelope.gap, "sampled ")
        return envelope

    def _certify(self, envelope: Envelope, saved: Snapshot | None = None) -> float:
        """Make a pass, keep its bounds if they are the best so far, and return their gap."""
        dtype, count = self.problem.operator.actions.dtype, self.problem.states.count
        envelope.certify(policy := None if self.solver.streamed else np.empty(count, dtype), saved)
        self.passes, history, gap = self.passes + 1, self.run.history, envelope.gap
        history[-1:] = [last._replace(full_searches=self.passes) for last in history[-1:]]
        if not self.best or gap < self.best.gap:
            kept = replace(splines := envelope.splines, coefficients=splines.coefficients.copy())
            self.best = _Certified(gap, kept, envelope.shifts, policy, envelope.clipping)
            self._record_step(kept, envelope.shifts, gap, "")
        return gap

    def _meets_the_target(self, envelope: Envelope) -> bool:
        """Make passes for as long as the next is likely to meet the target."""
        while envelope.polish(self.target) and not self.run.out_of_rounds:
            if self._certify(envelope) <= self.target:
                return True
        self.growth, self.has_missed = min(_AFTER_A_MISS * self.growth, _MOST_GROWTH), True
        return False

    def _finish(self, envelope: Envelope) -> None:
        """Certify the last basis that there will be, whatever its gap."""
        for _ in range(_PASSES):
            is_certified = self.best and self.best.splines.basis is envelope.splines.basis
            if not envelope.polish(0.0) and is_certified:
                return
            gap = self._certify(envelope)
            if gap <= max(self.target, 2 * envelope.splines.gap(np.zeros(2))):
                return

    def _finer_basis(self, envelope: Envelope, likely: float) -> Tensor | None:
        """Return a basis with more knots; or return None, and put the reason in `blocker`."""
        solver, basis = self.solver, envelope.splines.basis
        per_size = bytes_for(self.shocks, self.periods) - _BASE_BYTES
        most = min((solver.room - _BASE_BYTES) / per_size, 2**30 / self.shocks)
        if most < 1.05 * basis.size:
            self.blocker = self._memory_needed(basis, likely)
            return None
        options = Refinements(
            envelope, solver.adapt == "relative", solver.max_partitions, self.has_missed
        )
        wanted = np.searchsorted(-options.errors, -_AIM * self.target / likely)
        least, largest = np.searchsorted(options.sizes, np.multiply(_GROWTH, basis.size))
        count = min(np.clip(wanted, least, largest) + 1, np.searchsorted(options.sizes, most))
        if (finer := options.with_knots(int(count))).size == basis.size:
            finer = options.halved()  # the probes can miss a narrow spike
        if finer.size > most:
            self.blocker = self._memory_needed(basis, likely)
        elif finer.size == basis.size:
            is_exact = envelope.splines.knots.overlap == 1
            self.blocker = _ROUND_OFF if is_exact else "raise max_partitions"
        return None if self.blocker else finer

    def _memory_needed(self, basis: Tensor, gap: float) -> str:
        """Say what the target would take, if the gap falls as the knots' spacing to the 3/2."""
        coarse = sum(len(axis.marks) < len(axis.grid) for axis in basis.axes)
        factor = min(max(gap / (self.target or gap), 1.1), 1e15) ** (coarse / 1.5)
        size = min(self.shocks * basis.size * factor, self.problem.operator.states.count)
        needed, room = 2 * bytes_for(size, self.periods) / 1e9, 2 * self.solver.room / 1e9
        return (
            f"that would take some {size * self.periods:.1e} coefficients and {needed:,.1f} GB of "
            f"memory, where {room:.1f} GB is available; ask for more, loosen it, or set at"
        )

    def _is_nearly_exact(self, basis: Tensor) -> bool:
        """Whether to make every grid point a knot, and use the exact method's own kernels."""
        solver, points = self.solver, self.problem.operator.states.n_points
        limits = zip(solver.max_partitions, basis.shape, strict=True)
        may_grow = solver.adapt and all(most >= size - 1 for most, size in limits)
        # Backward induction makes one search of each period, just as a pass does.
        is_near = self.has_horizon or basis.size > _NEARLY_EXACT * points
        return (basis.size == points or bool(may_grow and is_near)) and not solver.streamed

    def _was_exact(self) -> bool:
        """Whether there is a checkpoint that the exact method saved, after taking over."""
        saved = self.run.checkpoint and not self.solver.streamed and self.run.checkpoint.load()
        return bool(saved and {"policy", "labels"} & saved.keys())

    def _resumed(self) -> LinearSplines | None:
        """Return the splines of any checkpoint, after finishing the pass that it was saved in."""
        if not ((saved := self.run.resume(guesses=True)) and "functions" in saved):
            return None
        basis = self.solver.basis
        basis = basis.with_marks([saved[f"knots_{n}"] for n in range(len(basis.axes))])
        self.steps += map(Step._make, saved["steps"].tolist())
        splines = (envelope := self._envelope(basis, None)).splines
        splines.coefficients[:], splines.guide = saved["functions"], saved["guide"]
        if saved["trusted"] and self.solver.streamed and {"tiles", "unsolved"} & saved.keys():
            self._certify(envelope, saved)
        return splines

    def _adapt(self) -> bool:
        """Add knots until the target is met. Return False if the exact method is to take over."""
        coarser = self._resumed()
        basis: Tensor | None = coarser.basis if coarser else self.solver.basis
        if self.best and (self.best.gap <= self.target or self.blocker):
            return True
        while basis:
            if self._is_nearly_exact(basis):
                return False
            envelope = self._sketched(basis, coarser)
            sketched, coarser, basis = envelope.gap, envelope.splines, None
            if self.growth * sketched <= self.target and self._meets_the_target(envelope):
                return True
            if not (self.blocker or self.run.out_of_rounds):
                basis = self._finer_basis(envelope, max(self.growth * sketched, self.target))
            if not basis:
                self._finish(envelope)
            del envelope
        return True

    def _exact_result(self, resumes: bool) -> Result:
        """Solve by the exact method, and take its arrays as splines with every point as a knot."""
        problem, run = self.problem, self.run
        settings = replace(run.settings, tol=self.target or run.settings.tol)
        if isinstance(problem, FiniteHorizon):
            check_finite(problem.terminal(), problem.operator.states)
        settings = replace(settings, max_rounds=None) if self.has_horizon else settings
        exact = replace(run, settings=settings, only_guides=False)
        if run.checkpoint and not resumes:
            run.checkpoint.afresh()
        result = ExactSolver().attempt(problem, exact)
        result.warnings += problem.remarks(result.policy, run.threads)
        basis = Tensor(tuple(Axis.pointwise(axis.grid) for axis in self.solver.basis.axes))
        splines = self._envelope(basis, None).splines
        scale = np.maximum(
            np.abs(result.value), (result.upper - result.lower) / (result.gap or 1.0)
        )
        functions = splines.coefficients.reshape(4, -1)
        functions[:, : len(scale)] = result.upper, result.lower, scale, result.value
        self._record_step(splines, np.zeros(2), result.gap, "")
        no_starts = np.empty(0, np.int32)
        result.fit = self._fit(LinearBounds(self.streams, splines, np.zeros(2), no_starts))
        return result

    def _fit(self, bounds: LinearBounds) -> Fit:
        gaps = bounds.splines.gaps_by_partition(bounds.shifts)
        return Fit.of_tensor(bounds, gaps, np.array(self.steps, np.float64))

    def _warn(self, best: _Certified) -> bool:
        """Warn of an early stop or a missed target, and return whether the solve converged."""
        is_met = 0 < self.target >= best.gap
        if stopped := self.run.out_of_rounds and not is_met:
            self.run.warn_of_early_stop(best.gap)
        elif self.target and not is_met:
            counts = " x ".join(str(axis.partitions) for axis in best.splines.basis.axes)
            self.run.warnings.append(
                missed_target(self.target, best.gap, counts, str(self.blocker))
            )
        self.run.warnings += filter(None, [best.clipping])
        return not stopped and (is_met or not self.target)

    def result(self) -> Result:
        if (was_exact := self._was_exact()) or not self._adapt():
            self.best = None
            return self._exact_result(resumes=was_exact)
        best = self.best
        assert best
        converged, starts = self._warn(best), np.empty(0, np.int64)
        if self.solver.streamed and not self.has_horizon:
            starts = long_run_states(best.splines, self.run)
        bounds = LinearBounds(self.streams, best.splines, best.shifts, starts)
        arrays = bounds.arrays()
        if best.policy is not None:
            for part in batches(0, len(best.policy)):
                best.policy[part] = self.problem.operator.actions.to_labels(best.policy[part])
            arrays = {name: bounds.whole(name) for name in ("value", "lower", "upper")}
            arrays["policy"] = best.policy
        scans = self.streams.in_period(0).scans
        ends = Bounds(arrays["lower"], arrays["upper"], arrays["policy"], best.gap, scans)
        result = self.run.result(self.problem, arrays["value"], ends, converged)
        result.fit, result.streamed = self._fit(bounds), bounds if self.solver.streamed else None
        result.warnings += width_warnings(result, self.solver.target_gap)
        return result
