"""A grid problem without its arrays.

If the best action rises with the state, a guide holds it at every so many points. Each state
between two of them then has a short range to try.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tasks import claim
from tasks.arrays import Actions, Floats, Ints, batches, stochastic
from tasks.bellman import Problem
from tasks.errors import FalseClaim
from tasks.grid.operator import GridProblem
from tasks.grid.spacing import Grid
from tasks.grid.windows import Best, Window
from tasks.streams.stream import Each, Moves, Seen, Splines, Stream, stream_of

_TILE = 2**16
# A guide has at most this many steps for each shock, and skips at least that many points.
_GUIDE, _LEAST_STEP = 2**16, 64
# The rest of a guide is shared out once this many steps of it are known.
_SPANS = 32
# A glance tries this many actions, then this many around the best, and so on.
_FIRST_LOOK, _ZOOM = 1024, 16
# In reward evaluations: a scan that replaces a claim, and the spot checks of one that stands.
_CHEAP_SCAN, _SPOT_CHECKS = 2e9, 1e9


class _Row:
    """One shock's searches, against the upper function."""

    def __init__(self, stream: GridStream, trial: Splines, j: int) -> None:
        self.stream, self.grid, self.j, self.axis = (
            stream,
            stream.problem.grid,
            j,
            trial.basis.axes[0],
        )
        self.own = [self.axis.cubics(f) for f in trial.own[:, j]]
        self.ahead = [partial(self.axis.along, self.axis.cubics(f)) for f in trial.ahead[:, j]]
        self.pick, self.last = partial(stream.problem.best_between, j), len(self.grid) - 1
        #: The same, but never between points.
        self.on_points = partial(stream.problem.reward.best_between, stream.problem.z, j)

    def window(self, low: Actions, high: Actions) -> Window:
        return Window(self.grid, self.pick, self.ahead[0], *_whole(low, high))

    def within(self, k: Floats, low: Actions, high: Actions) -> Best:
        low, high = _whole(low, high)
        order = np.argsort(low, kind="stable")
        return self.window(low[order], np.maximum.accumulate(high[order])).best(k, low, high)

    def scan(self, k: Floats) -> Best:
        return self.within(k, np.zeros(len(k), np.int64), np.full(len(k), self.last))

    def at(self, k: Floats, actions: Ints) -> Best:
        levels, own = self.grid.at(actions), np.arange(len(k))
        return self.on_points(k, levels, self.ahead[0](levels), own, own)._replace(actions=actions)

    def fill(self, k: Floats, found: Best, step: int) -> None:
        """Divide and conquer, given the actions at every `step`-th level and at the last."""
        actions, last = found.actions, len(k) - 1
        known = np.append(actions[::step], actions[-1])
        window = self.window(known.min(keepdims=True), known.max(keepdims=True))
        while (step := step // 2) and last:
            if len(own := np.arange(step, last, 2 * step)):
                ends = _whole(actions[own - step], actions[np.minimum(own + step, last)])
                for mine, theirs in zip(found, window.best(k[own], *ends), strict=True):
                    mine[step : last : 2 * step] = theirs

    def between(self, k: Floats, first: float, last: float) -> Actions:
        actions = np.full(len(k), first)
        actions[-1] = max(first, last)
        self.fill(k, Best(actions, *np.empty((2, len(k)))), 1 << (len(k) - 1).bit_length())
        return actions

    def zoom(self, k: Floats, points: Ints) -> Best:
        step = max(-(-self.last // _FIRST_LOOK), 1)
        tried = np.append(np.arange(0, self.last, step), self.last)
        levels, none = self.grid.at(tried), np.zeros(len(k), np.int64)
        places = self.on_points(
            k, levels, self.ahead[0](levels), none, none + len(tried) - 1
        ).actions
        centres, starts = tried[places], np.arange(len(k)) * (_ZOOM + 1)
        while step > _ZOOM // 2:
            step = -(-2 * step // _ZOOM)
            near = centres[:, None] + step * np.arange(-_ZOOM // 2, _ZOOM // 2 + 1)
            levels = self.grid.at(tried := np.clip(near, 0, self.last).ravel())
            places = self.on_points(
                k, levels, self.ahead[0](levels), starts, starts + _ZOOM
            ).actions
            centres = tried[places]
        found = self.within(k, np.maximum(centres - step, 0), np.minimum(centres + step, self.last))
        found.improve(np.arange(len(k)), self.at(k, points))  # a fixed cost favours staying put
        if len(stuck := np.flatnonzero(found.totals == -np.inf)):
            found.improve(stuck, self.scan(k[stuck]))
        return found

    def expected(self, function: int, actions: Actions) -> Floats:
        below = actions.astype(np.int64, copy=False)
        w = self.ahead[function](self.grid.at(below))
        if actions.dtype.kind == "f":
            above = self.ahead[function](self.grid.at(np.minimum(below + 1, self.last)))
            w += (actions - below) * (above - w)
        return w

    def seen(self, points: Ints, k: Floats, found: Best) -> Seen:
        states, (actions, rewards, totals) = self.j * len(self.grid) + points, found
        if rewards.min() == -np.inf:
            t = int(rewards.argmin())
            if self.scan(k[t : t + 1]).totals[0] > -np.inf:
                raise self.stream.false_claim(states[t])
            raise self.stream.problem.no_action(self.stream.name_state(states[t]))
        upper, lower, floor = (self.axis.along(cubics, k) for cubics in self.own)
        fall = lower - rewards - self.expected(1, actions)
        return Seen(states, actions, upper, lower, floor, totals - upper, fall, np.zeros(0, bool))


def _whole(low: Actions, high: Actions) -> tuple[Ints, Ints]:
    if low.dtype.kind == "i":
        return low, high
    return low.astype(np.int64), np.ceil(high).astype(np.int64)


def _guide_ends(stream: GridStream, trial: Splines, j: int) -> Actions:
    row, k = _Row(stream, trial, j), stream.problem.grid.at(stream.spans)
    return row.between(k, *row.scan(k[[0, -1]]).actions)


def _guide_span(stream: GridStream, trial: Splines, piece: tuple[int, int, Actions]) -> Actions:
    j, n, ends = piece
    points = np.append(
        np.arange(stream.spans[n], stream.spans[n + 1], stream.step), stream.spans[n + 1]
    )
    return _Row(stream, trial, j).between(stream.problem.grid.at(points), *ends)[:-1]


class GridStream(Stream):
    problem: GridProblem

    def __init__(self, problem: GridProblem, exhaustive: bool) -> None:
        self.grids = {problem.reward.names.state: problem.grid}
        self.shocks = problem.reward.names.shock_axes(problem.z)
        super().__init__(problem, exhaustive)
        cheap = not problem.concave and problem.search_work(True) <= _CHEAP_SCAN
        self.scans = exhaustive or not problem.monotone or cheap or self.n_x < 2
        self.step = max(_LEAST_STEP, 1 << ((self.n_x - 1) // _GUIDE).bit_length())
        width = self.step * -(-self.n_x // (self.step * _SPANS))
        self.spans = np.append(np.arange(0, self.n_x - 1, width), self.n_x - 1)

    def _levels(self, name: str) -> np.ndarray:
        return super()._levels(name).astype(self.problem.reward.names.dtype)

    @property
    def transition(self) -> Floats:
        return self.problem.transition

    @property
    def state_work(self) -> float:
        return 80 + (self.n_x if self.scans else 40) * self.problem.reward.cost

    @property
    def glance_work(self) -> float:
        return 3000 + _FIRST_LOOK * self.problem.reward.cost

    def false_claim(self, state: int) -> FalseClaim:
        name = self.problem.reward.names.state
        return FalseClaim(claim.false_claim(name, self.name_state(state)))

    def guide(self, trial: Splines, each: Each) -> Actions:
        if self.scans:
            return trial.guide
        ends, count = list(each(_guide_ends, range(self.n_shocks))), len(self.spans) - 1
        pieces = [(j, n, own[n : n + 2]) for j, own in enumerate(ends) for n in range(count)]
        rows = np.concatenate(list(each(_guide_span, pieces))).reshape(self.n_shocks, -1)
        return np.column_stack([rows, [own[-1] for own in ends]])

    def _by_shock(self, trial: Splines, states: Ints, exact: bool) -> Seen:
        parts, edges = [], np.searchsorted(states, self.n_x * np.arange(self.n_shocks + 1))
        for j in np.flatnonzero(np.diff(edges)).tolist():
            row = _Row(self, trial, j)
            for own in batches(edges[j], edges[j + 1], 2**13):
                k = self.problem.grid.at(points := states[own] - j * self.n_x)
                if not exact:
                    found = row.zoom(k, points)
                elif self.scans:
                    found = row.scan(k)
                else:
                    steps = np.minimum(points // self.step, trial.guide.shape[1] - 2)
                    found = row.within(k, trial.guide[j, steps], trial.guide[j, steps + 1])
                parts.append(row.seen(points, k, found))
        return Seen(*map(np.concatenate, zip(*parts, strict=True)))

    def look(self, trial: Splines, states: Ints) -> Seen:
        return self._by_shock(trial, states, exact=True)

    def glance(self, trial: Splines, states: Ints) -> Seen:
        return self._by_shock(trial, states, exact=self.scans and self.n_x <= 4 * _FIRST_LOOK + 1)

    @cached_property
    def _tiles_per_shock(self) -> int:
        return -(-(self.n_x - 1) // max(_TILE, self.step))

    @property
    def tiles(self) -> int:
        return super().tiles if self.scans else self.n_shocks * self._tiles_per_shock

    def look_at_tile(self, trial: Splines, tile: int) -> Seen:
        if self.scans:
            return super().look_at_tile(trial, tile)
        (j, n), width = divmod(tile, self._tiles_per_shock), max(_TILE, self.step)
        points = np.arange(n * width, min((n + 1) * width + 1, self.n_x))
        row, k = _Row(self, trial, j), self.problem.grid.at(points)
        known = np.append(np.arange(0, len(k) - 1, self.step), len(k) - 1)
        guide = trial.guide[j, n * width // self.step :][: len(known)]
        found = Best(np.empty(len(k), guide.dtype), *np.empty((2, len(k))))
        for mine, theirs in zip(found, row.within(k[known], guide, guide), strict=True):
            mine[known] = theirs
        row.fill(k, found, self.step)
        if not self.problem.concave:
            self._check_against(trial, j * self.n_x + points, found, row.at(k, points))
        return row.seen(points, k, found)

    def _check_against(self, trial: Splines, states: Ints, found: Best, rival: Best) -> None:
        if (beaten := rival.totals > found.totals + trial.roundoff).any():
            raise self.false_claim(states[beaten.argmax()])

    def audit(self, trial: Splines) -> None:
        if self.scans or self.problem.concave:
            return
        count = max(int(_SPOT_CHECKS / self.n_states / self.problem.reward.cost), 2)
        for j, guide in enumerate(trial.guide):
            jumps = np.argsort(-np.diff(guide), kind="stable")[: count // 4 + 1] * self.step
            anywhere = np.random.default_rng(j).integers(self.n_x, size=count)
            points = np.unique(np.minimum([*jumps, *(jumps + self.step), *anywhere], self.n_x - 1))
            row, seen = _Row(self, trial, j), self.look(trial, j * self.n_x + points)
            found = Best(seen.actions, seen.rise, seen.upper + seen.rise)
            self._check_against(trial, seen.states, found, row.scan(row.grid.at(points)))

    def _lottery(self, actions: Actions) -> tuple[Ints, Ints, Floats]:
        below = actions.astype(np.int64)
        return below, np.minimum(below + 1, self.n_x - 1), actions - 1.0 * below

    def moves(self, states: Ints, actions: Actions) -> Moves:
        (shocks, points), grid = np.divmod(states, self.n_x), self.problem.grid
        below, above, share = self._lottery(actions)
        k_next = grid.at(below) + share * (grid.at(above) - grid.at(below))
        rewards = np.empty(len(states))
        for j in np.unique(shocks).tolist():
            own = np.flatnonzero(shocks == j)
            k, places = grid.at(points[own]), np.arange(len(own))
            found = self.problem.reward.best_between(
                self.problem.z, j, k, k_next[own], 0 * k, places, places
            )
            rewards[own] = found.rewards
        targets = np.concatenate([below, above]) + np.tile(states - points, 2)
        return Moves(
            rewards, np.tile(np.arange(len(states)), 2), targets, np.append(1 - share, share)
        )

    def advance(self, states: Ints, actions: Actions, draws: Floats) -> Ints:
        below, above, share = self._lottery(actions)
        odds = stochastic(self.transition)[states // self.n_x]
        both = np.hstack([odds * (1 - share)[:, None], odds * share[:, None]]).cumsum(axis=1)
        up, shocks = np.divmod((both <= draws[:, None] * both[:, -1:]).sum(axis=1), self.n_shocks)
        return shocks * self.n_x + np.where(up, above, below)

    def on_points(self, marks: list[Ints]) -> Problem:
        return replace(self.problem, grid=Grid.of(self.problem.grid.at(marks[0])))


stream_of.register(GridProblem, lambda problem, exhaustive=False: GridStream(problem, exhaustive))
