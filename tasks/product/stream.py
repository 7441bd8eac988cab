"""A product problem without its arrays. Every choice is tried, whatever the model claims."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tasks.arrays import Actions, Floats, Ints, kron, writable
from tasks.bellman import Axes, Problem
from tasks.compile.argmax import DOUBT
from tasks.compile.plain import differences
from tasks.errors import UNREACHABLE, InputError
from tasks.grid.spacing import Grid
from tasks.product.in_python import InPython
from tasks.product.operator import ProductProblem
from tasks.product.paths import Paths
from tasks.streams.stream import Moves, Seen, Splines, Stream, stream_of
from tasks.streams.survey import Sample
from tasks.streams.tensor import Axis

# States whose best choice an audit works out again in Python.
_AUDITED = 256


def _table(axis: Axis) -> tuple[Ints, Floats, int]:
    """At each grid point: the first B-spline; the values; and their change to the next point."""
    points = np.arange(len(axis.grid))
    first, values = axis.weights(points)
    after = axis.weights(np.minimum(points + 1, points[-1]), axis.pieces(points))[1]
    return first, np.hstack([values, after - values]), axis.size


class ProductStream(Stream):
    problem: ProductProblem
    scans = True

    def __init__(self, problem: ProductProblem, exhaustive: bool) -> None:
        self.plan = plan = problem.plan
        self.grids = {name: Grid.of(np.array(x, np.float64)) for name, x in plan.states.items()}
        sizes, levels, exogenous = plan.axes
        own = {name: pair for name, pair in levels.items() if name not in plan.states}
        self.shocks = Axes({axis: sizes[axis] for axis in exogenous}, own, exogenous)
        super().__init__(problem, exhaustive)
        self._tables: tuple[Any, Any, Any] = None, None, None

    def _levels(self, name: str) -> np.ndarray:
        return self.plan.states[name]

    @cached_property
    def transition(self) -> Floats:
        return np.atleast_2d(kron(self.problem.shocks))

    @property
    def state_work(self) -> float:
        plan = self.plan
        events = plan.n_events if any(plan.takes_event(m.function) for m in plan.motions) else 1
        own = self.problem.search_work(True) / self.n_states
        return 100 + own + 10.0 * len(plan.states) * events * plan.n_choices

    @cached_property
    def _python(self) -> InPython:
        return InPython(self.plan)

    def moves(self, states: Ints, actions: Actions) -> Moves:
        found = [
            self._python.pair(*own) for own in zip(states.tolist(), actions.tolist(), strict=True)
        ]
        pairs = np.repeat(np.arange(len(found)), [len(pair.lottery) for pair in found])
        points = np.array([point for pair in found for point in pair.lottery], np.int64)
        chances = np.array([chance for pair in found for chance in pair.lottery.values()])
        bases = (states - states % self.n_x)[pairs]
        return Moves(np.array([pair.reward for pair in found]), pairs, bases + points, chances)

    def _totals(self, trial: Splines, states: Ints, actions: Ints) -> Floats:
        """Return, by Python, what pairs are worth under the upper and the lower function."""
        rewards, pairs, targets, chances = self.moves(states, actions)
        each = (chances * trial.basis.values(w, targets) for w in trial.ahead)
        return rewards + np.array([np.bincount(pairs, own, len(states)) for own in each])

    def _settle(self, trial: Splines, seen: Seen, t: int) -> None:
        choices, state = np.arange(self.plan.n_choices), seen.states[t]
        totals = self._totals(trial, np.full(len(choices), state), choices)
        seen.actions[t] = top = int(totals[0].argmax())
        if totals[0, top] == -np.inf:
            raise InputError(
                f"{self.plan.payoffs[0].name}: no feasible choice in {self.name_state(state)}: it "
                f"is -inf for every one; give each state one, or change the grids. {UNREACHABLE}"
            )
        seen.rise[t], seen.fall[t] = totals[0, top] - seen.upper[t], seen.lower[t] - totals[1, top]
        seen.clipped[t] = bool(self._python.pair(int(state), top).clipped)

    def look(self, trial: Splines, states: Ints) -> Seen:
        count, evaluator, basis = len(states), self.problem.evaluator, trial.basis
        states = np.require(states, np.int64, ["C", "W"])
        seen = Seen._make(
            [states, np.full(count, DOUBT), *np.empty((5, count)), np.empty(count, bool)]
        )
        if evaluator.reason:
            for out, function in zip(seen[2:5], trial.own, strict=True):
                out[:] = basis.values(function, states)
        else:
            if (held := self._tables)[0] is not basis:
                widths = tuple(axis.degree + 1 for axis in basis.axes)
                search = evaluator.against_spline(widths, basis.terms)
                self._tables = held = basis, search, tuple(map(_table, basis.axes))
            held[1](held[2], (writable(trial.own), writable(trial.ahead)), states, tuple(seen[1:]))
        for t in np.flatnonzero(seen.actions == DOUBT).tolist():
            self._settle(trial, seen, t)
        return seen

    def audit(self, trial: Splines) -> None:
        count = max(2 * _AUDITED // self.plan.n_events, 16)
        states = Sample((0,), count, np.empty(0, np.int64)).states(trial.basis, self.n_shocks)
        seen = self.look(trial, states)
        python = self._totals(trial, states, seen.actions)
        ours = np.array([seen.upper + seen.rise, seen.lower - seen.fall])
        wrong = differences(ours, python) & ~(np.abs(ours - python) <= trial.roundoff)
        if wrong.any():
            raise self.problem.evaluator.disagreement(states[wrong.any(axis=0).argmax()])

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self._python)

    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        lists = states.tolist(), actions.tolist(), draws.tolist()
        return np.fromiter(map(self._paths.step, *lists), np.int64)

    def on_points(self, marks: list[Ints]) -> Problem:
        pairs = zip(self.plan.states.items(), marks, strict=True)
        states = {name: grid[own] for (name, grid), own in pairs}
        return replace(self.problem, plan=replace(self.plan, states=states))

    def clipping(self, state: int, action: int) -> str:
        return str(self._python.pair(state, action).clipped)


stream_of.register(
    ProductProblem, lambda problem, exhaustive=False: ProductStream(problem, exhaustive)
)
