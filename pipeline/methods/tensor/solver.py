"""Fit both bounds, add knots until a sample says that they will do, and then check every state."""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.methods.solver import SPLINE_BYTES, Plan
from pipeline.methods.tensor import knots, passes
from pipeline.methods.tensor.fitting import Fitting
from pipeline.methods.tensor.passes import Certificate
from pipeline.methods.tensor.tabulated import Arrays, tabulated
from pipeline.solve.checkpoints import Snapshot
from pipeline.solve.context import Run, Settings
from pipeline.solve.long_run import ergodic_gap
from pipeline.solve.result import Bounds, Result, Step, TensorFit
from tasks.arrays import Floats
from tasks.bellman import Problem
from tasks.errors import InputError
from tasks.streams.certified import Answer
from tasks.streams.stream import Splines, Stream, stream_of
from tasks.streams.tensor import Tensor

# The margins' share of the gap; and the least that HiGHS's tolerances leave room for.
_MARGIN, _LEAST_MARGIN = 0.01, 3e-9
# A sample's gap must be this share of the target, to leave room for what it missed.
_AIM = 0.96
# A rough fit's gap grows by about this factor when its violations are removed.
_ROUGH = 1.05
_MOST_PASSES, _MOST_YEARS = 4, 20
# One step multiplies the columns by about this: near the target, and far from it.
_GROWTH = 1.15, 1.5
# Adapting gives up if this many times the columns have left this share of the gap.
_STALL = 3.0, 0.9
# But until a steep corner is resolved, a small basis can grow for a long time in vain.
_FEW_COLUMNS = 300
#: No LP is begun that is likely to take longer; and adapting stops sooner.
LONGEST_LP, _LONGEST_STEP = 3600.0, 900.0


def lp_seconds(basis: Tensor, stream: Stream) -> float:
    """Estimate HiGHS's time for both bounds, by a rough rule."""
    shocks, nonzero = stream.n_shocks, min(stream.n_shocks, 8)
    return 4.5e-7 * float(shocks * basis.size) ** 2.3 * basis.overlap * (1 + nonzero)


@dataclass(frozen=True)
class TensorPlan(Plan):
    basis: Tensor
    streamed: bool
    weights: str | Floats | None = None
    #: 1 keeps the upper function rising in each state, and 2 keeps it concave.
    shape: tuple[int, ...] = ()
    adapt: str | None = None
    #: For each state.
    max_partitions: tuple[int, ...] = ()
    target_gap: float | None = None

    def memory(self, problem: Problem) -> int:
        return 2**28 if self.streamed else SPLINE_BYTES * problem.n_states

    def check_size(self, problem: Problem, memory: int | None = None) -> None:
        if not self.streamed:
            super().check_size(problem, memory)

    def master_work(self, problem: Problem) -> float:
        stream = _stream(problem, Settings())
        return 1e9 * lp_seconds(self.basis, stream) + problem.n_states * stream.state_work

    def spreads(self, problem: Problem, settings: Settings) -> bool:
        return problem.n_states * _stream(problem, settings).state_work > 5e9

    def attempt(self, problem: Problem, run: Run) -> Result:
        stream = _stream(problem, run.settings)
        if (years := 1e-9 * stream.n_states * stream.state_work / 3.15e7) > _MOST_YEARS:
            field, fix = problem.size_advice()
            raise InputError(
                f"{field}: one pass over every state and action would take some {years:,.0f} "
                f"years of one processor's time; {fix} or let a monotone claim cut the search"
            )
        return _Solve(self, stream, run).result()


def _stream(problem: Problem, settings: Settings) -> Stream:
    stream = stream_of(problem, settings.exhaustive)
    assert stream
    return stream


