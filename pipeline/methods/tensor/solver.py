"""Bounds on the value from tensor-product splines, with adaptive knots.

This extends the approximate LP of Trick and Zin (1997, sections 4 to 6) to several states. It fits
an upper function u with u >= T u and, if streamed, a lower function l with l <= T_policy l, both on
samples of states. Knots are added until the sampled gap meets the target. A pass over every state
then finds the largest Bellman residuals, and each function is shifted by residual / (1 - beta),
which makes it a bound (MacQueen 1966; Porteus 1971).
"""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.methods.solver import SPLINE_BYTES, Solver
from pipeline.methods.spline_warnings import missed_target, width_warnings
from pipeline.methods.tensor import knots, passes
from pipeline.methods.tensor.fitting import Fitting
from pipeline.methods.tensor.passes import Certificate
from pipeline.methods.tensor.tabulated import Arrays, tabulated_pass
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run, Settings
from pipeline.solve.long_run import add_ergodic_gap
from pipeline.solve.result import Bounds, Fit, Result, Step
from tasks.arrays import Floats
from tasks.criteria.base import Problem
from tasks.errors import InputError, leaves_the_grid
from tasks.streams.certified import CertifiedBounds
from tasks.streams.stream import Stream, TrialBounds, stream_of
from tasks.streams.tensor import Tensor

# The share of the gap that the LPs' margins take, and the least margin that HiGHS can resolve.
_MARGIN, _LEAST_MARGIN = 0.01, 3e-9
# A sample's gap must be this share of the target, to leave room for what it missed.
_AIM = 0.96
# A rough fit's gap grows by about this factor when its violations are removed.
_ROUGH_GROWTH = 1.05
_MOST_PASSES, _MOST_YEARS = 4, 20
# One step multiplies the columns by about this: near the target, and far from it.
_GROWTH = 1.15, 1.5
# Adapting gives up if this many times the columns have left this share of the gap.
_STALL = 3.0, 0.9
# But until a steep corner is resolved, a small basis can grow for a long time in vain.
_FEW_COLUMNS = 300
#: The most seconds that the first LP may be expected to take, and that an adapted one may.
LONGEST_LP, _LONGEST_STEP = 3600.0, 900.0
#: A pass of more reward evaluations than this is worth spreading over workers.
LONG_PASS = 5e9


def lp_seconds(basis: Tensor, stream: Stream) -> float:
    """Estimate HiGHS's time for both bounds, by a rough rule."""
    shocks, nonzero = stream.states.n_shocks, min(stream.states.n_shocks, 8)
    return 4.5e-7 * float(shocks * basis.size) ** 2.3 * basis.overlap * (1 + nonzero)


def check_length_of_a_pass(problem: Problem, stream: Stream) -> None:
    if (years := 1e-9 * problem.states.count * stream.state_work / 3.15e7) > _MOST_YEARS:
        field, fix = problem.states.size_advice()
        raise InputError(
            f"{field}: one pass over every state and action would take some {years:,.0f} "
            f"years of one processor's time; {fix} or let a monotone claim cut the search"
        )


@dataclass(frozen=True)
class TensorSolver(Solver):
    basis: Tensor
    streamed: bool
    weights: str | Floats | None = None
    #: 1 keeps the upper function increasing in each state, and 2 keeps it concave.
    shape: tuple[int, ...] = ()
    adapt: str | None = None
    #: The most partitions along each state variable.
    max_partitions: tuple[int, ...] = ()
    target_gap: float | None = None

    def memory(self, problem: Problem) -> int:
        return 2**28 if self.streamed else SPLINE_BYTES * problem.states.count

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        if not self.streamed:
            super().check_size(problem, memory)

    def master_work(self, problem: Problem) -> float:
        stream = _stream(problem, Settings())
        return 1e9 * lp_seconds(self.basis, stream) + problem.states.count * stream.state_work

    def spreads(self, problem: Problem, settings: Settings) -> bool:
        return problem.states.count * _stream(problem, settings).state_work > LONG_PASS

    def attempt(self, problem: Problem, run: Run) -> Result:
        stream = _stream(problem, run.settings)
        check_length_of_a_pass(problem, stream)
        return _AdaptiveFit(self, stream, run).result()


def _stream(problem: Problem, settings: Settings) -> Stream:
    stream = stream_of(problem, settings.exhaustive)
    assert stream
    return stream


