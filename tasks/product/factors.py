"""The independent parts of a model: its reward, and each group of motions that share events.

A *factor* depends on only some of the model's variables and events. So its table, of expected
rewards or of lotteries, needs an entry only for each combination of those.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from tasks.arrays import BATCH, Floats, Ints, batches, kron
from tasks.compile.trials import differences
from tasks.compile.wired import Wired
from tasks.product.in_python import InPython
from tasks.product.spec import NEAR_ONE, ModelSpec, Motion, over_product
from tasks.product.table_kernels import normalise
from tasks.product.tabulation import Columns, Points, Tabulator

# Python makes this many calls in about the time that it takes to check compiled code.
FEW_CALLS = 1000


def numbering(sizes: dict[str, int], taken: Sequence[str]) -> Ints:
    """Number the combinations of the `taken` axes; return the number at each combination of all."""
    shape = [size if axis in taken else 1 for axis, size in sizes.items()]
    numbers = np.empty(tuple(sizes.values()), np.int32)
    numbers[...] = np.arange(math.prod(shape)).reshape(shape)
    return numbers.reshape(-1)


class Factor:
    """Some motions, or with none given the payoffs; and the events that they take, by number."""

    def __init__(
        self, spec: ModelSpec, motions: Sequence[Motion] | None, events: Sequence[int]
    ) -> None:
        self.spec, self.motions, self.events = spec, motions or (), events
        self.functions = [m.function for m in motions] if motions is not None else [*spec.payoffs]
        #: By event: the function that gives its probabilities, unless they are always the same.
        self.varying = {
            n: probs
            for n in events
            if callable(probs := spec.events[n].probs)
            and (probs in spec.varying_probs or spec.takes_period(probs))
        }
        functions = [*self.functions, *self.varying.values()]
        taken = {name for function in functions for name in function.variables}
        self.by_period = any(map(spec.takes_period, functions))
        self._levels_by_axis = spec.axes.along(taken)
        #: The axes of the shocks and states that it takes, and the choices. Rewards take all those.
        self.axes = list(self._levels_by_axis)
        self.choices = [name for name in spec.order if motions is None or name in taken]
        self.n_states = math.prod(spec.axes.sizes[axis] for axis in self.axes)
        self.n_choices = math.prod(spec.order[name] for name in self.choices)
        self.n_events = math.prod(spec.events[n].size for n in events)
        #: The entries of its table in one period, and the calls of a function that make them.
        self.size = self.n_states * self.n_choices
        self.calls = self.size * self.n_events

    @cached_property
    def _fixed_probs(self) -> Floats:
        """For each combination of its events, the product of the probabilities that never vary."""
        python, events = InPython(self.spec), self.spec.events
        return kron(
            np.ones(events[n].size) if n in self.varying else python.probs_of(n, {})
            for n in self.events
        )

    @cached_property
    def points(self) -> Points:
        """All of its points, but for combinations of events that can never happen."""
        spec, possible = self.spec, np.flatnonzero(self._fixed_probs)
        states = over_product(list(self._levels_by_axis.values()))
        choices = over_product([{name: spec.choices[name]} for name in self.choices])
        events = over_product([spec.events[n].levels for n in self.events])
        periods = spec.period_levels if self.by_period else {}
        return Points(periods, states, choices, {n: x[possible] for n, x in events.items()})

    def calls_of(self, function: Wired) -> int:
        """Count the calls that tabulate one of its functions in all periods."""
        return math.prod(self.points.shape(function.arguments))

    def tabulators(self, in_python: bool) -> list[Tabulator]:
        """Return one for each function, and then for each of the probabilities that vary."""
        widths = {m.function: len(m.states) for m in self.motions if m.returns_tuple}
        return [
            Tabulator(f, widths.get(f), self.points, not in_python and self.calls_of(f) > FEW_CALLS)
            for f in (*self.functions, *self.varying.values())
        ]

    def parts(self, periods: range) -> list[tuple[slice, slice]]:
        """Cut its points in some periods into runs of periods and of states that stay in cache."""
        periods = periods if self.by_period else range(1)
        times = batches(periods.start, periods.stop, max(4 * BATCH // self.calls, 1))
        states = max(4 * BATCH // (self.n_choices * self.n_events), 1)
        return [(t, s) for t in times for s in batches(0, self.n_states, states)]

    def within(self, periods: slice, states: slice) -> Points:
        def cut(columns: Columns, part: slice) -> Columns:
            return {name: levels[part] for name, levels in columns.items()}

        all_periods, all_states, *rest = self.points
        return Points(cut(all_periods, periods), cut(all_states, states), *rest)  # type: ignore[arg-type]

    def probabilities(self, tabulators: list[Tabulator], points: Points) -> Floats:
        """Return the probabilities of its events: one row, or if they vary a row for each entry.

        A row is NaN unless it is a distribution.
        """
        probs, shape = self._fixed_probs[self._fixed_probs > 0], points.shape()
        if not self.varying:
            return probs[None]
        first, *others = (tabulator(points)[0] for tabulator in tabulators[len(self.functions) :])
        with np.errstate(all="ignore"):
            for each in others:  # two negative ones must not make a positive product
                first = first * np.where(each >= 0, each, np.nan)
            probs = first * probs if len(self.varying) < len(self.events) else first
        normalise(probs.reshape(-1, shape[-1]), NEAR_ONE / 2)
        return flat(probs, shape)

    def disputed(
        self, tabulators: list[Tabulator], periods: Ints, states: Ints, choices: Ints
    ) -> Iterator[tuple[Wired, int]]:
        """Yield each compiled function that differs from Python at some pairs, and such a pair."""
        if not (compiled := [tabulator for tabulator in tabulators if tabulator.is_compiled]):
            return
        spec, (by_period, by_state, by_choice, events, _) = self.spec, self.points
        states = numbering(spec.axes.sizes, self.axes)[states]
        rows = periods, states, numbering(spec.order, self.choices)[choices]
        columns = zip((by_period, by_state, by_choice), rows, strict=True)
        t, s, c = ({name: x[row] for name, x in axis.items()} for axis, row in columns)
        for tabulator in compiled:
            fast, python = (
                tabulator(Points(t, s, c, events, True), slow) for slow in (False, True)
            )
            # A NaN goes to Python anyway, and a pair that no search needs may be faulty.
            wrong = differences(fast, python) & ~np.isnan(fast) & ~np.isnan(python)
            if wrong.any():
                yield tabulator.function, int(wrong.any(axis=(0, 1, 3, 4)).argmax())


def flat(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast values to the shape of some points, with a row for each entry of the table."""
    if values.shape != shape:
        values, given = np.empty(shape), values
        values[...] = given
    return values.reshape(-1, shape[-1])
