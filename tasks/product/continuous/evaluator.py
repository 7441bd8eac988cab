"""The evaluator of a model with continuous choices, whose kernels have its functions compiled in.

Where the kernels give up, or cannot be compiled, the same search runs in Python.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import UNIT_ROUNDOFF, Actions, Floats, Ints
from tasks.chains.kernels import Rows
from tasks.compile.argmax import DOUBT
from tasks.compile.trials import differences
from tasks.cuts import Cuts
from tasks.errors import InputError
from tasks.product.continuous import concavity
from tasks.product.continuous.envelopes import TOLERANCE
from tasks.product.continuous.kernels import DENTED, Data, Scratch
from tasks.product.continuous.levels import Levels
from tasks.product.fused import FusedEvaluator, fused_work
from tasks.product.kernels import CLIPPED
from tasks.product.spec import ModelSpec

#: The relative error that is allowed for in a reward; and on a grid that only guides a finer one.
NOISE, ROUGH_NOISE = 4 * UNIT_ROUNDOFF, 1e-11
# This many states in a row start from one another's levels, whatever the blocks and the threads.
_RUN = 128
# The most levels that one line search may try. A constraint takes some sixty.
_MOST_TRIED = 400


def search_error(spec: ModelSpec) -> float:
    """Return how far a search may fall short of the best total, relative to the total's terms."""
    return NOISE * (TOLERANCE ** len(spec.continuous) + TOLERANCE)


def row_work(spec: ModelSpec) -> float:
    """Return the work of finding the best levels in one state, for one row."""
    return 10 * fused_work(spec) * 7 ** len(spec.continuous)


def _probes(low: Floats, high: Floats) -> Floats:
    """Return levels that spread evenly over the choices' ranges, and crowd into each corner."""
    # Multiples of irrational numbers leave no long gap.
    spread = (0.5 + np.outer(np.arange(32), np.sqrt([5, 2, 3, 7][: len(low)]) / 2)) % 1
    corners = np.array([*product([0.0, 1.0], repeat=len(low))])
    near = [corners + (1 - 2 * corners) * 8.0**-n for n in range(1, 13)]
    return np.clip(
        low + np.vstack([spread[:1], corners, *near, spread[1:]]) * (high - low), low, high
    )


class Continuation(NamedTuple):
    """A continuation value in the form that some kernels take, and in the form that Python does."""

    kernels: dict[str, Any]
    data: Data
    w: Any
    in_python: Callable[[list[int]], Any] | None


