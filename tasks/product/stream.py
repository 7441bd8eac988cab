"""Maximising against a spline in a product problem, with no array over the states.

In each state, the best choice maximises E[r + w(f)] over the events, where the spline w is the
continuation value of the upper function. Every choice is tried, whatever the model claims.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import Actions, Floats, Ints, kron, writable
from tasks.chains.kernels import Rows
from tasks.compile.argmax import DOUBT
from tasks.compile.trials import differences
from tasks.criteria.discounted import Discounted
from tasks.errors import UNREACHABLE, InputError
from tasks.product.in_python import InPython
from tasks.product.operator import ProductOperator
from tasks.product.paths import Paths
from tasks.product.spec import SNAP
from tasks.streams.stream import PairRows, Residuals, Stream, Totals, TrialBounds
from tasks.streams.survey import StateSample
from tasks.streams.tensor import Axis

# States whose best choice an audit works out again in Python.
_AUDITED = 256


def axis_table(axis: Axis) -> tuple[Ints, Floats, int]:
    """Tabulate an axis for the kernels, at each grid point.

    Return the first nonzero B-spline; the values of the nonzero ones, followed by their changes
    up to the next point; and the number of B-splines.
    """
    points = np.arange(len(axis.grid))
    first, values = axis.weights(points)
    after = axis.weights(np.minimum(points + 1, points[-1]), axis.pieces(points))[1]
    return first, np.hstack([values, after - values]), axis.size


class ProductStream(Stream):
    operator: ProductOperator
    scans = True

    def __init__(self, problem: Discounted, exhaustive: bool) -> None:
        super().__init__(problem, exhaustive)
        self.spec = self.operator.spec
        self._cached: tuple[Any, Any, Any] = None, None, None

    @cached_property
    def transition(self) -> Floats:
        return np.atleast_2d(kron(self.operator.shocks))

    @property
    def state_work(self) -> float:
        spec = self.spec
        events = spec.n_events if spec.moves_by_event(spec.motions) else 1
        scan = self.operator.cost.scan / self.states.count
        return 100 + scan + 10.0 * len(spec.states) * events * spec.n_choices

    @cached_property
    def _python(self) -> InPython:
        return InPython(self.spec)

    def moves(self, states: Ints, actions: Actions) -> PairRows:
        results = list(map(self._python.pair, states.tolist(), actions.tolist()))
        pairs = np.repeat(np.arange(len(results)), [len(pair.lottery) for pair in results])
        points = np.array([point for pair in results for point in pair.lottery], np.int64)
        probs = np.array([prob for pair in results for prob in pair.lottery.values()])
        bases = (states - states % self.spec.n_x)[pairs]
        return PairRows(np.array([pair.reward for pair in results]), pairs, bases + points, probs)

    def _totals(self, trial: TrialBounds, states: Ints, actions: Ints) -> Floats:
        """Return the pairs' totals under the upper and the lower function, computed in Python."""
        rewards, pairs, targets, probs = self.moves(states, actions)
        terms = (probs * trial.basis.values(w, targets) for w in trial.continuation)
        return rewards + np.array([np.bincount(pairs, row, len(states)) for row in terms])

    def no_feasible_choice(self, state: int) -> InputError:
        return InputError(
            f"{self.spec.payoffs[0].name}: no feasible choice in {self.states.name(state)}: it "
            f"is -inf for every one; give each state one, or change the grids. {UNREACHABLE}"
        )

    def _settle(self, trial: TrialBounds, out: Residuals, t: int) -> None:
        """Fill in the t-th state of `out` in Python, where the kernel gave up."""
        choices, state = np.arange(self.spec.n_choices), out.states[t]
        totals = self._totals(trial, np.full(len(choices), state), choices)
        out.actions[t] = top = int(totals[0].argmax())
        if totals[0, top] == -np.inf:
            raise self.no_feasible_choice(state)
        out.above[t] = totals[0, top] - out.upper[t]
        out.below[t] = out.lower[t] - totals[1, top]
        out.clipped[t] = bool(self._python.pair(int(state), top).clipped)

    def maximize(self, trial: TrialBounds, states: Ints) -> Residuals:
        count, evaluator, basis = len(states), self.operator.fused, trial.basis
        states = np.require(states, np.int64, ["C", "W"])
        columns = states, np.full(count, DOUBT), *np.empty((5, count)), np.empty(count, bool)
        out = Residuals._make(columns)
        if evaluator.reason:
            for column, function in zip(out[2:5], trial.coefficients, strict=True):
                column[:] = basis.values(function, states)
        else:
            cached_basis, search, tables = self._cached
            if cached_basis is not basis:
                widths = tuple(axis.degree + 1 for axis in basis.axes)
                search = evaluator.against_spline(widths, basis.terms)
                tables = tuple(map(axis_table, basis.axes))
                self._cached = basis, search, tables
            functions = writable(trial.coefficients), writable(trial.continuation)
            search(tables, functions, states, tuple(out[1:]))
        for t in np.flatnonzero(out.actions == DOUBT).tolist():
            self._settle(trial, out, t)
        return out

    def audit(self, trial: TrialBounds, share: float = 1.0) -> None:
        """Compare the kernel's totals with Python's, in a sample of states."""
        count = max(int(2 * share * _AUDITED) // self.spec.n_events, 16)
        sample = StateSample((0,), count, np.empty(0, np.int64))
        states = sample.states(trial.basis, self.states.n_shocks)
        residuals = self.maximize(trial, states)
        python = self._totals(trial, states, residuals.actions)
        fast = np.array([residuals.upper + residuals.above, residuals.lower - residuals.below])
        wrong = differences(fast, python) & ~(np.abs(fast - python) <= trial.roundoff)
        if wrong.any():
            raise self.operator.fused.disagreement(states[wrong.any(axis=0).argmax()])

    def totals(self, trial: TrialBounds, states: Ints, roughly: bool = False) -> Totals:
        count, evaluator = len(states), self.operator.fused
        states = np.require(states, np.int64, ["C", "W"])
        out = Totals(
            states, np.full((2, count), DOUBT), np.empty((2, count)), np.empty(count, bool)
        )
        if not evaluator.reason:
            search = evaluator.against_linear_splines
            search(trial.knots.rulers, trial.interleaved, states, tuple(out[1:]))
        choices = np.arange(self.spec.n_choices)
        for t in np.flatnonzero(out.actions[0] == DOUBT).tolist():
            totals = self._totals(trial, np.full(len(choices), states[t]), choices)[[0, -1]]
            out.actions[:, t], out.totals[:, t] = totals.argmax(axis=1), totals.max(axis=1)
            if out.totals[0, t] == -np.inf:
                raise self.no_feasible_choice(states[t])
            out.clipped[t] = bool(self._python.pair(states.item(t), out.actions.item(1, t)).clipped)
        count = len(trial.continuation)
        return out._replace(actions=out.actions[:count], totals=out.totals[:count])

    def roundoff(self, trial: TrialBounds) -> float:
        """The model snaps a next value to a grid point that is very near, and `totals` does not."""
        w = trial.continuation.reshape(-1, *trial.knots.shape)
        steps = (np.abs(np.diff(w, axis=n)).max(initial=0.0) for n in range(1, w.ndim))
        return trial.roundoff + SNAP * float(sum(steps))

    def audit_totals(self, trial: TrialBounds, share: float) -> None:
        count = max(int(share * _AUDITED) // self.spec.n_events, 8)
        sample = StateSample((0,), 2 * count, np.empty(0, np.int64))
        found = self.totals(trial, states := sample.states(trial.basis, self.states.n_shocks))
        fast, python = found.totals[-1], self._totals(trial, states, found.actions[-1])[-1]
        wrong = differences(fast, python) & ~(np.abs(fast - python) <= self.roundoff(trial))
        if wrong.any():
            raise self.operator.fused.disagreement(states[wrong.argmax()])

    def lotteries(self, states: Ints, actions: Actions) -> Rows:
        return self.operator.fused.rows(states, actions)[0]

    @property
    def clocks(self) -> list[str]:
        return self.spec.clocks

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self._python)

    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        lists = states.tolist(), actions.tolist(), draws.tolist()
        return np.fromiter(map(self._paths.step, *lists), np.int64)

    def on_points(self, marks: list[Ints]) -> ProductOperator:
        pairs = zip(self.spec.states.items(), marks, strict=True)
        states = {name: grid[points] for (name, grid), points in pairs}
        return replace(self.operator, spec=replace(self.spec, states=states))

    def clipping(self, state: int, action: int) -> str:
        return str(self._python.pair(state, action).clipped)
