"""The evaluator that reads tables of a model's rewards and lotteries, which it makes once.

Each function is called only for the combinations of what it takes. The searches are the same
compiled code for every model.
"""

import math
from functools import cached_property

import numpy as np

from tasks import claim
from tasks.arrays import BATCH, Flags, Floats, Ints
from tasks.chains.kernels import Rows
from tasks.compile import trials
from tasks.cuts import Cuts
from tasks.product import table_kernels as kernels
from tasks.product.evaluator import KernelEvaluator, Layout
from tasks.product.factors import Factor, flat, numbering
from tasks.product.fused import fused_work
from tasks.product.post_decision import (
    Landings,
    PostDecision,
    TooLarge,
    most_entries,
    tabulated_group,
)
from tasks.product.spec import ModelSpec
from tasks.product.tabulation import Points, Tabulator
from tasks.threads import over_spans

# Past this many post-decision states for each pair, it is quicker to do without them.
_MOST_PER_PAIR = 4
# An audit checks the functions at all of its pairs, and the totals at one pair in this many.
_FOLLOWED = 16


class ModelTables:
    """A model's tables, which are made when first read. A horizon's periods share them."""

    def __init__(self, spec: ModelSpec, in_python: bool) -> None:
        self.spec, self.in_python = spec, in_python
        self.reward = Factor(spec, None, spec.events_of(spec.payoffs))
        self.groups = [Factor(spec, *group) for group in spec.groups]
        self.n_periods = len(spec.calendar.betas) if spec.calendar else 1
        self._rewards: Floats | None = None
        self._timeless: dict[Factor, Landings] = {}
        self._post_decisions: dict[range, PostDecision | None] = {}
        self._reporting: dict[range, bool | None] = {}
        self._held = 0

    @cached_property
    def fit(self) -> bool:
        """Whether, judged by the model's structure, the tables fit and are worth making."""
        spec, most = self.spec, most_entries()
        # A claim of monotonicity spares most pairs, unless they are all tried to check it.
        scan = spec.space.count * spec.n_choices * fused_work(spec)
        if spec.monotone and (spec.calendar or scan > claim.CHEAP_SCAN):
            return False
        deciding = {axis for group in self.groups if group.choices for axis in group.axes}
        landings = math.prod(spec.axes.sizes[axis] for axis in deciding) * spec.n_choices
        sizes = [max(f.size, 4 * f.n_choices * f.n_events) for f in (self.reward, *self.groups)]
        return max(spec.space.count, landings, *sizes) <= most

    @cached_property
    def tabulators(self) -> dict[Factor, list[Tabulator]]:
        return {f: f.tabulators(self.in_python) for f in (self.reward, *self.groups)}

    @cached_property
    def reward_rows(self) -> Ints:
        return numbering(self.spec.axes.sizes, self.reward.axes) * np.int32(self.spec.n_choices)

    def _expected_rewards(self, points: Points, out: Floats) -> None:
        """Fill in the weighted sum of the expected payoffs, or NaN where Python must decide."""
        tabulators, shape = self.tabulators[self.reward], points.shape()
        probs, weights = self.reward.probabilities(tabulators, points), self.spec.weights
        means = [out, *(np.empty_like(out) for _ in weights[1:])]
        for tabulator, mean in zip(tabulators, means, strict=False):
            if self.reward.events:
                kernels.mean_over_events(flat(tabulator(points)[0], shape), probs, mean)
            else:
                tabulator.fill(points, mean.reshape(shape))
        if len(means) > 1:
            with np.errstate(invalid="ignore"):
                total = sum(weight * mean for weight, mean in zip(weights, means, strict=True))
            np.copyto(out, np.where(total > -np.inf, total, np.nan), where=out != -np.inf)

    def rewards(self, periods: range, threads: int) -> Floats:
        """Return the table of rewards: by period if they differ, then by state and by choice."""
        if self._rewards is not None:
            return self._rewards
        factor, parts = self.reward, self.reward.parts(periods)
        first, count = parts[0][0].start, len(periods) if factor.by_period else 1
        table = np.empty((count, factor.n_states, factor.n_choices))

        def fill(start: int, stop: int) -> None:
            for times, states in parts[start:stop]:
                out = table[times.start - first : times.stop - first, states].reshape(-1)
                self._expected_rewards(factor.within(times, states), out)

        compiled = all(tabulator.is_compiled for tabulator in self.tabulators[factor])
        over_spans(fill, 0, len(parts), 3.0 * count * factor.calls, threads if compiled else 1)
        self._rewards = None if factor.by_period else table.reshape(-1)
        return table.reshape(-1)

    def periods_with(self, t: int) -> range:
        """Return the periods whose motions are tabulated together with those of period t."""
        calls = sum(group.calls for group in self.groups if group.by_period)
        length = max(4 * BATCH // calls, 1) if calls else self.n_periods
        return range(t - t % length, min(t - t % length + length, self.n_periods))

    def _landings(self, group: Factor, periods: range) -> Landings:
        if not (landings := self._timeless.get(group)):
            landings = tabulated_group(group, self.tabulators[group], periods)
        return landings if group.by_period else self._timeless.setdefault(group, landings)

    def post_decision(self, t: int) -> PostDecision | None:
        """Return the post-decision states of a period, or None if they turn out too many."""
        if (periods := self.periods_with(t)) in self._post_decisions:
            return self._post_decisions[periods]
        spec, found = self.spec, None
        # The other evaluator would take every combination of all groups' events.
        spared = math.prod(sizes := [1, *(group.n_events for group in self.groups)]) // max(sizes)
        most = BATCH + _MOST_PER_PAIR * spared * spec.space.count * (spec.n_choices + len(sizes))
        try:
            moved = [self._landings(group, periods) for group in self.groups]
            found = PostDecision(spec, moved, periods, min(most, most_entries()))
        except TooLarge:
            self._timeless.clear()
        self._reporting[periods] = found.may_report if found else None
        self._held += found.entries if found else 0
        if self._held > most_entries() // 8:
            self._post_decisions, self._held = {}, 0
        return self._post_decisions.setdefault(periods, found)

    def reporting(self, periods: range) -> bool | None:
        """Whether any motion reports anything in a run of periods; or None if it has no tables."""
        if periods not in self._reporting:
            self.post_decision(periods.start)
        return self._reporting[periods]

    def audit(self, periods: Ints, states: Ints, choices: Ints) -> None:
        """Raise an error if a compiled function and Python differ at some pairs."""
        for factor, tabulators in self.tabulators.items():
            for function, n in factor.disputed(tabulators, periods, states, choices):
                place = self.spec.axes.name(states[n])
                when = f", in period t = {periods[n]}" * bool(self.spec.calendar)
                raise trials.disagreement(function.name, place + when, sped_up=True)

    def slowness(self) -> str | None:
        """Return a warning if a function that has many values to give cannot be compiled."""
        for factor, tabulators in self.tabulators.items():
            for tabulator in (tabulator for tabulator in tabulators if tabulator.reason):
                function = tabulator.function
                return trials.slow_table_warning(
                    function.name, tabulator.reason, factor.calls_of(function)
                )
        return None


class TabulatedEvaluator(KernelEvaluator):
    pair_work = 1.5

    def __init__(self, spec: ModelSpec, tables: ModelTables, post_decision: PostDecision) -> None:
        super().__init__(spec)
        self.tables, self.post_decision = tables, post_decision
        self.is_compiled = any(t.is_compiled for each in tables.tabulators.values() for t in each)
        self._data: kernels.Tables | None = None

    def data(self, periods: range, threads: int) -> kernels.Tables:
        """Return what the kernels read, for some periods that share their post-decision states."""
        tables, post = self.tables, self.post_decision
        by_state = tables.reward_rows, post.landing_rows, post.bases
        rewards = tables.rewards(periods, threads)
        return kernels.Tables(rewards, post.landings, *by_state, self.spec.n_choices)

    def prepare(self, threads: int) -> None:
        self._data = self._data or self.data(range(self.spec.period, self.spec.period + 1), threads)

    def continuation(self, after_shocks: Floats, threads: int) -> Floats:
        return self.post_decision.expect(self.spec.period, after_shocks, threads)

    def _best_by_kernel(self, w: Floats, low: Ints, high: Ints, cuts: Cuts) -> None:
        self.prepare(1)
        kernels.best(self._data, 0, w, low, high, cuts)

    def _bisect_by_kernel(self, w: Floats, layout: Layout, limits: Ints, cuts: Cuts) -> None:
        self.prepare(1)
        kernels.bisect(self._data, 0, w, layout, limits, cuts)

    def reports(self, states: Ints, choices: Ints) -> Flags:
        return self.post_decision.reports(self.spec.period, states, choices)

    def _rows_by_kernel(self, states: Ints, choices: Ints) -> tuple[Rows, Flags]:
        post = self.post_decision
        return post.rows(self.spec.period, post.places(states, choices)), self.reports(
            states, choices
        )

    def clips(self, states: Ints, choices: Ints) -> np.ndarray:
        clipped = (reports := self.reports(states, choices)) > 0
        if len(doubts := np.flatnonzero(reports & kernels.FAULTY)):
            clipped[doubts] = super().clips(states[doubts], choices[doubts])
        return clipped

    def audit(self, states: Ints, choices: Ints, probe: Floats) -> None:
        self.tables.audit(np.full(len(states), self.spec.period), states, choices)
        super().audit(states[::_FOLLOWED], choices[::_FOLLOWED], probe)
