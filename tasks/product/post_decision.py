"""A model's post-decision states, found from its motions' tables (Powell 2011, section 4.6).

Pairs that give a group of motions the same lottery share a post-decision state of that group. The
groups take different events, so the expectation of a value is one small product for each:

    w(i, j) = sum over x of P(x | i)  sum over y of Q(y | j)  v(x, y).

A search then only looks up w. A group that always leads to a single grid point needs no product.

The array `w` begins with the value after the shocks have been averaged out, which is what Python's
checks read. Each step's result follows, and the last is that of the post-decision states.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tasks.arrays import Flags, Floats, Ints
from tasks.chains.kernels import Rows, stacked
from tasks.product import table_kernels as kernels
from tasks.product.factors import Factor, flat, numbering
from tasks.product.kernels import FAULTY
from tasks.product.placing import ruler
from tasks.product.spec import ModelSpec
from tasks.product.tabulation import Points, Tabulator
from tasks.threads import memory_limit, over_spans

# A multiplication for one chosen place costs about this many of those for all places in turn.
_PER_GATHER = 3


def most_entries() -> int:
    """Return the most entries of any one table. All together then take a quarter of the memory."""
    return min(2**25, memory_limit() // 200)


class TooLarge(Exception):
    """The tables would take too much memory, or more work than they save."""


class Landings(NamedTuple):
    """The post-decision states of some states that move together."""

    states: list[str]
    size: int
    #: Their lotteries, by period, then by shock, and then by number; or None, if each is the grid
    #: point that has its number.
    lotteries: Rows | None
    #: The axes and the choices that decide which one a pair leads to, and its number for each
    #: combination of them.
    taken: list[str]
    numbers: Ints
    #: The factor that moves them, and what it reports for each entry of its table, by period.
    factor: Factor | None = None
    reports: Flags = np.zeros((1, 1), np.uint8)


def _lotteries(
    factor: Factor, tabulators: list[Tabulator], points: Points, sizes: dict[str, int]
) -> tuple[Rows, Flags]:
    """Return a row over the grid points of the moved states, and a report, for each entry."""
    spec, shape = factor.spec, points.shape()
    count, n_points = math.prod(shape[:-1]), math.prod(sizes.values())
    corners, reports = np.zeros(count * shape[-1], np.int32), np.zeros(count * shape[-1], np.uint8)
    shares, names = np.empty((len(sizes), len(corners))), list(sizes)
    strides = np.array([math.prod([*sizes.values()][n + 1 :]) for n in range(len(sizes))], np.int64)
    weights = None
    for motion, tabulator in zip(factor.motions, tabulators, strict=False):
        if spec.counts(motion):
            x, (least, most) = flat(tabulator(points)[0], shape), motion.limits
            x = np.where((least <= x) & (x <= most), np.clip(x, *motion.clipping), np.nan)
            weights = x if weights is None else np.where(weights == 0, 0.0, weights * x)
        if motion.weight:
            continue
        for name, values in zip(motion.states, tabulator(points), strict=True):
            n, x = names.index(name), flat(values, shape).reshape(-1)
            grid, density, *_ = ruler(spec.states[name])
            kernels.place_all(x, grid, density, strides[n], corners, shares[n], reports)
    split = int(shares.any(axis=1).sum())
    if not (split or factor.events or weights is not None or (reports & FAULTY).any()):
        return (np.arange(count + 1), corners, np.ones(count)), reports
    room = count * min(shape[-1] << split, n_points)
    if room > most_entries():
        raise TooLarge
    rows = np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)
    cells, probs = (corners, shares, strides, reports), factor.probabilities(tabulators, points)
    probs = probs if weights is None else np.where(probs == 0, 0.0, probs * weights)
    reports = np.empty(count, np.uint8)
    kernels.merge_outcomes(cells, probs, np.zeros(n_points, np.int32), rows, reports)
    return (rows[0], rows[1][: rows[0][-1]].copy(), rows[2][: rows[0][-1]].copy()), reports


def _taken_rows(rows: Rows, which: Ints) -> Rows:
    starts = rows[0][which]
    lengths = rows[0][which + 1] - starts
    indptr = np.append(0, np.cumsum(lengths))
    entries = np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], lengths)
    return indptr, rows[1][entries], rows[2][entries]


def tabulated_group(factor: Factor, tabulators: list[Tabulator], periods: range) -> Landings:
    """Tabulate a group of motions in some periods, and merge the entries that lead alike."""
    spec, moved = factor.spec, {name for motion in factor.motions for name in motion.states}
    sizes = {name: len(grid) for name, grid in spec.states.items() if name in moved}
    parts, entries = [], 0
    for part in factor.parts(periods):
        parts.append(_lotteries(factor, tabulators, factor.within(*part), sizes))
        if (entries := entries + len(parts[-1][0][2])) > most_entries():
            raise TooLarge
    reports = np.concatenate([reports for _, reports in parts]).reshape(-1, factor.size)
    is_certain = entries == reports.size and not (reports & FAULTY).any()
    if is_certain and len(reports) == 1 and not any(map(spec.counts, factor.motions)):
        points = np.concatenate([rows[1] for rows, _ in parts])
        taken = factor.axes + factor.choices
        return Landings([*sizes], math.prod(sizes.values()), None, taken, points, factor, reports)
    indptr, indices, data = rows = stacked([rows for rows, _ in parts])
    taken = [axis for axis in factor.axes if axis in spec.states] + factor.choices
    count = math.prod((spec.axes.sizes | spec.order)[name] for name in taken)
    slots, firsts = np.full(2 << count.bit_length(), -1, np.int32), np.empty(count, np.int32)
    kernels.number_alike(indptr, indices, data.view(np.int64), slots, firsts)
    is_first = firsts == np.arange(count)
    distinct, numbers = np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int32) - 1)[firsts]
    if len(distinct) > 0.9 * count:  # too few are alike to pay for copying the others
        return Landings([*sizes], count, rows, taken, np.arange(count), factor, reports)
    rows = _taken_rows(rows, np.add.outer(np.arange(0, reports.size, count), distinct).ravel())
    return Landings([*sizes], len(distinct), rows, taken, numbers, factor, reports)


def _in_order(spec: ModelSpec, moved: list[Landings]) -> list[Landings]:
    """Add a group for each chosen state, and sort the groups by their first states."""
    chosen = [
        Landings([name], spec.order[choice], None, [choice], np.arange(spec.order[choice]))
        for choice, name in spec.chosen.items()
    ]
    position = {name: n for n, name in enumerate(spec.states)}
    return sorted(
        moved + chosen, key=lambda group: position[group.states[0]] if group.states else -1
    )


class PostDecision:
    """The steps that take expectations in some periods, and the place in `w` of each pair's."""

    def __init__(self, spec: ModelSpec, moved: list[Landings], periods: range, most: float) -> None:
        """Raise `TooLarge` if `w` would have more than `most` entries."""
        self.spec, self.periods, self.groups = spec, periods, _in_order(spec, moved)
        self._matrices, self._layout, self._first_rows = list[Rows](), list[Any](), list[Ints]()
        #: The length of `w`, and where its last part begins.
        self.size, self._last = spec.space.count, 0
        #: The multiplications that the steps take, and about how many entries a pair's row has.
        self.work, self.row_length, self._last_length = 0.0, 1.0, 0.0
        self._bring_groups_together()
        sizes = [math.prod(len(spec.states[name]) for name in g.states) for g in self.groups]
        # A step that shrinks the array goes first, which leaves less for the others to do.
        for n in sorted(range(len(sizes)), key=lambda n: self.groups[n].size / sizes[n]):
            if (group := self.groups[n]).lotteries:
                shape = math.prod(sizes[:n]), sizes[n], group.size, math.prod(sizes[n + 1 :])
                self._add_step(group.lotteries, shape, group.factor)
                sizes[n] = group.size
        if self.size > most:
            raise TooLarge
        layout = np.array(self._layout, np.int64).reshape(-1, 7)
        first_rows = np.array(self._first_rows, np.int64).reshape(-1, spec.space.n_shocks)
        self.steps = kernels.Steps(*stacked(self._matrices), layout, first_rows)
        self._matrices, self.groups = [], [g._replace(lotteries=None) for g in self.groups]
        self._locate(sizes)
        reports = sum(group.reports.size for group in moved)
        self.entries = len(self.steps.data) + len(self.landings) + len(self.bases) + reports

    def _add_step(self, matrices: Rows, shape: tuple[int, ...], factor: Factor | None) -> None:
        (before, _, n_out, after), space = shape, self.spec.space
        by_shock = n_out * numbering(space.shocks.sizes, factor.axes if factor else ())
        per_period = int(by_shock[-1] + n_out) if factor and factor.by_period else 0
        self._first_rows.append(by_shock + sum(len(m[0]) - 1 for m in self._matrices))
        self._layout.append([*shape, self._last, self.size, per_period])
        self._matrices.append(matrices)
        outputs, length = (
            space.n_shocks * before * n_out * after,
            len(matrices[2]) / (len(matrices[0]) - 1),
        )
        self._last, self.size, self._last_length = self.size, self.size + outputs, length
        self.work, self.row_length = self.work + outputs * length, self.row_length * length

    def _bring_groups_together(self) -> None:
        """If any group's states are not neighbours, add a step that reorders the axes."""
        names, n_x = list(self.spec.states), self.spec.n_x
        order = [names.index(name) for group in self.groups for name in group.states]
        if order != sorted(order):
            points = np.arange(n_x, dtype=np.int32).reshape(self.spec.axes.shape[-len(names) :])
            matrix = np.arange(n_x + 1), points.transpose(order).ravel(), np.ones(n_x)
            self._add_step(matrix, (1, n_x, n_x, 1), None)

    def _locate(self, counts: list[int]) -> None:
        """Split the place of each pair's post-decision state into its state's and its choice's."""
        spec = self.spec
        sizes, deciding = spec.axes.sizes | spec.order, set[str]()
        firsts = self._last + math.prod(counts) * np.arange(spec.space.n_shocks, dtype=np.int32)
        bases = np.repeat(firsts, spec.n_x).reshape(spec.axes.shape + (1,) * len(spec.order))
        landings = np.zeros([1] * len(spec.axes.sizes) + [*spec.order.values()], np.int32)
        for n, group in enumerate(self.groups):
            shape = [size if name in group.taken else 1 for name, size in sizes.items()]
            offsets = group.numbers.reshape(shape).astype(np.int32) * math.prod(counts[n + 1 :])
            if spec.order.keys() & group.taken:
                landings, deciding = landings + offsets, deciding | {*group.taken}
            else:
                bases += offsets
        self.bases, self.landings = bases.reshape(-1), landings.reshape(-1)
        self.landing_rows = numbering(spec.axes.sizes, [*deciding]) * np.int32(spec.n_choices)

    def places(self, states: Ints, choices: Ints) -> Ints:
        return self.bases[states] + self.landings[self.landing_rows[states] + choices]

    def expect(self, t: int, after_shocks: Floats, threads: int, but_last: bool = False) -> Floats:
        """Return `w`, given its first part; or with `but_last`, all of it but the last part."""
        if len(self.steps.layout) <= but_last:
            return after_shocks
        w, period = np.empty(self._last if but_last else self.size), t - self.periods.start
        w[: len(after_shocks)] = after_shocks
        for k, n_out in enumerate(self.steps.layout[: -1 if but_last else None, 2].tolist()):
            take = lambda a, b: kernels.take_step(self.steps, k, period, w, a, b)  # noqa: B023, E731
            over_spans(take, 0, n_out, self.work / len(self.steps.layout), threads)
        return w

    def expectation_at(self, t: int, places: Ints, threads: int) -> Callable[[Floats], Floats]:
        """Return a function from the first part of `w` to its entries at some places.

        If there are few of those, the last step is taken for them alone.
        """
        if (last := len(self.steps.layout) - 1) < 0 or not self._is_sparse(len(places)):
            return lambda after_shocks: self.expect(t, after_shocks, threads).take(places)
        located = np.empty((2, len(places)), np.int32)
        kernels.locate_in_step(self.steps, last, t - self.periods.start, places, located)

        def expect(after_shocks: Floats) -> Floats:
            w, out = self.expect(t, after_shocks, threads, but_last=True), np.empty(len(places))
            take = lambda *span: kernels.take_step_at(self.steps, last, w, located, span, out)  # noqa: E731
            over_spans(take, 0, len(places), len(places) * self._last_length, threads)
            return out

        return expect

    def _is_sparse(self, count: int) -> bool:
        return _PER_GATHER * count < self.size - self._last

    def work_at(self, count: int) -> float:
        """Return the multiplications that `expectation_at` takes, for so many places."""
        spared = (self.size - self._last - count) * self._last_length * self._is_sparse(count)
        return self.work - spared

    def push(self, t: int, places: Ints, mass: Floats) -> Floats:
        """Return the mass at each next grid point, given that at some post-decision states."""
        spread = np.bincount(places, mass, self.size).astype(np.float64, copy=False)
        for k in reversed(range(len(self.steps.layout))):
            kernels.push_back(self.steps, k, t - self.periods.start, spread)
        return spread[: len(self.bases)]

    def rows(self, t: int, places: Ints) -> Rows:
        """Return the lotteries of post-decision states, as rows over the first part of `w`."""
        rows: Rows = np.arange(len(places) + 1), places, np.ones(len(places))
        for k in reversed(range(len(self.steps.layout))):
            step = self.steps, k, t - self.periods.start, rows
            size = kernels.step_back(*step, (np.zeros_like(rows[0]), places[:0], np.empty(0)))
            rows = np.zeros_like(rows[0]), np.empty(size, np.int32), np.empty(size)
            kernels.step_back(*step, rows)
        return rows

    @cached_property
    def _reporting(self) -> list[tuple[Flags, Ints, Ints]]:
        """For each group that reports anything: the reports, and each state's and choice's part."""
        sizes, order = self.spec.axes.sizes, self.spec.order
        return [
            (reports, numbering(sizes, f.axes) * f.n_choices, numbering(order, f.choices))
            for *_, f, reports in self.groups
            if f and reports.any()
        ]

    @property
    def may_report(self) -> bool:
        return bool(self._reporting)

    def reports(self, t: Any, states: Ints, choices: Ints) -> Flags:
        """Return the CLIPPED and FAULTY bits of pairs. The three arguments are broadcast."""
        bits = np.zeros(np.shape(choices), np.uint8)
        for reports, by_state, by_choice in self._reporting:
            period = (t - self.periods.start) * reports.shape[1] if len(reports) > 1 else 0
            bits |= reports.take(period + by_state[states] + by_choice[choices])
        return bits
