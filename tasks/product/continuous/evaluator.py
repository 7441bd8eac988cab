"""The evaluator of a model with continuous choices, which runs the kernels of this folder.

Where a function gives NaN in compiled form, or cannot be compiled, they call it in Python instead.
"""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints, writable
from tasks.chains.kernels import Rows
from tasks.compile.argmax import DOUBT
from tasks.compile.jit import Kernel
from tasks.cuts import Cuts
from tasks.product.continuous import concavity, links
from tasks.product.continuous.envelopes import TOLERANCE
from tasks.product.continuous.kernels import DENTED, Data, Scratch
from tasks.product.continuous.levels import Levels
from tasks.product.continuous.links import Continuation
from tasks.product.continuous.model_kernels import Exchange
from tasks.product.fused import FusedEvaluator, fused_work
from tasks.product.kernels import CLIPPED
from tasks.product.spec import ModelSpec

#: The relative error that is allowed for in a reward; and on a grid that only guides a finer one.
NOISE, ROUGH_NOISE = 4 * UNIT_ROUNDOFF, 1e-11
# This many states in a row start from one another's levels, whatever the blocks and the threads.
_RUN = 128
# The most levels that one line search may try. A constraint takes some sixty.
_MOST_TRIED = 400
# A search keeps the hulls of this many parts of lines, for the states that follow.
_KEPT_PARTS = 8


def search_error(spec: ModelSpec) -> float:
    """Return how far a search may fall short of the best total, relative to the total's terms."""
    return NOISE * (TOLERANCE ** len(spec.continuous) + TOLERANCE)


def row_work(spec: ModelSpec) -> float:
    """Return the work of finding the best levels in one state, for one row."""
    return 10 * fused_work(spec) * 7 ** len(spec.continuous)


def _fill(cuts: Cuts, others: Cuts) -> None:
    """Do what `Cuts.fill` does. numpy copies records six times faster as plain bytes."""
    raw = f"V{cuts.actions.itemsize}"
    cuts._replace(actions=cuts.actions.view(raw)).fill(
        others._replace(actions=others.actions.view(raw))
    )