class _Solve:
    def __init__(self, plan: TensorPlan, stream: Stream, run: Run) -> None:
        self.plan, self.stream, self.run = plan, stream, run
        self.fitting = Fitting(stream, plan.basis, run, plan.weights, plan.shape)
        self.steps: list[Step] = []
        self.sizes: list[tuple[int, float]] = []
        #: Why no more knots are added, once that is so.
        self.limit = None if plan.adapt else "set adapt='relative', or add partitions"
        self.solved, self.passes = True, 0
        #: Those of the last fit, unless the solve is streamed.
        self.arrays: Arrays | None = None

    def _note(self, found: Certificate, certified: bool) -> None:
        basis, own = found.splines.basis, found.splines.own[0]
        partitions = sum(axis.partitions for axis in basis.axes)
        step = Step(partitions, found.gap, float(found.gaps[0].max()), basis.total(own))
        self.steps = [earlier for earlier in self.steps if earlier.partitions != partitions] + [
            step
        ]
        self.fitting.context = {"steps": np.array(self.steps)}
        how = "a gap of" if certified else "a sampled gap of"
        self.run.on_progress(
            f"{self.stream.n_shocks * basis.size:,} coefficients: {how} {found.gap:.3g}"
        )

    def _finer(self, found: Certificate) -> Tensor | None:
        """Return the next basis, or set the limit."""
        plan, stream, basis = self.plan, self.stream, found.splines.basis
        if stream.n_shocks * basis.size >= _FEW_COLUMNS:
            self.sizes.append((basis.size, found.gap))
        if any(
            basis.size >= _STALL[0] * n and found.gap > _STALL[1] * gap for n, gap in self.sizes
        ):
            other = "terms='full'" if len(basis.terms) > 1 else "another degree"
            self.limit = f"more knots have stopped narrowing it; try {other}"
            return None
        splits = knots.splits(
            stream, found.splines, found.tally.widest, plan.adapt == "relative", basis.size
        )
        growth = _GROWTH[bool(plan.target_gap and found.gap > 2 * plan.target_gap)]
        finer, self.limit = basis, "the grids resolve no finer partition; use an exact method"
        for gain, n, point in splits:
            marks = [axis.marks for axis in finer.axes]
            if finer.axes[n].partitions >= plan.max_partitions[n]:
                self.limit = "raise max_partitions"
                continue
            marks[n] = np.union1d(marks[n], [point])
            if finer is basis:
                best = gain
            elif gain < 0.15 * best or finer.size >= growth * basis.size:
                break
            if lp_seconds(wider := finer.with_marks(marks), stream) > _LONGEST_STEP:
                self.limit = "a larger LP would take too long; loosen it, or give more partitions"
                break
            finer = wider
        if finer is basis:
            return None
        self.limit = None
        return finer

    def _mended(self, found: Certificate, allowance: float) -> Certificate:
        """Return what is likely once more rounds have removed the violations."""
        tally = found.tally._replace(violations=np.zeros(2))
        found = passes.certificate(self.stream, found.splines, tally)
        return found._replace(gap=allowance * found.gap)

    def _estimate(self, thorough: bool) -> Certificate:
        fitting = self.fitting
        self.solved = fitting.solve(thorough, both=self.plan.streamed)
        if self.plan.streamed:
            found = passes.certificate(self.stream, fitting.trial, fitting.tally)
        else:
            guess, self.arrays = self.arrays and self.arrays.lower, None
            found, self.arrays = tabulated(self.stream, fitting.trial, self.run, guess)
            fitting.learn(found.tally)
        return found

    def _fit(self, thorough: bool) -> Certificate:
        """Solve on samples until they ask for no more knots and no finer margin; then certify."""
        fitting, target = self.fitting, self.plan.target_gap
        while True:
            found = self._estimate(thorough)
            likely = found if thorough else self._mended(found, _ROUGH)
            self._note(likely, certified=False)
            if not self.solved or (target and self.arrays and found.gap <= target):
                break
            margin = max(_MARGIN * min(likely.gap, 1.0), _LEAST_MARGIN)
            wide = not target or likely.gap > _AIM * target
            if wide and fitting.margin > 3 * margin:
                fitting.change(fitting.basis, margin)
            elif wide and not self.limit and (finer := self._finer(likely)):
                fitting.change(finer, max(margin / 2, _MARGIN * min(target or 0.0, 1.0)))
                thorough = False
            elif thorough:
                break
            else:
                thorough = True
        return self._counted(found) if self.arrays else self._pass(fitting.trial)

    def _pass(self, splines: Splines, saved: Snapshot | None = None) -> Certificate:
        stream, run = self.stream, self.run
        splines = splines if saved else passes.guided(stream, splines, run)
        found = passes.full_pass(stream, splines, run, self.fitting.snapshot, saved)
        self.fitting.learn(found.tally)
        return self._counted(found)

    def _counted(self, found: Certificate) -> Certificate:
        self.passes, history = self.passes + 1, self.run.history
        history[-1:] = [last._replace(full_searches=self.passes) for last in history[-1:]]
        self._note(found, certified=True)
        return found

    def _first_pass(self) -> Certificate:
        fitting = self.fitting
        if (saved := self.run.resume()) and "marks_0" in saved:
            fitting.resume(saved)
            self.steps = [Step._make(row) for row in np.atleast_1d(saved.get("steps", [])).tolist()]
            if "tiles" in saved:
                splines = Splines.of(fitting.basis, saved["splines"], fitting.discounted)
                return self._pass(replace(splines, guide=saved["guide"]), saved)
        elif self.plan.target_gap:
            fitting.margin = max(min(fitting.margin, _MARGIN * self.plan.target_gap), _LEAST_MARGIN)
        return self._fit(thorough=False)

    def _certified(self) -> Certificate:
        best = last = self._first_pass()
        target = self.plan.target_gap
        while self.solved and self.passes < _MOST_PASSES:
            mendable = self._mended(last, 1.0).gap
            worth_it = mendable < 0.8 * last.gap and last.gap > 30 * _LEAST_MARGIN
            if target and (
                best.gap <= target or (self.limit and mendable > target and not worth_it)
            ):
                break
            if not target and not worth_it:
                break
            if (
                target
                and not self.limit
                and mendable > _AIM * target
                and (finer := self._finer(last))
            ):
                self.fitting.change(finer, self.fitting.margin)
            last = self._fit(thorough=True)
            best = last if self.arrays or last.gap < best.gap else best
        return best

    def _warn(self, gap: float, basis: Tensor) -> bool:
        target = self.plan.target_gap
        if not self.solved:
            self.run.warn_of_early_stop(gap)
        elif target and gap > target:
            counts = " x ".join(str(axis.partitions) for axis in basis.axes)
            cause = self.limit or "the samples keep missing states that matter; add partitions"
            cause = "round-off allows no less" if gap < 30 * _LEAST_MARGIN else cause
            self.run.warnings.append(
                f"target_gap = {target:g} was not reached: the gap is {gap:.3g} with {counts} "
                f"partitions; {cause}"
            )
        return self.solved and not (target and gap > target)

    def result(self) -> Result:
        stream, run, problem = self.stream, self.run, self.stream.problem
        found = self._certified()
        converged = self._warn(found.gap, found.splines.basis)
        if count := found.tally.clipped[0]:
            how = stream.clipping(*found.tally.clipped[1:].tolist())
            run.warnings.append(f"the policy leaves the grid in {count:,} state(s): {how}")
        answer = Answer(stream, found.splines, found.shifts, self.fitting.sketch.starts())
        own = self.arrays._asdict() if self.arrays else answer.arrays()
        checked = Bounds(own["lower"], own["upper"], found.gap, stream.scans)
        result = run.result(problem, own["value"], checked, own["policy"], converged)
        result.tensor = fit = TensorFit(answer, found.gaps, np.array(self.steps, np.float64))
        if self.arrays:
            relative, threads = self.arrays.relative, run.threads
            result.ergodic, fit.ergodic_gap = ergodic_gap(problem, result.policy, relative, threads)
        else:
            result.streamed = answer
        return result
