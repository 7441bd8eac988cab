"""Maximising against a spline on one grid, with no array over the states.

In state (z_j, k), the best action maximises r(k, z_j, k') + w_j(k'), where the spline w_j is the
continuation value of the upper function. If the best action rises with k, a *guide* stores it at
every `step`-th grid point. The two entries either side of a state then bracket its action, and
divide and conquer (Gordon and Qiu 2018) fills in the states between them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tasks import crossings
from tasks.arrays import Actions, Floats, Ints, batches, stochastic
from tasks.criteria.discounted import Discounted
from tasks.errors import FalseClaim
from tasks.grid.operator import GridOperator
from tasks.grid.spacing import Grid
from tasks.grid.windows import Best, Window
from tasks.searches import divide_and_conquer
from tasks.streams.stream import Each, PairRows, Residuals, Stream, Totals, TrialBounds

_TILE = 2**16
# A guide has at most _GUIDE steps for each shock, and a step is at least _LEAST_STEP points.
_GUIDE, _LEAST_STEP = 2**16, 64
# A guide is found first at the ends of this many spans, which are then filled in as separate tasks.
_SPANS = 32
# `zoom` tries _FIRST_TRIES actions, then _ZOOM around the best of them, and so on.
_FIRST_TRIES, _ZOOM = 1024, 16
# In reward evaluations: a scan so cheap that a monotone claim is ignored, and the work of `audit`.
_CHEAP_SCAN, _SPOT_CHECKS = 2e9, 1e9
# Other actions are tried at the ends of this many stretches of a tile in which the reward jumps.
_SUSPECTS = 4


class _ShockSearch:
    """The searches under shock j, against the upper function. States are given as levels, `k`."""

    def __init__(self, stream: GridStream, trial: TrialBounds, j: int) -> None:
        self.stream, self.grid, self.j = stream, stream.operator.grid, j
        self.axis = trial.basis.axes[0]
        self.coefficients = [self.axis.cubics(f) for f in trial.coefficients[:, j]]
        #: The continuation value of levels of k_next, under the upper and the lower function.
        self.w = [partial(self.axis.along, self.axis.cubics(f)) for f in trial.continuation[:, j]]
        self.pick, self.last = partial(stream.operator.best_between, j), len(self.grid) - 1

    def window(self, low: Actions, high: Actions) -> Window:
        return Window(self.grid, self.pick, self.w[0], *_rounded_out(low, high))

    def within(self, k: Floats, low: Actions, high: Actions) -> Best:
        """Return each state's best action in low..high."""
        low, high = _rounded_out(low, high)
        order = np.argsort(low, kind="stable")
        return self.window(low[order], np.maximum.accumulate(high[order])).best(k, low, high)

    def scan(self, k: Floats) -> Best:
        return self.within(k, np.zeros(len(k), np.int64), np.full(len(k), self.last))

    def among(self, k: Floats, points: Ints, low: Ints, high: Ints) -> Best:
        """Return each k's best place in low..high among these grid points, never between two."""
        operator, k_next = self.stream.operator, self.grid.at(points)
        w = self.w[0](k_next)
        return operator.reward.best_between(operator.z, self.j, k, k_next, w, low, high)

    def at(self, k: Floats, actions: Ints) -> Best:
        """Return the rewards and the totals of the given actions."""
        places = np.arange(len(k))
        return self.among(k, actions, places, places)._replace(actions=actions)

    def fill(self, k: Floats, best: Best, step: int) -> None:
        """Complete `best` by divide and conquer, from its every `step`-th action and its last."""
        known = np.append(best.actions[::step], best.actions[-1])
        window = self.window(known.min(keepdims=True), known.max(keepdims=True))

        def best_between(points: Ints, low: Actions, high: Actions) -> Actions:
            part = window.best(k[points], *_rounded_out(low, high))
            best.rewards[points], best.totals[points] = part.rewards, part.totals
            return part.actions

        divide_and_conquer(best_between, best.actions, step, (0, len(k)))

    def between(self, k: Floats, first: float, last: float) -> Actions:
        """Return the best actions of rising states, given those of the first and the last."""
        actions = np.full(len(k), first)
        actions[-1] = max(first, last)
        self.fill(k, Best(actions, *np.empty((2, len(k)))), 1 << (len(k) - 1).bit_length())
        return actions

    def zoom(self, k: Floats, points: Ints) -> Best:
        """Return good actions, by trying a coarse set and then ever finer sets around the best.

        `points` are the states' own grid points. The result is feasible if any action is.
        """
        step = max(-(-self.last // _FIRST_TRIES), 1)
        tried = np.append(np.arange(0, self.last, step), self.last)
        zeros, starts = np.zeros(len(k), np.int64), np.arange(len(k)) * (_ZOOM + 1)
        centres = tried[self.among(k, tried, zeros, zeros + len(tried) - 1).actions]
        while step > _ZOOM // 2:
            step = -(-2 * step // _ZOOM)
            around = centres[:, None] + step * np.arange(-_ZOOM // 2, _ZOOM // 2 + 1)
            tried = np.clip(around, 0, self.last).ravel()
            centres = tried[self.among(k, tried, starts, starts + _ZOOM).actions]
        best = self.within(k, np.maximum(centres - step, 0), np.minimum(centres + step, self.last))
        best.improve(np.arange(len(k)), self.at(k, points))  # a fixed cost favours staying put
        if len(stuck := np.flatnonzero(best.totals == -np.inf)):
            best.improve(stuck, self.scan(k[stuck]))
        return best

    def expected(self, function: int, actions: Actions) -> Floats:
        """Return the actions' continuation values under the upper (0) or lower (1) function."""
        below = actions.astype(np.int64, copy=False)
        w = self.w[function](self.grid.at(below))
        if actions.dtype.kind == "f":
            above = self.w[function](self.grid.at(np.minimum(below + 1, self.last)))
            w += (actions - below) * (above - w)
        return w

    def residuals(self, points: Ints, k: Floats, best: Best) -> Residuals:
        """Return the Bellman residuals under `best`, or raise an error if it is infeasible."""
        states, (actions, rewards, totals) = self.j * len(self.grid) + points, best
        if rewards.min() == -np.inf:
            t = int(rewards.argmin())
            if self.scan(k[t : t + 1]).totals[0] > -np.inf:
                raise self.stream.false_claim(states[t])
            raise self.stream.operator.no_feasible_action(states[t])
        upper, lower, floor = (self.axis.along(cubics, k) for cubics in self.coefficients)
        above, below = totals - upper, lower - rewards - self.expected(1, actions)
        return Residuals(states, actions, upper, lower, floor, above, below, np.zeros(0, bool))


def _rounded_out(low: Actions, high: Actions) -> tuple[Ints, Ints]:
    """Widen ranges of positions between grid points to whole grid points."""
    if low.dtype.kind == "i":
        return low, high
    return low.astype(np.int64), np.ceil(high).astype(np.int64)


def _guide_ends(stream: GridStream, trial: TrialBounds, j: int) -> Actions:
    """Return the best actions under shock j at the ends of the spans."""
    search, k = _ShockSearch(stream, trial, j), stream.operator.grid.at(stream.spans)
    return search.between(k, *search.scan(k[[0, -1]]).actions)


def _guide_span(stream: GridStream, trial: TrialBounds, piece: tuple[int, int, Actions]) -> Actions:
    """Return the guide within the n-th span under shock j, given the actions at its ends."""
    j, n, ends = piece
    first, last = stream.spans[n : n + 2]
    points = np.append(np.arange(first, last, stream.step), last)
    return _ShockSearch(stream, trial, j).between(stream.operator.grid.at(points), *ends)[:-1]


class GridStream(Stream):
    """The stream of a problem on one grid."""

    operator: GridOperator

    def __init__(self, problem: Discounted, exhaustive: bool) -> None:
        super().__init__(problem, exhaustive)
        operator, self.n_k = self.operator, self.states.n_points
        cheap = not operator.concave and operator.cost.scan <= _CHEAP_SCAN
        self.scans = exhaustive or not operator.monotone or cheap or self.n_k < 2
        self.needs_a_guide = not self.scans
        self.step = max(_LEAST_STEP, 1 << ((self.n_k - 1) // _GUIDE).bit_length())
        width = self.step * -(-self.n_k // (self.step * _SPANS))
        self.spans = np.append(np.arange(0, self.n_k - 1, width), self.n_k - 1)

    @property
    def transition(self) -> Floats:
        return self.operator.transition

    @property
    def state_work(self) -> float:
        return 80 + (self.n_k if self.scans else 40) * self.operator.reward.cost

    @property
    def rough_work(self) -> float:
        return 3000 + _FIRST_TRIES * self.operator.reward.cost

    def false_claim(self, state: int) -> FalseClaim:
        return FalseClaim(self.operator.false_claim(state))

    def guide(self, trial: TrialBounds, each: Each) -> Actions:
        if self.scans:
            return trial.guide
        ends, count = list(each(_guide_ends, range(self.states.n_shocks))), len(self.spans) - 1
        pieces = [(j, n, row[n : n + 2]) for j, row in enumerate(ends) for n in range(count)]
        rows = np.concatenate(list(each(_guide_span, pieces))).reshape(self.states.n_shocks, -1)
        return np.column_stack([rows, [row[-1] for row in ends]])

    def _by_shock(self, trial: TrialBounds, states: Ints, exact: bool) -> Residuals:
        parts, edges = [], np.searchsorted(states, self.n_k * np.arange(self.states.n_shocks + 1))
        for j in np.flatnonzero(np.diff(edges)).tolist():
            search = _ShockSearch(self, trial, j)
            for batch in batches(edges[j], edges[j + 1], 2**13):
                k = self.operator.grid.at(points := states[batch] - j * self.n_k)
                if not exact:
                    best = search.zoom(k, points)
                elif self.scans:
                    best = search.scan(k)
                else:
                    steps = np.minimum(points // self.step, trial.guide.shape[1] - 2)
                    best = search.within(k, trial.guide[j, steps], trial.guide[j, steps + 1])
                parts.append(search.residuals(points, k, best))
        return Residuals(*map(np.concatenate, zip(*parts, strict=True)))

    def maximize(self, trial: TrialBounds, states: Ints) -> Residuals:
        return self._by_shock(trial, states, exact=True)

    def maximize_roughly(self, trial: TrialBounds, states: Ints) -> Residuals:
        return self._by_shock(trial, states, exact=self.scans and self.n_k <= 4 * _FIRST_TRIES + 1)

    @cached_property
    def _tiles_per_shock(self) -> int:
        return -(-(self.n_k - 1) // max(_TILE, self.step))

    @property
    def tiles(self) -> int:
        return super().tiles if self.scans else self.states.n_shocks * self._tiles_per_shock

    def maximize_tile(self, trial: TrialBounds, tile: int) -> Residuals:
        if self.scans:
            return super().maximize_tile(trial, tile)
        (j, n), width = divmod(tile, self._tiles_per_shock), max(_TILE, self.step)
        points = np.arange(n * width, min((n + 1) * width + 1, self.n_k))
        search, k = _ShockSearch(self, trial, j), self.operator.grid.at(points)
        known = np.append(np.arange(0, len(k) - 1, self.step), len(k) - 1)
        guide = trial.guide[j, n * width // self.step :][: len(known)]
        best = Best(np.empty(len(k), guide.dtype), *np.empty((2, len(k))))
        for column, values in zip(best, search.within(k[known], guide, guide), strict=True):
            column[known] = values
        search.fill(k, best, self.step)
        if not self.operator.concave:
            self._test_claim(trial, search, points, k, best)
        return search.residuals(points, k, best)

    def totals_of_tile(self, trial: TrialBounds, tile: int) -> Totals:
        return Totals.of([self.maximize_tile(alone, tile) for alone in trial.apart])

    def _test_claim(
        self, trial: TrialBounds, search: _ShockSearch, points: Ints, k: Floats, best: Best
    ) -> None:
        """Test the monotone claim on a tile, by trying other actions where `tasks.claim` does."""
        states, actions = search.j * self.n_k + points, best.actions.astype(np.int64, copy=False)

        def check(places: Ints, rival: Best) -> None:
            self._check_against(trial, states[places], best.totals[places], rival)

        self._check_against(trial, states, best.totals, search.at(k, points))
        if len(flat := np.flatnonzero(actions[1:] == actions[:-1])):
            for side, step in ((flat, 1), (flat + 1, -1)):
                check(side, search.at(k[side], np.clip(actions[side] + step, 0, search.last)))
        # The tile is one line, whose states are numbered from zero.
        line = crossings.Lines(
            name=self.operator.reward.names.state,
            n=self.n_k,
            stride=1,
            pair_values=lambda places, tried: search.at(k[places], tried)[1:],
            best=lambda places: search.scan(k[places]).totals,
        )
        zero, span = np.zeros(1, np.int64), range(points[0], points[-1] + 1)
        suspects = crossings.suspects(line, zero, span, actions, zero).worst(_SUSPECTS)
        if len(ends := np.union1d(suspects.starts, suspects.ends)):
            # Whole rows of a longer grid would cost far more than the tile itself.
            short = self.n_k <= 2 * _TILE
            check(ends, search.scan(k[ends]) if short else search.zoom(k[ends], points[ends]))

    def _check_against(self, trial: TrialBounds, states: Ints, totals: Floats, rival: Best) -> None:
        """Raise `FalseClaim` if a rival action beats a state's total by more than round-off."""
        if (beaten := rival.totals > totals + trial.roundoff).any():
            raise self.false_claim(states[beaten.argmax()])

    def audit(self, trial: TrialBounds, share: float = 1.0) -> None:
        """Scan every action where the guide jumps most, and in some random states."""
        if self.scans or self.operator.concave:
            return
        count = max(int(share * _SPOT_CHECKS / self.states.count / self.operator.reward.cost), 2)
        for j, guide in enumerate(trial.guide):
            jumps = np.argsort(-np.diff(guide), kind="stable")[: count // 4 + 1] * self.step
            anywhere = np.random.default_rng(j).integers(self.n_k, size=count)
            points = np.unique(np.minimum([*jumps, *(jumps + self.step), *anywhere], self.n_k - 1))
            residuals = self.maximize(trial, j * self.n_k + points)
            totals = residuals.upper + residuals.above
            rival = _ShockSearch(self, trial, j).scan(self.operator.grid.at(points))
            self._check_against(trial, residuals.states, totals, rival)

    def _lottery(self, actions: Actions) -> tuple[Ints, Ints, Floats]:
        """Return the grid points below and above each action, and the probability of the upper."""
        below = actions.astype(np.int64)
        return below, np.minimum(below + 1, self.n_k - 1), actions - 1.0 * below

    def moves(self, states: Ints, actions: Actions) -> PairRows:
        (shocks, points), grid = np.divmod(states, self.n_k), self.operator.grid
        below, above, share = self._lottery(actions)
        k_next = grid.at(below) + share * (grid.at(above) - grid.at(below))
        rewards = np.empty(len(states))
        for j in np.unique(shocks).tolist():
            pairs = np.flatnonzero(shocks == j)
            k, places = grid.at(points[pairs]), np.arange(len(pairs))
            window = k, k_next[pairs], 0 * k, places, places
            rewards[pairs] = self.operator.reward.best_between(self.operator.z, j, *window).rewards
        targets = np.concatenate([below, above]) + np.tile(states - points, 2)
        pairs = np.tile(np.arange(len(states)), 2)
        return PairRows(rewards, pairs, targets, np.append(1 - share, share))

    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        below, above, share = self._lottery(actions)
        prob = stochastic(self.transition)[states // self.n_k]
        cdf = np.hstack([prob * (1 - share)[:, None], prob * share[:, None]]).cumsum(axis=1)
        outcomes = (cdf <= draws[:, None] * cdf[:, -1:]).sum(axis=1)
        up, shocks = np.divmod(outcomes, self.states.n_shocks)
        return shocks * self.n_k + np.where(up, above, below)

    def on_points(self, marks: list[Ints]) -> GridOperator:
        return replace(self.operator, grid=Grid.of(self.operator.grid.at(marks[0])))