class ContinuousEvaluator(FusedEvaluator):
    def __init__(self, spec: ModelSpec, actions: Levels, in_python: bool, noise: float) -> None:
        self.actions, self.dtype = actions, actions.dtype
        self.n_rows = spec.n_choices // spec.per_row
        self._noise = noise
        super().__init__(spec, in_python)
        self.pair_work = row_work(spec) / spec.per_row

    def _kernels_for(self) -> tuple[str, dict[str, Kernel], tuple[Any, ...]]:
        from tasks.product.continuous.compiler import kernels_for

        return kernels_for(self.spec, self._possible, self.actions)

    def _link(self, probabilities: Floats) -> None:
        super()._link(probabilities)
        self.data = self.data._replace(block=self.spec.per_row)

    def _search_nothing(self) -> None:
        self.kernels["link"]((self.data, self._scratch(), np.zeros(1), self._exchange()), 0, 0)

    def _exchange(self) -> Exchange:
        count = len(self.spec.axes.levels)
        levels, integers = np.empty(len(self.spec.continuous)), np.zeros(3 + count, np.int64)
        return Exchange(levels, integers, np.empty(count), self.actions.probes)

    def _search_scratch(self, exchange: Exchange) -> Scratch:
        rows, depth = self.n_rows, len(exchange.levels)
        length = len(self.actions.options[0]) if self.spec.moving else 1
        return Scratch(
            levels=exchange.levels,
            integers=exchange.integers,
            lines=np.empty((rows + _KEPT_PARTS, 3, length)),
            line_info=np.full((rows + _KEPT_PARTS, 4), -1),
            bridges=np.empty((rows + _KEPT_PARTS, 3), np.int64),
            parts=np.empty((_KEPT_PARTS, 3), np.int64),
            n_parts=np.zeros(1, np.int64),
            streaks=np.zeros(rows, np.int64),
            recent=np.zeros((rows, 2, depth)),
            segments=np.zeros(rows, np.int64),
            curvatures=np.empty((rows, depth)),
            follows=np.empty((rows, depth, depth)),
            tried=np.empty((depth, 2, _MOST_TRIED)),
            best=np.empty(depth),
            model=np.empty((depth + 1, depth + 1)),
            corners=np.empty(length, np.int64),
            ranges=np.empty((length + 1, 2), np.int64),
        )

    def _run(self, kernel: str, w: Continuation, *arguments: Any, in_python: bool = False) -> None:
        """Run one of the shared kernels on this model."""
        from tasks.product.continuous.compiler import searches

        exchange = self._exchange()
        if w.compiled and not in_python:
            link, data, values = w.compiled
            linked = links.compiled(link, (data, self._scratch(), values, exchange))
        else:
            linked = links.in_python(self.python, w, exchange)
        with linked as addresses:
            sizes = self.n_rows, bool(self.spec.moving), self.actions.options, self.spec.per_row
            data = Data._make((*addresses, *sizes, self._noise))
            searches(len(exchange.levels))[kernel](data, self._search_scratch(exchange), *arguments)

    def on_grid(self, w: Floats) -> Continuation:
        compiled = None if self.reason else (self.kernels["link"], self.data, writable(w))
        return Continuation(compiled, w.take if len(w) else None)

    def spline_link(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> Any:
        """Return the `link` and the data for a continuation value that is a spline, or None."""
        from tasks.product.continuous.compiler import spline_link_for

        if self.reason:
            return None
        link, values = spline_link_for(self.spec, self._possible, widths, terms)
        return link, self.data._replace(values=values)

    def search(self, w: Continuation, states: Ints, rows: tuple[Any, Any], afresh: Any = 1) -> Cuts:
        """Return each state's best action in a range of rows. See `kernels.best`."""
        count, marks = len(states), np.empty(len(states), np.uint8)
        low, high, choices = np.empty((3, count), np.int32)
        low[:], high[:], marks[:] = *rows, afresh
        cuts = Cuts(states.astype(np.int64), choices, np.empty(count), np.empty(count))
        levels = np.empty((count, len(self.spec.continuous)))
        self._run("best", w, (low, high), marks, cuts, levels)
        for t in np.flatnonzero(choices < 0).tolist():
            one, state, marks[t] = slice(t, t + 1), int(states[t]), 1
            if choices[t] == DOUBT:
                again = (low[one], high[one]), marks[one], cuts.take(one), levels[one]
                self._run("best", w, *again, in_python=True)
            if choices[t] == DENTED:
                raise concavity.explained(self, state, range(low[t], high[t] + 1))
            if choices[t] == DOUBT:
                self._raise_fault(state, range(low[t], high[t] + 1))
        return cuts._replace(states=states, actions=self.actions.packed(choices, levels))

    def _raise_fault(self, state: int, rows: range) -> NoReturn:
        """Raise Python's error for a motion that is faulty at a feasible choice."""
        python, per_row = self.python, self.spec.per_row
        options = range(rows.start * per_row, rows.stop * per_row)
        for option in options:
            python.pair(state, option)
        for option in options:
            python.lottery(python.values(state, option))
        raise self.disagreement(state)

    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        """The range is widened to whole rows."""
        rows = low // self.spec.per_row, high // self.spec.per_row
        _fill(cuts, self.search(self.on_grid(w), cuts.states, rows))

    def most_rewarding(self, states: Ints, rows: Ints) -> Cuts:
        """Return the levels with the highest reward in each state's row, which is -inf if none."""
        return self.search(self.on_grid(np.empty(0)), states, (rows, rows))

    @cached_property
    def _runs(self) -> tuple[Ints, Ints, int]:
        """The first state and the length of each run, and the distance between its states.

        Runs go along the state that is chosen, or else the longest, and share lines if they can.
        """
        spec, sizes = self.spec, self.spec.axes.sizes
        axis = spec.chosen.get(spec.moving or "") or max(spec.states, key=sizes.__getitem__)
        firsts = np.zeros(1, np.int64)
        for name in sorted(
            sizes.keys() - {axis}, key=lambda n: (n not in spec.line_axes, -spec.strides[n], n)
        ):
            firsts = np.add.outer(firsts, np.arange(sizes[name]) * spec.strides[name]).ravel()
        starts = np.arange(0, sizes[axis], _RUN)
        lengths = np.tile(np.minimum(sizes[axis] - starts, _RUN), len(firsts))
        return (
            np.add.outer(firsts, starts * spec.strides[axis]).ravel(),
            lengths,
            spec.strides[axis],
        )

    def _rows_among(self, among: range | None) -> tuple[int, int]:
        """Return the first and the last row of some choices, which are all by default."""
        among, per_row = among or range(self.spec.n_choices), self.spec.per_row
        return among[0] // per_row, among[-1] // per_row

    def scan(self, w: Floats, cuts: Cuts, among: range | None = None) -> None:
        """The states must be consecutive. Every run that has any of them is searched whole."""
        if not cuts.size:
            return
        (firsts, lengths, stride), start, stop = self._runs, cuts.states[0], cuts.states[-1] + 1
        needed = (firsts < stop) & (firsts + (lengths - 1) * stride >= start)
        firsts, lengths = firsts[needed], lengths[needed]
        places = np.cumsum(lengths) - lengths
        states = np.repeat(firsts - places * stride, lengths) + np.arange(lengths.sum()) * stride
        (afresh := np.zeros(len(states), np.uint8))[places] = 1
        rows = self._rows_among(among)
        found = self.search(self.on_grid(w), states, rows, afresh)
        if not np.array_equal(states, cuts.states):
            wanted = np.flatnonzero((start <= states) & (states < stop))
            (order := np.empty_like(wanted))[states[wanted] - start] = wanted
            found = found.take(order)
        _fill(cuts, found)

    def bisect(
        self, w: Floats, cuts: Cuts, among: range | None = None, dead: np.ndarray | None = None
    ) -> None:
        """Find the best row by the monotone claim, and then its levels."""
        assert self.spec.monotone
        first, last = self._rows_among(among)
        rows = Cuts(cuts.states, np.full(cuts.size, first, np.int32), cuts.rewards, cuts.excess)
        rows.excess[:] = -np.inf
        limits = np.empty((2, len(self.spec.states[self.spec.monotone])), np.int64)
        layout = self.spec.strides[self.spec.monotone], first, last + 1
        self._run("bisect", self.on_grid(w), 0, layout, limits, rows)
        is_solved = (rows.actions != DOUBT) & (rows.excess > -np.inf)
        is_solved |= False if dead is None else dead & (rows.actions != DOUBT)
        ranges = np.where(is_solved, rows.actions, first), np.where(is_solved, rows.actions, last)
        _fill(cuts, self.search(self.on_grid(w), cuts.states, ranges))

    def totals(self, w: Continuation, states: Ints, actions: Actions) -> tuple[Cuts, np.ndarray]:
        """Return some pairs with their rewards and totals, and whether each leaves a grid."""
        actions = self.actions.at_options(actions)
        count, levels = len(states), self.actions.levels(actions)
        cuts = Cuts(
            states.astype(np.int64), actions["index"].astype(np.int32), *np.empty((2, count))
        )
        self._run("totals", w, cuts, levels, reports := np.zeros(count, np.uint8))
        for t in np.flatnonzero(np.isnan(cuts.excess)).tolist():
            pair = w, int(states[t]), actions.item(t)
            cuts.rewards[t], cuts.excess[t], reports[t] = self._pair_in_python(*pair)
        return cuts._replace(states=states, actions=actions), reports == CLIPPED

    def _pair_in_python(self, w: Continuation, state: int, action: Any) -> tuple[float, float, int]:
        """Return a pair's reward, its total, and what its motions report."""
        if w.in_python is None:
            return (reward := self.python.reward(self.python.values(state, action))), reward, 0
        reward, lottery, clipped = self.python.pair(state, action)
        total = reward + w.mean(state - state % self.spec.n_x, lottery)
        return reward, total, CLIPPED * bool(clipped)

    def at(self, w: Floats, actions: Actions, cuts: Cuts) -> None:
        _fill(cuts, self.totals(self.on_grid(w), cuts.states, actions)[0])

    def improve(self, w: Floats, cuts: Cuts) -> None:
        """Take a Newton step from each action of `cuts` where that gains. `excess` is the total."""
        index, levels = cuts.actions["index"].astype(np.int32), self.actions.levels(cuts.actions)
        self._run("improve", self.on_grid(w), cuts._replace(actions=index), levels)
        self.actions.packed(index, levels, out=cuts.actions)

    def along(self, states: Ints, rows: Ints, ends: Floats, count: int) -> Floats:
        """Return the rewards at `count` evenly spaced levels, from ends[t, 0] to ends[t, 1]."""
        out, states, rows = np.empty((len(states), count)), *np.array([states, rows], np.int64)
        self._run("along", w := self.on_grid(np.empty(0)), states, rows, ends, out)
        for t in sorted({*(np.flatnonzero(np.isnan(out)) // count).tolist()}):
            line = (array[t : t + 1] for array in (states, rows, ends, out))
            self._run("along", w, *line, in_python=True)
        return out

    def _python_lottery(self, state: int, choice: int) -> tuple[dict[int, float], str | None]:
        """An option beside a feasible level has a lottery, even if it is infeasible itself."""
        return self.python.lottery(self.python.values(state, choice))

    def rows(self, states: Ints, choices: Actions) -> tuple[Rows, np.ndarray]:
        """A level between two options gets the mixture of their rows."""
        actions = self.actions.at_options(choices)
        if not self.spec.moving:
            return super().rows(states, actions["index"])
        shares = self.actions.positions(actions)[1]
        weights = np.empty(2 * len(shares))
        weights[::2], weights[1::2] = 1 - shares, shares
        drawn = np.flatnonzero(weights)
        pairs = drawn >> 1
        options = actions["index"][pairs] + (drawn & 1)
        (indptr, columns, data), clipped = super().rows(states[pairs], options)
        data = data * weights[drawn].repeat(indptr[1:] - indptr[:-1])
        firsts = np.zeros(len(states) + 1, np.int64)
        np.bincount(pairs, minlength=len(states)).cumsum(out=firsts[1:])
        (is_clipped := np.zeros(len(states), bool))[pairs[clipped]] = True
        return (indptr[firsts], columns, data), is_clipped