class _AdaptiveFit:
    """One solve, which alternates between fitting on samples, adding knots and certifying."""

    def __init__(self, solver: TensorSolver, stream: Stream, run: Run) -> None:
        self.solver, self.stream, self.run = solver, stream, run
        self.fitting = Fitting(stream, solver.basis, run, solver.weights, solver.shape)
        self.steps: list[Step] = []
        self.gaps_by_size: list[tuple[int, float]] = []
        #: Why no more knots can be added, as advice to the user; or None while they can.
        self.blocker = None if solver.adapt else "set adapt='relative', or add partitions"
        self.solved, self.passes = True, 0
        #: The arrays of the last fit, unless the solve is streamed.
        self.arrays: Arrays | None = None

    def _record_step(self, cert: Certificate, certified: bool) -> None:
        """Put a fit in the history of adaptation, in place of any of its size, and report it."""
        basis, upper = cert.splines.basis, cert.splines.coefficients[0]
        partitions = sum(axis.partitions for axis in basis.axes)
        self.steps = [step for step in self.steps if step.partitions != partitions]
        self.steps.append(Step(partitions, cert.gap, float(cert.gaps[0].max()), basis.total(upper)))
        self.fitting.context = {"steps": np.array(self.steps)}
        columns, kind = self.stream.states.n_shocks * basis.size, "" if certified else "sampled "
        self.run.on_progress(f"{columns:,} coefficients: a {kind}gap of {cert.gap:.3g}")

    def _finer_basis(self, cert: Certificate) -> Tensor | None:
        """Return a basis with more knots; or return None, and put the reason in `blocker`."""
        solver, stream, basis = self.solver, self.stream, cert.splines.basis
        if stream.states.n_shocks * basis.size >= _FEW_COLUMNS:
            self.gaps_by_size.append((basis.size, cert.gap))
        earlier_gaps = (gap for size, gap in self.gaps_by_size if basis.size >= _STALL[0] * size)
        if any(cert.gap > _STALL[1] * gap for gap in earlier_gaps):
            alternative = "terms='full'" if len(basis.terms) > 1 else "another degree"
            self.blocker = f"more knots have stopped narrowing it; try {alternative}"
            return None
        relative = solver.adapt == "relative"
        splits = knots.splits(stream, cert.splines, cert.tally.widest, relative, basis.size)
        growth = _GROWTH[bool(solver.target_gap and cert.gap > 2 * solver.target_gap)]
        finer, self.blocker = basis, "the grids resolve no finer partition; use an exact method"
        for gain, n, point in splits:
            marks = [axis.marks for axis in finer.axes]
            if finer.axes[n].partitions >= solver.max_partitions[n]:
                self.blocker = "raise max_partitions"
                continue
            marks[n] = np.union1d(marks[n], [point])
            if finer is basis:
                best_gain = gain
            elif gain < 0.15 * best_gain or finer.size >= growth * basis.size:
                break
            if lp_seconds(candidate := finer.with_marks(marks), stream) > _LONGEST_STEP:
                self.blocker = "a larger LP would take too long; loosen it, or give more partitions"
                break
            finer = candidate
        if finer is basis:
            return None
        self.blocker = None
        return finer

    def _without_violations(self, cert: Certificate, allowance: float) -> Certificate:
        """Return the likely certificate once the violations are gone, its gap times `allowance`."""
        survey = cert.tally._replace(violations=np.zeros(2))
        cert = passes.certificate(self.stream, cert.splines, survey)
        return cert._replace(gap=allowance * cert.gap)

    def _estimate(self, thorough: bool) -> Certificate:
        """Solve the LPs, and measure the gap: on a sample if streamed, or else in every state."""
        fitting = self.fitting
        self.solved = fitting.solve(thorough, both=self.solver.streamed)
        if self.solver.streamed:
            cert = passes.certificate(self.stream, fitting.trial, fitting.survey)
        else:
            guess, self.arrays = self.arrays and self.arrays.lower, None
            cert, self.arrays = tabulated_pass(self.stream, fitting.trial, self.run, guess)
            fitting.add_violated(cert.tally)
        return cert

    def _fit(self, thorough: bool) -> Certificate:
        """Refit until neither more knots nor a smaller margin is needed, and certify the fit."""
        fitting, target = self.fitting, self.solver.target_gap
        while True:
            cert = self._estimate(thorough)
            likely = cert if thorough else self._without_violations(cert, _ROUGH_GROWTH)
            self._record_step(likely, certified=False)
            if not self.solved or (target and self.arrays and cert.gap <= target):
                break
            margin = max(_MARGIN * min(likely.gap, 1.0), _LEAST_MARGIN)
            wide = not target or likely.gap > _AIM * target
            if wide and fitting.margin > 3 * margin:
                fitting.change(fitting.basis, margin)
            elif wide and not self.blocker and (finer := self._finer_basis(likely)):
                fitting.change(finer, max(margin / 2, _MARGIN * min(target or 0.0, 1.0)))
                thorough = False
            elif thorough:
                break
            else:
                thorough = True
        return self._record_pass(cert) if self.arrays else self._full_pass(fitting.trial)

    def _full_pass(self, splines: TrialBounds, saved: Snapshot | None = None) -> Certificate:
        """Certify splines in every state, and give the LPs the constraints that they violate."""
        stream, run = self.stream, self.run
        splines = splines if saved else passes.guided(stream, splines, run)
        cert = passes.full_pass(stream, splines, run, self.fitting.snapshot, saved)
        self.fitting.add_violated(cert.tally)
        return self._record_pass(cert)

    def _record_pass(self, cert: Certificate) -> Certificate:
        self.passes, history = self.passes + 1, self.run.history
        history[-1:] = [last._replace(full_searches=self.passes) for last in history[-1:]]
        self._record_step(cert, certified=True)
        return cert

    def _first_pass(self) -> Certificate:
        """Return the first certificate, resuming from a checkpoint if there is one."""
        fitting = self.fitting
        if (saved := self.run.resume(guesses=True)) and "marks_0" in saved:
            fitting.resume(saved)
            self.steps = [Step._make(row) for row in np.atleast_1d(saved.get("steps", [])).tolist()]
            if "tiles" in saved and saved["trusted"]:
                splines = TrialBounds.of(fitting.basis, saved["splines"], fitting.discounted)
                return self._full_pass(replace(splines, guide=saved["guide"]), saved)
        elif target := self.solver.target_gap:
            fitting.margin = max(min(fitting.margin, _MARGIN * target), _LEAST_MARGIN)
        return self._fit(thorough=False)

    def _best_certificate(self) -> Certificate:
        """Refit and certify while that is likely to help, and return the certificate to report."""
        best = last = self._first_pass()
        target = self.solver.target_gap
        while self.solved and self.passes < _MOST_PASSES:
            attainable = self._without_violations(last, 1.0).gap
            worth_refitting = attainable < 0.8 * last.gap and last.gap > 30 * _LEAST_MARGIN
            out_of_reach = not target or (self.blocker and attainable > target)
            if (target and best.gap <= target) or (out_of_reach and not worth_refitting):
                break
            needs_knots = target and attainable > _AIM * target
            if needs_knots and not self.blocker and (finer := self._finer_basis(last)):
                self.fitting.change(finer, self.fitting.margin)
            last = self._fit(thorough=True)
            best = last if self.arrays or last.gap < best.gap else best
        return best

    def _warn(self, gap: float, basis: Tensor) -> bool:
        """Warn of an early stop or a missed target, and return whether the solve converged."""
        target = self.solver.target_gap
        if not self.solved:
            self.run.warn_of_early_stop(gap)
        elif target and gap > target:
            counts = " x ".join(str(axis.partitions) for axis in basis.axes)
            cause = self.blocker or "the samples keep missing states that matter; add partitions"
            cause = "round-off allows no less" if gap < 30 * _LEAST_MARGIN else cause
            self.run.warnings.append(missed_target(target, gap, counts, cause))
        return self.solved and not (target and gap > target)

    def result(self) -> Result:
        stream, run, problem = self.stream, self.run, self.stream.problem
        cert = self._best_certificate()
        converged = self._warn(cert.gap, cert.splines.basis)
        if count := cert.tally.clipped[0]:
            how = stream.clipping(*cert.tally.clipped[1:].tolist())
            run.warnings.append(leaves_the_grid(count, how))
        certified = CertifiedBounds(stream, cert.splines, cert.shifts, self.fitting.sketch.starts())
        arrays = self.arrays._asdict() if self.arrays else certified.arrays()
        bounds = Bounds(arrays["lower"], arrays["upper"], arrays["policy"], cert.gap, stream.scans)
        result = run.result(problem, arrays["value"], bounds, converged)
        result.fit = Fit.of_tensor(certified, cert.gaps, np.array(self.steps, np.float64))
        if self.arrays:
            add_ergodic_gap(problem, result, self.arrays.relative, run.threads)
        else:
            result.streamed = certified
        result.warnings += width_warnings(result, self.solver.target_gap)
        return result