class ContinuousEvaluator(FusedEvaluator):
    def __init__(self, spec: ModelSpec, actions: Levels, in_python: bool, noise: float) -> None:
        self.actions, self.dtype, self.n_rows = (
            actions,
            actions.dtype,
            spec.n_choices // spec.per_row,
        )
        shared = (
            self.n_rows,
            actions.options,
            spec.per_row,
            _probes(*actions.ends),
            np.float64(noise),
        )
        self.data: Any = Data((), np.empty(0, np.int64), np.ones(1), spec.n_x, *shared)
        self.kernels: Any = {}
        super().__init__(spec, in_python)
        self.pair_work = row_work(spec) / spec.per_row

    def _link(self, probabilities: Floats) -> None:
        from tasks.product.continuous.compiler import kernels_for

        self._key, self.kernels, values = kernels_for(self.spec, self._possible)
        offsets, probs = self.spec.offsets(), probabilities[self._possible]
        self.data = self.data._replace(values=values, offsets=offsets, fixed_probs=probs)

    def _search_nothing(self) -> None:
        none, levels = Cuts.empty(), np.empty((0, len(self.spec.continuous)))
        searched = none[:2], np.empty(0, np.uint8), none, levels
        self.kernels["best"](self.data, self._scratch(), np.zeros(1), *searched)

    def _scratch(self) -> Any:
        rows, depth, shape = self.n_rows, len(self.spec.continuous), (2, self.spec.longest_row)
        length = len(self.actions.options[0]) if self.spec.moving else 1
        return Scratch(
            probs=self.data.fixed_probs.copy(),
            totals=np.empty(1),
            points=np.empty(shape, np.int64),
            weights=np.empty(shape),
            lines=np.empty((rows + 1, 3, length)),
            line_info=np.full((rows, 4), -1),
            streaks=np.zeros(rows, np.int64),
            recent=np.zeros((rows, 2, depth)),
            segments=np.zeros(rows, np.int64),
            curvatures=np.empty((rows, depth)),
            follows=np.empty((rows, depth, depth)),
            tried=np.empty((depth, 2, _MOST_TRIED)),
            levels=np.empty(depth),
            best=np.empty(depth),
            model=np.empty((depth + 1, depth + 1)),
            corners=np.empty(length, np.int64),
            ranges=np.empty((length + 1, 2), np.int64),
        )

    @cached_property
    def _python_kernels(self) -> dict[str, Any]:
        from tasks.product.continuous.compiler import python_kernels

        return python_kernels(self.python)

    @np.errstate(all="ignore")
    def _in_python(self, kernel: str, *arguments: Any) -> None:
        self._python_kernels[kernel](self.data, self._scratch(), *arguments)

    def on_grid(self, w: Floats) -> Continuation:
        return Continuation(self.kernels, self.data, w, w.take if len(w) else None)

    def of_spline(self, widths: tuple[int, ...], terms: list[tuple[int, ...]]) -> tuple[Any, Data]:
        """Return the kernels and the data of a `Continuation` that is a spline."""
        from tasks.product.continuous.compiler import spline_kernels_for

        if self.reason:
            return self.kernels, self.data
        _, kernels, values = spline_kernels_for(self.spec, self._possible, widths, terms)
        return kernels, self.data._replace(values=values)

    def search(self, w: Continuation, states: Ints, rows: tuple[Any, Any], afresh: Any = 1) -> Cuts:
        """Return each state's best action in a range of rows. See `kernels.best`."""
        count, marks = len(states), np.empty(len(states), np.uint8)
        ranges = np.empty(count, np.int32), np.empty(count, np.int32)
        ranges[0][:], ranges[1][:], marks[:] = *rows, afresh
        cuts = Cuts(states, np.full(count, DOUBT, np.int32), np.empty(count), np.empty(count))
        levels = np.empty((count, len(self.spec.continuous)))
        if self.reason:
            self._in_python("best", w.in_python, ranges, marks, cuts, levels)
        else:
            w.kernels["best"](w.data, self._scratch(), w.w, ranges, marks, cuts, levels)
        for t in np.flatnonzero(cuts.actions < 0).tolist():
            one, (low, high) = slice(t, t + 1), (int(ends[t]) for ends in ranges)
            if cuts.actions[t] == DOUBT:
                again = ([low], [high]), [1], cuts.take(one), levels[one]
                self._in_python("best", w.in_python, *again)
            if cuts.actions[t] == DENTED:
                raise concavity.explained(self, int(states[t]), range(low, high + 1))
            if cuts.actions[t] == DOUBT:  # a motion is faulty, and Python will say where
                for option in range(low * self.spec.per_row, (high + 1) * self.spec.per_row):
                    self.python.pair(int(states[t]), option)
                raise self.disagreement(int(states[t]))
        return cuts._replace(actions=self.actions.packed(cuts.actions, levels))

    def best(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        """The range is widened to whole rows."""
        rows = low // self.spec.per_row, high // self.spec.per_row
        cuts.fill(self.search(self.on_grid(w), cuts.states, rows))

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

    def scan(self, w: Floats, cuts: Cuts) -> None:
        """The states must be consecutive. Every run that has any of them is searched whole."""
        if not cuts.size:
            return
        (firsts, lengths, stride), start, stop = self._runs, cuts.states[0], cuts.states[-1] + 1
        needed = (firsts < stop) & (firsts + (lengths - 1) * stride >= start)
        firsts, lengths = firsts[needed], lengths[needed]
        places = np.cumsum(lengths) - lengths
        states = np.repeat(firsts - places * stride, lengths) + np.arange(lengths.sum()) * stride
        (afresh := np.zeros(len(states), np.uint8))[places] = 1
        found = self.search(self.on_grid(w), states.astype(np.int32), (0, self.n_rows - 1), afresh)
        if not np.array_equal(states, cuts.states):
            wanted = np.flatnonzero((start <= states) & (states < stop))
            (order := np.empty_like(wanted))[states[wanted] - start] = wanted
            found = found.take(order)
        cuts.fill(found)

    def bisect(self, w: Floats, cuts: Cuts, dead: np.ndarray | None = None) -> None:
        """Find the best row by the monotone claim, and then its levels."""
        assert self.spec.monotone
        rows = cuts._replace(actions=np.full(cuts.size, DOUBT if self.reason else 0, np.int32))
        rows.excess[:] = -np.inf
        if not self.reason:
            limits = np.empty((2, len(self.spec.states[self.spec.monotone])), np.int64)
            stride = self.spec.strides[self.spec.monotone]
            self.kernels["bisect"](self.data, self._scratch(), w, stride, limits, rows)
        is_solved = (rows.actions != DOUBT) & (rows.excess > -np.inf)
        is_solved |= False if dead is None else dead & (rows.actions != DOUBT)
        ranges = rows.actions * is_solved, np.where(is_solved, rows.actions, self.n_rows - 1)
        cuts.fill(self.search(self.on_grid(w), cuts.states, ranges))

    def totals(self, w: Continuation, states: Ints, actions: Actions) -> tuple[Cuts, np.ndarray]:
        """Return some pairs with their rewards and totals, and whether each leaves a grid."""
        actions = self.actions.at_options(actions)
        count, levels = len(states), self.actions.levels(actions)
        cuts = Cuts(states, actions["index"].astype(np.int32), *np.full((2, count), np.nan))
        reports = np.zeros(count, np.uint8)
        if not self.reason:
            w.kernels["totals"](w.data, self._scratch(), w.w, cuts, levels, reports)
        for t in np.flatnonzero(np.isnan(cuts.excess)).tolist():
            pair = w.in_python, int(states[t]), actions.item(t)
            cuts.rewards[t], cuts.excess[t], reports[t] = self._pair_in_python(*pair)
        return cuts._replace(actions=actions), reports == CLIPPED

    def _pair_in_python(self, w: Any, state: int, action: Any) -> tuple[float, float, int]:
        if w is None:
            return (reward := self.python.reward(self.python.values(state, action))), reward, 0
        reward, lottery, clipped = self.python.pair(state, action)
        values = w([state - state % self.spec.n_x + point for point in lottery]) if lottery else ()
        terms = (p * value for p, value in zip(lottery.values(), values, strict=True) if p)
        return reward, reward + math.fsum(terms), CLIPPED * bool(clipped)

    def at(self, w: Floats, actions: Actions, cuts: Cuts) -> None:
        cuts.fill(self.totals(self.on_grid(w), cuts.states, actions)[0])

    def improve(self, w: Floats, cuts: Cuts) -> None:
        """Take a Newton step from each action of `cuts` where that gains. `excess` is the total."""
        index, levels = cuts.actions["index"].astype(np.int32), self.actions.levels(cuts.actions)
        self.kernels["improve"](self.data, self._scratch(), w, cuts._replace(actions=index), levels)
        cuts.actions[:] = self.actions.packed(index, levels)

    def along(self, states: Ints, rows: Ints, ends: Floats, count: int) -> Floats:
        """Return the rewards at `count` evenly spaced levels, from ends[t, 0] to ends[t, 1]."""
        out, states, rows = np.empty((len(states), count)), *np.array([states, rows], np.int64)
        if self.reason:
            self._in_python("along", states, rows, ends, out)
            return out
        self.kernels["along"](self.data, self._scratch(), states, rows, ends, out)
        for t in np.flatnonzero(np.isnan(out).any(axis=1)).tolist():
            self._in_python("along", *(array[t : t + 1] for array in (states, rows, ends, out)))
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
        weights = np.column_stack([1 - shares, shares])
        pairs, sides = np.nonzero(weights)
        (indptr, columns, data), clipped = super().rows(
            states[pairs], actions["index"][pairs] + sides
        )
        data = data * np.repeat(weights[pairs, sides], np.diff(indptr))
        firsts = np.append(0, np.cumsum(np.count_nonzero(weights, axis=1)))
        return (indptr[firsts], columns, data), np.bincount(pairs, clipped, len(states)) > 0

    def audit(self, states: Ints, choices: Actions, probe: Floats) -> None:
        python = np.full((len(states), 3), np.nan)
        for t, pair in enumerate(zip(states.tolist(), choices.tolist(), strict=True)):
            try:
                python[t] = self._pair_in_python(probe.take, *pair)
            except InputError:  # a pair that no search needs may be faulty
                continue
        valid = ~np.isnan(python[:, 0])
        cuts = self.totals(self.on_grid(probe), states[valid].astype(np.int32), choices[valid])[0]
        wrong = differences(cuts.rewards, python[valid, 0])
        if (wrong := wrong | differences(cuts.excess, python[valid, 1])).any():
            raise self.disagreement(cuts.states[np.argmax(wrong)])
